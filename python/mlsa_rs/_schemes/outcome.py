"""Turns finished runs into a `Result` or a `Study`, and says whether they can be trusted."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlsa_rs import _core, limits
from mlsa_rs._report.records import Audit, Level, Trace
from mlsa_rs._results.result import Result
from mlsa_rs._results.study import Study
from mlsa_rs._schemes.analysis import Analysis, Chain, Steps, Weights, cross_sum, estimates
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._stats.intervals import Uncertainty
from mlsa_rs._types import Array

#: Fewer losses beyond the VaR make neither a normal error nor a density.
_LEAST_HITS = 25
#: Standard errors past which a count is not chance.
_SIGNIFICANT = 4.0
#: The most that may be left of the start in the last iterate.
_MOST_MEMORY = 0.1
#: The largest last upward step, and the largest bias, in units of (1 - alpha) / density.
_MOST_RISE = 0.25
_MOST_BIAS = 0.5
#: The excess's mean square over its squared mean: 2 for an exponential tail, 4 for Student's t(3).
_MOST_DISPERSION = 7.0
_PILOT = "Leave start, gamma1 and offset to the pilot, or raise the iterations."
#: Runs of a study that are analysed one by one. Their mean prediction is then good to 1%.
_ANALYSED = 256
_Finding = tuple[NDArray[np.bool_], str]


def _chain_findings(chain: Chain, weights: Weights, steps: Steps) -> Iterator[_Finding]:
    tail = steps.tail
    hits = chain["hits"]
    count = int(chain.steps)
    yield (
        np.full(len(hits), count * min(tail, 1 - tail) < _LEAST_HITS),
        f"{count} iterations put fewer than {_LEAST_HITS} losses in the tail. Raise the "
        "iterations, by a smaller accuracy or a larger scale.",
    )
    yield (
        np.abs(hits - count * tail) > _SIGNIFICANT * np.sqrt(count * tail * (1 - tail)),
        f"The VaR iterate has not arrived: {np.median(hits) / count:.2%} of the losses were above "
        f"it, not {tail:.2%}. {_PILOT}",
    )
    expected = chain["near"] * _core.NARROW
    uneven = np.abs(chain["nearer"] - expected) > np.maximum(
        _SIGNIFICANT * np.sqrt(expected), 0.7 * expected
    )
    # At the edge of a gap, the losses near the iterate are all on one side of it.
    lean = np.abs(2 * chain["near_above"] - chain["near"])
    uneven |= lean > np.maximum(_SIGNIFICANT * np.sqrt(chain["near"]), 0.6 * chain["near"])
    yield (
        uneven | (chain.pull * steps.size(count) > _MOST_RISE * min(tail, 1 - tail)),
        "The loss shows no smooth density at the VaR: it has an atom or a gap there, which these "
        "schemes cannot handle, or else gamma1 is far too large.",
    )
    yield (
        weights.remembered > _MOST_MEMORY,
        f"The start is not forgotten: {np.median(weights.remembered):.0%} of its error is still "
        f"in the last iterate, so gamma1 is too small or offset too large. {_PILOT}",
    )
    yield (
        chain["excess_squares"] * hits > _MOST_DISPERSION * chain["excess"] ** 2,
        "A few losses dominate the ES, whose variance may be infinite. Use estimate, with "
        "target='var' if the tail is that heavy.",
    )


def _findings(analysis: Analysis) -> Iterator[_Finding]:
    for level in reversed(analysis.levels):
        for chain, weights in zip(level.chains, level.weights, strict=True):
            yield from _chain_findings(chain, weights, analysis.steps)
    yield (
        np.isinf(analysis.slack[:, 0]),
        "One inner draw leaves the nested bias unknown. Use at least two.",
    )
    sure_bias = np.abs(analysis.bias) - 2 * np.sqrt(np.maximum(analysis.bias_variance, 0))
    yield (
        sure_bias.max(axis=1) > _MOST_BIAS * analysis.scale,
        "The inner noise is wider than the tail, so the nested bias cannot be taken out. Use "
        "more inner draws, by a smaller accuracy, or use estimate.",
    )


def verdict(analysis: Analysis) -> str:
    """The first fault that most of the runs have, or nothing."""
    return next((message for found, message in _findings(analysis) if found.mean() > 0.5), "")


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
        scenarios = sum(self.plan.iterations)
        message = verdict(analysis)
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
            count = self.plan.iterations[at]
            variances = np.diag(analysis.term_covariances[at][0])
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
        plan = self.plan
        tail = self.steps.tail
        moments = self.es_moments(states)
        if len(plan.iterations) == 1:
            return moments[0] / tail**2
        h0 = 1 / plan.inner[0]
        ratio = plan.inner[-1] / plan.inner[-2]
        return limits._mlsa_es(tail, *moments, h0, ratio, 1.0 if plan._averaged else plan.beta)
