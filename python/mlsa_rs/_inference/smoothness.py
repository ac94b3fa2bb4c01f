"""Whether the loss's density is smooth at the VaR, as a bias in powers of 1 / K needs.

Near a step in the density, or an atom, the bias falls only like the inner noise, 1 / sqrt(K), or not
at all. No weights cancel that. A run's histogram shows such a feature if it is large or alone, and
a few scenarios that are valued very closely show a loss that moves in small steps.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import ndtr

from mlsa_rs._types import Array

#: The degree of the polynomial that stands for a smooth log density.
_DEGREE = 3
_FIT_STEPS = 8
#: Where a feature is tried, in standard deviations of the finest chain's noise from the VaR.
_PLACES = np.linspace(-2, 2, 17)
#: Of a feature's size, so many standard errors count as chance.
_CHANCE = 2.5
#: Close pairs are compared with pairs that are so many times as far apart.
_FARTHER = 4.0
#: Close pairs in excess by so many standard errors show atoms.
_PLAINLY = 4.5


class Histogram(NamedTuple):
    """Counts of means in equal bins from `low` to `high`."""

    counts: Array
    low: float
    high: float
    #: The standard deviation of a mean's inner noise.
    noise: float


def _normal_density(x: Array) -> Array:
    return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def _smooth_fit(basis: Array, counts: Array) -> Array:
    """The coefficients of a Poisson regression, by Newton's method."""
    expected = counts + 0.5
    response = np.log(expected)
    for _ in range(_FIT_STEPS):
        root = np.sqrt(expected)
        coefficients = np.linalg.lstsq(basis * root[:, None], response * root, rcond=None)[0]
        fitted = np.clip(basis @ coefficients, -5, math.log(counts.max() + 1) + 1)
        expected = np.exp(fitted)
        response = fitted + counts / expected - 1
    return np.asarray(coefficients)


def _scores(histogram: Histogram, places: Array, noise: float) -> Array:
    """The score and the information of an atom and of a step at each place.

    The shape is (2, 2, places). A step's size is a share of the density, and an atom's is its mass
    over the density times `noise`.
    """
    counts = histogram.counts
    half = (histogram.high - histogram.low) / 2
    x = (np.arange(len(counts)) + 0.5) / len(counts) * 2 - 1
    basis = polynomial.polyvander(x, _DEGREE)
    coefficients = _smooth_fit(basis, counts)
    expected = np.exp(np.clip(basis @ coefficients, -5, math.log(counts.max() + 1) + 1))
    # By Tweedie's formula, the true loss behind a mean lies toward the higher density.
    blur = math.hypot(histogram.noise / half, 1 / len(counts))
    true = x + blur**2 * polynomial.polyval(x, polynomial.polyder(coefficients))
    gaps = (true - ((places - histogram.low) / half - 1)[:, None]) / blur
    features = np.array([_normal_density(gaps) * noise / (blur * half), ndtr(gaps)])
    root = np.sqrt(expected)
    smooth = np.linalg.qr(basis * root[:, None])[0]
    rough = features * root
    rough -= rough @ smooth @ smooth.T
    return np.array([rough @ ((counts - expected) / root), (rough**2).sum(axis=2)])


def rough_bias(
    histograms: Sequence[Histogram], var: float, reach: float, weights: Array, noises: Array
) -> Array:
    """The largest bias of the VaR and of the ES from any atom or step that the histograms show.

    The figures are a sum of chains with these `weights`, whose inner noise is `noises`, the finest
    first. `reach` is (1 - alpha) over the density at the VaR.
    """
    noise = float(noises[0])
    if not noise:
        return np.zeros(2)
    score, information = sum(_scores(it, var + noise * _PLACES, noise) for it in histograms)
    information = np.maximum(information, 1e-12)
    sizes = np.sqrt(np.maximum(score**2 / information - _CHANCE**2, 0) / information)
    # What crosses the VaR is the normal law's tail, integrated once more for a step and for the ES.
    spreads = noises / noise
    x = np.abs(_PLACES)[:, None] / spreads
    beyond = ndtr(-x)
    once = _normal_density(x) - x * beyond
    twice = (beyond - x * once) / 2
    moved = np.abs(np.array([beyond, once * spreads, twice * spreads**2]) @ weights)
    return np.array(
        [(sizes * moved[:2]).max() * noise, (sizes * moved[1:]).max() * noise**2 / reach]
    )


def shows_atoms(halves: Array, resolution: float, alike: float) -> bool:
    """Whether too many scenarios have the same loss. Each has a row of two independent means.

    Losses within `resolution` may count as the same. The share `alike` of the pairs may be one
    scenario twice.
    """
    width = max(math.sqrt(np.mean(np.diff(halves) ** 2) / 2), resolution)
    means = halves.mean(axis=1)
    gaps = (means[:, None] - means)[np.triu_indices(len(means), 1)] / width

    def closeness(gaps: Array) -> Array:
        """Under a smooth density, this has a mean of nearly zero."""
        return np.asarray(_normal_density(gaps) - _normal_density(gaps / _FARTHER) / _FARTHER)

    excess = closeness(gaps).sum() - alike * len(gaps) * closeness(np.zeros(1))[0]
    return bool(excess > _PLAINLY * np.linalg.norm(closeness(gaps)))
