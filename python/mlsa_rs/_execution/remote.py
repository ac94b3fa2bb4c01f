"""Runs batches on a `concurrent.futures.Executor` or a Dask `Client`."""

import concurrent.futures as futures
import pickle
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import cloudpickle
import numpy as np

from mlsa_rs import _checks, _core
from mlsa_rs._errors import MlsaError
from mlsa_rs._execution.backends import Batch, Poll, usable_cores
from mlsa_rs._execution.blas import one_blas_thread
from mlsa_rs._execution.engine import Engine
from mlsa_rs._types import Array

#: A batch's outputs as one string of bytes, their lengths, and the seconds that they took. Many
#: small arrays would be slow to send.
_Reply: TypeAlias = tuple[bytes, list[int], float] | None

#: A batch aims to last this long: some fifty times what Dask spends on a task.
_BATCH_SECONDS = 0.5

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
        outputs = _core.compute(engine.native, batch)
    data = np.concatenate(outputs).astype("<f8").tobytes()
    return data, list(map(len, outputs)), time.perf_counter() - start


@dataclass
class _Errand:
    batch: Batch
    cost: float
    has_model: bool = False
    outputs: list[Array] | None = None


class Remote:
    """A backend whose workers ask for the model.

    A worker that lacks it says so, and its batch is sent again with it. That serves workers that
    join late or restart, with no broadcast, which executors do not have.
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
        self._token = uuid.uuid4().hex
        self._running: dict[futures.Future[_Reply], _Errand] = {}
        #: Errands that were turned away while a copy of the model was on its way to every worker.
        self._held: list[_Errand] = []
        _own[self._token] = engine

    @cached_property
    def _pickled(self) -> bytes:
        try:
            return bytes(cloudpickle.dumps(self._recipe))
        except Exception as error:
            raise MlsaError(f"The model cannot be pickled for the executor: {error}") from error

    def _send(self, errand: _Errand, *, with_model: bool = False) -> None:
        errand.has_model, recipe = with_model, self._pickled if with_model else None
        future = self._executor.submit(compute_batch, self._token, recipe, errand.batch)
        self._running[future] = errand

    def _receive(self, errand: _Errand, reply: _Reply) -> None:
        if reply is None:
            if sum(other.has_model for other in self._running.values()) < self.slots:
                self._send(errand, with_model=True)
            else:
                self._held.append(errand)
            return
        data, lengths, elapsed = reply
        # This copies: what came over a network may lie at any address, and the engine reads it.
        numbers = np.frombuffer(data, "<f8").astype(np.float64)
        errand.outputs = np.split(numbers, np.cumsum(lengths)[:-1])
        self.capacity = min(errand.cost * _BATCH_SECONDS / max(elapsed, 1e-6), 4 * self.capacity)
        while errand.has_model and self._held:
            self._send(self._held.pop(0))

    def submit(self, batch: Batch, cost: float) -> Poll:
        errand = _Errand(batch, cost)
        self._send(errand)

        def poll(seconds: float) -> list[Array] | None:
            if errand.outputs is None:
                done = futures.wait(self._running, seconds, futures.FIRST_COMPLETED).done
                # Refusals first: they may be from before the model reached their worker.
                for future in sorted(done, key=lambda future: future.result() is not None):
                    self._receive(self._running.pop(future), future.result())
            return errand.outputs

        return poll

    def close(self) -> None:
        for future in self._running:
            future.cancel()
        del _own[self._token]
