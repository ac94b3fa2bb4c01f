"""The plan behind a request: the blur, the depth of a follow-up, and what each one is worth."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs._design import schedule
from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.state import Answer, Belief, State
from mlsa_rs._inference.kernel import FINEST, Kernel, model_pair, roughness, smooth_span
from mlsa_rs._measures.law import interpolate
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array

#: Scenarios this many widths from a VaR have no stake in it.
REACH = 8.0
#: Levels that lie this many scales apart share no follow-ups.
_SHARED = 1.5


@dataclass(frozen=True, eq=False)
class Design:
    """The plan for one request. Arrays have an entry for each level."""

    state: State
    belief: Belief
    answer: Answer
    goal: Goal
    slot: schedule.Slot
    size: int | None
    settings: Settings

    @cached_property
    def scatter(self) -> float:
        """A plan allows for more scatter than is likely."""
        return math.sqrt(
            self.belief.scatter
            + self.belief.fitted
            + min(self.belief.scatter_error, self.belief.law.variance / 4) / 2
        )

    @cached_property
    def tails(self) -> Array:
        return np.array([1 - alpha for alpha in self.goal.alphas])

    @cached_property
    def pairs(self) -> Array:
        return np.array([model_pair(self.belief.law, tail, self.scatter) for tail in self.tails])

    @cached_property
    def scales(self) -> Array:
        law = self.belief.law
        return np.array([smooth_span(law, tail, self.scatter) + FINEST for tail in self.tails])

    @cached_property
    def noise(self) -> Array:
        return self.belief.noise_of(self.pairs[:, 0])

    @cached_property
    def errors(self) -> Array:
        """The standard error that each VaR is likely to have at the slot's horizon."""
        horizon, levels = self.slot.horizon, self.answer.levels
        outer = np.array([level.outer[0] for level in levels])
        inner = np.array([level.known.covariance[0, 0] for level in levels]) - outer
        pooled = outer * self.belief.law.count / self.settings.pool_a_payoff
        likely = (
            np.sqrt(np.maximum(inner * self.answer.payoffs + pooled, 0) / horizon) / self.state.unit
        )
        return np.asarray(np.maximum(likely, 1.5 * np.sqrt(self.noise / self.slot.horizon)))

    @cached_property
    def depths(self) -> tuple[Array, Array]:
        """The bandwidth (method, equation 15), and the variance of a follow-up's mean."""
        settings, scales, errors = self.settings, self.scales, self.errors
        widths = np.minimum(settings.bandwidth * np.cbrt(errors / scales), settings.widest) * scales
        kinks = np.array(
            [
                roughness(self.belief.law, tail, self.belief.scatter**0.5, h, settings)
                for tail, h in zip(self.tails, widths, strict=True)
            ]
        )
        widths = widths / np.maximum(2 * kinks / np.maximum(errors, 1e-200), 1) ** 0.6
        if self.size:
            # A blur much wider than this hides the order of the set's single scenarios.
            count = self.belief.law.count
            ordering = errors**2 * count * np.minimum(self.tails, 1 - self.tails) / scales
            widths = np.minimum(
                widths,
                np.where(self.scatter > ordering, np.maximum(ordering, 1.5 * errors), np.inf),
            )
        widths = np.maximum(self.state.refinement * widths, FINEST)
        growth = self.slot.horizon / self.answer.payoffs
        if self.goal.has_tolerance and growth < 2:
            # A short round could not make up for the follow-ups that a much finer blur rules out.
            before = np.array([level.bandwidth for level in self.answer.levels]) / self.state.unit
            widths = np.maximum(widths, before / math.sqrt(growth))
        retired = self.state.retired.payoffs if self.state.retired else 0
        spent = (self.slot.horizon - retired) * (1 - settings.screening)
        spent *= 1 - self.goal.has_tolerance / settings.unsure_growth
        spent /= 1 + np.minimum(-np.diff(np.log(self.tails)) / _SHARED, 1).sum()
        misfit = self.scatter**2 + self.belief.missed * scales**2
        ample = np.maximum(2 * misfit, self.noise * settings.ample_followed / spent)
        variances = np.minimum(settings.noise_share * widths**2, ample)
        variances = np.maximum(
            variances,
            self.noise
            * min(settings.least_followed, (self.size or math.inf) * self.tails.max() * 2)
            / spent,
        )
        return np.maximum(widths, np.sqrt(variances / settings.noise_share)), variances + 1e-200

    @cached_property
    def kernels(self) -> list[Kernel]:
        law, widths = self.belief.law, self.depths[0]
        widest = self.settings.widest * self.scales
        return [
            Kernel.of(law, pair, self.scatter, min(width, most), width <= most * 1.001)
            for pair, width, most in zip(self.pairs, widths, widest, strict=True)
        ]

    @cached_property
    def priorities(self) -> Array:
        """The weight of each variance: its own size against that of its tolerance, or of itself."""
        centres = np.abs([level.known.centre for level in self.answer.levels]) / self.state.unit
        sizes = np.maximum(centres, self.scales[:, None])
        if self.goal.atol and not self.goal.rtol:
            sizes = np.ones_like(sizes)
        emphasis = np.maximum(self.goal.wanted, 0.02)
        if len(sizes) > 1:
            # Whichever intervals are the widest for their size decide when the run can end.
            errors = np.array([level.known.half_widths(0.95) for level in self.answer.levels])
            lagging = self.goal.wanted * np.minimum(errors / self.state.unit / sizes, 1e9) + 1e-100
            power = self.settings.catch_up * self.answer.payoffs / self.slot.horizon
            emphasis = np.maximum((lagging / lagging.max()) ** power, 0.05)
        return np.asarray(emphasis * (sizes.min() / sizes) ** 2)

    @property
    def surprise(self) -> float:
        """The stakes of a scenario that is in the tail, where the proxy has it far below."""
        return float(self.priorities[0].sum() * (self.scales[0] / self.tails[0]) ** 2)

    def deep_paths(self, centres: Array) -> Array:
        """The paths that a follow-up needs where the loss is about `centres`."""
        variances = interpolate(centres, self.pairs[:, 0], self.depths[1])
        typical = interpolate(centres, self.pairs[:, 0], self.noise)
        noise = np.clip(self.belief.noise_of(centres), typical / 4, 4 * typical)
        return np.asarray(np.maximum(noise / variances, schedule.LEAST_PICK))

    def stakes(self, guesses: Array, centres: Array, doubts: Array) -> Array:
        """The expected square of a follow-up's term, summed over the measures by their priority."""
        noise, total = (
            self.belief.noise_of(centres) / self.deep_paths(centres),
            np.zeros(len(guesses)),
        )
        for kernel, priority in zip(self.kernels, self.priorities, strict=True):
            square = kernel.bandwidth**2
            reach = REACH / 2 * np.sqrt(square + doubts)
            at = np.flatnonzero(np.maximum(centres, guesses) + reach > kernel.points.min())
            spreads = np.sqrt(noise[at] + doubts[at] + 1e-4 * square)
            # Some of the doubt also goes to the blur, which smooths the quadrature's few nodes.
            widths = np.sqrt(np.maximum(square - noise[at], square / 2) + doubts[at] / 8)
            mean, variance = kernel.moments(guesses[at], centres[at], spreads, widths)
            total[at] += (priority / kernel.gains**2) @ (variance + mean**2)
        return total
