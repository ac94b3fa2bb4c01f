"""The functions that a proxy is made of.

An axis is a standardised factor, or a node that derives from others. A shape is a function of one
axis, a product multiplies shapes, and a term adds products.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from mlsa_rs._types import Array, Indices, Mask

#: Polynomials go on as straight lines past this many standard deviations.
_STRAIGHT = 4.0
#: Tents lie within this many, on a grid with this many cells to one.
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
        if self.width:
            return np.asarray(np.maximum(1 - np.abs(z - self.centre) / self.width, 0))
        if not self.degree:
            return np.asarray(np.maximum(math.copysign(1, self.centre) * (z - self.centre), 0))
        return hermite(z, self.degree)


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


def hermite(z: Array, degree: int) -> Array:
    """He_n(z) / sqrt(n!), which has variance 1 under a standard normal, for n of at least 1."""
    if degree == 1:
        return z
    held, before, now = np.clip(z, -_STRAIGHT, _STRAIGHT), np.ones_like(z), z
    for n in range(2, degree + 1):
        before, now = now, (held * now - math.sqrt(n - 1) * before) / math.sqrt(n)
    return now


def term(group: str, *shapes: Shape) -> Term:
    return Term((shapes,), group)


def hinges(axis: int, z: Array, weights: Array, tails: Sequence[float] = ()) -> list[Term]:
    """Hinges at even steps of the picks' `weights` along `z`, so that most lie near the tail.

    A plain sample has few picks there, and so gets more hinges at these `tails`, on both sides.
    """
    order = np.argsort(z, kind="stable")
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


def columns(terms: Sequence[Term], axes: Array, rows: Mask | None = None) -> Array:
    """Each term's values in a row, given each axis's in a row, at these `rows` of the fit."""
    known: dict[Shape, Array] = {}
    values = np.zeros((len(terms), axes.shape[1]))
    for row, each in zip(values, terms, strict=True):
        if each.summed:
            row += each.summed.values if rows is None else each.summed.values[rows]
        for product in each.products:
            for shape in product:
                if shape not in known:
                    known[shape] = shape.of(axes[shape.axis])
            factors = [known[shape] for shape in product]
            row += math.prod(factors[1:], start=factors[0]) if factors else 1.0
    return values
