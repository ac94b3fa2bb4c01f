"""A fitted proxy as data, and its translation for the Rust evaluator."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs import _core
from mlsa_rs._proxy.basis import CELLS, REACH, Product, Shape
from mlsa_rs._types import Array

#: Cells to a standard deviation in the table of a polynomial, which is then good to 1e-4.
_SMOOTH_CELLS = 32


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
    """A sum of products of shapes. Axis j is (factor j - centre j) / spread j, and then `index`."""

    centre: Array
    spread: Array
    #: The weights of the standardised factors in the index.
    index: Array
    products: list[Product]
    coefficients: Array

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_native"}

    def _ridge(
        self, axis: int, parts: Sequence[tuple[float, Shape]]
    ) -> tuple[list[tuple[int, float]], float, Array]:
        """A weighted sum of shapes of one axis, as a table over a weighted sum of the factors."""
        if axis < len(self.centre):
            used, weights = np.array([axis]), 1 / self.spread[[axis]]
        else:
            used = np.flatnonzero(self.index)
            weights = self.index[used] / self.spread[used]
        if all(shape.degree == 1 for _, shape in parts):
            gain, start, table = sum(size for size, _ in parts), 0.0, np.empty(0)
        else:
            gain = _SMOOTH_CELLS if all(shape.degree for _, shape in parts) else CELLS
            # Past the tents all is straight, so the last cells carry on truly.
            start = gain * (REACH + 3)
            z = np.arange(-start, start + 1) / gain
            table = np.sum([size * shape.of(z) for size, shape in parts], axis=0)
        pairs = list(zip(used.tolist(), (gain * weights).tolist(), strict=True))
        return pairs, start - gain * float(weights @ self.centre[used]), table

    @cached_property
    def _native(self) -> _core.Proxy:
        alone: dict[int, list[tuple[float, Shape]]] = {}
        shared: dict[Shape, int] = {}
        terms: list[tuple[float, list[int]]] = []
        for size, product in zip(self.coefficients.tolist(), self.products, strict=True):
            if len(product) == 1:
                alone.setdefault(product[0].axis, []).append((size, product[0]))
            else:
                terms.append((size, [shared.setdefault(shape, len(shared)) for shape in product]))
        ridges = [self._ridge(shape.axis, [(1.0, shape)]) for shape in shared]
        for axis, parts in alone.items():
            terms.append((1.0, [len(ridges)]))
            ridges.append(self._ridge(axis, parts))
        return _core.Proxy(ridges, terms)

    def __call__(self, factors: Array) -> Array:
        """The proxy's loss for each row of `factors`."""
        return self._native.predict(np.require(factors, np.float64, ["C", "A"]))


@dataclass(frozen=True, eq=False)
class Folded:
    """One proxy for each fold. A scenario's fold is its row's number, modulo the count of folds."""

    proxies: tuple[Proxy, ...]

    def __call__(self, factors: Array) -> Array:
        losses, count = np.empty(len(factors)), len(self.proxies)
        for fold, proxy in enumerate(self.proxies):
            losses[fold::count] = proxy(factors[fold::count])
        return losses

    def mean(self, factors: Array) -> Array:
        return np.asarray(np.mean([proxy(factors) for proxy in self.proxies], axis=0))
