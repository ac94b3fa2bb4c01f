"""Reads a goal from a call's arguments."""

import itertools
import math
from typing import Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._design.goal import DEFAULT_MAX_COST, TARGETS, Goal
from mlsa_rs._types import Json

_DEFAULT_RTOL = 0.01
_MOST_LEVELS = 100
GOAL_SETTINGS = ("rtol", "atol", "target", "confidence_level", "max_cost", "max_payoffs")


def read_levels(alpha: Any) -> float | list[float]:
    """One level, or a list of distinct ones in ascending order."""
    if isinstance(alpha, str | bytes) or not np.iterable(alpha):
        return _checks.risk_level(alpha, 1)
    levels: list[float] = []
    for each in itertools.islice(alpha, _MOST_LEVELS + 1):
        levels.append(_checks.risk_level(each, 1))
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise ValueError(f"alpha must hold from 1 to {_MOST_LEVELS} levels.")
    for low, high in itertools.pairwise(sorted(levels)):
        if high - low < 1e-12:
            raise ValueError(f"alpha has the level {low:g} twice.")
    return sorted(levels)


def read_goal(
    alpha: float | list[float],
    max_payoffs: object,
    rtol: object,
    atol: object,
    target: object,
    confidence_level: object,
    max_cost: object,
) -> Goal:
    budget = math.inf if max_payoffs is None else _checks.whole("max_payoffs", max_payoffs)
    if rtol is None:
        rtol = _DEFAULT_RTOL if max_payoffs is None else 0
    cost = _checks.real("max_cost", max_cost, least=1, most=math.inf)
    goal = Goal(
        tuple(alpha) if isinstance(alpha, list) else (alpha,),
        rtol=_checks.real("rtol", rtol, least=0, below=1),
        atol=0.0 if atol is None else _checks.real("atol", atol, least=0),
        target=_checks.choice("target", target, TARGETS),
        confidence_level=_checks.probability("confidence_level", confidence_level),
        max_payoffs=budget,
        max_cost=cost,
        persistent=max_payoffs is not None or cost < DEFAULT_MAX_COST,
    )
    if not goal.has_tolerance and max_payoffs is None:
        raise ValueError("rtol and atol cannot both be zero, unless max_payoffs is the goal.")
    return goal


def settings_of(alpha: float | list[float], goal: Goal) -> Json:
    """The goal, as an audit records it."""
    return {"alpha": alpha, **{name: getattr(goal, name) for name in GOAL_SETTINGS}}
