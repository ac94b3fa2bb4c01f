"""What the benchmarks share: timing in one run, many seeds on all cores, and tables."""

import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import mlsa_rs as mlsa
from mlsa_rs._estimate import steering

ROOT = Path(__file__).resolve().parent.parent
FIGURES = ROOT / "docs" / "figures"
sys.path.insert(0, str(ROOT / "tests"))

import cases  # noqa: E402

CASES = {
    **cases.STANDARD,
    **cases.PORTFOLIOS,
    **cases.AWKWARD,
    **cases.TRAPS,
    **{name: case for name, (case, _) in cases.UNFIT.items()},
}


def race(contenders, rounds=7):
    """Each contender's best time in seconds. They take turns, so that noise falls on all alike."""
    best = dict.fromkeys(contenders, float("inf"))
    for _ in range(rounds):
        for name, contender in contenders.items():
            start = time.perf_counter()
            contender()
            best[name] = min(best[name], time.perf_counter() - start)
    return best


def over_seeds(function, count):
    """`function(seed)` for the seeds 0 to count - 1, in processes that show no warnings."""
    with ProcessPoolExecutor(
        initializer=warnings.simplefilter, initargs=("ignore", mlsa.ConvergenceWarning)
    ) as pool:
        return list(pool.map(function, range(count), chunksize=1 + count // 50))


def estimate_case(name, rtol, seed, proxy=True):
    """One run on one core."""
    steering.USE_PROXY = proxy
    return mlsa.estimate(CASES[name].model, CASES[name].alpha, rtol=rtol, rng=seed, workers=1)


def cost(result):
    return result.n_outer + result.n_inner


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
