"""A given set of scenarios, whose own VaR and ES are wanted."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlsa_rs import _core
from mlsa_rs._estimator.scenarios import source
from mlsa_rs._estimator.scenarios.source import Focus, Guide, Intensity, LeftOut, Picked
from mlsa_rs._proxy.proxy import Folded
from mlsa_rs._stats.law import Law
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Indices

#: A large set's law has so many bins for each factor e of the distance from the tail.
_BINS = 200
#: Bins are equally wide within one part in so many of a scale from the VaR, and wider beyond.
_FINE_A_SCALE = 5


@dataclass(frozen=True, eq=False)
class Given:
    """A scenario's id is its row."""

    scenarios: Any
    factors: Array
    #: The rows' own names, if they have any.
    labels: Any
    #: Their probabilities, unless they count alike.
    weights: Array | None
    seed: int
    titles: Sequence[str] = ()
    #: Their likelihood ratios, if they have any. The weights are those over their sum.
    ratios: Array | None = None
    _latest: dict[Guide, Array] = field(default_factory=dict, repr=False)

    @cached_property
    def masses(self) -> Array:
        return np.full(self.size, 1 / self.size) if self.weights is None else self.weights

    @property
    def tilted(self) -> bool:
        return self.ratios is not None

    @property
    def size(self) -> int:
        return len(self.factors)

    @property
    def width(self) -> int:
        return int(self.factors.shape[1])

    def names(self, rows: Indices) -> list[Any]:
        return list((rows if self.labels is None else self.labels[rows]).tolist())

    def proxy_values(self, proxy: Guide | None, left_out: LeftOut) -> Array:
        if proxy and proxy not in self._latest:
            self._latest.clear()
            self._latest[proxy] = proxy(self.factors)
        values = self._latest[proxy].copy() if proxy else np.zeros(self.size)
        values[left_out.ids] = left_out.values
        return values

    def law(
        self, proxy: Folded | None, left_out: LeftOut, focus: Focus, count: int, number: int
    ) -> Law:
        proxy_values = self.proxy_values(proxy, left_out)
        centre, scale, tail = focus
        if self.weights is None:
            law = Law.of_histogram(_core.histogram(proxy_values, centre, scale), centre, scale)
            return dataclasses.replace(law, scenario_mass=1 / self.size)
        law = Law.of_points(proxy_values, self.weights)
        # It counts as the set of equal weights that would be as fine in the tail.
        beyond = law.masses[law.values >= law.quantile(tail)]
        law = law.merged(np.rint(_BINS * np.arcsinh((law.values - centre) / scale * _FINE_A_SCALE)))
        return dataclasses.replace(law, count=round(beyond.sum() / (beyond @ beyond)))

    def pick(
        self, proxy: Guide | None, left_out: LeftOut, intensity: Intensity, number: int, since: int
    ) -> Picked:
        rng = np.random.default_rng([self.seed, number, 1])
        masses = np.maximum(self.masses, 1e-300)
        values = self.proxy_values(proxy, left_out)
        if self.tilted:
            wanted = intensity.as_drawn(values, self.size * masses) / (self.size * masses)
        else:
            wanted = intensity(values)
        more = source.unusual_chances(self.factors, intensity.unusual, self.weights) * (1 / masses)
        wanted = np.minimum(wanted + more, 1 / masses)
        rows = rng.permutation(np.flatnonzero(rng.random(self.size) < wanted * self.masses))
        least = min(intensity.least(tilted=self.tilted), self.size)
        return Picked(rows, self.factors[rows], wanted[rows], self.masses[rows], least, 0)

    def factors_at(self, ids: Indices, drawn: Mapping[int, int]) -> Array:
        return self.factors[ids]

    def fetch(self, ids: Indices, drawn: Mapping[int, int]) -> Any:
        return batches.take(self.scenarios, ids)

    def valued(self, ids: Indices, drawn: Mapping[int, int], factors: Array | None) -> Any:
        return self.fetch(ids, drawn)
