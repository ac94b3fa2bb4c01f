"""Looks in the residuals for terms that the proxy lacks: tents, and products of two factors.

A candidate's score is its squared t statistic. Its variance is the larger of what the model and
the residuals themselves say, so that one outlier cannot buy a term.
"""

import math
from collections.abc import Sequence

import numpy as np

from mlsa_rs._proxy.basis import CELLS, REACH, Shape, Term, term
from mlsa_rs._types import Array

Found = list[tuple[float, Term]]
#: A term must score this much more than the best of as many useless ones would: 2 ln(candidates).
_DISCOVERY = 5.0


def _scores(along: Array, expected: Array, seen: Array) -> Array:
    return np.asarray(along**2 / np.maximum(np.maximum(expected, seen), 1e-300))


def tents(z: Array, axes: Sequence[int], sums: Array) -> Found:
    """The best tents that do not overlap, on each of `axes`, whose values are the rows of `z`.

    The rows of `sums` are each pick's weighted residual, its expected square and its square.
    """
    # Cells much narrower than the gaps between the picks hold nothing to find.
    cells = int(min(CELLS, 2 ** math.ceil(math.log2(max(z.shape[1] / 16, 4)))))
    size = 2 * REACH * cells + 1
    places = np.clip(np.rint((z + REACH) * cells), 0, size - 1).astype(np.intp)
    grid = np.array([[np.bincount(at, row, size) for at in places] for row in sums])
    grid[..., [0, -1]] = 0
    candidates, step = [], 1 / cells
    while step <= 1:
        # A tent is half of each neighbour and all of the middle one, among those half as wide.
        grid[..., 1:-1] += (grid[..., :-2] + grid[..., 2:]) / 2
        scores = _scores(grid[0], 2 / 3 * grid[1], 2 / 3 * grid[2])
        bar = 2 * math.log(max(np.count_nonzero(grid[1]) / 2, 1)) + _DISCOVERY
        for row, at in zip(*np.nonzero(scores > bar), strict=True):
            candidates.append((scores[row, at] - bar, axes[row], at * step - REACH, 2 * step))
        grid, step = grid[..., ::2].copy(), 2 * step
    found: Found = []
    taken: dict[int, list[tuple[float, float]]] = {}
    for excess, axis, centre, width in sorted(candidates, reverse=True)[:2000]:
        others = taken.setdefault(axis, [])
        if all(abs(centre - at) >= max(width, reach) for at, reach in others):
            others.append((centre, width))
            shape = Shape(axis, 0, float(centre), width)
            found.append((excess, term(str(shape), shape)))
    return found


def pairs(z: Array, axes: Sequence[int], sums: Array) -> Found:
    """The products of two of `axes` that stand out, or all of them if they matter together."""
    squares = z**2
    scores = _scores((z * sums[0]) @ z.T, *((squares * row) @ squares.T for row in sums[1:]))
    first, second = np.triu_indices(len(axes), 1)
    scores = scores[first, second]
    bar = 2 * math.log(len(scores)) + _DISCOVERY
    together = np.median(scores) > 1 + 8 / math.sqrt(len(scores))
    return [
        (scores[at] - bar, term("pairs", Shape(axes[first[at]], 1), Shape(axes[second[at]], 1)))
        for at in np.flatnonzero(scores > (1 if together else bar))
    ]
