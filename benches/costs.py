"""The payoffs that a given scenario set needs, against equal paths for every scenario."""

import math
import warnings
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import cases, cost, heading, over_seeds, row


def _pair(losses):
    tail = np.sort(losses)[-101:]
    return np.array([tail[0], tail[1:].mean()])


def _given(rtol, seed):
    spots = cases.stock(np.random.default_rng(seed), 10_000)
    case = cases.Case(mlsa.Model(spots, cases.put_inner), 0.99, *_pair(cases.put_exact(spots)))
    result = mlsa.estimate(case.model, 0.99, rtol=rtol, rng=seed, workers=1)
    return [*case.covered(result), cost(result)]


def _equal_draws(rtol):
    """The draws each that bring VaR and ES within rtol 95% of the time, with normal means."""
    rng, grid = np.random.default_rng(0), np.linspace(85, 115, 31)
    spots = cases.stock(rng, (200, 10_000))
    losses = cases.put_exact(spots)
    spreads = np.interp(spots, grid, cases.put_inner(rng, grid, 200_000).std(axis=1))
    truth, noise = (
        np.array([_pair(set_) for set_ in losses]),
        spreads * rng.standard_normal(spots.shape),
    )
    for draws in 1000 * 1.05 ** np.arange(100):
        found = np.array([_pair(set_) for set_ in losses + noise / math.sqrt(draws)])
        if (np.abs(found / truth - 1) <= rtol).mean(axis=0).min() >= 0.95:
            return draws
    raise RuntimeError("no number of draws was enough")


def given(seeds=200):
    heading(
        f"10,000 given scenarios of the put, {seeds} sets",
        "VaR covered",
        "ES covered",
        "Cost",
        "Equal draws / ours",
    )
    for rtol in (0.01, 0.005):
        var, es, ours = np.mean(over_seeds(partial(_given, rtol), seeds), axis=0)
        gain = 10_000 * _equal_draws(rtol) / ours
        row(f"rtol {rtol:.1%}", f"{var:.1%}", f"{es:.1%}", f"{ours:.2g}", f"{gain:.1f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", mlsa.ConvergenceWarning)
    given()
