"""The test for a loss that moves in steps near the VaR, as a count does (equation 11)."""

import math

import numpy as np

from mlsa_rs._inference.working import Working, forecast
from mlsa_rs._sample import FINEST, Looks
from mlsa_rs._types import Array

#: The test reads at most so many scenarios, within about so many scales of the VaR.
_MOST_SCENARIOS, _WINDOW = 1500, 1.5
#: The frequencies that it tries, in units of one over the window.
_FREQUENCIES = 3 + np.arange(160)[:, None] / 2
#: A mean shows a wave by itself if its variance times the squared frequency is below this.
_SHARP = 1.5
#: Steps have an amplitude of 1. A smooth loss passes both bounds about once in 200 runs.
_AMPLITUDE, _ERRORS = 0.5, 3.1


def step_of(guess: Array, looks: Looks, model: Working) -> float:
    """The size of the steps that the proxy has smoothed away, or zero if none show.

    Steps of size s give exp(i w X) a mean of size 1 at the frequency w = 2 pi / s. A mean that is
    too noisy to show that still has a sawtooth in its residual, along the proxy.
    """
    misfit_var, window = model.misfit_var, _WINDOW * model.scale
    noise = model.noise(guess) / looks.paths + FINEST**2
    gaps = (forecast(guess, misfit_var, looks.mean, noise)[0] - model.pair[0]) / window
    near = np.exp(-np.minimum(gaps**2, 400) / 2)
    rows = np.argsort(-near / (noise + misfit_var), kind="stable")[:_MOST_SCENARIOS]
    guess, noise, near = guess[rows], noise[rows], near[rows]
    residuals = looks.mean[rows] - guess
    residuals -= np.average(residuals, weights=near / (noise + misfit_var))

    frequencies = _FREQUENCIES / window
    blur = frequencies**2 * noise
    growth = np.exp(np.minimum(blur, _SHARP))
    weights = near / np.where(blur <= _SHARP, growth, frequencies**2 * (noise + misfit_var))
    # With less weight than this, not even true steps would stand out.
    tried = weights.sum(axis=1) > _ERRORS**2 / 4
    if not tried.any():
        return 0.0
    frequencies, weights = frequencies[tried], weights[tried]
    own = np.exp(1j * frequencies * residuals) * np.sqrt(growth[tried])
    own -= np.exp(-(frequencies**2) * misfit_var / 2)
    waves = np.where(blur[tried] <= _SHARP, own, 1j * frequencies * residuals)
    terms = weights * waves * np.exp(1j * frequencies * guess)
    peaks, errors = np.abs(terms.sum(axis=1)), np.linalg.norm(terms, axis=1)
    found = np.flatnonzero((peaks > _AMPLITUDE * weights.sum(axis=1)) & (peaks > _ERRORS * errors))
    if not len(found):
        return 0.0
    return 2 * math.pi / float(frequencies[found[np.argmax(peaks[found] / errors[found])], 0])


def rounding(step: float, scale: float) -> Array:
    """The most that rounding to this `step` moves the VaR and the ES."""
    return np.array([step / 2, step * min(step / scale / 8, 1 / 2)])
