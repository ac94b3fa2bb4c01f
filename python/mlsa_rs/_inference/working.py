"""The working model: the loss is the proxy plus a normal misfit, W = P + tN (equation 2).

It is a control variate, and a guide for the design. It need not be true.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs._inference.noise import Noise
from mlsa_rs._inference.weights import Units, pick_weights, units_of
from mlsa_rs._measures import order
from mlsa_rs._measures.law import Law
from mlsa_rs._sample import FINEST, Looks, Sample
from mlsa_rs._types import Array

#: A misfit of variance 1, skewness 2 and excess kurtosis 7, as means, variances and chances.
SKEWED = np.array([[-1 / 6, 1.5], [5 / 9, 2.5], [0.9, 0.1]])


def cut_of(law: Law, tail: float) -> float:
    """The probability above the VaR. A given set's is one scenario's loss, cut in its middle."""
    above = math.floor(order.tail_count(1 - tail, law.count))
    return (above + 0.5) * law.grain or tail


def wider_tail(tail: float) -> float:
    """The tail 4p, or at most half way from p to 1."""
    return min(4 * tail, (1 + tail) / 2)


def risk(law: Law, tail: float, width: float) -> Array:
    """VaR and ES of `law` plus a normal of this `width`."""
    var = law.quantile(cut_of(law, tail), width)
    return np.array([var, law.shortfall(tail, var, width)])


@dataclass(frozen=True, eq=False)
class Working:
    """The working model in and near one `tail`. `law` is the proxy's."""

    law: Law
    noise: Noise
    tail: float
    #: t^2.
    misfit_var: float
    #: The misfit's variance near the tail: as the residuals show it, with its standard error, and
    #: as the noise in the fit alone would make it.
    measured_var: float = 0.0
    misfit_var_error: float = 0.0
    fit_var: float = 0.0
    #: The least variance that the residuals show over all scenarios.
    overall_var: float = 0.0

    @property
    def misfit_sd(self) -> float:
        return math.sqrt(self.misfit_var)

    @property
    def likely_misfit_var(self) -> float:
        """A t^2 that is larger by one standard error."""
        return self.misfit_var + self.misfit_var_error

    @cached_property
    def pair(self) -> Array:
        """The VaR and ES of W."""
        return risk(self.law, self.tail, self.misfit_sd)

    def others(self, size: float) -> list[tuple[Law, float]]:
        """Losses whose misfit has the variance `size`, and is normal, or skewed either way.

        Each is a law, plus a normal of some variance.
        """
        found, (means, variances, chances) = [(self.law, size)], SKEWED
        for shifts in (math.sqrt(size) * means, -math.sqrt(size) * means):
            law = self.law.plus(shifts, size * (variances - variances[0]), chances)
            found.append((law, size * variances[0]))
        return found

    @cached_property
    def scale(self) -> float:
        """The distance d over which the tail's probability falls by a factor e.

        Under a cap, that is the distance just below the VaR.
        """
        law, tail, width = self.law, self.tail, self.misfit_sd
        below = law.quantile(tail, width) - law.quantile(wider_tail(tail), width)
        return max(law.scale(tail, width), below / math.log(4), FINEST)


def forecast(guess: Array, misfit_var: float, mean: Array, mean_var: Array) -> tuple[Array, Array]:
    """The loss's mean and variance under the working model, given a noisy `mean` of it."""
    share = misfit_var / (misfit_var + mean_var + 1e-200)
    return guess + share * (mean - guess), misfit_var * (1 - share)


def excess_variance(
    guess: Array, looks: Looks, noise: Noise, weights: Array, before: float
) -> tuple[float, float]:
    """The weighted mean of squared residuals less their own noise, and that mean's variance."""
    if not weights.any():
        return 0.0, math.inf
    weights, usual = weights / weights.sum(), noise(guess) / looks.paths
    excess = (looks.mean - guess) ** 2 - np.where(looks.lines > 1, looks.mean_var, usual)
    mean = float(weights @ excess)
    normal = 2 * (max(mean, before) + usual) ** 2 + 2 * usual**2 / np.maximum(looks.freedom, 1)
    return mean, max(float(weights**2 @ (excess - mean) ** 2), float(weights**2 @ normal), 1e-300)


def _measured(units: Units, noise: Noise, near: Array, before: float) -> tuple[float, float]:
    """The misfit's variance among units that count by `near`, and its standard error."""
    deep = units.followed
    kinds = (
        (units.guess, units.first, near * units.weight),
        (units.guess[deep], units.second.part(deep), near[deep] * units.follow_up_weight),
    )
    means, variances = np.transpose(
        [excess_variance(at, looks, noise, weights, before) for at, looks, weights in kinds]
    )
    variance = 1 / max(float(np.sum(1 / variances)), 1e-300)
    return max(float(np.sum(means / variances)) * variance, 0), math.sqrt(variance)


def fit_working(
    sample: Sample,
    guess: Array,
    fit_vars: Array,
    law: Law,
    noise: Noise,
    tail: float,
    emphasis: Array | None = None,
) -> Working:
    """t^2 from the residuals near the VaR (equation 5).

    It starts from the `fit_vars` of the guesses, and follows the residuals as far as they are
    significant. What is near depends on t, so the estimate is made twice. Some picks may have
    more `emphasis` than their weights give them.
    """
    rows = sample.weighed
    units = units_of(sample, rows, guess, pick_weights(sample, rows))
    overall, variance = excess_variance(units.guess, units.first, noise, units.weight, 0.0)
    least = max(overall - 1.5 * math.sqrt(variance), 0)
    model = Working(law, noise, tail, least)
    for _ in range(2):
        scores = (guess - model.pair[0]) / math.sqrt(model.scale**2 + max(model.misfit_var, least))
        units = units_of(sample, rows, guess, pick_weights(sample, rows, scores[rows]))
        # Far above the VaR a misfit moves the ES by its mean alone, so its size is of no account.
        near = np.exp(-np.minimum((scores[units.row] - 0.3) ** 2, 400) / 2)
        near = near if emphasis is None else near * emphasis[units.row]
        raw, error = _measured(units, noise, near, model.misfit_var)
        start = float(np.average(fit_vars[units.row], weights=near * units.weight + 1e-300))
        misfit_var = start + (gap := raw - start) * gap**2 / (gap**2 + error**2)
        model = Working(law, noise, tail, misfit_var, max(raw, misfit_var), error, start, least)
    return model
