"""The figures that that release worked out from a finished run's state."""

import math
from typing import Any

import numpy as np
from scipy.optimize import brentq

from mlsa_rs._formats.format2 import split as splits
from mlsa_rs._formats.format2.blur import (
    Blur,
    first_paths,
    forecast,
    level_of,
    noise_at,
    shift_of,
    top_up,
)
from mlsa_rs._formats.format2.split import Split
from mlsa_rs._formats.format2.stored import opened
from mlsa_rs._formats.intervals import Figures, half_widths
from mlsa_rs._proxy.basis import Shape
from mlsa_rs._proxy.nodes import Node
from mlsa_rs._proxy.proxy import Proxy
from mlsa_rs._results.report import plain
from mlsa_rs._sample import sums
from mlsa_rs._types import Array, Json

#: A gap from the user's own proxy was damped as noise with this share of its variance.
_DEFERENCE = 0.6


def _shape(old: Any) -> Shape:
    """Polynomials went straight at 4 standard deviations."""
    return Shape(old.axis, old.degree, 4.0 if old.degree else old.centre, old.width)


def losses_of(stored: Json, factors: Array) -> Array | None:
    """The best guess at each loss of a given set."""
    state = opened(stored)
    if state.race or state.picks is None or state.belief is None:
        return None
    old, picks, paths = state.proxy, state.picks, first_paths(state)
    products = [tuple(map(_shape, product)) for product in old.products]
    values = Proxy(old.centre, old.spread, [Node.along(old.index)], products, old.coefficients)(
        factors
    )
    ids, row, place = np.unique(picks.ids, return_index=True, return_inverse=True)
    total = sums(place, paths * picks.first + picks.second_paths * picks.second)
    paths, guess = sums(place, paths + picks.second_paths), picks.guess[row]
    scatter = state.belief.scatter + state.belief.scatter_error / 2
    values[ids] = forecast(guess, scatter, total / paths, noise_at(state, guess) / paths)
    return np.asarray(state.origin + state.unit * values)


def _split(state: Any, at: int, tail: float) -> Split:
    level, first, second = level_of(state, at, tail), state.first_parts, state.second_parts
    counted, guess = np.isin(second.rows, level.rows), state.picks.guess
    places, halves = level.rows.searchsorted(second.rows[counted]), second.values[counted]
    others, noise = halves.sum(axis=2)[:, ::-1] - shift_of(state, level), 2 * level.usual[places]
    ones = level.weights[first.rows] / first.shares
    twos, plains, corrections = level.deep_weights[places] / second.shares[counted], [], []
    for width in max(level.bandwidth, math.sqrt(3 * level.latest)) * np.array([1, 2]):
        blur = Blur(level.law, level.pair, level.scatter, width)
        seen = np.stack([blur.slopes(it, top_up(width, noise, noise)) for it in others.T], axis=2)
        surplus = seen - blur.slopes(guess[second.rows[counted]], blur.width)[..., None]
        plains.append((ones * blur.slopes(guess[first.rows], blur.width))[..., None])
        corrections.append(twos[:, None] * surplus / 2)
    payoffs = state.own.payoffs - (state.retired.payoffs if state.retired else 0)
    rows = splits.rows_of(first.values, halves, ones, plains, corrections)
    latest = splits.split_of(rows, state.origin, state.unit, payoffs)
    earlier = state.retired_splits
    return splits.pooled(Split(**vars(earlier[at])), latest) if earlier else latest


def _pull(result: Json, known: Figures, *, sampled: bool) -> Array:
    """How far the figures were drawn toward those of the user's own proxy."""
    error, level = result["diagnostics"]["proxy_error"], result["settings"]["confidence_level"]
    if not error or None in (error["var"]["high"], error["es"]["high"]):
        return np.zeros(2)
    gaps, variances = (
        np.array([error["var"]["value"], error["es"]["value"]]),
        np.diag(known.covariance),
    )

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
    state, results = opened(stored), document.get("results", [document])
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
            it["contributions"].update(plain(splits.contributions(split, known, pair, level)))
