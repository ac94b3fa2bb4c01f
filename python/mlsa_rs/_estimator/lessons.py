"""What earlier valuations teach: a proxy of their own, whose loss is one more factor.

They enter no correction, so stale ones cannot bias. A run's own means decide how far it counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlsa_rs._estimator import fitting
from mlsa_rs._estimator.record import units_for
from mlsa_rs._inference.noise import fit_noise
from mlsa_rs._inference.working import excess_variance
from mlsa_rs._proxy.proxy import Axes, Folded, with_teachers
from mlsa_rs._sample import Looks, Sample
from mlsa_rs._types import Array

#: With more factors, distances ignore their correlations.
_MOST_CORRELATED = 100
#: Valuations that spread this much more widely than today's scenarios get axes of their own.
_WIDER = 1.5


class Lesson(NamedTuple):
    #: The earlier loss is origin + unit * proxy. The variances are in the proxy's unit.
    proxy: Folded
    origin: float
    unit: float
    #: Near the tail: the variance of one payoff, if it is known, and of what the proxy misses.
    noise: float | None
    misfit_var: float
    #: The valuations that it was fitted to.
    size: int


def _relevance(factors: Array, plain: Array, axes: Axes) -> Array:
    """About 1 for scenarios like the `plain` ones, and less far outside them, as on a cube."""
    own, theirs = ((each - plain.mean(axis=0)) / axes.spread for each in (factors, plain))
    if plain.shape[1] <= min(_MOST_CORRELATED, len(plain) / 10):
        sizes, vectors = np.linalg.eigh(theirs.T @ theirs / len(plain))
        own, theirs = (each @ (vectors / np.sqrt(np.abs(sizes) + 0.01)) for each in (own, theirs))
    edge = max(float(np.quantile(np.sum(theirs**2, axis=1), 0.99)), 1e-100)
    return np.asarray(1 / np.clip(np.sum(own**2, axis=1) / edge, 1, 1e6))


def learned(
    factors: Array,
    looks: Looks,
    plain: Array,
    titles: Sequence[str],
    tail: float,
    *,
    paths_known: bool,
) -> Lesson:
    """`plain` holds the factors of a plain sample of today's scenarios."""
    origin, unit = units_for(looks.mean)
    looks, axes = looks.in_units(origin, unit), Axes.of(plain)
    emphasis, own = _relevance(factors, plain, axes), Axes.of(factors)
    # The proxy's curves must reach as far as the valuations do.
    axes = Axes(*np.where(own.spread > _WIDER * axes.spread, own, axes))
    setting = fitting.Setting.of(plain, axes, titles, False)
    found, count = fitting.fitted_to_many(setting, factors, looks, 1, tail, emphasis)
    guess = found.left_out
    if looks.lines.max() < 2:
        looks = looks.scattered_about(guess)
    high = float(np.quantile(found.proxy(plain), 1 - max(tail, 10 / len(plain))))
    edge = min(high, float(np.quantile(guess, 1 - min(20 / len(guess), 1))))
    near, noise = (guess >= edge) * emphasis * fitting.plain_weights(looks), fit_noise(guess, looks)
    misfit, variance = excess_variance(guess, looks, noise, near, 0.0)
    misfit = max(misfit - variance**0.5, float(np.average(found.variances, weights=near)))
    payoff_var = float(noise(high)) if paths_known else None
    return Lesson(found.proxy, origin, unit, payoff_var, misfit, count)


def agreement(lesson: Lesson, sample: Sample) -> tuple[float, float, float]:
    """The line through today's means against the earlier loss: its intercept and its slope, and
    the share of the variance of today's losses that it explains.
    """
    row, _, looks = sample.scenarios
    weights = fitting.plain_weights(looks)
    old = with_teachers(sample.factors[row], [lesson.proxy])[:, -1]
    (spread, shared), (_, whole) = np.cov(old, looks.mean, aweights=weights, ddof=0)
    slope, noise = shared / max(spread, 1e-300), np.average(looks.mean_var, weights=weights)
    explained = slope * shared
    level = np.average(looks.mean - slope * old, weights=weights)
    slope *= sample.unit / lesson.unit
    intercept = sample.origin + sample.unit * level - slope * lesson.origin
    return float(intercept), float(slope), float(explained / max(whole - noise, explained, 1e-300))
