"""The terms of the error. Each can be read alone, and a benchmark can switch each off by name."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit, ndtri

from mlsa_rs._inference.correction import Correction
from mlsa_rs._inference.evidence import Evidence
from mlsa_rs._inference.lattice import sawtooth_step
from mlsa_rs._inference.working import Working, cut_of, risk, wider_tail
from mlsa_rs._measures.law import Law, curves
from mlsa_rs._sample import FINEST, Sample
from mlsa_rs._types import Array

#: A difference within this many standard errors of zero is taken for chance.
_CHANCE = 2.0
#: The blur's bias over what doubling the bandwidth changes. At a kink, the VaR's bias grows a
#: little more slowly than the bandwidth, and the ES's as its square.
_DOUBLED = np.array([1.25, 0.5])
#: The proxy's law is searched for a kink over so many scales, or half-deviations. A kink beside
#: the VaR can cancel out at one reach, so there are two.
_KINK_REACHES = np.array([0.5, 0.85])
#: A sharp kink shows half of its bias, and a sharp jump 4/3 of it. A fit rounds both off.
_KINK, _JUMP = 6.0, 2.5
#: Errors of the proxy raise the VaR and the ES of a capped loss by about so many of their size.
#: That counts in full once the tail is 1.5 times narrower than a normal one would be.
_CAPPED, _FLAT = np.array([0.5, 1.5]), 4.0
#: A sawtooth is sought within about this many scales of the VaR.
_WINDOW = 1.5


class ErrorTerm(NamedTuple):
    """A variance, and a bound on a bias of either sign. Each has an entry for VaR and for ES."""

    variance: Array
    bias: Array

    @classmethod
    def of(cls, *, variance: Array | None = None, bias: Array | None = None) -> "ErrorTerm":
        return cls(*(np.zeros(2) if each is None else each for each in (variance, bias)))

    def scaled(self, unit: float) -> "ErrorTerm":
        return ErrorTerm(unit**2 * self.variance, unit * self.bias)


def noise_variance(found: Correction) -> Array:
    """The variance of the shifts that inner noise would cause through their linear part."""
    first, second = found.levers
    return np.asarray(first**2 @ found.first_var + second**2 @ found.second_var)


def observed_variance(found: Correction) -> Array:
    """The variance of the shifts, from the units' own effects on them."""
    units, (first, second), rows = found.units, found.levers, found.units.followed
    # A scenario that was sure to be picked adds its inner noise, and the chance in its follow-up.
    sure, chance = 1 - units.unsampled, units.follow_up_chance[rows]
    followed = (1 - chance) * found.effects[1] ** 2 + chance * second**2 * found.second_var
    given = first**2 @ (sure * found.first_var) + followed @ sure[rows]
    return np.asarray(found.influence**2 @ units.unsampled + given)


def expected_variance(found: Correction, second_var: float, misfit_var: float) -> Array:
    """The variance that a normal misfit of this size would give, with these chances."""
    units, gains = found.units, found.gains[:, None]
    first = np.maximum(
        found.levers[0] ** 2 @ found.first_var, found.effects[0] ** 2 @ units.unsampled
    )
    if not len(units.followed):
        return np.asarray(first)
    slopes, spread, curved = found.moments(slice(None), second_var, misfit_var)
    squares = ((slopes - found.beta * found.expected.slopes) / gains) ** 2
    chance, sure = np.maximum(units.follow_up_chance, 1e-300), 1 - units.unsampled
    # Where a scenario was sure to be picked and followed up, only its inner noise is left.
    each = (squares * spread + curved / gains**2) * (1 / chance - sure)
    each += squares * second_var * sure
    return np.asarray(first + each @ units.weight**2)


def sampling_error(evidence: Evidence) -> ErrorTerm:
    """The variance that comes of valuing only some scenarios, each with noise (equation 12).

    A few picks can show too little variance, so it is at least what the working model expects.
    """
    variance = observed_variance(evidence.correction)
    if "variance floor" not in evidence.without:
        sizes = evidence.follow_up_var, evidence.model.measured_var
        variance = np.maximum(variance, expected_variance(evidence.correction, *sizes))
    return ErrorTerm.of(variance=variance)


def quantile_slope(law: Law, cut: float, width: float, error: float) -> float:
    """The VaR's change for a unit of probability, on the steeper side, over two `error`s of it.

    That needs no density, and sees a gap nearby.
    """
    var, step = law.quantile(cut, width), min(max(2 * error, 1e-9), min(cut, 1 - cut) / 2)
    return max(abs(law.quantile(cut + side, width) - var) for side in (-step, step)) / step


def pool_variance(law: Law, tail: float, width: float) -> Array:
    """The variance of the VaR and ES of a pool's `law`, plus a normal of this `width`."""
    var = law.quantile(tail, width)
    terms = np.array(curves(law.values - var, np.sqrt(width**2 + law.variances + 1e-200))[:2])
    variances = (terms - (terms @ law.masses)[:, None]) ** 2 @ law.masses
    if width < law.scale(tail) / 10:
        variances[0] = tail * (1 - tail)
    variances /= law.count * law.worth
    slope = quantile_slope(law, tail, width, math.sqrt(variances[0]))
    return np.asarray(variances * np.array([slope, 1 / tail]) ** 2)


def pool_error(evidence: Evidence) -> ErrorTerm:
    """The variance that comes of knowing the proxy's law only from a pool (equation 13)."""
    model = evidence.model
    if evidence.grain:
        return ErrorTerm.of()
    return ErrorTerm.of(variance=pool_variance(model.law, model.tail, model.misfit_sd))


def order_variance(size: float, density: float, tail: float, hidden_sd: float) -> Array:
    """The variances from moving each of `size` losses by a normal error of `hidden_sd`."""
    near = size * density * hidden_sd
    return np.array([hidden_sd**2 / (1 + 2 * near), 0.1 * near * (hidden_sd / size / tail) ** 2])


def hidden_sd(evidence: Evidence) -> float:
    """The g of equation 14: how far a given scenario's loss is left unknown."""
    return min(math.sqrt(evidence.model.likely_misfit_var), evidence.bandwidth)


def order_error(evidence: Evidence) -> ErrorTerm:
    """The variance from a given set's order, which the blur hides (equation 14)."""
    model, grain = evidence.model, evidence.grain
    if not grain:
        return ErrorTerm.of()
    variance = order_variance(
        1 / grain, evidence.correction.gains[0], model.tail, hidden_sd(evidence)
    )
    if not model.law.grain:
        # With unequal weights, the VaR may be the loss on either side of the cut.
        variance[0] += (grain * model.scale / min(model.tail, 1 - model.tail)) ** 2 / 2
    return ErrorTerm.of(variance=variance)


def misfit_bias(evidence: Evidence) -> ErrorTerm:
    """The blur's largest bias under other misfits: none, larger, or skewed (equation 15)."""
    model, kernel = evidence.model, evidence.kernel
    rho = float(kernel.tempering(np.array(min(evidence.follow_up_var, 1e6 * kernel.width**2))))
    blur_var = kernel.width**2 / rho**2 - model.misfit_var

    def hidden(law: Law, variance: float) -> Array:
        sharp, blurred = (math.sqrt(variance + each) for each in (0, blur_var))
        return risk(law, model.tail, sharp) - risk(law, model.tail, blurred)

    others = model.others(model.likely_misfit_var)
    gaps = [hidden(*other) for other in others] - hidden(model.law, model.misfit_var)
    return ErrorTerm.of(bias=evidence.damping.weight * np.abs(gaps).max(axis=0))


def damping_error(evidence: Evidence) -> ErrorTerm:
    """The variance that comes of counting the correction's curved part only in part."""
    return ErrorTerm.of(variance=evidence.damping.error**2)


def _bend(model: Working, width: float) -> Array:
    """How far the working model's VaR and ES lie from where three blurred copies of it point."""
    widths = np.sqrt(model.misfit_var + np.arange(4) * width**2)
    return np.asarray(np.abs(np.diff([risk(model.law, model.tail, it) for it in widths], 3, 0)[0]))


def _jump(model: Working, bandwidth: float) -> float:
    """How much more the quantiles rise across the blur than they do on either side of it."""
    cut, step = cut_of(model.law, model.tail), min(bandwidth / model.scale, 0.5)
    tails = expit(logit(cut) + step * np.array([3, 1, -1, -3]))
    below, across, above = np.diff([model.law.quantile(each, model.misfit_sd) for each in tails])
    return max(float(across - max(below, above)), 0)


def detail(model: Working, bandwidth: float) -> Array:
    """The bias if what the proxy shows of a kink or a jump is a sharp one, right at the VaR."""
    spread = math.sqrt(model.law.variance + model.misfit_var)
    reaches = np.maximum(bandwidth, _KINK_REACHES * min(model.scale, spread / 2, 4 * bandwidth))
    # Any law of so many scenarios is this uneven.
    uneven = math.sqrt(pool_variance(model.law, model.tail, model.misfit_sd)[0] / model.scale)
    bends = {reach: _bend(model, reach) for reach in {bandwidth, *reaches}}
    kink = max(
        max(bends[reach][0] - uneven * math.sqrt(reach), 0) * bandwidth / reach for reach in reaches
    )
    jump = max(_jump(model, bandwidth) - 3 * uneven * math.sqrt(bandwidth), 0)
    return np.array([max(_KINK * kink, _JUMP * jump), _KINK / 2 * bends[bandwidth][1]])


def detail_bias(evidence: Evidence) -> ErrorTerm:
    """The part of the estimate that rests on the proxy's bends within the blur (equation 16)."""
    return ErrorTerm.of(bias=detail(evidence.model, evidence.bandwidth))


def cap_bias(evidence: Evidence) -> ErrorTerm:
    """What the proxy's errors add to a tail that may truly have no width (equation 16a).

    Under a cap, all of the tail's width is the proxy's error, and the blur hides that.
    """
    model, tail = evidence.model, evidence.model.tail
    if tail >= 0.5:
        return ErrorTerm.of()
    wider, z = wider_tail(tail), -ndtri(tail)
    normal = (math.exp(-(z**2) / 2) / math.sqrt(2 * math.pi) / tail - z) / (z + ndtri(wider))
    below = model.pair[0] - model.law.quantile(wider, model.misfit_sd)
    width = max(model.pair[1] - model.pair[0], FINEST)
    flatness = max(normal * below / width - 1, 0)
    bias = _CAPPED * math.sqrt(model.misfit_var + model.fit_var)
    # A tail that is far wider than the proxy's error is not made of that error.
    explained = min(bias[1] / width, 1) ** 2
    return ErrorTerm.of(bias=bias * explained * min(_FLAT * flatness**2, 1))


def blur_bias(evidence: Evidence) -> ErrorTerm:
    """What doubling the bandwidth changes, beyond chance (equation 17)."""
    fine, wide = evidence.correction, evidence.correction_at(2 * evidence.bandwidth)
    sure = 1 - fine.units.unsampled
    variance = (wide.influence - fine.influence) ** 2 @ fine.units.unsampled
    variance += (wide.effects[1] - fine.effects[1]) ** 2 @ sure[fine.units.followed]
    variance += (wide.levers[0] - fine.levers[0]) ** 2 @ (sure * fine.first_var)
    squares = np.maximum((wide.shifts - fine.shifts) ** 2 - _CHANCE**2 * variance, 0)
    return ErrorTerm.of(bias=_DOUBLED * np.sqrt(squares))


def sawtooth(sample: Sample, guess: Array, model: Working) -> float:
    """The step of a rounding that shows in the residuals near the VaR, or zero (equation 19a)."""
    row, _, looks = sample.scenarios
    guess, window = guess[row], _WINDOW * model.scale
    precisions = 1 / (model.misfit_var + model.noise(guess) / looks.paths + FINEST**2)
    gaps, residuals = (guess - model.pair[0]) / window, (looks.mean - guess) / window
    return window * sawtooth_step(gaps, residuals, precisions)


def rounding(step: float, scale: float) -> Array:
    """The most that rounding to this `step` moves the VaR and the ES."""
    return np.array([step / 2, step * min(step / scale / 8, 1 / 2)])


def lattice_bias(evidence: Evidence) -> ErrorTerm:
    """The largest rounding error, if the losses take separate values (equations 19 and 19a)."""
    model = evidence.model
    step = sawtooth(evidence.sample, evidence.guess, model)
    if evidence.on_lattice:
        step = max(step, math.sqrt(12 * model.likely_misfit_var))
    return ErrorTerm.of(bias=rounding(step, model.scale))


TERMS: dict[str, Callable[[Evidence], ErrorTerm]] = {
    "sampling": sampling_error,
    "shape": damping_error,
    "pool": pool_error,
    "order": order_error,
    "misfit": misfit_bias,
    "detail": detail_bias,
    "cap": cap_bias,
    "blur": blur_bias,
    "lattice": lattice_bias,
}


def steepness(evidence: Evidence, var_error: float) -> float:
    """How much steeper the working model's quantiles are at the VaR than around it."""
    model = evidence.model
    law, tail, width = model.law, model.tail, model.misfit_sd
    usual = max(law.scale(tail, width), 1e-9) / min(tail, 1 - tail)
    counting = 0 if evidence.grain else tail * (1 - tail) / law.count / law.worth
    error = math.sqrt(counting + (var_error / usual) ** 2)
    return quantile_slope(law, cut_of(law, tail), width, error) / usual
