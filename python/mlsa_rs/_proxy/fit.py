"""Fits a proxy to noisy means."""

from typing import NamedTuple

import numpy as np

from mlsa_rs._proxy import basis, ridge, search
from mlsa_rs._proxy.proxy import Proxy
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array

#: A term is left out if its prior, and not the data, has set all but this share of it.
_IDLE = 0.01
#: Standardised factors are held to this size in the fit, so that their powers stay finite.
_LARGEST = 1e30


class Fit(NamedTuple):
    proxy: Proxy
    #: Each row's prediction, had that row been left out.
    left_out: Array
    #: The variance of that prediction, less what a common shift and slope account for.
    doubt: Array
    #: A root of the posterior covariance of the fitted values, as shape (terms, rows).
    spread: Array


def blank(factors: Array) -> Proxy:
    """The proxy that is zero everywhere, on axes standardised by a plain sample of scenarios."""
    low, centre, high = np.quantile(np.clip(factors, -1e100, 1e100), [0.159, 0.5, 0.841], axis=0)
    deviation = np.clip(factors, -1e100, 1e100).std(axis=0)
    # Quantiles resist a heavy tail, but miss a factor that is mostly one value.
    spread = np.where(high - low > 0, np.minimum((high - low) / 2, deviation), deviation)
    spread = np.where(spread > 1e-13 * np.abs(centre) + 1e-150, spread, 1 + np.abs(centre))
    return Proxy(centre, spread, np.zeros(len(centre)), [], np.empty(0), [])


def _index(z: Array, before: Proxy, weights: Array, factors: Array) -> Array:
    """The earlier proxy's mean gradient over these scenarios, scaled to a spread of 1."""
    root = np.sqrt(weights / weights.sum())
    centred = (z - (z @ root**2)[:, None]) * root
    gram = centred @ centred.T
    gram[np.diag_indices(len(z))] += 1e-6 * (1 + np.diag(gram))
    slopes = np.linalg.solve(gram, centred @ (root * before(factors)))
    slopes[np.abs(slopes) < 0.01 * np.abs(slopes).max()] = 0
    spread = float(np.sqrt(slopes @ gram @ slopes))
    return slopes / spread if spread > 1e-9 else 0 * slopes


def _curved(z: Array, live: list[int], losses: Array, weights: Array, most: int) -> list[int]:
    """The factors that the loss follows most, as a line or as a parabola."""
    if len(live) <= most:
        return live
    gaps, matter = weights * (losses - np.average(losses, weights=weights)), np.zeros(len(live))
    for values in (z[live], z[live] ** 2):
        centred = values - np.average(values, axis=1, weights=weights)[:, None]
        matter += (centred @ gaps) ** 2 / np.maximum(centred**2 @ weights, 1e-300)
    return sorted(live[at] for at in np.argsort(-matter, kind="stable")[:most])


def _with_children(new: list[basis.Term], terms: list[basis.Term]) -> list[basis.Term]:
    """Terms to add, with finer tents under each tent: where the loss bends, it may bend again."""
    known = {each.products for each in (*terms, *new)}
    finer = [child for each in new for child in basis.children(each.products[0][0])]
    return [*new, *(child for child in dict.fromkeys(finer) if child.products not in known)]


def fit(
    before: Proxy,
    factors: Array,
    losses: Array,
    weights: Array,
    settings: Settings,
    *,
    guided: bool = False,
) -> Fit:
    """Weighted, penalised least squares, on the axes and along the index of an earlier proxy.

    If `guided`, the last factor is the user's own proxy. It adds terms, and displaces none.
    """
    z = np.clip((factors - before.centre) / before.spread, -_LARGEST, _LARGEST).T.copy()
    live = np.flatnonzero(np.ptp(z, axis=1) > 1e-9).tolist()
    own = len(z) - guided
    live, guide = [axis for axis in live if axis < own], [axis for axis in live if axis >= own]
    weights = weights / weights.mean()
    level, root = float(np.average(losses, weights=weights)), np.sqrt(weights)
    curved = _curved(z, live, losses, weights, settings.curved_factors)
    index = before.index
    if len(live) > 1:
        index = np.pad(_index(z[:own], before, weights, factors), (0, len(z) - own))
    axes, searched = np.vstack([z, index @ z]), curved
    if np.count_nonzero(index) > 1:
        searched = [*curved, len(z)]
    terms = basis.polynomials(live, curved, len(z) if searched != curved else None)
    for axis in searched if len(live) <= basis.FEW else searched[len(curved) :] or curved[:1]:
        terms += basis.hinges(axis, axes[axis], settings.hinges)
    for axis in guide:
        terms += [basis.term(f"guide {power}", basis.Shape(axis, power)) for power in (1, 2)]
        terms += basis.hinges(axis, axes[axis], settings.hinges)
    # Shapes that earlier fits found start in, and stay only if the evidence keeps them.
    found_before = [basis.term(str(tent), tent) for tent in before.found if tent.axis < len(z)]
    most = settings.most_entries // len(losses)
    terms += _with_children(found_before, terms)[: max(most - len(terms), len(found_before))]
    target, design = (losses - level) * root, basis.columns(terms, axes) * root
    start = max(float(target @ target) / len(target), 1e-100)
    priors = np.full(len(terms), start)
    for attempt in range(settings.searches + 1):
        groups = np.unique([each.group for each in terms], return_inverse=True)[1]
        found = ridge.by_evidence(design, target, groups, priors, settings)
        residuals = target - found.coefficients @ design
        room = min(settings.most_terms, len(losses) // 4) - int(found.determined.sum())
        kept = np.flatnonzero(found.determined > _IDLE**2)
        room = min(room, most - len(kept))
        noise = float(residuals @ residuals) / len(target)
        if attempt == settings.searches or room <= 0 or not searched:
            break
        if noise <= settings.good_fit * start:
            break
        sums = np.array([residuals * root, noise * weights, residuals**2 * weights])
        scored = search.tents(axes[searched], searched, sums, settings)
        if len(live) > basis.FEW:
            scored += search.pairs(z[curved], curved, sums, settings)
        known = set(terms)
        new = [each for _, each in sorted(scored, reverse=True) if each not in known]
        if not (new := new[: min(room, settings.terms_a_search * (attempt + 1))]):
            break
        new = _with_children(new, terms)[: most - len(kept)]
        terms = [*(terms[at] for at in kept), *new]
        design = np.vstack([design[kept], basis.columns(new, axes) * root])
        priors = np.append(found.priors[kept], np.full(len(new), start))

    sizes: dict[basis.Product, float] = {(): level}
    for each, size, used in zip(terms, found.coefficients, found.determined, strict=True):
        for product in each.products if used > _IDLE else ():
            sizes[product] = sizes.get(product, 0.0) + size
    tents = [
        each.products[0][0]
        for each, used in zip(terms, found.determined, strict=True)
        if each.group.startswith("Shape") and used > 0.5
    ]
    proxy = Proxy(
        before.centre, before.spread, index, list(sizes), np.array([*sizes.values()]), tents
    )
    whitened = found.root @ design
    leverage = np.minimum(np.einsum("ij,ij->j", whitened, whitened), 0.99)
    odds, used = leverage / (1 - leverage), float(found.determined.sum())
    noise = float(residuals @ residuals) / max(len(target) - used, 1)
    doubt = noise / weights * odds * max(1 - 2 / used, 0)
    return Fit(
        proxy, proxy(factors) - residuals / root * odds, doubt, whitened * (noise**0.5 / root)
    )
