"""Fits a proxy to noisy means, and predicts each scenario without its own mean."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlsa_rs._proxy import basis, families, ridge
from mlsa_rs._proxy.basis import Node, extended
from mlsa_rs._proxy.blocks import each, products
from mlsa_rs._proxy.choice import IDLE, SEARCHES, Choice, Space, choose
from mlsa_rs._proxy.proxy import Axes, Folded, Proxy
from mlsa_rs._proxy.structure import Structure
from mlsa_rs._types import Array, Indices

#: Standardised factors are held to this size in the fit, so that their powers stay finite.
_LARGEST = 1e30
#: With more factors than this, one plane through them all stands in for their single lines.
_MOST_LINES = 300
#: The work that a fit counts for each number in its scenarios. It is low, so that only the folds
#: of a wide fit run side by side: that takes memory.
_WORK_A_NUMBER = 200
#: A leverage of 1 would leave nothing to predict a scenario without its own mean.
_MOST_LEVERAGE = 0.99


@dataclass(frozen=True, eq=False)
class Data:
    """Scenarios with their mean losses."""

    axes: Axes
    ids: Indices
    factors: Array
    losses: Array
    structure: Structure

    @cached_property
    def z(self) -> Array:
        centre, spread = self.axes
        z = np.clip((self.factors - centre) / spread, -_LARGEST, _LARGEST).T
        return extended(z, self.structure.nodes)

    @cached_property
    def offers(self) -> list[families.Family]:
        return families.of_structure(self.structure, self.z)

    @cached_property
    def wide(self) -> tuple[Node, Array] | None:
        live = self.structure.live
        return families.wide_plane(self.z, live, self.losses) if len(live) > _MOST_LINES else None


class Fit(NamedTuple):
    proxy: Folded
    #: Each scenario's prediction, made without its own mean, and that prediction's variance.
    left_out: Array
    variances: Array


def _solve(
    choice: Choice, data: Data, space: Space, weights: Array
) -> tuple[Proxy, Array, Array, Array]:
    """Weighted ridge regression on the chosen terms. With it, the fit at each row, the same
    without that row, and the variance of the latter.
    """
    level = float(np.average(data.losses, weights=weights))
    root = np.sqrt(weights)
    design = basis.columns(choice.terms, extended(space.z, choice.nodes), root)
    target = (data.losses - level) * root
    regression = ridge.solve(products(design, design), design @ target, choice.priors, 1.0)
    sizes: dict[basis.Product, float] = {(): level}
    used = regression.coefficients * (regression.determined > IDLE)
    for at in np.flatnonzero(used).tolist():
        for weight, product in choice.terms[at].parts():
            sizes[product] = sizes.get(product, 0.0) + weight * used[at]
    leverage = np.minimum(ridge.leverages(regression.root, design), _MOST_LEVERAGE)
    residuals = target - regression.coefficients @ design
    odds = leverage / (1 - leverage)
    noise = float(residuals @ residuals / np.sum(1 - leverage))
    nodes = [*data.structure.nodes, *(data.wide or ())[:1], *choice.nodes]
    proxy = Proxy(*data.axes, nodes, list(sizes), np.array([*sizes.values()]))
    fitted = level + used @ design / root
    return (
        proxy,
        fitted,
        fitted - residuals / root * odds,
        noise * np.maximum(odds / weights, choice.index_variance),
    )


def fit(data: Data, weights: Array, folds: int, searches: int = SEARCHES) -> Fit:
    """A proxy for each of the `folds` (method, equation 2).

    The directions, knots, terms and penalties of a fold's proxy are chosen on the other folds. Its
    coefficients are then fitted to all scenarios, and a scenario's own mean is taken out of its
    prediction exactly. One fold is enough to steer a run, but not for an interval.
    """
    z = np.vstack([data.z, data.wide[1]]) if data.wide else data.z
    space = Space(
        data.structure, z, data.offers if searches else [], len(z) - 1 if data.wide else None
    )
    weights = weights / weights.mean()
    left_out, variances = np.empty((2, len(z.T)))

    def of_fold(fold: int) -> Proxy:
        own = data.ids % folds == fold
        choice = choose(space, own if own.all() else ~own, data.losses, weights, searches)
        proxy, fitted, proxy_value, spread_of_fit = _solve(choice, data, space, weights)
        left_out[own], variances[own] = proxy_value[own], spread_of_fit[own]
        if folds > 1 and not data.wide:
            # The pool sees the proxy through tables, and the picks must see just the same.
            left_out[own] += proxy(data.factors[own]) - fitted[own]
        return proxy

    proxies = each(of_fold, range(folds), _WORK_A_NUMBER * z.size)
    return Fit(Folded(tuple(proxies)), left_out, variances)
