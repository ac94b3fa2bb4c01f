"""The bias if the loss has a kink, a jump or a cap at the VaR, which the fit has rounded off.

Each is read from what is left of it in the working model's law (equation 10).
"""

import math

import numpy as np
from scipy.special import expit, logit, ndtri

from mlsa_rs import _normal
from mlsa_rs._inference.pool import pool_variance
from mlsa_rs._inference.working import Working, cut_of, risk, wider_tail
from mlsa_rs._sample import FINEST
from mlsa_rs._types import Array

#: The law is searched for a kink over so many scales, or half-deviations. A kink beside the VaR
#: can cancel out at one reach, so there are two.
_KINK_REACHES = np.array([0.5, 0.85])
#: A sharp kink shows half of its bias, and a sharp jump 4/3 of it. A fit rounds both off.
_KINK, _JUMP = 6.0, 2.5
#: Errors of the proxy raise the VaR and the ES of a capped loss by about so many of their size.
#: That counts in full once the tail is 1.5 times narrower than a normal one would be.
_CAPPED, _FLAT = np.array([1.0, 1.5]), 4.0


def _unevenness(model: Working, reach: float) -> float:
    """How far the quantiles of any law of so many scenarios wobble over this `reach`."""
    return math.sqrt(pool_variance(model.law, model.tail, model.misfit_sd)[0] * reach / model.scale)


def _bend(model: Working, width: float) -> Array:
    """How far the working model's VaR and ES lie from where three blurred copies of it point."""
    widths = np.sqrt(model.misfit_var + np.arange(4) * width**2)
    return np.asarray(np.abs(np.diff([risk(model.law, model.tail, it) for it in widths], 3, 0)[0]))


def kink(model: Working, bandwidth: float) -> Array:
    spread = math.sqrt(model.law.variance + model.misfit_var)
    reaches = np.maximum(bandwidth, _KINK_REACHES * min(model.scale, spread / 2, 4 * bandwidth))
    bends = {reach: _bend(model, reach) for reach in {bandwidth, *reaches}}
    of_var = max((bends[it][0] - _unevenness(model, it)) * bandwidth / it for it in reaches)
    return np.array([_KINK * max(of_var, 0), _KINK / 2 * bends[bandwidth][1]])


def jump(model: Working, bandwidth: float) -> Array:
    """By how much more the quantiles rise across the blur than they do on either side of it."""
    cut, step = cut_of(model.law, model.tail), min(bandwidth / model.scale, 0.5)
    tails = expit(logit(cut) + step * np.array([3, 1, -1, -3]))
    below, across, above = np.diff([model.law.quantile(each, model.misfit_sd) for each in tails])
    excess = across - max(below, above) - 3 * _unevenness(model, bandwidth)
    return np.array([_JUMP * max(excess, 0), 0])


def cap(model: Working) -> Array:
    """Under a cap, all of the tail's width is the proxy's error, and the blur hides that."""
    if (tail := model.tail) >= 0.5:
        return np.zeros(2)
    wider, z = wider_tail(tail), -float(ndtri(tail))
    below = model.pair[0] - model.law.quantile(wider, model.misfit_sd)
    normal_width = below * (_normal.density(z) / tail - z) / (z + ndtri(wider))
    width = max(model.pair[1] - model.pair[0], FINEST)
    flatness = min(_FLAT * max(normal_width / width - 1, 0) ** 2, 1)
    bias = _CAPPED * math.sqrt(model.misfit_var + model.fit_var)
    # A tail that is far wider than the proxy's error is not made of that error.
    return np.asarray(bias * flatness * min(bias[1] / width, 1) ** 2)


def kink_or_jump(model: Working, bandwidth: float) -> Array:
    """The part that a finer blur would lessen."""
    return np.maximum(kink(model, bandwidth), jump(model, bandwidth))


def bias(model: Working, bandwidth: float) -> Array:
    return np.maximum(kink_or_jump(model, bandwidth), cap(model))
