"""What an old checkpoint leaves to be done once the call's own scenarios and goal are known."""

import math
from functools import partial

import numpy as np

from mlsa_rs._calls.outcome import Inheritance, Outcome
from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.scenarios.given import Given
from mlsa_rs._estimator.scenarios.source import Source
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._legacy import LADDER, RELEASED, format1_given, format1_sampled, format2_figures
from mlsa_rs._legacy.format1_rounds import Call, Reading
from mlsa_rs._report.records import Trace
from mlsa_rs._report.text import plain
from mlsa_rs._results.result import Result
from mlsa_rs._runtime.session import Session
from mlsa_rs._stats.intervals import StoredUncertainty, Uncertainty, Value
from mlsa_rs._tables import batches
from mlsa_rs._types import Json

#: The variance of the VaR, times the payoffs, over one payoff's: what `estimate` usually reaches.
_INEFFICIENCY = 4.0
#: A job of version 1 read no wider scenario than this.
_RELEASED_FACTORS = 1024


def _ladder(session: Session, goal: Goal, scenarios: Source) -> Reading:
    """What an `estimate` of format 1 had found."""
    journal = session.journal.entries[LADDER]
    engine = session.engine
    call = Call(goal.alphas[0], goal.rtol, goal.atol, goal.target, goal.confidence_level)
    if scenarios.size:
        return format1_given.read_race(journal, call, session.words, noisy=engine.has_inner)
    return format1_sampled.read_rounds(journal, call, engine.probed)


def _answer(earlier: Reading) -> Answer | None:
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


def _result(earlier: Reading, outcome: Outcome) -> Result:
    """The result of a call that had ended."""
    alpha = outcome.estimator.goal.alphas[0]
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


def run(session: Session, goal: Goal, scenarios: Source) -> Inheritance:
    entries = session.journal.entries
    if LADDER not in entries:
        return Inheritance()
    earlier = _ladder(session, goal, scenarios)
    ended = earlier.finished and "estimate" not in entries
    result = partial(_result, earlier) if ended else None
    return Inheritance(earlier.n_outer, earlier.n_inner, _answer(earlier), result)


def _as_version_1(entries: Json, given: Given, outcome: Outcome, document: Json) -> None:
    """Such a job had other factors: the identifiers too, and no text."""
    factors = batches.numbers(given.scenarios, outcome.reader.names)
    if factors.shape[1] > _RELEASED_FACTORS:
        factors = factors[:, :0]
    if outcome.estimator.goal.guided:
        factors = np.column_stack([factors, given.factors[:, -1]])
    state = entries.pop(RELEASED)
    format2_figures.as_released(state, document)
    losses = format2_figures.losses_of(state, factors)
    for level in document.get("results", [document]):
        level.update(plain(outcome.of_the_set(losses, level["alpha"])))


def job(entries: Json, given: Given) -> Inheritance:
    return Inheritance(
        amend=partial(_as_version_1, entries, given) if RELEASED in entries else None
    )
