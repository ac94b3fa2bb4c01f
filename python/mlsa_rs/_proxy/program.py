"""Translates a proxy for the Rust evaluator, which knows tables over sums and their products."""

import functools
from collections.abc import Sequence

import numpy as np

from mlsa_rs import _core
from mlsa_rs._proxy.basis import CELLS, REACH, Product, Shape
from mlsa_rs._proxy.nodes import Node
from mlsa_rs._types import Array

#: Cells to a standard deviation in the table of a polynomial, which is then good to 1e-4.
_SMOOTH_CELLS = 32
Parts = list[tuple[float, Shape]]
#: Slots with their weights, whether their largest is taken, a gain, an offset and a table.
Ridge = tuple[list[tuple[int, float]], bool, float, float, Array]
_IDENTITY = np.empty(0)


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
        self.width, needed = len(centre), {shape.axis for product in products for shape in product}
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
            cells, start, table = sum(size for size, _ in parts), 0.0, _IDENTITY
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
    program, terms = _Program(centre, spread, nodes, products), []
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
