"""A proxy as data, and its translation for the Rust evaluator."""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mlsa_rs import _core
from mlsa_rs._proxy.basis import CELLS, REACH, Node, Product, Shape
from mlsa_rs._proxy.blocks import in_blocks
from mlsa_rs._types import Array

#: Cells to a standard deviation in the table of a polynomial, which is then good to 1e-4.
_SMOOTH_CELLS = 32
_IDENTITY = np.empty(0)
#: A factor or a product of one scenario takes as long as so many steps of arithmetic.
_WORK_A_TERM = 30


@dataclass(frozen=True, eq=False)
class Sketch:
    """A sum of one curve for each factor. A curve is straight between and beyond its points."""

    #: For each factor: evenly spaced points, and the curve's values there.
    points: Sequence[Array]
    values: Sequence[Array]

    def __getstate__(self) -> dict[str, Any]:
        return {"points": self.points, "values": self.values}

    @property
    def width(self) -> int:
        return len(self.points)

    @cached_property
    def _native(self) -> _core.Proxy:
        rates = [(len(it) - 1) / (it[-1] - it[0]) for it in self.points]
        ridges = [
            ([(at, rate)], False, 1.0, -rate * points[0], values)
            for at, (rate, points, values) in enumerate(
                zip(rates, self.points, self.values, strict=True)
            )
        ]
        return _core.Proxy(ridges, [(1.0, [at]) for at in range(self.width)])

    def __call__(self, factors: Array) -> Array:
        return self._native.predict(np.require(factors, np.float64, ["C", "A"]))

    def curves(self, factors: Array) -> Array:
        """Each curve's value at each scenario, with a row for each factor."""
        return np.array(list(map(np.interp, factors.T, self.points, self.values)))


Parts = list[tuple[float, Shape]]
#: Slots with their weights, whether their largest is taken, a gain, an offset and a table.
Ridge = tuple[list[tuple[int, float]], bool, float, float, Array]


@functools.lru_cache(256)
def _tabulated(shape: Shape, cells: int) -> Array:
    # Past the tents all is straight, so the last cells carry on truly.
    return shape.of(np.arange(-cells * (REACH + 3), cells * (REACH + 3) + 1) / cells)


class _Program:
    """A slot is a factor, or after those a ridge."""

    def __init__(
        self, centre: Array, spread: Array, nodes: Sequence[Node], products: Sequence[Product]
    ) -> None:
        self.ridges: list[Ridge] = []
        #: Each axis as a gain times a slot, plus an offset.
        self.axes = list(
            zip(range(len(centre)), (1 / spread).tolist(), (-centre / spread).tolist(), strict=True)
        )
        self.width = len(centre)
        needed = {shape.axis for product in products for shape in product}
        for at in reversed(range(len(nodes))):
            needed.update(nodes[at].inputs if self.width + at in needed else ())
        for at, node in enumerate(nodes, self.width):
            self.axes.append(self._node(node) if at in needed else (0, 0.0, 0.0))

    def _slot(self, ridge: Ridge) -> int:
        self.ridges.append(ridge)
        return self.width + len(self.ridges) - 1

    def _node(self, node: Node) -> tuple[int, float, float]:
        inputs = [
            (slot, weight * gain, weight * offset)
            for at, weight in zip(node.inputs, node.weights, strict=True)
            for slot, gain, offset in [self.axes[at]]
        ]
        if node.largest:
            inputs = [
                (self._slot(([(slot, gain)], False, 1.0, offset, _IDENTITY)), 1.0, 0.0)
                if offset
                else (slot, gain, 0.0)
                for slot, gain, offset in inputs
            ]
        offset = node.offset + node.gain * sum(each[2] for each in inputs)
        if len(inputs) == 1:
            return inputs[0][0], node.gain * inputs[0][1], offset
        return (
            self._slot(([it[:2] for it in inputs], node.largest, node.gain, offset, _IDENTITY)),
            1.0,
            0.0,
        )

    def curve(self, parts: Parts) -> int:
        """The ridge of a weighted sum of shapes of one axis, counted from the first ridge."""
        slot, gain, offset = self.axes[parts[0][1].axis]
        if all(shape.degree == 1 for _, shape in parts):
            cells = sum(size for size, _ in parts)
            start = 0.0
            table = _IDENTITY
        else:
            knots = [it * _SMOOTH_CELLS for _, shape in parts for it in (shape.centre, shape.width)]
            cells = _SMOOTH_CELLS if all(it == round(it) for it in knots) else CELLS
            start = cells * (REACH + 3)
            table = np.dot(
                [it for it, _ in parts], [_tabulated(it._replace(axis=0), cells) for _, it in parts]
            )
        return (
            self._slot(([(slot, gain * cells)], False, 1.0, start + cells * offset, table))
            - self.width
        )


def translated(
    centre: Array, spread: Array, nodes: Sequence[Node], products: Sequence[Product], sizes: Array
) -> _core.Proxy:
    """Products that differ only in the shape of their last axis share one table."""
    program = _Program(centre, spread, nodes, products)
    terms = []
    gathered: dict[tuple[Product, int], Parts] = {}
    for size, product in zip(sizes.tolist(), products, strict=True):
        if product:
            gathered.setdefault((product[:-1], product[-1].axis), []).append((size, product[-1]))
        else:
            terms.append((size, list[int]()))
    alone = functools.cache(lambda shape: program.curve([(1.0, shape)]))
    for (others, _), parts in gathered.items():
        size, last = (
            (parts[0][0], alone(parts[0][1])) if len(parts) == 1 else (1.0, program.curve(parts))
        )
        terms.append((size, [*map(alone, others), last]))
    return _core.Proxy(program.ridges, terms)


class Axes(NamedTuple):
    """What standardises the factors: z = (factor - centre) / spread."""

    centre: Array
    spread: Array

    @classmethod
    def of(cls, factors: Array) -> "Axes":
        """From a plain sample of scenarios."""
        factors = np.clip(factors, -1e100, 1e100)
        low, centre, high = np.quantile(factors, [0.159, 0.5, 0.841], axis=0)
        deviation = factors.std(axis=0)
        # Quantiles resist a heavy tail, but miss a factor that is mostly one value.
        spread = np.where(high - low > 0, np.minimum((high - low) / 2, deviation), deviation)
        varies = spread > 1e-13 * np.abs(centre) + 1e-150
        return cls(centre, np.where(varies, spread, 1 + np.abs(centre)))


@dataclass(frozen=True, eq=False)
class Proxy:
    """A sum of products of shapes. The axes are (factors - centre) / spread, then the `nodes`."""

    centre: Array
    spread: Array
    nodes: Sequence[Node]
    products: list[Product]
    coefficients: Array

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_native"}

    @cached_property
    def _native(self) -> _core.Proxy:
        return translated(self.centre, self.spread, self.nodes, self.products, self.coefficients)

    def plus(self, size: float, other: "Proxy", other_size: float, level: float) -> "Proxy":
        """level + size * this one + other_size * the other, which has the same axes."""
        pairs = zip(self.nodes, other.nodes, strict=False)
        shared = sum(1 for _ in itertools.takewhile(lambda pair: pair[0] == pair[1], pairs))

        def moved(axis: int) -> int:
            return axis + (len(self.nodes) - shared) * (axis >= len(self.centre) + shared)

        nodes = [it._replace(inputs=tuple(map(moved, it.inputs))) for it in other.nodes[shared:]]
        theirs = [tuple(it._replace(axis=moved(it.axis)) for it in each) for each in other.products]
        sizes = np.concatenate([size * self.coefficients, other_size * other.coefficients, [level]])
        products: list[Product] = [*self.products, *theirs, ()]
        return Proxy(self.centre, self.spread, [*self.nodes, *nodes], products, sizes)

    def __call__(self, factors: Array) -> Array:
        """The proxy's loss for each row of `factors`."""
        native = self._native
        work = len(factors) * (factors.shape[1] + len(self.products)) * _WORK_A_TERM

        def of(block: slice) -> Array:
            return native.predict(np.require(factors[block], np.float64, ["C", "A"]))

        found = in_blocks(of, len(factors), work)
        return found[0] if len(found) == 1 else np.concatenate(found)


@dataclass(frozen=True, eq=False)
class Folded:
    """One proxy for each fold. A scenario's fold is its row's number, modulo the count of folds."""

    proxies: tuple[Proxy, ...]
    #: Proxies whose losses it reads as further factors.
    prior_proxies: tuple["PriorProxy", ...] = ()

    @property
    def width(self) -> int:
        """The factors of a scenario."""
        return len(self.proxies[0].centre) - len(self.prior_proxies)

    def __call__(self, factors: Array) -> Array:
        factors = with_prior_proxies(factors, self.prior_proxies)
        losses = np.empty(len(factors))
        count = len(self.proxies)
        for fold, proxy in enumerate(self.proxies):
            losses[fold::count] = proxy(factors[fold::count])
        return losses

    def mean(self, factors: Array) -> Array:
        factors = with_prior_proxies(factors, self.prior_proxies)
        return np.asarray(np.mean([proxy(factors) for proxy in self.proxies], axis=0))


#: A proxy that exists before a fit: from earlier valuations, or from the model itself.
PriorProxy: TypeAlias = Folded | Sketch


def with_prior_proxies(factors: Array, prior_proxies: Sequence[PriorProxy]) -> Array:
    """The `factors`, and each teacher's loss. A teacher does not read the user's own proxy."""
    losses = [teacher(factors[:, : teacher.width]) for teacher in prior_proxies]
    return np.column_stack([factors, *losses]) if losses else factors
