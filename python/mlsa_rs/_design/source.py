"""What the estimator needs of scenarios, whether they are sampled or given."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mlsa_rs import _core
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.proxy import Folded
from mlsa_rs._types import Array, Indices

#: A function of the factors, along which scenarios are picked.
Guide = Callable[[Array], Array]


@dataclass(frozen=True, eq=False)
class Intensity:
    """Picks expected for a unit of probability, as a function of the proxy's value.

    It is `table` at `low`, `low + step` and so on, and flat beyond. Its ends are doubled for that.
    """

    low: float
    step: float
    table: Array
    #: So many more picks are of unusual scenarios, from among at least so many that are drawn.
    unusual: float = 0.0
    least_drawn: int = 0

    @property
    def greatest(self) -> int:
        """The scenarios that it takes to sample at this intensity."""
        return max(math.ceil(float(self.table.max())), self.least_drawn)

    def __call__(self, guesses: Array) -> Array:
        table = np.require(self.table, None, ["A"])
        ridge = [(0, 1 / self.step)], False, 1.0, -self.low / self.step, table
        return _core.Proxy([ridge], [(1.0, [0])]).predict(guesses.reshape(-1, 1))


class Guesses(NamedTuple):
    """Leave-one-out guesses, which stand in for the proxy's own at scenarios already valued."""

    ids: Indices
    values: Array

    @classmethod
    def none(cls) -> "Guesses":
        return cls(np.empty(0, np.intp), np.empty(0))


class Focus(NamedTuple):
    """Where a law is to be finest, over what distance, and the thinnest tail that matters."""

    centre: float
    scale: float
    tail: float

    @classmethod
    def of(cls, rough: Law, alphas: Sequence[float]) -> "Focus":
        low, high = rough.quantile(1 - alphas[0]), rough.quantile(1 - alphas[-1])
        body = (rough.quantile(0.1) - rough.quantile(0.9)) / 20
        scale = max(rough.scale(1 - alphas[0]), high - low, body, 1e-6)
        return cls((low + high) / 2, scale, 1 - alphas[-1])


class Picked(NamedTuple):
    """Scenarios in random order, with the intensity at which each was picked."""

    ids: Indices
    factors: Array
    intensities: Array
    #: The probability of each in a given set, and zero if they are sampled.
    masses: Array
    #: The least intensity anywhere, and the scenarios that were drawn.
    least_intensity: float
    drawn: int

    def thinned(self, kept: Any) -> "Picked":
        """A random part of the picks, whose intensities are smaller by its share."""
        ids = self.ids[kept]
        share = len(ids) / max(len(self.ids), 1)
        columns = ids, self.factors[kept], share * self.intensities[kept], self.masses[kept]
        return Picked(*columns, share * self.least_intensity, self.drawn)


class Source(Protocol):
    """Scenarios. The same arguments always give the same answer."""

    @property
    def size(self) -> int | None:
        """The number of scenarios, if they are a given set."""

    @property
    def masses(self) -> Array:
        """The probability of each scenario of a given set."""

    @property
    def width(self) -> int:
        """The numbers that it takes to hold one."""

    @property
    def titles(self) -> Sequence[str]:
        """The user's names for the factors, if they have any."""

    def factors_at(self, ids: Indices, drawn: Mapping[int, int]) -> Array:
        """The factors of these ascending `ids`, given how many each request has `drawn`."""

    def law(
        self, proxy: Folded | None, known: Guesses, focus: Focus, count: int, number: int
    ) -> Law:
        """The proxy's law, on the whole set or on pool `number`."""

    def pick(
        self, proxy: Guide | None, known: Guesses, intensity: Intensity, number: int, since: int
    ) -> Picked:
        """A Poisson sample, for request `number`. No pick from before request `since` counts."""
