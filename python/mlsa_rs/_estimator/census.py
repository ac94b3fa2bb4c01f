"""A given set whose losses are exact needs no estimate: each is asked for once."""

import dataclasses

import numpy as np

from mlsa_rs._estimator.goal import Goal
from mlsa_rs._estimator.record import counted
from mlsa_rs._estimator.state import Answer, Estimate, Request, State
from mlsa_rs._measures.law import Law
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._types import Array


def ask(size: int) -> Request:
    return Request.empty(0, last=True).extended(np.arange(size), 1)


def tell(state: State, goal: Goal, losses: Array) -> State:
    state = dataclasses.replace(state, n_inner=int(np.isfinite(losses).sum()), requests=1)
    if np.isnan(losses).any():
        return state
    law, levels = Law.of_points(losses, np.ones(len(losses))), []
    for alpha in goal.alphas:
        var = law.quantile(1 - alpha)
        pair = np.array([var, law.shortfall(1 - alpha, var)])
        known = Uncertainty(pair, np.zeros((2, 2)), np.zeros(2))
        levels.append(Estimate(known, np.zeros(2), law.scale(1 - alpha), 0.0, np.zeros(2), ()))
    answer = Answer(tuple(levels), law.mean, 0.0, len(losses), np.inf)
    depths = counted(state.depths, np.ones(len(losses)))
    return dataclasses.replace(state, exact=losses, depths=depths).answered(
        answer, goal.confidence_level
    )
