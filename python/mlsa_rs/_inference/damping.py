"""How far the correction's curved part counts. Few follow-ups measure it badly.

The linear part of the correction moves the working model by the mean residual, and always counts
in full. The curved part tells how the misfit's size and shape differ from the model's.
"""

import math

import numpy as np

from mlsa_rs._inference.correction import Correction
from mlsa_rs._inference.working import Working, risk
from mlsa_rs._types import Array


def changes(model: Working, blur_var: float = 0.0) -> Array:
    """How far each of the other misfits moves the VaR and the ES, under a blur."""
    own = risk(model.law, model.tail, math.sqrt(model.misfit_var + blur_var))
    others = [risk(law, model.tail, math.sqrt(it + blur_var)) for law, it in model.others]
    return np.asarray(others - own)


def weight_of(found: Correction) -> Array:
    """The weight B^2 / (B^2 + V) for the VaR and for the ES, as a column (equation 8).

    V is the curved part's variance, and B its likely size: the most that another misfit would
    change, or what the part itself shows beyond V.
    """
    units, moments, gains = found.units, found.moments, found.kernel.gains[:, None]
    if not len(units.followed):
        return np.zeros((2, 1))
    curved = found.parts(0.0)[1] / gains
    expected = (moments.slopes**2 * moments.mean_var + moments.scatter) / gains**2
    seen = (units.by_chance(curved) ** 2).sum(axis=1)
    variance = np.maximum(seen, expected @ units.follow_up_odds)
    likely = np.max(changes(found.model) ** 2, axis=0)
    square = np.maximum(likely, curved.sum(axis=(0, 2)) ** 2 - variance)
    return np.asarray(square / (square + variance + 1e-300))[:, None]
