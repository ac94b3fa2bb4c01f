"""The covariance and the bias of runs of a scheme, each from that run alone."""

from dataclasses import dataclass

import numpy as np

from mlsa_rs._schemes.chains import Chain, cross_sum
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._schemes.weights import Steps, Weights, weights
from mlsa_rs._types import Array

#: Picks (VaR, ES) of the fine chain, and of the coarse one, out of a level's four estimates.
_FINE, _COARSE = np.eye(4)[:2], np.eye(4)[2:]


@dataclass(frozen=True)
class LevelFit:
    """One level's chains, with the covariance of (fine VaR, fine ES, coarse VaR, coarse ES)."""

    chains: list[Chain]
    weights: list[Weights]
    #: Shapes (runs, 4) and (runs, 4, 4), with zeros for a coarse chain that is not there.
    estimates: Array
    covariance: Array
    #: What is left in each estimate of the start, and of the iterates' wandering.
    residue: Array


def _noise_covariance(states: Array, chains: list[Chain]) -> Array:
    """The covariance of one step's (hit, excess) over the chains."""
    means, products = np.zeros((len(states), 4)), np.zeros((len(states), 4, 4))
    for at, chain in zip((0, 2), chains, strict=False):
        means[:, at] = products[:, at, at] = chain.mean("hits")
        means[:, at + 1] = products[:, at, at + 1] = chain.mean("excess")
        products[:, at + 1, at + 1] = chain.mean("excess_squares")
    for row, column, name in (
        (0, 2, "hit_hit"),
        (0, 3, "hit_excess"),
        (1, 2, "excess_hit"),
        (1, 3, "excess_excess"),
    ):
        products[:, row, column] = cross_sum(states, name) / chains[0].steps
    products += np.triu(products, 1).swapaxes(1, 2)
    return products - means[:, :, None] * means[:, None, :]


def _fit_level(states: Array, count: int, paired: bool, steps: Steps, averaged: bool) -> LevelFit:
    chains = [
        Chain(states, count, steps.tail, coarse=coarse) for coarse in (False, True)[: 1 + paired]
    ]
    found = [weights(steps, count, chain.pull, averaged) for chain in chains]
    spans = found[0].spans
    paths = np.full((len(states), 4, len(spans)), 1 / count)
    estimates, residue = np.zeros((2, len(states), 4))
    for at, chain, weight in zip((0, 2), chains, found, strict=False):
        paths[:, at] = weight.noise
        estimates[:, at : at + 2] = chain.estimates(averaged)
        memory = np.minimum(weight.start, 0.9)
        # The ES is the minimum of a parabola, which an iterate misses by its distance squared.
        residue[:, at + 1] = chain.pull * chain.wander / 2
        residue[:, at] = (chain["start"] - estimates[:, at]) * memory / (1 - memory)
    gram = (paths * spans) @ paths.swapaxes(1, 2)
    covariance = gram * _noise_covariance(states, chains) / steps.tail**2
    return LevelFit(chains, found, estimates, covariance, residue)


def _term(level: int) -> Array:
    """What a level adds to the estimate, as a map from its four estimates."""
    return _FINE - _COARSE if level else _FINE


def estimates(plan: Plan, tail: float, states: Array) -> Array:
    """Each run's VaR and ES, from states of shape (runs, levels, numbers)."""
    total = np.zeros((len(states), 2))
    for level, count in enumerate(plan.iterations):
        total += Chain(states[:, level], count, tail).estimates(plan._averaged)
        if level:
            total -= Chain(states[:, level], count, tail, coarse=True).estimates(plan._averaged)
    return total


class Analysis:
    """The errors of some runs. Arrays have the run as their first axis."""

    def __init__(self, plan: Plan, steps: Steps, states: Array) -> None:
        self.plan, self.steps = plan, steps
        self.levels = [
            _fit_level(states[:, level], count, couple[1] > 0, steps, plan._averaged)
            for level, (count, couple) in enumerate(
                zip(plan.iterations, plan._couples, strict=True)
            )
        ]
        self.terms = [fit.estimates @ _term(level).T for level, fit in enumerate(self.levels)]
        self.term_covariances = [
            _term(level) @ fit.covariance @ _term(level).T for level, fit in enumerate(self.levels)
        ]
        self.covariance: Array = np.sum(self.term_covariances, axis=0)

        # A bias of c / K shows in the difference between the top level's two chains.
        top, (fine, coarse) = self.levels[-1], plan._couples[-1]
        to_bias = (_COARSE - _FINE) * coarse / max(fine - coarse, 1)
        self.bias: Array = top.estimates @ to_bias.T
        self.bias_variance: Array = np.diagonal(
            to_bias @ top.covariance @ to_bias.T, axis1=1, axis2=2
        )
        #: The distance over which the loss's density changes.
        self.scale: Array = min(steps.tail, 1 - steps.tail) / top.chains[0].density

        maps = [_term(level) for level in range(len(self.levels))]
        maps[-1] = maps[-1] - to_bias
        pairs = list(zip(maps, self.levels, strict=True))
        #: The covariance of the estimates less their bias.
        self.spread: Array = np.sum([pick @ fit.covariance @ pick.T for pick, fit in pairs], axis=0)
        # As in Student's t: the VaR's variance rests on a density counted from few losses.
        self.spread[:, 0, 0] *= 1 + 5 / np.maximum(top.chains[0]["near"], 1)
        second_order = np.maximum(self.bias**2 - self.bias_variance, 0) / self.scale[:, None]
        residue = np.sum([fit.residue @ pick.T for pick, fit in pairs], axis=0)
        #: Room for the bias that is not taken out.
        self.slack: Array = second_order * (fine / (2 * coarse) if coarse else 0) + np.abs(residue)
        if fine == 1:
            self.slack[:] = np.inf
