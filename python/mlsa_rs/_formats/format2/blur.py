"""That release's weights, blur and shift at one level, which its contributions rest on."""

import math
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._measures import order
from mlsa_rs._measures.law import Law, curves, interpolate
from mlsa_rs._types import Array, Indices


def forecast(guess: Array, misfit_var: float, mean: Array, mean_var: Array) -> Array:
    """The best guess at a loss, given a noisy `mean` of it."""
    return guess + misfit_var / (misfit_var + mean_var + 1e-200) * (mean - guess)


def top_up(bandwidth: float, own: Array, usual: Array) -> Array:
    return np.sqrt(np.maximum(bandwidth**2 - (own + 2 * usual) / 3, bandwidth**2 / 10))


class Blur:
    """The blurred indicator and hinge, at the points of Tweedie's formula."""

    def __init__(self, law: Law, pair: Array, scatter: float, bandwidth: float) -> None:
        self.width, tail = math.hypot(scatter, bandwidth), law.at(pair[0], scatter).survival
        law = law.merged(np.rint(12 * np.arcsinh((law.values - pair[0]) / (3 * self.width))))
        grid = pair[0] + bandwidth * np.linspace(-1.5, 1.5, 7)
        widths, gaps = np.sqrt(self.width**2 + law.variances), law.values - grid[:, None]
        each = curves(gaps, widths)
        survival, excess, density = (np.maximum(curve @ law.masses, 1e-300) for curve in each)
        slope = (each.density * gaps / widths**2) @ law.masses
        moves = [bandwidth**2 * slope / density, (excess - bandwidth**2 * density) / survival]
        means = np.maximum.accumulate(grid + np.array(moves) + 0.05 * (grid - pair[0]), axis=1)
        self.points = np.array([np.interp(pair[at], means[at], grid) for at in range(2)])
        found = law.at(self.points, self.width)
        self.gain = max(float(found.density[0]), 1e-100)
        self.discount = min(float(found.survival[0] / (tail + 1e-300)), 1)

    def slopes(self, losses: Array, widths: Array | float) -> Array:
        found = curves(losses - self.points[:, None], widths)
        return np.array([found.density[0], found.survival[1]])


class Level(NamedTuple):
    law: Law
    pair: Array
    scatter: float
    #: The weight of each first look. Of the follow-ups that count: rows, weights and variances.
    weights: Array
    rows: Indices
    deep_weights: Array
    usual: Array
    bandwidth: float
    resolved: bool
    #: The variance of the latest follow-ups near the VaR.
    latest: float


def noise_at(state: Any, losses: Any) -> Array:
    return interpolate(np.asarray(losses), state.belief.noise_at, state.belief.noise)


def first_paths(state: Any) -> Array:
    return np.asarray(np.take([it.paths for it in state.stages], state.picks.stage), np.float64)


def _centres(state: Any) -> Array:
    picks = state.picks
    noise = noise_at(state, picks.guess) / picks.known_paths
    return forecast(picks.guess, state.belief.scatter, picks.known_mean, noise)


def _balance(picks: Any, precisions: Array) -> Array:
    shares = precisions / max(precisions.max(), 1e-300)
    return np.asarray(shares[picks.stage] / np.maximum(picks.intensities @ shares, 1e-300))


def level_of(state: Any, at: int, tail: float) -> Level:
    picks, stages, square = state.picks, state.stages, state.belief.scatter
    law, scatter, count = Law(**vars(state.belief.law)), math.sqrt(square), len(stages)
    # A given set's VaR is one scenario's loss, cut in its middle.
    cut = (math.floor(order.tail_count(1 - tail, law.count)) + 0.5) * law.grain or tail
    var, centres = law.quantile(cut, scatter), _centres(state)
    pair = np.array([var, law.shortfall(tail, var, scatter)])
    paths = np.array([stage.paths for stage in stages])
    weights = _balance(picks, 1 / (square + noise_at(state, pair[0]) / paths + 1e-200))
    usual = noise_at(state, centres) / np.maximum(picks.second_paths, 1)
    own = picks.intensities[np.arange(len(usual)), picks.stage]
    below = law.quantile(tail, scatter) - law.quantile(min(4 * tail, (1 + tail) / 2), scatter)
    bandwidth = widest = max(law.scale(tail, scatter), below / math.log(4)) + 1e-9
    planned = [stage.bandwidths[at] for stage in stages if stage.bandwidths is not None]
    resolved, variances, latest = False, np.full(count, np.inf), 0.0
    if planned and picks.second_paths.any():
        near = (picks.second_paths > 0) / (1 + ((centres - pair[0]) / planned[-1]) ** 2) ** 2
        total = np.bincount(picks.stage, near, count)
        np.divide(np.bincount(picks.stage, near * usual, count), total, variances, where=total > 0)
        census = near @ (np.minimum(own * picks.masses, 1) * picks.chance) > 0.3 * near.sum()
        latest = float(variances[np.isfinite(variances)][-1])
        if resolved := math.sqrt(2 * latest) <= widest or census:
            bandwidth = max(min(planned[-1], widest), math.sqrt(2 * latest), 1e-9)
            variances[variances > 0.85 * bandwidth**2] = np.inf
    chances, total = (np.bincount(picks.stage, each, count) for each in (own * picks.chance, own))
    deep = _balance(picks, chances / np.maximum(total, 1e-300) / (square + variances + 1e-200))
    rows = np.flatnonzero(deep * picks.second_paths)
    followed = rows, deep[rows] / picks.chance[rows], usual[rows]
    return Level(law, pair, scatter, weights, *followed, bandwidth, resolved, latest)


def shift_of(state: Any, level: Level) -> float:
    """The shift from the working model's VaR to the loss's, by Newton's method."""
    picks, rows, h, square = state.picks, level.rows, level.bandwidth, level.scatter**2
    blur, guess, mean = (
        Blur(level.law, level.pair, level.scatter, h),
        picks.guess,
        picks.second[rows],
    )
    control, own = curves(guess - blur.points[0], blur.width), picks.second_noise[rows]
    first, second = control.density * level.weights, control.density[rows] * level.deep_weights
    left, own = (1 - picks.chance[rows]) * square, own / picks.second_paths[rows]
    shared = second**2 @ (level.usual + left * h**2 / (h**2 + square * level.resolved))
    first_var = noise_at(state, _centres(state)) / first_paths(state)
    total = second**2 @ (level.usual + left) + first**2 @ first_var
    blend = shared / max(total, 1e-300) if len(rows) else 1.0
    linear = blend * (first @ (picks.first - guess) - second @ (mean - guess[rows]))
    linear_gain, widths = blend * (first.sum() - second.sum()), top_up(h, own, level.usual)
    far = mean - guess[rows] > 4 * np.sqrt(square + np.maximum(np.maximum(own, level.usual), h**2))
    curved, scale = far | level.resolved, np.where(far, blur.discount, 1)
    shift, low, high, step = 0.0, -math.inf, math.inf, 0.0
    for _ in range(30):
        seen, plain = curves(mean - shift - blur.points[0], widths), control.density[rows]
        values = scale * seen.survival - control.survival[rows]
        values = np.where(curved, values, plain * (mean - shift - guess[rows]))
        gain = np.where(curved, scale * seen.density, plain) @ level.deep_weights + linear_gain
        surplus, reach = (
            values @ level.deep_weights + linear - shift * linear_gain,
            h + level.scatter,
        )
        step = float(np.clip(surplus / max(gain, 1e-3 * blur.gain), -reach, reach))
        if abs(step) < 1e-4 * h:
            break
        low, high = (shift, high) if step > 0 else (low, shift)
        shift = shift + step if low < shift + step < high else (low + high) / 2
    return shift + step
