"""Families of terms that a fit is offered. It takes only those that raise its evidence."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from mlsa_rs import _core
from mlsa_rs._proxy import basis
from mlsa_rs._proxy.basis import Shape, Sum, Term, term
from mlsa_rs._proxy.structure import Path, Structure
from mlsa_rs._types import Array

#: Terms that are taken or left together, and share a prior variance.
Family = list[Term]
#: Sums over many axes are made from this grid, on which every shape's knots lie.
_GRID = np.arange(-40, 41) / 8
_SMOOTH = [Shape(0, degree) for degree in (2, 3, 4)]
_TENTS = {
    width: [Shape(0, 0, float(centre), width) for centre in np.arange(-reach, reach + 0.1, width)]
    for width, reach in ((2.0, 2), (1.0, 3), (0.5, 2), (0.25, 0.75))
}
#: The most terms of a code's lines, and the factors whose products of two and of three are offered.
_CODE_TERMS, _PAIRED, _TRIPLED = 160, 16, 7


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
    times = np.array([np.ones_like(left), 1 - 2 * left, np.exp(-left / 0.12)])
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
        powers = (0, 1, 2) if spreads.min() < 0.7 else (0,)
        found += shared_curves(z, live, np.array([spreads**power for power in powers]))
    return found


def of_codes(
    codes: Sequence[list[int]], ranked: Sequence[int], index: int | None
) -> Iterator[Family]:
    """A level, and a line in each of the `ranked` factors, for each value of a code."""
    for values in codes:
        marks, name = [Shape(axis, 0, 0.0, 1.0) for axis in values], f"code {values[0]}"
        yield [term(name, mark) for mark in marks]
        some = ranked[: _CODE_TERMS // len(marks)]
        yield [term(f"{name} lines", mark, Shape(axis, 1)) for axis in some for mark in marks]
        yield [term(f"{name} curves", mark, Shape(axis, 2)) for axis in some[:4] for mark in marks]
        for degree in (1, 2) if index is not None else ():
            yield [
                term(f"{name} index {degree}", mark, Shape(index or 0, degree)) for mark in marks
            ]


def products(ranked: Sequence[int], index: int | None) -> Iterator[Family]:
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
