"""What runs work, and the usual one: the call's own threads."""

import concurrent.futures as futures
import math
import time
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, Protocol, TypeAlias

from mlsa_rs import _core
from mlsa_rs._execution.cores import usable_cores
from mlsa_rs._execution.engine import Engine
from mlsa_rs._types import Array

#: Units of the engine's own jobs: each a job, and a range of indices.
Batch: TypeAlias = list[tuple[str, int, int]]
#: Any other work on a model. It can be pickled.
Task: TypeAlias = Callable[[Engine], Any]
#: Waits up to some seconds for the outputs of a batch, or of some tasks.
Poll: TypeAlias = Callable[[float], list[Any] | None]
#: Waking threads, and passing the GIL to and fro, costs more than they gain on fewer seconds than
#: these: in one task, and in all that are wanted together.
_WORTH_A_THREAD = (0.0003, 0.006)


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
