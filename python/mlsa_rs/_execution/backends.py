"""The two places where batches of units run: the call's own threads, and an executor."""

import concurrent.futures as futures
import os
import pickle
import sys
import time
import uuid
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import cloudpickle
import numpy as np

from mlsa_rs import _checks, _core
from mlsa_rs._errors import MlsaError
from mlsa_rs._execution.blas import one_blas_thread
from mlsa_rs._execution.engine import Engine
from mlsa_rs._types import Array

Batch: TypeAlias = list[tuple[str, int, int]]
#: Waits up to some seconds for a batch's outputs.
Poll: TypeAlias = Callable[[float], list[Array] | None]
_Reply: TypeAlias = tuple[list[Array], float] | None

#: A batch on an executor aims to last this long: some thirty times what Dask spends on a task.
_BATCH_SECONDS = 0.25


class Backend(Protocol):
    """Runs batches, `slots` at a time, each best filled up to a cost of `capacity`."""

    slots: int
    capacity: float

    def submit(self, batch: Batch, cost: float) -> Poll: ...

    def close(self) -> None: ...


def usable_cores() -> int:
    """The cores that this process may use."""
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Threads:
    """A rayon pool that lives as long as the call."""

    def __init__(self, engine: Engine, workers: int | None) -> None:
        self.slots = workers or usable_cores()
        self.capacity = 16.0 * engine.unit
        self._engine = engine
        self._pool = _core.Pool(self.slots)

    def submit(self, batch: Batch, cost: float) -> Poll:
        return self._pool.submit(self._engine.native, batch).poll

    def close(self) -> None:
        self._pool.cancel()
        if self._engine.interrupt:
            self._engine.interrupt()
        self._pool.close()


#: The engines of this process's calls, so that an executor of threads needs no pickle.
_own: dict[str, Engine] = {}
#: The latest engines sent to this process as a worker.
_received: dict[str, Engine] = {}
_RECEIVED_KEPT = 8


def compute_batch(token: str, recipe: bytes | None, batch: Batch) -> _Reply:
    """Run a batch on one core of a worker, and time it. None asks for the model."""
    engine = _own.get(token) or _received.get(token)
    if engine is None:
        if recipe is None:
            return None
        engine = _received[token] = pickle.loads(recipe)()
        for stale in list(_received)[:-_RECEIVED_KEPT]:
            _received.pop(stale, None)
    with one_blas_thread():
        start = time.perf_counter()
        return _core.compute(engine.native, batch), time.perf_counter() - start


class Remote:
    """A `concurrent.futures.Executor` or a Dask `Client`.

    A worker that lacks the model says so, and its batch is sent again with it. That serves workers
    that join late or restart, with no broadcast, which executors do not have.
    """

    def __init__(
        self, engine: Engine, recipe: Callable[[], Engine], executor: Any, workers: int | None
    ) -> None:
        if isinstance(executor, futures.Executor):
            self._executor, slots = executor, getattr(executor, "_max_workers", None)
        elif callable(getattr(executor, "get_executor", None)):
            self._executor = executor.get_executor(pure=False)
            slots = sum(executor.nthreads().values())
        else:
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask Client, "
                f"got {_checks.shown(executor)}."
            )
        self.slots = workers or slots or usable_cores()
        self.capacity = 4.0 * engine.unit
        self._recipe = recipe
        self._pickled: bytes | None = None
        self._token = uuid.uuid4().hex
        self._running: set[futures.Future[_Reply]] = set()
        _own[self._token] = engine

    def _send(self, batch: Batch, recipe: bytes | None) -> futures.Future[_Reply]:
        future = self._executor.submit(compute_batch, self._token, recipe, batch)
        self._running.add(future)
        return future

    def _pickle(self) -> bytes:
        if self._pickled is None:
            try:
                self._pickled = bytes(cloudpickle.dumps(self._recipe))
            except Exception as error:
                raise MlsaError(f"The model cannot be pickled for the executor: {error}") from error
        return self._pickled

    def submit(self, batch: Batch, cost: float) -> Poll:
        future = self._send(batch, None)

        def poll(seconds: float) -> list[Array] | None:
            nonlocal future
            if not futures.wait([future], seconds).done:
                return None
            self._running.discard(future)
            reply = future.result()
            if reply is None:
                future = self._send(batch, self._pickle())
                return None
            outputs, elapsed = reply
            self.capacity = min(cost * _BATCH_SECONDS / max(elapsed, 1e-6), 4 * self.capacity)
            # Arrays that came over a network may lie at any address, and the engine reads them.
            return [np.require(output, requirements="A") for output in outputs]

        return poll

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        del _own[self._token]
