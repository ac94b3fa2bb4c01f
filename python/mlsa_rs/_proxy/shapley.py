"""Shapley's values of a function of the factors, between a base and each of some scenarios."""

import math
from collections.abc import Callable

import numpy as np

from mlsa_rs._types import Array, Indices

#: With up to so many groups, every set of them is tried. With more, each scenario gets one order
#: and its reverse, which is exact for products of two groups.
_MOST_EXACT = 8
#: The numbers that are valued at a time.
_BLOCK_NUMBERS = 2**21
Loss = Callable[[Array], Array]


def points_a_scenario(groups: int) -> int:
    return int(2**groups if groups <= _MOST_EXACT else 2 * (groups + 1))


def _exact(loss: Loss, factors: Array, base: Array, group_of: Indices, count: int) -> Array:
    members = (np.arange(2**count)[:, None] >> np.arange(count) & 1).astype(bool)
    points = np.where(members[:, group_of], factors[:, None], base)
    values = loss(points.reshape(-1, len(base))).reshape(len(factors), -1)
    # A set's value counts for each group in it, and against each other one.
    others = members.sum(axis=1, keepdims=True) - members
    shares = np.array([1 / (count * math.comb(count - 1, size)) for size in range(count)])
    return np.asarray(values @ np.where(members, shares[others], -shares[others]))


def _sampled(loss: Loss, factors: Array, base: Array, group_of: Indices, turns: Indices) -> Array:
    """`turns` has, for each scenario, the place of each group in its order."""
    count = turns.shape[1]
    found = np.zeros(turns.shape)
    for own in (turns, count - 1 - turns):
        moved = own[:, None, group_of] < np.arange(count + 1)[:, None]
        points = np.where(moved, factors[:, None], base)
        values = loss(points.reshape(-1, len(base))).reshape(len(factors), -1)
        found += np.take_along_axis(np.diff(values), own, axis=1) / 2
    return found


def shapley_values(loss: Loss, factors: Array, base: Array, group_of: Indices) -> Array:
    """For each scenario, the share of each group in loss(scenario) - loss(base).

    `group_of` has each factor's group, counted from zero.
    """
    count = int(group_of.max()) + 1
    size = max(_BLOCK_NUMBERS // (points_a_scenario(count) * len(base)), 1)
    rng = np.random.default_rng(0)
    found = []
    for block in np.split(factors, range(size, len(factors), size)):
        if count <= _MOST_EXACT:
            found.append(_exact(loss, block, base, group_of, count))
        else:
            turns = rng.random((len(block), count)).argsort(axis=1)
            found.append(_sampled(loss, block, base, group_of, turns))
    return np.concatenate(found)
