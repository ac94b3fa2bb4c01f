"""The terms of the error. Each can be read alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlsa_rs._inference import rough
from mlsa_rs._inference.correction import Correction, misfit_changes
from mlsa_rs._inference.level import LevelSample
from mlsa_rs._inference.working import Working, risk
from mlsa_rs._stats.order import order_variance, pool_variance
from mlsa_rs._types import Array

#: A difference within this many standard errors of zero is taken for chance.
_CHANCE = 2.0
#: The blur's bias over what doubling the bandwidth changes. At a kink, the VaR's bias grows a
#: little more slowly than the bandwidth, and the ES's as its square.
_DOUBLED = np.array([1.25, 0.5])
#: The residuals near a stray scatter about its own by this share of it.
_NEIGHBOURS = 0.5
#: A follow-up with so many times the blur's variance sees nothing. It stands in if there is none.
_BLIND = 1e6


class ErrorTerm(NamedTuple):
    """A variance, and a bound on a bias of either sign. Each has an entry for VaR and for ES."""

    variance: Array
    bias: Array

    @classmethod
    def of(cls, *, variance: Array | None = None, bias: Array | None = None) -> "ErrorTerm":
        return cls(*(np.zeros(2) if each is None else each for each in (variance, bias)))

    def scaled(self, unit: float) -> "ErrorTerm":
        return ErrorTerm(unit**2 * self.variance, unit * self.bias)


def _follow_up_slopes(correction: Correction) -> Array:
    """The slope of each unit's effect on its follow-up's mean, for a unit of weight."""
    slopes = (
        1 - correction.beta
    ) * correction.expected.slopes + correction.damping * correction.moments.slopes
    return np.asarray(slopes / correction.gains)


def sure_variance(correction: Correction) -> Array:
    """The inner noise of given scenarios, as far as they were sure to be valued.

    It is what like scenarios show, or what their own lines do if that is more.
    """
    units, rows = correction.units, correction.units.followed
    weights = units.weight**2 * (1 - units.unsampled)
    first = (correction.beta * correction.expected.slopes / correction.gains) ** 2 * weights
    second = (_follow_up_slopes(correction) ** 2 * weights)[:, rows] / units.follow_up_chance[rows]
    usual = first @ correction.first_var + second @ correction.second_var
    return np.asarray(
        np.maximum(usual, first @ units.first.mean_var + second @ correction.second.mean_var)
    )


def expected_variance(correction: Correction) -> Array:
    """The rest of the variance, as the working model expects it of these chances."""
    units, moments, misfit_var = correction.units, correction.moments, correction.model.misfit_var
    residual_var = misfit_var + correction.first_var
    share = correction.beta + (1 - correction.beta) * misfit_var / (residual_var + 1e-200)
    first = (share * correction.expected.slopes / correction.gains) ** 2 * residual_var
    second = _follow_up_slopes(correction) ** 2 * moments.mean_var
    second += moments.scatter * (correction.damping / correction.gains) ** 2
    return np.asarray(first @ (units.weight**2 * units.unsampled) + second @ units.follow_up_odds)


def doubted_variance(evidence: LevelSample) -> Array:
    """What picks with no follow-up would add if the proxy is quite wrong about them.

    A first look may hint at that, without being a stray.
    """
    correction = evidence.correction
    chances, centres, variances = evidence.doubts
    units, kernel, shift = correction.units, correction.kernel, correction.var_shift
    square = kernel.bandwidth**2
    wrong = kernel.terms(centres - shift, square + variances).values
    right = kernel.terms(correction.forecast(shift), square + correction.forecast_var).values
    effects = units.weight * np.maximum(wrong - right, 0) / correction.gains
    return np.asarray(effects**2 @ (chances * (units.second.paths == 0) * ~correction.first_strays))


def near_miss_variance(evidence: LevelSample) -> Array:
    """A stray below the VaR shows a region that the proxy misses, and that may reach the tail.

    Another pick there could as well have had a larger residual, and been an ordinary tail loss.
    """
    correction = evidence.correction
    units, kernel = correction.units, correction.kernel
    means = np.where(units.second.paths > 0, units.second.mean, units.first.mean)
    spreads = _NEIGHBOURS * np.maximum(means - units.proxy_value, 0) * correction.strays
    own, near = (
        kernel.terms(means - correction.var_shift, kernel.bandwidth**2 + it**2).values[0]
        for it in (0.0, spreads)
    )
    effects = np.array([1 / correction.gains[0, 0], evidence.model.scale / kernel.gains[1]])
    squares = (units.weight**2 * units.unsampled) @ np.maximum(near - own, 0)
    return np.asarray(effects**2 * squares)


def sampling_error(evidence: LevelSample) -> ErrorTerm:
    """The variance that comes of valuing only some scenarios, each with noise (equation 9).

    A few picks can show too little variance, so it is at least what the working model expects.
    """
    correction = evidence.correction
    seen = (evidence.effects**2).sum(axis=1)
    of_chance = np.maximum(seen, expected_variance(correction))
    of_chance += doubted_variance(evidence) + near_miss_variance(evidence)
    return ErrorTerm.of(variance=sure_variance(correction) + of_chance)


def hidden_sd(evidence: LevelSample) -> float:
    """How far a given scenario's loss is left unknown. The curved part sees it, up to the blur."""
    misfit_sd = math.sqrt(evidence.model.likely_misfit_var)
    weight = float(evidence.damping[0, 0])
    return weight * min(misfit_sd, evidence.bandwidth) + (1 - weight) * misfit_sd


def weights_variance(model: Working) -> Array:
    """With unequal weights, the VaR may be the loss on either side of the cut."""
    gap = model.scale / model.law.count / min(model.tail, 1 - model.tail)
    return np.array([0 if model.law.scenario_mass else gap**2 / 2, 0])


def pool_error(evidence: LevelSample) -> ErrorTerm:
    """The variance from the limited size of the pool, or from the unknown order of a given set."""
    model = evidence.model
    density = evidence.kernel.gains[0]
    if not evidence.is_given:
        return ErrorTerm.of(variance=pool_variance(model.law, model.tail, model.misfit_sd))
    of_order = order_variance(model.law.count, density, model.tail, hidden_sd(evidence))
    return ErrorTerm.of(variance=of_order + weights_variance(model))


def unseen_bias(evidence: LevelSample) -> ErrorTerm:
    """What the proxy's tail would add where no pick bears it out (equation 4)."""
    model = evidence.model
    return ErrorTerm.of(
        bias=np.abs(risk(evidence.pool, model.tail, model.misfit_sd) - model.var_es)
    )


def misfit_error(evidence: LevelSample) -> ErrorTerm:
    """What the damping leaves out of another misfit, and what the blur hides (equation 10)."""
    model, kernel = evidence.model, evidence.kernel
    # A tempered follow-up sees the loss through a wider blur.
    rho = float(kernel.tempering(min(evidence.correction.typical_var, _BLIND * kernel.width**2)))
    seen = misfit_changes(model, kernel.width**2 / rho**2 - model.misfit_var)
    whole = misfit_changes(model)
    weight = evidence.damping[:, 0]
    left_out = (1 - weight) * np.abs(whole).max(axis=0)
    return ErrorTerm(left_out**2, weight * np.abs(whole - seen).max(axis=0))


def rough_bias(evidence: LevelSample) -> ErrorTerm:
    return ErrorTerm.of(bias=rough.allowance(evidence.model, evidence.bandwidth))


def blur_bias(evidence: LevelSample) -> ErrorTerm:
    """What doubling the bandwidth changes, beyond chance (equation 10).

    The proxy's own spread makes the loss's law smooth. As far as the loss is all misfit, nothing
    does, and a sharper kink may be behind that change.
    """
    model, fine = evidence.model, evidence.correction
    wide = evidence.correction_at(2 * evidence.bandwidth)
    variance = ((wide.influence - fine.influence).sum(axis=0) ** 2).sum(axis=1)
    explained = model.law.variance / (model.law.variance + model.misfit_var + 1e-300)
    squares = np.maximum((wide.shifts - fine.shifts) ** 2 - _CHANCE**2 * variance, 0)
    return ErrorTerm.of(bias=(2 - explained) * _DOUBLED * np.sqrt(squares))


def steps_bias(evidence: LevelSample) -> ErrorTerm:
    """The largest rounding error, if the loss moves in steps (equation 11)."""
    return ErrorTerm.of(bias=rough.rounding(evidence.step, evidence.model.scale))


TERMS: dict[str, Callable[[LevelSample], ErrorTerm]] = {
    "sampling": sampling_error,
    "pool": pool_error,
    "unseen": unseen_bias,
    "misfit": misfit_error,
    "rough": rough_bias,
    "blur": blur_bias,
    "steps": steps_bias,
}
