"""A finished call's result as it was stored, whatever a later release would make of its sample."""

import dataclasses
import json
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mlsa_rs import _normal
from mlsa_rs._results.contributions import Contributions, Doubt
from mlsa_rs._results.diagnostics import Check, Diagnostics, ErrorBudget, ProxyError, Shares
from mlsa_rs._results.intervals import Uncertainty, Value
from mlsa_rs._results.parts import Level, Once
from mlsa_rs._results.profile import Profile
from mlsa_rs._results.report import plain
from mlsa_rs._results.result import Result
from mlsa_rs._results.tail import Tail
from mlsa_rs._types import Array, Json


def stored_array(stored: Any, missing: float = math.nan) -> Array:
    """JSON has None where a number was not finite."""
    values = np.array(stored, np.float64)
    return np.where(np.isnan(values), missing, values)


def stored_uncertainty(centre: Array, stored: Json) -> Uncertainty:
    names = ("covariance", "bias_allowance", "degrees_of_freedom")
    covariance, allowance, freedom = (stored_array(stored[name], math.inf) for name in names)
    skew = stored_array(stored.get("skewness", [0, 0]))
    return Uncertainty(centre, covariance, allowance, freedom, skew)


def _value(stored: Json) -> Value:
    ends = ("value", math.nan), ("low", -math.inf), ("high", math.inf)
    return Value(*(float(stored_array(stored[name], missing)) for name, missing in ends))


def _diagnostics(fresh: Diagnostics, stored: Json) -> Diagnostics:
    budget, error = stored["error_budget"], stored["proxy_error"]
    return dataclasses.replace(
        fresh,
        checks=tuple(Check(**each) for each in stored["checks"]),
        error_budget=ErrorBudget(Shares(**budget["var"]), Shares(**budget["es"])),
        blind_spot=stored["blind_spot"],
        proxy_error=error and ProxyError(_value(error["var"]), _value(error["es"])),
    )


def _contributions(fresh: Contributions, stored: Json, trusted: bool) -> Contributions:
    """At other confidence levels than the stored one, the intervals are a normal error's."""
    intervals = stored["confidence_interval"]
    low, high = stored_array([intervals["var"], intervals["es"]]).transpose(1, 0, 2)
    z = _normal.quantile((1 + intervals["confidence_level"]) / 2)
    errors = stored_array((high - low) / (2 * z), math.inf)
    doubt = Doubt(errors, np.where(np.isinf(errors), np.inf, 0), np.full(errors.shape, np.inf))
    var, es = stored_array([stored["var"], stored["es"]])
    return dataclasses.replace(fresh, var=var, es=es, _doubt=doubt, _trusted=trusted)


def _result(fresh: Result, stored: Json, labels: Sequence[Any], tail: Once | None) -> Result:
    pair, bias = stored_array([stored["var"], stored["es"]]), stored_array(stored["bias"])
    known = stored_uncertainty(pair - bias, stored)
    rows, evidence, split = stored["tail_rows"], fresh._evidence, fresh.contributions
    label_of = {json.dumps(plain(label)): label for label in labels}
    return dataclasses.replace(
        fresh,
        var=float(pair[0]),
        es=float(pair[1]),
        covariance=known.covariance,
        bias=bias,
        bias_allowance=known.allowance,
        mean=_value(stored["mean"]),
        **{name: stored[name] for name in ("trusted", "converged", "message")},
        levels=tuple(Level(**each) for each in stored["levels"]),
        tail_rows=rows and [label_of.get(json.dumps(row), row) for row in rows],
        scenario_error=(errors := stored["scenario_error"])
        and tuple(stored_array(errors).tolist()),
        contributions=split and _contributions(split, stored["contributions"], stored["trusted"]),
        diagnostics=fresh.diagnostics and _diagnostics(fresh.diagnostics, stored["diagnostics"]),
        _evidence=evidence._replace(tail=tail) if evidence and tail else evidence,
        _uncertainty=known,
    )


def _tail(stored: Json | None, *, complete: bool) -> Tail | None:
    if stored is None:
        return None
    curves = (stored[name] for name in ("centre", "low", "high"))
    centre, low, high = (stored_array([each["loss"], each["chance"]]) for each in curves)
    return Tail(centre, low, high, complete=complete)


def restored(
    fresh: Result | Profile, stored: Json | None, labels: Sequence[Any]
) -> Result | Profile:
    """`fresh` with the `stored` figures, if those are of the same call and the same payoffs.

    `labels` name the rows of a given set.
    """
    if stored is None:
        return fresh
    now = fresh.to_dict()
    calls = [
        ({**it["settings"], "max_time": None, "resumed_from": None}, it["n_inner"], it["n_outer"])
        for it in (now, stored)
    ]
    if calls[0] != calls[1] or {**now, "version": ""} == {**stored, "version": ""}:
        return fresh
    if isinstance(fresh, Result):
        return _result(fresh, stored, labels, None)
    made = fresh._results[0]._tail
    tail = Once(partial(_tail, stored["tail"], complete=bool(made and made.complete)))
    pairs = zip(fresh._results, stored["results"], strict=True)
    return Profile(tuple(_result(*pair, labels, tail) for pair in pairs))
