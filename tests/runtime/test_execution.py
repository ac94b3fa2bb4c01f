import _thread
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import psutil
import pytest
from distributed import Client, Future, LocalCluster
from threadpoolctl import threadpool_info, threadpool_limits

import mlsa_rs as mlsa
from calls import CALLS, PLAN, SWAP, digest
from cases import noisy, normals
from mlsa_rs import _core
from mlsa_rs._api.driver import cut
from mlsa_rs._estimator.design.request import Request
from mlsa_rs._runtime import remote
from mlsa_rs._runtime.remote import Remote
from mlsa_rs._runtime.session import ProgressBar
from mlsa_rs._runtime.threads import usable_cores

SPAWN = multiprocessing.get_context("spawn")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="uses fork, or Linux's /proc")


@cache
def expected(name):
    return digest(CALLS[name](rng=1, workers=1))


def python(code, **environment):
    options = {
        "cwd": Path(__file__).parents[1] / "support",
        "env": {**os.environ, **environment},
        "text": True,
    }
    return subprocess.check_output([sys.executable, "-c", code], **options).split()


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, SPAWN) as pool:
        yield pool


@pytest.fixture(scope="module")
def dask():
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("name", CALLS)
def test_the_same_bits_wherever_the_work_runs(name, processes, dask):
    with ThreadPoolExecutor(3) as threads:
        for where in (
            {"workers": 5},
            {"executor": threads},
            {"executor": processes},
            {"executor": dask},
        ):
            assert digest(CALLS[name](rng=1, **where)) == expected(name), where


@pytest.mark.parametrize("path", _core.VECTOR_PATHS[1:])
def test_the_same_bits_on_every_vector_path(path):
    code = (
        "from calls import *; print(mlsa._core.VECTOR_PATH, *(digest(c(rng=1)) for c in "
        "CALLS.values()))"
    )
    assert python(code, MLSA_RS_SIMD=path) == [path, *map(expected, CALLS)]


def test_the_same_bits_when_a_dask_worker_is_killed(dask, tmp_path):
    marker, driver = tmp_path / "killed", os.getpid()

    def inner(rng, y, k):
        if os.getpid() != driver and k > 8 and not marker.exists():
            marker.touch()
            psutil.Process().kill()
        return y[:, None] + 3 * rng.standard_normal((len(y), k))

    model = mlsa.Model(normals, inner)
    assert digest(mlsa.estimate(model, 0.95, rng=1, executor=dask)) == digest(
        mlsa.estimate(model, 0.95, rng=1)
    )
    assert marker.exists()


def test_the_model_is_not_sent_with_each_batch():
    sent = []

    class Counting(ProcessPoolExecutor):
        def submit(self, function, token, recipe, batch):
            sent.append(recipe is not None)
            return super().submit(function, token, recipe, batch)

    with Counting(1, SPAWN) as pool:
        CALLS["estimate swap"](rng=1, executor=pool)
    assert sum(sent) == 1 < len(sent) / 10


def test_arrays_may_come_back_at_any_address():
    def shifted(*arguments):
        (data, lengths), seconds = remote.compute(*arguments)
        return (memoryview(b"." + data)[1:], lengths), seconds

    class Network(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            return super().submit(shifted, *arguments)

    with Network(2) as pool:
        assert digest(CALLS["run"](rng=1, executor=pool)) == expected("run")


def test_every_kind_of_rng_gives_a_seed_that_repeats_the_call():
    call = CALLS["run"]
    for rng in (None, np.int32(7), 2**100, np.random.SeedSequence(7), np.random.default_rng(7)):
        result = call(rng=rng)
        assert digest(call(rng=result.seed)) == digest(result)
    assert call(rng=1).var != call(rng=2).var


def test_calls_from_several_threads_at_once():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda name: digest(CALLS[name](rng=1)), CALLS)) == list(
            map(expected, CALLS)
        )


@linux_only
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_forked_child_can_run():
    wanted = expected("estimate NumPy")
    child = multiprocessing.get_context("fork").Process(
        target=lambda: sys.exit(digest(CALLS["estimate NumPy"](rng=1)) != wanted), daemon=True
    )
    child.start()
    child.join(120)
    assert child.exitcode == 0


def slow_inner(rng, y, k):
    for _ in range(10_000):
        time.sleep(0.01)


@pytest.mark.parametrize("model", [SWAP, mlsa.Model(normals, slow_inner)], ids=["native", "Python"])
def test_ctrl_c_stops_the_work_and_its_threads(model, tmp_path):
    # A process started in the background inherits an ignored SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.5, _thread.interrupt_main)
    before = {thread.id for thread in psutil.Process().threads()}
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        # Minutes of work, which the timer can only interrupt if the GIL is free.
        mlsa.replicate(
            model, mlsa.plan("ansa", 1 / 2000), 0.85, 10, rng=1, checkpoint=tmp_path / "work"
        )
    timer.join()
    if sys.platform == "linux":
        tasks = (
            {int(task.name) for task in Path("/proc/self/task").iterdir()}
            - before
            - {timer.native_id}
        )
        assert not [
            task for task in tasks if "mlsa" in Path(f"/proc/self/task/{task}/comm").read_text()
        ]
    assert (tmp_path / "work").exists() == (model is SWAP)


@pytest.mark.parametrize("name", CALLS)
def test_models_and_results_pickle(name):
    result = pickle.loads(pickle.dumps(CALLS[name]))(rng=1)
    assert digest(pickle.loads(pickle.dumps(result))) == expected(name)


@linux_only
@pytest.mark.parametrize(
    "call",
    [
        "run(swap, mlsa.Plan('sa', (), (10**7 * size,)), 0.85)",
        "estimate(swap, 0.995, rtol=0.01 / size)",
    ],
)
def test_memory_does_not_grow_with_the_work(call):
    """The smaller run is large enough to hold as many picks as a run ever does."""
    code = f"""
import mlsa_rs as mlsa
swap = mlsa.models.BachelierSwap()
for size in (3, 12):
    mlsa.{call[:-1]}, rng=1, workers=2)
    print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])
"""
    small, large = (int(kilobytes) / 1000 for kilobytes in python(code))
    assert large < min(small + 10, 150)


def test_progress_shows_the_precision_only_when_asked(capsys):
    mlsa.run(SWAP, PLAN, 0.85, rng=1)
    assert not capsys.readouterr().err
    CALLS["estimate swap"](rng=1, progress=True)
    assert "VaR +/-" in capsys.readouterr().err


@linux_only
def test_polars_with_a_forking_executor_is_refused():
    model = mlsa.Model(pl.DataFrame({"x": range(100)}), exact=lambda y: y["x"])
    pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with pool, pytest.raises(mlsa.MlsaError, match="spawn"):
        mlsa.estimate(model, 0.9, executor=pool)


def test_an_executor_that_is_shut_down_ends_the_call():
    pool, base = ThreadPoolExecutor(1), noisy(lambda y: y, 1)

    def inner(rng, y, k):
        time.sleep(0.05)
        pool.shutdown(wait=False, cancel_futures=True)
        return base.inner(rng, y, k)

    with pytest.raises(mlsa.MlsaError, match="executor"):
        mlsa.estimate(mlsa.Model(normals, inner), 0.9, executor=pool, workers=4)


def test_a_dask_cluster_is_counted_again_and_an_empty_one_keeps_max_time():
    options = {"host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=0, threads_per_worker=3, **options) as cluster,
        Client(cluster) as client,
    ):
        with pytest.warns(mlsa.ConvergenceWarning, match="max_time"):
            mlsa.estimate(SWAP, 0.9, executor=client, max_time=0.2)
        backend = remote.Remote(SWAP._engine(), SWAP._engine, client, None)
        assert backend.slots == 1
        cluster.scale(1)
        client.wait_for_workers(1)
        time.sleep(1.1)
        assert backend.slots == 3
        backend.close()


def test_overlapping_calls_give_blas_its_threads_back():
    before, base = threadpool_info(), noisy(lambda y: y, 1)
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def call(entered, awaited):
        def inner(rng, y, k):
            entered.set()
            awaited.wait(30)
            return base.inner(rng, y, k)

        mlsa.estimate(mlsa.Model(normals, inner), 0.9, max_payoffs=5000, rng=1)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(call, first_in, second_in)
        first_in.wait(30)
        second = pool.submit(call, second_in, first_out)
        first.result()
        first_out.set()
        second.result()
    assert threadpool_info() == before


@pytest.mark.parametrize(
    "call", ["estimate(PUT, 0.9, rtol=1e-4)", "replicate(PUT, mlsa.plan('ansa', 1e-3), 0.9, 99)"]
)
def test_python_can_exit_under_a_call_on_a_daemon_thread(call):
    start = f"threading.Thread(target=lambda: mlsa.{call}, daemon=True).start()"
    code = f"import threading, time; from calls import *; {start}; time.sleep(0.5); print('bye')"
    assert python(code) == ["bye"]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has such an affinity")
def test_the_workers_are_as_many_as_the_cores_that_we_may_use():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert usable_cores() == 1
    finally:
        os.sched_setaffinity(0, allowed)


def blas_threads():
    return {it["num_threads"] for it in threadpool_info() if it["user_api"] == "blas"}


def test_a_limit_that_another_thread_holds_does_not_outrank_ours():
    seen, base = set(), noisy(lambda y: y, 1)

    def inner(rng, y, k):
        seen.update(blas_threads())
        return base.inner(rng, y, k)

    with threadpool_limits(2), ThreadPoolExecutor(1) as other:
        other.submit(mlsa.estimate, mlsa.Model(normals, inner), 0.9, max_payoffs=5000).result()
        assert (seen, blas_threads()) == ({1}, {2})


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks safely")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_pool_that_forks_during_our_call_gets_its_blas_threads_back():
    with threadpool_limits(2), ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        CALLS["run"](rng=1, executor=pool)
        assert pool.submit(blas_threads).result() == {2}


def test_dask_is_counted_behind_its_executor_and_a_closed_client_is_named():
    options = {"n_workers": 1, "threads_per_worker": 5, "dashboard_address": None}
    with Client(processes=False, **options) as client:
        executor = client.get_executor()
        backend = Remote(SWAP._engine(), SWAP._engine, executor, None)
        assert backend.slots == 5
        poll = backend.call([lambda engine: time.sleep(0.5)], 1)
        client.cancel([Future(key, client) for key in list(client.futures)])
        with pytest.raises(mlsa.MlsaError, match="cancelled"):
            [poll(0.1) for _ in range(100)]
        backend.close()
    for closed in (client, executor):
        with pytest.raises(mlsa.MlsaError, match="client is closed"):
            CALLS["run"](rng=1, executor=closed)


def test_the_bar_moves_in_a_notebook(monkeypatch):
    monkeypatch.setattr("tqdm.auto.tqdm", pytest.importorskip("tqdm.notebook").tqdm)
    progress = ProgressBar(True, "estimate")
    progress.expect(0, 400)
    progress.advance(100)
    progress._bar.refresh()
    widget = progress._bar.container.children[1]
    assert widget.value / widget.max == 0.25


def test_each_line_is_in_one_call_even_if_a_scenario_has_lines_of_several_lengths():
    request = Request(0, np.array([5, 5, 5, 5, 7, 7]), np.array([2, 2, 16, 16, 2, 16]))
    assert [call[:2] for call in cut(request, 1000)] == [(0, 2), (2, 4), (4, 5), (5, 6)]
