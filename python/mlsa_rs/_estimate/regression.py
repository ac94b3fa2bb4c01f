"""Fits the proxy: a sparse sum of simple terms, picked one at a time."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from mlsa_rs._types import Array, Json

#: The factors that matter most also get kinks, and products with one another.
_KINKED = 4
_CROSSED = 12
_KNOTS = (0.05, 0.2, 0.35, 0.5, 0.65, 0.8, 0.95)
#: With more factors than this, only this many get a square and a cube.
_CURVED = 128
_MOST_TERMS = 160
#: Stands for no bound.
_FAR = 1e9


class Feature(NamedTuple):
    """A weighted sum of the factors, plus `offset`, held between `low` and `high`."""

    weights: list[tuple[int, float]]
    offset: float
    low: float = -_FAR
    high: float = _FAR

    def values(self, factors: Array) -> Array:
        columns, weights = zip(*self.weights, strict=True)
        return np.asarray(
            np.minimum(np.maximum(factors[:, columns] @ weights + self.offset, self.low), self.high)
        )


class Fit(NamedTuple):
    """A proxy as the engine reads it, with each row's guess had that row been left out."""

    proxy: Json
    guesses: Array


def _lines(factors: Array, losses: Array, weights: Array) -> tuple[list[Feature], Array]:
    """Each varying factor, standardised, led by their best linear blend if there are several.

    Also each row's leverage on that blend, which it has had a say in.
    """
    centres, spreads = factors.mean(axis=0), factors.std(axis=0)
    live = np.flatnonzero(spreads > 1e-12 * np.abs(centres) + 1e-150)
    lines = [Feature([(int(j), 1 / spreads[j])], -centres[j] / spreads[j]) for j in live]
    if len(live) < 2:
        return lines, np.zeros(len(losses))
    standard = (factors[:, live] - centres[live]) / spreads[live]
    rooted = (standard - np.average(standard, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
    gram = rooted.T @ rooted
    gram += 1e-4 * weights.sum() * np.eye(len(live))
    inverse = np.linalg.inv(gram)
    gaps = (losses - np.average(losses, weights=weights)) * np.sqrt(weights)
    slopes = inverse @ (rooted.T @ gaps)
    # Drop the slopes that look like noise, if that is most of them.
    noise = np.mean((gaps - rooted @ slopes) ** 2) / (1 - len(live) / (len(live) + len(gaps)))
    scores = slopes**2 / np.maximum(np.diag(inverse) * noise, 1e-300)
    kept = scores > 2 * math.log(len(live)) + 2
    if kept.all() or not kept.any() or scores[~kept].mean() > 1.5:
        kept[:] = True
    else:
        inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
        slopes = inverse @ (rooted[:, kept].T @ gaps)
    leverage = np.einsum("ij,ij->i", rooted[:, kept] @ inverse, rooted[:, kept])
    live = live[kept]
    slopes = slopes / max(float((standard[:, kept] @ slopes).std()), 1e-150) / spreads[live]
    blend = Feature(
        list(zip(live.tolist(), slopes.tolist(), strict=True)), -float(slopes @ centres[live])
    )
    return [blend, *lines], leverage


def _candidates(
    lines: list[Feature], factors: Array, losses: Array
) -> tuple[list[Feature], Array, list[tuple[int, ...]]]:
    """Features, their values in rows, and the terms to choose from, each a product of features."""
    values = np.array([line.values(factors) for line in lines])
    gaps = losses - losses.mean()
    squares = values**2 - 1
    matter = (values @ gaps) ** 2 + (squares @ gaps) ** 2 / np.maximum(squares.var(axis=1), 1e-9)
    ranked = np.argsort(-matter, kind="stable").tolist()
    features, rows = list(lines), list(values)
    terms: list[tuple[int, ...]] = [(at,) for at in ranked[:_CURVED]]

    def add(line: int, shift: float, low: float, high: float) -> int:
        features.append(lines[line]._replace(offset=lines[line].offset - shift, low=low, high=high))
        rows.append(np.minimum(np.maximum(values[line] - shift, low), high))
        return len(features) - 1

    # Powers are held to the range seen, so that beyond it the proxy goes on in a straight line.
    held = [add(line, 0.0, values[line].min(), values[line].max()) for line in ranked[:_CURVED]]
    terms += [(at,) * power for at in held for power in (2, 3)]
    terms += itertools.combinations(held[:_CROSSED], 2)
    terms += [(a, a, b) for a, b in itertools.permutations(held[:_KINKED], 2)]
    for line in ranked[:_KINKED]:
        ascending = np.sort(values[line])
        for knot in sorted({ascending[int(share * len(ascending))] for share in _KNOTS}):
            side = (0.0, _FAR) if knot > 0 else (-_FAR, 0.0)
            terms.append((add(line, knot, *side),))
    return features, np.array(rows), terms


def _select(columns: Array, target: Array) -> list[int]:
    """Forward selection among the rows of `columns`, of which the first is always taken."""
    gram, along = columns @ columns.T, columns @ target
    sizes, residual = np.diag(gram).copy(), float(target @ target)
    left, basis = sizes.copy(), np.zeros((min(_MOST_TERMS, len(target) // 8 + 1), len(columns)))
    chosen, best = [0], 0
    for taken in range(len(basis)):
        basis[taken] = (gram[best] - basis[:taken, best] @ basis[:taken]) / math.sqrt(left[best])
        step = along[best] / math.sqrt(left[best])
        along, left, residual = (
            along - step * basis[taken],
            left - basis[taken] ** 2,
            residual - step**2,
        )
        gains = np.where(left > 1e-8 * sizes, along**2 / np.maximum(left, 1e-300), 0)
        best = int(gains.argmax())
        # A term must explain more than the best of so many useless ones usually would.
        noise = max(residual, 1e-14 * float(target @ target)) / len(target)
        if taken + 1 == len(basis) or gains[best] <= (2 + 1.2 * math.log(len(columns))) * noise:
            break
        chosen.append(best)
    return chosen


def fit(factors: Array, losses: Array, weights: Array) -> Fit | None:
    """Weighted least squares of `losses` on `factors`, or None if nothing explains them."""
    if not np.all(np.abs(factors) < 1e100):
        return None
    level = float(np.average(losses, weights=weights))
    losses, weights = losses - level, weights / weights.mean()
    lines, blend_leverage = _lines(factors, losses, weights)
    if not lines:
        return None
    features, values, terms = _candidates(lines, factors, losses)
    terms = [(), *terms]
    root = np.sqrt(weights)
    columns = np.array([math.prod((values[at] for at in term), start=root) for term in terms])
    chosen = _select(columns, losses * root)
    if len(chosen) == 1:
        return None
    basis, triangle = np.linalg.qr(columns[chosen].T)
    along = basis.T @ (losses * root)
    coefficients = np.linalg.solve(triangle, along)
    coefficients[0] += level
    leverage = np.minimum(np.einsum("ij,ij->i", basis, basis) + blend_leverage, 0.9)
    guesses = level + losses - (losses - basis @ along / root) / (1 - leverage)
    used = sorted({at for index in chosen for at in terms[index]})
    proxy = {
        "features": [features[at]._asdict() for at in used],
        "terms": [
            [value, [used.index(at) for at in terms[index]]]
            for value, index in zip(coefficients.tolist(), chosen, strict=True)
        ],
    }
    return Fit(proxy, guesses)
