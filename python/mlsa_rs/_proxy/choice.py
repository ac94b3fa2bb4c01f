"""Chooses the terms of a proxy, and their penalties, from noisy means."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlsa_rs._proxy import basis, families, ridge
from mlsa_rs._proxy.basis import Node, Term, extended
from mlsa_rs._proxy.families import Family, Offers
from mlsa_rs._proxy.structure import Structure
from mlsa_rs._types import Array, Mask

#: A term is left out if its prior, and not the data, has set all but this share of it.
IDLE = 0.01
#: Only this many factors get curves of their own. Beside a wide plane, only so many get lines.
_CURVED, _LINES = 24, 100
#: Searches in a fit, the terms that one may add, and the most terms in all.
SEARCHES, _TERMS_A_SEARCH, _MOST_TERMS = 6, 40, 400
#: A family is taken if it raises the logarithm of the evidence by this much. So many at a time.
_GAIN, _FAMILIES_A_SEARCH = 5.0, 5
#: No search takes terms times picks past this, which bounds a fit's memory and time.
_MOST_ENTRIES = 2**23
#: Nothing is searched for once the fit leaves only this share of the valuations' variance.
_GOOD_FIT = 1e-5
#: A fit has at least so many means for each of its terms.
_MEANS_A_TERM = 4
#: So many factors at a time stay in the cache.
_ROWS_AT_ONCE = 16


class Space(NamedTuple):
    """What all folds choose from. `z` has every axis, of every scenario."""

    structure: Structure
    z: Array
    offers: list[Family]
    #: The axis of a plane through more factors than a fit can hold.
    wide: int | None


class Choice(NamedTuple):
    #: The axes that this choice adds to those of the space.
    nodes: list[Node]
    #: The variance that noise gives the index's plane, over that of a mean of weight 1.
    index_variance: float
    terms: list[Term]
    #: The prior variance of each term's coefficient, over the variance of a mean of weight 1.
    priors: Array


def _ranked(z: Array, live: list[int], losses: Array, weights: Array) -> list[int]:
    """The factors by how far the loss follows them, as a line or as a parabola."""
    gaps = weights * (losses - np.average(losses, weights=weights))
    matter = np.zeros(len(live))
    shares = weights / weights.sum()
    for start in range(0, len(live), _ROWS_AT_ONCE):
        for values in (rows := z[live[start : start + _ROWS_AT_ONCE]], rows * rows):
            variances = (values * values) @ shares - (values @ shares) ** 2
            explained = (values @ gaps) ** 2 / np.maximum(variances, 1e-12)
            matter[start : start + _ROWS_AT_ONCE] += explained
    return [live[at] for at in np.argsort(-matter, kind="stable")]


def _with_children(new: list[Term], terms: list[Term]) -> list[Term]:
    """Terms to add, with finer tents under each tent: where the loss bends, it may bend again."""
    held = {each.products for each in (*terms, *new)}
    finer = [child for each in new for child in basis.children(each.products[0][0])]
    return [*new, *(child for child in dict.fromkeys(finer) if child.products not in held)]


class _Chooser:
    """The fit to some `rows` of a space, which grows while the residuals call for more terms."""

    def __init__(self, space: Space, rows: Mask, losses: Array, weights: Array) -> None:
        self.space = space
        self.rows = rows
        self.weights = weights
        self.root = np.sqrt(weights)
        self.z = space.z if rows.all() else space.z.compress(rows, 1)
        self.nodes = list[Node]()
        self.target = (losses - np.average(losses, weights=weights)) * self.root
        self.start = max(float(self.target @ self.target) / len(losses), 1e-100)
        live = [at for at in space.structure.live if np.ptp(self.z[at]) > 1e-9]
        ranked = _ranked(self.z, live, losses, weights)
        self.live = live
        self.ranked = ranked[:_CURVED]
        self.index, self.freedom = space.wide, 0.0
        self.guides = [at for at in space.structure.guides if np.ptp(self.z[at]) > 1e-9]
        if space.wide is None and len(live) > 1:
            node, self.freedom = families.plane(self.z, live, self.guides, self.target, self.root)
            self.index = self._add(node) if len(node.inputs) > 1 else None
        self.searched = [*sorted(self.ranked), *([] if self.index is None else [self.index])]
        self.terms = self._first_terms(live if space.wide is None else sorted(ranked[:_LINES]))
        self.design = self._columns(self.terms)
        self.priors = ridge.first_priors(self.design, self.target, basis.guiding(self.terms))
        self.offers: list[Offers] = []

    def _add(self, node: Node) -> int:
        self.nodes.append(node)
        self.z = extended(self.z, [node])
        return len(self.z) - 1

    def _columns(self, terms: Sequence[Term]) -> Array:
        return basis.columns(terms, self.z, self.root, self.rows)

    def _first_terms(self, lines: list[int]) -> list[Term]:
        space = self.space
        curved = sorted(self.ranked)
        terms = basis.polynomials(lines, curved, self.index)
        if space.wide is not None:
            terms.append(basis.term("wide plane", basis.Shape(space.wide, 1)))
        for axis in (
            self.searched if len(lines) <= basis.FEW else self.searched[len(curved) :] or curved[:1]
        ):
            terms += basis.hinges(axis, self.z[axis], self.weights, space.structure.tails)
        for guide in self.guides:
            terms += [basis.term(f"guide {guide} {it}", basis.Shape(guide, it)) for it in (1, 2)]
            terms += basis.hinges(guide, self.z[guide], self.weights, space.structure.tails)
        return terms

    def _offer(self, offers: Sequence[Family]) -> None:
        if offers := [family for family in offers if family]:
            columns = self._columns([each for family in offers for each in family])
            self.offers.append(Offers(offers, columns, self.design))

    def _first_offers(self) -> None:
        space, structure = self.space, self.space.structure
        offers = [*space.offers, *families.of_codes(structure.codes, self.ranked, self.index)]
        for axis in structure.summaries:
            offers += families.curves_of(axis, self.z, self.weights)
        if len(self.live) > basis.FEW:
            offers += families.product_families(self.ranked, self.index)
        if len(self.live) > basis.FEW and self.nodes:
            offers += families.shared_curves(
                space.z, self.nodes[0].inputs, np.array([self.nodes[0].weights])
            )
        self._offer(offers)

    def _offer_directions(self, fitted: Array) -> None:
        """Once the fit has bends or summaries, it may point along better directions."""
        summaries = [at for at in self.space.structure.summaries if at in self.searched]
        axes = [*summaries, *(self.ranked if len(self.live) <= _CURVED or not summaries else [])]
        if len(axes) < 2:
            return
        added = [self._add(node) for node in families.of_fit(self.z, axes, fitted, self.weights)]
        offers = [
            family for axis in added for family in families.curves_of(axis, self.z, self.weights)
        ]
        self._offer(
            [*offers, *(families.surface(*pair) for pair in itertools.combinations(added, 2))]
        )

    def _best_offers(
        self, regression: ridge.Ridge, residuals: Array, room: int
    ) -> tuple[list[Term], list[float]]:
        """The terms of the families that raise the evidence most, and their prior variances."""
        gains = [
            (*each, offers)
            for offers in self.offers
            for each in offers.gains(regression, residuals)
        ]
        held = {each.products for each in self.terms}
        terms = list[Term]()
        priors = list[float]()
        for gain, prior, key, offers in sorted(gains, key=lambda it: -it[0])[:_FAMILIES_A_SEARCH]:
            family = [it for it in offers.open[key] if it.summed or it.products not in held]
            if gain > _GAIN and len(terms) + len(family) <= room:
                del offers.open[key]
                terms += family
                priors += [prior] * len(family)
        summaries = {it.products[0][0].axis for it in terms if it.products} & {
            *self.space.structure.summaries
        }
        self.searched += sorted(summaries - {*self.searched})
        return terms, priors

    def _searched_for(self, residuals: Array, noise: float, count: int) -> list[Term]:
        weights = self.weights
        curved = sorted(self.ranked)
        sums = np.array([residuals * self.root, noise * weights, residuals**2 * weights])
        scored = families.tents(self.z[self.searched], self.searched, sums) if self.searched else []
        if len(self.live) > basis.FEW:
            scored += families.pairs(self.z[curved], curved, sums)
        held = set(self.terms)
        new = [each for _, each in sorted(scored, reverse=True) if each not in held]
        return _with_children(new[:count], self.terms)

    def choose(self, searches: int) -> Choice:
        count = len(self.target)
        target = self.target
        for attempt in range(searches + 1):
            regression = ridge.by_evidence(
                self.design, target, basis.groups(self.terms), self.priors
            )
            residuals = target - regression.coefficients @ self.design
            kept = np.flatnonzero(regression.determined > IDLE**2)
            noise = float(residuals @ residuals) / count
            most = _MOST_ENTRIES // count - len(kept)
            room = min(
                min(_MOST_TERMS, count // _MEANS_A_TERM) - int(regression.determined.sum()), most
            )
            if attempt == searches or room <= 0 or noise <= _GOOD_FIT * self.start:
                break
            if not attempt:
                self._first_offers()
            elif attempt == 2:
                self._offer_directions((target - residuals) / self.root)
            new, priors = self._best_offers(regression, residuals, min(2 * room, most))
            if not new:
                new = self._searched_for(
                    residuals, noise, min(room, _TERMS_A_SEARCH * (attempt + 1))
                )[:most]
                priors = [self.start] * len(new)
            if not new and (attempt != 1 or len(self.live) < 2):
                break
            self.terms = [*(self.terms[at] for at in kept), *new]
            self.design = np.vstack([self.design[kept], columns := self._columns(new)])
            for offers in self.offers:
                offers.follow(kept, columns)
            self.priors = np.append(regression.priors[kept], priors)
        terms = [self.terms[at] for at in kept]
        index_variance = self.freedom / self.weights.sum()
        return Choice(self.nodes, index_variance, terms, regression.priors[kept] / regression.noise)


def choose(space: Space, rows: Mask, losses: Array, weights: Array, searches: int) -> Choice:
    """The terms for these `rows` of a space."""
    return _Chooser(space, rows, losses[rows], weights[rows]).choose(searches)
