"""What a checkpoint of format 1 brings to `estimate`: its answer, or a part of the new one."""

import dataclasses
import math

import numpy as np

from mlsa_rs._api.outcome import Outcome
from mlsa_rs._design.goal import Goal
from mlsa_rs._design.source import Source
from mlsa_rs._estimator.state import Answer, Estimate
from mlsa_rs._execution.format1 import given, sampled
from mlsa_rs._execution.format1.parts import Reading
from mlsa_rs._execution.migration import LADDER
from mlsa_rs._execution.session import Session
from mlsa_rs._results.parts import Trace
from mlsa_rs._results.result import Result

#: The variance of the VaR, times the payoffs, over one payoff's: what `estimate` usually reaches.
_INEFFICIENCY = 4.0


def read(session: Session, goal: Goal, scenarios: Source) -> Reading:
    entries, engine = session.journal.entries, session.engine
    ladder = entries.get(LADDER, {})
    if scenarios.size:
        reading = given.read(ladder, goal, session.words, noisy=engine.has_inner)
    else:
        reading = sampled.read(ladder, goal, engine.probed)
    reading.finished &= "estimate" not in entries
    return reading


def rest(goal: Goal, earlier: Reading) -> Goal:
    """The goal, less what was spent."""
    return dataclasses.replace(
        goal,
        max_payoffs=goal.max_payoffs - earlier.n_inner,
        max_cost=goal.max_cost - earlier.n_inner - earlier.n_outer,
    )


def answer(earlier: Reading) -> Answer | None:
    """The unfinished rounds as an answer, worth the payoffs that would now give its variance."""
    if (known := earlier.known) is None:
        return None
    error = known.covariance[0, 0] + known.allowance[0] ** 2
    worth = min(
        max(_INEFFICIENCY * earlier.noise / max(error, 1e-300), earlier.n_inner / 100),
        earlier.n_inner,
    )
    level = Estimate(known, 0.0)
    return Answer((level,), 0.0, math.inf, worth, 0.0)


def result(outcome: Outcome) -> Result:
    """The result of a call that had ended."""
    earlier, alpha = outcome.earlier, outcome.estimator.goal.alphas[0]
    assert earlier.known is not None
    path = [[earlier.n_outer + earlier.n_inner, *earlier.known.centre]]
    return Result._of(
        earlier.known,
        earlier.known.centre,
        alpha=alpha,
        trusted=not earlier.message,
        message=earlier.message,
        n_outer=earlier.n_outer,
        n_inner=earlier.n_inner,
        levels=tuple(earlier.levels),
        seed=outcome.estimator.seed,
        _traces=(Trace("estimate so far", np.array(path)),),
        _audit=outcome.audit,
        **outcome.of_the_set(earlier.losses, alpha, earlier.tail_rows),
    )
