"""A test for losses that take only separate values near the VaR, as a count does."""

import math

import numpy as np

from mlsa_rs._types import Array

#: The test reads this many of the means, at this many frequencies, in steps of 1 / (2 h).
_MEANS, _FREQUENCIES = 1000, 100
#: Its kernel takes in at least this many. Fewer could not pass the bounds below.
_NEAREST = 11
#: A smooth density has next to no amplitude at this frequency, in units of 1 / h, or above it.
_LOWEST = 3.0
#: Separate values have an amplitude of 1. A smooth density passes both bounds once in 500 runs.
_AMPLITUDE, _FALSE_ALARM = 0.6, 2e-3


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
