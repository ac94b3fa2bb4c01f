"""A model as the extension runs it, and the units of work that it is given."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from mlsa_rs import _core
from mlsa_rs._types import Json

#: The most numbers that a block of scenarios holds (8 MB), whatever the scenarios' width.
BLOCK_NUMBERS = 2**20


@dataclass(frozen=True)
class Engine:
    """A model's handle, with what is needed to size its work. No size depends on the machine."""

    native: _core.Model
    #: Numbers in a scenario.
    width: int
    #: How many of them, the first, a proxy may read.
    factors: int
    #: Payoffs that make a unit of work worth handing to a thread.
    unit: int
    #: Scenarios that are best drawn together, if they are narrow.
    narrow_block: int
    has_inner: bool = True
    has_exact: bool = False
    #: Scenarios drawn to learn their shape.
    probed: int = 0
    #: Whether `outer` gives the same scenarios again from the same generator.
    repeatable: bool = True
    #: Breaks into the user's Python code, where worker threads are running it.
    interrupt: Callable[[], None] | None = None

    @property
    def block(self) -> int:
        """The most scenarios to draw together."""
        return max(1, min(self.narrow_block, BLOCK_NUMBERS // max(self.width, 1)))


def native_engine(
    native: _core.Model, width: int, factors: int, work: int, has_exact: bool
) -> Engine:
    """The engine of a model in machine code, whose payoff takes as long as `work` normals."""
    # However slow a payoff, a unit needs enough of them to fill the vectors on every rung.
    unit = max(2**19 // max(work, 2), 2**15)
    return Engine(native, width, factors, unit, narrow_block=2048, has_exact=has_exact)


class Work(NamedTuple):
    """The units `start` to `stop` of a job. With the model, that fixes their outputs."""

    job: str
    start: int
    stop: int
    #: Roughly what one unit costs.
    cost: float
    #: Roughly how many numbers it returns.
    size: int


def job(kind: str, fields: Json) -> str:
    """A job as the engine's `Job` reads it."""
    return json.dumps({kind: fields}, allow_nan=False)
