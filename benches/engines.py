"""Engines that return means, share their paths, or wait."""

import sys
import time
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import both, cases, heading, laps, over_seeds, row

CASE = cases.Case(None, 0.99, *cases.normal_pair(0.99))


def own(rng, y, k):
    return y[:, None] + 3 * rng.standard_normal((len(y), k))


def shared(rng, y, k):
    return y[:, None] + 3 * rng.standard_normal(k)


def partly(rng, y, k):
    return y[:, None] + 2 * rng.standard_normal(k) + 2 * rng.standard_normal((len(y), k))


def mean_of(inner, rng, y, k):
    return inner(rng, y, k).mean(axis=1)


ENGINES = {
    "`inner`": {"inner": own},
    "`inner_mean`": {"inner_mean": partial(mean_of, own)},
    "paths shared in a call": {"inner": shared},
    "the same, as `inner_mean`": {"inner_mean": partial(mean_of, shared)},
    "paths shared in part": {"inner": partly},
    "a fixed seed": {"inner": lambda rng, y, k: own(np.random.default_rng(0), y, k)},
}


def one_run(name, seed):
    model = mlsa.Model(cases.normals, **ENGINES[name])
    result = mlsa.estimate(model, 0.99, max_payoffs=100_000, rng=seed, workers=1)
    wasted = 1 - sum(level.cost for level in result.levels) / result.n_inner
    return [result.var, result.es] - CASE.truth, CASE.covered(result), [result.trusted, wasted]


def waiting(rng, y, k):
    time.sleep(1e-4 * len(y) * k)
    return own(rng, y, k)


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 200
    heading(
        f"1e5 payoffs, {seeds} seeds", "RMSE, %", "Trusted, %", "Covered, %", "Spent on noticing, %"
    )
    for name in ENGINES:
        errors, covered, rest = np.swapaxes(over_seeds(partial(one_run, name), seeds), 0, 1)
        rmse, (trusted, wasted) = (
            np.sqrt((errors**2).mean(axis=0)) / CASE.truth,
            100 * rest.mean(axis=0),
        )
        row(
            name,
            both(100 * rmse, ".2f"),
            f"{trusted:.1f}",
            both(100 * covered.mean(axis=0), ".1f"),
            f"{wasted:.1f}",
        )
    heading("A model that waits 0.1 ms a payoff, 1e5 payoffs", "16 threads over one")
    for size in (None, 200):
        model = mlsa.Model(cases.normals, waiting, batch_size=size)
        call = partial(mlsa.estimate, model, 0.99, max_payoffs=100_000, rng=1)
        times = laps({count: partial(call, workers=count) for count in (1, 16)}, 1)
        row(f"`batch_size={size}`", f"{times[1][0] / times[16][0]:.1f}x")
