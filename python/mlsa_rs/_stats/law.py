"""Laws: the standard normal, and a law on weighted points with its measures under a normal blur."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from mlsa_rs import _core
from mlsa_rs._types import Array, Indices, Mask


def normal_cdf(x: float) -> float:
    return float(special.ndtr(x))


def normal_quantile(probability: float) -> float:
    return float(special.ndtri(probability))


def normal_density(x: float) -> float:
    return math.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)


def sums(groups: Indices, values: Array, count: int = 0) -> Array:
    """The sum of the `values` in each group, for at least `count` groups."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


class Curves(NamedTuple):
    """P(X > q), E(X - q)+ and the density at q."""

    survival: Array
    excess: Array
    density: Array


def runs(ascending: Array | Indices) -> Indices:
    """The number of each value's run of equal ones."""
    return np.append(0, np.cumsum(ascending[1:] != ascending[:-1]))


def interpolate(points: Array, knots: Array, values: Array) -> Array:
    """`np.interp` for a few knots, without the search that makes it slow on unsorted points."""
    flat = (np.array(each, np.float64).ravel() for each in (points, knots, values))
    return _core.interpolate(*flat).reshape(points.shape)


def curves(gaps: Array, width: Array | float) -> Curves:
    """The curves of points that lie `gaps` above q, each plus a normal of this `width`."""
    widths = np.asarray(width, np.float64)
    if widths.ndim and widths.shape != gaps.shape:
        widths = np.broadcast_to(widths, gaps.shape)
    return Curves(*_core.curves(gaps.ravel(), widths.ravel()).reshape(3, *gaps.shape))


class Tilt(NamedTuple):
    """The likelihood ratios behind a law."""

    #: For each bin, the sum of its ratios' squares over the sum of its ratios.
    ratios: Array
    #: The mean of all the ratios, and its standard error.
    mean: float
    error: float


@dataclass(frozen=True, eq=False)
class Law:
    """Bins in ascending order: each one's mean, probability and variance."""

    values: Array
    masses: Array
    variances: Array
    #: How many scenarios it stands on.
    count: int
    #: How many independent ones each of those is worth in the tail, if they are stratified.
    worth: float = 1.0
    #: The probability of each one, if they are a given set and count alike.
    scenario_mass: float = 0.0
    #: If they were drawn from another law.
    tilt: Tilt | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    @classmethod
    def of_points(cls, values: Array, weights: Array) -> "Law":
        order = np.argsort(values)
        order = order if weights.all() else order[weights[order] > 0]
        return cls(values[order], weights[order] / weights.sum(), np.zeros(len(order)), len(order))

    @classmethod
    def of_histogram(cls, bins: Array, centre: float, scale: float) -> "Law":
        """From each bin's count, and its sums of t and t squared for t = (x - centre) / scale."""
        counts, first, second = bins[bins[:, 0] > 0].T
        means = first / counts
        variances = np.maximum(second / counts - means**2, 0) * scale**2
        return cls(centre + scale * means, counts / counts.sum(), variances, int(counts.sum()))

    @classmethod
    def of_tilted_histogram(cls, bins: Array, centre: float, scale: float, count: int) -> "Law":
        """From two histograms of `count` scenarios: by likelihood ratio, and by its square."""
        law = cls.of_histogram(bins[0], centre, scale)
        return cls._of_ratios(law.values, law.variances, bins[:, bins[0, :, 0] > 0, 0], count)

    @classmethod
    def _of_ratios(cls, values: Array, variances: Array, sums_: Array, count: int) -> "Law":
        """From ascending bins, and in two rows the sums of their likelihood ratios and squares.

        The ratios are not divided by their sum, so the law is right from the top down. It is cut
        where it reaches 1. What it lacks of that counts as one more scenario, at the bottom.
        """
        first, second = sums_ / count
        mean = float(first.sum())
        error = math.sqrt(max(float(second.sum()) - mean**2, 0) / count)
        lacking = max(1 - mean, 0)
        masses = np.append(lacking, np.clip(1 - np.cumsum(first[::-1])[::-1] + first, 0, first))
        ratios = np.append(lacking * count, second / np.maximum(first, 1e-300))
        values = np.append(values[0] - np.ptp(values) / 10, values)
        tilted = cls(values, masses, np.append(0, variances), count, tilt=Tilt(ratios, mean, error))
        return tilted.with_masses(masses, masses > 1e-300)

    @classmethod
    def of_tilted_points(cls, values: Array, ratios: Array) -> "Law":
        order = np.argsort(values)
        sums_ = np.array([ratios, ratios**2])[:, order]
        return cls._of_ratios(values[order], np.zeros(len(order)), sums_, len(order))

    def with_masses(self, masses: Array, kept: Mask) -> "Law":
        """The law of the bins that are `kept`, with other `masses`."""
        tilt = self.tilt and self.tilt._replace(ratios=self.tilt.ratios[kept])
        bins = self.values[kept], masses[kept], self.variances[kept]
        return Law(*bins, self.count, self.worth, self.scenario_mass, tilt)

    def merged(self, groups: Array) -> "Law":
        """The law with the bins of each of the ascending `groups` taken together."""
        at = runs(groups)
        masses = sums(at, self.masses)
        values = sums(at, self.masses * self.values) / masses
        spreads = self.variances + (self.values - values[at]) ** 2
        return Law(values, masses, sums(at, self.masses * spreads) / masses, self.count)

    def plus(self, shifts: Array, variances: Array, chances: Array) -> "Law":
        """The law of this loss plus an independent mixture of normals."""
        values = (self.values[:, None] + shifts).ravel()
        masses = np.outer(self.masses, chances).ravel()
        order = np.argsort(values, kind="stable")
        spreads = (self.variances[:, None] + variances).ravel()
        return Law(
            values[order], masses[order], spreads[order], self.count, self.worth, self.scenario_mass
        )

    @cached_property
    def _above(self) -> Array:
        """The mass of the last bin, of the last two, and so on."""
        return np.cumsum(self.masses[::-1])

    @cached_property
    def _native(self) -> _core.Law:
        parts = self.values, self.masses, self.variances
        return _core.Law(*(np.require(part, np.float64, ["A"]) for part in parts))

    @cached_property
    def _quantiles(self) -> dict[tuple[float, float], float]:
        return {}

    @cached_property
    def mean(self) -> float:
        return float(self.masses @ self.values)

    @cached_property
    def variance(self) -> float:
        return float(self.masses @ ((self.values - self.mean) ** 2 + self.variances))

    def at(self, points: Array | float, width: float) -> Curves:
        """The curves at `points`, with a blur of this `width`."""
        rows = np.array([self._native.at(point, width) for point in np.ravel(points)])
        return Curves(*rows.T.reshape(3, *np.shape(points)))

    def quantile(self, tail: float, width: float = 0.0) -> float:
        """The least loss that is exceeded with a probability of at most `tail`."""
        if (tail, width) not in self._quantiles:
            self._quantiles[tail, width] = self._quantile(min(max(tail, 1e-12), 1 - 1e-12), width)
        return self._quantiles[tail, width]

    def _quantile(self, tail: float, width: float) -> float:
        place = min(int(self._above.searchsorted(tail * (1 + 1e-9), "right")), len(self.masses) - 1)
        inside = (self._above[place] - tail) / self.masses[~place] - 0.5
        sharp = float(self.values[~place] + inside * math.sqrt(12 * self.variances[~place]))
        if width <= 1e-9 * abs(sharp) + 1e-90:
            return sharp
        return self._native.quantile(tail, width, sharp)

    def shortfall(self, tail: float, var: float, width: float = 0.0) -> float:
        """The ES, given the VaR."""
        return var + self._native.at(var, width)[1] / tail

    def measures(self, tail: float) -> Array:
        """The VaR and the ES."""
        var = self.quantile(tail)
        return np.array([var, self.shortfall(tail, var)])

    def scale(self, tail: float, width: float = 0.0) -> float:
        """The distance over which the thinner side's probability changes by a factor e."""
        thin = min(tail, 1 - tail)
        near, far = (tail + math.copysign(thin, 0.5 - tail) * step for step in (0.6, -0.4))
        return abs(self.quantile(far, width) - self.quantile(near, width)) / math.log(1.6 / 0.6)


def hill(law: Law, share: float, origin: float) -> float:
    """Hill's estimate of gamma in P(X > x) ~ x^(-1 / gamma), from the top `share` of a law.

    Heights are measured from `origin`. A top that does not rise above it has an index of zero.
    """
    if (start := law.quantile(share)) <= origin:
        return 0.0
    logs = np.log(np.maximum(law.values - origin, start - origin) / (start - origin))
    return float(law.masses @ logs) / share
