"""The Richardson-Romberg weights of "ml2r" and "rrsa".

A level's chain j reads the means of 2^j equal parts of a scenario's inner draws. So each level has
a weight for each chain, the finest first, and the estimate is the weighted sum of all chains.
"""

from typing import NamedTuple

import numpy as np

from mlsa_rs._types import Array

WEIGHTED = ("ml2r", "rrsa")


def romberg(order: int) -> Array:
    """The weights of the chains on K, K / 2, ... draws that cancel 1 / K to 1 / K^(order - 1)."""
    draws = 0.5 ** np.arange(order)
    return np.array([np.prod(own / (own - draws[draws != own])) for own in draws])


def gauge_weights(order: int) -> Array:
    """The weights of the next order less those of this one."""
    return np.asarray(romberg(order + 1) - np.append(romberg(order), 0))


class Weighting(NamedTuple):
    """One level of a weighted scheme."""

    #: Its inner draws, as a share of the top level's.
    share: float
    #: Its chains' weights in the estimate.
    estimate: Array
    #: Their weights in the gauge, which is the estimate of the next order less this one.
    gauge: Array


def weightings(scheme: str, order: int) -> list[Weighting]:
    """The levels, coarsest first. The coarsest chain of all serves the gauge alone."""
    own = np.append(romberg(order), 0)
    gauge = gauge_weights(order)
    if scheme == "rrsa":
        return [Weighting(1, own, gauge)]
    # In a telescope, a level's difference has the sum of the weights from that level upward.
    difference = np.array([1.0, -1.0])
    levels = [
        Weighting(0.5**at, own[: at + 1].sum() * difference, gauge[: at + 1].sum() * difference)
        for at in reversed(range(order))
    ]
    return [levels[0]._replace(estimate=np.array([1.0, 0.0])), *levels[1:]]
