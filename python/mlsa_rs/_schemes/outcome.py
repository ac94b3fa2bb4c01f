"""Turns the states of finished runs into a `Result` or a `Study`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mlsa_rs import limits
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._results.parts import Audit, Level, Trace
from mlsa_rs._results.result import Result
from mlsa_rs._results.study import Study
from mlsa_rs._schemes.analysis import Analysis, estimates
from mlsa_rs._schemes.chains import Chain, cross_sum
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._schemes.verdict import verdict
from mlsa_rs._schemes.weights import Steps
from mlsa_rs._types import Array

#: Runs of a study that are analysed one by one. Their mean prediction is then good to 1%.
_ANALYSED = 256


@dataclass(frozen=True)
class Setting:
    """A tuned plan, and what its pilot cost."""

    plan: Plan
    alpha: float
    steps: Steps
    seed: int
    pilot_outer: int
    pilot_inner: int
    audit: Audit

    def _shared(self, runs: int, analysis: Analysis) -> dict[str, Any]:
        scenarios, message = sum(self.plan.iterations), verdict(analysis)
        return {
            "alpha": self.alpha,
            "converged": not message,
            "message": message,
            "n_outer": self.pilot_outer + runs * scenarios,
            "n_inner": self.pilot_inner + runs * (self.plan.cost - scenarios),
            "seed": self.seed,
            "_audit": self.audit,
        }

    def result(self, paths: list[Array]) -> Result:
        """The result of one run, from each level's path."""
        states = np.array([[path[-1, 1:] for path in paths]])
        analysis = Analysis(self.plan, self.steps, states)
        pair = estimates(self.plan, self.steps.tail, states)[0]
        levels, traces = [], []
        for at, (path, (draws, _)) in enumerate(zip(paths, self.plan._couples, strict=True)):
            count, variances = self.plan.iterations[at], np.diag(analysis.term_covariances[at][0])
            levels.append(
                Level(
                    draws,
                    count,
                    count * (1 + draws),
                    *analysis.terms[at][0].tolist(),
                    *variances.tolist(),
                )
            )
            along = Chain(path[:, 1:], path[:, 0], self.steps.tail).estimates(self.plan._averaged)
            traces.append(
                Trace(
                    f"{draws:,} inner draws" if draws else "exact loss",
                    np.column_stack([path[:, 0], along]),
                )
            )
        shared = self._shared(1, analysis)
        return Result(
            var=float(pair[0]),
            es=float(pair[1]),
            covariance=analysis.covariance[0],
            bias=analysis.bias[0],
            levels=tuple(levels),
            _uncertainty=Uncertainty(
                pair - analysis.bias[0], analysis.spread[0], analysis.slack[0]
            ),
            _traces=tuple(traces),
            trusted=shared["converged"],
            bias_allowance=analysis.slack[0],
            **shared,
        )

    def study(self, states: Array) -> Study:
        """The study of many runs, from their final states."""
        analysis = Analysis(self.plan, self.steps, states[:_ANALYSED])
        var, es = estimates(self.plan, self.steps.tail, states).T.copy()
        return Study(
            var=var,
            es=es,
            predicted_covariance=analysis.covariance.mean(axis=0),
            rates=self._rates(),
            es_variance=self._es_variance(states),
            **self._shared(len(states), analysis),
        )

    def _rates(self) -> Array:
        plan, beta = self.plan, self.plan.beta
        if len(plan.iterations) == 1:
            return np.asarray(
                plan.iterations[0] ** (np.array([1 if plan._averaged else beta, 1]) / 2)
            )
        es_power = 9 / 8 if plan._averaged else 1 / beta + (2 * beta - 1) / (4 * beta * (1 + beta))
        return np.array([plan.inner[-1], plan.inner[-1] ** es_power], dtype=np.float64)

    def es_moments(self, states: Array) -> tuple[float, float]:
        """Var((X - VaR)+) at level 0, and Var(1{X > VaR} G) at the top level."""
        plan = self.plan
        excess = Chain(states[:, 0], plan.iterations[0], self.steps.tail).excess_variance.mean()
        gaps = cross_sum(states[:, -1], "hit_gap_squares").mean() / plan.iterations[-1]
        return float(excess), float(gaps * max(plan.inner, default=0))

    def _es_variance(self, states: Array) -> float:
        plan, tail, moments = self.plan, self.steps.tail, self.es_moments(states)
        if len(plan.iterations) == 1:
            return moments[0] / tail**2
        h0, ratio = 1 / plan.inner[0], plan.inner[-1] / plan.inner[-2]
        return limits._mlsa_es(tail, *moments, h0, ratio, 1.0 if plan._averaged else plan.beta)
