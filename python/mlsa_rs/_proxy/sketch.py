"""A proxy that a model brings with it, and that needs no fit."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mlsa_rs import _core
from mlsa_rs._types import Array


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
