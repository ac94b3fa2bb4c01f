"""Picks of unusual scenarios, such as those with a rare flag or a wild cell.

A proxy knows nothing of a scenario that is unlike all that were valued. So some picks follow the
scenarios' leverage, and not the proxy. A flag of probability q has a leverage of about 1 / q.
"""

import numpy as np

from mlsa_rs._design.allocation import water_fill
from mlsa_rs._proxy.columns import MOST_CODES
from mlsa_rs._types import Array

#: A scenario is unusual if its leverage is above that of this share of them.
_USUAL = 0.9
#: A column's first so many values show whether it may be a code.
_GLANCE = 4 * MOST_CODES
#: Leverages are worked out for so many numbers at a time, which bounds the memory.
_NUMBERS = 2**20


def _rarity(column: Array) -> Array | None:
    """For a code, 1 / the frequency of each value, less its mean. None for any other column."""
    if len(values := np.unique(column)) > MOST_CODES:
        return None
    places = values.searchsorted(column)
    return np.asarray(len(column) / np.bincount(places)[places] - len(values))


def _leverages(factors: Array) -> Array:
    gaps = np.clip(factors, -1e100, 1e100)
    gaps -= gaps.mean(axis=0)
    np.square(gaps, out=gaps)
    variances = gaps.mean(axis=0)
    precisions = np.divide(1, variances, np.zeros_like(variances), where=variances > 1e-200)
    kinds = 1 + np.count_nonzero(np.diff(np.sort(factors[:_GLANCE], axis=0), axis=0), axis=0)
    total = np.zeros(len(factors))
    for at in np.flatnonzero(kinds <= MOST_CODES):
        # With two values, the square is the rarity already.
        few = gaps[:, at].max() * precisions[at]
        if (kinds[at] > 2 or few > 4) and (rarity := _rarity(factors[:, at])) is not None:
            total += rarity
            precisions[at] = 0
    return np.asarray(total + gaps @ precisions)


def chances(factors: Array, count: float) -> Array:
    """Each scenario's chance of being among `count` picks of unusual ones."""
    if not count or not factors.size:
        return np.zeros(len(factors))
    step = max(_NUMBERS // len(factors), 1)
    columns = (factors[:, at : at + step] for at in range(0, factors.shape[1], step))
    leverages = np.sum([_leverages(some) for some in columns], axis=0)
    usual = np.quantile(leverages, _USUAL)
    rows = np.flatnonzero(leverages > usual + 1e-9 * abs(usual))
    found = np.zeros(len(factors))
    if len(rows):
        found[rows] = water_fill(leverages[rows] - usual, np.ones(len(rows)), count, 1.0)
    return found
