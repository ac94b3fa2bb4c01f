"""`Job`: the estimator, for an engine that is another program."""

import hashlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlsa_rs import _checks, _stored
from mlsa_rs._calls import arguments
from mlsa_rs._calls.arguments import read_goal, read_levels, settings_of
from mlsa_rs._calls.earlier import Earlier
from mlsa_rs._calls.outcome import Compared, Inheritance, Outcome
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._errors import ConvergenceWarning, MlsaError
from mlsa_rs._estimator.design.goal import Goal, Settings
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.joint import Joint
from mlsa_rs._estimator.state import State
from mlsa_rs._jobs.ledger import Ledger, Told
from mlsa_rs._report.records import Audit
from mlsa_rs._results.comparison import Comparison
from mlsa_rs._results.profile import Profile
from mlsa_rs._results.result import Result
from mlsa_rs._runtime.checkpoint import Journal
from mlsa_rs._runtime.threads import own_threads
from mlsa_rs._stats.intervals import Check
from mlsa_rs._tables import batches
from mlsa_rs._tables.rows import frame_of
from mlsa_rs._types import Indices, Json, Rng
from mlsa_rs.models._numpy import Model
from mlsa_rs.models._variants import variant_names

_MOST_ROUNDS = 1000
_AGREE = "rounds agree"


@dataclass(frozen=True, eq=False)
class JobRequest:
    """What to value, with one entry a line. A scenario may have several lines.

    Attributes
    ----------
    rows, scenarios
        Positions in the job's table, and those rows of it.
    paths, seeds
        Each line's number of fresh inner paths, and a seed for them that no other line has.
    """

    rows: Indices
    scenarios: Any = field(repr=False)
    paths: Indices
    seeds: Indices
    _lines: Indices = field(repr=False)

    def __len__(self) -> int:
        return len(self.rows)


def _agreement(ledger: Ledger) -> list[Check]:
    for number, slip in ledger.accepted.items():
        detail = (
            f"The means of request {number} were accepted, though they do not agree with those of "
            f"the first. {slip} To correct them, take them back with undo."
        )
        return [Check(_AGREE, False, detail)]
    if not any(
        step["request"].anchors and step["lines"] < len(ledger.past) for step in ledger.before
    ):
        return []
    detail = "Each request repeated scenarios of the first, and agreed in level, sign and scale."
    return [Check(_AGREE, True, detail)]


def _undone(result: Any, message: str) -> Any:
    if isinstance(result, Comparison):
        return Comparison(
            {name: _undone(it, message) for name, it in result.items()}, result._pairs
        )
    if isinstance(result, Profile):
        return Profile(tuple(_undone(it, message) for it in result.values()))
    return replace(result, converged=False, message=message)


def _settings(levels: float | list[float], goal: Goal) -> Json:
    settings = {**settings_of(levels, goal), "max_cost": None, "max_rounds": goal.max_requests}
    return settings | {"paths": goal.paths} if goal.paths else settings


def _mark(call: Json, model: Model) -> int:
    """The number from which a job's lines and seeds derive, so that no two jobs share them."""
    name = json.dumps([call, batches.digest(model.outer)]).encode()
    return int.from_bytes(hashlib.sha256(name).digest()[:8], "little")


class Job:
    """VaR and ES of given scenarios, which your own program values in a few rounds.

    Parameters
    ----------
    scenarios
        An array, a table, or the path of a file. `read_scenarios` reads other layouts.
    max_payoffs
        The most inner paths to ask for, over all lines.
    max_rounds
        The most requests. More rounds give a closer answer. One is enough only with `earlier` or
        `proxy`, which then say where to look.
    checkpoint
        A file that keeps the job. The same call, in any process or on any machine, goes on from it.
    parts
        The names of the parts of the loss. Each line is then told one mean for each, and the result
        has their contributions.
    variants
        The names of 2 to 20 variants of the loss. Each line is then told one mean for each, all
        from that line's seed, and the result is a `Comparison`.
    weights, likelihood_ratio, paths
        As for `Model`. With `paths`, a job has at most `max_payoffs / paths` lines.
    alpha, thresholds, rtol, atol, target, confidence_level, proxy, earlier, rng
        As for `estimate`. A `proxy` is usually the name of a column of its values.

    Examples
    --------
    >>> losses = np.random.default_rng(0).standard_normal(5000)
    >>> job = Job(losses, 0.99, max_payoffs=20_000, rng=1)
    >>> while (request := job.ask()) is not None:
    ...     noise = [np.random.default_rng(seed).normal() for seed in request.seeds]
    ...     job.tell(request, request.scenarios + noise / np.sqrt(request.paths))
    >>> job.result().trusted
    True
    """

    def __init__(
        self,
        scenarios: Any,
        alpha: float | Iterable[float],
        *,
        max_payoffs: float,
        max_rounds: int = 6,
        thresholds: Iterable[float] | float | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        target: str = "both",
        confidence_level: float = 0.95,
        proxy: Any = None,
        earlier: Valuations | Sequence[Valuations] | None = None,
        parts: Sequence[str] | None = None,
        variants: Sequence[str] | None = None,
        weights: Any = None,
        likelihood_ratio: Any = None,
        paths: int | None = None,
        rng: Rng = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        levels = read_levels(alpha)
        budget = _checks.whole("max_payoffs", max_payoffs)
        rounds = _checks.whole("max_rounds", max_rounds, most=_MOST_ROUNDS)
        past = Earlier.of(earlier)
        if rounds < 2 and proxy is None and not past.sets:
            raise ValueError(
                "max_rounds must be at least 2, unless earlier or proxy says where the tail lies."
            )
        goal = read_goal(levels, budget, rtol, atol, target, confidence_level, math.inf, thresholds)
        if callable(scenarios):
            raise TypeError("scenarios must be a table, an array or a file, not a function.")
        model = Model(
            scenarios,
            inner_mean=max,
            parts=parts,
            weights=weights,
            paths=paths,
            likelihood_ratio=likelihood_ratio,
        )
        self._variants = () if variants is None else variant_names("variants", variants)
        if self._variants and parts is not None:
            raise ValueError("A job takes parts or variants, but not both.")
        model._check_level(goal.alphas[-1])
        table = arguments.Table.of(model, proxy)
        with Journal.open(checkpoint, _stored.SCHEMA, brief=True) as journal:
            seed = _checks.seed(journal.stored_seed if rng is None else rng)

        self._path = checkpoint
        self._samples = model._samples() | table.samples() | past.samples()
        self._given = table.given(seed)
        self._reader = table.reader
        self._parts = tuple(model.parts or ())
        #: What a line is told one mean for each of, if anything.
        self._columns = self._parts or self._variants
        goal = replace(
            goal,
            max_requests=rounds,
            parts=len(self._parts),
            guided=proxy is not None,
            paths=model.paths or 0,
            mass=model._mass,
        )
        settings = _settings(levels, goal)
        self._estimator, unused = self._set_up(table, goal, past, seed)
        named = settings | {"proxy": arguments.proxy_name(proxy)} | past.settings
        self._audit = self._audit_of(model, past, named, unused)
        call = self._identity(model, past, settings)
        self._ledger = Ledger.new(State(n_outer=self._given.size), _mark(call, model))
        self._call = dict.fromkeys(("paths", "earlier", "variants", "thresholds")) | call
        self._inheritance = Inheritance()
        with self._open():
            pass

    def _set_up(
        self, table: arguments.Table, goal: Goal, past: Earlier, seed: int
    ) -> tuple[Estimator, list[str]]:
        """The estimator, and the columns of the earlier valuations that it does not use."""
        with own_threads():
            prior_fits, unused = past.fitted(lambda: table.factors, table.titles, goal)
        design = Settings().for_lines_of(goal.paths)
        estimator = Estimator(
            self._given,
            goal,
            seed,
            True,
            design,
            draws_own_paths=True,
            by_hand=True,
            prior_fits=prior_fits,
        )
        if self._variants:
            estimator = Joint.of(estimator, (0,) * len(self._variants))
        return estimator, unused

    def _audit_of(self, model: Model, past: Earlier, settings: Json, unused: list[str]) -> Audit:
        described = {"kind": "Job", **model._of_the_set(), "parts": model.parts}
        factors = self._given.width - self._estimator.goal.guided
        too_wide = arguments.width_notes(batches.width(model.outer), factors)
        notes = [*model._warnings(), *past.warnings(), *too_wide]
        return Audit("estimate", settings, described, unused, notes)

    def _identity(self, model: Model, past: Earlier, settings: Json) -> Json:
        """What a checkpoint must have been made for. The order of the keys enters the mark."""
        call = {
            "call": "job",
            "estimator": _stored.ESTIMATOR,
            **settings,
            "parts": list(self._parts),
            "proxy": self._estimator.goal.guided,
            "model": model._identity(),
            "seed": self._estimator.seed,
        }
        if past.sets:
            call["earlier"] = [past.sizes, past.salt]
        if self._variants:
            call["variants"] = list(self._variants)
        return call

    @contextmanager
    def _open(self, *, must_save: bool = True) -> Iterator[Ledger]:
        """The checkpoint's ledger, with its next request. A change is saved if all goes well."""
        with Journal.open(self._path, _stored.SCHEMA, brief=True) as journal, own_threads():
            stored = None
            if journal.on_disk:
                journal.claim(self._call, lambda _: self._samples)
                self._inheritance = _stored.inherited_job(journal, self._given)
                if "job" in journal.entries:
                    stored = self._ledger = Ledger.from_entry(journal.entries["job"])
            self._ledger = self._ledger.asked(self._estimator)
            yield self._ledger
            if self._ledger is not stored:
                journal.entries["job"] = self._ledger.entry()
                with suppress(*() if must_save else (MlsaError,)):
                    journal.save()

    def ask(self) -> JobRequest | None:
        """The next request, which stays the same until it is told. None when the job is done."""
        with self._open() as ledger:
            if (request := ledger.request) is None:
                return None
            missing = np.flatnonzero(np.isnan(ledger.means[order := ledger.order]))
            rows = request.ids[order[missing]]
            paths = request.paths[order[missing]]
            seeds = ledger.seeds(len(ledger.past) + missing)
            scenarios = self._given.scenarios
            lines = ledger.first_line + missing
            return JobRequest(rows, batches.take(scenarios, rows), paths, seeds, lines)

    def tell(self, request: JobRequest, means: Any, *, accept: bool = False) -> None:
        """Give each line's mean loss over its paths, or a row with one for each part or variant.

        Telling the same thing twice is harmless. Means that do not agree with the first request's,
        in level, sign or scale, are refused. With `accept` they are taken; the result then says
        so, and is not trusted.
        """
        if not isinstance(request, JobRequest):
            raise TypeError(f"request must be what ask() returned, got {_checks.shown(request)}.")
        if self._columns and (frame := frame_of(means)) is not None:
            titles = {str(title): title for title in frame.columns}
            if titles.keys() == set(self._columns):
                means = np.column_stack(
                    [frame.get_column(titles[name]).to_numpy() for name in self._columns]
                )
        elif self._columns and isinstance(means, Mapping) and means.keys() == set(self._columns):
            means = np.column_stack([means[name] for name in self._columns])
        try:
            values = np.ma.filled(np.ma.asarray(means, dtype=np.float64), np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(f"means must be numbers: {error}") from None
        shape = (len(request), len(self._columns)) if self._columns else (len(request),)
        if values.shape != shape:
            each = f"{len(self._columns)} numbers, one a {'part' if self._parts else 'variant'},"
            each = each if self._columns else "one number"
            raise ValueError(
                f"means must have {each} for each of the {len(request)} lines, but has shape "
                f"{values.shape}."
            )
        self._tell(Told(request._lines, values, request.seeds), accept=accept)

    def _tell(self, told: Told, *, accept: bool) -> None:
        with self._open() as ledger:
            self._ledger = ledger.told(self._estimator, told, accept=accept)

    def undo(self) -> None:
        """Take back the last `tell` that changed anything. The last 20 can be taken back.

        The request that it had led to is withdrawn, and its results are refused from now on.
        """
        with self._open() as ledger:
            self._ledger = ledger.undone(self._given.factors)

    def _final(self, outcome: Outcome, fresh: Result | Profile) -> Json:
        """The figures of a job that is done, which its checkpoint keeps from now on."""
        stored = fresh.to_dict()
        if self._inheritance.amend:
            self._inheritance.amend(outcome, stored)
        self._ledger = replace(self._ledger, result=stored)
        return stored

    def result(self) -> Any:
        """The answer so far, which is a `Result`, a `Profile` for a list of levels, or a
        `Comparison` of variants.

        Until the job is done, it is not `converged`.
        """
        with self._open(must_save=False) as ledger:
            if ledger.request is not None and not ledger.state.requests:
                raise MlsaError("The job has no result until its first request has been told.")
            audit = replace(
                self._audit,
                ignored=[*self._audit.ignored, *(f"results: {it}" for it in ledger.unused)],
            )
            fields = self._estimator, self._given, self._reader, audit, self._parts
            outcome: Any = Outcome(*fields, time.monotonic())
            if isinstance(self._estimator, Joint):
                count = len(self._variants)
                outcome = Compared(
                    outcome, self._estimator, self._variants, [audit] * count, [()] * count
                )
            state, stored = ledger.state, ledger.result
            if stored is None:
                state = self._estimator.finish(state)
                result = outcome.result(state, more=_agreement(ledger))
                stored = self._final(outcome, result) if ledger.done else None
            if stored is not None:
                result = outcome.as_stored(stored, state)
        if ledger.request is not None:
            return _undone(
                result, f"The job is not done: request {ledger.state.requests + 1} is open."
            )
        if result._message:
            warnings.warn(result._message, ConvergenceWarning, stacklevel=2)
        return result
