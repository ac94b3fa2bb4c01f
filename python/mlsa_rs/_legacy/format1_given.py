"""Reads the race of a run of format 1 on given scenarios."""

import math
from collections.abc import Sequence

import numpy as np

from mlsa_rs._legacy.format1_rounds import Call, Reading
from mlsa_rs._legacy.intervals import Figures
from mlsa_rs._report.records import Level
from mlsa_rs._stats import order
from mlsa_rs._types import Array, Json

#: The least draws in a bank: enough for a first idea of a scenario's noise.
FIRST_DRAWS = 16
#: Ties were believed only after this many draws.
TIE_DRAWS = 256
#: A scenario this many standard errors from the VaR is on its side of it.
_CLEARLY = 3.25
_RESAMPLES = 200
#: Room for a lucky standard error, on which a run tends to stop: the resampling's own error.
_ROOM = 1.07
#: Where scenarios tie, the bias grows as the noise's root, and is this multiple of the estimate.
_TIED_BIAS = 3.15
#: The race gave a scenario more draws only when it needed this multiple of those it had.
_SHORT = 1.3
#: The purpose of its random streams.
_GIVEN = 5


def noise_near(own: Array, means: Array, ascending: Array, alpha: float) -> float:
    """The mean of the inner variances `own`, over the scenarios that rank near the VaR."""
    rank = order.var_rank(alpha, len(means))
    reach = max(min(rank, len(means) - rank) // 2, 8)
    low, high = ascending[max(rank - reach, 0)], ascending[min(rank + reach, len(means) - 1)]
    return float(own[(low <= means) & (means <= high)].mean())


class Race:
    """Two banks of (draws, mean, scatter): one that ranks the scenarios, and one for the ES."""

    def __init__(self, alpha: float, state: Json) -> None:
        self.alpha, self.state = alpha, state
        self.draws, self.mean, scatter = self.bank = state["ranking"]
        self.rank = order.var_rank(alpha, len(self.mean))
        self.order = np.argsort(self.mean, kind="stable")
        ascending = self.mean[self.order]
        self.var = float(ascending[self.rank])
        self.scale = order.tail_scale(ascending, alpha)
        self.own = scatter / np.maximum(self.draws - 1, 1)
        self.noise = noise_near(self.own, self.mean, ascending, alpha)
        # The scenarios at the VaR may be there only because their draws show no noise yet. So each
        # is taken to have had some more draws, as noisy as the whole set's.
        least = (scatter + FIRST_DRAWS * self.own.mean()) / (self.draws + FIRST_DRAWS)
        trust = self.draws / (self.draws + TIE_DRAWS)
        #: Each scenario's inner variance: its own, once it has draws enough to have shown it.
        self.variance = np.maximum(
            np.maximum(self.own, least), trust * self.own + (1 - trust) * self.noise
        )
        self.count = order.tail_count(alpha, len(self.mean))
        self.tail = self.order[self.rank + self.count.is_integer() :][::-1]
        self.shares = np.minimum(self.count - np.arange(len(self.tail)), 1) / self.count

    def measured(self) -> Figures:
        """The VaR and ES of the means as they stand."""
        centre = order.var_es(self.mean[self.order], self.alpha)
        return Figures(centre, np.zeros((2, 2)), np.zeros(2))

    def ranking_needs(self, resolution: float) -> Array:
        # Among many noisy scenarios, one gets clearly into the tail by luck. Its fresh draws tell.
        draws, fresh, _ = self.state["fresh"]
        refuted = (self.mean > self.var) & (
            (self.var - fresh) * np.sqrt(draws) > _CLEARLY * np.sqrt(self.variance)
        )
        distance = np.where(refuted, 0, np.abs(self.mean - self.var) / _CLEARLY)
        distance = np.maximum(distance, max(resolution, 1e-150))
        # A skewed payoff that is lucky in its mean is so in its variance too. Hence the question is
        # whether a scenario with the noise of those at the VaR could have strayed this far.
        needs = np.minimum(np.maximum(self.variance, self.noise) / distance**2, 2 * self.draws)
        tied = (self.mean == self.var) & (not self.scale)
        return np.asarray(np.maximum(needs, np.minimum(TIE_DRAWS, 2 * self.draws) * tied))

    def tail_needs(self, resolution: float, wants_es: bool) -> Array:
        """Draws in proportion to each scenario's noise, for an ES about as precise as the VaR."""
        spacing = max(self.scale, resolution) / self.count
        error = min(math.sqrt(0.5 * resolution * spacing), resolution)
        if not wants_es:
            error = math.inf
        spreads = self.shares * np.sqrt(self.variance[self.tail])
        needs = np.zeros(len(self.mean))
        needs[self.tail] = np.maximum(
            spreads * spreads.sum() / max(error, 1e-150) ** 2, FIRST_DRAWS
        )
        return needs

    def resample(self, resolution: float, rng: np.random.Generator) -> tuple[float, Array]:
        """The VaR's standard error, and the bias of VaR and ES, from adding the noise again."""
        errors = np.sqrt(self.variance / self.draws)
        close = np.abs(self.mean - self.var) <= (_CLEARLY + 1) * np.minimum(errors, resolution)
        close |= (np.abs(self.mean - self.var) <= (_CLEARLY + 1) * resolution) & (
            errors <= 1.5 * resolution
        )
        place = int(close[self.order[: self.rank]].sum())
        mean = self.mean[close]
        errors = errors[close]

        def measure(values: Array) -> Array:
            var = np.partition(values, place, axis=-1)[..., place, None]
            excess = np.maximum(values - var, 0).sum(axis=-1, keepdims=True)
            outside = (~close[self.order[self.rank :]]).sum()
            return np.concatenate(
                [var, var * (1 - outside / self.count) + excess / self.count], axis=-1
            )

        # Resampled in parts, so that memory stays small when very many scenarios tie.
        size = min(max(2**19 // len(mean), 1), _RESAMPLES // 2)
        moves = []
        for _ in range(min(_RESAMPLES // 2 // size, 10)):
            noise = rng.standard_normal((2, size, len(mean))) * errors
            first, second = np.concatenate([noise, -noise], axis=1)
            moves.append([measure(mean + first), measure(mean + first + second)])
        once, twice = np.concatenate(moves, axis=1) - measure(mean)
        # The second helping of noise meets a sample already smoothed by the first, so its effect
        # does not hang on the luck of the few means at the VaR, which stopping would exploit.
        step = twice - once
        return math.sqrt(max(once[:, 0].var(), step[:, 0].var())), step.mean(axis=0)

    def assess(self, resolution: float, rng: np.random.Generator) -> Figures:
        """Where the set's VaR and ES are."""
        var_error, (var_bias, ranking_bias) = self.resample(resolution, rng)
        draws, mean, scatter = self.state["fresh"][:, self.tail]
        es = self.var + self.shares @ (np.where(draws > 0, mean, self.mean[self.tail]) - self.var)
        total = self.draws[self.tail] + draws
        variance = (self.bank[2, self.tail] + scatter) / np.maximum(total - 2, 1)
        es_variance = self.shares**2 @ (variance / np.where(draws > 0, draws, total))
        # Ranking by noisy means overstates the ES by as much as fresh draws on them understate it.
        bias = np.array([var_bias, -ranking_bias])
        tied = np.minimum(8 * np.abs(var_bias) / max(resolution, 1e-150), 1)
        allowance = np.abs(bias) * np.array([0.5 + (_TIED_BIAS - 1.5) * tied, 1.0])
        return Figures(
            np.array([self.var, es]) - bias,
            _ROOM**2 * np.diag([var_error**2, es_variance]),
            allowance,
        )


def read_race(entries: Json, call: Call, words: Sequence[int], *, noisy: bool) -> Reading:
    """The answer in `entries`, from the seed with these `words`."""
    if "set" not in entries:
        return Reading(0, 0)
    state = entries["set"]
    race = Race(call.alpha, state)
    fresh, fresh_mean, _ = state["fresh"]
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
        reading.known = race.measured()
        reading.finished = True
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
