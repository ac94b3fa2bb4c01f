"""`estimate`, the front door, and `compare`, which is the same for several variants."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from typing import Any, cast, overload

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._api.driver import Driver
from mlsa_rs._calls import arguments
from mlsa_rs._calls.arguments import GOAL_SETTINGS, Reader, read_goal, read_levels, settings_of
from mlsa_rs._calls.earlier import PLAIN, Earlier
from mlsa_rs._calls.outcome import Compared, Outcome
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._errors import ConvergenceWarning, ModelError
from mlsa_rs._estimator.design.goal import DEFAULT_MAX_COST, FORMULAS, Settings, for_cheap_payoffs
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.joint import Joint
from mlsa_rs._estimator.scenarios.sampled import Sampled
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.habits import PROBLEMS
from mlsa_rs._legacy import ESTIMATOR, resume
from mlsa_rs._report.records import Audit
from mlsa_rs._report.text import plain
from mlsa_rs._results.comparison import Comparison
from mlsa_rs._results.profile import Profile
from mlsa_rs._results.result import Result
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._runtime.session import Execution, Purpose, Session, fingerprint, open_session
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Json, Rng
from mlsa_rs.models._base import BaseModel, check_model
from mlsa_rs.models._numpy import Model
from mlsa_rs.models._variants import Variants

_GUIDE_SAMPLE = 1024


def _sampled(session: Session) -> Sampled:
    if not session.engine.repeatable:
        raise ModelError(
            "outer gave different scenarios for the same generator. It must take all its "
            "randomness from the rng that it is given, not from np.random or a state of its own."
        )
    engine, key = session.engine, partial(session.key, Purpose.SCENARIOS)
    shape = engine.shape if engine.interpreter else (engine.factors,)
    stratified = bool(engine.from_normals)
    return Sampled(session.run, key, engine.width, engine.titles, shape, stratified=stratified)


def _design(engine: Engine, *, dear: bool) -> Settings:
    """Payoffs are `dear` if the caller has set a limit to them."""
    if dear or not (engine.cheap or engine.tame):
        return Settings().for_lines_of(engine.paths)
    return FORMULAS if engine.tame else for_cheap_payoffs(engine.unit)


def _plain(session: Session, table: arguments.Table | None) -> Array:
    """The factors of some of today's scenarios."""
    if table:
        return table.factors
    return session.engine.draw(session.key(Purpose.FINGERPRINT, 2), 0, PLAIN)[1]


def _with_history(session: Session, settings: Json) -> Json:
    """The settings, with those of earlier calls on this checkpoint: the seed alone repeats none."""
    this = {name: value for name, value in settings.items() if name != "max_time"}
    calls: list[Json] = session.journal.entries.setdefault("calls", [])
    if this not in calls[-1:]:
        calls.append(this)
    return {**settings, "resumed_from": calls[:-1]} if len(calls) > 1 else settings


def _stored_result(entries: Json, settings: Json) -> Json | None:
    """The checkpoint's result, if a call with this goal has run to its end."""
    if not entries.get("ended"):
        return None
    stored: Json = entries["result"]
    same = all(stored["settings"][name] == plain(settings[name]) for name in GOAL_SETTINGS)
    return stored if same else None


def _guide_sample(session: Session) -> Array:
    """Numbers by which a checkpoint knows the proxy of scenarios that are drawn."""
    factors = session.engine.draw(session.key(Purpose.FINGERPRINT, 1), 0, _GUIDE_SAMPLE)[1]
    return batches.signature(np.ascontiguousarray(factors[:, -1]))


@overload
def estimate(model: BaseModel, alpha: float, **options: Any) -> Result: ...


@overload
def estimate(model: BaseModel, alpha: Iterable[float], **options: Any) -> Profile: ...


def estimate(  # type: ignore[misc]
    model: BaseModel,
    alpha: float | Iterable[float],
    *,
    max_payoffs: float | None = None,
    contributions: bool | str = False,
    proxy: Callable[[Any], Any] | str | Array | None = None,
    earlier: Valuations | Sequence[Valuations] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    target: str = "both",
    confidence_level: float = 0.95,
    max_cost: float = DEFAULT_MAX_COST,
    max_time: float | None = None,
    rng: Rng = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result | Profile:
    """Estimate VaR and ES on a budget of payoffs, or to a tolerance.

    If the goal is not reached, the best result so far comes back with `converged=False`, and a
    `ConvergenceWarning` says why. `trusted` then tells whether its intervals still hold.

    Parameters
    ----------
    model
        A `Model`, a function under `jit`, or one of `mlsa_rs.models`. Losses are positive.
    alpha
        The risk level, such as 0.995. A list of levels gives a `Profile` of them from one run.
    max_payoffs
        The most payoffs (inner paths) to ask of the model. Without a tolerance, the goal is to
        spend them well. With one, the run stops at whichever comes first.
    contributions
        True, to split VaR and ES over the model's parts or a book's positions. For a book it may be
        a column of the positions to group them by. The tolerance is still on the totals.
    proxy
        Your own function from scenarios to approximate losses, to be tested: see
        `Diagnostics.proxy_error`. It steers the run, and the intervals hold however wrong it is.
        For given scenarios it may be its values, or the name of their column.
    earlier
        `Valuations` of scenarios with the same columns, or a list of them: last quarter's
        `result.valuations`, or a fitting set. They only help the proxy, and cannot bias the answer.
    rtol, atol
        Each interval's half-width is to be at most max(atol, rtol * |value|). Without
        `max_payoffs`, `rtol` is 0.01 by default.
    target
        Which of the two matter: "both", "var" or "es".
    confidence_level
        The level of the intervals.
    max_cost, max_time
        Limits on scenarios drawn plus payoffs evaluated, and on seconds. Calls of the model that
        are under way at `max_time` are waited for, and used.
    rng
        None, an int, a `SeedSequence` or a `Generator`. One seed gives the same bits with any
        `workers` or `executor`, and after a resume.
    workers
        Threads to use, by default one for each core that the process may use. With an executor,
        how many of its workers to keep busy.
    executor
        A `concurrent.futures.Executor` or a Dask `Client`, to do the work in place of threads.
    checkpoint
        A file that keeps the work done. The same call goes on from it, and so does one with a
        tighter tolerance or a larger budget.
    progress
        Whether to show a bar. By default, long runs in a terminal or a notebook do.

    Notes
    -----
    A regression P of the loss on the scenario gives a first answer, and the payoffs measure the
    error of that answer. With N a standard normal and risk the pair (VaR, ES)::

        risk(X)  ~  risk(W)  +  risk(X + hN) - risk(W + hN),    W = P + tN

    t is the size of what P misses. The first term comes from a large pool of scenarios, and the
    difference from an importance sample along P. The manual's page on the method has the equations
    and the assumptions.

    References
    ----------
    Crépey, Frikha, Louzi and Pagès, "Asymptotic Error Analysis of Multilevel Stochastic
    Approximations for the Value-at-Risk and Expected Shortfall", arXiv 2311.15333.

    Examples
    --------
    >>> from mlsa_rs import models
    >>> result = estimate(models.BachelierSwap(), alpha=0.995, max_payoffs=100_000, rng=1)
    >>> round(result.es), result.trusted
    (6, True)
    """
    levels, wanted = read_levels(alpha), arguments.wanted_parts(contributions)
    if max_time is not None:
        max_time = _checks.real("max_time", max_time, above=0, most=math.inf)
    goal = read_goal(levels, max_payoffs, rtol, atol, target, confidence_level, max_cost)
    goal = dataclasses.replace(goal, persistent=goal.persistent or max_time is not None)
    past = Earlier.of(earlier)
    check_model(model)._check_level(goal.alphas[-1])
    first = model.models[0] if isinstance(model, Variants) else model
    table = arguments.Table.of(first, proxy) if isinstance(first, Model) and first._given else None
    given, guide = table and len(table.factors), None if table else arguments.guide_of(proxy)

    def samples(session: Session, names: Collection[str] | None) -> dict[str, Array]:
        own = table.samples() if table else {"proxy": _guide_sample(session)} if guide else {}
        return (
            fingerprint(session, names or (), goal.alphas[0], given)
            | model._samples()
            | own
            | past.samples()
        )

    recipe = partial(arguments.engine_of, model, wanted, guide)
    call = {
        "call": "estimate" if first is model else "compare",
        "estimator": ESTIMATOR,
        "model": model._identity(),
        "alpha": levels,
        "contributions": wanted or None,
        "proxy": proxy is not None or None,
        "earlier": past.sizes,
        "paths": first.paths if isinstance(first, Model) else None,
    }
    execution = Execution(rng, workers, executor, checkpoint, progress)
    with open_session(recipe, execution, call, samples) as session:
        session.deadline = session.began + (max_time or math.inf)
        scenarios = table.given(session.seed) if table else _sampled(session)
        entries, parts = session.journal.entries, session.engine.parts
        if parts and entries.setdefault("parts", list(parts)) != list(parts):
            raise session.journal.refuse("is from a model with other parts")
        engine = session.engine
        goal = dataclasses.replace(
            goal, parts=len(parts), guided=proxy is not None, paths=engine.paths, tame=engine.tame
        )
        asked = {
            "max_time": max_time,
            "contributions": wanted,
            "proxy": arguments.proxy_name(proxy),
        }
        settings = settings_of(levels, goal) | asked | past.settings
        before = resume.read(session, goal, scenarios)
        if not before.finished:
            settings = _with_history(session, settings)
        lessons, unused = past.taught(partial(_plain, session, table), scenarios.titles, goal)
        session.salt = past.salt
        audit = Audit(
            "estimate",
            settings,
            model._describe(),
            [*model._ignored(), *unused],
            [
                *model._warnings(),
                *past.warnings(),
                *arguments.width_notes(
                    engine.width, table.factors.shape[1] - goal.guided if table else engine.factors
                ),
            ],
        )
        estimator = Estimator(
            scenarios,
            resume.rest(goal, before),
            session.seed,
            engine.has_inner,
            _design(engine, dear=max_payoffs is not None),
            foreign=engine.foreign,
            lessons=lessons,
            sketch=engine.sketch,
        )
        reader = table.reader if table else Reader(guide=guide)
        whole = Outcome(estimator, scenarios, reader, audit, parts, before, session.began)
        outcome: Any = whole
        if isinstance(model, Variants):
            estimator = Joint.of(estimator, tuple(map(len, engine.columns)))
            outcome = Compared.of(whole, estimator, model, engine.columns)

        def watch(state: State) -> None:
            session.progress.expect(
                state.n_inner, outcome.expected(state), outcome.precision(state)
            )
            if (
                session.journal.on_disk
                and estimator.members(state)[0][1].answer
                and not state.progress.rounds
            ):
                entries["result"] = outcome.result(state).to_dict()

        start = State(
            n_outer=given or engine.probed + PLAIN * bool(lessons), earlier=resume.answer(before)
        )
        width = len(table.factors.T) if table else engine.factors + (guide is not None)
        driver = Driver(session, estimator, scenarios, watch, width)
        result: Result | Profile
        if before.finished:
            session.journal.leave()
            result = resume.result(outcome)
        elif stored := _stored_result(entries, settings):
            session.journal.leave()
            result = outcome.as_stored(stored, driver.resumed(start)[0])
        else:
            entries["ended"] = False
            watch(start)
            state, late = driver.run(start)
            result = outcome.result(state, late=late, defect=PROBLEMS.get(driver.drawing, ""))
            session.progress.expect(
                state.n_inner, outcome.expected(state) if late else 0, outcome.precision(state)
            )
            if session.journal.on_disk:
                entries.update(result=result.to_dict(), ended=not late)
    if result._message:
        warnings.warn(result._message, ConvergenceWarning, stacklevel=2 + (first is not model))
    return result


def compare(
    models: Mapping[str, BaseModel], alpha: float | Iterable[float], **options: Any
) -> Comparison:
    """Estimate VaR and ES of several variants together, with intervals for their differences.

    All variants are valued on the same scenarios and the same seeds, so most of their errors cancel
    in a difference. For that, let each draw its inner paths from the `rng` in the same way.

    Parameters
    ----------
    models
        From 2 to 20 models of the same scenarios, by name.
    alpha, options
        As for `estimate`. `max_payoffs` is for each model, and a tolerance applies to each one's
        own figures. The run goes on until all have met it.

    Examples
    --------
    >>> from mlsa_rs import Model
    >>> def holding(size):
    ...     def inner(rng, y, k):
    ...         return size * (y[:, None] + rng.standard_normal((len(y), k)))
    ...     return Model(lambda rng, n: rng.standard_normal(n), inner)
    >>> both = compare({"today": holding(1), "hedged": holding(0.9)}, 0.99, max_payoffs=2e4, rng=1)
    >>> round(both.difference("hedged", "today").var.value, 1)
    -0.2
    """
    return cast(Comparison, estimate(Variants(models), alpha, **options))
