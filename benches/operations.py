"""Dask against threads, the overhead of a batch, and how fast Ctrl-C is answered."""

import _thread
import contextlib
import signal
import threading
import time
from functools import partial

from distributed import Client, LocalCluster

import mlsa_rs as mlsa
from harness import cases, heading, race, row

SWAP = mlsa.models.BachelierSwap()


def ctrl_c(model):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(1, _thread.interrupt_main).start()
    start = time.perf_counter()
    with contextlib.suppress(KeyboardInterrupt):
        mlsa.estimate(model, 0.99, rtol=2e-4)
    return time.perf_counter() - start - 1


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
        call = partial(mlsa.estimate, SWAP, 0.85, rtol=0.0003, rng=1, progress=False)
        times = race(
            {"threads": partial(call, workers=2), "Dask": partial(call, executor=client)}, 1
        )
        row(
            "Two one-core Dask workers' speed over two threads'",
            f"{times['threads'] / times['Dask']:.0%}",
            f"{times['Dask']:.0f} against {times['threads']:.0f} s",
        )
        executor, start = client.get_executor(pure=False), time.process_time()
        for future in [executor.submit(abs, number) for number in range(500)]:
            future.result()
        row(
            "Driver's and scheduler's processor time a task",
            f"{(time.process_time() - start) * 2:.1f} ms",
            "",
        )


if __name__ == "__main__":
    main()
