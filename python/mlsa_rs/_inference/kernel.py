"""The smooth functions through which the loss is compared with the working model.

G(m, a) is the pair P(m + aN > x) and E(m + aN - x)+. Arrays have those two rows, which serve the
VaR and the ES, and a column for each scenario.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_rs._inference.working import Working, cut_of
from mlsa_rs._stats.law import curves
from mlsa_rs._types import Array

#: The most that a mean's noise may take of the squared bandwidth before the mean is tempered.
MOST_NOISE_SHARE = 0.7
#: So many standard deviations below the threshold, G and its slopes are as good as zero.
FAR = 7.0
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Terms(NamedTuple):
    """G, and its first and second derivatives in m."""

    values: Array
    slopes: Array
    bends: Array


@dataclass(frozen=True, eq=False)
class Kernel:
    #: The threshold x, the bandwidth h, and the working model's t^2.
    threshold: float
    bandwidth: float
    misfit_var: float
    #: What a unit shift of W adds to the two means of G: a density, and a probability.
    gains: Array

    @classmethod
    def of(cls, model: Working, bandwidth: float, lift: float = 1.0) -> "Kernel":
        """The threshold is the VaR of W + hN, where the blur's variance counts `lift` times."""
        law = model.law
        square = bandwidth**2
        x = law.quantile(cut_of(law, model.tail), math.sqrt(model.misfit_var + lift * square))
        at_threshold = law.at(x, math.sqrt(model.misfit_var + square))
        gains = np.maximum([at_threshold.density, at_threshold.survival], 1e-100)
        return cls(x, bandwidth, model.misfit_var, gains)

    @property
    def width(self) -> float:
        """The standard deviation of W + hN about the proxy."""
        return math.sqrt(self.misfit_var + self.bandwidth**2)

    def terms(self, losses: Array, variances: Array | float) -> Terms:
        """G at these `losses`, for a normal with these `variances`."""
        gaps = losses - self.threshold
        survival, excess, density = curves(gaps, np.sqrt(variances))
        return Terms(
            np.array([survival, excess]),
            np.array([density, survival]),
            np.array([-density * gaps / variances, density]),
        )

    def expected(self, proxy_value: Array) -> Terms:
        """What the working model expects of G(X, h), given the proxy."""
        return self.terms(proxy_value, self.width**2)

    def tempering(self, usual_var: Array | float) -> Array:
        """The factor rho that brings a mean's residual within the blur. It is 1 for most."""
        room = self.misfit_var + MOST_NOISE_SHARE * self.bandwidth**2
        return np.asarray(np.sqrt(room / np.maximum(self.misfit_var + usual_var, room)))

    def observed(self, proxy_value: Array, mean: Array, own_var: Array, usual_var: Array) -> Array:
        """An estimate of G(X, h) from a noisy `mean` of X (equation 6).

        The mean's variance is `own_var` by its own lines, and `usual_var` by like scenarios'.
        """
        rho = self.tempering(usual_var)
        residual = mean - proxy_value
        base = self.expected(proxy_value)
        top_up = self.width**2 - rho**2 * (self.misfit_var + usual_var)
        seen = self.terms(proxy_value + rho * residual, top_up)
        curved = (seen.values - base.values - rho * base.slopes * residual) / rho**2
        linear = base.values + base.slopes * residual
        return np.asarray(linear + curved - (own_var - usual_var) / 2 * seen.bends)

    def spread(self, centres: Array, variances: Array, total_var: Array) -> tuple[Array, Array]:
        """For m normal about `centres`: the slope of G(m, a) on m, and the variance about it.

        `total_var` is a^2 plus the `variances` of m. The variance is an integral of the bivariate
        normal density over the correlation (Plackett, 1954).
        """
        share = variances / total_var
        squares = (centres - self.threshold) ** 2 / total_var
        near = np.flatnonzero(squares < FAR**2)
        curved = np.zeros((2, len(centres)))
        angle = np.arcsin(np.minimum(share[near], 1))
        sines = np.sin((_NODES[:, None] + 1) / 2 * angle)
        densities = angle * np.exp(-squares[near] / (1 + sines)) / (4 * math.pi)
        curved[0, near] = _WEIGHTS @ densities
        curved[1, near] = _WEIGHTS @ (densities * (share[near] - sines)) * total_var[near]
        slopes = self.terms(centres, total_var).slopes
        curved[0] = np.maximum(curved[0] - slopes[0] ** 2 * variances, 0)
        return slopes, curved
