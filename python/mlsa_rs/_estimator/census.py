"""A given set whose losses are exact needs no estimate: each is asked for once."""

import dataclasses
import math

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.record import counted
from mlsa_rs._estimator.state import Answer, Estimate, Race, Request, State
from mlsa_rs._measures.law import Law
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._types import Array


def ask(size: int) -> Request:
    return Request.empty(0, last=True).extended(np.arange(size), 1)


def tell(state: State, goal: Goal, masses: Array, losses: Array, parts: Array | None) -> State:
    """The answer, and the losses as a race that has nothing left to do."""
    state = dataclasses.replace(state, n_inner=int(np.isfinite(losses).sum()), requests=1)
    if np.isnan(losses).any():
        return state
    law, ones = Law.of_points(losses, masses), np.ones(len(losses))
    levels = tuple(
        Estimate(Uncertainty(law.measures(tail), np.zeros((2, 2)), np.zeros(2)), law.scale(tail))
        for tail in (1 - alpha for alpha in goal.alphas)
    )
    held = None if parts is None else np.array([parts, 0 * parts])
    race = Race(masses, ones, losses, 0 * ones, 0 * ones, 0.0, held)
    state = dataclasses.replace(state, race=race, depths=counted(state.depths, ones))
    return state.answered(
        Answer(levels, law.mean, 0.0, len(losses), math.inf), goal.confidence_level
    )
