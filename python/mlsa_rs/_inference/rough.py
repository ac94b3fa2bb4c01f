"""The bias if the loss is rough at the VaR, and the fit has rounded that off.

A kink, a jump or a cap is read from what is left of it in the working model (equation 10). Steps
are read from the residuals (equation 11).
"""

import math
from typing import Any

import numpy as np
from scipy.special import expit, logit, ndtri

from mlsa_rs import _core
from mlsa_rs._inference.sample import FINEST, Looks
from mlsa_rs._inference.working import Working, cut_of, risk, wider_tail
from mlsa_rs._stats import law
from mlsa_rs._stats.order import pool_variance
from mlsa_rs._types import Array

#: The law is searched for a kink over so many scales, or half-deviations. A kink beside the VaR
#: can cancel out at one reach, so there are two.
_KINK_REACHES = np.array([0.5, 0.85])
#: A sharp kink shows half of its bias, and a sharp jump 4/3 of it. A fit rounds both off.
_KINK, _JUMP = 6.0, 2.5
#: Errors of the proxy raise the VaR and the ES of a capped loss by about so many of their size.
#: That counts in full once the tail is 1.5 times narrower than a normal one would be.
_CAPPED, _FLAT = np.array([1.0, 1.5]), 4.0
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
#: A rise of so many times the pool's own unevenness may be chance.
_CHANCE = 3
#: A kink is sought on a scale of at most so many bandwidths.
_FARTHEST = 4
#: A squared score is cut here, so that no weight is rounded to zero.
_MOST_SQUARE = 400


def _unevenness(model: Working, reach: float) -> float:
    """How far the quantiles of any law of so many scenarios wobble over this `reach`."""
    return math.sqrt(pool_variance(model.law, model.tail, model.misfit_sd)[0] * reach / model.scale)


def _bend(model: Working, width: float) -> Array:
    """How far the working model's VaR and ES lie from where three blurred copies of it point."""
    widths = np.sqrt(model.misfit_var + np.arange(4) * width**2)
    return np.asarray(np.abs(np.diff([risk(model.law, model.tail, it) for it in widths], 3, 0)[0]))


def kink(model: Working, bandwidth: float) -> Array:
    spread = math.sqrt(model.law.variance + model.misfit_var)
    reaches = np.maximum(
        bandwidth, _KINK_REACHES * min(model.scale, spread / 2, _FARTHEST * bandwidth)
    )
    bends = {reach: _bend(model, reach) for reach in {bandwidth, *reaches}}
    of_var = max((bends[it][0] - _unevenness(model, it)) * bandwidth / it for it in reaches)
    return np.array([_KINK * max(of_var, 0), _KINK / 2 * bends[bandwidth][1]])


def jump(model: Working, bandwidth: float) -> Array:
    """By how much more the quantiles rise across the blur than they do on either side of it."""
    cut = cut_of(model.law, model.tail)
    step = min(bandwidth / model.scale, 0.5)
    tails = expit(logit(cut) + step * np.array([3, 1, -1, -3]))
    below, across, above = np.diff([model.law.quantile(each, model.misfit_sd) for each in tails])
    excess = across - max(below, above) - _CHANCE * _unevenness(model, bandwidth)
    return np.array([_JUMP * max(excess, 0), 0])


def cap(model: Working) -> Array:
    """Under a cap, all of the tail's width is the proxy's error, and the blur hides that."""
    if (tail := model.tail) >= 0.5:
        return np.zeros(2)
    wider = wider_tail(tail)
    z = -float(ndtri(tail))
    below = model.var_es[0] - model.law.quantile(wider, model.misfit_sd)
    normal_width = below * (law.normal_density(z) / tail - z) / (z + ndtri(wider))
    width = max(model.var_es[1] - model.var_es[0], FINEST)
    flatness = min(_FLAT * max(normal_width / width - 1, 0) ** 2, 1)
    bias = _CAPPED * math.sqrt(model.misfit_var + model.fit_var)
    # A tail that is far wider than the proxy's error is not made of that error.
    return np.asarray(bias * flatness * min(bias[1] / width, 1) ** 2)


def kink_or_jump(model: Working, bandwidth: float) -> Array:
    """The part that a finer blur would lessen."""
    return np.maximum(kink(model, bandwidth), jump(model, bandwidth))


def allowance(model: Working, bandwidth: float) -> Array:
    return np.maximum(kink_or_jump(model, bandwidth), cap(model))


def step_of(
    proxy_value: Array, first: Looks, every: Looks, model: Working, bandwidth: float
) -> float:
    """The size of the steps that the proxy has smoothed away, or zero if none show.

    Each scenario has its `first` looks, and `every` valuation together. Follow-ups crowd within a
    `bandwidth` of the VaR, which could pass for one long wave, so long waves read the first looks.
    """
    frequencies = _FREQUENCIES / (_WINDOW * model.scale)
    is_long = frequencies * bandwidth < _CROWDED
    long = _step(proxy_value, first, model, frequencies[is_long])
    return long or _step(proxy_value, every, model, frequencies[~is_long])


def _repeats(terms: Any, places: Array, frequency: float) -> bool:
    """Whether the sum of the `terms` comes from several periods, as that of steps does."""
    order = np.argsort(places)
    totals = np.append(0, np.cumsum((terms[order] / terms.sum()).real))
    places, reach = places[order], math.pi / frequency
    low, high = places.searchsorted(places - reach), places.searchsorted(places + reach, "right")
    return bool(np.max(totals[high] - totals[low]) < _ONE_PERIOD)


def _step(proxy_value: Array, looks: Looks, model: Working, frequencies: Array) -> float:
    """Steps of size s give exp(i w X) a mean of size 1 at the frequency w = 2 pi / s.

    A mean that is too noisy to show that still has a sawtooth in its residual, along the proxy.
    """
    misfit_var = model.misfit_var
    window = _WINDOW * model.scale
    noise = model.noise(proxy_value) / looks.paths + FINEST**2
    gaps = (proxy_value - model.var_es[0]) / math.hypot(window, 2 * model.misfit_sd)
    near = (
        np.exp(-np.minimum(gaps**2, _MOST_SQUARE) / 2) * ~model.strays(proxy_value, looks) + 1e-100
    )
    # A flat proxy ranks the scenarios by their own means, so the order must be coarse.
    worth = np.floor(np.log2(near / (noise + misfit_var)))
    rows = np.argsort(-worth, kind="stable")[:_MOST_SCENARIOS]
    rows = rows[np.argsort(proxy_value[rows], kind="stable")]
    proxy_value = proxy_value[rows]
    noise = noise[rows]
    near = near[rows]
    residuals = looks.mean[rows] - proxy_value
    precisions = near / (noise + misfit_var)
    residuals -= np.average(residuals, weights=precisions)

    scenarios = np.array([proxy_value, residuals, noise, near])
    weights, peaks, errors = _core.wave_peaks(scenarios, misfit_var, _SHARP, frequencies).T
    # With little weight, not even true steps would stand out.
    tried = weights > _ERRORS**2 / 4
    significant = np.flatnonzero(
        tried & (peaks > _AMPLITUDE * weights) & (peaks > _ERRORS * errors)
    )
    for frequency in frequencies[
        significant[np.argsort(-peaks[significant] / errors[significant])]
    ]:
        _, real, imaginary = _core.wave_terms(scenarios, misfit_var, _SHARP, frequency)
        places = np.where(frequency**2 * noise <= _SHARP, looks.mean[rows], proxy_value)
        if _repeats(real + 1j * imaginary, places, frequency):
            return 2 * math.pi / float(frequency)
    return 0.0


def rounding(step: float, scale: float) -> Array:
    """The most that rounding to this `step` moves the VaR and the ES."""
    return np.array([step / 2, step * min(step / scale / 8, 1 / 2)])
