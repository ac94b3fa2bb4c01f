"""A model as the extension runs it, and the units of work that it is given."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from mlsa_rs import _core
from mlsa_rs._errors import ModelError
from mlsa_rs._proxy.proxy import Sketch
from mlsa_rs._tables.batches import Matched
from mlsa_rs._types import Array, Indices, Json

#: The most numbers that a block of scenarios holds (8 MB), whatever the scenarios' width.
BLOCK_NUMBERS = 2**20
#: However slow a payoff, a unit needs enough of them to fill the vectors on every level.
_LEAST_UNIT = 2**15
#: A payoff that takes as long as this many normals is nothing beside the work on a pick.
_CHEAP = 32


class Watched(NamedTuple):
    """A call's means, and what else was seen of it."""

    means: Array
    used_rng: bool
    #: Whether `inner` gave each row one number, k times.
    flat: bool


class Interpreter(Protocol):
    """The Python side of a model of NumPy functions."""

    def outer(self, seed: Sequence[int], count: int) -> tuple[Any, Array]: ...

    def hold(self, batch: Any, *, watch: bool = False) -> Any: ...

    def interrupt(self) -> None: ...


#: Takes the arguments of `Engine.means`.
Valuer: TypeAlias = Callable[[Sequence[int], int, Any, Indices, int], Array]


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
    interpreter: Interpreter | None = None
    #: The most payoffs that the user's function is asked for in one call, if it has a limit.
    call_size: int | None = None
    #: Whether the user asked for calls to be filled up to that.
    fill_calls: bool = False
    #: The user's names for the factors, if they have any.
    titles: tuple[str, ...] = ()
    #: The shape of a user's scenario, if it is an array of floats that are all factors.
    shape: tuple[int, ...] | None = None
    #: The paths of every mean, if the model has a fixed number of them.
    paths: int = 0
    uses_polars: bool = False
    #: Whether a payoff is a few steps of machine code.
    cheap: bool = False
    #: Whether it is known that no payoff is both rare and large.
    tame: bool = False
    #: What the model's own formulas say of the loss, given the factors.
    sketch: Sketch | None = None
    #: Whether `means` takes its paths in antithetic pairs.
    mirrored: bool = False
    #: If a scenario is made of one normal: the scenarios that a column of normals makes.
    from_normals: Callable[[Array], Array] | None = None
    #: A quicker model with the same law of the factors, and nothing else in its scenarios.
    pool: _core.Model | None = None
    #: What gives the lines' means in place of `native`, if anything does.
    valuer: Valuer | None = None
    #: The names of the parts, if they are wanted, and what gives a mean for each.
    parts: tuple[str, ...] = ()
    splitter: Valuer | None = None
    #: If this stands for several variants: their own engines, and the names of each one's parts.
    #: The splitter then gives a column for each variant, or for each part of each.
    variants: tuple["Engine", ...] = ()
    columns: tuple[tuple[str, ...], ...] = ()
    #: Whether each of them draws scenarios of its own. The factors are then the first one's.
    matched: bool = False
    #: If this is one of them, its name.
    name: str = ""
    #: The user's own proxy, whose loss is then the last factor.
    guide: Callable[[Any], Array] | None = None
    #: The likelihood ratios of the scenarios that it draws, if they have any.
    ratio: Callable[[Any], Array] | None = None

    @property
    def block(self) -> int:
        """The most scenarios to draw together."""
        return max(1, min(self.narrow_block, BLOCK_NUMBERS // max(self.width, 1)))

    @property
    def draws_own_paths(self) -> bool:
        """Whether the user's own code draws the inner paths."""
        return self.interpreter is not None and self.has_inner

    @property
    def visible(self) -> int:
        """How many of the numbers in a scenario of machine code the user gets to see."""
        return self.factors if self.pool else self.width

    def factors_of(self, batch: Array) -> Array:
        """The factors of scenarios in machine code."""
        return self._guided(batch[:, : self.factors], batch[:, : self.visible])

    def _guided(self, factors: Array, batch: Any) -> Array:
        if self.guide is None:
            return np.ascontiguousarray(factors)
        return np.column_stack([factors, self.guide(batch)])

    def draw(self, key: Sequence[int], index: int, count: int) -> tuple[Any, Array]:
        """A batch of scenarios from the named stream, and their factors."""
        batch, factors = self._draw(key, index, count)
        if self.matched:
            batch = Matched((batch, *(it.draw(key, index, count)[0] for it in self.variants[1:])))
        return batch, factors

    def _draw(self, key: Sequence[int], index: int, count: int) -> tuple[Any, Array]:
        if self.interpreter is None:
            batch = self.native.draw(key, index, count)
            return batch, self.factors_of(batch)
        seed = np.random.SeedSequence([*key, index]).generate_state(3, np.uint64)
        drawn, factors = self.interpreter.outer(seed.tolist(), count)
        return drawn.batch, self._guided(factors, drawn.batch)

    def draw_factors(self, key: Sequence[int], index: int, count: int) -> Array:
        """The factors of scenarios that will never be valued."""
        if self.pool is None:
            return self._draw(key, index, count)[1]
        return self.factors_of(self.pool.draw(key, index, count))

    def _aligned(self, batch: Any, rows: Indices) -> tuple[Any, Indices]:
        batch = (
            batch
            if self.interpreter or isinstance(batch, Matched)
            else np.require(batch, None, ["C", "A"])
        )
        # On Windows, NumPy 1 makes 32-bit integers unless it is told not to.
        return batch, np.require(rows, np.intp, ["C", "A"])

    def means(self, key: Sequence[int], index: int, batch: Any, rows: Indices, paths: int) -> Array:
        """The mean of `paths` fresh payoffs for each of `rows` of a batch."""
        batch, rows = self._aligned(batch, rows)
        if self.valuer:
            return self.valuer(key, index, batch, rows, paths)
        held = self.interpreter.hold(batch) if self.interpreter else batch
        return self.native.means(key, index, held, rows, paths, self.mirrored)

    def split(self, key: Sequence[int], index: int, batch: Any, rows: Indices, paths: int) -> Array:
        """`means`, with a column for each part."""
        assert self.splitter is not None
        return self.splitter(key, index, *self._aligned(batch, rows), paths)

    def watched(
        self, key: Sequence[int], index: int, batch: Any, rows: Indices, paths: int
    ) -> Watched:
        """`means`, with what the call showed of how it draws."""
        if self.interpreter is None:
            return Watched(self.means(key, index, batch, rows, paths), True, False)
        batch, rows = self._aligned(batch, rows)
        held = self.interpreter.hold(batch, watch=True)
        means = self.native.means(key, index, held, rows, paths, False)
        return Watched(means, held.used_rng, held.flat)

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Name the variant in an error of its model."""
        try:
            yield
        except ModelError as error:
            if not self.name:
                raise
            raise ModelError(f"In the variant {self.name!r}, {error}") from error

    def interrupt(self) -> None:
        """Break into the user's Python code, where worker threads are running it."""
        for engine in self.variants or [self]:
            if engine.interpreter:
                engine.interpreter.interrupt()


def native_engine(
    native: _core.Model, width: int, factors: int, work: int, **traits: Any
) -> Engine:
    """The engine of a model in machine code, whose payoff takes as long as `work` normals."""
    unit = max(2**19 // max(work, 2), _LEAST_UNIT)
    return Engine(native, width, factors, unit, narrow_block=2048, cheap=work <= _CHEAP, **traits)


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
