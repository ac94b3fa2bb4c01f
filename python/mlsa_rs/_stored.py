"""What a checkpoint holds, and the door through which those of earlier releases come in.

Every name in quotes here is part of the format. Our classes may change, as long as a record can
still be made from them and turned back.
"""

import dataclasses
import math
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from mlsa_rs._calls.outcome import Inheritance
from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.design.request import FollowUps, Request
from mlsa_rs._estimator.scenarios.given import Given
from mlsa_rs._estimator.scenarios.source import Picked, Source
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.agreement import Anchors
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._inference.contributions import Split
from mlsa_rs._inference.errors import ErrorTerm
from mlsa_rs._inference.habits import Habits, PathGap
from mlsa_rs._inference.sample import Census, Looks, PartLooks, Sample
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._runtime.checkpoint import Journal, Schema
from mlsa_rs._runtime.session import Session
from mlsa_rs._stats.intervals import Check, Uncertainty
from mlsa_rs._types import Array, Indices, Json

#: A checkpoint of `estimate` has this in its call. A job's lines and seeds derive from it.
ESTIMATOR = "proxy first 1"
#: The entry that marks a journal as begun by an earlier release.
_EARLIER = "begun in version"


class Record:
    """A kind of record: its class, and the path to the attribute for each stored name.

    `build` takes the last part of each path as a keyword. By default it is the class itself.
    """

    def __init__(
        self, holder: type, paths: dict[str, str], build: Callable[..., Any] | None = None
    ) -> None:
        self.holder = holder
        self._paths = paths
        self._build = build or holder

    def encode(self, value: Any) -> Json:
        return {name: attrgetter(path)(value) for name, path in self._paths.items()}

    def decode(self, stored: Json) -> Any:
        fields = {self._paths[name].rpartition(".")[2]: it for name, it in stored.items()}
        return self._build(**fields)


def _state(**fields: Any) -> State:
    habits = Habits(**{name: fields.pop(name) for name in Habits._fields if name in fields})
    return State(**fields, habits=habits)


def _answer(**fields: Any) -> Answer:
    """Only a census has screened without end."""
    return Answer(**fields, of_census=math.isinf(fields["levels"][0].screened))


_RECORDS = {
    "run": Record(
        State,
        {
            "requests told": "requests",
            "scenarios drawn": "n_outer",
            "payoffs": "n_inner",
            "sample": "sample",
            "axes": "axes",
            "pool size": "pool",
            "bandwidths": "bandwidths",
            "parts of first looks": "first_parts",
            "parts of follow-ups": "second_parts",
            "census": "census",
            "answer": "answer",
            "earlier answer": "earlier",
            "earlier splits": "earlier_splits",
            "noise seen": "habits.noise_seen",
            "gap between short and long lines": "habits.path_gap",
            "the same gap in ordinary scenarios": "habits.ordinary_gap",
            "paths ignored": "habits.ignores_paths",
            "value of failed lines": "habits.placeholder",
            "runs that share the alarms": "habits.runs",
            "unfit answers in a row": "unfit_answers",
            "depths": "depths",
            "history": "history",
            "variants": "variants",
            "gaps from the first variant": "gaps",
            "earlier differences": "earlier_pairs",
        },
        _state,
    ),
    "sample": Record(
        Sample,
        {
            "origin": "origin",
            "unit": "unit",
            "scenario": "ids",
            "factors": "factors",
            "probability": "mass",
            "round": "round",
            "drawn": "drawn",
            "intensity": "intensity",
            "least intensity": "least_intensity",
            "first look": "first",
            "batch": "batch",
            "chance of a follow-up": "follow_up_chance",
            "follow-up": "second",
        },
    ),
    "valuations": Record(
        Looks, {"mean": "mean", "sum of squares": "squares", "paths": "paths", "lines": "lines"}
    ),
    "parts": Record(PartLooks, {"pick": "rows", "means": "values", "chance": "shares"}),
    "census": Record(Census, {"valuations": "looks", "parts": "parts"}),
    "axes": Record(Axes, {"centre": "centre", "spread": "spread"}),
    "request": Record(
        Request,
        {
            "number": "number",
            "scenario": "ids",
            "paths": "paths",
            "follow-ups": "follow_ups",
            "picks": "picked",
            "pool size": "pool",
            "aimed": "aimed",
            "witness": "witness",
            "lines to split": "split",
            "lines a pick": "lines_a_pick",
            "probes": "probes",
            "probes of ordinary scenarios": "ordinary_probes",
            "anchors": "anchors",
            "fewest calls": "calls",
        },
    ),
    "anchors": Record(Anchors, {"first means": "means", "sides": "sides", "first gaps": "gaps"}),
    "path gap": Record(
        PathGap,
        {
            "weight": "weight",
            "gap": "gap",
            "contrast": "contrast",
            "variance in short lines": "short_var",
            "variance in long lines": "long_var",
            "degrees of freedom": "freedom",
        },
    ),
    "follow-ups": Record(
        FollowUps,
        {
            "chances": "chances",
            "pick": "rows",
            "lines": "lines",
            "bandwidths": "bandwidths",
            "by round": "by_round",
        },
    ),
    "picks": Record(
        Picked,
        {
            "scenario": "ids",
            "factors": "factors",
            "intensity": "intensities",
            "probability": "masses",
            "least intensity": "least_intensity",
            "drawn": "drawn",
        },
    ),
    "answer": Record(
        Answer,
        {"levels": "levels", "mean": "mean", "variance": "mean_variance", "payoffs": "payoffs"},
        _answer,
    ),
    "level": Record(
        Estimate,
        {
            "figures": "uncertainty",
            "scale": "scale",
            "error terms": "terms",
            "variance of noise": "noise_variance",
            "checks": "checks",
            "screened": "screened",
            "targets at a threshold": "targets",
        },
    ),
    "figures": Record(
        Uncertainty,
        {
            "centre": "centre",
            "covariance": "covariance",
            "allowance": "allowance",
            "degrees of freedom": "freedom",
            "skewness": "skew",
        },
    ),
    "error term": Record(ErrorTerm, {"variance": "variance", "bias": "bias"}),
    "check": Record(
        Check, {"name": "name", "passed": "passed", "detail": "detail", "assessed": "assessed"}
    ),
    "split": Record(
        Split,
        {
            "slopes": "slopes",
            "rest": "rest",
            "variance": "variance",
            "allowance": "allowance",
            "degrees of freedom": "freedom",
            "payoffs": "payoffs",
        },
    ),
}
#: The kind of record that each class is stored as.
_KINDS = {record.holder: kind for kind, record in _RECORDS.items()}


def _record_of(value: Any) -> tuple[str, Json] | None:
    kind = _KINDS.get(type(value))
    return (kind, _RECORDS[kind].encode(value)) if kind else None


def _object_of(kind: str, content: Json) -> Any:
    return _RECORDS[kind].decode(content)


def _upgraded(content: Json, version: int) -> Json:
    from mlsa_rs._legacy import upgraded

    content = upgraded(content, version, ESTIMATOR)
    content["entries"][_EARLIER] = version
    return content


SCHEMA = Schema(4, _record_of, _object_of, _upgraded)


def _adopted(
    state: State, request: Request | None, source: Source, width: int
) -> tuple[State, Request | None]:
    """The same with today's factors, of which a scenario has `width`. A release may read others."""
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


def inherited_run(session: Session, goal: Goal, scenarios: Source, width: int) -> Inheritance:
    """Take up a stored run on scenarios of `width` factors, and give what else it brings."""
    entries = session.journal.entries
    if "estimate" in entries:
        state, request, outputs = entries["estimate"]
        entries["estimate"] = *_adopted(state, request, scenarios, width), outputs
    if "fork" in entries:
        tolerance, state = entries["fork"]
        entries["fork"] = tolerance, _adopted(state, None, scenarios, width)[0]
    if _EARLIER not in entries:
        return Inheritance()
    from mlsa_rs._legacy import resume

    return resume.run(session, goal, scenarios)


def inherited_job(journal: Journal, scenarios: Given) -> Inheritance:
    """The same for a job."""
    if ledger := journal.entries.get("job"):
        adopted = _adopted(ledger["state"], ledger["request"], scenarios, scenarios.width)
        ledger["state"], ledger["request"] = adopted
    if _EARLIER not in journal.entries:
        return Inheritance()
    from mlsa_rs._legacy import resume

    return resume.job(journal.entries, scenarios)
