"""The plan behind a request: the blur, the depth of a follow-up, and what each one is worth."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs._estimator.design import schedule
from mlsa_rs._estimator.design.goal import Goal, Settings
from mlsa_rs._inference import rough
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._inference.kernel import Kernel
from mlsa_rs._inference.sample import FINEST, Looks, Sample, pick_weights
from mlsa_rs._inference.working import Working, forecast
from mlsa_rs._stats.law import interpolate
from mlsa_rs._types import Array

#: Scenarios in the pool for each payoff, at the most.
POOL_A_PAYOFF = 12.0
#: The bandwidth is this times the cube root of the standard error, both in scales.
_BANDWIDTH = 1.5
#: It is never below this times the square of that cube root, for the inner noise alone.
_FINEST = 2.5
#: The share of the squared bandwidth that a follow-up's noise may take.
PLANNED_NOISE_SHARE = 0.5
#: Follow-ups wanted: at the least, and where fewer and deeper ones would cost no variance.
_LEAST_FOLLOWED, _AMPLE_FOLLOWED = 16, 80
#: Levels that lie this many scales apart share no follow-ups.
_SHARED = 1.5
#: A lagging level is favoured by its lag to this power, times the share of payoffs already spent.
_CATCH_UP = 6.0
#: The plan allows for a misfit that is so many times as large in variance, with this chance.
_LARGER, _LARGER_CHANCE = 4.0, 0.06
#: It adds up to this many squared scales to the misfit's variance.
_DOUBT = 0.02
#: A follow-up's variance is at most this share of the misfit's, so that the misfit's shape shows.
_SHARP = 0.4
#: The allowances that a finer blur lessens.
_OF_THE_BLUR = ("misfit", "rough", "blur")
#: A plan screens for this share of the tolerance, since its own figures are rough.
_MARGIN = 0.85
#: A valuation this many standard errors above its guess gets a follow-up, as it may turn out to be
#: a stray. It takes the second number to send picks after it.
_FAR, _SURE = 4.0, 6.0
#: The error and the bandwidth depend on each other, so they are worked out so many times in turn.
_PASSES = 3
#: The VaR's variance, times the payoffs, is usually so many times one payoff's.
_INEFFICIENCY = 4
#: The blur's bias grows a little faster than the bandwidth, which so falls by this power of it.
_NARROWING = 0.6
#: The weight of a figure that is no target, so that it still gets an interval.
_UNWANTED = 0.02
#: The weight of an exceedance, beside that of its expected excess.
_EXCEEDANCE = 0.25
#: The least weight of a level that is ahead of the others.
_LEAST_EMPHASIS = 0.05
#: In a given set, a blur of up to so many standard errors costs nothing.
_BLUR_AN_ERROR = 1.5
#: A misfit that is so many times that blur is worth a finer one.
_FAR_LARGER = 4
#: A scenario's noise is planned within this factor of the typical one, as its fit is uncertain.
_NOISE_RANGE = 4
#: A squared score above this is certain enough, and its exponential would overflow.
_MOST_SQUARE = 100
#: The least variance of a follow-up, as a share of the squared bandwidth. It keeps ratios finite.
_LEAST_NOISE = 1e-4
#: A follow-up is blurred by at least so many times its own variance.
_BLUR_A_NOISE = 1.4


def bandwidths_for(errors_: Array, scales: Array) -> Array:
    """The bandwidths that suit these standard errors of the VaRs."""
    return np.asarray(scales * np.minimum(_BANDWIDTH * np.cbrt(errors_ / scales), 1))


@dataclass(frozen=True, eq=False)
class Plan:
    """Arrays have an entry for each level and then for each threshold, in the sample's unit."""

    sample: Sample
    proxy_value: Array
    fitted: Sequence[Working]
    #: The answer of the batches so far, and the bandwidths of the last of them.
    answer: Answer | None
    last_bandwidths: Array | None
    aim: schedule.Aim
    slot: schedule.Slot
    #: The payoffs that are no longer in the sample, and the size of a given set.
    retired: float
    size: int | None
    settings: Settings
    #: The tails of so many variants, in effect, share the payoffs.
    crowd: float = 1.0

    @property
    def goal(self) -> Goal:
        return self.aim.goal

    @cached_property
    def models(self) -> list[Working]:
        """A plan follows only the misfit that is beyond doubt, as a wide one wastes payoffs."""
        return [
            dataclasses.replace(
                it,
                misfit_var=max(it.misfit_var - it.misfit_var_error, it.fit_var)
                + min(it.misfit_var_error / 2, _DOUBT * it.scale**2),
            )
            for it in self.fitted
        ]

    @cached_property
    def tails(self) -> Array:
        return np.array([model.tail for model in self.models])

    @cached_property
    def var_es(self) -> Array:
        return np.array([model.var_es for model in self.models])

    @cached_property
    def scales(self) -> Array:
        return np.array([model.scale for model in self.models])

    @cached_property
    def misfits(self) -> Array:
        return np.array([model.misfit_var for model in self.models])

    @cached_property
    def noise(self) -> Array:
        return self.models[0].noise(self.var_es[:, 0])

    @cached_property
    def payoffs(self) -> float:
        """The payoffs that will serve one level by the end of the batch."""
        apart = np.minimum(np.diff(np.log(np.sort(self.tails))) / _SHARED, 1).sum()
        return max(self.slot.horizon - self.retired, 1) / (1 + float(apart)) / self.crowd

    def contradicts(self, proxy_value: Array, looks: Looks, *, surely: bool = False) -> Array:
        """1 for each valuation that is far above its proxy, and may be in the tail.

        With `surely` it is in the tail, and its proxy is not.
        """
        var = self.var_es[0, 0]
        usual = self.models[0].noise(proxy_value) / looks.paths
        noise = np.maximum(usual, looks.mean_var)
        far = looks.mean - proxy_value > (_SURE if surely else _FAR) * np.sqrt(
            self.misfits[0] + noise
        )
        reach = looks.mean + (-np.sqrt(looks.mean_var) if surely else 2 * np.sqrt(usual))
        return np.where(far & ((proxy_value < var) | (not surely)) & (reach > var), 1.0, 0.0)

    @cached_property
    def missed(self) -> float:
        """The share of the tail that has been found where the proxy sees no risk."""
        sample, rows = self.sample, self.sample.weighed
        _, place, looks = sample.scenarios
        contradicted = self.contradicts(
            self.proxy_value[rows], looks.part(place[rows]), surely=True
        )
        weights = pick_weights(sample, rows)
        return min(float(weights @ contradicted) / self.tails[0], 1.0)

    @cached_property
    def errors(self) -> Array:
        """The standard error that each VaR is likely to have at the slot's horizon."""
        thin = np.minimum(self.tails, 1 - self.tails)
        widths = self.scales
        pool = 0 if self.size else self.scales**2 / thin / POOL_A_PAYOFF
        for _ in range(_PASSES):
            paths = self.goal.least_pick + self.noise / (PLANNED_NOISE_SHARE * widths**2 + 1e-200)
            variances = (
                _INEFFICIENCY * self.noise + 2 * self.misfits * paths + pool
            ) / self.payoffs
            errors = np.sqrt(variances) + FINEST * self.scales
            widths = bandwidths_for(errors, self.scales)
        return np.asarray(errors)

    @cached_property
    def _sizes(self) -> Array:
        """What errors in VaR and ES are measured against, in the loss's own unit.

        A tolerance at a threshold x is a share of the expected excess, p (ES - x).
        """
        sizes = self.sample.origin + self.sample.unit * self.var_es
        if self.goal.has_tolerance:
            count = len(self.goal.alphas)
            sizes[count:] = (sizes[count:, 1] - self.goal.thresholds)[:, None]
        return np.asarray(np.abs(sizes))

    @cached_property
    def reachable(self) -> Array:
        """The half-width that each VaR's interval is to have at the slot's horizon.

        Where payoffs are cheap and picks are not, that is no less than the tolerance.
        """
        if not self.settings.sized_to_tolerance:
            return 2 * self.errors
        allowed = self.goal.tolerances(self._sizes).min(axis=1) / self.sample.unit
        allowed = np.minimum(_MARGIN * allowed, 1e100)
        return np.asarray(np.maximum(2 * self.errors, allowed))

    @property
    def aimed(self) -> bool:
        """Whether a tighter tolerance would have led to another plan."""
        return self.slot.aimed or bool((self.reachable > 2 * self.errors).any())

    @cached_property
    def _finest(self) -> Array:
        """The distance over which the fit rounds a kink off. A finer blur would not mend that."""
        inner = np.sqrt(_INEFFICIENCY * self.noise / self.payoffs) / self.scales
        finest = _FINEST * self.scales * inner ** (2 / 3)
        return np.asarray(np.minimum(finest, bandwidths_for(self.errors, self.scales)))

    @staticmethod
    def _of_the_blur(level: Estimate) -> Array:
        squares = [it.bias**2 for name, it in level.terms.items() if name in _OF_THE_BLUR]
        return np.asarray(np.sum([np.zeros(2), *squares], axis=0))

    def _unbiased(self, widths: Array) -> Array:
        """The `widths`, made smaller where the blur would hide more than half the error."""
        served = self.goal.served
        hidden = np.sum(served * list(map(rough.kink_or_jump, self.fitted, widths)), axis=1)
        widths = np.maximum(
            widths / np.maximum(2 * hidden / self.errors, 1) ** _NARROWING, self._finest
        )
        if self.answer is None or self.last_bandwidths is None:
            return np.asarray(widths)
        growth = self.slot.horizon / self.answer.payoffs
        uncertainties = [it.uncertainty for it in self.answer.levels]
        biases = np.sum(served * [self._of_the_blur(it) for it in self.answer.levels], axis=1)
        variances = np.sum(served * [np.diag(it.covariance) for it in uncertainties], axis=1)
        excess = np.minimum(4 * growth * biases / np.maximum(variances, 1e-300), growth**2)
        most = np.where(excess > 1, self.last_bandwidths / np.maximum(excess, 1) ** 0.25, np.inf)
        # A short batch could not make up for the follow-ups that a much finer blur rules out.
        least = self.last_bandwidths / math.sqrt(growth) * (growth < 2)
        return np.asarray(np.maximum(np.minimum(widths, np.maximum(most, self._finest)), least))

    @cached_property
    def depths(self) -> tuple[Array, Array]:
        """The bandwidth h, and the variance of a follow-up's mean."""
        scales = self.scales
        thin = np.minimum(self.tails, 1 - self.tails)
        widths = self._unbiased(bandwidths_for(self.errors, self.scales))
        usual = widths
        unordered = np.zeros(len(widths))
        if self.size:
            # The order of single scenarios adds half the variance at this blur or misfit. A finer
            # blur wastes so many picks that it pays only where the misfit is far larger.
            ordering = self.errors**2 * self.models[0].law.count * thin / scales
            most = np.maximum(ordering, _BLUR_AN_ERROR * self.errors)
            unordered = 4 * np.sqrt(self.misfits) * self.models[0].law.count * thin / scales
            widths = np.minimum(
                widths, np.where(self.misfits > (_FAR_LARGER * ordering) ** 2, most, np.inf)
            )
        share = min((self.slot.horizon - self.slot.start) / (self.slot.horizon - self.retired), 1)
        # Heavy-tailed noise can pass for misfit, and deep follow-ups are the safe side.
        certain = [it.misfit_var - 2 * it.misfit_var_error for it in self.fitted]
        misfits = np.minimum(self.misfits, np.maximum(certain, [it.fit_var for it in self.fitted]))
        each = self.noise / (schedule.FOLLOW_UP_SHARE * share * self.payoffs)
        ample = np.maximum(_SHARP * misfits + 2 * self.missed * scales**2, _AMPLE_FOLLOWED * each)
        fewest = min(_LEAST_FOLLOWED, 2 * (self.size or math.inf) * self.tails.max())
        variances = np.maximum(np.minimum(PLANNED_NOISE_SHARE * widths**2, ample), fewest * each)
        # The order is worth knowing only if all scenarios that may be out of it are followed up.
        variances = np.maximum(
            variances,
            np.minimum(unordered * each, PLANNED_NOISE_SHARE * usual**2) * (widths < usual),
        )
        widths = np.maximum(np.sqrt(variances / PLANNED_NOISE_SHARE), widths)
        return np.maximum(widths, FINEST), variances + 1e-200

    @cached_property
    def kernels(self) -> list[Kernel]:
        return list(map(Kernel.of, self.models, np.minimum(self.depths[0], self.scales)))

    @cached_property
    def priorities(self) -> Array:
        """The weight of each variance: its own size against that of its tolerance, or of itself."""
        goal, unit = self.goal, self.sample.unit
        sizes = np.maximum(self._sizes / unit, self.scales[:, None])
        if goal.atol and not goal.rtol:
            sizes = np.ones_like(sizes)
        emphasis = np.maximum(goal.served, _UNWANTED)
        emphasis[len(goal.alphas) :, 0] = _EXCEEDANCE
        if len(sizes) > 1 and self.answer:
            # Whichever intervals are the widest for their size decide when the run can end.
            halves = schedule.widths_as_losses(self.answer, goal)
            lagging = goal.served * np.minimum(halves / unit / sizes, 1e9) + 1e-100
            power = _CATCH_UP * self.answer.payoffs / self.slot.horizon
            emphasis = np.maximum((lagging / lagging.max()) ** power, _LEAST_EMPHASIS)
        return np.asarray(emphasis * (sizes.min() / sizes) ** 2)

    @property
    def miss_cost(self) -> float:
        """The stakes of a scenario that is in the tail, where the proxy has it far below."""
        return float(self.priorities[0].sum() * (self.scales[0] / self.tails[0]) ** 2)

    def deep_paths(self, centres: Array) -> Array:
        """The paths that a follow-up needs where the loss is about `centres`."""
        order = np.argsort(self.var_es[:, 0], kind="stable")
        variances = interpolate(centres, self.var_es[order, 0], self.depths[1][order])
        typical = interpolate(centres, self.var_es[order, 0], self.noise[order])
        noise = np.clip(
            self.models[0].noise(centres), typical / _NOISE_RANGE, _NOISE_RANGE * typical
        )
        return np.asarray(np.maximum(noise / variances, self.goal.least_pick))

    def expected_square(self, proxy_value: Array, mean: Array, mean_var: Array) -> Array:
        """The expected square of a follow-up's term after a first look, summed by priority."""
        total = np.zeros(len(proxy_value))
        for kernel, priority in zip(self.kernels, self.priorities, strict=True):
            square = kernel.bandwidth**2
            usual = kernel.misfit_var
            larger = _LARGER * usual
            ratio = (usual + mean_var + 1e-200) / (larger + mean_var + 1e-200)
            squares = np.minimum(
                (mean - proxy_value) ** 2 / (usual + mean_var + 1e-200), _MOST_SQUARE
            )
            odds = _LARGER_CHANCE * np.sqrt(ratio) * np.exp(squares * (1 - ratio) / 2)
            expected = None
            for misfit, chance in ((usual, 1 / (1 + odds)), (larger, odds / (1 + odds))):
                centres, posterior_var = forecast(proxy_value, misfit, mean, mean_var)
                noise = (
                    self.models[0].noise(centres) / self.deep_paths(centres) + _LEAST_NOISE * square
                )
                spread = posterior_var + noise
                whole = posterior_var + np.maximum(square, _BLUR_A_NOISE * noise)
                slopes, curved = kernel.spread(centres, spread, whole)
                values = kernel.terms(centres, whole).values
                expected = values if expected is None else expected
                terms = slopes**2 * spread + curved + (values - expected) ** 2
                total += chance * ((priority / kernel.gains**2) @ terms)
        return total
