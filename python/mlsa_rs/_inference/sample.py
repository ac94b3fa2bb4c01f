"""The sample: what was valued, what came back, and the weights that make it stand for all."""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._stats.law import curves, runs, sums
from mlsa_rs._types import Array, Indices

#: The smallest difference between two losses that counts, in the sample's unit.
FINEST = 1e-9


class Looks(NamedTuple):
    """Valuations, each made of independent lines. A line is a mean over fresh paths.

    All four arrays have one entry a valuation, and zeros where there was none.
    """

    mean: Array
    #: The sum over the lines of paths * (line - mean)^2.
    squares: Array
    paths: Array
    lines: Array

    @classmethod
    def none(cls, count: int) -> "Looks":
        return cls(*np.zeros((4, count)))

    @classmethod
    def of_lines(cls, means: Array, paths: Indices | Array) -> "Looks":
        """One valuation for each line."""
        return cls(means, np.zeros(len(means)), paths.astype(np.float64), np.ones(len(means)))

    @property
    def freedom(self) -> Array:
        return np.maximum(self.lines - 1, 0)

    @property
    def payoff_var(self) -> Array:
        """The variance of one payoff, as the valuation's own lines show it."""
        return self.squares / np.maximum(self.lines - 1, 1)

    @property
    def mean_var(self) -> Array:
        return self.payoff_var / np.maximum(self.paths, 1)

    def in_units(self, origin: float, unit: float) -> "Looks":
        """The same valuations of (loss - origin) / unit."""
        return self._replace(mean=(self.mean - origin) / unit, squares=self.squares / unit**2)

    def scattered_about(self, proxy_value: Array) -> "Looks":
        """The same means, if all their scatter about a `proxy_value` is noise."""
        squares = self.paths * (self.mean - proxy_value) ** 2
        return self._replace(squares=squares, lines=np.full(len(proxy_value), 2.0))

    def part(self, rows: Any) -> "Looks":
        return Looks(*(column[rows] for column in self))

    def joined(self, more: "Looks") -> "Looks":
        return Looks(*map(np.concatenate, zip(self, more, strict=True)))

    def pooled(self, groups: Indices, count: int) -> "Looks":
        """One valuation for each of `count` groups, from all the lines of its members."""
        # Gaps from a member's mean keep equal means exactly equal.
        start = np.zeros(count)
        made = self.paths > 0
        start[groups[made]] = self.mean[made]
        paths = sums(groups, self.paths, count)
        gaps = self.mean - start[groups]
        shift = sums(groups, self.paths * gaps, count) / np.maximum(paths, 1)
        squares = sums(groups, self.squares + self.paths * (gaps - shift[groups]) ** 2, count)
        return Looks(start + shift, squares, paths, sums(groups, self.lines, count))


@dataclass(frozen=True, eq=False)
class Sample:
    """The scenarios picked so far. Arrays have one entry a pick.

    Each round of picks is a Poisson sample, and each pick gets a first look. A batch is one or more
    rounds, and ends when some of its picks get a deeper follow-up. A scenario of a given set may be
    picked in several rounds. It then has one chance of a follow-up in each batch.
    """

    #: Every mean below is (loss - origin) / unit.
    origin: float
    unit: float
    ids: Indices
    factors: Array
    #: The scenario's probability in a given set, and zero if scenarios are sampled.
    mass: Array
    #: The number of the request that made the pick, and the scenarios drawn for that request.
    round: Indices
    drawn: Indices
    #: The picks that the round expected for a unit of probability: at this scenario, and at the
    #: least anywhere. A pick with an intensity of zero teaches the proxy, and counts for no more.
    intensity: Array
    least_intensity: Array
    first: Looks
    #: The number of the request that ended the pick's batch, or -1 while the pick waits for that.
    batch: Indices
    follow_up_chance: Array
    second: Looks

    def __len__(self) -> int:
        return len(self.ids)

    def _columns(self) -> dict[str, Any]:
        names = [each.name for each in dataclasses.fields(self)][2:]
        return {name: getattr(self, name) for name in names}

    def part(self, rows: Any) -> "Sample":
        columns: dict[str, Any] = {
            name: column.part(rows) if isinstance(column, Looks) else column[rows]
            for name, column in self._columns().items()
        }
        return Sample(self.origin, self.unit, **columns)

    def joined(self, more: "Sample") -> "Sample":
        columns: dict[str, Any] = {
            name: old.joined(new) if isinstance(old, Looks) else np.concatenate([old, new])
            for (name, old), new in zip(
                self._columns().items(), more._columns().values(), strict=True
            )
        }
        return Sample(self.origin, self.unit, **columns)

    @cached_property
    def weighed(self) -> Indices:
        """The picks that have a weight."""
        return np.flatnonzero(self.intensity > 0)

    @cached_property
    def waiting(self) -> Indices:
        """The picks that have yet to have their chance of a follow-up."""
        return np.flatnonzero(self.batch < 0)

    @cached_property
    def closed(self) -> Indices:
        """The picks that have had that chance."""
        return np.flatnonzero((self.batch >= 0) & (self.intensity > 0))

    @property
    def counted(self) -> Indices:
        """The picks that an answer rests on: the closed ones, or all until there are any."""
        return closed if len(closed := self.closed) else self.waiting

    @property
    def drawn_by_round(self) -> dict[int, int]:
        rounds, first = np.unique(self.round, return_index=True)
        return dict(zip(rounds.tolist(), self.drawn[first].tolist(), strict=True))

    def payoffs(self, rows: Indices) -> float:
        return float(self.first.paths[rows].sum() + self.second.paths[rows].sum())

    @cached_property
    def scenarios(self) -> "Scenarios":
        if (np.diff(self.ids) > 0).all():
            row = place = np.arange(len(self))
        else:
            _, row, place = np.unique(self.ids, return_index=True, return_inverse=True)
        deep = np.flatnonzero(self.second.paths > 0)
        looks = self.first.joined(self.second.part(deep))
        return Scenarios(row, place, looks.pooled(np.append(place, place[deep]), len(row)))


class Scenarios(NamedTuple):
    """Each scenario's `looks` together. `row` is a pick of it, and `place` each pick's scenario."""

    row: Indices
    place: Indices
    looks: Looks


class PartLooks(NamedTuple):
    """The parts of some picks' valuations: a first look's, or those of a follow-up's two halves.

    Each part is in the sample's unit, less an equal share of its origin.
    """

    rows: Indices
    values: Array
    #: The chance that each one's parts were kept.
    shares: Array


class Census(NamedTuple):
    """A valuation of every scenario of a given set, in the loss's own unit."""

    looks: Looks
    #: The `mean` and the `squares` of each part, as shape (2, scenarios, parts).
    parts: Array | None = None

    @property
    def complete(self) -> bool:
        return bool(self.looks.paths.all())


class Units(NamedTuple):
    """The sampling units: one for each scenario in each batch. Arrays have one entry a unit."""

    #: The pick that holds the unit's follow-up, if it has one.
    row: Indices
    proxy_value: Array
    #: The probability that the unit stands for.
    weight: Array
    #: The finite-population correction: 1 for sampled scenarios, and 0 for one sure to be picked.
    unsampled: Array
    first: Looks
    follow_up_chance: Array
    second: Looks

    def part(self, rows: Indices) -> "Units":
        parts: Iterable[Any] = (it.part(rows) if isinstance(it, Looks) else it[rows] for it in self)
        return Units(*parts)

    @property
    def followed(self) -> Indices:
        return np.flatnonzero(self.second.paths > 0)

    @property
    def unfollowed(self) -> Array:
        """The finite-population correction of a follow-up: 0 if it was sure to be made."""
        return 1 - (1 - self.unsampled) * self.follow_up_chance

    def by_chance(self, terms: Array) -> Array:
        """Each unit's term, scaled so that its square is what sampling adds to the variance.

        `terms` has those of the first looks, and then those of the follow-ups.
        """
        whole = terms[0] + terms[1]
        of_follow_up = (1 - self.unsampled) * (1 - self.follow_up_chance)
        squares = self.unsampled * whole**2 + of_follow_up * terms[1] ** 2
        return np.asarray(np.copysign(np.sqrt(np.maximum(squares, 0)), whole))

    @property
    def follow_up_odds(self) -> Array:
        """What the expected square of each unit's follow-up counts for in a variance."""
        return self.weight**2 * self.unfollowed / np.maximum(self.follow_up_chance, 1e-100)

    @property
    def follow_up_weight(self) -> Array:
        """The probability that each follow-up stands for."""
        return self.weight[rows := self.followed] / self.follow_up_chance[rows]


def pick_weights(sample: Sample, rows: Indices, scores: Array | None = None) -> Array:
    """The weight of each pick among `rows`: its round's share, over its intensity (equation 3).

    `scores` say how far each one's guess lies above the VaR, in units of the tail's scale. A
    round's share of a scenario is its part of the payoffs that go to such scenarios. The shares sum
    to one. With no scores, all scenarios count as far below the VaR.
    """
    round_ = runs(sample.round[rows])
    first = rows[round_.searchsorted(np.arange(round_[-1] + 1))]
    paths = sample.first.paths[first]
    floor = sample.least_intensity[first]
    inverse = 1 / sample.intensity[rows]
    if scores is None:
        return np.asarray((paths * floor / (paths @ floor))[round_] * inverse)
    matter = curves(scores, 1.0).survival ** 2
    near = curves(scores + 2, 1.0).survival
    # The round's intensity in the tail is a harmonic mean. The small term keeps it defined.
    peak = (sums(round_, matter * inverse) + 1e-6 / floor) / (
        sums(round_, matter * inverse**2) + 1e-6 / floor**2
    )
    own = paths[round_] * ((1 - near) * floor[round_] + near * peak[round_])
    return np.asarray(own / ((1 - near) * (paths @ floor) + near * (paths @ peak)) * inverse)


def units_of(sample: Sample, rows: Indices, proxy_value: Array, weights: Array) -> Units:
    """The picks among `rows`, with their `weights`, taken together by batch and scenario."""
    first = sample.first.part(rows)
    row = rows
    place = np.arange(len(rows))
    variances = weights**2 * (1 - np.minimum(sample.intensity * sample.mass, 1)[rows])
    if sample.mass.any():
        keys = (sample.batch[rows] + 1) * (sample.ids.max() + 1) + sample.ids[rows]
        _, at, place = np.unique(keys, return_index=True, return_inverse=True)
        first = first.pooled(place, len(at))
        row = rows[at]
    second = sample.second.part(rows)
    second = second if row is rows else second.pooled(place, len(row))
    weight = sums(place, weights)
    unsampled = sums(place, variances) / weight**2
    return Units(
        row, proxy_value[row], weight, unsampled, first, sample.follow_up_chance[row], second
    )


def effective_count(sizes: Array, unsampled: Array | float = 1.0) -> Array:
    """Kish's (sum of sizes)^2 over their sum of squares, for each row. It is zero for no sizes.

    Each square counts by its finite-population correction.
    """
    shares = sizes / np.maximum(sizes.sum(axis=-1, keepdims=True), 1e-300)
    return np.asarray(shares.sum(axis=-1) / np.maximum((shares**2 * unsampled).sum(axis=-1), 1e-9))
