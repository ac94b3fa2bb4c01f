"""The errors that come of a limited number of scenarios: in a pool, or in a given set."""

import math

import numpy as np

from mlsa_rs._measures.law import Law, curves
from mlsa_rs._types import Array


def quantile_slope(law: Law, cut: float, width: float, error: float) -> float:
    """The VaR's change for a unit of probability, on the steeper side, over two `error`s of it.

    That needs no density, and sees a gap nearby.
    """
    var, step = law.quantile(cut, width), min(max(2 * error, 1e-9), min(cut, 1 - cut) / 2)
    return max(abs(law.quantile(cut + side, width) - var) for side in (-step, step)) / step


def pool_variance(law: Law, tail: float, width: float) -> Array:
    """The variance of the VaR and ES of a pool's `law`, plus a normal of this `width`."""
    var = law.quantile(tail, width)
    terms = np.array(curves(law.values - var, np.sqrt(width**2 + law.variances + 1e-200))[:2])
    variances = (terms - (terms @ law.masses)[:, None]) ** 2 @ law.masses
    if width < law.scale(tail) / 10:
        variances[0] = tail * (1 - tail)
    variances /= law.count * law.worth
    slope = quantile_slope(law, tail, width, math.sqrt(variances[0]))
    return np.asarray(variances * np.array([slope, 1 / tail]) ** 2)


def order_variance(size: float, density: float, tail: float, hidden_sd: float) -> Array:
    """The variances from moving each of `size` losses by a normal error of `hidden_sd`."""
    near = size * density * hidden_sd
    return np.array([hidden_sd**2 / (1 + 2 * near), 0.1 * near * (hidden_sd / size / tail) ** 2])
