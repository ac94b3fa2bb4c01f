"""How far the correction's curved part counts. Few follow-ups measure it badly.

The linear part of the correction moves the working model by the mean residual, and always counts
in full. The curved part tells how the misfit's size and shape differ from the model's.
"""

import math
from typing import NamedTuple

import numpy as np

from mlsa_rs._inference.correction import Correction
from mlsa_rs._inference.working import risk
from mlsa_rs._types import Array


class Damping(NamedTuple):
    """For VaR and ES: the curved part's weight, and the standard error of leaving the rest out."""

    weight: Array
    error: Array


def _variance(found: Correction, first: Array, second: Array, second_var: float) -> Array:
    """That of the curved part: as the units show it, or else as a normal misfit would have it."""
    units, rows, left = found.units, found.units.followed, found.units.unfollowed
    chance, weights = units.follow_up_chance, units.weight**2
    shallow = first**2 @ (weights * units.unsampled)
    seen = second**2 @ (units.follow_up_weight**2 * left[rows])
    slopes, spread, curved = found.moments(slice(None), second_var, found.model.measured_var)
    each = (slopes - found.expected.slopes) ** 2 * spread + curved
    expected = each @ (weights * left / np.maximum(chance, 1e-300))
    return np.asarray((shallow + np.maximum(seen, expected)) / found.kernel.gains**2)


def damping(found: Correction, second_var: float) -> Damping:
    """The weight B^2 / (B^2 + V) for an undamped correction (equation 11).

    V is the curved part's variance, and B its likely size: the most that another misfit would
    change, or what the part itself shows beyond V.
    """
    model, units = found.model, found.units
    # The misfit that the fit's noise does not explain may well be twice as large as it looks.
    larger = (
        model.measured_var + model.misfit_var_error + max(model.measured_var - model.fit_var, 0)
    )
    others = [risk(law, model.tail, math.sqrt(variance)) for law, variance in model.others(larger)]
    likely = np.max((others - model.pair) ** 2, axis=0)
    if not len(units.followed):
        return Damping(np.zeros(2), np.sqrt(likely))
    first, second = found.curved(0.0)
    variance = _variance(found, first, second, second_var)
    size = (first @ units.weight + second @ units.follow_up_weight) / found.kernel.gains
    squares = np.maximum(likely, size**2 - variance)
    weight = squares / (squares + variance + 1e-300)
    # One large term says that the tail is heavier, but not by how much.
    shown = (reach := model.scale + np.sqrt(likely)) * np.arcsinh(size / reach)
    return Damping(weight, (1 - weight) * np.sqrt(np.maximum(likely, shown**2)))
