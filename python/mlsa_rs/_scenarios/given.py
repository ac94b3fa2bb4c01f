"""A given set of scenarios, whose own VaR and ES are wanted."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlsa_rs import _core
from mlsa_rs._estimator.source import Focus, Guesses, Intensity, Picked
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.proxy import Proxy
from mlsa_rs._scenarios import batches
from mlsa_rs._types import Array, Indices


@dataclass(frozen=True, eq=False)
class Given:
    """A scenario's id is its row."""

    scenarios: Any
    factors: Array
    #: The rows' own names, if they have any.
    labels: Any
    seed: int

    @property
    def size(self) -> int:
        return len(self.factors)

    @property
    def width(self) -> int:
        return int(self.factors.shape[1])

    def names(self, rows: Indices) -> list[Any]:
        return list((rows if self.labels is None else self.labels[rows]).tolist())

    def guesses(self, proxy: Proxy | None, known: Guesses) -> Array:
        values = proxy(self.factors) if proxy else np.zeros(self.size)
        values[known.ids] = known.values
        return values

    def law(
        self, proxy: Proxy, known: Guesses, focus: Focus, count: int, number: int
    ) -> Law:
        centre, scale, _ = focus
        sums = _core.histogram(self.guesses(proxy, known), centre, scale)
        return Law.of_histogram(sums, centre, scale)

    def pick(
        self, proxy: Proxy | None, known: Guesses, intensity: Intensity, number: int
    ) -> Picked:
        rng = np.random.default_rng([self.seed, number, 1])
        wanted = np.minimum(intensity(self.guesses(proxy, known)), self.size)
        rows = rng.permutation(np.flatnonzero(rng.random(self.size) * self.size < wanted))
        return Picked(rows, self.factors[rows], wanted[rows], np.full(len(rows), 1 / self.size))

    def fetch(self, ids: Indices, intensities: Mapping[int, Intensity]) -> Any:
        return batches.take(self.scenarios, ids)
