"""The loss's tail about the levels that were asked for, with a band (method, equation 22)."""

import dataclasses
import itertools
import math
from functools import partial

import numpy as np

from mlsa_rs._design import race as racing
from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.state import Estimate, Race, State
from mlsa_rs._inference.answer import estimate_of
from mlsa_rs._inference.evidence import gather
from mlsa_rs._inference.kernel import cut_of
from mlsa_rs._measures.law import Law
from mlsa_rs._results.tail import Tail
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array

#: The curve goes past the outer levels by this factor in probability. It is estimated afresh at
#: most this factor apart, and between those points its shape is the working model's.
_BEYOND, _APART, _BETWEEN = 4.0, 2.0, 12
#: In a race, a loss is taken to be within this many standard errors of its mean.
_SURELY = 3.0


def slim(state: State) -> State:
    """The state without what no curve needs, for a result to keep."""
    picks, race = state.picks, state.race
    picks = picks and dataclasses.replace(picks, factors=np.empty((0, 0)))
    race = race and dataclasses.replace(race, parts=None)
    return dataclasses.replace(state, picks=picks, race=race, first_parts=None, second_parts=None)


def _steps(losses: Array, masses: Array, widest: float) -> Array:
    """The corners of the survival function of these losses, from a little short of `widest` on."""
    law = Law.of_points(losses, masses)
    above = np.append(np.cumsum(law.masses[::-1])[::-1], 0)
    first = max(int(np.argmax(above < widest)) - 1, 0)
    return np.array([law.values[first:].repeat(2), above[first:].repeat(2)[1:-1]])


def _of_race(state: State, race: Race, goal: Goal, widest: float) -> Tail:
    var = Law.of_points(race.mean, race.masses).quantile(1 - goal.alphas[0])
    margins = _SURELY * racing.errors(race, var)
    centre, low, high = (
        _steps(state.origin + state.unit * (race.mean + side * margins), race.masses, widest)
        for side in (0, -1, 1)
    )
    return Tail(centre, low, high, complete=True)


def _grid(tails: list[float], widest: float) -> list[float]:
    """Descending tails, among them those given."""
    ends, grid = [widest, *tails, tails[-1] / _BEYOND], [widest]
    for start, end in itertools.pairwise(ends):
        steps = max(math.ceil(math.log(start / end) / math.log(_APART) - 1e-9), 1)
        grid += [*np.geomspace(start, end, steps + 1)[1:-1].tolist(), end]
    return grid


def _same(variance: float, _: Array) -> float:
    return variance


def tail_of(state: State, goal: Goal, settings: Settings) -> Tail | None:
    """None if the run has nothing to draw it from."""
    tails = [1 - alpha for alpha in goal.alphas]
    widest = min(_BEYOND * tails[0], (1 + tails[0]) / 2)
    if state.race and state.counted:
        return _of_race(state, state.race, goal, widest)
    if state.answer is None or state.belief is None or state.picks is None:
        return None
    levels, law, scatter = state.answer.levels, state.belief.law, state.belief.scatter**0.5

    def half(found: Estimate) -> float:
        return (
            math.inf if found.failed("var") else found.known.half_widths(goal.confidence_level)[0]
        )

    def model(tail: float) -> float:
        return state.origin + state.unit * law.quantile(tail, scatter)

    points = []
    for tail in _grid(tails, widest):
        at = int(np.argmin(np.abs(np.log(np.divide(tails, tail)))))
        found = levels[at]
        if tail != tails[at]:
            # The doubt about the proxy's bends is taken to be that at the nearest level.
            evidence = gather(state, at, tail, settings)
            bends = partial(_same, found.bends / state.unit**2)
            found = estimate_of(state, evidence, bends, goal, settings)
        if math.isfinite(half(found)) or tails[0] >= tail >= tails[-1]:
            shift = found.known.centre[0] - model(cut_of(law, tail))
            points.append([-math.log(tail), shift, min(half(found), 1e300)])
    logs, shifts, halves = np.array(points).T
    fine = np.interp(np.arange(_BETWEEN * (len(logs) - 1) + 1) / _BETWEEN, range(len(logs)), logs)
    chances = np.exp(-fine)
    centre = np.interp(fine, logs, shifts) + [model(each) for each in chances]
    widths = np.interp(fine, logs, halves)
    # A given set's survival function moves in steps of one scenario.
    return Tail(
        np.array([np.maximum.accumulate(centre), chances]),
        np.array([np.minimum.accumulate((centre - widths)[::-1])[::-1], chances - law.grain]),
        np.array([np.maximum.accumulate(centre + widths), chances + law.grain]),
    )
