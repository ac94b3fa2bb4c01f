"""`estimate` for a given set of scenarios, which has no outer error and no density.

Scenarios race: each gets draws until it is clearly on one side of the VaR, or is known as finely as
the current resolution, which then shrinks. A mean that was stopped for being clearly high is too
high, so the ES comes from a second bank of draws that had no say in who is in the tail.
"""

import math

import numpy as np

from mlsa_rs import _order
from mlsa_rs._estimate.answer import Answer, levels_by_draws
from mlsa_rs._estimate.goal import Budget, Goal, OutOfBudget, limit_behind
from mlsa_rs._estimate.race import FIRST_DRAWS, Race
from mlsa_rs._execution.session import OutOfTime, Purpose, Session
from mlsa_rs._execution.survey import Population, pool
from mlsa_rs._types import Array, Json

#: The resolution shrinks by this factor at a time, so a run overshoots its cost by a tenth or so.
_SHRINK = 1.2
#: A scenario gets more draws only when it needs this multiple of those it has, which keeps the
#: visits few.
_SHORT = 1.3
#: No run stops before the resolution is this share of the tail's scale, unless scenarios tie.
_COARSEST = 0.5


def _start(population: Population, budget: Budget) -> Json:
    count, noisy = population.count, population.session.engine.has_inner
    draws = int(min(max(budget.left / count - 1, 2), FIRST_DRAWS)) if noisy else 1
    first = population.revisit(f"set/first {draws}", 0, np.arange(count), np.full(count, draws))
    ranking = np.array([np.full(count, draws), first.mean, first.scatter])
    resolution = math.sqrt(first.scatter.mean()) / draws
    return {
        "ranking": ranking,
        "fresh": np.zeros((3, count)),
        "visits": 0,
        "resolution": resolution,
    }


class _Run:
    def __init__(self, session: Session, goal: Goal, budget: Budget, count: int) -> None:
        self.session, self.goal, self.budget, self.answer = session, goal, budget, Answer()
        self.population = Population(session, Purpose.GIVEN, 0, count, 1)
        state = session.step("set", lambda: _start(self.population, budget))
        budget.charge(count, state["ranking"][0].sum() + state["fresh"][0].sum())
        session.deadline = budget.deadline
        self.race = Race(goal, state)
        #: The total cost that the goal is likely to take, once there has been a look.
        self.needed: float | None = None

    def change(self, **fields: object) -> None:
        state = self.session.journal.entries["set"] = {**self.race.state, **fields}
        self.session.journal.forget("set")
        self.race = Race(self.goal, state)

    def top_up(self, bank: str, needs: Array) -> bool:
        """Give more draws to those that need them, and tell if any did."""
        state = self.race.state
        draws = state[bank][0]
        rows = np.flatnonzero(needs > _SHORT * draws)
        if not len(rows):
            return False
        # Powers of two keep the batches few.
        lacking = np.minimum((needs - draws)[rows], 2.0**44)
        added = (2 ** np.round(np.log2(np.maximum(lacking, 4)))).astype(np.intp)
        self.budget.require(added.sum(dtype=np.float64))
        visit = state["visits"] + 1
        fresh = self.population.revisit(f"set/visit {visit}", visit, rows, added)
        self.budget.charge(0, added.sum())
        self.change(**{bank: pool(state[bank], rows, added, fresh)}, visits=visit)
        return True

    def look(self, resolution: float) -> float:
        """Update the answer, and return how far it falls short."""
        goal, spent = self.goal, self.budget.spent
        key = self.session.key(Purpose.GIVEN, 1, self.race.state["visits"])
        known = self.race.assess(resolution, np.random.default_rng(key))
        self.answer.update(known, spent)
        shortfall = float(goal.shortfall(known).max())
        self.needed = spent * min(shortfall, 1e100) ** 2
        self.session.progress.expect(spent, min(self.needed, goal.max_cost), goal.precision(known))
        return shortfall

    def iterate(self) -> str:
        """Refine the resolution until the goal is met, or return the limit that is in the way."""
        goal, budget, limit = self.goal, self.budget, ""
        while not limit:
            race = self.race
            # A rare payoff may show no noise at first, which leaves the resolution at zero.
            resolution = race.state["resolution"] or math.sqrt(race.own.mean() / FIRST_DRAWS)
            if self.top_up("ranking", race.ranking_needs(resolution)):
                continue
            if self.top_up("fresh", race.tail_needs(resolution)):
                continue
            shortfall, fine = self.look(resolution), resolution <= _COARSEST * race.scale
            if shortfall < 0.5 or (shortfall <= 1 and fine):
                break
            if fine or budget.spent > 1e-3 * goal.max_cost:
                limit = budget.out_of_reach(
                    budget.spent * goal.hopeful_shortfall(self.answer.known)
                )
            self.change(resolution=resolution / (2 if resolution > 2 * race.scale else _SHRINK))
        return limit

    def describe(self) -> None:
        """Fill in what is told of a given set besides its VaR and ES."""
        race, answer = self.race, self.answer
        draws, mean, _ = race.state["fresh"]
        # Each bank is the better guide where it has more draws.
        values = np.where(2 * draws > race.draws, mean, race.mean)
        var_error, es_error = _order.sampling_errors(np.sort(values), self.goal.alpha).tolist()
        answer.tail_rows, answer.scenario_error = race.tail, (var_error, es_error)
        answer.levels = levels_by_draws(race.draws + draws)


def estimate_given(session: Session, goal: Goal, budget: Budget, count: int) -> Answer:
    run, noisy = _Run(session, goal, budget, count), session.engine.has_inner
    try:
        limit = run.iterate() if noisy else ""
    except (OutOfBudget, OutOfTime) as reason:
        limit = limit_behind(reason)
    answer = run.answer
    if not answer.path:
        answer.update(run.race.measured(math.inf if noisy else 0.0), budget.spent)
    if limit:
        answer.message = budget.explain(limit, answer.known, run.needed)
    run.describe()
    return answer
