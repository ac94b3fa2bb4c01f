"""The constants of a model, from a pilot: the density, the nested bias and the variances.

The pilot has `PARTS` independent means for each scenario. Merged in pairs again and again, they
give a chain for each of K / 16, K / 8, ... K inner draws. Pairs of figures are (VaR, ES).
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from mlsa_rs import _core
from mlsa_rs._inference import smoothness
from mlsa_rs._schemes.romberg import gauge_weights, romberg
from mlsa_rs._types import Array

PARTS = 16
_CHAINS = 5
#: The density is the slope between the quantiles whose log odds are this far from the level's.
_REACH = 0.8
#: The bias is fitted as c 2 (sqrt(1 + r / K) - 1) / r, which is exact for a normal loss. These are
#: the r that are tried, in units of (inner noise / scale)^2. A normal loss has 0.1 at 99.9%.
_CURVATURES = np.geomspace(0.1, 100, 40)
#: As K grows, what nesting adds to the variance of the VaR and of the ES falls with these powers.
_DECAY = np.array([0.5, 1.0])
#: The squared score past which a pilot's density counts as rough. Chance gives it once in 500.
_PLAINLY_ROUGH = 13.0


def _shape(draws: Array, curvature: Array) -> Array:
    """The bias for c = 1."""
    return np.asarray(2 / draws / (1 + np.sqrt(1 + curvature / draws)))


def _merged(values: Array) -> Array:
    """The means of neighbours along the last axis."""
    return (values[..., ::2] + values[..., 1::2]) / 2


def near_var(means: Array, alpha: float) -> Array:
    """The ends of the range of `means` that counts as near the VaR."""
    return np.asarray(np.quantile(means, expit(logit(alpha) + np.array([-_REACH, _REACH]))))


@dataclass(frozen=True)
class Constants:
    """`parts` has a row for each scenario, whose means are of `draws` payoffs in all."""

    parts: Array
    draws: int
    alpha: float

    @cached_property
    def _chains(self) -> list[Array]:
        """Each chain's means, the finest first."""
        chains = [self.parts]
        while len(chains) < _CHAINS:
            chains.insert(0, _merged(chains[0]))
        return chains

    @property
    def means(self) -> Array:
        return self._chains[0][:, 0]

    @property
    def _chain_draws(self) -> Array:
        return self.draws * 0.5 ** np.arange(_CHAINS)

    @cached_property
    def _densities(self) -> Array:
        # With an atom at the VaR there is no density, and any scale of the loss will do.
        fallback = self.parts.std() or 1e-9 * abs(self.parts[0, 0]) or 1.0
        spans = np.array([np.ptp(near_var(means, self.alpha)) for means in self._chains])
        spans[spans <= 1e-9 * fallback] = fallback
        return self.alpha * (1 - self.alpha) * 2 * _REACH / spans

    @property
    def density(self) -> float:
        return float(self._densities[0])

    @property
    def scale(self) -> float:
        """The distance d over which the tail thins."""
        return min(self.alpha, 1 - self.alpha) / self.density

    @cached_property
    def inner_sd(self) -> float:
        """One payoff's standard deviation near the VaR. One half picks, and the other measures."""
        variances = []
        for half, others in zip(self._chains[1].T, np.hsplit(self.parts, 2)[::-1], strict=True):
            low, high = near_var(half, self.alpha)
            variances.append(others[(low <= half) & (half <= high)].var(axis=1, ddof=1).mean())
        return math.sqrt(np.mean(variances) * self.draws / PARTS)

    @cached_property
    def rare_payoff(self) -> float:
        """The root of the inner noise's fourth cumulant over its second.

        That is zero for normal noise, and the size of the payoff if the noise is a rare payoff.
        """
        squares = ((self.parts[:, ::2] - self.parts[:, 1::2]) / self.scale) ** 2
        if not squares.any():
            return 0.0
        fourth = np.mean(squares**2) - 3 * np.mean(squares[:, ::2] * squares[:, 1::2])
        return math.sqrt(max(fourth, 0) / squares.mean()) * self.scale * self.draws / PARTS

    @cached_property
    def smooth_reach(self) -> float:
        """The scales from the VaR to a plain step or atom of the density, if one shows."""
        noise = self.inner_sd / math.sqrt(self.draws) / self.scale
        if noise > 1:
            # So wide a noise shows its own shape, and not the loss's.
            return math.inf
        places = (self.means - self._measured[0][0, 0]) / self.scale
        counts = np.histogram(places, _core.TALLY_BINS, tuple(smoothness.WINDOW))[0]
        roughness = smoothness.roughness(counts.astype(np.float64), 0, noise, tail_end=0)
        return roughness.distance if roughness.evidence > _PLAINLY_ROUGH else math.inf

    @cached_property
    def _measured(self) -> tuple[Array, list[Array]]:
        """The chains' figures as shape (2, chains), and the covariances of a scenario's effects.

        Covariance i is of chains i, i + 1, ... on K / 2^i draws, as shape (2, chains, chains).
        """
        tail = 1 - self.alpha
        figures = []
        effects: list[list[Array]] = [[] for _ in range(_CHAINS)]
        for at, (means, density) in enumerate(zip(self._chains, self._densities, strict=True)):
            var = np.quantile(means, self.alpha)
            effect = np.array([(means >= var) / density, np.maximum(means - var, 0) / tail])
            figures.append([var, var + effect[1].mean()])
            effects[at].append(effect.reshape(2, -1))
            for finest in reversed(range(at)):
                effect = _merged(effect)
                effects[finest].append(effect.reshape(2, -1))
        covariances = [
            np.array([np.atleast_2d(np.cov([it[figure] for it in chains])) for figure in (0, 1)])
            for chains in effects
        ]
        return np.array(figures).T, covariances

    def _variance_at(self, finest: int, weights: Array) -> Array:
        used = len(weights)
        return np.maximum(self._measured[1][finest][:, :used, :used] @ weights @ weights, 0)

    def variance(self, weights: Array, draws: Array) -> Array:
        """One scenario's variance of a weighted sum of chains, as shape (draws, 2).

        It is infinite where the coarsest chain would be coarser than the pilot's.
        """
        weights = np.trim_zeros(weights, "b")
        count = _CHAINS + 1 - len(weights)
        known = np.array([self._variance_at(finest, weights) for finest in range(count)])
        halvings = np.log2(self.draws / draws)
        within = [np.interp(halvings, range(count), it, right=np.inf) for it in known.T]
        limit = self._variance_at(0, np.array([weights.sum()]))
        beyond = limit + (known[0] - limit) * 2 ** np.outer(halvings, _DECAY)
        return np.where(halvings[:, None] < 0, beyond, np.column_stack(within))

    @cached_property
    def _fit(self) -> tuple[Array, Array]:
        """The pairs c and r, by weighted least squares on the gaps between neighbouring chains."""
        gaps = np.diff(self._measured[0])
        difference = np.array([1.0, -1.0])
        noise = np.array([self._variance_at(at, difference) for at in range(_CHAINS - 1)]).T
        precision = 1 / (noise / self.scale**2 + 1e-12)
        curvatures = _CURVATURES * (self.inner_sd / self.scale) ** 2
        shapes = np.diff(_shape(self._chain_draws, curvatures[:, None]))
        scores = shapes @ (precision * gaps).T
        sizes = scores / (shapes**2 @ precision.T)
        best = (scores * sizes).argmax(axis=0)
        return sizes[best, [0, 1]], curvatures[best]

    def bias(self, draws: Array) -> Array:
        """The nested bias of one chain, as shape (draws, 2)."""
        size, curvature = self._fit
        return size * _shape(draws[:, None], curvature)

    def bias_left(self, order: int, draws: Array) -> Array:
        """The size of the bias that the weights of an `order` leave, as shape (draws, 2).

        It is that of the fitted curve, unless the pilot's own gauge plainly shows more.
        """
        weights = romberg(order)
        fitted = np.abs(sum(it * self.bias(draws / 2**at) for at, it in enumerate(weights)))
        gauge = gauge_weights(order)
        for finest in range(_CHAINS - order):
            seen = self._measured[0][:, finest : finest + order + 1] @ gauge
            noise = self._variance_at(finest, gauge) / len(self.parts) / 2**finest
            plain = np.sqrt(np.maximum(seen**2 - 4 * noise, 0))
            ratio = self._chain_draws[finest] / draws[:, None]
            fitted = np.maximum(fitted, plain * np.minimum(ratio, 1) ** order)
        return np.asarray(fitted)

    @property
    def figures(self) -> Array:
        """The true VaR and ES, roughly."""
        return np.asarray(self._measured[0][:, 0] - self.bias(self._chain_draws)[0])

    @property
    def errors(self) -> Array:
        """The standard errors of `figures`, roughly."""
        return np.sqrt(self._variance_at(0, np.ones(1)) / len(self.parts))

    def quantile(self, draws: float) -> float:
        """The VaR of the mean of so many payoffs."""
        misfit = self._measured[0][0] - self.bias(self._chain_draws)[:, 0]
        fitted = self.bias(np.array([draws]))[0, 0]
        return float(fitted + np.interp(1 / draws, 1 / self._chain_draws, misfit))
