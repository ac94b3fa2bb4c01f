"""The working model: the loss is the proxy plus a normal misfit, W = P + tN (equation 5).

It is a control variate, and a guide for the design. It need not be true. It includes the variance
of one payoff, as a function of the proxy.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mlsa_rs import _core
from mlsa_rs._inference.sample import FINEST, Looks, Sample, Units, effective_count, pick_weights
from mlsa_rs._stats import order
from mlsa_rs._stats.law import Law, interpolate
from mlsa_rs._types import Array, Indices, Mask

#: The valuations are cut into so many stretches, which are shortest at the largest losses.
_STRETCHES = 40
#: A bin is made of stretches, and has at least so many events in effect.
_EVENTS = 20
#: Neighbouring bins stay apart if their means differ by so many standard errors.
_CHANCE = 3.0
#: A misfit of variance 1, skewness 2 and excess kurtosis 7, as means, variances and chances.
SKEWED = np.array([[-1 / 6, 1.5], [5 / 9, 2.5], [0.9, 0.1]])
#: A mean is a stray if it lies so many standard deviations from the proxy.
STRAY = 4.5
#: Before any valuation, the proxy is taken to be quite wrong about this share of the tail.
DOUBT = 0.2
#: What is near the VaR depends on t, so t is estimated so many times in turn.
_PASSES = 3
#: The misfit is measured about a point so many widths above the VaR, which serves the ES too.
_ABOVE = 0.3
#: A squared score is cut here, so that no weight is rounded to zero.
_MOST_SQUARE = 400
#: A wrong proxy has at least so many times the variance of the usual misfit.
_WRONG_MISFIT = 4


class Noise(NamedTuple):
    """Straight lines through the `variances` at some ascending `losses`."""

    losses: Array
    variances: Array
    #: How many valuations carry the noise, in effect. Rare payoffs make that few.
    events: float

    def __call__(self, losses: Array | float) -> Array:
        return interpolate(np.asarray(losses), self.losses, self.variances)


def fit_noise(proxy_value: Array, looks: Looks) -> Noise:
    """A binned mean of each valuation's own estimate, weighted by that estimate's precision.

    The few largest losses may be far the noisiest. So from the top down, a bin ends as soon as it
    has enough events. Neighbours that differ by no more than chance then share their mean.
    """
    order = np.argsort(-proxy_value)
    order = order[looks.lines[order] > 1] if (looks.lines > 1).any() else order
    proxy_value = proxy_value[order]
    looks = looks.part(order)
    # What rounding leaves of noise that has cancelled is no evidence of any.
    own = looks.payoff_var
    own[own < FINEST**2] = 0
    normal = 2 / np.maximum(looks.freedom, 1)
    relative = own / max(float(own.mean()), 1e-300)
    kurtosis = max(float(np.sum((relative - 1) ** 2 - normal) / np.sum(1 / looks.paths)), 0)
    weights = 1 / (normal + kurtosis / looks.paths)
    starts = (len(order) ** (np.arange(_STRETCHES) / _STRETCHES)).astype(np.intp) - 1
    valuations = np.array([proxy_value, own, weights])
    losses, variances = _core.noise_curve(valuations, sorted({*starts.tolist()}), _EVENTS, _CHANCE)
    return Noise(losses, variances, float(effective_count(weights * own)))


def cut_of(law: Law, tail: float) -> float:
    """The probability above the VaR. A given set's is one scenario's loss, cut in its middle."""
    above = math.floor(order.tail_count(1 - tail, law.count))
    return (above + 0.5) * law.scenario_mass or tail


def wider_tail(tail: float) -> float:
    """The tail 4p, or at most half way from p to 1."""
    return min(4 * tail, (1 + tail) / 2)


def risk(law: Law, tail: float, width: float) -> Array:
    """VaR and ES of `law` plus a normal of this `width`."""
    var = law.quantile(cut_of(law, tail), width)
    return np.array([var, law.shortfall(tail, var, width)])


def scale_below(law: Law, tail: float, width: float) -> float:
    """The distance below the VaR over which the tail's probability grows by a factor e."""
    return (law.quantile(tail, width) - law.quantile(wider_tail(tail), width)) / math.log(4)


def scale_of(law: Law, tail: float, width: float = 0.0) -> float:
    """The distance d over which the tail's probability falls by a factor e.

    Under a cap, that is the distance just below the VaR.
    """
    return max(law.scale(tail, width), scale_below(law, tail, width), FINEST)


def skewed_misfits(size: float) -> list[Array]:
    """Misfits of the variance `size` that are skewed to either side, laid out as `SKEWED` is."""
    return [SKEWED * [[side * math.sqrt(size)], [size], [1]] for side in (1, -1)]


class Doubts(NamedTuple):
    """For each scenario, the chance that the proxy is quite wrong about it."""

    chances: Array
    #: The mean and the variance of its loss in that case.
    centres: Array
    variances: Array


@dataclass(frozen=True, eq=False)
class Working:
    """The working model in and near one `tail`. `law` is the proxy's."""

    law: Law
    noise: Noise
    tail: float
    #: t^2.
    misfit_var: float
    #: Its standard error e, and the variance F that the inner noise alone causes in the fit.
    misfit_var_error: float = 0.0
    fit_var: float = 0.0

    @property
    def misfit_sd(self) -> float:
        return math.sqrt(self.misfit_var)

    @property
    def likely_misfit_var(self) -> float:
        """A t^2 that is larger by one standard error."""
        return self.misfit_var + self.misfit_var_error

    @cached_property
    def var_es(self) -> Array:
        """The VaR and ES of W."""
        return risk(self.law, self.tail, self.misfit_sd)

    @cached_property
    def scale(self) -> float:
        return scale_of(self.law, self.tail, self.misfit_sd)

    @cached_property
    def others(self) -> list[tuple[Law, float]]:
        """Losses that the residuals do not rule out. Each is a law, plus a normal of some variance.

        Their misfit has the variance t^2 + e, and is normal, or skewed either way. Its part F is
        a mean of much noise, and so is normal in all.
        """
        losses = [(self.law, self.likely_misfit_var)]
        own_var = max(self.likely_misfit_var - self.fit_var, 0)
        for means, variances, chances in skewed_misfits(own_var):
            law = self.law.plus(means, variances - variances[0], chances)
            losses.append((law, variances[0] + self.fit_var))
        return losses

    def near(self, proxy_value: Array) -> Array:
        """1 for a proxy near the VaR, and less away from it."""
        scores = (proxy_value - self.var_es[0]) / math.sqrt(self.scale**2 + self.misfit_var)
        return np.asarray(np.exp(-np.minimum((scores - _ABOVE) ** 2, _MOST_SQUARE) / 2))

    def scores(self, proxy_value: Array, looks: Looks) -> Array:
        """Each residual in standard deviations. A mean's own lines may show that it is noisier."""
        noise = np.maximum(self.noise(proxy_value) / looks.paths, looks.mean_var)
        return np.asarray((looks.mean - proxy_value) / np.sqrt(self.misfit_var + noise + FINEST**2))

    def strays(self, proxy_value: Array, looks: Looks) -> Mask:
        """The means about which the proxy is plainly wrong."""
        return np.abs(self.scores(proxy_value, looks)) > STRAY

    def doubts(
        self, proxy_value: Array, mean: Array, mean_var: Array, doubt: float = DOUBT
    ) -> Doubts:
        """Those left by a noisy `mean`. A wrong proxy has a misfit wide enough to reach the VaR."""
        broad = (
            np.maximum(self.var_es[0] - proxy_value, 0) ** 2
            + self.scale**2
            + _WRONG_MISFIT * self.misfit_var
        )
        near = self.misfit_var + mean_var + FINEST**2
        far = broad + mean_var
        odds = math.log(doubt * self.tail) + np.log(near / far) / 2
        chance = expit(odds + (mean - proxy_value) ** 2 * (1 / near - 1 / far) / 2)
        return Doubts(chance, *forecast(proxy_value, broad, mean, mean_var))


def forecast(
    proxy_value: Array, misfit_var: Array | float, mean: Array, mean_var: Array
) -> tuple[Array, Array]:
    """The loss's mean and variance under the working model, given a noisy `mean` of it."""
    share = misfit_var / (misfit_var + mean_var + 1e-200)
    return proxy_value + share * (mean - proxy_value), misfit_var * (1 - share)


def excess_variance(
    proxy_value: Array, looks: Looks, noise: Noise, weights: Array, before: float
) -> tuple[float, float]:
    """The weighted mean of squared residuals less their own noise, and that mean's variance."""
    if not weights.any():
        return 0.0, math.inf
    weights = weights / weights.sum()
    usual = noise(proxy_value) / looks.paths
    excess = (looks.mean - proxy_value) ** 2 - np.where(looks.lines > 1, looks.mean_var, usual)
    mean = float(weights @ excess)
    normal = 2 * (max(mean, before) + usual) ** 2 + 2 * usual**2 / np.maximum(looks.freedom, 1)
    return mean, max(float(weights**2 @ (excess - mean) ** 2), float(weights**2 @ normal), 1e-300)


def _offset(units: Units, model: Working, near: Array) -> float:
    """The first looks' mean residual among units that count by `near`, beyond chance."""
    weights = near * units.weight * ~model.strays(units.proxy_value, units.first) + 1e-300
    weights /= weights.sum()
    residuals = units.first.mean - units.proxy_value
    mean = float(weights @ residuals)
    return mean * max(1 - float(weights**2 @ (residuals - mean) ** 2) / max(mean**2, 1e-300), 0)


def _measured(units: Units, model: Working, near: Array) -> tuple[float, float]:
    """The misfit's variance R among units that count by `near`, and its standard error.

    How large a stray gain is has no bearing on the tail, so it is left out. Nor does a common
    offset count, which the correction takes out.
    """
    units = units._replace(proxy_value=units.proxy_value + _offset(units, model, near))
    deep = units.followed
    estimates = []
    for proxy_value, looks, weights in (
        (units.proxy_value, units.first, near * units.weight),
        (units.proxy_value[deep], units.second.part(deep), near[deep] * units.follow_up_weight),
    ):
        kept = np.where(model.scores(proxy_value, looks) > -STRAY, weights, 0)
        estimates.append(excess_variance(proxy_value, looks, model.noise, kept, model.misfit_var))
    means, variances = np.transpose(estimates)
    variance = 1 / max(float(np.sum(1 / variances)), 1e-300)
    return max(float(np.sum(means / variances)) * variance, 0), math.sqrt(variance)


def fit_working(units: Units, fit_vars: Array, law: Law, noise: Noise, tail: float) -> Working:
    """t^2 from the residuals near the VaR. `fit_vars` are the variances of the picks' guesses."""
    model = Working(law, noise, tail, 0.0)
    for _ in range(_PASSES):
        near = model.near(units.proxy_value)
        measured, error = _measured(units, model, near)
        fit_var = float(np.average(fit_vars[units.row], weights=near * units.weight + 1e-300))
        model = Working(law, noise, tail, max(measured, fit_var), error, fit_var)
    return model


def tail_weights(
    sample: Sample, rows: Indices, proxy_value: Array, pool: Law, tail: float
) -> Array:
    """The weights of the picks among `rows`, for this `tail` of the proxy's law."""
    scores = (proxy_value[rows] - pool.quantile(cut_of(pool, tail))) / scale_of(pool, tail)
    return pick_weights(sample, rows, scores)
