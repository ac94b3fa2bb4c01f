"""What an old checkpoint leaves to be done once the call's own scenarios and goal are known."""

import dataclasses
import math

import numpy as np

from mlsa_rs._calls.outcome import Outcome
from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.design.request import Request
from mlsa_rs._estimator.scenarios.source import Source
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._legacy import ladder
from mlsa_rs._legacy.format1_rounds import Reading
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._report.records import Trace
from mlsa_rs._results.result import Result
from mlsa_rs._runtime.session import Session
from mlsa_rs._stats.intervals import StoredUncertainty, Uncertainty, Value
from mlsa_rs._types import Array, Indices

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


def adopted(
    state: State, request: Request | None, source: Source, width: int
) -> tuple[State, Request | None]:
    """The same with today's factors, of which a scenario has `width`."""
    drawn = state.sample.drawn_by_round if state.sample else {}
    drawn |= {request.number: request.drawn} if request else {}

    def fresh(ids: Indices, stored: Array) -> Array | None:
        if not len(ids) or (stored.shape[1] == width and not source.size):
            return None
        distinct, places = np.unique(ids, return_inverse=True)
        factors = source.factors_at(distinct, drawn)[places]
        same = factors.shape == stored.shape and np.allclose(factors, stored, 1e-9, 0)
        return None if same else factors

    if (sample := state.sample) and (factors := fresh(sample.ids, sample.factors)) is not None:
        axes = Axes.of(factors[sample.round == sample.round.min()])
        state = state.but(sample=dataclasses.replace(sample, factors=factors), axes=axes)
    if request and (picked := request.picked):
        factors = fresh(picked.ids, picked.factors)
        request = (
            request if factors is None else request.but(picked=picked._replace(factors=factors))
        )
    return state, request
