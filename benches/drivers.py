"""Drivers, the critical scenario and stresses against exact values, each at 100,000 payoffs.

python benches/drivers.py FIRST_SEED SEEDS
"""

import itertools
import math
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache

import numpy as np

import mlsa_rs as mlsa

ALPHA, PAYOFFS, NOISE = 0.995, 100_000, 15
#: A stress's interval is so narrow that its true value needs this many large samples.
_STREAMS = 16


def guarantee(y):
    fund = 100 * np.exp(0.2 * y[:, 0])
    strike = 100 * np.exp(-0.1 * y[:, 1])
    return 8 * np.logaddexp(0, (strike - fund) / 8) * (1 + 0.1 * y[:, 3]) + 3 * y[:, 2]


def lognormals(y):
    return 10 * np.exp(0.4 * y[:, 0]) + 6 * np.exp(0.3 * y[:, 1] + 0.3 * y[:, 2]) + 2 * y[:, 3]


def product(y):
    return 6 * y[:, 0] + 4 * y[:, 1] + 1.5 * y[:, 0] * y[:, 2] + 3 * np.maximum(y[:, 3], 0)


LOSSES = {it.__name__: it for it in (guarantee, lognormals, product)}


def model(loss, width=4, spread=1.0):
    def inner_mean(rng, y, k):
        return loss(y) + NOISE * np.exp(0.2 * y[:, 0]) * rng.standard_normal(len(y)) / np.sqrt(k)

    return mlsa.Model(
        lambda rng, n: spread * rng.standard_normal((n, width)), inner_mean=inner_mean
    )


def shapley(loss, y):
    """The mean over `y` of each factor's value, from every order of the factors."""
    values = np.zeros(4)
    for order in itertools.permutations(range(4)):
        point = np.zeros_like(y)
        for at in order:
            before = loss(point).mean()
            point[:, at] = y[:, at]
            values[at] += loss(point).mean() - before
    return values / math.factorial(4)


def stress(loss, rng):
    """The change in the VaR if all factors are 4% wider."""
    y = rng.standard_normal((4_000_000, 4))
    levels = 1 - (1 - ALPHA) * np.linspace(0.9, 1.1, 21)
    return np.mean(np.quantile(loss(1.04 * y), levels) - np.quantile(loss(y), levels))


@cache
def exact(name):
    loss = LOSSES[name]
    y = np.random.default_rng(0).standard_normal((4_000_000, 4))
    ranked = y[np.argsort(-loss(y))]
    count = round((1 - ALPHA) * len(y))
    near, tail = ranked[round(0.8 * count) : round(1.2 * count)], ranked[:count]
    var, es = loss(near).mean(), loss(tail).mean()
    change = np.mean([stress(loss, np.random.default_rng(at)) for at in range(_STREAMS)])
    return shapley(loss, near), shapley(loss, tail), var, es, near.mean(axis=0), change


def one(name, seed):
    warnings.simplefilter("ignore")
    loss = LOSSES[name]
    var_shares, es_shares, var, es, critical, change = exact(name)
    row = []
    for proxy in (None, lambda y: loss(y * [1, 0, 1, 1])):
        result = mlsa.estimate(model(loss), ALPHA, max_payoffs=PAYOFFS, proxy=proxy, rng=seed)
        drivers = result.drivers()
        errors = [(drivers.var[:4] - var_shares) / var, (drivers.es[:4] - es_shares) / es]
        found = np.array(list(result.critical_scenario().values()))
        row += [100 * np.abs(errors).max(), np.abs(found - critical).max()]
    models = {"today": model(loss), "stress": model(loss, spread=1.04)}
    found = mlsa.compare(models, ALPHA, max_payoffs=PAYOFFS, rng=seed).difference("stress", "today")
    low, high = found.var.low, found.var.high
    return [*row, 50 * (high - low) / change, 100 * (low <= change <= high), 100 * change / var]


def time_on_many_factors():
    slopes = 5 / np.arange(1, 201)
    began = time.perf_counter()
    result = mlsa.estimate(model(lambda y: y @ slopes, 200), ALPHA, max_payoffs=PAYOFFS, rng=1)
    ran = time.perf_counter()
    result.drivers()
    return (time.perf_counter() - ran) / (ran - began)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    print("Median and largest of: a share's error in %, the critical scenario's error in standard")
    print("deviations, both again with a proxy that lacks a factor, and a stress's half-width in %")
    print("of its change. Then the % of intervals that hold, and the change in % of the VaR.")
    with ProcessPoolExecutor(2) as pool:
        for name in LOSSES:
            rows = np.array(list(pool.map(one, [name] * count, range(first, first + count))))
            cells = [f"{np.median(it):.2f}, {it.max():.2f}" for it in rows.T[:5]]
            means = [f"{it.mean():.1f}" for it in rows.T[5:]]
            print("|", " | ".join([name, *cells, *means]), "|", flush=True)
    print(f"drivers() on 200 factors, over the time of the run: {time_on_many_factors():.2f}")
