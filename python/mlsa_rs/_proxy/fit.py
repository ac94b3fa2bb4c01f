"""Fits a proxy to noisy means, and predicts each scenario without its own mean."""

from typing import NamedTuple

import numpy as np

from mlsa_rs._proxy import basis, ridge
from mlsa_rs._proxy.choice import IDLE, SEARCHES, Choice, choose
from mlsa_rs._proxy.proxy import Axes, Folded, Proxy
from mlsa_rs._types import Array, Indices

#: Standardised factors are held to this size in the fit, so that their powers stay finite.
_LARGEST = 1e30


class Data(NamedTuple):
    """Scenarios with their mean losses. If `guided`, the last factor is the user's own proxy."""

    axes: Axes
    ids: Indices
    factors: Array
    losses: Array
    guided: bool


class Fit(NamedTuple):
    proxy: Folded
    #: Each scenario's prediction, made without its own mean, and that prediction's variance.
    left_out: Array
    variances: Array


def _solve(choice: Choice, data: Data, z: Array, weights: Array) -> tuple[Proxy, Array, Array]:
    """Weighted ridge regression on the chosen terms. With it, how far each row draws its own fit,
    and the variance of the fit without that row.
    """
    level, root = float(np.average(data.losses, weights=weights)), np.sqrt(weights)
    design = basis.columns(choice.terms, np.vstack([z, choice.index_weights @ z])) * root
    target = (data.losses - level) * root
    found = ridge.solve(design @ design.T, design @ target, choice.priors, 1.0)
    sizes: dict[basis.Product, float] = {(): level}
    for each, size, used in zip(choice.terms, found.coefficients, found.determined, strict=True):
        for product in each.products if used > IDLE else ():
            sizes[product] = sizes.get(product, 0.0) + size
    whitened = found.root @ design
    leverage = np.minimum(np.einsum("ij,ij->j", whitened, whitened), 0.99)
    residuals, odds = target - found.coefficients @ design, leverage / (1 - leverage)
    noise = float(residuals @ residuals / np.sum(1 - leverage))
    proxy = Proxy(*data.axes, choice.index_weights, list(sizes), np.array([*sizes.values()]))
    return proxy, residuals / root * odds, noise * np.maximum(odds / weights, choice.index_variance)


def fit(data: Data, weights: Array, folds: int, searches: int = SEARCHES) -> Fit:
    """A proxy for each of the `folds` (method, equation 3).

    The index, knots, terms and penalties of a fold's proxy are chosen on the other folds. Its
    coefficients are then fitted to all scenarios, and a scenario's own mean is taken out of its
    prediction exactly. One fold is enough to steer a run, but not for an interval.
    """
    centre, spread = data.axes
    z = np.clip((data.factors - centre) / spread, -_LARGEST, _LARGEST).T.copy()
    weights, (left_out, variances), proxies = weights / weights.mean(), np.empty((2, len(z.T))), []
    for fold in range(folds):
        own = data.ids % folds == fold
        rest = own if own.all() else ~own
        choice = choose(
            z[:, rest], data.losses[rest], weights[rest], guided=data.guided, searches=searches
        )
        proxy, pull, spread_of_fit = _solve(choice, data, z, weights)
        left_out[own], variances[own] = proxy(data.factors[own]) - pull[own], spread_of_fit[own]
        proxies.append(proxy)
    return Fit(Folded(tuple(proxies)), left_out, variances)
