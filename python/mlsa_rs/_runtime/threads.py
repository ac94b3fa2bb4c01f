"""The call's own threads: how many, how they run work, and how BLAS is kept out of their way.

BLAS's threads would compete with the workers, and their number can change the last bit of a sum.
"""

import concurrent.futures as futures
import math
import os
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, cached_property
from typing import Any, Protocol, TypeAlias

from threadpoolctl import ThreadpoolController

from mlsa_rs import _core
from mlsa_rs._proxy.blocks import shared_map
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._types import Array

#: Waking threads, and passing the GIL to and fro, costs more than they gain on fewer seconds than
#: these: in one task, and in all that are wanted together.
_WORTH_A_THREAD = (0.0003, 0.006)


def usable_cores() -> int:
    """Those that this thread is scheduled on, within a container's quota."""
    return _core.usable_cores()


@cache
def _controller() -> Any:
    return ThreadpoolController()


def _limited() -> Any:
    return _controller().limit(limits=1, user_api="blas")


def _set_threads(library: Any, count: int) -> None:
    """Newer releases of threadpoolctl ignore all threads but the one that set a limit first."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


class _Limit:
    """OpenBLAS's limit is the whole process's, so it lasts from the first holder to the last."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._before: list[tuple[Any, int]] = []

    def _lift(self) -> None:
        """A limit that someone else has set since then stays."""
        for library, count in self._before:
            if library.num_threads == 1:
                _set_threads(library, count)
        self._before = []

    def forked(self) -> None:
        """A child has none of its parent's calls."""
        self._lock = threading.Lock()
        self._holders = 0
        self._lift()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                shared = _controller().select(internal_api="openblas").lib_controllers
                self._before = [(library, library.num_threads) for library in shared]
                for library in shared:
                    _set_threads(library, 1)
            self._holders += 1
        try:
            # Other libraries have a limit for each thread.
            with _limited():
                yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._lift()


one_blas_thread = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.forked)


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
