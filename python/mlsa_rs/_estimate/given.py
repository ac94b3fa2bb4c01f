"""`estimate` for a given set of scenarios, which has no outer error and no density.

Scenarios race: each gets draws until it is clearly on one side of the VaR, or is known as finely as
the current resolution, which then shrinks. A mean that was stopped for being clearly high is too
high, so the ES comes from a second bank of draws that had no say in who is in the tail.
"""

import math

import numpy as np

from mlsa_rs import _order
from mlsa_rs._estimate.answer import Answer, levels_by_draws
from mlsa_rs._estimate.goal import Budget, Goal, OutOfBudget
from mlsa_rs._estimate.pilot import TIE_DRAWS, noise_near
from mlsa_rs._execution.session import OutOfTime, Purpose, Session
from mlsa_rs._execution.survey import Population, pool
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._types import Array, Indices, Json

_FIRST_DRAWS = 16
#: A scenario this many standard errors from the VaR is on its side of it.
_CLEARLY = 3.25
#: The resolution shrinks by this factor at a time, so a run overshoots its cost by a tenth or so.
_SHRINK = 1.2
#: A scenario gets more draws only when it needs this multiple of those it has, which keeps the
#: visits few.
_SHORT = 1.3
#: No run stops before the resolution is this share of the tail's scale, unless scenarios tie.
_COARSEST = 0.5
_RESAMPLES = 200
#: Where scenarios tie, the bias grows as the noise's root, and is this multiple of the estimate.
_TIED_BIAS = 3.15


class _Race:
    """Two banks of (draws, mean, scatter): one that ranks the scenarios, and one for the ES."""

    def __init__(self, goal: Goal, state: Json) -> None:
        self.goal, self.state = goal, state
        self.draws, self.mean, scatter = self.bank = state["ranking"]
        self.rank = _order.var_rank(goal.alpha, len(self.mean))
        self.order = np.argsort(self.mean, kind="stable")
        ascending = self.mean[self.order]
        self.var = float(ascending[self.rank])
        self.scale = _order.tail_scale(ascending, goal.alpha)
        self.own = scatter / np.maximum(self.draws - 1, 1)
        self.noise = noise_near(self.own, self.mean, ascending, goal.alpha) or float(
            self.own.mean()
        ) * (not self.scale)
        #: Each scenario's inner variance: its own, once it has draws enough to have shown it.
        trust = self.draws / (self.draws + TIE_DRAWS)
        self.variance = np.maximum(self.own, trust * self.own + (1 - trust) * self.noise)
        self.count = _order.tail_count(goal.alpha, len(self.mean))
        self.tail = self.order[self.rank + self.count.is_integer() :][::-1]
        self.shares = np.minimum(self.count - np.arange(len(self.tail)), 1) / self.count

    def ranking_needs(self, resolution: float) -> Array:
        distance = np.maximum(np.abs(self.mean - self.var) / _CLEARLY, max(resolution, 1e-150))
        needs = np.minimum(self.variance / distance**2, 2 * self.draws)
        tied = (self.mean == self.var) & (not self.scale)
        return np.asarray(np.maximum(needs, np.minimum(TIE_DRAWS, 2 * self.draws) * tied))

    def tail_needs(self, error: float) -> Array:
        """Draws in proportion to each scenario's noise, for this standard error of the ES."""
        spreads = self.shares * np.sqrt(self.variance[self.tail])
        needs = np.zeros(len(self.mean))
        needs[self.tail] = np.maximum(
            spreads * spreads.sum() / max(error, 1e-150) ** 2, _FIRST_DRAWS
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
        mean, errors = self.mean[close], errors[close]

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

    def assess(self, resolution: float, rng: np.random.Generator) -> Uncertainty:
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
        slack = np.abs(bias) * np.array([0.5 + (_TIED_BIAS - 1.5) * tied, 1.0])
        return Uncertainty(
            np.array([self.var, es]) - bias, np.diag([var_error**2, es_variance]), slack
        )


def _top_up(
    population: Population, budget: Budget, state: Json, bank: str, needs: Array
) -> Json | None:
    """The state after giving more draws to those that need them, or None if none does."""
    draws = state[bank][0]
    rows = np.flatnonzero(needs > _SHORT * draws)
    if not len(rows):
        return None
    # Powers of two keep the batches few.
    lacking = np.minimum((needs - draws)[rows], 2.0**44)
    added = (2 ** np.round(np.log2(np.maximum(lacking, 4)))).astype(np.intp)
    budget.require(added.sum(dtype=np.float64))
    visit = state["visits"] + 1
    fresh = population.revisit(f"set/visit {visit}", visit, rows, added)
    budget.charge(0, added.sum())
    return {**state, bank: pool(state[bank], rows, added, fresh), "visits": visit}


def _start(population: Population, budget: Budget) -> Json:
    count, noisy = population.count, population.session.engine.has_inner
    draws = int(min(max(budget.left / count - 1, 2), _FIRST_DRAWS)) if noisy else 1
    first = population.revisit(f"set/first {draws}", 0, np.arange(count), np.full(count, draws))
    ranking = np.array([np.full(count, draws), first.mean, first.scatter])
    resolution = math.sqrt(first.scatter.mean()) / draws
    return {
        "ranking": ranking,
        "fresh": np.zeros((3, count)),
        "visits": 0,
        "resolution": resolution,
    }


def _describe(answer: Answer, race: _Race) -> None:
    """Fill in what is told of a given set besides its VaR and ES."""
    draws, mean, _ = race.state["fresh"]
    # Each bank is the better guide where it has more draws.
    values = np.where(2 * draws > race.draws, mean, race.mean)
    var_error, es_error = _order.sampling_errors(np.sort(values), race.goal.alpha).tolist()
    rows: Indices = race.tail
    answer.tail_rows, answer.scenario_error = rows, (var_error, es_error)
    answer.levels = levels_by_draws(race.draws + draws)


def estimate_given(session: Session, goal: Goal, budget: Budget, count: int) -> Answer:
    population = Population(session, Purpose.GIVEN, 0, count, 1)
    state = session.step("set", lambda: _start(population, budget))
    budget.charge(count, state["ranking"][0].sum() + state["fresh"][0].sum())
    session.deadline = budget.deadline
    answer, race, limit, needed = Answer(), _Race(goal, state), "", None
    if not session.engine.has_inner:
        answer.update(
            Uncertainty(
                _order.var_es(np.sort(race.mean), goal.alpha), np.zeros((2, 2)), np.zeros(2)
            ),
            budget.spent,
        )
    try:
        while session.engine.has_inner and not limit:
            # A rare payoff may show no noise at first, which leaves the resolution at zero.
            resolution = state["resolution"] or math.sqrt(race.own.mean() / _FIRST_DRAWS)
            changed = _top_up(population, budget, state, "ranking", race.ranking_needs(resolution))
            if changed is None:
                # The ES is kept about as precise as the VaR, relative to their tolerances.
                spacing = race.scale / race.count
                error = min(
                    math.sqrt(0.5 * resolution * max(spacing, resolution / race.count)), resolution
                )
                changed = _top_up(
                    population,
                    budget,
                    state,
                    "fresh",
                    race.tail_needs(error if goal.wants("es") else math.inf),
                )
            if changed is None:
                known = race.assess(
                    resolution,
                    np.random.default_rng(session.key(Purpose.GIVEN, 1, state["visits"])),
                )
                answer.update(known, budget.spent)
                shortfall = float(goal.shortfall(known).max())
                resolved = resolution <= _COARSEST * race.scale or shortfall < 0.5
                if shortfall <= 1 and resolved:
                    break
                needed = budget.spent * min(shortfall, 1e100) ** 2
                session.progress.expect(
                    budget.spent, min(needed, goal.max_cost), goal.precision(known)
                )
                if resolution <= _COARSEST * race.scale or budget.spent > 1e-3 * goal.max_cost:
                    hopeful = min(float(goal.shortfall(known, hopeful=True).max()), 1e100)
                    limit = budget.out_of_reach(budget.spent * hopeful)
                changed = {
                    **state,
                    "resolution": resolution / (2 if resolution > 2 * race.scale else _SHRINK),
                }
            state = session.journal.entries["set"] = changed
            session.journal.forget("set")
            race = _Race(goal, state)
    except (OutOfBudget, OutOfTime) as reason:
        limit = "max_cost" if isinstance(reason, OutOfBudget) else "max_time"
    if limit:
        if not answer.path:
            centre = _order.var_es(np.sort(race.mean), goal.alpha)
            answer.update(Uncertainty(centre, np.zeros((2, 2)), np.full(2, np.inf)), budget.spent)
        answer.message = budget.explain(limit, answer.known, needed)
    _describe(answer, race)
    return answer
