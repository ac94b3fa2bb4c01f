"""Time a payoff, beside peers in the same run. Name sections to run only those."""

import os
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from importlib.util import find_spec

from threadpoolctl import threadpool_limits

import mlsa_rs as mlsa
import peers
from harness import cases, heading, on_cores, race, row, speed_up, with_cores
from mlsa_rs import _core

SWAP = mlsa.models.BachelierSwap()
STEPS = {"gamma1": 0.1, "offset": 250, "start": 2}
NSA = mlsa.Plan("nsa", (peers.DRAWS,), (peers.ITERATIONS,), **STEPS)


def run(model, plan, workers=1):
    return with_cores(workers, partial(mlsa.run, model, plan, 0.85, rng=1))


@on_cores(1)
def nsa():
    rivals = {"NumPy": peers.nsa_numpy, "Numba": peers.nsa_numba}
    if find_spec("mkl_random"):
        rivals |= {
            f"mkl_random {name}": partial(peers.nsa_mkl, name) for name in ("SFMT19937", "MT2203")
        }
    times = race({**rivals, "ours": run(SWAP, NSA)}, 15)
    ours, normals = times.pop("ours"), 3 * peers.DRAWS * peers.ITERATIONS
    for name, seconds in times.items():
        row(
            f"NSA run, {_core.VECTOR_PATH} path, against {name}",
            f"{seconds / ours:.2f}x",
            f"{ours / normals * 1e9:.2f} against {seconds / normals * 1e9:.2f} ns a normal",
        )


def avx2():
    if _core.VECTOR_PATH == "avx512":
        environment = {**os.environ, "MLSA_RS_SIMD": "avx2"}
        subprocess.run(
            [sys.executable, __file__, "nsa", "--rows-only"], env=environment, check=True
        )


def numba_runs(runs, workers):
    """The SA peer, shared out over threads."""

    def share(seed):
        return peers.sa_runs(peers.generator(seed), runs // workers, peers.GAMMAS)

    with ThreadPoolExecutor(workers) as pool:
        return list(pool.map(share, range(workers)))


def cores():
    calls = {
        "one NSA run": partial(
            mlsa.run, SWAP, mlsa.Plan("nsa", (256,), (2**20,), **STEPS), 0.85, rng=1
        ),
        "replicate": partial(mlsa.replicate, SWAP, NSA, 0.85, 32, rng=1),
        "independent Numba loops, as a control": partial(numba_runs, 1536),
    }
    for name, call in calls.items():
        row(f"Two cores against one: {name}", *speed_up(call, 15))


def exact():
    runs = 2048
    for scheme, workers in (("sa", 1), ("asa", 2)):
        plan = mlsa.Plan(scheme, (), (peers.ITERATIONS,), **STEPS)
        ours = with_cores(workers, partial(mlsa.replicate, SWAP, plan, 0.85, runs, rng=1))
        times = race({"ours": ours, "Numba": with_cores(workers, partial(numba_runs, runs))}, 5)
        step = 1e9 / (runs * peers.ITERATIONS)
        row(
            f"{scheme.upper()} replicated on {workers} core(s), against Numba",
            f"{times['Numba'] / times['ours']:.2f}x",
            f"{times['ours'] * step:.2f} against {times['Numba'] * step:.2f} ns a step",
        )


@on_cores(1)
def portfolios():
    scenarios, draws = 2048, 1024
    plan = mlsa.Plan("nsa", (draws,), (scenarios,), **STEPS)
    for name, peer in (("life", peers.life_losses), ("barriers, 10 assets", peers.barrier_losses)):
        times = race(
            {
                "ours": run(cases.PORTFOLIOS[name].model, plan),
                "Numba": partial(peer, peers.generator(), scenarios, draws),
            }
        )
        each = 1e9 / (scenarios * draws)
        row(
            f"Payoffs of {name}, against Numba",
            f"{times['Numba'] / times['ours']:.2f}x",
            f"{times['ours'] * each:.0f} against {times['Numba'] * each:.0f} ns",
        )


def own_models():
    @mlsa.jit(outer_dim=1, inner_dim=3)
    def swap(y, z):
        return 2.115106 * y[0] + 7.191981 * z[0] + 5.049052 * z[1] + 2.556081 * z[2]

    for workers in (1, 2):
        times = race({"jit": run(swap, NSA, workers), "built-in": run(SWAP, NSA, workers)}, 11)
        row(
            f"jit swap's time over the built-in's, {workers} core(s)",
            f"{times['jit'] / times['built-in']:.2f}x",
            "",
        )

    inside = []

    def timed(function):
        def call(*arguments):
            start = time.perf_counter()
            try:
                return function(*arguments)
            finally:
                inside.append(time.perf_counter() - start)

        return call

    put = mlsa.Model(timed(cases.stock), timed(cases.put_inner))
    for name, call in (
        ("run", partial(mlsa.run, put, NSA)),
        ("estimate", partial(mlsa.estimate, put, rtol=0.002)),
    ):
        call = partial(call, alpha=0.99, rng=1)
        shares = []
        for _ in range(5):
            inside.clear()
            shares.append(race({1: with_cores(1, call)}, 1)[1] / sum(inside))
        row(f"NumPy put, {name}: time over that in its own functions", f"{min(shares):.2f}x", "")
        row(f"NumPy put, {name}: two cores against one", *speed_up(call, 3))


SECTIONS = {
    section.__name__: section for section in (nsa, avx2, cores, exact, portfolios, own_models)
}


def main(arguments):
    warnings.simplefilter("ignore", mlsa.ConvergenceWarning)
    if "--rows-only" not in arguments:
        heading("Measure", "Result", "Detail")
    with threadpool_limits(1):
        for name in [name for name in arguments if name != "--rows-only"] or SECTIONS:
            SECTIONS[name]()


if __name__ == "__main__":
    main(sys.argv[1:])
