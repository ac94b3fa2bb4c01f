"""Draws the scenarios that the proxy is fitted to, and decides whether it helps."""

import math

import numpy as np

from mlsa_rs._estimate import regression
from mlsa_rs._estimate.design import Belief
from mlsa_rs._estimate.goal import Budget, Goal
from mlsa_rs._execution.session import Purpose, Session
from mlsa_rs._execution.survey import Answers, Population
from mlsa_rs._types import Json

#: Rows to fit to: a base, and more for each factor, within a bound on the numbers held.
_BASE_ROWS = 500
_ROWS_A_FACTOR = 24
_MOST_NUMBERS = 2**21
#: A proxy that leaves more than this share of the loss's variance is set aside.
_USELESS = 0.6
#: The error that is tolerated in a guess, as a share of its distance from the VaR.
_LENIENCE = 0.15
#: The least chance of being drawn for a scenario that the proxy puts in the tail.
_IN_TAIL = 0.4


def rows_wanted(factors: int) -> int:
    return min(_BASE_ROWS + _ROWS_A_FACTOR * factors, _MOST_NUMBERS // factors)


def _draw(
    session: Session,
    goal: Goal,
    budget: Budget,
    name: str,
    number: int,
    belief: Belief,
    allowance: float,
) -> tuple[Answers, int]:
    """Scenarios with their inner means, and the draws behind each. A proxy picks them if it can."""
    columns = session.engine.factors
    rows = rows_wanted(columns)
    near, share = None, 1.0
    if belief.proxy:
        width = max(1.5 * math.sqrt(belief.misfit), 0.5 * belief.scale)
        near = {
            "proxy": belief.proxy,
            "centre": belief.threshold,
            "width": width,
            "below": goal.thin / 2,
            "above": _IN_TAIL,
        }
        trial = Population.of(session, Purpose.TRAINING, 2 * number + 1, 20 / goal.thin, 2)
        budget.require(2 * trial.count)
        picked = len(trial.visit(f"{name}/trial", 1, near=near).mean)
        budget.charge(trial.count, picked)
        share = (picked + 1) / (trial.count + 1)
    # Past the draws that resolve the loss as finely as the rounds do, more would tell nothing.
    draws = math.ceil(max(min(allowance / rows, 2 * belief.noise / belief.resolution**2), 2))
    population = Population.of(
        session, Purpose.TRAINING, 2 * number, rows / share, 1 + share * draws
    )
    budget.require(2 * (population.count + rows * draws))
    answers = population.visit(f"{name}/rows", draws, columns=columns, near=near, share=share)
    budget.charge(answers.drawn, len(answers.mean) * draws)
    return answers, draws


def train(
    session: Session,
    goal: Goal,
    budget: Budget,
    name: str,
    number: int,
    belief: Belief,
    allowance: float,
) -> Json:
    """Fit a proxy afresh, at a cost of about `allowance`. It is None if it would not help."""
    answers, draws = _draw(session, goal, budget, name, number, belief, allowance)
    outcome: Json = {"proxy": None, "misfit": 0.0, "discrete": False}
    if len(answers.mean) < 32:
        return outcome
    some = answers.factors[:256]
    outcome["discrete"] = len({row.tobytes() for row in some}) < 0.8 * len(some)
    floor = belief.noise / draws + belief.misfit + belief.resolution**2
    distance = answers.guess - belief.threshold if belief.proxy else np.zeros(len(answers.mean))
    weights = lenient = floor / (floor + (_LENIENCE * distance) ** 2)
    found = regression.fit(answers.factors, answers.mean, weights)
    if found and belief.proxy:
        # Losses that no simple term can follow should not bend the fit; the doubt covers them.
        weights = weights / np.maximum(
            (answers.mean - found.guesses) ** 2 * weights / (9 * floor), 1
        )
        if (weights < 0.25 * lenient).any():
            found = regression.fit(answers.factors, answers.mean, weights)
    if found is None:
        return outcome

    # What is left of the residuals once their own noise is taken out, where it matters.
    noise = answers.scatter / (draws * (draws - 1))
    surplus = (answers.mean - found.guesses) ** 2 - noise
    nearness = weights**4 / np.sum(weights**4)
    mean = float(nearness @ surplus)
    misfit = max(mean, 0) + math.sqrt(nearness**2 @ ((surplus - mean) / floor) ** 2) * floor
    total = belief.blind_law(goal)[1] if belief.proxy else answers.mean.var() - noise.mean()
    if misfit >= _USELESS * total:
        return outcome
    return {**outcome, "proxy": found.proxy, "misfit": misfit}
