"""Euler's contributions: each part's mean where the loss is at the VaR, or beyond it.

Each is a slope times the total, plus a rest. The slopes sum to one and the rests to zero, so the
contributions sum to whichever total is reported.
"""

import math
from typing import NamedTuple

import numpy as np

from mlsa_rs._inference import census
from mlsa_rs._inference.kernel import Kernel
from mlsa_rs._inference.level import LevelSample
from mlsa_rs._inference.sample import Census, PartLooks, effective_count
from mlsa_rs._stats.intervals import Doubt, Uncertainty
from mlsa_rs._stats.law import Law, curves
from mlsa_rs._types import Array

#: Corrections may divide the sum of the first looks' weights by at most this.
_MOST_UNDONE = 4
#: A weight below this share of the largest adds nothing to a variance.
_NEGLIGIBLE = 1e-4
#: The parts are read in blocks of so many numbers, to keep the memory small.
_BLOCK_NUMBERS = 2**16
#: Half a follow-up has twice its variance, so the blur needs so many times that variance.
_BLUR_A_NOISE = 3
#: A very noisy half is still blurred by one part in so many of the squared width.
_LEAST_TOP_UP = 10
#: In a census, the VaR's neighbours lie within one part in so many of a scale,
_WINDOWS_A_SCALE = 3
#: or within so many standard errors of the scenario at the VaR.
_WINDOW_ERRORS = 3


class Split(NamedTuple):
    """One level's contributions, as `slopes` times the total plus a `rest`, in the loss's own unit.

    The rest, and what follows it, has a row for the VaR and one for the ES.
    """

    slopes: Array
    rest: Array
    variance: Array
    allowance: Array
    freedom: Array
    payoffs: float


class Weighted(NamedTuple):
    """Independent valuations of the parts, as shape (valuations, halves, parts), with the weight of
    each half in a conditional mean: at a bandwidth, and at twice that.
    """

    values: Array
    weights: Array


def _slopes(tail: Array, body: Array) -> Array:
    """Each part's share of the way from the mean loss to the ES."""
    way = float(np.sum(tail - body))
    return (
        (tail - body) / way
        if way > 1e-12 * np.abs(tail).sum()
        else np.full(len(tail), 1 / len(tail))
    )


def _means(samples: list[Weighted]) -> tuple[Array, Array]:
    """The weighted means of the parts at both bandwidths, and the sums of the weights."""
    sums = np.sum([np.tensordot(each.weights, each.values, 2) for each in samples], axis=0)
    totals = np.sum([each.weights.sum(axis=(1, 2)) for each in samples], axis=0)
    totals = np.maximum(totals, samples[0].weights.sum(axis=(1, 2)) / _MOST_UNDONE + 1e-300)
    return sums / totals[:, None], totals


def rests(samples: list[Weighted], slopes: Array) -> Array:
    """In rows: each part's rest, its variance, an allowance for the blur, and the freedom."""
    means, totals = _means(samples)
    means = means - means.sum(axis=1, keepdims=True) * slopes
    squares, fourths, changes = np.zeros((3, len(slopes)))
    for values, weights in samples:
        matter = np.abs(weights).max(axis=(0, 2)) > _NEGLIGIBLE * np.abs(weights).max(initial=0)
        for rows in np.array_split(np.flatnonzero(matter), values.size // _BLOCK_NUMBERS + 1):
            gaps = values[rows] - values[rows].sum(axis=2, keepdims=True) * slopes
            fine, wide = (
                np.einsum("ij,ijk->ik", each[rows] / total, gaps - mean)
                for each, total, mean in zip(weights, totals, means, strict=True)
            )
            changes += np.einsum("ij,ij->j", wide - fine, wide - fine)
            squares += (fine := fine * fine).sum(axis=0)
            fourths += np.einsum("ij,ij->j", fine, fine)
    count = float(effective_count(np.abs(samples[0].weights[0]).sum(axis=1)))
    allowance = np.maximum(np.abs(means[1] - means[0]) - np.sqrt(changes), 0) / 2
    freedom = np.maximum(2 * squares**2 / np.maximum(fourths, 1e-300), 2)
    return np.array([means[0], squares * count / max(count - 1, 1e-9), allowance, freedom])


def split_of(rows: Array, origin: float, unit: float, payoffs: float) -> Split:
    """From a unit in which each part has an equal share of the origin taken off."""
    slopes = rows[0]
    rest, variance, allowance, freedom = np.stack([rows[1:5], rows[5:]], axis=1)
    rest = unit * rest + origin * (1 / len(slopes) - slopes)
    return Split(slopes, rest, unit**2 * variance, unit * allowance, freedom, payoffs)


def rows_of(
    first: Array, halves: Array, weights: Array, plain: list[Array], corrections: list[Array]
) -> Array:
    """The slopes, and the `rests` of VaR and ES, from the parts of first looks and of follow-ups.

    `plain` and `corrections` weigh those two kinds, at a bandwidth and at twice that.
    """
    var, es = (
        [Weighted(first[:, None], one), Weighted(halves, two)]
        for one, two in zip(np.stack(plain, axis=1), np.stack(corrections, axis=1), strict=True)
    )
    slopes = _slopes(_means(es)[0][0], weights @ first / max(weights.sum(), 1e-300))
    return np.vstack([slopes, rests(var, slopes), rests(es, slopes)])


def of_sample(evidence: LevelSample, first: PartLooks, second: PartLooks) -> Split:
    """One half of a follow-up weighs the other's parts, so no part gains from its own noise."""
    sample, correction, units = evidence.sample, evidence.correction, evidence.units
    places = np.full(len(sample), -1)
    places[units.row[units.followed]] = np.arange(len(units.followed))
    counted = places[second.rows] >= 0
    at = places[second.rows[counted]]
    halves = second.values[counted]
    proxy_value = evidence.proxy_value[second.rows[counted]]
    half_var = 2 * correction.second_var[at]
    noise = correction.typical_var if len(at) else 0.0
    width = max(evidence.bandwidth, math.sqrt(_BLUR_A_NOISE * noise))
    others = halves.sum(axis=2)[:, ::-1] - correction.shifts[0]
    ones = evidence.weights[first.rows] / first.shares
    twos = units.follow_up_weight[at] / second.shares[counted]
    plain, corrections = [], []
    for each in (width, 2 * width):
        # Where a loss blurred by h lies at the VaR of W + sqrt(2) hN, it averages the VaR of W.
        kernel = Kernel.of(evidence.model, each, lift=2)
        top_up = np.maximum(each**2 - half_var, each**2 / _LEAST_TOP_UP)
        seen = np.stack([kernel.terms(half, top_up).slopes for half in others.T], axis=2)
        surplus = seen - kernel.expected(proxy_value).slopes[..., None]
        plain.append((ones * kernel.expected(evidence.proxy_value[first.rows]).slopes)[..., None])
        corrections.append(twos[:, None] * surplus / 2)
    rows = rows_of(first.values, halves, ones, plain, corrections)
    return split_of(rows, sample.origin, sample.unit, sample.payoffs(sample.counted))


def shares_of(split: Split, uncertainty: Uncertainty, var_es: Array) -> tuple[Array, Doubt]:
    """The contributions that sum to this `pair` of VaR and ES, and their errors."""
    values = split.rest + np.outer(var_es, split.slopes)
    sizes = np.abs(split.slopes) + 1e-100
    own = np.sqrt(split.variance)
    shared = np.outer(np.sqrt(np.diag(uncertainty.covariance)), sizes)
    # The two errors come of the same payoffs, so they are taken to go together.
    errors = own + shared
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(own / errors)
    spread = share**2 / split.freedom + (1 - share) ** 2 / uncertainty.freedom[:, None]
    moved = np.nan_to_num(np.abs(var_es - uncertainty.centre))
    rounding = 1e-12 * np.abs(values).sum(axis=1)
    allowances = split.allowance + np.outer(uncertainty.allowance + moved, sizes)
    return values, Doubt(
        errors, np.maximum(allowances, rounding[:, None]), 1 / np.maximum(spread, 1e-9)
    )


def pooled(old: Split, new: Split) -> Split:
    """Two independent splits as one, each weighted by its payoffs."""
    total = old.payoffs + new.payoffs
    a = old.payoffs / total
    b = new.payoffs / total
    variance = a**2 * old.variance + b**2 * new.variance
    spread = (a**2 * old.variance) ** 2 / old.freedom + (b**2 * new.variance) ** 2 / new.freedom
    return Split(
        a * old.slopes + b * new.slopes,
        a * old.rest + b * new.rest,
        variance,
        a * old.allowance + b * new.allowance,
        np.maximum(variance**2 / np.maximum(spread, 1e-300), 2),
        total,
    )


def of_census(valued: Census, masses: Array, tail: float) -> Split:
    """The split of a given set whose every scenario has been valued."""
    assert valued.parts is not None
    looks, (parts, squares) = valued.looks, valued.parts
    law = Law.of_points(looks.mean, masses)
    var = law.quantile(tail)
    scale = max(law.scale(tail), 1e-12 * math.sqrt(law.variance), 1e-100)
    gaps = looks.mean - var
    errors = census.standard_errors(looks, var)
    beyond = masses * (gaps > 0)
    tied = masses * (gaps == 0)
    weights = (beyond + tied * (tail - beyond.sum()) / tied.sum()) / tail
    slopes = _slopes(weights @ parts, masses @ parts)

    # The set's own VaR is one scenario's loss, whose parts say little. Its neighbours' count too.
    width = max(scale / _WINDOWS_A_SCALE, _WINDOW_ERRORS * float(errors[tied > 0].max()))
    near = np.array([masses * curves(gaps, each).density for each in (width, 2 * width)])
    at_var = rests([Weighted(parts[:, None], near[..., None])], slopes)
    at_var[2] += np.average(errors**2, weights=near[0]) / max(scale, width)

    residuals = parts - np.outer(looks.mean, slopes)
    own = (weights**2 / np.maximum(looks.freedom, 1) / looks.paths) @ squares
    noise = np.sqrt(own) + np.abs(slopes) * math.sqrt(weights**2 @ errors**2)
    above = curves(gaps, errors + 1e-200).survival
    unsure = (masses / tail) ** 2 * above * (1 - above) * (errors > 0)
    swaps = 2 * unsure @ (residuals - at_var[0]) ** 2
    lift = census.lift(gaps, masses, errors, tail)
    ones = np.ones(len(slopes))
    freedom = float(weights @ np.maximum(looks.freedom, 1) * effective_count(weights))
    beyond_var = [weights @ residuals, noise**2 + swaps, lift * ones, freedom * ones]
    return split_of(np.vstack([slopes, at_var, *beyond_var]), 0.0, 1.0, float(looks.paths.sum()))
