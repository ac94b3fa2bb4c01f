"""What the benchmarks share: timing in one run, many seeds on all cores, and tables."""

import os
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import mlsa_rs as mlsa
from mlsa_rs._runtime.threads import usable_cores

ROOT = Path(__file__).resolve().parent.parent
FIGURES = ROOT / "docs" / "figures"
sys.path.insert(0, str(ROOT / "tests" / "support"))

import banks  # noqa: E402, F401
import cases  # noqa: E402
import habits  # noqa: E402, F401
import shaped  # noqa: E402
import splits  # noqa: E402, F401

CASES = {
    **cases.BUDGET,
    **cases.BOOKS,
    **cases.VARIED,
    **cases.AWKWARD,
    **cases.TRAPS,
    **cases.ROUGH,
    **shaped.SHAPED,
    **shaped.SMOOTH,
    **shaped.DISGUISED,
    **shaped.GIVEN,
    **{name: case for name, (case, _) in cases.UNFIT.items()},
}


@contextmanager
def on_cores(count):
    """Hold this thread, and those that it starts, to `count` cores, where the system allows."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(allowed)[:count])
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def with_cores(count, call):
    """`call` with as many workers as cores, so that the calling thread gets no core of its own."""
    return on_cores(count)(partial(call, workers=count))


def laps(contenders, rounds):
    """Each contender's times in seconds. They take turns, so that noise falls on all alike."""
    times = {name: np.empty(rounds) for name in contenders}
    for lap in range(rounds):
        for name, contender in contenders.items():
            start = time.perf_counter()
            contender()
            times[name][lap] = time.perf_counter() - start
    return times


def race(contenders, rounds=7):
    """Each contender's best time."""
    return {name: times.min() for name, times in laps(contenders, rounds).items()}


def speed_up(call, rounds):
    """Two cores' speed over one's, as the median over the rounds, and the two median times.

    Best times would favour one core: two are less often both left undisturbed.
    """
    times = laps({count: with_cores(count, call) for count in (1, 2)}, rounds)
    detail = f"{np.median(times[2]):.2f} against {np.median(times[1]):.2f} s"
    return f"{np.median(times[1] / times[2]):.2f}x", detail


def _quiet():
    warnings.simplefilter("ignore", mlsa.ConvergenceWarning)
    threadpool_limits(1)


def over_seeds(function, count, start=0):
    """`function(seed)` for the seeds `start` to count - 1, in processes that show no warnings."""
    with ProcessPoolExecutor(usable_cores(), initializer=_quiet) as pool:
        return list(pool.map(function, range(start, count), chunksize=1 + (count - start) // 200))


def estimate_case(name, rtol, seed):
    """One run on one core."""
    return mlsa.estimate(CASES[name].model, CASES[name].alpha, rtol=rtol, rng=seed, workers=1)


def cost(result):
    return result.n_outer + result.n_inner


def both(pair, form):
    """A figure for the VaR, and one for the ES."""
    return " / ".join(format(value, form) for value in pair)


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))
