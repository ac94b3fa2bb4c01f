"""How each step's noise enters the estimate, at finite sizes.

Linearised, an iterate's error follows e[n+1] = (1 - pull * gamma[n+1]) e[n] + gamma[n+1] noise.
So the last iterate and the average are weighted sums of the noise. The weights are worked out on
short blocks of steps, with gamma constant in each, so that time and memory do not grow with n.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from mlsa_rs._types import Array

#: Each block is this much further along than the one before, which keeps variances within 1%.
_GROWTH = 1.03
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)


class Steps(NamedTuple):
    """Step n has the size gamma1 * (offset + n) ** -beta."""

    tail: float
    gamma1: float
    offset: float
    beta: float

    def size(self, n: Array | int) -> Array:
        return np.asarray(self.gamma1 * (self.offset + n) ** -self.beta)


class Weights(NamedTuple):
    """For each run: the weight of the noise at some nodes, and of the start."""

    #: Shape (runs, nodes).
    noise: Array
    #: The steps that each node stands for.
    spans: Array
    #: The start's weight in the estimate, and in the last iterate.
    start: Array
    remembered: Array


def weights(steps: Steps, count: int, pull: Array, averaged: bool) -> Weights:
    """The weights in the estimate after `count` steps."""
    origin = min(steps.offset, count) + 0.5
    blocks = math.ceil(math.log1p(count / origin) / math.log(_GROWTH))
    edges = np.geomspace(origin, origin + count, blocks + 1) - origin
    lengths, gammas = np.diff(edges), steps.size((edges[1:] + edges[:-1] + 1) / 2)
    decay = np.minimum(pull[:, None] * gammas, 1.0) * lengths
    # What a unit of error at each edge leaves in the last iterate, or in the sum of the iterates.
    # That is its block's part plus what is kept of the next edge's, summed over doubling spans.
    carried = np.column_stack(
        [lengths * exprel(-decay) * averaged, np.full(len(pull), not averaged)]
    )
    kept, span = np.exp(-decay), 1
    while span <= blocks:
        carried[:, :-span] += kept * carried[:, span:]
        kept, span = kept[:, :-span] * kept[:, span:], 2 * span
    ahead = (1 + _NODES) / 2
    partial = decay[..., None] * ahead
    at_nodes = carried[:, 1:, None] * np.exp(-partial)
    if averaged:
        at_nodes += lengths[:, None] * ahead * exprel(-partial)
    share = 1 / count if averaged else 1.0
    return Weights(
        noise=(share * gammas[:, None] * at_nodes).reshape(len(pull), -1),
        spans=np.outer(lengths, _NODE_WEIGHTS / 2).ravel(),
        start=share * carried[:, 0],
        remembered=np.exp(-decay.sum(axis=1)),
    )
