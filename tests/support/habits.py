"""Engines with habits, sound and unsound, on a put whose value is known."""

import warnings

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

import mlsa_rs as mlsa
from cases import Case, monotone_pair, normals

STRIKE, SD, ALPHA = 60.0, 0.447, 0.995


def put(spot):
    above = np.log(spot / STRIKE) / SD
    return STRIKE * ndtr(SD / 2 - above) - spot * ndtr(-SD / 2 - above)


def loss(y):
    return put(100 * np.exp(0.15 * y)) - put(100.0)


def growth(z):
    return np.exp(SD * z - SD**2 / 2)


def plain(rng, n, k):
    return growth(rng.standard_normal((n, k)))


def antithetic(rng, n, k):
    z = rng.standard_normal((n, (k + 1) // 2))
    return growth(np.hstack([z, -z])[:, :k])


def stratified(rng, n, k):
    return growth(ndtri((np.arange(k) + rng.random((n, k))) / k))


def sobol(rng, n, k):
    """Each row has a random digital shift of one scrambled sequence."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        points = (qmc.Sobol(1, seed=int(rng.integers(2**31))).random(k).T * 2**30).astype(np.int64)
    return growth(ndtri(((points ^ rng.integers(2**30, size=(n, 1))) + 0.5) / 2**30))


def matched(rng, n, k):
    z = rng.standard_normal((n, k))
    return growth((z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True))


def rescaled(rng, n, k):
    factors = plain(rng, n, k)
    return factors / factors.mean(axis=1, keepdims=True)


def always_ten(rng, n, k):
    return plain(rng, n, 10)


def at_most_fifty(rng, n, k):
    return plain(rng, n, min(k, 50))


SOUND = {each.__name__: each for each in (plain, antithetic, stratified, sobol)}
BIASED = {each.__name__: each for each in (matched, rescaled)}


def mean_of(draw):
    def inner_mean(rng, y, k):
        ends = 100 * np.exp(0.15 * y)[:, None] * draw(rng, len(y), k)
        return np.maximum(STRIKE - ends, 0).mean(axis=1) - put(100.0)

    return inner_mean


def case(draw, **options):
    model = mlsa.Model(normals, inner_mean=mean_of(draw), **options)
    return Case(model, ALPHA, *monotone_pair(ALPHA, lambda y: loss(-y)))


def told(inner_mean, request):
    """The means of a job's request, from a function that takes one number of paths at a time."""
    rng, means = np.random.default_rng(request.seeds[:9]), np.empty(len(request))
    for paths in np.unique(request.paths).tolist():
        rows = request.paths == paths
        means[rows] = inner_mean(rng, request.scenarios[rows], paths)
    return means


#: The laws of a sound engine's payoffs.
PAYOFFS = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "lognormal": lambda rng, shape: rng.lognormal(0, 1.5, shape),
    "digital": lambda rng, shape: 1.0 * (rng.random(shape) < 0.03),
    "rare and alike": lambda rng, shape: (rng.random(shape) < 0.03) * rng.normal(100, 1, shape),
    "rare beside noise": lambda rng, shape: 50 * (rng.random(shape) < 0.003) + rng.random(shape),
}
