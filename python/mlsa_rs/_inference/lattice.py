"""Tests for losses that take only separate values near the VaR, as a count does."""

import math

import numpy as np

from mlsa_rs._sample import sums
from mlsa_rs._types import Array

#: The test reads this many of the means, at this many frequencies, in steps of 1 / (2 h).
_MEANS, _FREQUENCIES = 1000, 100
#: Its kernel takes in at least this many. Fewer could not pass the bounds below.
_NEAREST = 11
#: A smooth density has next to no amplitude at this frequency, in units of 1 / h, or above it.
_LOWEST = 3.0
#: Separate values have an amplitude of 1. A smooth density passes both bounds once in 500 runs.
_AMPLITUDE, _FALSE_ALARM = 0.6, 2e-3
#: Residuals are summed in this many cells. Their sawtooth is sought from this frequency up, in
#: units of one over the window. It must have this amplitude, and a smooth loss's does once in 300.
_CELLS, _SLOWEST, _SAWTOOTH, _FALSE_SAWTOOTH = 4096, 3.0, 0.5, 0.003


def is_lattice(means: Array, mean_vars: Array, centre: float, bandwidth: float) -> bool:
    """Whether the periodogram of the `means` near `centre` has a peak (equation 19).

    Noise of variance v damps the frequency w by exp(-w^2 v / 2), and that is undone.
    """
    if len(means) < _NEAREST:
        return False
    # The centre may lie between two values, with no mean within the bandwidth.
    bandwidth = max(bandwidth, float(np.sort(np.abs(means - centre))[_NEAREST - 1]) / 1.5)
    gaps = (means - centre) / bandwidth
    rows = np.flatnonzero(np.abs(gaps) < 3)
    rows = rows[np.argsort(mean_vars[rows], kind="stable")[:_MEANS]]
    gaps, variances = gaps[rows], mean_vars[rows] / bandwidth**2
    frequencies = _LOWEST + np.arange(_FREQUENCIES)[:, None] / 2
    frequencies = frequencies[frequencies[:, 0] ** 2 * variances[0] < 9]
    damping = np.exp(-(frequencies**2) * variances / 2)
    weights = damping * np.exp(-(gaps**2) / 2)
    peaks = np.abs((weights * np.exp(1j * frequencies * gaps)).sum(axis=1))
    chance = np.sqrt((weights**2).sum(axis=1) * math.log(_FREQUENCIES / _FALSE_ALARM))
    return bool(((peaks > chance) & (peaks > _AMPLITUDE * (weights * damping).sum(axis=1))).any())


def sawtooth_step(gaps: Array, residuals: Array, weights: Array) -> float:
    """The step to which the losses are rounded, if the proxy has smoothed it away, or else zero.

    Rounding leaves a sawtooth in the `residuals` along the proxy (equation 19a). `gaps` are the
    proxy's distances from the VaR. All are in units of the window, and `weights` are precisions.
    """
    weights = weights * np.exp(-np.minimum(gaps**2, 400) / 2) * (np.abs(gaps) < 4)
    if not weights.any():
        return 0.0
    terms = weights / weights.sum() * (residuals - np.average(residuals, weights=weights))
    cells = np.rint(np.clip(gaps + 4, 0, 8) * _CELLS / 16).astype(np.intp)
    peaks, error = np.abs(np.fft.rfft(sums(cells, terms, _CELLS))), math.sqrt(terms @ terms)
    frequencies = math.pi / 8 * np.arange(len(peaks))
    # A sawtooth of the frequency w has a peak of 1 / w. Only those that could show are tried.
    tried = (frequencies >= _SLOWEST) & (2 * error * frequencies < 1)
    chance = error * math.sqrt(math.log(max(tried.sum() / 3, 1) / _FALSE_SAWTOOTH))
    found = tried & (peaks > chance) & (peaks * frequencies > _SAWTOOTH)
    return 2 * math.pi / float(frequencies[np.argmax(peaks * found)]) if found.any() else 0.0
