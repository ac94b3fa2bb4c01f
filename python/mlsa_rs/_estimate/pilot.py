"""A first, rough look at the loss: where its VaR is, and how its tail and its noise scale."""

import math
from dataclasses import dataclass

import numpy as np

from mlsa_rs import _order
from mlsa_rs._estimate.answer import Answer, levels_by_draws
from mlsa_rs._estimate.goal import Budget, Goal
from mlsa_rs._execution.session import Purpose, Session
from mlsa_rs._execution.survey import Population, pool
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._types import Array, Json

#: Scenarios wanted in the tail, and in all.
_TAIL_SCENARIOS = 40
_LEAST_SCENARIOS = 1024
_FIRST_DRAWS = 4
#: A scenario this many standard errors below the VaR gets no more draws.
_CLEARLY = 2.5
#: The pilot ends when the noise of a mean near the VaR is this share of the tail's scale.
_RESOLVED = 0.5
#: Ties are believed only after this many draws: a rare payoff shows nothing at first.
TIE_DRAWS = 256
#: Losses closer than this count as ties, since powers of their distance would underflow.
_TINY = 1e-100
#: The noise is taken to be unresolvable past this cost, or this share of a larger `max_cost`.
_MOST_COST = 2e8
_MOST_SHARE = 0.002


@dataclass(frozen=True)
class Pilot:
    var: float
    es: float
    median: float
    #: min(alpha, 1 - alpha) over the density at the VaR, or 0 if no density showed.
    scale: float
    #: The same scale, averaged over the stretch below the VaR in which the tail grows fourfold.
    scale_below: float
    #: The variance of one payoff, given a scenario near the VaR.
    noise: float
    #: Standard errors of VaR and ES, and the blur of the inner noise.
    errors: list[float]
    blur: float
    constant: bool

    def smooth_span(self, scale: float) -> float:
        """The distance over which the density is smooth, given the tail's `scale`.

        A tail that falls like a power bends faster than its scale suggests.
        """
        return scale * min(max(self.scale_below / scale, 0.4), 1) ** 2

    @property
    def known(self) -> Uncertainty:
        slack = np.full(2, 4 * self.blur)
        return Uncertainty(np.array([self.var, self.es]), np.diag(np.square(self.errors)), slack)


def noise_near(own: Array, means: Array, ascending: Array, alpha: float) -> float:
    """The mean of the inner variances `own`, over the scenarios that rank near the VaR."""
    rank = _order.var_rank(alpha, len(means))
    reach = max(min(rank, len(means) - rank) // 2, 8)
    low, high = ascending[max(rank - reach, 0)], ascending[min(rank + reach, len(means) - 1)]
    return float(own[(low <= means) & (means <= high)].mean())


def run_pilot(session: Session, goal: Goal, budget: Budget, answer: Answer) -> Json:
    """Multiply the draws of the scenarios that may be in the tail, until the tail shows."""
    draws = _FIRST_DRAWS if session.engine.has_inner else 1
    wanted = math.ceil(max(_TAIL_SCENARIOS / goal.thin, _LEAST_SCENARIOS))
    count = max(int(min(wanted, 0.9 * budget.left / (draws + 1))), 2)
    population = Population.of(session, Purpose.PILOT, 0, count, draws + 1)
    first = population.visit(f"pilot/{count}", draws)
    budget.charge(population.count, population.count * draws)
    bank = np.array([np.full(population.count, draws), first.mean, first.scatter])
    # So far there was nothing to return, so the clock was not looked at.
    session.deadline = budget.deadline
    rows = np.arange(population.count)
    for visit in range(1, 100):
        ascending = np.sort(bank[1])
        (var, es), scale = (
            _order.var_es(ascending, goal.alpha),
            _order.tail_scale(ascending, goal.alpha),
        )
        # Many ties at the VaR are an atom, or too few draws of a payoff that takes few values.
        if scale < _TINY or np.sum(ascending == var) > max(goal.thin * len(ascending) / 2, 3):
            scale = 0.0
        own = bank[2] / np.maximum(bank[0] - 1, 1)
        noise = noise_near(own, bank[1], ascending, goal.alpha)
        # Among ties at the VaR, the few scenarios that have shown a rare payoff speak for all.
        noise = noise or float(own[rows].mean()) * (not scale)
        blur = math.sqrt(noise / draws)
        below = ascending[_order.var_rank(max(1 - 4 * goal.tail, 0), len(ascending))]
        pilot = Pilot(
            var=float(var),
            es=float(es),
            median=float(ascending[len(ascending) // 2]),
            scale=scale,
            scale_below=float(var - below) / math.log(4) if goal.tail < 0.25 else scale,
            noise=noise,
            errors=_order.sampling_errors(ascending, goal.alpha).tolist(),
            blur=blur,
            constant=bool(ascending[0] == ascending[-1]),
        )
        answer.update(pilot.known, budget.spent)
        answer.levels = levels_by_draws(bank[0])
        if count < wanted:
            answer.known = Answer().known if population.count * goal.thin < 1 else answer.known
            budget.require(math.inf)
        if not session.engine.has_inner or (
            blur <= _RESOLVED * scale and (scale or draws >= TIE_DRAWS)
        ):
            return vars(pilot)
        errors = np.sqrt(np.maximum(own, noise) / bank[0])
        rows = np.flatnonzero(bank[1] + _CLEARLY * errors >= var)
        draws *= 4 if blur > 2 * _RESOLVED * scale else 2
        added = np.minimum(draws - bank[0, rows], 7 * bank[0, rows]).astype(np.intp)
        if budget.spent + added.sum() > max(_MOST_COST, _MOST_SHARE * goal.max_cost):
            break
        budget.require(added.sum() + 2 * population.count)
        fresh = population.revisit(f"pilot/visit {visit}", visit, rows, added)
        budget.charge(fresh.drawn, added.sum())
        bank = pool(bank, rows, added, fresh)
    return {**vars(pilot), "scale": 0.0}
