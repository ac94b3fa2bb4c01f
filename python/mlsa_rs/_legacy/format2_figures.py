"""The figures that the release of format 2 worked out each time that a finished run was opened.

We do the same. The constants are part of the format.
"""

import math
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from mlsa_rs._legacy.intervals import Figures, half_widths
from mlsa_rs._proxy.basis import Node, Shape
from mlsa_rs._proxy.proxy import Proxy
from mlsa_rs._report.text import plain
from mlsa_rs._stats import order
from mlsa_rs._stats.law import Law, curves, interpolate, sums
from mlsa_rs._types import Array, Indices, Json

#: A gap from the user's own proxy was damped as noise with this share of its variance.
_DEFERENCE = 0.6


def opened(value: Any) -> Any:
    if isinstance(value, dict):
        if value.keys() == {"class", "fields"}:
            return SimpleNamespace(**opened(value["fields"]))
        return {key: opened(item) for key, item in value.items()}
    return type(value)(map(opened, value)) if isinstance(value, list | tuple) else value


def forecast(guess: Array, misfit_var: float, mean: Array, mean_var: Array) -> Array:
    """The best guess at a loss, given a noisy `mean` of it."""
    return guess + misfit_var / (misfit_var + mean_var + 1e-200) * (mean - guess)


def top_up(bandwidth: float, own: Array, usual: Array) -> Array:
    return np.sqrt(np.maximum(bandwidth**2 - (own + 2 * usual) / 3, bandwidth**2 / 10))


class Blur:
    """The blurred indicator and hinge, at the points of Tweedie's formula."""

    def __init__(self, law: Law, pair: Array, scatter: float, bandwidth: float) -> None:
        self.width = math.hypot(scatter, bandwidth)
        tail = law.at(pair[0], scatter).survival
        law = law.merged(np.rint(12 * np.arcsinh((law.values - pair[0]) / (3 * self.width))))
        grid = pair[0] + bandwidth * np.linspace(-1.5, 1.5, 7)
        widths = np.sqrt(self.width**2 + law.variances)
        gaps = law.values - grid[:, None]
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
    old = state.belief.law
    grain = getattr(old, "grain", 0.0)
    law = Law(old.values, old.masses, old.variances, old.count, scenario_mass=grain)
    scatter = math.sqrt(square)
    count = len(stages)
    # A given set's VaR is one scenario's loss, cut in its middle.
    cut = (math.floor(order.tail_count(1 - tail, law.count)) + 0.5) * law.scenario_mass or tail
    var = law.quantile(cut, scatter)
    centres = _centres(state)
    pair = np.array([var, law.shortfall(tail, var, scatter)])
    paths = np.array([stage.paths for stage in stages])
    weights = _balance(picks, 1 / (square + noise_at(state, pair[0]) / paths + 1e-200))
    usual = noise_at(state, centres) / np.maximum(picks.second_paths, 1)
    own = picks.intensities[np.arange(len(usual)), picks.stage]
    below = law.quantile(tail, scatter) - law.quantile(min(4 * tail, (1 + tail) / 2), scatter)
    bandwidth = widest = max(law.scale(tail, scatter), below / math.log(4)) + 1e-9
    planned = [stage.bandwidths[at] for stage in stages if stage.bandwidths is not None]
    resolved = False
    variances = np.full(count, np.inf)
    latest = 0.0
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
    picks = state.picks
    rows = level.rows
    h = level.bandwidth
    square = level.scatter**2
    blur = Blur(level.law, level.pair, level.scatter, h)
    guess = picks.guess
    mean = picks.second[rows]
    control = curves(guess - blur.points[0], blur.width)
    own = picks.second_noise[rows]
    first = control.density * level.weights
    second = control.density[rows] * level.deep_weights
    left = (1 - picks.chance[rows]) * square
    own = own / picks.second_paths[rows]
    shared = second**2 @ (level.usual + left * h**2 / (h**2 + square * level.resolved))
    first_var = noise_at(state, _centres(state)) / first_paths(state)
    total = second**2 @ (level.usual + left) + first**2 @ first_var
    blend = shared / max(total, 1e-300) if len(rows) else 1.0
    linear = blend * (first @ (picks.first - guess) - second @ (mean - guess[rows]))
    linear_gain = blend * (first.sum() - second.sum())
    widths = top_up(h, own, level.usual)
    far = mean - guess[rows] > 4 * np.sqrt(square + np.maximum(np.maximum(own, level.usual), h**2))
    curved = far | level.resolved
    scale = np.where(far, blur.discount, 1)
    shift = 0.0
    low = -math.inf
    high = math.inf
    step = 0.0
    for _ in range(30):
        seen = curves(mean - shift - blur.points[0], widths)
        plain = control.density[rows]
        values = scale * seen.survival - control.survival[rows]
        values = np.where(curved, values, plain * (mean - shift - guess[rows]))
        gain = np.where(curved, scale * seen.density, plain) @ level.deep_weights + linear_gain
        surplus = values @ level.deep_weights + linear - shift * linear_gain
        reach = h + level.scatter
        step = float(np.clip(surplus / max(gain, 1e-3 * blur.gain), -reach, reach))
        if abs(step) < 1e-4 * h:
            break
        low, high = (shift, high) if step > 0 else (low, shift)
        shift = shift + step if low < shift + step < high else (low + high) / 2
    return shift + step


class Split(NamedTuple):
    """One level's contributions, as `slopes` times the total plus a `rest`, in the loss's own unit.

    The rest, and what follows it, has a row for the VaR and one for the ES.
    """

    slopes: Array
    rest: Array
    variance: Array
    allowance: Array
    freedom: Array
    payoffs: float


class Weighted(NamedTuple):
    """Independent valuations of the parts, as shape (valuations, halves, parts), with the weight of
    each half in a conditional mean: at a bandwidth, and at twice that.
    """

    values: Array
    weights: Array


def _slopes(tail: Array, body: Array) -> Array:
    """Each part's share of the way from the mean loss to the ES."""
    way = float(np.sum(tail - body))
    return (
        (tail - body) / way
        if way > 1e-12 * np.abs(tail).sum()
        else np.full(len(tail), 1 / len(tail))
    )


def _means(samples: list[Weighted]) -> tuple[Array, Array]:
    """The weighted means of the parts at both bandwidths, and the sums of the weights."""
    sums = np.sum([np.tensordot(each.weights, each.values, 2) for each in samples], axis=0)
    totals = np.sum([each.weights.sum(axis=(1, 2)) for each in samples], axis=0)
    # The later samples correct the first, and a few of them must not undo it.
    totals = np.maximum(totals, samples[0].weights.sum(axis=(1, 2)) / 4 + 1e-300)
    return sums / totals[:, None], totals


def rests(samples: list[Weighted], slopes: Array) -> Array:
    """In rows: each part's rest, its variance, an allowance for the blur, and the freedom."""
    means, totals = _means(samples)
    means = means - means.sum(axis=1, keepdims=True) * slopes
    squares, fourths, changes = np.zeros((3, len(slopes)))
    for values, weights in samples:
        matter = np.abs(weights).max(axis=(0, 2)) > 1e-4 * np.abs(weights).max(initial=0)
        for rows in np.array_split(np.flatnonzero(matter), values.size // 2**16 + 1):
            gaps = values[rows] - values[rows].sum(axis=2, keepdims=True) * slopes
            fine, wide = (
                np.einsum("ij,ijk->ik", each[rows] / total, gaps - mean)
                for each, total, mean in zip(weights, totals, means, strict=True)
            )
            changes += np.einsum("ij,ij->j", wide - fine, wide - fine)
            squares += (fine := fine * fine).sum(axis=0)
            fourths += np.einsum("ij,ij->j", fine, fine)
    sizes = np.abs(samples[0].weights[0]).sum(axis=1)
    count = float(sizes.sum() ** 2 / max(sizes @ sizes, 1e-300))
    allowance = np.maximum(np.abs(means[1] - means[0]) - np.sqrt(changes), 0) / 2
    freedom = np.maximum(2 * squares**2 / np.maximum(fourths, 1e-300), 2)
    return np.array([means[0], squares * count / max(count - 1, 1e-9), allowance, freedom])


def split_of(rows: Array, origin: float, unit: float, payoffs: float) -> Split:
    """From a unit in which each part has an equal share of the origin taken off."""
    slopes = rows[0]
    rest, variance, allowance, freedom = np.stack([rows[1:5], rows[5:]], axis=1)
    rest = unit * rest + origin * (1 / len(slopes) - slopes)
    return Split(slopes, rest, unit**2 * variance, unit * allowance, freedom, payoffs)


def rows_of(
    first: Array, halves: Array, weights: Array, plain: list[Array], corrections: list[Array]
) -> Array:
    """The slopes, and the `rests` of VaR and ES, from the parts of first looks and of follow-ups.

    `plain` and `corrections` weigh those two kinds, at a bandwidth and at twice that.
    """
    var, es = (
        [Weighted(first[:, None], one), Weighted(halves, two)]
        for one, two in zip(np.stack(plain, axis=1), np.stack(corrections, axis=1), strict=True)
    )
    slopes = _slopes(_means(es)[0][0], weights @ first / max(weights.sum(), 1e-300))
    return np.vstack([slopes, rests(var, slopes), rests(es, slopes)])


def pooled(old: Split, new: Split) -> Split:
    """Two independent splits as one, each weighted by its payoffs."""
    total = old.payoffs + new.payoffs
    a = old.payoffs / total
    b = new.payoffs / total
    variance = a**2 * old.variance + b**2 * new.variance
    spread = (a**2 * old.variance) ** 2 / old.freedom + (b**2 * new.variance) ** 2 / new.freedom
    return Split(
        a * old.slopes + b * new.slopes,
        a * old.rest + b * new.rest,
        variance,
        a * old.allowance + b * new.allowance,
        np.maximum(variance**2 / np.maximum(spread, 1e-300), 2),
        total,
    )


def contributions(split: Split, known: Figures, pair: Array, level: float) -> Json:
    """The contributions that sum to this `pair` of VaR and ES, as a result's dict has them."""
    values = split.rest + np.outer(pair, split.slopes)
    sizes = np.abs(split.slopes) + 1e-100
    own = np.sqrt(split.variance)
    errors = own + np.outer(np.sqrt(np.diag(known.covariance)), sizes)
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(own / errors)
    spread = share**2 / split.freedom + (1 - share) ** 2 / np.reshape(known.freedom, (-1, 1))
    moved = np.nan_to_num(np.abs(pair - known.centre))
    allowances = split.allowance + np.outer(known.allowance + moved, sizes)
    allowances = np.maximum(allowances, 1e-12 * np.abs(values).sum(axis=1)[:, None])
    halves = half_widths(errors, allowances, 1 / np.maximum(spread, 1e-9), level)
    centres = np.where(np.isinf(halves), 0, values)
    var, es = zip(centres - halves, centres + halves, strict=True)
    intervals = {"var": var, "es": es, "confidence_level": level}
    return {"var": values[0], "es": values[1], "confidence_interval": intervals}


def _shape(old: Any) -> Shape:
    """Polynomials went straight at 4 standard deviations."""
    return Shape(old.axis, old.degree, 4.0 if old.degree else old.centre, old.width)


def losses_of(stored: Json, factors: Array) -> Array | None:
    """The best guess at each loss of a given set."""
    state = opened(stored)
    if state.race or state.picks is None or state.belief is None:
        return None
    old = state.proxy
    picks = state.picks
    paths = first_paths(state)
    products = [tuple(map(_shape, product)) for product in old.products]
    values = Proxy(old.centre, old.spread, [Node.along(old.index)], products, old.coefficients)(
        factors
    )
    ids, row, place = np.unique(picks.ids, return_index=True, return_inverse=True)
    total = sums(place, paths * picks.first + picks.second_paths * picks.second)
    paths = sums(place, paths + picks.second_paths)
    guess = picks.guess[row]
    scatter = state.belief.scatter + state.belief.scatter_error / 2
    values[ids] = forecast(guess, scatter, total / paths, noise_at(state, guess) / paths)
    return np.asarray(state.origin + state.unit * values)


def _split(state: Any, at: int, tail: float) -> Split:
    level = level_of(state, at, tail)
    first = state.first_parts
    second = state.second_parts
    counted = np.isin(second.rows, level.rows)
    guess = state.picks.guess
    places = level.rows.searchsorted(second.rows[counted])
    halves = second.values[counted]
    others = halves.sum(axis=2)[:, ::-1] - shift_of(state, level)
    noise = 2 * level.usual[places]
    ones = level.weights[first.rows] / first.shares
    twos = level.deep_weights[places] / second.shares[counted]
    plains = []
    corrections = []
    for width in max(level.bandwidth, math.sqrt(3 * level.latest)) * np.array([1, 2]):
        blur = Blur(level.law, level.pair, level.scatter, width)
        seen = np.stack([blur.slopes(it, top_up(width, noise, noise)) for it in others.T], axis=2)
        surplus = seen - blur.slopes(guess[second.rows[counted]], blur.width)[..., None]
        plains.append((ones * blur.slopes(guess[first.rows], blur.width))[..., None])
        corrections.append(twos[:, None] * surplus / 2)
    payoffs = state.own.payoffs - (state.retired.payoffs if state.retired else 0)
    rows = rows_of(first.values, halves, ones, plains, corrections)
    latest = split_of(rows, state.origin, state.unit, payoffs)
    earlier = state.retired_splits
    return pooled(Split(**vars(earlier[at])), latest) if earlier else latest


def _pull(result: Json, known: Figures, *, sampled: bool) -> Array:
    """How far the figures were drawn toward those of the user's own proxy."""
    error = result["diagnostics"]["proxy_error"]
    level = result["settings"]["confidence_level"]
    if not error or None in (error["var"]["high"], error["es"]["high"]):
        return np.zeros(2)
    gaps = np.array([error["var"]["value"], error["es"]["value"]])
    variances = np.diag(known.covariance)

    def excess(sd: float, at: int, half: float) -> float:
        return float(half_widths(np.full(2, sd), known.allowance, known.freedom, level)[at] - half)

    # The gap's interval holds the variance of the proxy's own pool, which did not count as noise.
    whole = variances.copy()
    for at, name in enumerate(("var", "es") if sampled else ()):
        half = error[name]["high"] - error[name]["value"]
        if excess(0, at, half) < 0 < excess(100 * half, at, half):
            whole[at] = brentq(excess, 0, 100 * half, (at, half), xtol=1e-12 * half) ** 2
    noise = _DEFERENCE * np.maximum(2 * variances - whole, 0)
    return np.asarray(gaps * np.minimum(noise / np.maximum(gaps**2, 1e-300), 1))


def as_released(stored: Json, document: Json) -> None:
    """Give the `document` of a result, or of a profile, the pull and the split of that release."""
    state = opened(stored)
    results = document.get("results", [document])
    if any(None in (it["var"], it["es"]) for it in results) or state.race or state.picks is None:
        return
    knowns = [
        Figures(
            np.array([it["var"], it["es"]]) - it["bias"],
            np.array(it["covariance"]),
            *np.nan_to_num(
                np.array([it["bias_allowance"], it["degrees_of_freedom"]], float),
                nan=np.inf,
                posinf=np.inf,
            ),
        )
        for it in results
    ]
    sampled = not state.picks.masses.any()
    pulls = [_pull(it, known, sampled=sampled) for it, known in zip(results, knowns, strict=True)]
    pairs = np.array([known.centre for known in knowns]) + pulls
    pairs = np.maximum.accumulate(np.maximum.accumulate(pairs, axis=0), axis=1)
    for at, (it, known, pair) in enumerate(zip(results, knowns, pairs, strict=True)):
        it.update(plain({"var": pair[0], "es": pair[1], "bias": pair - known.centre}))
        level = it["settings"]["confidence_level"]
        halves = known.half_widths(level)
        var, es = zip(known.centre - halves, known.centre + halves, strict=True)
        it["confidence_interval"].update(plain({"var": var, "es": es}))
        if it["contributions"] and state.first_parts and state.second_parts:
            split = _split(state, at, 1 - it["alpha"])
            it["contributions"].update(plain(contributions(split, known, pair, level)))
