"""The test for a loss that moves in steps near the VaR, as a count does (equation 11)."""

import math
from typing import Any

import numpy as np

from mlsa_rs._inference.working import Working
from mlsa_rs._sample import FINEST, Looks
from mlsa_rs._types import Array

#: The test reads at most so many scenarios, within about so many scales of the VaR.
_MOST_SCENARIOS, _WINDOW = 1500, 1.5
#: The frequencies that it tries, in units of one over the window.
_FREQUENCIES = 3 + np.arange(160) / 2
#: A mean shows a wave by itself if its variance times the squared frequency is below this.
_SHARP = 1.5
#: A wave is long if its frequency is below this, in units of one over the bandwidth.
_CROWDED = 3.0
#: Steps have an amplitude of 1. A smooth loss passes both bounds about once in 200 runs.
_AMPLITUDE, _ERRORS = 0.5, 3.1
#: True steps owe a third to a half of their peak to one period. A local misfit owes more.
_ONE_PERIOD = 0.55


def step_of(guess: Array, first: Looks, every: Looks, model: Working, bandwidth: float) -> float:
    """The size of the steps that the proxy has smoothed away, or zero if none show.

    Each scenario has its `first` looks, and `every` valuation together. Follow-ups crowd within a
    `bandwidth` of the VaR, which could pass for one long wave, so long waves read the first looks.
    """
    frequencies = _FREQUENCIES / (_WINDOW * model.scale)
    is_long = frequencies * bandwidth < _CROWDED
    long = _step(guess, first, model, frequencies[is_long, None])
    return long or _step(guess, every, model, frequencies[~is_long, None])


def _local_sums(values: Array, places: Array, reaches: Array) -> Array:
    """For each of the ascending `places`, the sums of the `values` within each of the `reaches`."""
    totals = np.cumsum(np.insert(values, 0, 0, axis=-1), axis=-1)
    low, high = (
        places.searchsorted(places - reaches),
        places.searchsorted(places + reaches, "right"),
    )
    return np.asarray(totals[..., high] - totals[..., low])


def _repeats(terms: Any, places: Array, frequency: Array) -> bool:
    """Whether the sum of the `terms` comes from several periods, as that of steps does."""
    order = np.argsort(places)
    shares = (terms[order] / terms.sum()).real
    return bool(_local_sums(shares, places[order], math.pi / frequency).max() < _ONE_PERIOD)


def _step(guess: Array, looks: Looks, model: Working, frequencies: Array) -> float:
    """Steps of size s give exp(i w X) a mean of size 1 at the frequency w = 2 pi / s.

    A mean that is too noisy to show that still has a sawtooth in its residual, along the proxy.
    """
    misfit_var, window = model.misfit_var, _WINDOW * model.scale
    noise = model.noise(guess) / looks.paths + FINEST**2
    gaps = (guess - model.pair[0]) / math.hypot(window, 2 * model.misfit_sd)
    near = np.exp(-np.minimum(gaps**2, 400) / 2) * ~model.strays(guess, looks) + 1e-100
    # A flat proxy ranks the scenarios by their own means, so the order must be coarse.
    worth = np.floor(np.log2(near / (noise + misfit_var)))
    rows = np.argsort(-worth, kind="stable")[:_MOST_SCENARIOS]
    rows = rows[np.argsort(guess[rows], kind="stable")]
    guess, noise, near = guess[rows], noise[rows], near[rows]
    residuals, precisions = looks.mean[rows] - guess, near / (noise + misfit_var)
    residuals -= np.average(residuals, weights=precisions)

    blur = frequencies**2 * noise
    growth = np.exp(np.minimum(blur, _SHARP))
    sharp = blur <= _SHARP
    weights = near / np.where(sharp, growth, frequencies**2 * (noise + misfit_var))
    # With less weight than this, not even true steps would stand out.
    tried = weights.sum(axis=1) > _ERRORS**2 / 4
    if not tried.any():
        return 0.0
    frequencies, weights = frequencies[tried], weights[tried]
    own = np.exp(1j * frequencies * residuals) * np.sqrt(growth[tried])
    own -= np.exp(-(frequencies**2) * misfit_var / 2)
    # A sawtooth has a mean of zero over a period. A trend, or a misfit of many picks, has not.
    weighted = np.array([precisions * residuals, precisions])
    total, weight = _local_sums(weighted, guess, math.pi / frequencies)
    teeth = 1j * frequencies * (residuals - total / np.maximum(weight, precisions))
    terms = weights * np.where(sharp[tried], own, teeth) * np.exp(1j * frequencies * guess)
    peaks, errors = np.abs(terms.sum(axis=1)), np.linalg.norm(terms, axis=1)
    found = np.flatnonzero((peaks > _AMPLITUDE * weights.sum(axis=1)) & (peaks > _ERRORS * errors))
    for at in found[np.argsort(-peaks[found] / errors[found])]:
        places = np.where(sharp[tried][at], looks.mean[rows], guess)
        if _repeats(terms[at], places, frequencies[at]):
            return 2 * math.pi / float(frequencies[at, 0])
    return 0.0


def rounding(step: float, scale: float) -> Array:
    """The most that rounding to this `step` moves the VaR and the ES."""
    return np.array([step / 2, step * min(step / scale / 8, 1 / 2)])
