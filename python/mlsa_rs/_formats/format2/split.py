"""That release's contributions, from the parts of its first looks and follow-ups."""

from typing import NamedTuple

import numpy as np

from mlsa_rs._formats.intervals import Figures, half_widths
from mlsa_rs._types import Array, Json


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
    # The later samples correct the first, and a few of them must not undo it.
    totals = np.maximum(totals, samples[0].weights.sum(axis=(1, 2)) / 4 + 1e-300)
    return sums / totals[:, None], totals


def rests(samples: list[Weighted], slopes: Array) -> Array:
    """In rows: each part's rest, its variance, an allowance for the blur, and the freedom."""
    means, totals = _means(samples)
    means = means - means.sum(axis=1, keepdims=True) * slopes
    squares, fourths, changes = np.zeros((3, len(slopes)))
    for values, weights in samples:
        matter = np.abs(weights).max(axis=(0, 2)) > 1e-4 * np.abs(weights).max(initial=0)
        for rows in np.array_split(np.flatnonzero(matter), values.size // 2**16 + 1):
            gaps = values[rows] - values[rows].sum(axis=2, keepdims=True) * slopes
            fine, wide = (
                np.einsum("ij,ijk->ik", each[rows] / total, gaps - mean)
                for each, total, mean in zip(weights, totals, means, strict=True)
            )
            changes += np.einsum("ij,ij->j", wide - fine, wide - fine)
            squares += (fine := fine * fine).sum(axis=0)
            fourths += np.einsum("ij,ij->j", fine, fine)
    sizes = np.abs(samples[0].weights[0]).sum(axis=1)
    count = float(sizes.sum() ** 2 / max(sizes @ sizes, 1e-300))
    allowance = np.maximum(np.abs(means[1] - means[0]) - np.sqrt(changes), 0) / 2
    freedom = np.maximum(2 * squares**2 / np.maximum(fourths, 1e-300), 2)
    return np.array([means[0], squares * count / max(count - 1, 1e-9), allowance, freedom])


def split_of(rows: Array, origin: float, unit: float, payoffs: float) -> Split:
    """From a unit in which each part has an equal share of the origin taken off."""
    slopes, (rest, variance, allowance, freedom) = rows[0], np.stack([rows[1:5], rows[5:]], axis=1)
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


def pooled(old: Split, new: Split) -> Split:
    """Two independent splits as one, each weighted by its payoffs."""
    total = old.payoffs + new.payoffs
    a, b = old.payoffs / total, new.payoffs / total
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


def contributions(split: Split, known: Figures, pair: Array, level: float) -> Json:
    """The contributions that sum to this `pair` of VaR and ES, as a result's dict has them."""
    values, sizes = split.rest + np.outer(pair, split.slopes), np.abs(split.slopes) + 1e-100
    own = np.sqrt(split.variance)
    errors = own + np.outer(np.sqrt(np.diag(known.covariance)), sizes)
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(own / errors)
    spread = share**2 / split.freedom + (1 - share) ** 2 / np.reshape(known.freedom, (-1, 1))
    moved = np.nan_to_num(np.abs(pair - known.centre))
    allowances = split.allowance + np.outer(known.allowance + moved, sizes)
    allowances = np.maximum(allowances, 1e-12 * np.abs(values).sum(axis=1)[:, None])
    halves = half_widths(errors, allowances, 1 / np.maximum(spread, 1e-9), level)
    centres = np.where(np.isinf(halves), 0, values)
    var, es = zip(centres - halves, centres + halves, strict=True)
    intervals = {"var": var, "es": es, "confidence_level": level}
    return {"var": values[0], "es": values[1], "confidence_interval": intervals}
