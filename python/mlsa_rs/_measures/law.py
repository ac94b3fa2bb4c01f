"""A distribution on weighted points, and its measures once a normal blur is added."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from mlsa_rs._types import Array, Indices

#: A blur moves no measurable mass further than this many widths.
_FAR = 7.0


class Curves(NamedTuple):
    """P(X > q), E(X - q)+ and the density at q."""

    survival: Array
    excess: Array
    density: Array


def sums(groups: Indices, values: Array, count: int = 0) -> Array:
    """The sum of the `values` in each group, for at least `count` groups."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


def curves(gaps: Array, width: Array | float) -> Curves:
    """The curves of points that lie `gaps` above q, each plus a normal of this `width`."""
    u = np.clip(gaps / width, -14, 14)
    survival, bell = ndtr(u), np.exp(-0.5 * u * u) / math.sqrt(2 * math.pi)
    return Curves(survival, gaps * survival + width * bell, bell / width)


@dataclass(frozen=True, eq=False)
class Law:
    """Bins in ascending order: each one's mean, probability and variance."""

    values: Array
    masses: Array
    variances: Array
    #: How many scenarios it stands on.
    count: int

    @classmethod
    def of_points(cls, values: Array, weights: Array) -> "Law":
        order = np.argsort(values, kind="stable")
        return cls(values[order], weights[order] / weights.sum(), 0 * values, len(values))

    @classmethod
    def of_histogram(cls, bins: Array, centre: float, scale: float) -> "Law":
        """From each bin's count, and its sums of t and t squared for t = (x - centre) / scale."""
        counts, first, second = bins[bins[:, 0] > 0].T
        means = first / counts
        variances = np.maximum(second / counts - means**2, 0) * scale**2
        return cls(centre + scale * means, counts / counts.sum(), variances, int(counts.sum()))

    def merged(self, groups: Array) -> "Law":
        """The law with the bins of each of the ascending `groups` taken together."""
        at = np.unique(groups, return_inverse=True)[1]
        masses = sums(at, self.masses)
        values = sums(at, self.masses * self.values) / masses
        spreads = self.variances + (self.values - values[at]) ** 2
        return Law(values, masses, sums(at, self.masses * spreads) / masses, self.count)

    @cached_property
    def _above(self) -> Array:
        """The mass of the last bin, of the last two, and so on."""
        return np.cumsum(self.masses[::-1])

    @property
    def mean(self) -> float:
        return float(self.masses @ self.values)

    @property
    def variance(self) -> float:
        return float(self.masses @ ((self.values - self.mean) ** 2 + self.variances))

    def at(self, points: Array | float, width: float) -> Curves:
        """The curves at `points`, with a blur of this `width`."""
        widths = np.sqrt(width**2 + self.variances + 1e-200)
        each = curves(self.values - np.asarray(points)[..., None], widths)
        return Curves(*(curve @ self.masses for curve in each))

    def quantile(self, tail: float, width: float = 0.0) -> float:
        """The least loss that is exceeded with a probability of at most `tail`."""
        tail = min(max(tail, 1e-12), 1 - 1e-12)
        place = min(int(self._above.searchsorted(tail * (1 + 1e-9), "right")), len(self.masses) - 1)
        inside = (self._above[place] - tail) / self.masses[~place] - 0.5
        sharp = float(self.values[~place] + inside * math.sqrt(12 * self.variances[~place]))
        if width <= 1e-9 * abs(sharp) + 1e-90:
            return sharp
        low, high = self.values.searchsorted([sharp - 2 * _FAR * width, sharp + 2 * _FAR * width])
        near = slice(max(low - 1, 0), high + 1)
        values, masses = self.values[near], self.masses[near]
        widths = np.sqrt(width**2 + self.variances[near])
        wanted, reach = tail - self.masses[near.stop :].sum(), _FAR * width

        def surplus(q: float) -> float:
            return float(masses @ ndtr((values - q) / widths) - wanted)

        if not surplus(sharp - reach) > 0 > surplus(sharp + reach):
            return sharp
        return float(brentq(surplus, sharp - reach, sharp + reach, xtol=1e-5 * width))

    def shortfall(self, tail: float, var: float, width: float = 0.0) -> float:
        """The ES, given the VaR."""
        return var + float(self.at(var, width).excess) / tail

    def scale(self, tail: float, width: float = 0.0) -> float:
        """The distance over which the thinner side's probability changes by a factor e."""
        thin = min(tail, 1 - tail)
        near, far = (tail + math.copysign(thin, 0.5 - tail) * step for step in (0.6, -0.4))
        return abs(self.quantile(far, width) - self.quantile(near, width)) / math.log(1.6 / 0.6)
