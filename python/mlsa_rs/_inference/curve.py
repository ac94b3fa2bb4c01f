"""The loss's tail about the levels that were asked for, with a band."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from mlsa_rs._inference import census
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._inference.finished import Finished
from mlsa_rs._inference.level import LevelSample
from mlsa_rs._inference.sample import Looks
from mlsa_rs._inference.working import cut_of, wider_tail
from mlsa_rs._stats.intervals import Tail
from mlsa_rs._stats.law import Law
from mlsa_rs._types import Array

Level = TypeVar("Level", LevelSample, Finished)

#: The curve goes past the outer levels by this factor in probability. It is estimated afresh at
#: most this factor apart, and between those points its shape is the working model's.
_BEYOND, _APART, _BETWEEN = 4.0, 2.0, 12
#: In a census, a loss is taken to be within this many standard errors of its mean.
_SURELY = 3.0


def _steps(losses: Array, masses: Array, widest: float) -> Array:
    """The corners of the survival function of these losses, from a little short of `widest` on."""
    law = Law.of_points(losses, masses)
    above = np.append(np.cumsum(law.masses[::-1])[::-1], 0)
    first = max(int(np.argmax(above < widest)) - 1, 0)
    return np.array([law.values[first:].repeat(2), above[first:].repeat(2)[1:-1]])


def of_census(looks: Looks, masses: Array, tail: float) -> Tail:
    """The curve of a given set whose every scenario has been valued, from beyond this `tail` on."""
    margins = _SURELY * census.standard_errors(looks, census.quantile(looks.mean, masses, tail))
    centre, low, high = (
        _steps(looks.mean + side * margins, masses, wider_tail(tail)) for side in (0, -1, 1)
    )
    return Tail(centre, low, high, complete=True)


def _grid(tails: list[float], widest: float) -> list[float]:
    """Descending tails, among them those given."""
    ends = [widest, *tails, tails[-1] / _BEYOND]
    grid = [widest]
    for start, end in itertools.pairwise(ends):
        steps = max(math.ceil(math.log(start / end) / math.log(_APART) - 1e-9), 1)
        grid += [*np.geomspace(start, end, steps + 1)[1:-1].tolist(), end]
    return grid


def of_sample(
    levels: Sequence[Level],
    answer: Answer,
    confidence_level: float,
    estimate_of: Callable[[Level], Estimate],
) -> Tail:
    """The curve through the `answer`, from the evidence at each of its levels."""
    tails = [each.tail for each in levels]
    sample = levels[0].sample
    law = levels[0].model.law
    width = levels[0].model.misfit_sd

    def model(tail: float) -> float:
        return sample.origin + sample.unit * law.quantile(tail, width)

    points = []
    for tail in _grid(tails, wider_tail(tails[0])):
        at = int(np.argmin(np.abs(np.log(np.divide(tails, tail)))))
        estimate = answer.levels[at]
        nearest = levels[at]
        if tail != tails[at]:
            estimate = estimate_of(nearest.at(tail))
        half = (
            math.inf
            if estimate.unmet("var")
            else estimate.uncertainty.half_widths(confidence_level)[0]
        )
        if math.isfinite(half) or tails[0] >= tail >= tails[-1]:
            shift = estimate.uncertainty.centre[0] - model(cut_of(law, tail))
            points.append([-math.log(tail), shift, min(half, 1e300)])
    logs, shifts, halves = np.array(points).T
    fine = np.interp(np.arange(_BETWEEN * (len(logs) - 1) + 1) / _BETWEEN, range(len(logs)), logs)
    chances = np.exp(-fine)
    centre = np.interp(fine, logs, shifts) + [model(each) for each in chances]
    widths = np.interp(fine, logs, halves)
    # A quantile is bounded by its neighbours' bounds too, which matters where a band is very wide.
    centre = np.maximum.accumulate(centre)
    low = np.maximum.accumulate(centre - widths)
    high = np.minimum.accumulate((centre + widths)[::-1])
    # A given set's survival function moves in steps of one scenario.
    return Tail(
        np.array([centre, chances]),
        np.array([low, chances - law.scenario_mass]),
        np.array([high[::-1], chances + law.scenario_mass]),
    )


def of_mass(mass: float, make: Callable[[], Tail]) -> Tail:
    """The curve that `make` gives, for scenarios whose true probabilities sum to this `mass`."""
    tail = make()
    centre, low, high = (it * [[1], [mass]] for it in (tail.centre, tail.low, tail.high))
    return Tail(centre, low, high, tail.complete)
