"""Tells from a plain sample of scenarios which columns are codes, paths, or alike.

It sees no loss. What it finds is only offered to the fit, so a wrong guess costs little.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from mlsa_rs._types import Array

#: A column with at most so many values is a code, if each comes this often on average.
MOST_CODES, _REPEATS = 40, 4
#: Whole numbers from here on are names. Text is turned into such numbers.
NAMES = 2.0**40
#: The least steps of a path, and the least correlation of its neighbouring levels.
LEAST_STEPS, _NEIGHBOURS = 6, 0.6
#: With more columns than this, the levels of a path must stand side by side.
_MOST_UNORDERED = 2500
#: Like columns have spreads within this factor of the next one's. Neighbouring levels, the second.
_ALIKE, _NEXT_LEVEL = 1.15, 1.7


def is_code(values: Array) -> bool:
    most = min(MOST_CODES, len(values) // _REPEATS)
    return len(np.unique(values[: 2 * MOST_CODES])) <= most and 1 < len(np.unique(values)) <= most


def are_names(values: Array) -> bool:
    return bool(values.min() >= NAMES and (values == np.rint(values)).all())


def by_name(titles: Sequence[str], columns: Sequence[int]) -> list[list[int]]:
    """The paths that `read_scenarios` has named, as Equity[1], Equity[2] and so on."""
    found: dict[str, list[int]] = {}
    for at in (each for each in columns if each < len(titles) and titles[each].endswith("]")):
        found.setdefault(titles[at].rpartition("[")[0], []).append(at)
    return [path for stem, path in found.items() if stem and len(path) >= LEAST_STEPS]


def _links(z: Array) -> list[tuple[float, int, int]]:
    """Pairs of rows that could be neighbours, the most closely correlated first."""
    unit = z - z.mean(axis=1, keepdims=True)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    if len(z) > _MOST_UNORDERED:
        sizes = np.einsum("ij,ij->i", unit[1:], unit[:-1]).tolist()
        return sorted(((it, at, at + 1) for at, it in enumerate(sizes)), reverse=True)
    sizes = unit @ unit.T - 2 * np.eye(len(z))
    nearest = np.argpartition(-sizes, min(6, len(z) - 1), axis=1)[:, :6].tolist()
    pairs = {(min(one, two), max(one, two)) for one, some in enumerate(nearest) for two in some}
    return sorted(((float(sizes[pair]), *pair) for pair in pairs), reverse=True)


def _forward(chain: list[int], spread: Array) -> list[list[int]]:
    """A path spreads out with time. Two of them may have been joined at their ends."""
    sizes = spread[chain]
    for turn in (int(sizes.argmin()), int(sizes.argmax())):
        if min(abs(math.log(sizes[end] / sizes[turn])) for end in (0, -1)) > math.log(_NEXT_LEVEL):
            return [*_forward(chain[:turn], spread), *_forward(chain[turn:], spread)]
    ratio = sizes[-1] / sizes[0]
    backward = chain[0] > chain[-1] if 1 / _ALIKE < ratio < _ALIKE else ratio < 1
    return [chain[::-1] if backward else chain]


def chains(z: Array, centre: Array, spread: Array) -> list[list[int]]:
    """Rows that are the levels of a path, in order of time: each is most like its neighbours."""
    if len(z) < LEAST_STEPS:
        return []
    ends = {at: [at] for at in range(len(z))}
    for size, one, two in itertools.takewhile(lambda link: link[0] > _NEIGHBOURS, _links(z)):
        low, high = sorted(spread[[one, two]])
        near = high < _NEXT_LEVEL * low and abs(centre[one] - centre[two]) < 2 * high
        if near and size < 1 - 1e-12 and one in ends and ends[one] is not ends.get(two, ends[one]):
            left, right = ends.pop(one), ends.pop(two)
            chain = (left if left[-1] == one else left[::-1]) + (
                right if right[0] == two else right[::-1]
            )
            ends[chain[0]] = ends[chain[-1]] = chain
    found = (chain for end, chain in ends.items() if end == chain[0] and len(chain) >= LEAST_STEPS)
    paths = [
        path for chain in found for path in _forward(chain, spread) if len(path) >= LEAST_STEPS
    ]
    # Columns that all move together are as close at the ends as side by side.
    return [it for it in paths if np.var(z[it[0]] - z[it[-1]]) > 2 * np.var(z[it[1:]] - z[it[:-1]])]


def alike(centre: Array, spread: Array) -> list[list[int]]:
    """Groups of columns that have much the same centre and spread."""
    order = np.argsort(spread, kind="stable")
    groups = np.split(order, np.flatnonzero(spread[order][1:] > _ALIKE * spread[order][:-1]) + 1)
    found = []
    for group in (each[np.argsort(centre[each], kind="stable")] for each in groups if len(each)):
        cuts = np.flatnonzero(np.diff(centre[group]) > spread[group].mean()) + 1
        found += [sorted(each.tolist()) for each in np.split(group, cuts)]
    return sorted((each for each in found if len(each) > 1), key=len, reverse=True)
