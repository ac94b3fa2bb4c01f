"""The covariance and the bias of a run of a scheme, from the state that its recursion leaves.

Linearised, an iterate's error follows e[n+1] = (1 - pull * gamma[n+1]) e[n] + gamma[n+1] noise.
So the last iterate and the average are weighted sums of the noise. The weights are worked out on
short blocks of steps, with gamma constant in each, so that time and memory do not grow with n.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from mlsa_rs import _core
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._types import Array

_WIDTH = len(_core.CHAIN_FIELDS)
#: Numbers in one level's state.
STATE = 2 * _WIDTH + len(_core.CROSS_FIELDS)
#: Each block is this much further along than the one before, which keeps variances within 1%.
_GROWTH = 1.03
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(3)
#: Picks (VaR, ES) of the fine chain, and of the coarse one, out of a level's four estimates.
_FINE, _COARSE = np.eye(4)[:2], np.eye(4)[2:]


def cross_sum(states: Array, name: str) -> Array:
    """One of the sums that tie a level's two chains, for each run."""
    return states[:, 2 * _WIDTH + _core.CROSS_FIELDS.index(name)]


class Chain:
    """The fine or the coarse chain of one level, after `steps`. Arrays have one entry a run."""

    def __init__(
        self, states: Array, steps: int | Array, tail: float, *, coarse: bool = False
    ) -> None:
        self.steps, self.tail = steps, tail
        self._sums = states[:, _WIDTH * coarse :]

    def __getitem__(self, name: str) -> Array:
        return self._sums[:, _core.CHAIN_FIELDS.index(name)]

    def mean(self, name: str) -> Array:
        return self[name] / self.steps

    def estimates(self, averaged: bool) -> Array:
        """The VaR and the ES, as shape (runs, 2)."""
        start, last = self["start"], self["var"]
        average = start + (self["drift"] + (last - start)) / self.steps
        es = start + (self["drift"] + self["excess"] / self.tail) / self.steps
        return np.column_stack([average if averaged else last, es])

    @property
    def density(self) -> Array:
        """A box-kernel estimate of the loss's density at the VaR."""
        # The window was last sized at the largest power of two within the steps.
        recent = self.steps - 2 ** np.floor(np.log2(self.steps))
        exposure = self["exposure"] + 2 * self["window"] * recent
        return np.asarray(np.maximum(self["near"], 0.5) / np.maximum(exposure, 1e-150))

    @property
    def pull(self) -> Array:
        """The paper's V'': how hard the iterate is drawn to the VaR, for a unit step."""
        return self.density / self.tail

    @property
    def wander(self) -> Array:
        """The mean squared distance of the iterates from where they ended up."""
        end = self["var"] - self["start"]
        return self.mean("drift_squares") - 2 * end * self.mean("drift") + end**2

    @property
    def excess_variance(self) -> Array:
        return np.maximum(self.mean("excess_squares") - self.mean("excess") ** 2, 0)


class Steps(NamedTuple):
    """Step n has the size gamma1 * (offset + n) ** -beta."""

    tail: float
    gamma1: float
    offset: float
    beta: float

    def size(self, n: Array | int) -> Array:
        return np.asarray(self.gamma1 * (self.offset + n) ** -self.beta)


class Weights(NamedTuple):
    """For each run: the weight of the noise at some nodes, and of the start."""

    #: Shape (runs, nodes).
    noise: Array
    #: The steps that each node stands for.
    spans: Array
    #: The start's weight in the estimate, and in the last iterate.
    start: Array
    remembered: Array


def weights(steps: Steps, count: int, pull: Array, averaged: bool) -> Weights:
    """The weights in the estimate after `count` steps."""
    origin = min(steps.offset, count) + 0.5
    blocks = math.ceil(math.log1p(count / origin) / math.log(_GROWTH))
    edges = np.geomspace(origin, origin + count, blocks + 1) - origin
    lengths = np.diff(edges)
    gammas = steps.size((edges[1:] + edges[:-1] + 1) / 2)
    decay = np.minimum(pull[:, None] * gammas, 1.0) * lengths
    # What a unit of error at each edge leaves in the last iterate, or in the sum of the iterates.
    # That is its block's part plus what is kept of the next edge's, summed over doubling spans.
    carried = np.column_stack(
        [lengths * exprel(-decay) * averaged, np.full(len(pull), not averaged)]
    )
    kept = np.exp(-decay)
    span = 1
    while span <= blocks:
        carried[:, :-span] += kept * carried[:, span:]
        kept = kept[:, :-span] * kept[:, span:]
        span = 2 * span
    ahead = (1 + _NODES) / 2
    partial = decay[..., None] * ahead
    at_nodes = carried[:, 1:, None] * np.exp(-partial)
    if averaged:
        at_nodes += lengths[:, None] * ahead * exprel(-partial)
    share = 1 / count if averaged else 1.0
    return Weights(
        noise=(share * gammas[:, None] * at_nodes).reshape(len(pull), -1),
        spans=np.outer(lengths, _NODE_WEIGHTS / 2).ravel(),
        start=share * carried[:, 0],
        remembered=np.exp(-decay.sum(axis=1)),
    )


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
        top = self.levels[-1]
        fine, coarse = plan._couples[-1]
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
