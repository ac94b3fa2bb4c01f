"""VaR and ES of a finite sample, and the errors that come of its limited size."""

import math

import numpy as np

from mlsa_rs._stats.law import Law, curves
from mlsa_rs._types import Array


def tail_count(alpha: float, count: int) -> float:
    """(1 - alpha) * count, taken as whole when only rounding keeps it from that."""
    share = (1 - alpha) * count
    return float(round(share)) if abs(share - round(share)) < 1e-13 * count else share


def var_rank(alpha: float, count: int) -> int:
    """The VaR's place in the ascending sample, from zero."""
    return max(count - math.floor(tail_count(alpha, count)) - 1, 0)


def var_es(ascending: Array, alpha: float) -> Array:
    rank = var_rank(alpha, len(ascending))
    excess = (ascending[rank:] - ascending[rank]).sum() / tail_count(alpha, len(ascending))
    return np.array([ascending[rank], ascending[rank] + excess])


def tail_scale(ascending: Array, alpha: float) -> float:
    """min(alpha, 1 - alpha) over the density at the VaR: the distance over which the tail thins."""
    rank = var_rank(alpha, len(ascending))
    room = min(rank, len(ascending) - 1 - rank)
    reach = max(room // 2, 1)
    low, high = ascending[np.clip([rank - reach, rank + reach], 0, len(ascending) - 1)]
    return float(high - low) * room / (2 * reach)


def sampling_errors(ascending: Array, alpha: float) -> Array:
    """The standard errors of `var_es`, were the sample drawn again."""
    count = len(ascending)
    rank = var_rank(alpha, count)
    wobble = math.sqrt(count * alpha * (1 - alpha))
    low, high = np.clip([rank - math.ceil(2 * wobble), rank + math.ceil(2 * wobble)], 0, count - 1)
    var = (ascending[high] - ascending[low]) * wobble / max(high - low, 1)
    es = np.maximum(ascending - ascending[rank], 0).std() / ((1 - alpha) * math.sqrt(count))
    return np.array([var, es])


def quantile_slope(law: Law, cut: float, width: float, error: float) -> float:
    """The VaR's change for a unit of probability, on the steeper side, over two `error`s of it.

    That needs no density, and sees a gap nearby.
    """
    var = law.quantile(cut, width)
    step = min(max(2 * error, 1e-9), min(cut, 1 - cut) / 2)
    return max(abs(law.quantile(cut + side, width) - var) for side in (-step, step)) / step


def pool_variance(law: Law, tail: float, width: float) -> Array:
    """The variance of the VaR and ES of a pool's `law`, plus a normal of this `width`."""
    var = law.quantile(tail, width)
    terms = np.array(curves(law.values - var, np.sqrt(width**2 + law.variances + 1e-200))[:2])
    variances = (terms - (terms @ law.masses)[:, None]) ** 2 @ law.masses
    if law.tilt:
        squares = terms**2 @ (law.masses * law.tilt.ratios)
        variances = np.maximum(squares - (terms @ law.masses) ** 2, 0)
    elif width < law.scale(tail) / 10:
        variances[0] = tail * (1 - tail)
    variances /= law.count * law.worth
    slope = quantile_slope(law, tail, width, math.sqrt(variances[0]))
    return np.asarray(variances * np.array([slope, 1 / tail]) ** 2)


def order_variance(size: float, density: float, tail: float, hidden_sd: float) -> Array:
    """The variances from moving each of `size` losses by a normal error of `hidden_sd`."""
    near = size * density * hidden_sd
    return np.array([hidden_sd**2 / (1 + 2 * near), 0.1 * near * (hidden_sd / size / tail) ** 2])
