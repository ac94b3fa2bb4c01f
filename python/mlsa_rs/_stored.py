"""The estimator's facts as they are stored. Every name in quotes here is part of the format."""

from collections.abc import Callable
from typing import Any

from mlsa_rs._estimator.design.request import FollowUps, Request
from mlsa_rs._estimator.scenarios.source import Picked
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.agreement import Anchors
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._inference.contributions import Split
from mlsa_rs._inference.errors import ErrorTerm
from mlsa_rs._inference.habits import PathGap
from mlsa_rs._inference.sample import Census, Looks, PartLooks, Sample
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._stats.intervals import Check, Uncertainty
from mlsa_rs._types import Json


class Record:
    """A kind of record: the class that holds it, and the attribute for each stored name."""

    def __init__(self, holder: Callable[..., Any], attributes: dict[str, str]) -> None:
        self.holder, self.attributes = holder, attributes

    def stored(self, value: Any) -> Json:
        return {name: getattr(value, attribute) for name, attribute in self.attributes.items()}

    def built(self, stored: Json) -> Any:
        return self.holder(**{self.attributes[name]: value for name, value in stored.items()})


RECORDS = {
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
            "noise seen": "noise_seen",
            "gap between short and long lines": "path_gap",
            "the same gap in ordinary scenarios": "ordinary_gap",
            "paths ignored": "ignores_paths",
            "value of failed lines": "placeholder",
            "unfit answers in a row": "strikes",
            "depths": "depths",
            "history": "history",
            "variants": "variants",
            "gaps from the first variant": "gaps",
            "earlier differences": "earlier_pairs",
        },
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
    ),
    "level": Record(
        Estimate,
        {
            "figures": "known",
            "scale": "scale",
            "error terms": "terms",
            "variance of noise": "noise_variance",
            "checks": "checks",
            "screened": "screened",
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
KINDS = {record.holder: kind for kind, record in RECORDS.items()}
