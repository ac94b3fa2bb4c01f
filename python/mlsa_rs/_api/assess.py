"""`assess`: the true VaR and ES of a nested run that is over."""

import dataclasses
import math
import time
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from typing import Any, overload

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._calls import arguments
from mlsa_rs._calls.arguments import read_levels
from mlsa_rs._calls.outcome import Outcome
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._errors import ConvergenceWarning, input_notes
from mlsa_rs._estimator.analysis import Analysis
from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.review import Reviewer, review
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import agreement, checks, curve, finished
from mlsa_rs._inference.answer import Estimate
from mlsa_rs._inference.sample import Looks, Sample
from mlsa_rs._report.records import Audit, Once
from mlsa_rs._results.diagnostics import ProxyError
from mlsa_rs._results.profile import Profile
from mlsa_rs._results.result import Result
from mlsa_rs._runtime.threads import own_threads
from mlsa_rs._stats.intervals import Check, Value
from mlsa_rs._stats.law import Law
from mlsa_rs._tables import batches, valued
from mlsa_rs._types import Array, Indices
from mlsa_rs.models._numpy import Model

_OWN_PATHS, _SAMPLED, _NOISE_SHOWN = "independent paths", "a sample of scenarios", "known noise"
_ASSUMED = "We assume that the inner paths are independent from one scenario to the next."
_RERUN = "Run the engine with another seed for each scenario, or value the tail again with a job."
_ALONE = (
    "The means came without standard errors, so we cannot tell how much noise they have. The "
    "intervals allow for both extremes: the means are exact, or all their scatter about the proxy "
    "is noise. For narrow intervals, get each mean's standard error from the engine, or make a "
    "second run with other seeds. If the means are exact, pass errors=0."
)
_RESTS_ON = (
    "The correction to the sorted means rests on the standard errors. If they are too large, as "
    "they are if they ignore antithetic pairs, these figures are too low."
)
_NO_FACTOR = (
    "The scenarios have no risk factor, so there is no proxy to tell a large loss from noise. Add "
    "the factors to the file, for narrower intervals."
)
_FLOORED = (
    "Many means are equal to the least one, though they have noise. So they seem to have a floor, "
    "as in max(mean, 0), which makes them too high. Pass the plain means, and the floor as a "
    "threshold."
)
_SHOWN = 300
#: Means that scatter about the proxy by less than this share of their spread show no noise at all.
_SMOOTH = 0.01


def _follow_the_factors(analysis: Analysis) -> bool:
    means = analysis.sample.first.mean
    return bool(np.std(means - analysis.proxy_value) <= _SMOOTH * np.std(means))


def _own_paths(run: Valuations, analysis: Analysis | None) -> Check:
    shared = "Their error moves all the means together, and cannot be seen in them."
    if run.shared_paths:
        return Check(
            _OWN_PATHS, False, f"All scenarios used the same inner paths. {shared} {_RERUN}"
        )
    if run.means.ndim > 1 and agreement.move_together(run.means):
        detail = (
            "A replicate is high or low in all scenarios at once, so they seem to share their "
            f"inner paths. {shared} {_RERUN}"
        )
        return Check(_OWN_PATHS, False, detail)
    if run._alone and analysis and _follow_the_factors(analysis):
        detail = (
            "The means came without standard errors, and follow the scenarios' columns almost "
            "exactly. If they are exact, pass errors=0. Otherwise the scenarios share their inner "
            "paths, or a column is a result of the same paths: get standard errors from the engine."
        )
        return Check(_OWN_PATHS, False, detail)
    if analysis is None or run._alone:
        return Check(_OWN_PATHS, True, f"{_ASSUMED} These data cannot test that.")
    ratio, short = agreement.scatter_ratio(analysis.sample.first, analysis.proxy_value)
    scatter = (
        f"The means scatter about the proxy by {math.sqrt(ratio):.2g} of their standard errors"
    )
    if not short:
        detail = (
            f"{_ASSUMED} {scatter}. Shared paths would bring that below 1, but what the proxy "
            "misses raises it. So if a risk factor is left out of the file, this test cannot see "
            "shared paths, or errors that are too large."
        )
        return Check(_OWN_PATHS, True, detail)
    detail = (
        f"{scatter}, and independent noise cannot give less than 1. Either the scenarios share "
        "their inner paths, or a column of the scenarios is a result of the same paths, or the "
        "errors are too large: they may be standard deviations, or ignore antithetic pairs. Get "
        "the errors from independent replicates, with another seed for each scenario."
    )
    return Check(_OWN_PATHS, False, detail)


def _shows_its_noise(run: Valuations, reviewer: Callable[[], Reviewer]) -> list[Check]:
    """Copies of a replicate show no noise, and nor does one path. They may still have some."""
    if run._alone and len(run) == 1:
        detail = "One mean without a standard error shows no noise. If it is exact, pass errors=0."
        return [Check(_NOISE_SHOWN, False, detail)]
    copies = run.means.ndim > 1 and agreement.has_copies(run.means)
    single = run._is_unmeasured.all()
    if not (copies or single) or run._chosen:
        return []
    if (
        not run._looks.squares.any()
        and (analysis := reviewer().only_analysis)
        and _follow_the_factors(analysis)
    ):
        return []
    cause = (
        "Two replicates are equal in every scenario, so they hide the inner noise. Give each "
        "replicate a seed of its own."
        if copies
        else "One path cannot have a standard error of zero. Leave errors out, or use more paths."
    )
    detail = f"{cause} If the losses are exact, pass one column with errors=0, and no paths."
    return [Check(_NOISE_SHOWN, False, detail)]


def _remarks(run: Valuations, factors: Array) -> list[str]:
    remarks = [_ASSUMED] * (not run.shared_paths)
    if not run._alone and run._looks.squares.any():
        remarks.append(_RESTS_ON)
    if agreement.has_floor(run._looks):
        remarks.append(f"The mean loss has no interval. {_FLOORED}")
    if (run._alone or run._looks.squares.any()) and not np.ptp(factors, axis=0).any():
        remarks.append(_NO_FACTOR)
    return remarks


def _sampled(run: Valuations) -> list[Check]:
    detail = (
        "These valuations are a run's own picks, which lie mostly in the tail. They are not a "
        "random sample, so their VaR and ES mean nothing. Pass them to a new run as earlier=."
    )
    return [Check(_SAMPLED, False, detail)] * run._chosen


def _untrusted(check: Check) -> str:
    advice = " Use more scenarios, or more paths in each." * (check.name != checks.RATIOS)
    return f"The intervals cannot be trusted. {check.detail}{advice}"


@dataclass(frozen=True)
class _Review(Outcome):
    estimator: Reviewer
    run: Valuations = dataclasses.field(kw_only=True)

    def _messages(self, state: State, levels: Iterable[Estimate | None], late: bool) -> list[str]:
        unmet = (level.unmet("both") if level else [] for level in levels)
        return [_untrusted(it[0]) if it else _ALONE * self.run._alone for it in unmet]

    def _tail(self, state: State) -> Once:
        if state.counted:
            return super()._tail(state)
        if self.run._alone or state.answer is None:
            return Once(type(None))
        level = self.estimator.goal.confidence_level
        runs = self.estimator.runs
        return self._curve(
            partial(curve.of_sample, runs, state.answer, level, finished.estimate_of)
        )

    def _losses(self, state: State) -> Array:
        losses = self.run._looks.mean.copy()
        analysis = self.estimator.only_analysis
        if analysis and not self.run._alone:
            sample = analysis.sample
            expected = self.estimator.runs[0].forecasts[0].expected
            losses[sample.ids] = sample.origin + sample.unit * expected
        return losses

    def _likely_losses(self, losses: Array) -> Array:
        """Forecasts lie closer together than the losses do, and draws from them do not."""
        if (analysis := self.estimator.only_analysis) is None or self.run._alone:
            return losses
        sample = analysis.sample
        forecasts = self.estimator.runs[0].forecasts[0]
        drawn = forecasts.drawn(np.arange(len(sample)), np.random.default_rng(0))
        likely = losses.copy()
        likely[sample.ids] = sample.origin + sample.unit * drawn
        return likely

    def _shown(self, sample: Sample, proxy_value: Array) -> tuple[Indices, Looks]:
        rows = np.sort(np.argsort(proxy_value, kind="stable")[-_SHOWN:])
        return rows, sample.first.part(rows)

    def _valued(self, state: State) -> Valuations:
        return self.run

    def _floor(self, state: State) -> str:
        return _FLOORED * agreement.has_floor(self.run._looks)

    def _finished(self, result: Result) -> Result:
        assert result.diagnostics is not None
        naive = Law.of_points(self.run._looks.mean, self.estimator.source.masses)
        values = result._uncertainty.values(self.estimator.goal.confidence_level)
        gaps = (
            Value(own - it.value, own - it.high, own - it.low)
            for own, it in zip(
                naive.measures((1 - result.alpha) / self.estimator.goal.mass).tolist(),
                values,
                strict=True,
            )
        )
        diagnostics = dataclasses.replace(result.diagnostics, nested_error=ProxyError(*gaps))
        return dataclasses.replace(result, diagnostics=diagnostics, n_inner=0)


def assessed(
    run: Valuations,
    alpha: Any,
    thresholds: Any,
    proxy: Any,
    confidence_level: float,
    *,
    is_certain: bool = False,
) -> Result | Profile:
    """`assess` without its warning. A loss that `is_certain` has just one scenario."""
    levels = read_levels(alpha)
    began = time.monotonic()
    confidence = _checks.probability("confidence_level", confidence_level)
    alphas = tuple(levels) if isinstance(levels, list) else (levels,)
    with input_notes() as notes:
        model = Model(
            run.scenarios,
            inner_mean=max,
            weights=run.weights,
            likelihood_ratio=run.likelihood_ratio,
        )
        if not is_certain:
            model._check_level(alphas[-1])
        table = arguments.Table.of(model, proxy)
        valued.doubt_factors(table.titles)
    goal = Goal(
        alphas,
        confidence_level=confidence,
        guided=proxy is not None,
        thresholds=arguments.read_thresholds(thresholds),
        mass=model._mass,
    )
    given = dataclasses.replace(table.given(0), labels=run._labels)
    described = {
        "kind": "Valuations",
        **model._of_the_set(),
        "means": {"sha256": batches.digest(run.means)},
    }
    described["payoffs"] = None if run.paths is None else int(run._looks.paths.sum())
    settings = {
        **arguments.served(levels, goal),
        "confidence_level": confidence,
        "proxy": arguments.proxy_name(proxy),
    }
    notes = [*run._notes, *notes, *arguments.width_notes(batches.width(run.scenarios), given.width)]
    audit = Audit("assess", settings, described, (), notes, remarks=_remarks(run, table.factors))
    with own_threads():
        reviewed = partial(review, given, table.factors, run._looks, goal)
        reviewer, state = reviewed(alone=run._alone)
        outcome = _Review(reviewer, given, table.reader, audit, (), began, run=run)
        of_noise = _shows_its_noise(run, lambda: reviewed(alone=True)[0])
        return outcome.vetted(
            state, [*_sampled(run), *of_noise, _own_paths(run, reviewer.only_analysis)]
        )


@overload
def assess(valuations: Valuations, alpha: float, **options: Any) -> Result: ...


@overload
def assess(valuations: Valuations, alpha: Iterable[float], **options: Any) -> Profile: ...


def assess(  # type: ignore[misc]
    valuations: Valuations,
    alpha: float | Iterable[float],
    *,
    thresholds: Iterable[float] | float | None = None,
    proxy: Any = None,
    confidence_level: float = 0.95,
) -> Result | Profile:
    """The true VaR and ES of the scenarios of a nested run that is over, with no new payoff.

    `result.diagnostics.nested_error` says by how much the figures of the sorted means are too high.

    Parameters
    ----------
    valuations
        One valuation of each of a sample of scenarios. A fitting set or a validation set is no such
        sample: pass it to `estimate` or `Job` as `earlier`.
    alpha, thresholds, proxy, confidence_level
        As for `estimate`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> y = rng.standard_normal(10_000)
    >>> run = Valuations(y, y + rng.standard_normal(10_000), paths=10, errors=1.0)
    >>> result = assess(run, 0.99)
    >>> round(result.var), round(result.diagnostics.nested_error.var.value)
    (2, 1)
    """
    if not isinstance(valuations, Valuations):
        raise TypeError(
            "valuations must be Valuations(scenarios, means, ...), got "
            f"{_checks.shown(valuations)}."
        )
    result = assessed(valuations, alpha, thresholds, proxy, confidence_level)
    if result._message:
        warnings.warn(result._message, ConvergenceWarning, stacklevel=2)
    return result
