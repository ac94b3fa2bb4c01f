"""Euler's contributions: each part's mean where the loss is at the VaR, or beyond it.

Each is a slope times the total, plus a rest. The slopes sum to one and the rests to zero, so the
contributions sum to whichever total is reported (method, equations 20 and 21).
"""

import math
from typing import NamedTuple

import numpy as np

from mlsa_rs._design import race as racing
from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.state import PartLooks, Race, Split, State
from mlsa_rs._inference.correction import effective_count
from mlsa_rs._inference.evidence import Evidence, gather
from mlsa_rs._inference.kernel import Kernel, top_up
from mlsa_rs._measures.law import Law, curves
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array


class Sample(NamedTuple):
    """Independent valuations of the parts, as shape (valuations, halves, parts), with the weight of
    each half in a conditional mean: at a bandwidth, and at twice that.
    """

    values: Array
    weights: Array


def _slopes(tail: Array, body: Array) -> Array:
    """Each part's share of the way from the mean loss to the ES."""
    way = float(np.sum(tail - body))
    return (tail - body) / way if way > 1e-12 else np.full(len(tail), 1 / len(tail))


def _means(samples: list[Sample]) -> tuple[Array, Array]:
    """The weighted means of the parts at both bandwidths, and the sums of the weights."""
    sums = np.sum([np.tensordot(each.weights, each.values, 2) for each in samples], axis=0)
    totals = np.sum([each.weights.sum(axis=(1, 2)) for each in samples], axis=0)
    # The later samples correct the first, and a few of them must not undo it.
    totals = np.maximum(totals, samples[0].weights.sum(axis=(1, 2)) / 4 + 1e-300)
    return sums / totals[:, None], totals


def rests(samples: list[Sample], slopes: Array) -> Array:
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
    count = float(effective_count(np.abs(samples[0].weights[0]).sum(axis=1)))
    allowance = np.maximum(np.abs(means[1] - means[0]) - np.sqrt(changes), 0) / 2
    freedom = np.maximum(2 * squares**2 / np.maximum(fourths, 1e-300), 2)
    return np.array([means[0], squares * count / max(count - 1, 1e-9), allowance, freedom])


def _of_picks(evidence: Evidence, first: PartLooks, second: PartLooks) -> Array:
    """The slopes, and the `rests` of VaR and ES. One half of a follow-up weighs the other's parts,
    so that no part gains from its own noise.
    """
    looks, deep, fine = evidence.looks, evidence.deep, evidence.fine
    counted = np.isin(second.rows, deep.rows)
    at, halves = deep.rows.searchsorted(second.rows[counted]), second.values[counted]
    noise = evidence.blur**2 if math.isfinite(evidence.blur) else 0.0
    width = max(fine.kernel.bandwidth, math.sqrt(3 * noise))
    others = halves.sum(axis=2)[:, ::-1] - fine.shift[0]
    ones, twos = looks.weights[first.rows] / first.shares, deep.weights[at] / second.shares[counted]
    plain, corrections = [], []
    for each in (width, 2 * width):
        kernel = Kernel.of(evidence.belief.law, evidence.pair, fine.kernel.scatter, each, True)
        widths = top_up(each, 2 * deep.usual[at], 2 * deep.usual[at])
        seen = np.stack([kernel.terms(half, widths).slopes for half in others.T], axis=2)
        surplus = seen - kernel.control(deep.guess[at]).slopes[..., None]
        plain.append((ones * kernel.control(looks.guess[first.rows]).slopes)[..., None])
        corrections.append(twos[:, None] * surplus / 2)
    var, es = (
        [Sample(first.values[:, None], one), Sample(halves, two)]
        for one, two in zip(np.stack(plain, axis=1), np.stack(corrections, axis=1), strict=True)
    )
    slopes = _slopes(_means(es)[0][0], ones @ first.values / ones.sum())
    return np.vstack([slopes, rests(var, slopes), rests(es, slopes)])


def _split(rows: Array, state: State, payoffs: float) -> Split:
    """From the pilot's unit, in which each part has an equal share of the origin taken off."""
    slopes, (rest, variance, allowance, freedom) = rows[0], np.stack([rows[1:5], rows[5:]], axis=1)
    rest = state.unit * rest + state.origin * (1 / len(slopes) - slopes)
    return Split(slopes, rest, state.unit**2 * variance, state.unit * allowance, freedom, payoffs)


def _pooled(old: Split, new: Split) -> Split:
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


def of_picks(state: State, goal: Goal, settings: Settings) -> tuple[Split, ...]:
    """Each level's split, from the picks that are held and from those that were."""
    first, second, earlier = state.first_parts, state.second_parts, state.retired_splits
    if first is None or state.own is None or (second is None and earlier):
        return earlier
    if second is None:
        second = PartLooks(first.rows[:0], np.empty((0, 2, goal.parts)), first.shares[:0])
    payoffs = state.own.payoffs - (state.retired.payoffs if state.retired else 0)
    found = (gather(state, at, 1 - alpha, settings) for at, alpha in enumerate(goal.alphas))
    latest = tuple(_split(_of_picks(each, first, second), state, payoffs) for each in found)
    return tuple(map(_pooled, earlier, latest)) if earlier else latest


def of_race(state: State, race: Race, tail: float) -> Split:
    """The split of a given set whose every scenario has been valued."""
    assert race.parts is not None
    parts, scatters = race.parts
    law, masses = Law.of_points(race.mean, race.masses), race.masses
    var, scale = law.quantile(tail), max(law.scale(tail), 1e-12)
    gaps, errors = race.mean - var, racing.errors(race, var)
    beyond, tied = masses * (gaps > 0), masses * (gaps == 0)
    weights = (beyond + tied * (tail - beyond.sum()) / tied.sum()) / tail
    slopes = _slopes(weights @ parts, masses @ parts)

    # The set's own VaR is one scenario's loss, whose parts say little. Its neighbours' count too.
    width = max(scale / 3, 3 * float(errors[tied > 0].max()))
    near = np.array([masses * curves(gaps, each).density for each in (width, 2 * width)])
    at_var = rests([Sample(parts[:, None], near[..., None])], slopes)
    at_var[2] += np.average(errors**2, weights=near[0]) / max(scale, width)

    residuals = parts - np.outer(race.mean, slopes)
    own = (weights**2 / np.maximum(race.freedom, 1) / race.paths) @ scatters
    noise = np.sqrt(own) + np.abs(slopes) * math.sqrt(weights**2 @ errors**2)
    above = curves(gaps, errors + 1e-200).survival
    unsure = (masses / tail) ** 2 * above * (1 - above) * (errors > 0)
    swaps = 2 * unsure @ (residuals - at_var[0]) ** 2
    lift, ones = racing.lift(race, var, errors, tail), np.ones(len(slopes))
    freedom = float(weights @ np.maximum(race.freedom, 1) * effective_count(weights))
    beyond_var = [weights @ residuals, noise**2 + swaps, lift * ones, freedom * ones]
    return _split(np.vstack([slopes, at_var, *beyond_var]), state, float(race.paths.sum()))
