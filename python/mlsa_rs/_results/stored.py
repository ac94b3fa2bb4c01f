"""A stored result is plain data. It comes back as it was stored, and nothing is worked out."""

import json
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mlsa_rs._report.records import Audit, Level, Once, Record
from mlsa_rs._report.text import plain
from mlsa_rs._results import thresholds
from mlsa_rs._results.comparison import Comparison, Difference, Paired
from mlsa_rs._results.contributions import Bounds, Contributions, PartIntervals
from mlsa_rs._results.diagnostics import Diagnostics, ErrorBudget, ProxyError, Shares
from mlsa_rs._results.profile import Profile
from mlsa_rs._results.result import Result
from mlsa_rs._stats import law
from mlsa_rs._stats.intervals import Check, Doubt, StoredUncertainty, Tail, Uncertainty, Value
from mlsa_rs._types import Array, Json


def _array(stored: Any, missing: float = math.nan) -> Array:
    """JSON has None where a number was not finite."""
    values = np.array(stored, np.float64)
    return np.where(np.isnan(values), missing, values)


def _value(value: float | None, low: float | None, high: float | None) -> Value:
    return Value(float(_array(value)), float(_array(low, -math.inf)), float(_array(high, math.inf)))


def _errors(stored: Json) -> tuple[Array, Array, Array, Array]:
    """The covariance, the allowance, the degrees of freedom and the skewness."""
    return (
        _array(stored["covariance"], math.inf),
        _array(stored["bias_allowance"], math.inf),
        _array(stored["degrees_of_freedom"], math.inf),
        _array(stored.get("skewness", [0, 0])),
    )


def _diagnostics(stored: Json) -> Diagnostics:
    budget, error = stored["error_budget"], stored["proxy_error"]
    return Diagnostics(
        tuple(Check(**each) for each in stored["checks"]),
        ErrorBudget(Shares(**budget["var"]), Shares(**budget["es"])),
        stored["blind_spot"],
        error and ProxyError(_value(**error["var"]), _value(**error["es"])),
    )


def _contributions(stored: Json, alpha: float, trusted: bool) -> Contributions:
    """At other confidence levels than the stored one, the intervals are a normal error's."""
    intervals = stored["confidence_interval"]
    level = intervals["confidence_level"]
    var, es = (
        Bounds(_array(low, -math.inf), _array(high, math.inf))
        for low, high in (intervals["var"], intervals["es"])
    )
    errors = (
        np.array([var.high - var.low, es.high - es.low]) / 2 / law.normal_quantile((1 + level) / 2)
    )
    doubt = Doubt(errors, np.where(np.isinf(errors), np.inf, 0), np.full(errors.shape, np.inf))
    figures = _array(stored["var"]), _array(stored["es"])
    ends = PartIntervals(var, es, level)
    return Contributions(tuple(stored["names"]), *figures, doubt, alpha, level, trusted, ends)


def _audit(stored: Json) -> Audit:
    return Audit(
        stored["method"],
        stored["settings"],
        stored["model"],
        stored.get("ignored_inputs", ()),
        stored.get("input_warnings", ()),
        stored["version"],
        stored.get("remarks", ()),
    )


def _threshold(stored: Json, level: float) -> Uncertainty:
    chance, excess = (_value(**stored[name]) for name in thresholds.NAMES)
    centre = np.array([chance.value, excess.value])
    return StoredUncertainty(centre, *_errors(stored), level=level, ends=(chance, excess))


def _result(stored: Json, label_of: dict[str, Any], evidence: Record | None = None) -> Result:
    var_es, bias = _array([stored["var"], stored["es"]]), _array(stored["bias"])
    centre = var_es - bias
    intervals = stored["confidence_interval"]
    uncertainty = StoredUncertainty(
        centre,
        *_errors(stored),
        level=intervals["confidence_level"],
        ends=(_value(centre[0], *intervals["var"]), _value(centre[1], *intervals["es"])),
    )
    rows, errors, parts = stored["tail_rows"], stored["scenario_error"], stored["contributions"]
    as_they_are = "alpha", "trusted", "converged", "message", "n_outer", "n_inner", "seed"
    return Result(
        **{name: stored[name] for name in as_they_are},
        var=float(var_es[0]),
        es=float(var_es[1]),
        covariance=uncertainty.covariance,
        bias=bias,
        bias_allowance=uncertainty.allowance,
        mean=_value(**stored["mean"]),
        levels=tuple(Level(**each) for each in stored["levels"]),
        tail_rows=rows and [label_of.get(json.dumps(row), row) for row in rows],
        scenario_error=errors and tuple(_array(errors).tolist()),
        contributions=parts and _contributions(parts, stored["alpha"], stored["trusted"]),
        diagnostics=_diagnostics(stored["diagnostics"]),
        _evidence=evidence,
        _thresholds={
            it["loss"]: _threshold(it, uncertainty.level) for it in stored.get("thresholds", ())
        },
        _uncertainty=uncertainty,
        _traces=(),
        _audit=_audit(stored),
    )


def _tail(profile: Json) -> Tail | None:
    if profile["tail"] is None:
        return None
    curves = (profile["tail"][name] for name in ("centre", "low", "high"))
    centre, low, high = (_array([each["loss"], each["chance"]]) for each in curves)
    all_valued = not profile["results"][0]["diagnostics"]["blind_spot"]
    return Tail(centre, low, high, complete=all_valued)


def result_of(stored: Json, labels: Sequence[Any]) -> Result | Profile:
    """The result or the profile whose `to_dict()` this is. `labels` name a given set's rows."""
    label_of = {json.dumps(plain(label)): label for label in labels}
    if "results" not in stored:
        return _result(stored, label_of)
    evidence = Record(np.empty((0, 5)), np.empty((3, 0)), [], Once(partial(_tail, stored)))
    return Profile(tuple(_result(each, label_of, evidence) for each in stored["results"]))


def _paired(stored: Json) -> Paired:
    levels = stored["levels"]
    return Paired(
        [Uncertainty(np.zeros(2), *_errors(level)) for level in levels],
        float(_array(stored["mean_variance"], math.inf)),
        [Difference(*(_value(**level[it]) for it in ("var", "es", "mean"))) for level in levels],
    )


def comparison_of(stored: Json, results: dict[str, Result | Profile]) -> Comparison:
    """The comparison whose `to_dict()` this is, given its variants' `results`."""
    return Comparison(results, {(it["a"], it["b"]): _paired(it) for it in stored["differences"]})
