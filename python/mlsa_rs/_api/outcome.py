"""Turns the estimator's state into a `Result`."""

import dataclasses
import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlsa_rs import _normal
from mlsa_rs._api import messages
from mlsa_rs._estimator import checks
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.schedule import excess
from mlsa_rs._estimator.state import Estimate, State
from mlsa_rs._execution.format1.parts import Reading
from mlsa_rs._measures import order
from mlsa_rs._results.intervals import Uncertainty, Value
from mlsa_rs._results.parts import Audit, Level, Trace
from mlsa_rs._results.result import Result
from mlsa_rs._scenarios.given import Given
from mlsa_rs._scenarios.sampled import Sampled
from mlsa_rs._types import Array, Indices

_UNKNOWN = Uncertainty(np.full(2, np.nan), np.diag([np.inf] * 2), np.full(2, np.inf))


def _reported(level: Estimate | None, mean: float, *, final: bool) -> Uncertainty:
    """An estimate whose intervals are infinite where a failed check leaves them no footing."""
    if level is None:
        return _UNKNOWN
    known, failed = level.known, {check.name for check in level.checks if not check.passed}
    blind = not final and bool(failed - set(checks.OF_THE_LOSS))
    if blind and abs(known.centre[0] - mean) < math.sqrt(known.covariance[0, 0]):
        # The run has not told the tail from the body, so its figure would be made up.
        return _UNKNOWN
    unbounded = [blind, blind or checks.TAIL in failed]
    return dataclasses.replace(known, allowance=np.where(unbounded, np.inf, known.allowance))


@dataclass(frozen=True)
class Outcome:
    estimator: Estimator
    scenarios: Given | Sampled
    audit: Audit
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
        if losses is None or not isinstance(self.scenarios, Given):
            return {}
        ascending = np.argsort(losses, kind="stable")
        if rows is None:
            rows = ascending[::-1][: math.ceil(order.tail_count(alpha, len(losses)))]
        return {
            "tail_rows": self.scenarios.names(rows),
            "scenario_error": tuple(order.sampling_errors(losses[ascending], alpha).tolist()),
        }

    def result(self, state: State, at: int = 0, *, late: bool = False, defect: str = "") -> Result:
        """The result at level number `at`.

        `late` says that `max_time` ended the run, and `defect` what is wrong with the model.
        """
        defect = defect or checks.repeated_paths(state)
        estimator, answer, earlier = self.estimator, state.answer, self.earlier
        goal, losses, mean = estimator.goal, None, Value.about(math.nan, math.inf)
        level = answer.levels[at] if answer else None
        ending = messages.Ending(
            state,
            goal,
            self.audit.settings,
            estimator.settings,
            time.monotonic() - self.began,
            late,
            estimator.gave_up(state),
        )
        if answer:
            z = _normal.quantile((1 + goal.confidence_level) / 2)
            mean = Value.about(answer.mean, z * math.sqrt(answer.mean_variance))
            if isinstance(self.scenarios, Given):
                losses = estimator.losses(state, self.scenarios.guesses)
        samples, costs = state.depths
        path = np.array([[row[1], *row[2 + 4 * at : 4 + 4 * at]] for row in state.history])
        return Result._of(
            _reported(level, mean.value, final=ending.gave_up),
            alpha=goal.alphas[at],
            mean=mean,
            trusted=level is not None and not level.failed(goal.target) and not defect,
            message=f"The intervals cannot be trusted. {defect}"
            if defect
            else ending.message(level),
            n_outer=state.n_outer + earlier.n_outer * (self.scenarios.size is None),
            n_inner=state.n_inner + earlier.n_inner,
            levels=tuple(
                Level(2 ** int(k), int(samples[k]), int(costs[k])) for k in samples.nonzero()[0]
            ),
            seed=estimator.seed,
            _traces=(Trace("estimate so far", path.reshape(-1, 3)),),
            _audit=self.audit,
            **self.of_the_set(losses, goal.alphas[at]),
        )
