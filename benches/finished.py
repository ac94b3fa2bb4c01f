"""`assess`: how often its intervals hold, and its error against that of the sorted means.

Arguments are GROUP:SCENARIOS:PATHS:SEEDS, where GROUP is a dict of shaped.py, or "large".
Slow cases get a quarter of the seeds.
"""

import sys
import time
import tracemalloc
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import CASES, both, heading, over_seeds, row, shaped
from known import SLOW
from nested import nested_run, own_pair

SIZES = ("10000:10", "2000:250", "100000:2")
DEFAULT = (*(f"{it}:{size}:200" for size in SIZES for it in ("SMOOTH", "SHAPED")), "large")


def assessed(name, count, paths, seed):
    """Rows of relative errors: ours, the sorted means', and the interval's two ends'."""
    run, truth = nested_run(CASES[name], count, paths, seed)
    result = mlsa.assess(run, CASES[name].alpha)
    ends = np.transpose([*vars(result.confidence_interval()).values()][:2])
    return np.array([[result.var, result.es], own_pair(run.means, result.alpha), *ends]) / truth - 1


def cells(found):
    ours, naive = np.sqrt(np.mean(found[:, :2] ** 2, axis=0))
    low, high = found[np.isfinite(found).all(axis=(1, 2)), 2:].transpose(1, 0, 2)
    held, half = ((low <= 0) & (high >= 0)).mean(axis=0), np.median(high - low, axis=0) / 2
    shown = both(100 * ours, ".2f"), both(ours / naive, ".2f"), f"{100 * len(low) / len(found):.0f}"
    return *shown, both(100 * held, ".0f"), both(half / ours, ".1f")


def table(group, count, paths, seeds):
    figures = "RMSE, %", "Over the sorted means'", "Trusted, %", "Held, %", "Half-width / RMSE"
    heading(f"{count:,} scenarios of {paths} paths", "Seeds", *figures)
    for name in getattr(shaped, group):
        runs = seeds // 4 if name in SLOW else seeds
        row(name, runs, *cells(np.array(over_seeds(partial(assessed, name, count, paths), runs))))


def large():
    heading(
        "Scenarios of 20 factors",
        "Seconds, while memory is traced",
        "Peak memory over that of the scenarios",
    )
    for count in (250_000, 1_000_000):
        rng = np.random.default_rng(0)
        y = rng.standard_normal((count, 20))
        run = mlsa.Valuations(y, np.exp(y.mean(axis=1)) + rng.normal(0, 1, count), errors=1.0)
        tracemalloc.start()
        start = time.perf_counter()
        mlsa.assess(run, 0.995)
        seconds, peak = time.perf_counter() - start, tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(f"{count:,}", f"{seconds:.1f}", f"{peak / y.nbytes:.1f}")


if __name__ == "__main__":
    for kind, *sizes in (each.split(":") for each in sys.argv[1:] or DEFAULT):
        large() if kind == "large" else table(kind, *map(int, sizes))
