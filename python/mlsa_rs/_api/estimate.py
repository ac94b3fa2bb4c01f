"""`estimate`, the front door, and `compare`, which is the same for several variants."""

import dataclasses
import math
import os
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, cast, overload

import numpy as np

from mlsa_rs import _checks, _stored
from mlsa_rs._api.driver import Driver
from mlsa_rs._calls import arguments
from mlsa_rs._calls.arguments import (
    GOAL_SETTINGS,
    Guide,
    Reader,
    Table,
    read_goal,
    read_levels,
    settings_of,
)
from mlsa_rs._calls.earlier import PLAIN, Earlier
from mlsa_rs._calls.outcome import Compared, Inheritance, Outcome
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._errors import ConvergenceWarning, ModelError
from mlsa_rs._estimator.design.goal import (
    DEFAULT_MAX_COST,
    FORMULAS,
    Goal,
    Settings,
    for_cheap_payoffs,
)
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.joint import Joint
from mlsa_rs._estimator.scenarios.given import Given
from mlsa_rs._estimator.scenarios.sampled import Sampled
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.habits import PROBLEMS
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

#: The scenarios by whose losses a checkpoint knows the user's own proxy.
_GUIDE_SAMPLE = 1024


@dataclass(frozen=True)
class _Drawn:
    """Scenarios that the model draws, with the user's own proxy of their losses."""

    guide: Guide | None
    count = None

    @property
    def reader(self) -> Reader:
        return Reader(guide=self.guide)

    def factor_count(self, engine: Engine) -> int:
        """With the user's proxy, which is the last factor."""
        return engine.factors + (self.guide is not None)

    def source(self, session: Session) -> Sampled:
        engine = session.engine
        if not engine.repeatable:
            raise ModelError(
                "outer gave different scenarios for the same generator. It must take all its "
                "randomness from the rng that it is given, not from np.random or a state of its "
                "own."
            )
        key = partial(session.key, Purpose.SCENARIOS)
        shape = engine.shape if engine.interpreter or engine.matched else (engine.factors,)
        stratified = bool(engine.from_normals)
        return Sampled(session.run, key, engine.width, engine.titles, shape, stratified=stratified)

    def plain_factors(self, session: Session) -> Array:
        """Those of some ordinary scenarios."""
        return session.engine.draw(session.key(Purpose.FINGERPRINT, 2), 0, PLAIN)[1]

    def samples(self, session: Session) -> dict[str, Array]:
        """Numbers by which a checkpoint knows the user's proxy."""
        if self.guide is None:
            return {}
        factors = session.engine.draw(session.key(Purpose.FINGERPRINT, 1), 0, _GUIDE_SAMPLE)[1]
        return {"proxy": batches.signature(np.ascontiguousarray(factors[:, -1]))}


@dataclass(frozen=True)
class _Tabled:
    """The same for a given set. The table holds the proxy's losses, so the engine has no guide."""

    table: Table
    #: Each variant's scenarios, if those differ.
    matched: batches.Matched | None
    guide = None

    @property
    def count(self) -> int:
        return len(self.table.factors)

    @property
    def reader(self) -> Reader:
        return self.table.reader

    def factor_count(self, engine: Engine) -> int:
        return int(self.table.factors.shape[1])

    def source(self, session: Session) -> Given:
        given = self.table.given(session.seed)
        return dataclasses.replace(given, scenarios=self.matched) if self.matched else given

    def plain_factors(self, session: Session) -> Array:
        return self.table.factors

    def samples(self, session: Session) -> dict[str, Array]:
        return self.table.samples()


def _first(model: BaseModel) -> BaseModel:
    return model.models[0] if isinstance(model, Variants) else model


def _scenarios_of(model: BaseModel, proxy: Any) -> _Drawn | _Tabled:
    first = _first(model)
    if isinstance(first, Model) and first._given:
        return _Tabled(
            Table.of(first, proxy), model._tables if isinstance(model, Variants) else None
        )
    return _Drawn(arguments.guide_of(proxy))


@dataclass(frozen=True)
class _Call:
    """The arguments of `estimate`, once they are checked."""

    model: BaseModel
    levels: float | list[float]
    goal: Goal
    scenarios: _Drawn | _Tabled
    contributions: bool | str
    proxy: Any
    earlier: Earlier
    max_time: float | None

    @property
    def identity(self) -> Json:
        """What a checkpoint must have been made for."""
        first = _first(self.model)
        return {
            "call": "estimate" if first is self.model else "compare",
            "estimator": _stored.ESTIMATOR,
            "model": self.model._identity(),
            "alpha": self.levels,
            "contributions": self.contributions or None,
            "proxy": self.proxy is not None or None,
            "earlier": self.earlier.sizes,
            "paths": first.paths if isinstance(first, Model) else None,
        }

    def samples(self, session: Session, names: Collection[str] | None) -> dict[str, Array]:
        """Numbers by which a checkpoint knows the model."""
        of_proxy = self.scenarios.samples(session)
        losses = fingerprint(session, names or (), self.goal.alphas[0], self.scenarios.count)
        return losses | self.model._samples() | of_proxy | self.earlier.samples()

    @cached_property
    def settings(self) -> Json:
        """The arguments, as an audit records them."""
        return {
            **settings_of(self.levels, self.goal),
            "max_time": self.max_time,
            "contributions": self.contributions,
            "proxy": arguments.proxy_name(self.proxy),
            **self.earlier.settings,
        }

    def audit(self, engine: Engine, settings: Json, unused: Sequence[str]) -> Audit:
        factors = self.scenarios.factor_count(engine) - (self.proxy is not None)
        too_wide = arguments.width_notes(engine.width, factors)
        notes = [*self.model._warnings(), *self.earlier.warnings(), *too_wide]
        ignored = [*self.model._ignored(), *unused]
        described, holdings = self.model._describe(), self.model._held
        return Audit("estimate", settings, described, ignored, notes, holdings=holdings)


def _design(engine: Engine, *, dear: bool) -> Settings:
    """Payoffs are `dear` if the caller has set a limit to them."""
    if dear or not (engine.cheap or engine.tame):
        return Settings().for_lines_of(engine.paths)
    return FORMULAS if engine.tame else for_cheap_payoffs(engine.unit)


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


def _check_parts(session: Session) -> None:
    parts = list(session.engine.parts)
    if parts and session.journal.entries.setdefault("parts", parts) != parts:
        raise session.journal.refuse("is from a model with other parts")


def _goal_left(call: _Call, engine: Engine, spent: Inheritance) -> Goal:
    return dataclasses.replace(
        call.goal,
        max_payoffs=call.goal.max_payoffs - spent.n_inner,
        max_cost=call.goal.max_cost - spent.n_inner - spent.n_outer,
        parts=len(engine.parts),
        guided=call.proxy is not None,
        paths=engine.paths,
        tame=engine.tame,
    )


def _outcome(call: _Call, session: Session) -> Outcome:
    """The estimator of a call, in what turns its states into results."""
    engine = session.engine
    source = call.scenarios.source(session)
    _check_parts(session)
    width = call.scenarios.factor_count(engine)
    inheritance = _stored.inherited_run(session, call.goal, source, width)
    settings = call.settings if inheritance.result else _with_history(session, call.settings)
    goal = _goal_left(call, engine, inheritance)
    today = partial(call.scenarios.plain_factors, session)
    prior_fits, unused = call.earlier.fitted(today, source.titles, goal)
    estimator = Estimator(
        source,
        goal,
        session.seed,
        engine.has_inner,
        _design(engine, dear=math.isfinite(call.goal.max_payoffs)),
        draws_own_paths=engine.draws_own_paths,
        prior_fits=prior_fits,
        sketch=engine.sketch,
    )
    audit = call.audit(engine, settings, unused)
    reader = call.scenarios.reader
    return Outcome(estimator, source, reader, audit, engine.parts, session.began, inheritance)


def _watch(session: Session, outcome: Outcome | Compared, state: State) -> None:
    """Show the progress, and keep the result of each batch in the checkpoint."""
    session.progress.expect(state.n_inner, outcome.expected(state), outcome.precision(state))
    has_answer = outcome.estimator.members(state)[0][1].answer
    if session.journal.on_disk and has_answer and not state.progress.rounds:
        session.journal.entries["result"] = outcome.result(state).to_dict()


def _run(driver: Driver, outcome: Outcome | Compared, start: State) -> Any:
    session = driver.session
    session.journal.entries["ended"] = False
    driver.watch(start)
    state, late = driver.run(start)
    result = outcome.result(state, late=late, defect=PROBLEMS.get(driver.drawing, ""))
    expected = outcome.expected(state) if late else 0
    session.progress.expect(state.n_inner, expected, outcome.precision(state))
    if session.journal.on_disk:
        session.journal.entries.update(result=result.to_dict(), ended=not late)
    return result


def _result(call: _Call, session: Session) -> Any:
    """The result that the checkpoint holds, or else that of a run."""
    engine = session.engine
    session.salt = call.earlier.salt
    single = _outcome(call, session)
    # Taking up a stored run may need the workers, and a late result cannot be made without it.
    session.deadline = session.began + (call.max_time or math.inf)
    if single.inheritance.result:
        session.journal.leave()
        return single.inheritance.result(single)
    outcome: Outcome | Compared = single
    if isinstance(call.model, Variants):
        joint = Joint.of(single.estimator, tuple(map(len, engine.columns)))
        outcome = Compared.of(single, joint, call.model, engine)
    drawn = engine.probed + (PLAIN if call.earlier.sets else 0)
    start = State(n_outer=call.scenarios.count or drawn, earlier=single.inheritance.answer)
    driver = Driver(session, outcome.estimator, single.scenarios, partial(_watch, session, outcome))
    if stored := _stored_result(session.journal.entries, call.settings):
        session.journal.leave()
        return outcome.as_stored(stored, driver.last_state(start))
    return _run(driver, outcome, start)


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
    levels = read_levels(alpha)
    wanted = arguments.wanted_parts(contributions)
    if max_time is not None:
        max_time = _checks.real("max_time", max_time, above=0, most=math.inf)
    goal = read_goal(levels, max_payoffs, rtol, atol, target, confidence_level, max_cost)
    goal = dataclasses.replace(goal, persistent=goal.persistent or max_time is not None)
    past = Earlier.of(earlier)
    check_model(model)._check_level(goal.alphas[-1])
    scenarios = _scenarios_of(model, proxy)
    call = _Call(model, levels, goal, scenarios, wanted, proxy, past, max_time)

    recipe = partial(arguments.engine_of, model, wanted, scenarios.guide)
    execution = Execution(rng, workers, executor, checkpoint, progress)
    with open_session(recipe, execution, _stored.SCHEMA, call.identity, call.samples) as session:
        result: Result | Profile = _result(call, session)
    if result._message:
        caller = 3 if isinstance(model, Variants) else 2
        warnings.warn(result._message, ConvergenceWarning, stacklevel=caller)
    return result


def compare(
    models: Mapping[str, BaseModel], alpha: float | Iterable[float], **options: Any
) -> Comparison:
    """Estimate VaR and ES of several variants together, with intervals for their differences.

    All variants are valued on matching scenarios and the same seeds, so most of their errors cancel
    in a difference. For that, let each draw its inner paths from the `rng` in the same way.

    Parameters
    ----------
    models
        From 2 to 20 models, by name. Their scenarios may differ, as under a stress, if they match
        row by row: tables of one length and the same weights, or `outer`s that use their generator
        alike.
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
