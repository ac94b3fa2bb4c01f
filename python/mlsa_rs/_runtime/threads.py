"""The call's own threads: how many, how they run work, and how BLAS is kept out of their way.

BLAS's threads would compete with the workers, and their number can change the last bit of a sum.
"""

import concurrent.futures as futures
import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from pathlib import Path
from typing import Any, Protocol, TypeAlias

from threadpoolctl import ThreadpoolController

from mlsa_rs import _core
from mlsa_rs._proxy.blocks import shared_map
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._types import Array

#: The files of a container's CPU quota and its period, under cgroups 2 and 1.
_QUOTAS = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))
#: Waking threads, and passing the GIL to and fro, costs more than they gain on fewer seconds than
#: these: in one task, and in all that are wanted together.
_WORTH_A_THREAD = (0.0003, 0.006)


def _quota(root: Path) -> float:
    for names in _QUOTAS:
        try:
            quota, period = map(int, " ".join((root / name).read_text() for name in names).split())
        except (OSError, ValueError):
            continue
        if quota > 0 and period > 0:
            return math.ceil(quota / period)
    return math.inf


def usable_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """Those that it is scheduled on, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return int(min(cores, _quota(cgroup)))


@cache
def _controller() -> Any:
    return ThreadpoolController()


def _limited() -> Any:
    return _controller().limit(limits=1, user_api="blas")


class _Limit:
    """OpenBLAS's limit is the whole process's, so it lasts from the first holder to the last.

    threadpoolctl lets only the thread that set it lift it. That is a thread of its own here, since
    the first holder need not be the last.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0

    def _start(self) -> None:
        held, self._released = threading.Event(), threading.Event()

        def keep(released: threading.Event) -> None:
            try:
                with _limited():
                    held.set()
                    released.wait()
            finally:
                held.set()

        self._keeper = threading.Thread(target=keep, args=(self._released,), daemon=True)
        self._keeper.start()
        held.wait()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._start()
            self._holders += 1
        try:
            # Other libraries have a limit for each thread.
            with _limited():
                yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._released.set()
                    self._keeper.join()


one_blas_thread = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.reset)


@contextmanager
def own_threads(workers: int | None = None) -> Iterator[None]:
    """Share the blocks of heavy loops among so many threads, and at most one for each core."""
    count = min(workers or usable_cores(), usable_cores())
    with one_blas_thread(), ThreadPoolExecutor(count, "mlsa-fit", _limited) as threads:
        token = shared_map.set(threads.map if count > 1 else map)
        try:
            yield
        finally:
            shared_map.reset(token)


#: Units of the engine's own jobs: each a job, and a range of indices.
Batch: TypeAlias = list[tuple[str, int, int]]
#: Any other work on a model. It can be pickled.
Task: TypeAlias = Callable[[Engine], Any]
#: Waits up to some seconds for the outputs of a batch, or of some tasks.
Poll: TypeAlias = Callable[[float], list[Any] | None]


class Backend(Protocol):
    """Runs work, `slots` pieces at a time. A batch is best filled up to a cost of `capacity`."""

    capacity: float
    #: Whether the workers are this process's own, and so cheap to reach and sure to answer.
    local: bool

    @property
    def slots(self) -> int: ...

    def submit(self, batch: Batch, cost: float) -> Callable[[float], list[Array] | None]: ...

    def call(self, tasks: Sequence[Task], among: int) -> Poll:
        """Start `tasks`, which are `among` so many that are wanted together."""

    def close(self) -> None: ...


def run_tasks(tasks: Sequence[Task], engine: Engine) -> list[Any]:
    return [task(engine) for task in tasks]


class Threads:
    """Threads that live as long as the call: Rust's for batches, and Python's for tasks."""

    local = True

    def __init__(self, engine: Engine, workers: int | None) -> None:
        self.slots = workers or usable_cores()
        self.capacity = 16.0 * engine.unit
        self._engine = engine
        self._seconds: dict[object, float] = {}

    @cached_property
    def _pool(self) -> _core.Pool:
        return _core.Pool(self.slots)

    @cached_property
    def _executor(self) -> futures.ThreadPoolExecutor:
        return futures.ThreadPoolExecutor(self.slots, "mlsa-worker")

    def submit(self, batch: Batch, cost: float) -> Callable[[float], list[Array] | None]:
        return self._pool.submit(self._engine.native, batch).poll

    def _timed(self, kind: object, tasks: Sequence[Task]) -> list[Any]:
        start = time.perf_counter()
        outputs = run_tasks(tasks, self._engine)
        self._seconds[kind] = time.perf_counter() - start
        return outputs

    def call(self, tasks: Sequence[Task], among: int) -> Poll:
        """Tasks of a kind that has just been quick are done here. That changes no output."""
        if self.slots == 1:
            return lambda _: run_tasks(tasks, self._engine)
        kind = getattr(tasks[0], "func", None)
        each = self._seconds.get(kind, 0.0 if self._engine.cheap else math.inf)
        if each < max(_WORTH_A_THREAD[0], _WORTH_A_THREAD[1] / among):
            outputs = self._timed(kind, tasks)
            return lambda _: outputs
        future = self._executor.submit(self._timed, kind, tasks)
        return lambda seconds: future.result() if futures.wait([future], seconds).done else None

    def close(self) -> None:
        pool, executor = vars(self).get("_pool"), vars(self).get("_executor")
        if pool:
            pool.cancel()
        if executor:
            executor.shutdown(wait=False, cancel_futures=True)
        self._engine.interrupt()
        if pool:
            pool.close()
        if executor:
            executor.shutdown()
