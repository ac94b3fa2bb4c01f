"""The functions that a proxy is made of, and the axes that they read.

An axis is a standardised factor, or a node that derives from others. A shape is a function of one
axis, a product multiplies shapes, and a term adds products.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from mlsa_rs import _core
from mlsa_rs._types import Array, Indices, Mask

#: Tents lie within this many standard deviations, on a grid with this many cells to one.
REACH = 8
CELLS = 256
#: With up to this many factors, the basis has every product up to this degree.
FEW = 3
_DEGREE = 5
#: Knots on an axis at which the proxy may always have a kink.
_HINGES = 12


class Shape(NamedTuple):
    """A Hermite polynomial of an axis; or, of degree 0, a tent at `centre` or a hinge there."""

    axis: int
    degree: int = 0
    centre: float = 0.0
    width: float = 0.0

    def of(self, z: Array) -> Array:
        flat = np.ravel(z)[None]
        terms = [[[self._replace(axis=0)]]]
        return _core.columns(terms, flat, np.ones(z.size)).reshape(z.shape)


Product: TypeAlias = tuple[Shape, ...]


@dataclass(frozen=True, eq=False)
class Sum:
    """A weighted sum of one shape over many axes, each times its partner if there are any."""

    shape: Shape
    axes: Sequence[int]
    weights: Array
    partners: Sequence[Shape]
    #: At every scenario of the fit.
    values: Array


class Term(NamedTuple):
    """A column of the regression. Terms of one `group` share a prior variance."""

    products: tuple[Product, ...]
    group: str
    summed: Sum | None = None

    def parts(self) -> list[tuple[float, Product]]:
        """Its products, each with a weight."""
        if (it := self.summed) is None:
            return [(1.0, product) for product in self.products]
        return [
            (weight, (*it.partners[at : at + 1], Shape(axis, *it.shape[1:])))
            for at, (axis, weight) in enumerate(zip(it.axes, it.weights.tolist(), strict=True))
        ]


def term(group: str, *shapes: Shape) -> Term:
    return Term((shapes,), group)


def hinges(axis: int, z: Array, weights: Array, tails: Sequence[float] = ()) -> list[Term]:
    """Hinges at even steps of the picks' `weights` along `z`, so that most lie near the tail.

    A plain sample has few picks there, and so gets more hinges at these `tails`, on both sides.
    """
    order = np.argsort(z)
    shares = np.cumsum(weights[order]) / weights.sum()
    levels = [*(np.arange(_HINGES) + 0.5) / _HINGES, *tails, *(1 - it for it in tails)]
    knots = z[order][shares.searchsorted(levels)]
    knots = np.unique(np.rint(np.clip(knots, -REACH, REACH) * CELLS) / CELLS)
    return [term(f"hinges on {axis}", Shape(axis, 0, knot)) for knot in knots.tolist()]


def children(shape: Shape) -> list[Term]:
    """The tents of a half and a quarter of a tent's width that lie under it."""
    return [
        term(
            f"tents of {width} on {shape.axis}",
            shape._replace(centre=shape.centre + step * width, width=width),
        )
        for parts in (2, 4)
        if (width := shape.width / parts) >= 1 / CELLS
        for step in range(-parts, parts + 1)
    ]


def plane(live: Sequence[int]) -> list[Term]:
    """The constant, each factor, and last their sum."""
    lines = [term("linear", Shape(axis, 1)) for axis in live]
    return [term("constant"), *lines, Term(tuple(each.products[0] for each in lines), "alike 1")]


def polynomials(live: Sequence[int], curved: Sequence[int], index: int | None) -> list[Term]:
    """The terms that every fit has. The first is the constant."""
    terms = plane(live)
    if len(live) <= FEW:
        terms.pop()
        for degree in range(2, _DEGREE + 1):
            for axes in itertools.combinations_with_replacement(live, degree):
                shapes = [Shape(axis, axes.count(axis)) for axis in sorted(set(axes))]
                terms.append(term(f"degree {degree} in {min(len(shapes), 2)}", *shapes))
        return terms
    for degree in (2, 3):
        # Books often hold much the same of each factor, which one coefficient learns far sooner.
        terms.append(Term(tuple((Shape(axis, degree),) for axis in curved), f"alike {degree}"))
        terms += [term(f"degree {degree}", Shape(axis, degree)) for axis in curved]
    if index is not None:
        terms += [term(f"index {degree}", Shape(index, degree)) for degree in (2, 3, 4)]
    return terms


def groups(terms: Sequence[Term]) -> Indices:
    """The number of each term's group."""
    return np.unique([each.group for each in terms], return_inverse=True)[1]


def guiding(terms: Sequence[Term]) -> Mask:
    """Which terms are of a proxy that exists already."""
    return np.array([each.group.startswith("guide") for each in terms])


def columns(terms: Sequence[Term], axes: Array, root: Array, rows: Mask | None = None) -> Array:
    """Each term's values times `root` in a row, given each axis's, at these `rows` of the fit."""
    values = _core.columns([it.products for it in terms], np.ascontiguousarray(axes), root)
    for row, each in zip(values, terms, strict=True):
        if each.summed:
            row += root * (each.summed.values if rows is None else each.summed.values[rows])
    return values


class Node(NamedTuple):
    """offset + gain * (the sum, or the largest, of weights * inputs), for earlier axes."""

    inputs: tuple[int, ...]
    weights: tuple[float, ...]
    largest: bool = False
    gain: float = 1.0
    offset: float = 0.0

    @classmethod
    def along(cls, weights: Array) -> "Node":
        used = np.flatnonzero(weights)
        return cls(tuple(used.tolist()), tuple(weights[used].tolist()))

    def standardised(self, centre: float, spread: float) -> "Node":
        return self._replace(gain=self.gain / spread, offset=(self.offset - centre) / spread)


def extended(axes: Array, nodes: Sequence[Node]) -> Array:
    """The `axes`, one in each row, and below them the `nodes`."""
    axes = np.ascontiguousarray(axes)
    return _core.extended(axes, nodes) if nodes else axes
