"""Dask against threads, the overhead of a batch, and how fast Ctrl-C is answered."""

import _thread
import contextlib
import signal
import threading
import time
from functools import partial
from unittest.mock import patch

import numpy as np
from distributed import Client, LocalCluster

import mlsa_rs as mlsa
from harness import cases, heading, laps, row
from mlsa_rs._execution.remote import Remote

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


def main():
    heading("Measure", "Result", "Detail")
    for name, model in (("built-in", SWAP), ("NumPy", cases.PUT)):
        row(f"Ctrl-C to KeyboardInterrupt, {name} model", f"{ctrl_c(model):.3f} s", "")
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        mlsa.estimate(SWAP, 0.85, rtol=0.05, executor=client)
        against_threads(client)


if __name__ == "__main__":
    main()
