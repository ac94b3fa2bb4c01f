"""What a checkpoint of format 1 brings to `estimate`: its answer, or a part of the new one."""

import dataclasses
import math

import numpy as np

from mlsa_rs._api.outcome import Outcome
from mlsa_rs._design.goal import Goal
from mlsa_rs._design.source import Source
from mlsa_rs._execution.migration import Reading, ladder
from mlsa_rs._execution.session import Session
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._results.intervals import StoredUncertainty, Uncertainty, Value
from mlsa_rs._results.parts import Trace
from mlsa_rs._results.result import Result

#: The variance of the VaR, times the payoffs, over one payoff's: what `estimate` usually reaches.
_INEFFICIENCY = 4.0


def read(session: Session, goal: Goal, scenarios: Source) -> Reading:
    engine, words = session.engine, session.words if scenarios.size else None
    return ladder(session.journal.entries, goal, words, engine.probed, noisy=engine.has_inner)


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
    level = Estimate(Uncertainty(known.centre, known.covariance, known.allowance), 0.0)
    return Answer((level,), 0.0, math.inf, worth)


def result(outcome: Outcome) -> Result:
    """The result of a call that had ended."""
    earlier, alpha = outcome.earlier, outcome.estimator.goal.alphas[0]
    known, level = earlier.known, outcome.estimator.goal.confidence_level
    assert known is not None
    var, es = map(Value.about, known.centre.tolist(), known.half_widths(level).tolist())
    path = [[earlier.n_outer + earlier.n_inner, *known.centre]]
    return Result._of(
        StoredUncertainty(
            known.centre, known.covariance, known.allowance, level=level, ends=(var, es)
        ),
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
