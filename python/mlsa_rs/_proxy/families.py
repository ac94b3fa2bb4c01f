"""The further terms that a fit is offered. It takes only those that raise its evidence.

They come from the scenarios' structure, from the fit's own directions, or from its residuals.

A candidate from the residuals is scored by its squared t statistic. Its variance is the larger of
what the model and the residuals themselves say, so that one outlier cannot buy a term.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.linalg import lapack, solve_triangular

from mlsa_rs import _core
from mlsa_rs._proxy import basis, ridge
from mlsa_rs._proxy.basis import CELLS, REACH, Node, Shape, Sum, Term, term
from mlsa_rs._proxy.blocks import products
from mlsa_rs._proxy.ridge import Ridge
from mlsa_rs._proxy.structure import Path, Structure
from mlsa_rs._types import Array, Indices

#: Sums over many axes are made from this grid, on which every shape's knots lie.
_GRID = np.arange(-40, 41) / 8
_SMOOTH = [Shape(0, degree) for degree in (2, 3, 4)]
_TENTS = {
    width: [Shape(0, 0, float(centre), width) for centre in np.arange(-reach, reach + 0.1, width)]
    for width, reach in ((2.0, 2), (1.0, 3), (0.5, 2), (0.25, 0.75))
}
#: The most terms of a code's lines, and the factors whose products of two and of three are offered.
_CODE_TERMS, _PAIRED, _TRIPLED = 160, 16, 7
#: The prior variances that a family is tried with, over the variance of its best-known direction.
_RATIOS = np.geomspace(0.1, 1e7, 17)[:, None]
#: The directions of a bend that are tried.
_BENDS = 3
#: The shares of the losses' variance that a wide plane is tried with.
_SHARES = (0.02, 0.2, 0.9)
#: The most products in its gram, which take some seconds.
_MOST_WORK = 6e10
#: A term must score this much more than the best of as many useless ones would: 2 ln(candidates).
_DISCOVERY = 5.0

#: Terms that are taken or left together, and share a prior variance.
Family = list[Term]
#: An option's gamma peaks in this last share of its life.
_LAST_STRETCH = 0.12
#: Factors differ in spread if the least is below this share of the largest.
_UNLIKE_SPREAD = 0.7
#: So many factors, those that matter most, get a curve for each value of a code.
_CURVED_BY_CODE = 4
#: A slope below this share of the largest is left out, which makes the proxy cheaper.
_NEGLIGIBLE_SLOPE = 0.01
#: A direction with less than this share of the largest variance holds only rounding and noise.
_NEGLIGIBLE_VARIANCE = 1e-4
#: The finest tents have about one cell to a standard deviation for so many picks.
_PICKS_A_CELL = 16
#: Only so many of the best tents are compared for overlaps, which bounds the time.
_MOST_CANDIDATES = 2000
#: Pairs matter together if their median score exceeds 1 by this over the root of their number.
_TOGETHER = 8


@functools.cache
def _on_grid(*shapes: Shape) -> Array:
    return np.array([shape.of(_GRID) for shape in shapes])


def _sums(
    z: Array,
    axes: Sequence[int],
    weights: Array,
    shapes: dict[str, list[Shape]],
    partners: Sequence[Shape] = (),
) -> Iterator[Family]:
    """For each row of `weights` and each kind of shape: its sums over the `axes`.

    Each axis's shape is multiplied by that axis's partner, if there are any.
    """
    scales = partners[0].of(z[[it.axis for it in partners]]) if partners else np.empty((0, 0))
    cells = _core.spread_sums(
        z, np.array(axes, np.intp), scales, weights, _GRID[0], _GRID[1] - _GRID[0], len(_GRID)
    )
    for at, (row, binned) in enumerate(zip(weights, cells, strict=True)):
        for kind, some in shapes.items():
            values = _on_grid(*some) @ binned.T
            group = f"{kind} from {axes[0]}, weights {row[:3].round(6)} {at}, with {partners[:1]}"
            yield [
                Term((), group, Sum(it, axes, row, partners, each))
                for it, each in zip(some, values, strict=True)
            ]


def shared_curves(z: Array, axes: Sequence[int], weights: Array) -> Iterator[Family]:
    """One curve for all `axes`, which each has in proportion to its weight."""
    shapes = {"curves": _SMOOTH, **{f"tents of {it}": _TENTS[it] for it in (1.0, 0.5)}}
    return _sums(z, axes, weights / np.linalg.norm(weights, axis=1, keepdims=True), shapes)


def _along(z: Array, path: Path) -> Iterator[Family]:
    """Sums over time of a function of the level and the time, alone or times the next step or its
    square. A hedge's gains, and its errors, are such sums.
    """
    left = np.linspace(1, 0, len(path.steps), endpoint=False)
    times = np.array([np.ones_like(left), 1 - 2 * left, np.exp(-left / _LAST_STRETCH)])
    shapes = {f"tents of {width}": tents for width, tents in _TENTS.items()}
    for degree in (0, 1, 2):
        partners = [Shape(axis, degree) for axis in path.steps] if degree else []
        yield from _sums(z, path.levels[:-1], times / len(left) ** 0.5, shapes, partners)


def curves_of(axis: int, z: Array, weights: Array) -> Iterator[Family]:
    yield [term(f"curve on {axis}", Shape(axis, degree)) for degree in (1, 2, 3)]
    yield basis.hinges(axis, z[axis], weights)


def surface(one: int, two: int) -> Family:
    """Products of polynomials of two axes, up to degree 4."""
    powers = ((a, b) for a, b in itertools.product((1, 2, 3), repeat=2) if a + b <= 4)
    return [term(f"surface of {one} and {two}", Shape(one, a), Shape(two, b)) for a, b in powers]


def of_structure(structure: Structure, z: Array) -> list[Family]:
    """The families that depend on no loss. `z` has every axis of every scenario."""
    live = [at for at in structure.live if np.ptp(z[at]) > 1e-9]
    found = [family for path in structure.paths for family in _along(z, path)]
    found += [surface(*pair) for pair in structure.pairs]
    if len(live) > basis.FEW:
        spreads = structure.spreads[live] / structure.spreads[live].max()
        powers = (0, 1, 2) if spreads.min() < _UNLIKE_SPREAD else (0,)
        found += shared_curves(z, live, np.array([spreads**power for power in powers]))
    return found


def of_codes(
    codes: Sequence[list[int]], ranked: Sequence[int], index: int | None
) -> Iterator[Family]:
    """A level, and a line in each of the `ranked` factors, for each value of a code."""
    for values in codes:
        marks = [Shape(axis, 0, 0.0, 1.0) for axis in values]
        name = f"code {values[0]}"
        yield [term(name, mark) for mark in marks]
        some = ranked[: _CODE_TERMS // len(marks)]
        yield [term(f"{name} lines", mark, Shape(axis, 1)) for axis in some for mark in marks]
        yield [
            term(f"{name} curves", mark, Shape(axis, 2))
            for axis in some[:_CURVED_BY_CODE]
            for mark in marks
        ]
        for degree in (1, 2) if index is not None else ():
            yield [
                term(f"{name} index {degree}", mark, Shape(index or 0, degree)) for mark in marks
            ]


def product_families(ranked: Sequence[int], index: int | None) -> Iterator[Family]:
    """Interactions among the `ranked` factors, and of each with the index."""
    pairs = itertools.combinations(sorted(ranked[:_PAIRED]), 2)
    yield [term("pairs", Shape(one, 1), Shape(two, 1)) for one, two in pairs]
    triples = itertools.combinations_with_replacement(sorted(ranked[:_TRIPLED]), 3)
    yield [
        term("triples", *(Shape(axis, it.count(axis)) for axis in sorted(set(it))))
        for it in triples
        if len(set(it)) > 1
    ]
    for degree in (1, 2) if index is not None else ():
        yield [
            term(f"index {degree} times", Shape(index or 0, degree), Shape(it, 1)) for it in ranked
        ]


class Offers:
    """Some families, with their `columns` in rows. It keeps their products with a fit's design."""

    def __init__(self, families: Sequence[Family], columns: Array, design: Array) -> None:
        ends = np.cumsum([len(family) for family in families]).tolist()
        self.open = {
            slice(end - len(it), end).indices(end): it
            for it, end in zip(families, ends, strict=True)
        }
        self._columns = columns
        self._cross = products(columns, design)
        self._grams = {key: (own := columns[slice(*key)]) @ own.T for key in self.open}

    def follow(self, kept: Indices, new: Array) -> None:
        """The design has kept some of its rows, and has these `new` ones."""
        self._cross = np.hstack([self._cross[:, kept], products(self._columns, new)])

    def gains(
        self, fit: Ridge, residuals: Array
    ) -> list[tuple[float, float, tuple[int, int, int]]]:
        """For each open family: its gain in the logarithm of the evidence, the prior variance that
        gives that, and its key (Tipping and Faul, 2003).
        """
        shared = self._cross @ fit.root.T
        along = self._columns @ residuals
        found = []
        for key in self.open:
            own = shared[slice(*key)]
            gram = self._grams[key]
            sizes, turns = np.linalg.eigh(gram - own @ own.T)
            if sizes[-1] > 1e-9 * np.trace(gram):
                squares = (turns.T @ along[slice(*key)]) ** 2 / fit.noise
                tried = _RATIOS / sizes[-1]
                ratios = tried * np.maximum(sizes, 0)
                logs = (squares * tried / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
                found.append((float(logs.max()), fit.noise * float(tried[logs.argmax(), 0]), key))
        return found


def _node(axes: Sequence[int], slopes: Array, z: Array, weights: Array) -> Node:
    """The direction with these `slopes`, scaled to a spread of 1. It is zero if it has none."""
    slopes = np.where(np.abs(slopes) < _NEGLIGIBLE_SLOPE * np.abs(slopes).max(initial=0), 0, slopes)
    spread = math.sqrt(np.cov(slopes @ z[list(axes)], aweights=weights, ddof=0))
    kept = np.flatnonzero(slopes * (spread > 1e-9))
    return Node(tuple(axes[at] for at in kept.tolist()), tuple((slopes[kept] / spread).tolist()))


def plane(
    z: Array, axes: Sequence[int], guides: Sequence[int], target: Array, root: Array
) -> tuple[Node, float]:
    """The direction of the best plane, and that plane's degrees of freedom.

    It takes in the `guides`, so that what they know already is not learned again from noise.
    """
    terms = [*basis.plane(axes), *(basis.term(f"guide {at}", basis.Shape(at, 1)) for at in guides)]
    design = basis.columns(terms, z, root)
    groups = basis.groups(terms)
    regression = ridge.by_evidence(
        design, target, groups, ridge.first_priors(design, target, basis.guiding(terms))
    )
    own, shared, guided = np.split(regression.coefficients[1:], [len(axes), len(axes) + 1])
    return _node([*axes, *guides], np.append(own + shared, guided), z, root**2), float(
        regression.determined.sum()
    )


def of_fit(z: Array, axes: Sequence[int], fitted: Array, weights: Array) -> list[Node]:
    """The plane of a fit, and its principal Hessian directions (Li, 1992)."""
    shares = weights / weights.sum()
    centred = z[list(axes)] - (z[list(axes)] @ shares)[:, None]
    sizes, vectors = np.linalg.eigh((centred * shares) @ centred.T)
    kept = sizes > _NEGLIGIBLE_VARIANCE * sizes[-1]
    whitener = vectors[:, kept] / np.sqrt(sizes[kept])
    white = whitener.T @ centred
    gaps = fitted - fitted @ shares
    slopes = white @ (shares * gaps)
    bends, turns = np.linalg.eigh((white * shares * (gaps - slopes @ white)) @ white.T)
    directions = [slopes, *turns.T[np.argsort(-np.abs(bends), kind="stable")[:_BENDS]]]
    signed = (
        each * np.sign(each[np.abs(each).argmax()]) for each in (whitener @ it for it in directions)
    )
    return [node for each in signed if (node := _node(axes, each, z, weights)).inputs]


def _penalised(gram: Array, along: Array, target: Array, *, dual: bool) -> tuple[float, Array]:
    """The penalty with the greatest evidence, and the inverse of the root of the gram with that."""
    tried = []
    for share in _SHARES:
        penalty = np.trace(gram) / len(target) * (1 - share) / share + 1e-100
        lower = lapack.dpotrf(gram + penalty * np.eye(len(gram)), lower=1)[0]
        half = solve_triangular(lower, along, lower=True, check_finite=False)
        left = penalty * half @ half if dual else target @ target - half @ half
        size = 2 * np.log(np.diag(lower)).sum() - len(gram) * math.log(penalty)
        tried.append((len(target) * math.log(max(left, 1e-300)) + size, penalty, lower))
    _, penalty, lower = min(tried, key=lambda each: each[0])
    return penalty, lapack.dtrtri(lower, lower=1)[0]


def wide_plane(z: Array, axes: Sequence[int], losses: Array) -> tuple[Node, Array]:
    """A ridge regression on very many factors, and each row's value without its own loss.

    The rows that it has no time for are only predicted.
    """
    every = z[list(axes)]
    count = int(max(_MOST_WORK / len(axes) ** 2, math.sqrt(_MOST_WORK / len(axes))))
    used = slice(None, None, math.ceil(len(losses) / count))
    every -= (centre := every[:, used].mean(axis=1))[:, None]
    design = np.ascontiguousarray(every[:, used])
    target = losses[used] - losses[used].mean()
    dual = len(axes) > len(target)
    gram = products(design.T, design.T) if dual else products(design, design)
    along = target if dual else design @ target
    penalty, inverse = _penalised(gram, along, target, dual=dual)
    solved = inverse.T @ (inverse @ along)
    slopes = design @ solved if dual else solved
    free = penalty * (inverse**2).sum(axis=0) if dual else 1 - ridge.leverages(inverse, design)
    left_out = slopes @ every
    left_out[used] = target - (target - left_out[used]) / np.maximum(free, 1e-6)
    spread = float(left_out.std()) or 1.0
    node = Node(tuple(axes), tuple(slopes.tolist())).standardised(float(slopes @ centre), spread)
    return node, left_out / spread


Found = list[tuple[float, Term]]


def _scores(along: Array, expected: Array, seen: Array) -> Array:
    return np.asarray(along**2 / np.maximum(np.maximum(expected, seen), 1e-300))


def tents(z: Array, axes: Sequence[int], sums: Array) -> Found:
    """The best tents that do not overlap, on each of `axes`, whose values are the rows of `z`.

    The rows of `sums` are each pick's weighted residual, its expected square and its square.
    """
    # Cells much narrower than the gaps between the picks hold nothing to find.
    cells = int(min(CELLS, 2 ** math.ceil(math.log2(max(z.shape[1] / _PICKS_A_CELL, 4)))))
    size = 2 * REACH * cells + 1
    places = np.clip(np.rint((z + REACH) * cells), 0, size - 1).astype(np.intp)
    grid = np.array([[np.bincount(at, row, size) for at in places] for row in sums])
    grid[..., [0, -1]] = 0
    candidates = []
    step = 1 / cells
    while step <= 1:
        # A tent is half of each neighbour and all of the middle one, among those half as wide.
        grid[..., 1:-1] += (grid[..., :-2] + grid[..., 2:]) / 2
        scores = _scores(grid[0], 2 / 3 * grid[1], 2 / 3 * grid[2])
        bar = 2 * math.log(max(np.count_nonzero(grid[1]) / 2, 1)) + _DISCOVERY
        for row, at in zip(*np.nonzero(scores > bar), strict=True):
            candidates.append((scores[row, at] - bar, axes[row], at * step - REACH, 2 * step))
        grid = grid[..., ::2].copy()
        step = 2 * step
    found: Found = []
    taken: dict[int, list[tuple[float, float]]] = {}
    for excess, axis, centre, width in sorted(candidates, reverse=True)[:_MOST_CANDIDATES]:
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
    together = np.median(scores) > 1 + _TOGETHER / math.sqrt(len(scores))
    return [
        (scores[at] - bar, term("pairs", Shape(axes[first[at]], 1), Shape(axes[second[at]], 1)))
        for at in np.flatnonzero(scores > (1 if together else bar))
    ]
