"""`over_time`: the same estimator at each of several dates, on one budget."""

import dataclasses
import inspect
import math
import time
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlsa_rs import _checks, _stored
from mlsa_rs._api.assess import assessed
from mlsa_rs._api.estimate import estimate
from mlsa_rs._api.running import Call, run
from mlsa_rs._calls import arguments, times
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._errors import ConvergenceWarning, ModelError
from mlsa_rs._estimator.design import sharing
from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._inference import checks
from mlsa_rs._report.records import Audit
from mlsa_rs._results.profile import Profile, levels_of
from mlsa_rs._results.result import Result
from mlsa_rs._results.timeline import Timeline
from mlsa_rs._runtime.checkpoint import Chapter, Journal
from mlsa_rs._runtime.session import Execution, ProgressBar
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Json
from mlsa_rs.models._base import BaseModel, check_model
from mlsa_rs.models._numpy import Model

#: The keywords that `Valuations` can use.
_OF_VALUATIONS = ("proxy", "confidence_level", "rng", "progress", "workers")
#: So many of today's scenarios must be equal for its loss to count as certain.
_COMPARED = 1000
_MATURED = (
    "At {} the loss was constant. If all trades have matured by then, pass "
    "Valuations([0], 0, errors=0) for that date."
)


def _options(given: Json) -> Json:
    """The keywords of `estimate`, with its defaults."""
    try:
        bound = inspect.signature(estimate).bind(None, None, **given)
    except TypeError as error:
        raise TypeError(f"over_time() {error}") from None
    bound.apply_defaults()
    return bound.kwargs


def _certain(model: BaseModel, years: float) -> BaseModel | None:
    """The model with its one scenario, if it has only one, or draws only one for today."""
    if not isinstance(model, Model) or (years and model._given != 1):
        return None
    batch = model.outer if model._given else model._engine().draw([0] * 4, 0, _COMPARED)[0]
    if batches.width(batch) > batches.MOST_FACTORS or np.ptp(batches.factors(batch), axis=0).any():
        return None
    one = batches.take(batch, np.arange(1))
    return dataclasses.replace(model, outer=one, weights=None, likelihood_ratio=None)


def _variances(result: Result | Profile, goal: Goal) -> tuple[Array, Array]:
    """The figures that a run serves, and their variances."""
    levels = levels_of(result)
    every = [*(it._uncertainty for it in levels), *levels[0]._thresholds.values()]
    figures = np.array([[it.centre, np.diag(it.covariance)] for it in every]).swapaxes(0, 1)
    return figures[0][goal.served > 0], figures[1][goal.served > 0]


def _is_constant(result: Result | Profile) -> bool:
    found = levels_of(result)[0].diagnostics
    return any(
        it.name == checks.CONSTANT and not it.passed for it in (found.checks if found else ())
    )


def _needs(results: Sequence[Result | Profile], goal: Goal) -> Array:
    """The shares of the payoffs that meet a tolerance, or else leave the least variance in all.

    Without a tolerance, each kind of figure is measured against its usual size over the dates. A
    run that is not trusted does not know its error, and counts as at least an average one.
    """
    figures, variances = np.array([_variances(it, goal) for it in results]).swapaxes(0, 1)
    known = np.isfinite(figures + variances)
    figures, variances = np.where(known, figures, 0), np.where(known, variances, 0)
    variances *= np.array([it.n_inner for it in results])[:, None]
    if goal.has_tolerance:
        needs = np.max(variances / np.maximum(goal.tolerances(figures) ** 2, 1e-200), axis=1)
        # A figure near zero cannot meet a relative tolerance, and must not starve the others.
        needs = np.minimum(needs, len(needs) * np.median(needs))
    else:
        needs = np.sqrt(variances @ (1 / np.maximum(np.mean(figures**2, axis=0), 1e-200)))
    usual = float(needs.mean()) or 1.0
    needs = np.where([it.trusted for it in results], needs, np.maximum(needs, usual))
    done = [(goal.has_tolerance and it.converged) or _is_constant(it) for it in results]
    return np.where(done, 0, needs)


@dataclass
class _Runs:
    """The dates that have a model. Each one's run goes on whenever its limits are raised."""

    keys: Sequence[Any]
    calls: Sequence[Call]
    chapters: Sequence[Chapter]
    seeds: Sequence[int]
    options: Json
    progress: ProgressBar
    deadline: float
    results: dict[Any, Result | Profile] = field(default_factory=dict)

    def _run(self, at: int, limits: Array, seconds: float | None) -> None:
        call = self.calls[at]
        payoffs, cost = limits.tolist()
        goal = dataclasses.replace(call.goal, max_payoffs=payoffs, max_cost=cost)
        where = self.options["workers"], self.options["executor"], self.chapters[at]
        try:
            self.results[self.keys[at]] = run(
                dataclasses.replace(call, goal=goal, max_time=seconds, runs=len(self.calls)),
                Execution(self.seeds[at], *where, False),
            )
        except ModelError as error:
            raise ModelError(f"At {self.keys[at]}: {error}") from error
        total = self.calls[at].goal.max_payoffs
        spent = self._spent()[0].sum()
        self.progress.expect(
            *((spent, total) if total < math.inf else (len(self.results), len(self.keys)))
        )

    def _spent(self) -> Array:
        """In rows, each run's payoffs and its cost."""
        return np.array([[it.n_inner, it.n_inner + it.n_outer] for it in self.results.values()]).T

    def _turn(self, places: list[int], limits: Array) -> bool:
        """Run these dates to their `limits`, and tell whether there was time. They share that."""
        while places:
            for count, at in enumerate(places):
                left = max(self.deadline - time.monotonic(), 1e-9) / (len(places) - count)
                self._run(at, limits[:, at], left if left < math.inf else None)
            places = [at for at in places if not self.chapters[at].entries["ended"]]
            if time.monotonic() > self.deadline:
                break
        return not places

    def finish(self, journal: Journal, goal: Goal) -> None:
        """A small run at each date shows where the rest of the payoffs are best spent."""
        count = len(self.keys)
        totals = np.array([[goal.max_payoffs], [goal.max_cost]])
        limits = totals.repeat(count, axis=1) / count
        if goal.max_payoffs == math.inf:
            self._turn(list(range(count)), limits)
            return
        limits = totals * sharing.first_share(goal.max_payoffs, count) * np.ones(count)
        if "limits" in journal.entries:
            # A checkpoint's runs keep their shares, also of other totals.
            before, limits = journal.entries["limits"]
            limits = limits * (totals / before)
        places, seen = list(range(count)), -1.0
        while self._turn(places, np.floor(limits)):
            spent = self._spent()
            added = sharing.more(spent[0], _needs([*self.results.values()], goal), goal.max_payoffs)
            if not added.any() or spent[0].sum() == seen:
                return
            places, seen = np.flatnonzero(added).tolist(), spent[0].sum()
            left = np.maximum(totals - spent.sum(axis=1, keepdims=True), 0)
            limits = np.where(added > 0, spent + left * added / added.sum(), limits)
            journal.entries["limits"] = totals, limits


def over_time(
    models: Mapping[Any, BaseModel | Valuations],
    alpha: float | Iterable[float],
    *,
    thresholds: Iterable[float] | float | None = (0,),
    **options: Any,
) -> Timeline:
    """Estimate the VaR, the ES and the expected excess at each of several dates.

    If the loss is a netting set's value, the VaR is its potential future exposure (PFE), and the
    expected excess over zero is its expected exposure (EE). Do not floor the value yourself.

    Parameters
    ----------
    models
        A model, or the `Valuations` of a run that is over, for each time. A time is a number of
        years from today, or a date. Of dates, the first counts as today.
    alpha, thresholds, options
        As for `estimate`. `max_payoffs`, `max_cost` and `max_time` are for all dates together, and
        the payoffs go where they narrow the intervals most. A tolerance applies at each date.

    Examples
    --------
    >>> def forward(t):
    ...     def inner(rng, y, k):
    ...         return y[:, None] + (4 - t) ** 0.5 * rng.standard_normal((len(y), k))
    ...     return Model(lambda rng, n: t**0.5 * rng.standard_normal(n), inner)
    >>> curve = over_time({t: forward(t) for t in (1, 2, 3)}, 0.95, max_payoffs=1e5, rng=1)
    >>> round(curve[1].expected_excess(0).value, 1), round(curve[3].var)
    (0.4, 3)
    """
    timeline = _timeline(models, alpha, thresholds, options)
    if timeline._message:
        warnings.warn(timeline._message, ConvergenceWarning, stacklevel=2)
    return timeline


def _calls(
    models: Mapping[Any, Any], years: Mapping[Any, float], levels: Any, goal: Goal, options: Json
) -> dict[Any, Call]:
    calls = {}
    shared = {name: options[name] for name in ("contributions", "proxy", "earlier", "max_time")}
    for key in (it for it in years if not isinstance(models[it], Valuations)):
        with times.named(key):
            if (model := _certain(check_model(models[key]), years[key])) is None:
                (model := models[key])._check_level(goal.alphas[-1])
            calls[key] = Call.of(model, levels, goal, **shared)
    return calls


def _timeline(models: Any, alpha: Any, thresholds: Any, given: Json) -> Timeline:
    if not isinstance(models, Mapping):
        raise TypeError(f"models must be a dict of models by time, got {_checks.shown(models)}.")
    began = time.monotonic()
    years = times.in_order(models)
    options = _options(given)
    levels = arguments.read_levels(alpha)
    names = "max_payoffs", "rtol", "atol", "target", "confidence_level", "max_cost"
    goal = arguments.read_goal(levels, thresholds=thresholds, **{it: options[it] for it in names})
    calls = _calls(models, years, levels, goal, options)
    if not calls and (unused := [it for it in given if it not in _OF_VALUATIONS]):
        raise TypeError(f"{unused[0]} is for models. Valuations are over, and take no payoffs.")
    results: dict[Any, Result | Profile] = {}
    for key in (it for it in years if it not in calls):
        with times.named(key):
            how = goal.thresholds, options["proxy"], goal.confidence_level
            results[key] = assessed(models[key], levels, *how, is_certain=len(models[key]) == 1)
    settings = arguments.served(levels, goal) | {"confidence_level": goal.confidence_level}
    if calls:
        seed, valued = _valued(calls, years, goal, options, began)
        settings = arguments.settings_of(levels, goal) | {
            "max_time": options["max_time"],
            "rng": seed,
        }
        results |= valued
    remarks = [_MATURED.format(key) for key in calls if _is_constant(results[key])][:1]
    audit = Audit("over_time", settings, {"kind": "timeline", "dates": len(years)}, remarks=remarks)
    return Timeline({key: results[key] for key in years}, list(years.values()), audit)


def _valued(
    calls: Mapping[Any, Call], years: Mapping[Any, float], goal: Goal, options: Json, began: float
) -> tuple[int, dict[Any, Result | Profile]]:
    """The seed, and the result of each of the `calls`."""
    bar = ProgressBar(options["progress"], "over_time")
    with Journal.open(options["checkpoint"], _stored.SCHEMA) as journal, closing(bar):
        seed = _checks.seed(journal.stored_seed if options["rng"] is None else options["rng"])
        if journal.on_disk:
            journal.claim(
                {"call": "over_time", "times": [years[it] for it in calls], "seed": seed},
                lambda _: {},
            )
        chapters = [Chapter(journal, f"the time {years[it]!r}") for it in calls]
        seeds = np.random.SeedSequence(seed).generate_state(len(calls), np.uint64).tolist()
        deadline = began + (next(iter(calls.values())).max_time or math.inf)
        runs = _Runs(list(calls), list(calls.values()), chapters, seeds, options, bar, deadline)
        runs.finish(journal, goal)
    return seed, runs.results
