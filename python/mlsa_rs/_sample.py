"""The sample: what was valued, what came back, and the chance that it had of being valued."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._types import Array, Indices

#: The smallest difference between two losses that counts, in the sample's unit.
FINEST = 1e-9


def sums(groups: Indices, values: Array, count: int = 0) -> Array:
    """The sum of the `values` in each group, for at least `count` groups."""
    return np.bincount(groups, values, count).astype(np.float64, copy=False)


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

    def scattered_about(self, guess: Array) -> "Looks":
        """The same means, if all their scatter about a `guess` is noise."""
        squares = self.paths * (self.mean - guess) ** 2
        return self._replace(squares=squares, lines=np.full(len(guess), 2.0))

    def part(self, rows: Any) -> "Looks":
        return Looks(*(column[rows] for column in self))

    def joined(self, more: "Looks") -> "Looks":
        return Looks(*map(np.concatenate, zip(self, more, strict=True)))

    def pooled(self, groups: Indices, count: int) -> "Looks":
        """One valuation for each of `count` groups, from all the lines of its members."""
        # Gaps from a member's mean keep equal means exactly equal.
        start, made = np.zeros(count), self.paths > 0
        start[groups[made]] = self.mean[made]
        paths, gaps = sums(groups, self.paths, count), self.mean - start[groups]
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
