"""The intervals of formats 1 and 2. Those releases stored errors, and not always the ends."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import chndtrix, ndtri, stdtrit

from mlsa_rs._types import Array


def _half_width(error: float, allowance: float, freedom: float, level: float) -> float:
    upper = (1 + level) / 2
    if math.isfinite(freedom):
        error *= max(float(stdtrit(min(freedom, 1e9), upper) / ndtri(upper)), 1)
    if not allowance < 6 * error:
        return allowance + error * max(float(ndtri(level)), 0)
    return error * math.sqrt(chndtrix(level, 1, (allowance / error) ** 2))


def half_widths(errors: Array, allowances: Array, freedom: Array | float, level: float) -> Array:
    """The `level` quantile of |N(allowance, error^2)|, with Student's t for each error."""
    return np.asarray(np.vectorize(_half_width, [float])(errors, allowances, freedom, level))


@dataclass(frozen=True, eq=False)
class Figures:
    """A VaR and an ES, with their errors."""

    centre: Array
    covariance: Array
    allowance: Array
    freedom: Array | float = math.inf

    def half_widths(self, level: float) -> Array:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return half_widths(errors, self.allowance, self.freedom, level)
