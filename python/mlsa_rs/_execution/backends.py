"""What runs batches of units, and the usual one: the call's own threads."""

import os
import sys
from collections.abc import Callable
from typing import Protocol, TypeAlias

from mlsa_rs import _core
from mlsa_rs._execution.engine import Engine
from mlsa_rs._types import Array

Batch: TypeAlias = list[tuple[str, int, int]]
#: Waits up to some seconds for a batch's outputs.
Poll: TypeAlias = Callable[[float], list[Array] | None]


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
