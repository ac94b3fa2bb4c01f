"""The weights that make the picks stand for all scenarios."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._measures.law import curves, runs
from mlsa_rs._sample import Looks, Sample, sums
from mlsa_rs._types import Array, Indices


class Units(NamedTuple):
    """The sampling units: one for each scenario in each batch. Arrays have one entry a unit."""

    #: The pick that holds the unit's follow-up, if it has one.
    row: Indices
    guess: Array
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
        whole, of_follow_up = (
            terms[0] + terms[1],
            (1 - self.unsampled) * (1 - self.follow_up_chance),
        )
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
    paths, floor = sample.first.paths[first], sample.least_intensity[first]
    inverse = 1 / sample.intensity[rows]
    if scores is None:
        return np.asarray((paths * floor / (paths @ floor))[round_] * inverse)
    matter, near = curves(scores, 1.0).survival ** 2, curves(scores + 2, 1.0).survival
    # The round's intensity in the tail is a harmonic mean. The small term keeps it defined.
    peak = (sums(round_, matter * inverse) + 1e-6 / floor) / (
        sums(round_, matter * inverse**2) + 1e-6 / floor**2
    )
    own = paths[round_] * ((1 - near) * floor[round_] + near * peak[round_])
    return np.asarray(own / ((1 - near) * (paths @ floor) + near * (paths @ peak)) * inverse)


def units_of(sample: Sample, rows: Indices, guess: Array, weights: Array) -> Units:
    """The picks among `rows`, with their `weights`, taken together by batch and scenario."""
    first, row, place = sample.first.part(rows), rows, np.arange(len(rows))
    variances = weights**2 * (1 - np.minimum(sample.intensity * sample.mass, 1)[rows])
    if sample.mass.any():
        keys = (sample.batch[rows] + 1) * (sample.ids.max() + 1) + sample.ids[rows]
        _, at, place = np.unique(keys, return_index=True, return_inverse=True)
        first, row = first.pooled(place, len(at)), rows[at]
    second = sample.second.part(rows)
    second = second if row is rows else second.pooled(place, len(row))
    weight = sums(place, weights)
    unsampled = sums(place, variances) / weight**2
    return Units(row, guess[row], weight, unsampled, first, sample.follow_up_chance[row], second)


def effective_count(sizes: Array, unsampled: Array | float = 1.0) -> Array:
    """Kish's (sum of sizes)^2 over their sum of squares, for each row. It is zero for no sizes.

    Each square counts by its finite-population correction.
    """
    shares = sizes / np.maximum(sizes.sum(axis=-1, keepdims=True), 1e-300)
    return np.asarray(shares.sum(axis=-1) / np.maximum((shares**2 * unsampled).sum(axis=-1), 1e-9))
