"""Runs work on a `concurrent.futures.Executor` or a Dask `Client`."""

import asyncio
import concurrent.futures as futures
import math
import pickle
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeAlias

import cloudpickle
import numpy as np

from mlsa_rs import _checks, _core
from mlsa_rs._errors import MlsaError
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._runtime.threads import Batch, Poll, Task, one_blas_thread, run_tasks, usable_cores
from mlsa_rs._types import Array

#: A task's output, and the seconds that it took.
_Reply: TypeAlias = tuple[Any, float] | None

#: A batch aims to last this long: some fifty times what Dask spends on a task.
_BATCH_SECONDS = 0.5

#: The engines of this process's calls, so that an executor of threads needs no pickle.
_own: dict[str, Engine] = {}
#: The latest engines sent to this process as a worker.
_received: dict[str, Engine] = {}
_RECEIVED_KEPT = 8
#: Seconds between looks at the size of a Dask cluster, which may grow or shrink.
_RECOUNT_SECONDS = 1.0


def compute(token: str, recipe: bytes | None, task: Task) -> _Reply:
    """Run a task on one core of a worker, and time it. None asks for the model."""
    engine = _own.get(token) or _received.get(token)
    if engine is None:
        if recipe is None:
            return None
        engine = _received[token] = pickle.loads(recipe)()
        for stale in list(_received)[:-_RECEIVED_KEPT]:
            _received.pop(stale, None)
    with one_blas_thread():
        start = time.perf_counter()
        return task(engine), time.perf_counter() - start


def _units(batch: Batch, engine: Engine) -> tuple[bytes, list[int]]:
    """A batch's outputs as bytes, and their lengths. Many small arrays would be slow to send."""
    outputs = _core.compute(engine.native, batch)
    return np.concatenate(outputs).astype("<f8").tobytes(), list(map(len, outputs))


def _refuse_fork(executor: object, engine: Engine) -> None:
    context = getattr(executor, "_mp_context", None)
    if engine.uses_polars and context is not None and context.get_start_method() == "fork":
        raise MlsaError(
            "Polars deadlocks in a forked process, and this executor forks. Make it with "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )


def _was_cancelled(future: futures.Future[_Reply]) -> bool:
    return future.done() and (
        future.cancelled() or isinstance(future.exception(), futures.CancelledError)
    )


class _Cluster:
    """A Dask client as an executor. Dask's own never ends a future that is cancelled while its
    result is being fetched.
    """

    def __init__(self, client: Any, options: dict[str, Any]) -> None:
        self._client, self._options = client, options | {"pure": False}

    def check(self) -> None:
        if self._client.status in ("closing", "closed"):
            raise MlsaError("The Dask client is closed.")

    def threads(self) -> int:
        self.check()
        return max(sum(self._client.nthreads().values()), 1)

    def submit(self, *call: Any) -> futures.Future[_Reply]:
        async def fetched(future: Any) -> _Reply:
            reply: _Reply = await future
            return reply

        self.check()
        future = self._client.submit(*call, **self._options)
        return asyncio.run_coroutine_threadsafe(fetched(future), self._client.loop.asyncio_loop)


def _cluster_of(executor: Any) -> _Cluster | None:
    """The cluster behind a Dask client, or behind the executor that a client has made."""
    client = getattr(executor, "_client", executor)
    if not callable(getattr(client, "get_executor", None)):
        return None
    return _Cluster(client, getattr(executor, "_kwargs", {}))


@dataclass
class _Errand:
    task: Task
    has_model: bool = False
    reply: _Reply = None


class Remote:
    """A backend whose workers ask for the model.

    A worker that lacks it says so, and its task is sent again with it. That serves workers that
    join late or restart, with no broadcast, which executors do not have.
    """

    local = False

    def __init__(
        self, engine: Engine, recipe: Callable[[], Engine], executor: Any, workers: int | None
    ) -> None:
        self._cluster = _cluster_of(executor)
        self._executor = self._cluster or executor
        self._counts = self._cluster is not None and not workers
        if self._cluster:
            self._cluster.check()
        elif isinstance(executor, futures.Executor):
            _refuse_fork(executor, engine)
            workers = workers or getattr(executor, "_max_workers", None) or usable_cores()
        else:
            raise TypeError(
                "executor must be a concurrent.futures.Executor or a Dask Client, "
                f"got {_checks.shown(executor)}."
            )
        self._slots = workers or 1
        self._counted = -math.inf
        self.capacity = 4.0 * engine.unit
        self._recipe = recipe
        self._token = uuid.uuid4().hex
        self._running: dict[futures.Future[_Reply], _Errand] = {}
        #: Errands that were turned away while a copy of the model was on its way to every worker.
        self._held: list[_Errand] = []
        _own[self._token] = engine

    @property
    def slots(self) -> int:
        if self._cluster and self._counts and time.monotonic() > self._counted + _RECOUNT_SECONDS:
            self._slots = self._cluster.threads()
            self._counted = time.monotonic()
        return self._slots

    @cached_property
    def _pickled(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self._recipe))
        except Exception as error:
            raise MlsaError(f"The model cannot be pickled for the executor: {error}") from error

    def _send(self, errand: _Errand, *, with_model: bool = False) -> None:
        errand.has_model = with_model
        recipe = self._pickled if with_model else None
        try:
            future = self._executor.submit(compute, self._token, recipe, errand.task)
        except futures.BrokenExecutor:
            raise
        except RuntimeError as error:
            raise MlsaError(f"The executor takes no more work: {error}.") from error
        self._running[future] = errand

    def _receive(self, errand: _Errand, reply: _Reply) -> None:
        if reply is None:
            if sum(other.has_model for other in self._running.values()) < self.slots:
                self._send(errand, with_model=True)
            else:
                self._held.append(errand)
            return
        errand.reply = reply
        while errand.has_model and self._held:
            self._send(self._held.pop(0))

    def _wait(self, errand: _Errand, seconds: float) -> _Reply:
        if errand.reply is None:
            if self._cluster:
                self._cluster.check()
            # `wait` never returns a future that a shutdown cancelled before it ran.
            if any(map(_was_cancelled, self._running)):
                raise MlsaError("The executor cancelled the work, as it does when it is shut down.")
            done = futures.wait(self._running, seconds, futures.FIRST_COMPLETED).done
            done = {future for future in done if not _was_cancelled(future)}
            # Refusals first: they may be from before the model reached their worker.
            for future in sorted(done, key=lambda future: future.result() is not None):
                self._receive(self._running.pop(future), future.result())
        return errand.reply

    def call(self, tasks: Sequence[Task], among: int) -> Poll:
        self._send(errand := _Errand(partial(run_tasks, tasks)))
        return lambda seconds: reply[0] if (reply := self._wait(errand, seconds)) else None

    def submit(self, batch: Batch, cost: float) -> Callable[[float], list[Array] | None]:
        self._send(errand := _Errand(partial(_units, batch)))

        def poll(seconds: float) -> list[Array] | None:
            if (reply := self._wait(errand, seconds)) is None:
                return None
            (data, lengths), elapsed = reply
            self.capacity = min(cost * _BATCH_SECONDS / max(elapsed, 1e-6), 4 * self.capacity)
            # This copies: what came over a network may lie at any address, and the engine reads it.
            numbers = np.frombuffer(data, "<f8").astype(np.float64)
            return np.split(numbers, np.cumsum(lengths)[:-1])

        return poll

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        del _own[self._token]
