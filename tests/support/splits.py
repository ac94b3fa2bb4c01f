"""Losses with known contributions, and proxies with known errors."""

import math

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtri

import mlsa_rs as mlsa
from cases import SWAP_SPREAD, normal_pair

#: Each part's loadings on three factors, and its inner noise. One is a hedge, and one is noisy.
NAMES = ("rates", "equity", "hedge", "noisy")
LOADINGS = np.array([[1.0, 0.3, 0.0], [0.2, 1.2, 0.4], [-0.4, -0.5, 0.1], [0.1, 0.0, 0.6]])
NOISES = np.array([0.5, 0.5, 0.5, 5.0])
TOTAL = LOADINGS.sum(axis=0)


def three_factors(rng, n):
    return rng.standard_normal((n, 3))


def gaussian_inner(rng, y, k):
    return (y @ LOADINGS.T)[:, None] + NOISES * rng.standard_normal((len(y), k, len(NAMES)))


GAUSSIAN = mlsa.Model(three_factors, gaussian_inner, parts=NAMES)


def gaussian_split(alpha):
    """In rows, the contributions to VaR and ES: each is cov(part, loss) / var(loss) of it."""
    return np.outer(normal_pair(alpha, np.linalg.norm(TOTAL)), LOADINGS @ TOTAL / (TOTAL @ TOTAL))


def _curved(y):
    """A short option that wakes up near the VaR, a line, and a part that is noise to the total."""
    return np.stack([2 * np.maximum(y[:, 0] - 2, 0) - y[:, 1], y[:, 0], y[:, 1]], axis=1)


CURVED = mlsa.Model(
    three_factors,
    lambda rng, y, k: _curved(y)[:, None] + [2, 0.5, 0.5] * rng.standard_normal((len(y), k, 3)),
    parts=("option", "line", "wash"),
)


def curved_split(alpha):
    z = ndtri(alpha)
    option = integrate.quad(lambda y: 2 * max(y - 2, 0) * stats.norm.pdf(y), z, 12)[0] / (1 - alpha)
    return np.array([[2 * max(z - 2, 0), z, 0], [option, normal_pair(alpha)[1], 0]])


def covered_parts(contributions, truth, level=None):
    intervals = contributions.confidence_interval(level)
    low, high = np.swapaxes([intervals.var, intervals.es], 0, 1)
    return (low <= truth) & (truth <= high)


#: The swap, with its one factor made of two.
TWO_FACTOR_SWAP = mlsa.Model(
    lambda rng, n: rng.standard_normal((n, 2)),
    lambda rng, y, k: swap_loss(y)[:, None] + 9.1516 * rng.standard_normal((len(y), k)),
)


def swap_loss(y):
    return SWAP_SPREAD * (0.8 * y[:, 0] + 0.6 * y[:, 1])


#: Proxies of that loss, each with the mean and the standard deviation of its own normal law.
PROXIES = {
    "exact": (swap_loss, 0, SWAP_SPREAD),
    "shifted a little": (lambda y: swap_loss(y) + 0.1, 0.1, SWAP_SPREAD),
    "shifted": (lambda y: swap_loss(y) + 1, 1, SWAP_SPREAD),
    "scaled": (lambda y: 0.9 * swap_loss(y), 0, 0.9 * SWAP_SPREAD),
    "missing a factor": (lambda y: 0.8 * SWAP_SPREAD * y[:, 0], 0, 0.8 * SWAP_SPREAD),
    "constant": (lambda y: np.full(len(y), 3.0), 3, 0),
    "wrong sign": (lambda y: -swap_loss(y), 0, SWAP_SPREAD),
    "unrelated": (lambda y: 0.6 * y[:, 0] - 0.8 * y[:, 1], 0, 1),
}


def tilted(count, seed):
    """Normal scenarios that are drawn with a mean of 1.5, and their likelihood ratios."""
    y = np.random.default_rng([seed, 7]).normal(1.5, 1, count)
    return y, np.exp(-1.5 * y + math.pow(1.5, 2) / 2)
