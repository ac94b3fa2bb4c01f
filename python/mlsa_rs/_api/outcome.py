"""Turns the estimator's state into a `Result` for each level."""

import dataclasses
import math
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mlsa_rs import _normal
from mlsa_rs._api import findings, messages
from mlsa_rs._design.schedule import excess
from mlsa_rs._estimator import benchmark
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.state import State
from mlsa_rs._execution.format1.parts import Reading
from mlsa_rs._inference import checks, curve
from mlsa_rs._measures import order
from mlsa_rs._results.intervals import Uncertainty, Value
from mlsa_rs._results.parts import Audit, Level, Once, Record, Trace
from mlsa_rs._results.profile import Profile
from mlsa_rs._results.result import Result
from mlsa_rs._scenarios.given import Given
from mlsa_rs._scenarios.guide import FittedProxy, Reader
from mlsa_rs._scenarios.sampled import Sampled
from mlsa_rs._types import Array, Indices

#: The valuations, and the worst scenarios, that a result keeps for its report.
_VALUATIONS, _WORST = 300, 10


def _valuations(state: State, *, guided: bool) -> Array:
    """Some follow-ups: their means, standard errors and guesses, and the user's proxy's losses."""
    if (picks := state.picks) is None:
        return np.empty((3, 0))
    rows = np.flatnonzero(picks.second_paths)
    rows = rows[:: len(rows) // _VALUATIONS + 1]
    valued, guess = state.origin + state.unit * np.array([picks.second[rows], picks.guess[rows]])
    errors = state.unit * np.sqrt(picks.second_noise[rows] / picks.second_paths[rows])
    return np.array([valued, errors, guess, *([picks.factors[rows, -1]] if guided else [])])


@dataclass(frozen=True)
class Outcome:
    estimator: Estimator
    scenarios: Given | Sampled
    reader: Reader
    audit: Audit
    #: The names of the parts, if contributions are wanted.
    parts: tuple[str, ...]
    #: What a checkpoint of format 1 brought.
    earlier: Reading
    began: float

    def expected(self, state: State) -> float:
        """The payoffs that the run is likely to end with."""
        goal = self.estimator.goal
        limit = min(goal.max_payoffs, goal.max_cost)
        if not goal.has_tolerance or state.answer is None:
            return limit if not goal.has_tolerance else 2 * state.n_inner
        return min(state.n_inner * max(excess(state.answer, goal), 1) ** 2, limit)

    def precision(self, state: State) -> str:
        goal = self.estimator.goal
        return messages.precision(state.answer.levels[-1].known, goal) if state.answer else ""

    def of_the_set(
        self, losses: Array | None, alpha: float, rows: Indices | None = None
    ) -> dict[str, Any]:
        """What a result tells of a given set with these `losses`."""
        if losses is None or not isinstance(given := self.scenarios, Given):
            return {}
        ascending = np.argsort(losses, kind="stable")
        if given.weights is not None:
            rows = ascending[given.weights[ascending] > 0][::-1]
            count = np.cumsum(given.weights[rows]).searchsorted((1 - alpha) * (1 - 1e-9)) + 1
            return {"tail_rows": given.names(rows[:count])}
        if rows is None:
            rows = ascending[::-1][: math.ceil(order.tail_count(alpha, len(losses)))]
        return {
            "tail_rows": given.names(rows),
            "scenario_error": tuple(order.sampling_errors(losses[ascending], alpha).tolist()),
        }

    def _worst(self, losses: Array | None, error: float) -> list[tuple[Any, float, float]]:
        if losses is None or not isinstance(given := self.scenarios, Given):
            return []
        rows = np.flatnonzero(given.masses)
        rows = rows[np.argsort(losses[rows], kind="stable")[::-1][:_WORST]]
        return [
            (name, loss, error)
            for name, loss in zip(given.names(rows), losses[rows].tolist(), strict=True)
        ]

    def _benchmarks(self, state: State) -> list[Uncertainty | None]:
        goal, given = self.estimator.goal, self.scenarios
        if goal.guided and isinstance(given, Given):
            return [*benchmark.of_set(given.factors[:, -1], given.masses, goal)]
        return [*state.benchmarks] or [None] * len(goal.alphas)

    def _shared(self, state: State) -> dict[str, Any]:
        """The fields that all levels have alike."""
        estimator, answer, earlier = self.estimator, state.answer, self.earlier
        mean, (samples, costs) = Value.about(math.nan, math.inf), state.depths
        if answer:
            z = _normal.quantile((1 + estimator.goal.confidence_level) / 2)
            mean = Value.about(answer.mean, z * math.sqrt(answer.mean_variance))
        return {
            "mean": mean,
            "n_outer": state.n_outer + earlier.n_outer * (self.scenarios.size is None),
            "n_inner": state.n_inner + earlier.n_inner,
            "levels": tuple(
                Level(2 ** int(k), int(samples[k]), int(costs[k])) for k in samples.nonzero()[0]
            ),
            "seed": estimator.seed,
            "proxy": state.proxy
            and FittedProxy(state.proxy, state.origin, state.unit, self.reader),
            "_audit": self.audit,
        }

    def _results(self, state: State, *, late: bool, defect: str) -> tuple[Result, ...]:
        estimator, answer, shared = self.estimator, state.answer, self._shared(state)
        goal, settings, count = estimator.goal, estimator.settings, len(estimator.goal.alphas)
        seconds, gave_up = time.monotonic() - self.began, estimator.gave_up(state)
        ending = messages.Ending(state, goal, self.audit.settings, settings, seconds, late, gave_up)
        knowns, losses = [findings.UNKNOWN] * count, None
        if answer:
            knowns = [findings.reported(each, answer.mean, final=gave_up) for each in answer.levels]
            if isinstance(self.scenarios, Given):
                losses = estimator.losses(state, self.scenarios.guesses)
        centres = findings.in_order(np.array([known.centre for known in knowns]))
        knowns = [
            dataclasses.replace(it, centre=at) for it, at in zip(knowns, centres, strict=True)
        ]
        owns, splits = self._benchmarks(state), estimator.splits(state)
        pairs = findings.in_order(
            np.array([*map(partial(findings.steered, settings=settings), knowns, owns)])
        )
        tail = Once(partial(curve.tail_of, curve.slim(state), goal, settings))
        history = np.reshape(state.history, (-1, 2 + 4 * count))
        valuations = _valuations(state, guided=goal.guided)

        def result(at: int) -> Result:
            level, known, alpha = answer.levels[at] if answer else None, knowns[at], goal.alphas[at]
            evidence = findings.diagnostics(state, level, known, owns[at], goal, defect, settings)
            trusted, parts = all(check.passed for check in evidence.checks), None
            if self.parts:
                labels, split = (
                    (alpha, goal.confidence_level, trusted),
                    splits[at] if splits else None,
                )
                parts = findings.contributions(self.parts, split, known, pairs[at], labels)
            rounds = history[:, [0, *range(2 + 4 * at, 6 + 4 * at)]]
            worst = self._worst(losses, known.half_widths(goal.confidence_level)[0])
            return Result._of(
                known,
                pairs[at],
                alpha=alpha,
                trusted=trusted,
                message=f"The intervals cannot be trusted. {defect}"
                if defect
                else ending.message(level),
                contributions=parts,
                diagnostics=evidence,
                _traces=(
                    Trace("estimate so far", np.column_stack([history[:, 1], rounds[:, 1:3]])),
                ),
                _evidence=Record(rounds, valuations, worst, Once(type(None)) if defect else tail),
                **shared,
                **self.of_the_set(losses, alpha),
            )

        return tuple(map(result, range(count)))

    def result(self, state: State, *, late: bool = False, defect: str = "") -> Result | Profile:
        """`late` says that `max_time` ended the run, and `defect` what is wrong with the model."""
        results = self._results(state, late=late, defect=defect or checks.repeated_paths(state))
        return Profile(results) if isinstance(self.audit.settings["alpha"], list) else results[0]
