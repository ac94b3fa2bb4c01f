"""Fits the working model: the inner noise, and the loss's scatter about the proxy."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from mlsa_rs._estimator.state import Belief, Picks, Stage
from mlsa_rs._inference import weights
from mlsa_rs._inference.kernel import FINEST
from mlsa_rs._measures.law import Law, interpolate, runs, sums
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array, Indices

#: The noise is averaged in at most this many bins, of at least this many effective observations.
_NOISE_BINS = 16
_NOISE_EVENTS = 40
#: The working model has next to no mean this many standard deviations from its guess.
_OUTLYING = 4.0


class Pooled(NamedTuple):
    """Each scenario's payoffs together. `place` is each pick's scenario, `row` a pick of it."""

    row: Indices
    place: Indices
    paths: Array
    mean: Array


def by_scenario(picks: Picks, stages: Sequence[Stage]) -> Pooled:
    row = place = np.arange(len(picks))
    if picks.masses.any():
        _, row, place = np.unique(picks.ids, return_index=True, return_inverse=True)
    first = weights.first_paths(picks, stages)
    paths = sums(place, first + picks.second_paths)
    total = sums(place, first * picks.first + picks.second_paths * picks.second)
    return Pooled(row, place, paths, total / paths)


def forecast(
    guess: Array, scatter: Array | float, mean: Array, noise: Array
) -> tuple[Array, Array]:
    """The loss's posterior mean and variance, from its guess and a mean with this `noise`."""
    share = scatter / (scatter + noise + 1e-200)
    return guess + share * (mean - guess), share * noise


def outliers(gaps: Array, scatter: float, own: Array, usual: Array) -> Any:
    """Whether means lie further above their guesses than the scatter and their noise allow."""
    return gaps > _OUTLYING * np.sqrt(scatter + np.maximum(own, usual))


def expected(picks: Picks, belief: Belief) -> tuple[Array, Array]:
    """Each pick's `forecast` from what was known before its follow-up."""
    noise = belief.noise_of(picks.guess) / picks.known_paths
    return forecast(picks.guess, belief.scatter, picks.known_mean, noise)


def clearing_paths(belief: Belief, var: Array, scales: Array, settings: Settings) -> Array:
    """For each level, the paths that tell an ordinary scenario's loss from one at the VaR."""
    median = belief.law.quantile(0.5)
    noise = (belief.noise_of(np.array(median)) + belief.noise_of(var)) / 2
    gaps = np.maximum(np.maximum(var - median, 2 * scales), FINEST)
    return np.asarray(settings.clearance**2 * noise / gaps**2)


def noise_curve(losses: Array, variances: Array, freedom: Array) -> tuple[Array, Array]:
    """A binned mean of the `variances` along `losses`, in bins as fine as their evidence allows."""
    order = np.argsort(losses)
    losses, variances, freedom = losses[order], variances[order], freedom[order]
    squares = freedom * variances
    events = squares.sum() ** 2 / max(float(squares @ squares), 1e-300)
    count = int(np.clip(events / _NOISE_EVENTS, 1, _NOISE_BINS))
    # Half by freedom and half by noise, so that no bin's mean rests on a few rare payoffs.
    size = freedom / freedom.sum() + squares / max(squares.sum(), 1e-300)
    bins = runs((count * (np.cumsum(size) - size) / size.sum()).astype(np.intp))
    total = np.bincount(bins, freedom)
    return np.bincount(bins, freedom * losses) / total, np.bincount(bins, squares) / total


def scatter_of(
    residuals: Array, own: Array, usual: Array, weight: Array, before: float
) -> tuple[float, float]:
    """The weighted mean of squared residuals less their `own` noise, and its variance."""
    if not weight.any():
        return 0.0, math.inf
    weight, surplus = weight / weight.sum(), residuals**2 - own
    mean = float(weight @ surplus)
    normal = 2 * (max(mean, before) + usual) ** 2
    return mean, max(float(weight**2 @ (surplus - mean) ** 2), float(weight**2 @ normal), 1e-300)


def learn(
    picks: Picks,
    stages: Sequence[Stage],
    doubts: Array,
    law: Law,
    tail: float,
    before: Belief | None,
) -> Belief:
    """The working model that the picks support, in and near the widest `tail`."""
    scatter = before.scatter if before else 0.0
    centres = expected(picks, before)[0] if before else picks.guess
    freedom = np.maximum(picks.second_lines, 1)
    own = (picks.first_noise + (freedom - 1) * picks.second_noise) / freedom
    noise_at, noise = noise_curve(centres, own, freedom)
    usual, paths = interpolate(centres, noise_at, noise), weights.first_paths(picks, stages)

    var = law.quantile(tail, math.sqrt(scatter))
    width = math.hypot(law.scale(tail), math.sqrt(scatter)) + 1e-90
    near, typical = ndtr((picks.guess - var) / width + 1), float(np.interp(var, noise_at, noise))
    near *= picks.intensities.sum(axis=1)
    deep = np.maximum(picks.second_paths, 1)
    depths = np.bincount(picks.stage, picks.second_paths, len(stages)) / np.maximum(
        np.bincount(picks.stage, picks.second_paths > 0, len(stages)), 1
    )
    first = weights.first_weights(picks, stages, typical, scatter)
    second = weights.second_weights(picks, scatter + typical / np.maximum(depths, 1))
    means, variances = np.array(
        [
            scatter_of(
                picks.first - picks.guess,
                picks.first_noise / paths,
                math.sqrt(2) * usual / paths,
                near * first,
                scatter,
            ),
            scatter_of(
                picks.second - picks.guess,
                picks.second_noise / deep,
                usual / deep,
                near * second,
                scatter,
            ),
        ]
    ).T
    variance = 1 / max(float(np.sum(1 / variances)), 1e-300)
    raw, error = float(np.sum(means / variances)) * variance, math.sqrt(variance)
    # The fit's own error is scatter too. What differs from it is damped if it looks like noise,
    # and the error then reaches as far up as before.
    fitted = float(np.average(doubts, weights=near * first + 1e-300))
    gap = raw - fitted
    scatter = max(fitted + (gap - variance / gap if abs(gap) > error else 0.0), 0)
    error = max(error + (raw - scatter) / 2, error / 2)

    var = law.quantile(tail, math.sqrt(scatter))
    far = outliers(picks.second - picks.guess, scatter, picks.second_noise / deep, usual / deep)
    surprises = (picks.second > var) & far
    missed = min(float(second @ surprises) / tail, 1.0)
    return Belief(law, scatter, error, noise_at, noise, fitted, missed)
