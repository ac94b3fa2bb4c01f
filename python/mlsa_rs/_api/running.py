"""One call of the estimator on a model: from its checked arguments to its result."""

import dataclasses
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np

from mlsa_rs import _checks, _stored
from mlsa_rs._api.driver import Driver
from mlsa_rs._calls import arguments
from mlsa_rs._calls.arguments import (
    GOAL_SETTINGS,
    Guide,
    Reader,
    Table,
    settings_of,
)
from mlsa_rs._calls.earlier import PLAIN, Earlier
from mlsa_rs._calls.outcome import Compared, Inheritance, Outcome
from mlsa_rs._errors import ModelError
from mlsa_rs._estimator.design.goal import (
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
from mlsa_rs._inference.habits import PROBLEMS, Habits
from mlsa_rs._report.records import Audit
from mlsa_rs._report.text import plain
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._runtime.session import Execution, Purpose, Session, fingerprint, open_session
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Json
from mlsa_rs.models._base import BaseModel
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
        kind = {"stratified": bool(engine.from_normals), "tilted": bool(engine.ratio)}
        return Sampled(session.run, key, engine.width, engine.titles, shape, **kind)

    def plain_factors(self, session: Session) -> Array:
        """Those of some ordinary scenarios."""
        return session.engine.draw(session.key(Purpose.FINGERPRINT, 2), 0, PLAIN)[1]

    def samples(self, session: Session) -> dict[str, Array]:
        """Numbers by which a checkpoint knows the user's proxy, and the likelihood ratio."""
        engine = session.engine
        if self.guide is None and engine.ratio is None:
            return {}
        batch, factors = engine.draw(session.key(Purpose.FINGERPRINT, 1), 0, _GUIDE_SAMPLE)
        columns = {"proxy": factors[:, -1]} if self.guide else {}
        columns |= {"ratios": engine.ratio(batch)} if engine.ratio else {}
        return {name: batches.signature(np.ascontiguousarray(it)) for name, it in columns.items()}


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
class Call:
    """The arguments of `estimate`, once they are checked."""

    model: BaseModel
    levels: float | list[float]
    goal: Goal
    scenarios: _Drawn | _Tabled
    contributions: bool | str
    proxy: Any
    earlier: Earlier
    max_time: float | None
    #: The runs that the user's call has in all.
    runs: int = 1

    @classmethod
    def of(
        cls,
        model: BaseModel,
        levels: float | list[float],
        goal: Goal,
        *,
        contributions: object,
        proxy: Any,
        earlier: Any,
        max_time: object,
    ) -> "Call":
        wanted = arguments.wanted_parts(contributions)
        seconds = (
            None if max_time is None else _checks.real("max_time", max_time, above=0, most=math.inf)
        )
        goal = dataclasses.replace(
            goal, persistent=goal.persistent or seconds is not None, mass=model._mass
        )
        past = Earlier.of(earlier)
        return cls(model, levels, goal, _scenarios_of(model, proxy), wanted, proxy, past, seconds)

    @property
    def identity(self) -> Json:
        """What a checkpoint must have been made for."""
        first = _first(self.model)
        return {
            "call": "estimate" if first is self.model else "compare",
            "estimator": _stored.ESTIMATOR,
            "model": self.model._identity(),
            "alpha": self.levels,
            "thresholds": list(self.goal.thresholds) or None,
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
    if not entries.get("ended") or "result" not in entries:
        return None
    stored: Json = entries["result"]
    same = all(stored["settings"][name] == plain(settings[name]) for name in GOAL_SETTINGS)
    return stored if same else None


def _check_parts(session: Session) -> None:
    parts = list(session.engine.parts)
    if parts and session.journal.entries.setdefault("parts", parts) != parts:
        raise session.journal.refuse("is from a model with other parts")


def _goal_left(call: Call, engine: Engine, spent: Inheritance) -> Goal:
    return dataclasses.replace(
        call.goal,
        max_payoffs=call.goal.max_payoffs - spent.n_inner,
        max_cost=call.goal.max_cost - spent.n_inner - spent.n_outer,
        parts=len(engine.parts),
        guided=call.proxy is not None,
        paths=engine.paths,
        tame=engine.tame,
    )


def _outcome(call: Call, session: Session) -> Outcome:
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
        session.journal.entries["result"] = result.to_dict()
    session.journal.entries["ended"] = not late
    return result


def _result(call: Call, session: Session) -> Any:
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
    start = State(
        n_outer=call.scenarios.count or drawn,
        earlier=single.inheritance.answer,
        habits=Habits(runs=call.runs),
    )
    driver = Driver(session, outcome.estimator, single.scenarios, partial(_watch, session, outcome))
    if stored := _stored_result(session.journal.entries, call.settings):
        session.journal.leave()
        return outcome.as_stored(stored, driver.last_state(start))
    return _run(driver, outcome, start)


def run(call: Call, execution: Execution) -> Any:
    """A `Result`, a `Profile` or a `Comparison`."""
    recipe = partial(arguments.engine_of, call.model, call.contributions, call.scenarios.guide)
    with open_session(recipe, execution, _stored.SCHEMA, call.identity, call.samples) as session:
        return _result(call, session)
