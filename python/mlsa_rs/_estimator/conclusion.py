"""Brings the proxy, its law, the working model and the answer up to date."""

import dataclasses
import math
from functools import partial

import numpy as np

from mlsa_rs._design import schedule
from mlsa_rs._design.goal import Goal
from mlsa_rs._design.source import Focus, Source
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import answer as answers
from mlsa_rs._inference import belief as working
from mlsa_rs._inference import weights
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.fit import Fit, fit
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array, Indices


def _fit_variance(found: Fit, place: Indices, weights: Array) -> float:
    """The posterior variance of a weighted sum of the proxy over the picks."""
    return float(np.sum((found.spread @ np.bincount(place, weights)) ** 2))


def _pool_size(state: State, goal: Goal, settings: Settings, limit: float, *, last: bool) -> int:
    least = settings.pool_tail / min(min(alpha, 1 - alpha) for alpha in goal.alphas)
    least = max(least, settings.least_pool)
    held = state.n_inner - (state.retired.payoffs if state.retired else 0)
    # On a budget, the pools before the last serve the plan, which must see the law's kinks.
    wanted, most = min(held, settings.free_pool / 4), settings.pool_a_payoff * held
    if state.own and state.belief and (last or goal.has_tolerance):
        belief, wanted = state.belief, 0.0
        for level in state.own.levels:
            var = np.array((level.known.centre[0] - state.origin) / state.unit)
            # No design brings the inner variance of a payoff much below three times its noise.
            inner = 3 * state.unit**2 * float(belief.noise_of(var) + belief.scatter) / held
            outer = float(np.max(level.outer * goal.wanted)) * belief.law.count
            equal = outer / max(inner, 1e-200)
            cheapest = settings.pool_bias * math.sqrt(equal * held)
            size = cheapest if goal.has_tolerance else equal / settings.pool_variance
            if belief.law.worth > 1:
                # The variance of a stratified pool falls with the square of its size.
                size = min(size, math.sqrt(equal * belief.law.count / settings.pool_variance))
            wanted = max(wanted, size)
    if last:
        most = max(most, settings.free_pool)
        # What `max_cost` keeps for scenarios is of no other use now.
        wanted = limit if limit < most else wanted
    return max(int(min(max(min(wanted, most), least), limit)), 1)


def conclude(
    state: State, source: Source, goal: Goal, settings: Settings, pool_limit: float, *, last: bool
) -> State:
    """Refit the proxy, draw its law, and bring the answer up to date."""
    picks, before, size = state.picks, state.belief, source.size
    assert picks is not None
    assert state.proxy is not None
    tail, pooled = 1 - goal.alphas[0], working.by_scenario(picks, state.stages)
    scatter, noise = 0.0, np.ones(len(pooled.row))
    if before is not None:
        # A quiet region counts no more than the tail does, which is where the fit matters.
        floor = before.noise_of(np.array(before.law.quantile(tail, before.scatter**0.5)))
        noise = np.maximum(before.noise_of(picks.guess[pooled.row]), floor)
        scatter = before.scatter
    variances = scatter + noise / pooled.paths + 1e-30
    found = fit(
        state.proxy,
        picks.factors[pooled.row],
        pooled.mean,
        1 / variances,
        settings,
        guided=goal.guided,
    )
    picks = dataclasses.replace(picks, guess=found.left_out[pooled.place])
    state = dataclasses.replace(state, picks=picks, proxy=found.proxy)

    rough = Law.of_points(picks.guess, weights.first_weights(picks, state.stages, 0, 1))
    count = _pool_size(state, goal, settings, pool_limit, last=last)
    focus = Focus.of(rough, goal.alphas)
    law = source.law(found.proxy, state.guesses, focus, count, state.requests)
    belief = working.learn(picks, state.stages, found.doubt[pooled.place], law, tail, before)
    state = dataclasses.replace(
        state, belief=belief, n_outer=state.n_outer + (0 if size else count)
    )

    if goal.has_tolerance and (state.retired or 2 * len(picks) > settings.most_picks[1]):
        # Answers that will be averaged are not damped: noise averages out, and a bias does not.
        settings = dataclasses.replace(settings, shrinkage=0.0)
    latest = answers.assess(
        state, partial(_fit_variance, found, pooled.place), goal, size, settings
    )
    own = answers.pooled(state.retired, latest)
    answer = answers.pooled(state.inherited, own)
    biased = any(
        (goal.wanted * new.shown_bias > np.sqrt(np.diag(level.known.covariance)) / 2).any()
        for new, level in zip(latest.levels, answer.levels, strict=True)
    )
    return dataclasses.replace(
        state.answered(answer, goal.confidence_level),
        own=own,
        refinement=state.refinement * (settings.refinement if biased else 1),
        strikes=state.strikes + 1 if schedule.unfit(answer, goal) else 0,
    )
