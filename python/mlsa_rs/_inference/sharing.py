"""Tests of whether the scenarios of a finished run have inner paths of their own."""

import math

import numpy as np
from scipy.special import fdtrc

from mlsa_rs._inference.habits import FALSE_ALARM
from mlsa_rs._sample import Looks
from mlsa_rs._types import Array

#: Residuals may fall short of the stated errors by this share of the variance, and by so many
#: standard errors, before that counts.
_SHORTFALL, _ERRORS = 0.1, 4.0


def scatter_ratio(looks: Looks, guess: Array) -> tuple[float, bool]:
    """The squared residuals over the squared errors, and whether that is plainly below one.

    Independent noise cannot be fitted, so it is all in the residuals.
    """
    stated, squares = looks.paths * looks.mean_var, looks.paths * (looks.mean - guess) ** 2
    ratio = float(squares.sum() / max(stated.sum(), 1e-300))
    # One large payoff makes both a residual and an error, and so shows too little variance.
    variance = max(np.sum((squares - ratio * stated) ** 2), 2 * ratio**2 * np.sum(stated**2))
    error = math.sqrt(variance) / max(stated.sum(), 1e-300)
    return ratio, ratio < 1 - max(_SHORTFALL, _ERRORS * error)


def move_together(replicates: Array) -> bool:
    """Whether a replicate is high or low in all its scenarios at once: the F test of columns."""
    gaps = replicates - replicates.mean(axis=1, keepdims=True)
    sizes = np.sqrt((gaps**2).sum(axis=1, keepdims=True))
    gaps = (gaps / np.maximum(sizes, 1e-300))[sizes[:, 0] > 1e-12 * np.abs(replicates).max(axis=1)]
    rows, columns = gaps.shape
    if rows < 2:
        return False
    between = rows * float(np.sum(gaps.mean(axis=0) ** 2))
    ratio = between * (rows - 1) / max(rows - between, 1e-300)
    return bool(fdtrc(columns - 1, (rows - 1) * (columns - 1), ratio) < FALSE_ALARM)


def has_copies(replicates: Array) -> bool:
    """Whether two replicates are equal in every scenario."""
    return len({column.tobytes() for column in replicates.T}) < len(replicates.T)
