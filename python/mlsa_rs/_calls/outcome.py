"""Turns the estimator's state into a `Result` for each level, or into a `Comparison`."""

import dataclasses
import itertools
import math
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._calls import earlier, engine, findings, keeping
from mlsa_rs._calls.arguments import Reader
from mlsa_rs._calls.causes import Causes
from mlsa_rs._calls.findings import UNKNOWN
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._estimator import analysis
from mlsa_rs._estimator.design.goal import History
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.joint import Joint
from mlsa_rs._estimator.scenarios.given import Given
from mlsa_rs._estimator.scenarios.sampled import Sampled
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import curve, ratios
from mlsa_rs._inference.answer import Answer, Estimate, estimate_of
from mlsa_rs._inference.sample import Looks, Sample
from mlsa_rs._inference.working import forecast
from mlsa_rs._report.records import Audit, Level, Once, Record, Trace
from mlsa_rs._results.comparison import Comparison, Paired
from mlsa_rs._results.profile import Profile, levels_of
from mlsa_rs._results.result import Result
from mlsa_rs._results.stored import comparison_of, result_of
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._runtime.session import OutOfTime
from mlsa_rs._stats import law, order
from mlsa_rs._stats.intervals import Check, Tail, Uncertainty, Value
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Indices, Json
from mlsa_rs.models._variants import Variants

#: The valuations, and the worst scenarios, that a result keeps for its report.
_VALUATIONS, _WORST = 300, 10
_TILTED = (
    "The scenarios were drawn toward the tail. We assume that no large loss lies where they are "
    "seldom drawn, and the mean loss has no interval."
)


class Inheritance(NamedTuple):
    """What a checkpoint brings that the estimator's state does not hold. As a rule, nothing."""

    #: Scenarios and payoffs that were spent, and their answer.
    n_outer: int = 0
    n_inner: int = 0
    answer: Answer | None = None
    #: What gives the result, if the call had ended.
    result: Callable[["Outcome"], Result] | None = None
    #: What puts the figures that were once reported into a result's dict.
    amend: Callable[["Outcome", Json], None] | None = None


@dataclass(frozen=True)
class Outcome:
    estimator: Estimator
    scenarios: Given | Sampled
    reader: Reader
    audit: Audit
    #: The names of the parts, if contributions are wanted.
    parts: tuple[str, ...]
    began: float
    inheritance: Inheritance = dataclasses.field(default_factory=Inheritance)
    #: If this is of one of several variants: which, and whether it has scenarios of its own.
    variant: int = 0
    has_own_scenarios: bool = False

    def expected(self, state: State) -> float:
        """The payoffs that the run is likely to end with."""
        return self.estimator.aim.likely_payoffs(state.progress)

    def precision(self, state: State) -> str:
        goal = self.estimator.goal
        if state.answer is None:
            return ""
        return findings.precision(state.answer.levels[len(goal.alphas) - 1], goal)

    def of_the_set(
        self, losses: Array | None, alpha: float, rows: Indices | None = None
    ) -> dict[str, Any]:
        """What a result tells of a given set with these `losses`."""
        if losses is None or not isinstance(given := self.scenarios, Given):
            return {}
        ascending = np.argsort(losses, kind="stable")
        tail = (1 - alpha) / self.estimator.goal.mass
        errors = None
        if given.weights is not None or given.tilted:
            rows = ascending[given.masses[ascending] > 0][::-1]
            rows = rows[: np.cumsum(given.masses[rows]).searchsorted(tail * (1 - 1e-9)) + 1]
        else:
            if rows is None:
                rows = ascending[::-1][: math.ceil(order.tail_count(alpha, len(losses)))]
            errors = order.sampling_errors(np.sort(self._likely_losses(losses)), alpha)
        if given.ratios is not None:
            tilted = law.Law.of_tilted_points(self._likely_losses(losses), given.ratios)
            errors = np.sqrt(order.pool_variance(tilted, 1 - alpha, 0.0))
        found: dict[str, Any] = {"tail_rows": given.names(rows)}
        return found if errors is None else found | {"scenario_error": tuple(errors.tolist())}

    def _likely_losses(self, losses: Array) -> Array:
        """Losses with the spread of the true ones, given the best guess at each."""
        return losses

    def _worst(self, losses: Array | None, error: float) -> list[tuple[Any, float, float]]:
        if losses is None or not isinstance(given := self.scenarios, Given):
            return []
        rows = np.flatnonzero(given.masses)
        rows = rows[np.argsort(losses[rows], kind="stable")[::-1][:_WORST]]
        return [
            (name, loss, error)
            for name, loss in zip(given.names(rows), losses[rows].tolist(), strict=True)
        ]

    def _losses(self, state: State) -> Array | None:
        """The best guess at each loss of a given set."""
        if state.counted:
            return state.counted.looks.mean
        analysis = self.estimator.analysis(state)
        if analysis is None or state.answer is None or not isinstance(self.scenarios, Given):
            return None
        sample = analysis.sample
        model = analysis.models[0]
        row, _, looks = analysis.sample.scenarios
        values = self.scenarios.proxy_values(analysis.proxy, analysis.left_out)
        proxy_value = analysis.proxy_value[row]
        noise = model.noise(proxy_value) / looks.paths
        values[sample.ids[row]] = forecast(proxy_value, model.likely_misfit_var, looks.mean, noise)[
            0
        ]
        return sample.origin + sample.unit * values

    def _shown(self, sample: Sample, proxy_value: Array) -> tuple[Indices, Looks]:
        """The picks that a report draws, which are some follow-ups."""
        rows = np.flatnonzero(sample.second.paths)
        rows = rows[:: len(rows) // _VALUATIONS + 1]
        return rows, sample.second.part(rows)

    def _valued(self, state: State) -> Valuations | None:
        with suppress(OutOfTime):
            return earlier.of_run(state, self.scenarios, self.variant)
        return None

    def _floor(self, state: State) -> str:
        """What shows that the means have a floor, if anything does."""
        return engine.floored(state.habits.ordinary_gap) if state.habits.is_floored else ""

    def _finished(self, result: Result) -> Result:
        return result

    def _drawn(self, state: State) -> Array:
        """Those picks' means, errors and guesses, and the user's proxy's losses."""
        if (analysis := self.estimator.analysis(state)) is None:
            return np.empty((3, 0))
        sample = analysis.sample
        rows, looks = self._shown(analysis.sample, analysis.proxy_value)
        own = sample.factors[rows, -1:].T
        valued, proxy_value = sample.origin + sample.unit * np.array(
            [looks.mean, analysis.proxy_value[rows]]
        )
        errors = sample.unit * np.sqrt(looks.mean_var)
        return np.array([valued, errors, proxy_value, *(own if self.estimator.goal.guided else [])])

    def _curve(self, make: Callable[[], Tail]) -> Once:
        return Once(partial(curve.of_mass, self.estimator.goal.mass, make))

    def _tail(self, state: State) -> Once:
        goal, answer = self.estimator.goal, state.answer
        if valued := state.counted:
            masses = self.estimator.source.masses
            return self._curve(partial(curve.of_census, valued.looks, masses, goal.tails[0]))
        if answer is None or not (levels := self.estimator.evidence(state)):
            return Once(type(None))
        # A result may be kept for long, and the factors are most of a sample's size.
        slim = dataclasses.replace(levels[0].sample, factors=np.empty((len(levels[0].sample), 0)))
        levels = [dataclasses.replace(each, sample=slim) for each in levels]
        return self._curve(
            partial(curve.of_sample, levels, answer, goal.confidence_level, estimate_of)
        )

    def _causes(
        self, state: State, losses: Array | None, valuations: Valuations | None
    ) -> Causes | None:
        """`losses` are those of a given set."""
        analysis, source = self.estimator.analysis(state), self.scenarios
        if isinstance(source, Given) and losses is not None:
            seen = keeping.Seen.of_set(source, losses)
        elif analysis:
            seen = keeping.Seen.of_picks(analysis)
        else:
            return None
        tail = 1 - self.estimator.goal.alphas[0]
        if not self.has_own_scenarios:
            batch = None if valuations is None else valuations.scenarios
            return keeping.of_run(seen, analysis, source, self.reader, tail, batch)
        drawn = state.sample.drawn_by_round if state.sample else {}
        with suppress(OutOfTime):
            return keeping.of_variant(
                seen, lambda ids: batches.of_variant(source.fetch(ids, drawn), self.variant), tail
            )
        return None

    def _messages(self, state: State, levels: Iterable[Estimate | None], late: bool) -> list[str]:
        estimator, noise = self.estimator, 0.0
        if analysis := estimator.analysis(state):
            model = analysis.evidence[-1].model
            noise = analysis.sample.unit**2 * float(model.noise(model.var_es[0]))
        seconds = time.monotonic() - self.began
        gave_up = estimator.gave_up(state)
        ending = findings.Ending(
            state, estimator.goal, self.audit.settings, noise, seconds, late, gave_up
        )
        return list(map(ending.message, levels))

    def _benchmarks(self, state: State) -> list[Uncertainty | None]:
        goal, given = self.estimator.goal, self.scenarios
        if goal.guided and isinstance(given, Given):
            return [*analysis.own_proxy_on_set(given.factors[:, -1], given.masses, goal)]
        return [*state.benchmarks] or [None] * len(goal.alphas)

    def _shared(self, state: State) -> dict[str, Any]:
        """The fields that all levels have alike."""
        estimator, answer, inherited = self.estimator, state.answer, self.inheritance
        fits = earlier.described(estimator.prior_fits, state.sample)
        remarks = [*self.audit.remarks, *fits, *engine.remarks(state, estimator.goal)]
        remarks += [_TILTED] * self.scenarios.tilted
        mean = Value.about(math.nan, math.inf)
        samples, costs = state.depths
        if answer:
            z = law.normal_quantile((1 + estimator.goal.confidence_level) / 2)
            half = (
                math.inf
                if state.habits.may_be_floored or self._floor(state) or self.scenarios.tilted
                else z * math.sqrt(answer.mean_variance)
            )
            mean = Value.about(answer.mean, half)
        return {
            "mean": mean,
            "n_outer": state.n_outer + inherited.n_outer * (self.scenarios.size is None),
            "n_inner": state.n_inner + inherited.n_inner,
            "levels": tuple(
                Level(2 ** int(k), int(samples[k]), int(costs[k])) for k in samples.nonzero()[0]
            ),
            "seed": estimator.seed,
            "_audit": dataclasses.replace(self.audit, remarks=remarks),
        }

    def _estimates(self, state: State, losses: Array | None) -> Sequence[Estimate | None]:
        """Those of the levels and the thresholds, with the check of any likelihood ratios."""
        goal, source = self.estimator.goal, self.scenarios
        if state.answer is None:
            return [None] * len(goal.served)
        levels = state.answer.levels
        if isinstance(source, Given) and source.ratios is not None and losses is not None:
            tilted = law.Law.of_tilted_points(losses, source.ratios)
            tails = [1 - it for it in goal.alphas]
            tails += [float(tilted.at(it, 0.0).survival) for it in goal.thresholds]
            found = [ratios.check(tilted, it, 0.0) for it in tails]
        elif source.tilted and (analysis := self.estimator.analysis(state)):
            found = [ratios.check(it.law, it.tail, it.misfit_sd) for it in analysis.models]
        else:
            return levels
        pairs = zip(levels, found, strict=True)
        return [dataclasses.replace(it, checks=(check, *it.checks)) for it, check in pairs]

    def _results(self, state: State, *, late: bool, vetted: list[Check]) -> tuple[Result, ...]:
        defect = next((check.detail for check in vetted if not check.passed), "")
        estimator = self.estimator
        shared = self._shared(state)
        goal = estimator.goal
        count = len(goal.alphas)
        losses = self._losses(state)
        estimates = self._estimates(state, losses)
        endings = self._messages(state, estimates, late)
        beyond = zip(goal.thresholds, estimates[count:], endings[count:], strict=True)
        thresholds = {}
        floor = self._floor(state)
        for loss, level, ending in beyond:
            thresholds[loss] = findings.at_threshold(level, goal.mass, sound=not defect + floor)
            if cause := floor or ending:
                endings = [it or f"At the threshold {loss:g}: {cause}" for it in endings]
        uncertainties = [
            findings.reported(it, shared["mean"].value, goal.target) if it else UNKNOWN
            for it in estimates[:count]
        ]
        if defect:
            uncertainties = list(map(findings.unbounded, uncertainties))
        centres = findings.in_order(np.array([uncertainty.centre for uncertainty in uncertainties]))
        uncertainties = [
            dataclasses.replace(it, centre=at)
            for it, at in zip(uncertainties, centres, strict=True)
        ]
        owns = self._benchmarks(state)
        splits = estimator.splits(state)

        def result(at: int) -> Result:
            level = estimates[at]
            uncertainty = uncertainties[at]
            alpha = goal.alphas[at]
            evidence = findings.diagnostics(state, level, uncertainty, owns[at], goal, vetted)
            trusted = all(check.passed for check in evidence.checks)
            parts = None
            if self.parts:
                labels = (alpha, goal.confidence_level, trusted)
                split = splits[at] if splits else None
                parts = findings.contributions(self.parts, split, uncertainty, labels)
            return Result._of(
                uncertainty,
                alpha=alpha,
                trusted=trusted,
                message=f"The intervals cannot be trusted. {defect}" if defect else endings[at],
                contributions=parts,
                diagnostics=evidence,
                _traces=(),
                _thresholds=thresholds,
                **shared,
                **self.of_the_set(losses, alpha),
            )

        return tuple(self._finished(result(at)) for at in range(count))

    def _with_aids(self, results: Sequence[Result], state: State, tail: Once) -> Result | Profile:
        """The results with what the sample adds to their figures: a proxy, valuations and plots."""
        goal = self.estimator.goal
        valuations = self._valued(state)
        drawn = self._drawn(state)
        losses = self._losses(state)
        causes = self._causes(state, losses, valuations)
        proxy = causes.proxy if causes and self.estimator.analysis(state) else None
        history = History.of(state.history, len(goal.served))

        def aided(at: int, result: Result) -> Result:
            assert result.diagnostics is not None
            uncertainty = result._uncertainty
            figures = history.figures[:, at]
            rounds = np.column_stack([history.payoffs, figures, history.half_widths[:, at]])
            worst = self._worst(losses, uncertainty.half_widths(goal.confidence_level)[0])
            path = np.column_stack([history.costs, figures])
            return dataclasses.replace(
                result,
                proxy=proxy,
                valuations=valuations,
                diagnostics=findings.with_forecast(
                    result.diagnostics, uncertainty, goal, state.n_inner
                ),
                _audit=dataclasses.replace(result._audit, holdings=self.audit.holdings),
                _traces=(Trace("estimate so far", path),),
                _evidence=Record(rounds, drawn, worst, tail),
                _causes=causes,
            )

        every = tuple(map(aided, range(len(results)), results))
        return Profile(every) if isinstance(self.audit.settings["alpha"], list) else every[0]

    def result(
        self, state: State, *, late: bool = False, defect: str = "", more: Sequence[Check] = ()
    ) -> Result | Profile:
        """`late` says that `max_time` ended the run, and `defect` what is wrong with the model.

        `more` holds further checks of the engine's means.
        """
        return self.vetted(state, [*more, *engine.checks(state, self.estimator, defect)], late=late)

    def vetted(self, state: State, vetted: list[Check], *, late: bool = False) -> Result | Profile:
        """The result, after these checks of the engine."""
        tail = self._tail(state) if all(it.passed for it in vetted) else Once(type(None))
        return self._with_aids(self._results(state, late=late, vetted=vetted), state, tail)

    def as_stored(self, stored: Json, state: State) -> Result | Profile:
        """The `stored` result of a call that has ended in this `state`."""
        given = self.scenarios
        labels = given.names(np.arange(given.size)) if isinstance(given, Given) else []
        results = levels_of(result_of(stored, labels))
        if evidence := results[0]._evidence:
            return self._with_aids(results, state, evidence.tail)
        # A single result stores no curve, which only its report draws.
        has_interval = math.isfinite(results[0].bias_allowance[0])
        tail = self._tail(state) if has_interval else Once(type(None))
        return self._with_aids(results, state, tail)


@dataclass(frozen=True)
class Compared:
    """What an `Outcome` is for one loss. `whole` is that of the variants' sum."""

    whole: Outcome
    estimator: Joint
    names: Sequence[str]
    #: Each variant's own.
    audits: Sequence[Audit]
    parts: Sequence[tuple[str, ...]]
    #: Whether the variants have scenarios of their own.
    matched: bool = False

    @classmethod
    def of(cls, whole: Outcome, joint: Joint, variants: Variants, runner: Engine) -> "Compared":
        audits = [
            dataclasses.replace(
                whole.audit,
                model=it._describe(),
                holdings=it._held,
                ignored=[*it._ignored(), *whole.audit.ignored],
                warnings=[*it._warnings(), *whole.audit.warnings],
            )
            for it in variants.models
        ]
        matched = runner.matched or variants._tables is not None
        return cls(whole, joint, variants.names, audits, runner.columns, matched)

    @cached_property
    def _outcomes(self) -> list[Outcome]:
        every = zip(self.estimator.variants, self.audits, self.parts, strict=True)
        return [
            dataclasses.replace(
                self.whole,
                estimator=estimator,
                audit=audit,
                parts=parts,
                variant=at,
                has_own_scenarios=self.matched and at > 0,
            )
            for at, (estimator, audit, parts) in enumerate(every)
        ]

    def _each(self, state: State) -> list[tuple[Outcome, State]]:
        return [
            (it, own)
            for it, (_, own) in zip(self._outcomes, self.estimator.members(state), strict=True)
        ]

    def expected(self, state: State) -> float:
        return max(outcome.expected(own) for outcome, own in self._each(state))

    def precision(self, state: State) -> str:
        outcome, own = max(self._each(state), key=lambda it: it[0].expected(it[1]))
        return outcome.precision(own)

    def result(
        self, state: State, *, late: bool = False, defect: str = "", more: Sequence[Check] = ()
    ) -> Comparison:
        results = [
            it.result(own, late=late, defect=defect, more=more) for it, own in self._each(state)
        ]
        keys = itertools.combinations(self.names, 2)
        unknown = [UNKNOWN] * len(self.estimator.goal.alphas)
        pairs = {
            (later, earlier): Paired(
                [it.uncertainty for it in gap.levels[: len(unknown)]], gap.mean_variance
            )
            if gap
            else Paired(unknown, math.inf)
            for (earlier, later), gap in itertools.zip_longest(
                keys, self.estimator.differences(state)
            )
        }
        return Comparison(dict(zip(self.names, results, strict=True)), pairs)

    def as_stored(self, stored: Json, state: State) -> Comparison:
        """The `stored` comparison of a call that has ended in this `state`."""
        results = {
            name: outcome.as_stored(stored["results"][name], own)
            for name, (outcome, own) in zip(self.names, self._each(state), strict=True)
        }
        return comparison_of(stored, results)
