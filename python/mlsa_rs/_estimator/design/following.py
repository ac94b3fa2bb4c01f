"""Chooses the waiting picks that get a deeper valuation."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

from mlsa_rs._estimator.design.plan import Plan
from mlsa_rs._estimator.design.request import FollowUps
from mlsa_rs._estimator.scenarios.source import systematic, water_fill, whole_lines
from mlsa_rs._inference.sample import FINEST, Units, units_of
from mlsa_rs._inference.working import DOUBT, forecast, tail_weights
from mlsa_rs._types import Array

#: The lines of a follow-up, whose scatter gives its noise.
_LINES = 8
#: The most effort on doubted scenarios, against that on the others, until one has been found.
_SUSPECTS = 0.1
#: First looks that plainly contradict the proxy are all followed up, with up to this share.
_CONTRADICTIONS = 0.3
#: The least chance of a follow-up, as a share of the mean chance. It bounds the weights.
_LEAST_CHANCE = 0.03
#: The same, if no first look has come back yet, so that the proxy may be stale.
_LEAST_BLIND_CHANCE = 0.5
#: The scenarios of a given set that a bandwidth should span.
WITHIN = 5
#: The doubt grows by so many times the share of the tail that the proxy has been seen to miss.
_DOUBT_A_MISS = 10
#: A pick is worth a sure follow-up from one part in so many of the typical size.
_MATTERS = 3
#: A follow-up has at most so many times the usual lines.
_DEEPEST = 8
#: No scenario is taken to be more than so many times quieter than those at the VaR.
_QUIETEST = 4
#: Lines that are made longer to test the engine leave room for at least so many.
_FEWEST_LINES = 8


def _waiting(plan: Plan) -> Units:
    """The waiting scenarios, by their ids, with the weights that they will have."""
    sample = plan.sample
    rows = plan.sample.weighed
    model = plan.models[0]
    weights = tail_weights(sample, rows, plan.proxy_value, model.law, model.tail)
    waits = sample.batch[rows] < 0
    return units_of(sample, rows[waits], plan.proxy_value, weights[waits])


def _suspicion(plan: Plan, proxy_value: Array, mean: Array, noise: Array) -> Array:
    """The stakes of a pick if the proxy is quite wrong about it, times the chance of that."""
    var = plan.var_es[0, 0]
    doubt = DOUBT + _DOUBT_A_MISS * plan.missed
    wrong, centres, posterior_var = plan.models[0].doubts(proxy_value, mean, noise, doubt)
    beyond = ndtr((centres - var) / np.sqrt(posterior_var + plan.kernels[0].bandwidth ** 2))
    return np.asarray(wrong * beyond * (proxy_value < var) * plan.miss_cost)


def _sizes(plan: Plan, units: Units) -> tuple[Array, Array, Array]:
    """Each unit's forecast, the paths that it needs, and its best relative chance."""
    proxy_value, mean = units.proxy_value, units.first.mean
    noise = (
        np.maximum(plan.models[0].noise(proxy_value), plan.noise[0] / _QUIETEST) / units.first.paths
    )
    noise += FINEST**2
    centres = forecast(proxy_value, plan.misfits[0], mean, noise)[0]
    deep = plan.deep_paths(centres)
    squares = (
        plan.expected_square(proxy_value, mean, noise),
        _suspicion(plan, proxy_value, mean, noise),
    )
    sizes, suspects = (np.sqrt(each / deep) * units.weight for each in squares)
    most = (_SUSPECTS + plan.missed) * float(deep @ sizes)
    sizes = np.hypot(sizes, suspects * min(most / max(float(deep @ suspects), 1e-300), 1))
    return centres, deep, sizes / max(float(sizes.max()), 1e-300) + 1e-100


def _together(plans: Sequence[Plan], units: Sequence[Units]) -> tuple[Array, Array, Array]:
    """`_sizes` for all variants, each of which claims an equal share of the payoffs."""
    centres, deep, sizes = np.swapaxes(list(map(_sizes, plans, units)), 0, 1)
    if len(plans) == 1:
        return centres[0], deep[0], sizes[0]
    sizes /= np.sum(sizes * deep, axis=1, keepdims=True)
    whole = np.sqrt(np.sum((sizes / sizes.max()) ** 2, axis=0)) + 1e-100
    return centres[0], np.average(deep, axis=0, weights=sizes), whole / whole.max()


def _bandwidths(plan: Plan, depth: float) -> Array:
    bandwidths = plan.depths[0]
    if not plan.size:
        return bandwidths
    # Deeper follow-ups allow a finer blur, as long as several scenarios lie within it.
    several = WITHIN * plan.scales / (plan.tails * plan.models[0].law.count)
    least = np.minimum(bandwidths, several) if plan.noise.any() else several
    return np.asarray(np.maximum(bandwidths / math.sqrt(depth), least))


def follow_ups(
    plans: Sequence[Plan], rng: np.random.Generator, *, blind: bool = False
) -> tuple[FollowUps, int]:
    """Follow-ups that spend the slot's payoffs, and the paths of each of their lines.

    There is a plan for each variant. If there are several, the bandwidths have a row for each.
    """
    waiting = list(map(_waiting, plans))
    plan = plans[0]
    sample = plan.sample
    units = waiting[0]
    budget = plan.slot.payoffs
    centres, deep, sizes = _together(plans, waiting)
    # Payoffs beyond what it takes to follow up all that matter go to depth.
    matter = float(deep @ np.minimum(_MATTERS * sizes * sizes.sum() / (sizes @ sizes), 1))
    depth = max(budget / matter, 1)
    wanted = min(depth * min(it.deep_paths(it.var_es[:, 0]).min() for it in plans), budget / 2)
    each = whole_lines(wanted / _LINES, plan.goal.least_line)
    if not all(it.models[0].noise.variances.any() for it in plans) and not plan.goal.paths:
        # Equal lines may come of one fixed set of paths, which another number of paths gives away.
        each = max(
            each, min(int(sample.first.paths[-1]) // 2 + 2, whole_lines(budget / _FEWEST_LINES, 2))
        )
    lines = np.clip(
        np.rint(depth * deep / each), 2, max(min(_DEEPEST * _LINES, budget // (4 * each)), 2)
    )
    chances = water_fill(sizes, lines * each, budget, 1.0)
    sure = np.max(
        [
            it.contradicts(own.proxy_value, own.first)
            for it, own in zip(plans, waiting, strict=True)
        ],
        0,
    )
    sure *= min(_CONTRADICTIONS * budget / max(sure @ lines * each, 1), 2)
    least = (_LEAST_BLIND_CHANCE if blind else _LEAST_CHANCE) * chances.mean()
    # Chances that were cut at 1 stay there, while the others pay for the floors.
    floored = np.maximum(np.maximum(sizes * np.max(chances / sizes), sure), least)
    chances = water_fill(floored, lines * each, budget, 1.0)
    chosen = systematic(chances, np.argsort(centres), rng)
    kept = min(len(chosen), budget // (2 * each))
    chances = chances * (kept / max(len(chosen), 1) or 1)
    chosen = chosen[:kept]
    # What the rounding leaves, or lacks, is shared out by whole lines.
    spare = lines[chosen] - 2.0 + 1e-3
    extra = np.rint(np.cumsum(spare) / max(spare.sum(), 1e-9) * (budget // each - 2 * kept))
    shared = 2 + np.diff(extra, prepend=0).astype(np.intp)
    of_picks = chances[sample.ids[units.row].searchsorted(sample.ids[sample.waiting])]
    bandwidths = np.array([_bandwidths(it, depth) for it in plans])
    bandwidths = bandwidths if len(plans) > 1 else bandwidths[0]
    return FollowUps(of_picks, units.row[chosen], shared, bandwidths), each
