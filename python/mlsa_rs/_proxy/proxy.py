"""A fitted proxy as data."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from mlsa_rs import _core
from mlsa_rs._blocks import in_blocks
from mlsa_rs._proxy.basis import Product
from mlsa_rs._proxy.nodes import Node
from mlsa_rs._proxy.program import translated
from mlsa_rs._proxy.sketch import Sketch
from mlsa_rs._types import Array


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
        native, work = self._native, len(factors) * (factors.shape[1] + len(self.products)) * 30

        def of(block: slice) -> Array:
            return native.predict(np.require(factors[block], np.float64, ["C", "A"]))

        found = in_blocks(of, len(factors), work)
        return found[0] if len(found) == 1 else np.concatenate(found)


@dataclass(frozen=True, eq=False)
class Folded:
    """One proxy for each fold. A scenario's fold is its row's number, modulo the count of folds."""

    proxies: tuple[Proxy, ...]
    #: Proxies whose losses it reads as further factors.
    teachers: tuple["Teacher", ...] = ()

    @property
    def width(self) -> int:
        """The factors of a scenario."""
        return len(self.proxies[0].centre) - len(self.teachers)

    def __call__(self, factors: Array) -> Array:
        factors = with_teachers(factors, self.teachers)
        losses, count = np.empty(len(factors)), len(self.proxies)
        for fold, proxy in enumerate(self.proxies):
            losses[fold::count] = proxy(factors[fold::count])
        return losses

    def mean(self, factors: Array) -> Array:
        factors = with_teachers(factors, self.teachers)
        return np.asarray(np.mean([proxy(factors) for proxy in self.proxies], axis=0))


#: A proxy that exists before a fit: from earlier valuations, or from the model itself.
Teacher: TypeAlias = Folded | Sketch


def with_teachers(factors: Array, teachers: Sequence[Teacher]) -> Array:
    """The `factors`, and each teacher's loss. A teacher does not read the user's own proxy."""
    losses = [teacher(factors[:, : teacher.width]) for teacher in teachers]
    return np.column_stack([factors, *losses]) if losses else factors
