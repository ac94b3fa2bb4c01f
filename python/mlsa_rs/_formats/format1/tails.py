"""Whether the tail is light enough for the ES to have an interval."""

import math
from typing import NamedTuple

import numpy as np

from mlsa_rs._formats.format1.rounds import Round
from mlsa_rs._types import Array

#: The ES has a variance if the tail index is below 1/2, and a mean if it is below 1. An estimate
#: must be below this, by two standard errors, to pass.
_LIGHT = 0.47
#: A second estimate, from the largest hundred alone, passes if it is below this.
_PLAINLY_LIGHT = 0.33
#: The index is read from the largest losses: this many, and at most this share of the tail.
_MOST_EXTREMES = 1000
_EXTREME_SHARE = 0.125
#: With this many losses seen in the tail, the verdict on a heavy one is final.
_ENOUGH = 8000
#: The layout of a round's histogram.
_BINS_AN_OCTAVE, _BINS_BELOW_ONE = 4, 16


class Tail(NamedTuple):
    """Hill's estimate of the index gamma in P(X > x) ~ x^(-1/gamma)."""

    gamma: float
    light: bool
    final: bool

    @property
    def message(self) -> str:
        lacking = "a mean" if self.gamma > 0.9 else "a variance"
        return (
            f"The tail is too heavy for the ES to have {lacking}: it falls like a power, "
            f"x^-{1 / max(self.gamma, 1e-3):.2g}. No interval for the ES can be trusted; "
            "target='var' still works."
        )


def _origin(excess: Array, weights: Array) -> float:
    """How far below the threshold a power law at the limit would start, given the median excess."""
    if not len(excess):
        return 0.0
    return float(excess[np.cumsum(weights).searchsorted(weights.sum() / 2)] / (2**_LIGHT - 1))


def judge_tail(rounds: list[Round], median: float) -> Tail:
    """Measure the tail over the latest rounds.

    Heights are from the loss's `median`, unless that is so near that any tail would look heavy.
    """
    heights, weights, witnesses = [], [], []
    for round_ in rounds[-3:]:
        seen = np.flatnonzero(round_["witnesses"])
        excess = 2 ** ((seen + 0.5 - _BINS_BELOW_ONE) / _BINS_AN_OCTAVE)
        excess, weight = round_.scale * excess, round_["histogram"][seen]
        heights.append(max(round_.threshold - median, _origin(excess, weight)) + excess)
        weights.append(weight)
        witnesses.append(round_["witnesses"][seen])
    order = np.argsort(-np.concatenate(heights), kind="stable")
    logs, weight = np.log(np.concatenate(heights)[order]), np.concatenate(weights)[order]
    counts = np.cumsum(np.concatenate(witnesses)[order])
    if len(counts) < 2:
        return Tail(0.0, light=len(counts) == 1, final=False)

    def hill(extremes: float) -> tuple[float, bool]:
        end = min(int(counts.searchsorted(extremes)) + 1, len(counts) - 1)
        gamma = float(np.average(logs[:end], weights=weight[:end]) - logs[end - 1 : end + 1].mean())
        return gamma, gamma * (1 + 2 / math.sqrt(counts[end - 1])) < _LIGHT

    gamma, light = hill(min(_MOST_EXTREMES, _EXTREME_SHARE * counts[-1]))
    if not light and counts[-1] * _EXTREME_SHARE > _MOST_EXTREMES / 4:
        # A cluster of large losses, or an option far out of the money, looks heavy only from below.
        light = hill(_MOST_EXTREMES / 10)[0] < _PLAINLY_LIGHT
    return Tail(gamma, light, bool(counts[-1] >= _ENOUGH))
