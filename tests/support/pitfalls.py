"""Runs in which a proxy speaks for scenarios that nobody valued, or a misfit is far from normal.

Each is a function of a seed, and gives a result with its true VaR and ES.
"""

from functools import partial

import numpy as np
from scipy import stats
from scipy.optimize import brentq

import mlsa_rs as mlsa
from cases import gridded_pair, monotone_pair, noisy
from nested import finish, own_pair, weighted_pair


def _means_of(loss, noise):
    return lambda rng, y, k: loss(y) + noise * rng.standard_normal(len(y)) / np.sqrt(k)


def new_option(seed, requests=1, by="earlier"):
    """A short job, after an option was sold that last quarter's proxy knows nothing of."""

    def loss(y):
        return y.sum(axis=1) + 6 * np.maximum(-y[:, 1] - 1.5, 0)

    rng = np.random.default_rng([seed, 1])
    table, old = rng.standard_normal((20_000, 3)), rng.standard_normal((2000, 3))
    means = old.sum(axis=1) + 0.4 * rng.standard_normal(2000)
    known = {"earlier": mlsa.Valuations(old, means, paths=100, errors=0.4), "proxy": table.sum(1)}
    options = {"max_payoffs": 100_000, "max_rounds": requests, "rng": seed, by: known[by]}
    result = finish(mlsa.Job(table, 0.995, **options), _means_of(loss, 4))
    return result, own_pair(loss(table), 0.995)


def large_borrower(seed, payoffs=100_000, as_code=False):
    """A borrower defaults in 6 scenarios of 10,000. That is a flag, or one rating among others."""
    chance, default = 0.0006, 2.0 if as_code else 1.0

    def outer(rng, n):
        others = rng.choice([0.0, 1, 3, 4], n) if as_code else np.zeros(n)
        marks = np.where(rng.random(n) < chance, default, others)
        return np.column_stack([rng.standard_normal(n), marks])

    def loss(y):
        return 10 * y[:, 0] + 100 * (y[:, 1] == default)

    parts = (stats.norm(0, 10), 1 - chance), (stats.norm(100, 10), chance)
    var = brentq(lambda x: sum(mass * law.sf(x) for law, mass in parts) - 0.001, 0, 200)
    excess = sum(mass * (100 * it.pdf(var) + (it.mean() - var) * it.sf(var)) for it, mass in parts)
    model = mlsa.Model(outer, inner_mean=_means_of(loss, 10))
    result = mlsa.estimate(model, 0.999, max_payoffs=payoffs, rng=seed, workers=1)
    return result, np.array([var, var + excess / 0.001])


def wild_cell(seed, column=1, by_job=False):
    """One cell is 99999. The loss is the first column, up to a limit."""

    def loss(y):
        return np.minimum(y[:, 0], 50)

    table = np.random.default_rng([seed, 12]).standard_normal((10_000, 2))
    table[1234, column], inner = 99999, _means_of(loss, 3)
    if by_job:
        result = finish(mlsa.Job(table, 0.99, max_payoffs=30_000, rng=seed), inner)
    else:
        model = mlsa.Model(table, inner_mean=inner)
        result = mlsa.estimate(model, 0.99, max_payoffs=30_000, rng=seed, workers=1)
    return result, own_pair(loss(table), 0.99)


def unexplained(seed, kind):
    """A nested run, some of whose losses no factor explains."""
    rng, weights = np.random.default_rng([seed, 13]), np.ones(5000)
    table = rng.standard_normal((5000, 2))
    losses = table.sum(axis=1)
    if kind == "twenty gains":
        losses[:20] = -100
    elif kind == "one gain":
        losses[0] = -9999
    elif kind == "weightless":
        losses[:20], weights[:20] = 1000, 0
    else:
        losses += {"skewed gains": -1, "skewed losses": 1}[kind] * rng.lognormal(0, 1.2, 5000)
    means = losses + rng.standard_normal(5000)
    given = weights if kind == "weightless" else None
    run = mlsa.Valuations(table, means, paths=20, errors=1.0, weights=given)
    return mlsa.assess(run, 0.995), weighted_pair(losses, weights, 0.995 - 1e-12)


def catastrophes(seed, paths):
    """Years with no factor, whose losses take seven values, and whose noise grows with them."""
    rng, levels = np.random.default_rng([seed, 14]), [0.0, 175, 350, 675, 1330, 2350, 3400]
    losses = rng.choice(levels, 1000, p=np.array([68, 7, 12, 6, 4, 1.5, 1.5]) / 100)
    payoffs = losses[:, None] * rng.gamma(2, 0.5, (1000, paths))
    errors = payoffs.std(axis=1, ddof=1) / paths**0.5
    run = mlsa.Valuations(np.zeros(1000), payoffs.mean(axis=1), paths=paths, errors=errors)
    return mlsa.assess(run, 0.95), own_pair(losses, 0.95)


def uneven_weights(seed):
    rows = np.random.default_rng([seed, 16]).normal(3.7, 1, 5000)
    model = mlsa.Model(rows, inner_mean=_means_of(lambda y: y, 3), weights=np.exp(3.7 * (8 - rows)))
    result = mlsa.estimate(model, 0.9999, max_payoffs=30_000, rng=seed, workers=1)
    return result, weighted_pair(rows, np.exp(-3.7 * rows), 0.9999)


def kink_at_the_var(seed):
    def loss(y):
        return y + np.maximum(y - 2.3263, 0)

    result = mlsa.estimate(noisy(loss, 3), 0.99, max_payoffs=100_000, rng=seed, workers=1)
    return result, np.array(monotone_pair(0.99, loss))


def spike(seed, **goal):
    """A narrow region of ordinary scenarios whose losses reach past the VaR."""

    def loss(y):
        return y + 3 * np.exp(-(((y + 0.5) / 0.008) ** 2))

    result = mlsa.estimate(noisy(loss, 2), 0.99, rng=seed, workers=1, **goal)
    return result, np.array(gridded_pair(0.99, loss))


PITFALLS = {
    "new option, one request": new_option,
    "new option, one request on a proxy": partial(new_option, by="proxy"),
    "new option, two requests": partial(new_option, requests=2),
    "large borrower": large_borrower,
    "large borrower, 10,000 payoffs": partial(large_borrower, payoffs=10_000),
    "large borrower as a rating": partial(large_borrower, as_code=True),
    "wild cell": wild_cell,
    "wild cell in a job": partial(wild_cell, by_job=True),
    "wild cell that matters": partial(wild_cell, column=0),
    **{
        f"assess, {kind}": partial(unexplained, kind=kind)
        for kind in ("twenty gains", "one gain", "weightless", "skewed gains", "skewed losses")
    },
    "catastrophes, 10 paths": partial(catastrophes, paths=10),
    "catastrophes, 100 paths": partial(catastrophes, paths=100),
    "uneven weights": uneven_weights,
    "kink at the VaR": kink_at_the_var,
    "spike, a million payoffs": partial(spike, max_payoffs=1e6),
    "spike, rtol 1%": partial(spike, rtol=0.01),
}
