"""Reads the race of a run on given scenarios."""

import math
from collections.abc import Sequence

import numpy as np

from mlsa_rs._formats.format1.parts import Call, Reading
from mlsa_rs._formats.format1.race import FIRST_DRAWS, Race
from mlsa_rs._results.parts import Level
from mlsa_rs._types import Json

#: The race gave a scenario more draws only when it needed this multiple of those it had.
_SHORT = 1.3
#: The purpose of its random streams.
_GIVEN = 5


def read(entries: Json, call: Call, words: Sequence[int], *, noisy: bool) -> Reading:
    """The answer in `entries`, from the seed with these `words`."""
    if "set" not in entries:
        return Reading(0, 0)
    state = entries["set"]
    race, (fresh, fresh_mean, _) = Race(call.alpha, state), state["fresh"]
    draws = race.draws + fresh
    powers = np.ceil(np.log2(draws)).astype(int)
    samples, costs = np.bincount(powers), np.bincount(powers, draws)
    reading = Reading(
        len(draws),
        int(draws.sum()),
        noise=race.noise,
        levels=[
            Level(2 ** int(at), int(samples[at]), int(costs[at])) for at in samples.nonzero()[0]
        ],
        tail_rows=race.tail,
        losses=np.where(2 * fresh > race.draws, fresh_mean, race.mean),
    )
    if not noisy:
        reading.known, reading.finished = race.measured(), True
        return reading
    resolution = state["resolution"] or math.sqrt(race.own.mean() / FIRST_DRAWS)
    needs = race.ranking_needs(resolution), race.tail_needs(resolution, call.wants_es)
    settled = not any(
        (need > _SHORT * had).any() for need, had in zip(needs, (race.draws, fresh), strict=True)
    )
    rng = np.random.default_rng([*words, _GIVEN << 32 | 1, state["visits"] << 32])
    if not fresh.any():
        return reading
    reading.known = race.assess(resolution, rng)
    excess = call.excess(reading.known)
    reading.finished = settled and (excess < 0.5 or (excess <= 1 and resolution <= race.scale / 2))
    return reading
