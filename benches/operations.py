"""Dask against threads, a model that waits on 16 workers, and how fast Ctrl-C is answered.

Name sections to run only those.
"""

import _thread
import contextlib
import signal
import sys
import threading
import time
from functools import partial
from unittest.mock import patch

import numpy as np
from distributed import Client, LocalCluster

import mlsa_rs as mlsa
from harness import cases, heading, laps, row
from mlsa_rs._runtime.remote import Remote

SWAP = mlsa.models.BachelierSwap()


def ctrl_c(model):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, _thread.interrupt_main).start()
    start = time.perf_counter()
    with contextlib.suppress(KeyboardInterrupt):
        mlsa.estimate(model, 0.99, rtol=2e-4)
    return time.perf_counter() - start - 1


def against_threads(client):
    call = partial(mlsa.estimate, SWAP, 0.85, rtol=0.0003, rng=1, progress=False)
    # A LocalCluster's scheduler lives in this process, so its time is counted with the caller's.
    start = time.process_time()
    time.sleep(5)
    at_rest, overheads = (time.process_time() - start) / 5, []

    def on_dask():
        with patch.object(Remote, "submit", autospec=True, side_effect=Remote.submit) as submit:
            wall, start = time.perf_counter(), time.process_time()
            call(executor=client)
            busy = time.process_time() - start - at_rest * (time.perf_counter() - wall)
            overheads.append(busy / submit.call_count)

    times = laps({"threads": partial(call, workers=2), "Dask": on_dask}, 3)
    ratios, seconds = times["threads"] / times["Dask"], np.median(times["threads"])
    row(
        "Two one-core Dask workers' speed over two threads', median of 3",
        f"{np.median(ratios):.0%}",
        f"{ratios.min():.0%} to {ratios.max():.0%}; threads took {seconds:.0f} s",
    )
    row(
        "Caller's and scheduler's time a batch",
        f"{np.median(overheads) * 1e3:.0f} ms",
        f"besides {at_rest:.0%} of a core at rest",
    )


@contextlib.contextmanager
def cluster_of(workers):
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        client.run(lambda: mlsa.__version__)
        mlsa.estimate(SWAP, 0.85, rtol=0.05, executor=client)
        yield client


def waiting():
    """Each payoff waits a millisecond. The batch_size is the one that the manual advises."""
    payoffs, seconds = 100_000, {}

    def inner(rng, y, k):
        time.sleep(1e-3 * len(y) * k)
        return y[:, None] + 3 * rng.standard_normal((len(y), k))

    for workers in (16, 1):
        model = mlsa.Model(
            lambda rng, n: rng.standard_normal(n), inner, batch_size=payoffs // (30 * workers)
        )
        with cluster_of(workers) as client:
            start = time.perf_counter()
            mlsa.estimate(model, 0.99, max_payoffs=payoffs, rng=1, executor=client, progress=False)
            seconds[workers] = time.perf_counter() - start
    detail = f"{seconds[16]:.1f} against {seconds[1]:.0f} s"
    row("A model that waits: 16 Dask workers over one", f"{seconds[1] / seconds[16]:.1f}x", detail)


def threads():
    with cluster_of(2) as client:
        against_threads(client)


def interrupts():
    for name, model in (("built-in", SWAP), ("NumPy", cases.PUT)):
        row(f"Ctrl-C to KeyboardInterrupt, {name} model", f"{ctrl_c(model):.3f} s", "")


SECTIONS = {each.__name__: each for each in (interrupts, threads, waiting)}

if __name__ == "__main__":
    heading("Measure", "Result", "Detail")
    for section in sys.argv[1:] or SECTIONS:
        SECTIONS[section]()
