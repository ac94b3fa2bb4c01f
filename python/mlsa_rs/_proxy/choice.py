"""Chooses the terms of a proxy, and their penalties, from noisy means."""

from typing import NamedTuple

import numpy as np

from mlsa_rs._proxy import basis, ridge, search
from mlsa_rs._types import Array

#: A term is left out if its prior, and not the data, has set all but this share of it.
IDLE = 0.01
#: Knots on an axis at which the proxy may always have a kink.
_HINGES = 12
#: With more factors than this, only this many get curves of their own.
_CURVED = 24
#: Searches in a fit, the terms that one may add, and the most terms in all.
SEARCHES, _TERMS_A_SEARCH, _MOST_TERMS = 6, 40, 400
#: No search takes terms times picks past this, which bounds a fit's memory and time.
_MOST_ENTRIES = 2**23
#: Nothing is searched for once the fit leaves only this share of the valuations' variance.
_GOOD_FIT = 1e-5


class Choice(NamedTuple):
    #: The weights of the standardised factors in the index.
    index_weights: Array
    #: The variance that noise gives the index's plane, over that of a mean of weight 1.
    index_variance: float
    terms: list[basis.Term]
    #: The prior variance of each term's coefficient, over the variance of a mean of weight 1.
    priors: Array


def _regress(terms: list[basis.Term], design: Array, target: Array, priors: Array) -> ridge.Ridge:
    groups = np.unique([each.group for each in terms], return_inverse=True)[1]
    return ridge.by_evidence(design, target, groups, priors)


def _index(
    z: Array, live: list[int], target: Array, root: Array, start: float
) -> tuple[Array, float]:
    """The slopes of the best plane, scaled to give a spread of 1, and its degrees of freedom."""
    terms = basis.plane(live)
    found = _regress(terms, basis.columns(terms, z) * root, target, np.full(len(terms), start))
    slopes = np.zeros(len(z))
    slopes[live] = found.coefficients[1:-1] + found.coefficients[-1]
    slopes[np.abs(slopes) < 0.01 * np.abs(slopes).max()] = 0
    spread = float(np.sqrt(np.cov(slopes @ z, aweights=root**2, ddof=0)))
    return slopes / spread if spread > 1e-9 else 0 * slopes, float(found.determined.sum())


def _curved(z: Array, live: list[int], losses: Array, weights: Array) -> list[int]:
    """The factors that the loss follows most, as a line or as a parabola."""
    if len(live) <= _CURVED:
        return live
    gaps, matter = weights * (losses - np.average(losses, weights=weights)), np.zeros(len(live))
    for values in (z[live], z[live] ** 2):
        centred = values - np.average(values, axis=1, weights=weights)[:, None]
        matter += (centred @ gaps) ** 2 / np.maximum(centred**2 @ weights, 1e-300)
    return sorted(live[at] for at in np.argsort(-matter, kind="stable")[:_CURVED])


def _with_children(new: list[basis.Term], terms: list[basis.Term]) -> list[basis.Term]:
    """Terms to add, with finer tents under each tent: where the loss bends, it may bend again."""
    known = {each.products for each in (*terms, *new)}
    finer = [child for each in new for child in basis.children(each.products[0][0])]
    return [*new, *(child for child in dict.fromkeys(finer) if child.products not in known)]


def choose(z: Array, losses: Array, weights: Array, *, guided: bool, searches: int) -> Choice:
    """The terms for these `losses`, whose standardised factors are the columns of `z`.

    If `guided`, the last factor is the user's own proxy. It adds terms, and displaces none.
    """
    live, own = np.flatnonzero(np.ptp(z, axis=1) > 1e-9).tolist(), len(z) - guided
    live, guide = [axis for axis in live if axis < own], [axis for axis in live if axis >= own]
    root = np.sqrt(weights)
    target = (losses - np.average(losses, weights=weights)) * root
    start = max(float(target @ target) / len(target), 1e-100)
    index, freedom = (
        _index(z, live, target, root, start) if len(live) > 1 else (np.zeros(len(z)), 0)
    )
    axes, curved = np.vstack([z, index @ z]), _curved(z, live, losses, weights)
    searched = [*curved, len(z)] if np.count_nonzero(index) > 1 else curved
    terms = basis.polynomials(live, curved, len(z) if searched != curved else None)
    for axis in searched if len(live) <= basis.FEW else searched[len(curved) :] or curved[:1]:
        terms += basis.hinges(axis, axes[axis], weights, _HINGES)
    for axis in guide:
        terms += [basis.term(f"guide {power}", basis.Shape(axis, power)) for power in (1, 2)]
        terms += basis.hinges(axis, axes[axis], weights, _HINGES)

    design, priors = basis.columns(terms, axes) * root, np.full(len(terms), start)
    most = _MOST_ENTRIES // len(losses)
    for attempt in range(searches + 1):
        found = _regress(terms, design, target, priors)
        residuals = target - found.coefficients @ design
        kept = np.flatnonzero(found.determined > IDLE**2)
        room = min(_MOST_TERMS, len(losses) // 4) - int(found.determined.sum())
        room, noise = min(room, most - len(kept)), float(residuals @ residuals) / len(target)
        if attempt == searches or room <= 0 or not searched or noise <= _GOOD_FIT * start:
            break
        sums = np.array([residuals * root, noise * weights, residuals**2 * weights])
        scored = search.tents(axes[searched], searched, sums)
        if len(live) > basis.FEW:
            scored += search.pairs(z[curved], curved, sums)
        known = set(terms)
        new = [each for _, each in sorted(scored, reverse=True) if each not in known]
        if not (new := new[: min(room, _TERMS_A_SEARCH * (attempt + 1))]):
            break
        new = _with_children(new, terms)[: most - len(kept)]
        terms = [*(terms[at] for at in kept), *new]
        design = np.vstack([design[kept], basis.columns(new, axes) * root])
        priors = np.append(found.priors[kept], np.full(len(new), start))
    return Choice(
        index, freedom / weights.sum(), [terms[at] for at in kept], found.priors[kept] / found.noise
    )
