"""What the estimator needs of scenarios, and the chances with which they are picked.

A proxy knows nothing of a scenario that is unlike all that were valued. So some picks follow the
scenarios' leverage, and not the proxy. A flag of probability q has a leverage of about 1 / q.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from mlsa_rs import _core
from mlsa_rs._proxy.proxy import Folded
from mlsa_rs._proxy.structure import MOST_CODES
from mlsa_rs._stats.law import Law
from mlsa_rs._types import Array, Indices

#: A scenario is unusual if its leverage is above that of this share of them.
_USUAL = 0.9
#: An unusual scenario with less than one part in so many of the mean weight is picked less often,
#: as it can hardly move a figure.
_LIGHT = 1e4
#: A column's first so many values show whether it may be a code.
_GLANCE = 4 * MOST_CODES
#: Leverages are worked out for so many numbers at a time, which bounds the memory.
_NUMBERS = 2**20

#: A function of the factors, along which scenarios are picked.
Guide = Callable[[Array], Array]
#: A flat tail's scale is at least one part in so many of the range of the middle 80%.
_SCALES_A_BODY = 20
#: More paths than any run can make, and few enough for whole numbers not to overflow.
_MOST_PATHS = 2.0**44
#: With likelihood ratios, this share of the picks that ignore the proxy is of scenarios as drawn.
_AS_DRAWN = 0.5
#: A scenario with a smaller likelihood ratio cannot move a figure, and its weight would underflow.
LEAST_RATIO = 1e-50
#: A flag whose standardised square is above this is a rare one.
_RARE_SQUARE = 4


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
    #: The likelihood ratio where it is highest. A small one takes fewer scenarios to pick from.
    ratio: float = 1.0

    @property
    def greatest(self) -> int:
        """The scenarios that it takes to sample at this intensity."""
        return max(math.ceil(self.ratio * float(self.table.max())), self.least_drawn)

    def least(self, *, tilted: bool) -> float:
        """The intensity that no scenario falls below."""
        return float(self.table.min()) * (_AS_DRAWN if tilted else 1)

    def as_drawn(self, proxy_values: Array, ratios: Array) -> Array:
        """Picks for a unit of the probability with which scenarios of these `ratios` are drawn.

        Half of those that ignore the proxy ignore the ratio too, as it says where the tail lies.
        """
        flat = self.least(tilted=True)
        return np.asarray((self(proxy_values) - flat) * ratios + flat * (ratios > LEAST_RATIO))

    def __call__(self, proxy_values: Array) -> Array:
        table = np.require(self.table, None, ["A"])
        ridge = [(0, 1 / self.step)], False, 1.0, -self.low / self.step, table
        return _core.Proxy([ridge], [(1.0, [0])]).predict(proxy_values.reshape(-1, 1))


class LeftOut(NamedTuple):
    """Leave-one-out guesses, which stand in for the proxy's own at scenarios already valued."""

    ids: Indices
    values: Array

    @classmethod
    def none(cls) -> "LeftOut":
        return cls(np.empty(0, np.intp), np.empty(0))


class Focus(NamedTuple):
    """Where a law is to be finest, over what distance, and the thinnest tail that matters."""

    centre: float
    scale: float
    tail: float

    @classmethod
    def of(cls, rough: Law, tails: Sequence[float]) -> "Focus":
        widest, thinnest = max(tails), min(tails)
        low, high = rough.quantile(widest), rough.quantile(thinnest)
        body = (rough.quantile(0.1) - rough.quantile(0.9)) / _SCALES_A_BODY
        return cls((low + high) / 2, max(rough.scale(widest), high - low, body, 1e-6), thinnest)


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
        self, proxy: Folded | None, left_out: LeftOut, focus: Focus, count: int, number: int
    ) -> Law:
        """The proxy's law, on the whole set or on pool `number`."""

    def pick(
        self, proxy: Guide | None, left_out: LeftOut, intensity: Intensity, number: int, since: int
    ) -> Picked:
        """A Poisson sample, for request `number`. No pick from before request `since` counts."""


def whole_lines(paths: float, line: int) -> int:
    """The nearest multiple of a `line`'s paths, and at least one line."""
    return line * max(round(min(paths, _MOST_PATHS) / line), 1)


def water_fill(sizes: Array, costs: Array, budget: float, ceiling: Array | float) -> Array:
    """min(c * sizes, ceiling) for the c at which `costs` times that spends the `budget`."""
    ceilings = np.broadcast_to(ceiling, sizes.shape)
    order = np.argsort(ceilings / sizes)
    full = np.append(0, np.cumsum((costs * ceilings)[order]))[:-1]
    rest = np.cumsum((costs * sizes)[order][::-1])[::-1]
    gain = float(np.max((budget - full) / np.maximum(rest, 1e-200)))
    return np.asarray(np.minimum(gain * sizes, ceilings))


def systematic(chances: Array, order: Indices, rng: np.random.Generator) -> Indices:
    """A sample with these inclusion probabilities, spread evenly along `order`, and shuffled."""
    edges = np.cumsum(chances[order])
    return rng.permutation(np.unique(order[edges.searchsorted(np.arange(rng.random(), edges[-1]))]))


def _rarity(column: Array) -> Array | None:
    """For a code, 1 / the frequency of each value, less its mean. None for any other column."""
    if len(values := np.unique(column)) > MOST_CODES:
        return None
    places = values.searchsorted(column)
    return np.asarray(len(column) / np.bincount(places)[places] - len(values))


def _leverages(factors: Array, weights: Array | None) -> Array:
    gaps = np.clip(factors, -1e100, 1e100)
    gaps -= np.average(gaps, 0, weights)
    np.square(gaps, out=gaps)
    variances = np.average(gaps, 0, weights)
    precisions = np.divide(1, variances, np.zeros_like(variances), where=variances > 1e-200)
    kinds = 1 + np.count_nonzero(np.diff(np.sort(factors[:_GLANCE], axis=0), axis=0), axis=0)
    total = np.zeros(len(factors))
    for at in np.flatnonzero(kinds <= MOST_CODES):
        # With two values, the square is the rarity already.
        few = gaps[:, at].max() * precisions[at]
        if (kinds[at] > 2 or few > _RARE_SQUARE) and (
            rarity := _rarity(factors[:, at])
        ) is not None:
            total += rarity
            precisions[at] = 0
    return np.asarray(total + gaps @ precisions)


def unusual_chances(factors: Array, count: float, weights: Array | None = None) -> Array:
    """Each scenario's chance of being among `count` picks of unusual ones.

    With `weights`, what is usual goes by probability, and not by the number of rows.
    """
    if not count or not factors.size:
        return np.zeros(len(factors))
    step = max(_NUMBERS // len(factors), 1)
    columns = (factors[:, at : at + step] for at in range(0, factors.shape[1], step))
    leverages = np.sum([_leverages(some, weights) for some in columns], axis=0)
    if weights is None:
        usual, heft = np.quantile(leverages, _USUAL), np.ones(len(factors))
    else:
        usual = Law.of_points(leverages, weights).quantile(1 - _USUAL)
        heft = np.minimum(_LIGHT * weights / weights.mean(), 1)
    rows = np.flatnonzero((leverages > usual + 1e-9 * abs(usual)) & (heft > 0))
    chances = np.zeros(len(factors))
    if len(rows):
        excess = (leverages[rows] - usual) * heft[rows]
        chances[rows] = water_fill(excess, np.ones(len(rows)), count, 1.0)
    return chances
