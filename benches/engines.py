"""Engines that return means, or share their paths."""

import sys
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import both, cases, heading, over_seeds, row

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
