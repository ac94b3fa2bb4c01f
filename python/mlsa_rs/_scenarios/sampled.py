"""Scenarios that can be drawn without end. They come in blocks, and only the picks are kept."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from mlsa_rs import _core
from mlsa_rs._estimator.source import Guesses, Intensity, Picked
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.proxy import Proxy
from mlsa_rs._scenarios import batches
from mlsa_rs._types import Array, Indices

#: A pick's id is its request's number, shifted by this, plus its place among the scenarios drawn.
_SHIFT = 40
#: Scenarios in a block, if they are narrow, and blocks in a task.
_BLOCK = 2**14
_BLOCKS_A_TASK = 8


class Drawer(Protocol):
    def draw(self, key: Sequence[int], index: int, count: int) -> tuple[Any, Array]: ...


Run = Callable[[Iterable[Callable[[Any], Any]]], Iterator[Any]]
#: The index and size of each of some blocks.
Blocks = list[tuple[int, int]]


def _histogram(
    key: list[int], blocks: Blocks, proxy: Proxy, centre: float, scale: float, engine: Drawer
) -> Any:
    return sum(
        _core.histogram(proxy(engine.draw(key, *block)[1]), centre, scale) for block in blocks
    )


def _thin(
    key: list[int],
    blocks: Blocks,
    proxy: Proxy | None,
    intensity: Intensity,
    drawn: int,
    engine: Drawer,
) -> list[tuple[int, Indices, Any, Array, Array]]:
    """Of each block: its index, the rows kept, those scenarios, their factors and intensities."""
    kept = []
    for index, count in blocks:
        batch, factors = engine.draw(key, index, count)
        wanted = intensity(proxy(factors) if proxy else np.zeros(count))
        uniforms = np.random.default_rng([*key, index, 1]).random(count)
        rows = np.flatnonzero(uniforms * drawn < wanted)
        kept.append((index, rows, batches.take(batch, rows), factors[rows], wanted[rows]))
    return kept


def _again(key: list[int], block: tuple[int, int], rows: Indices, engine: Drawer) -> Any:
    return batches.take(engine.draw(key, *block)[0], rows)


class Sampled:
    """`run` does tasks on the model's engine, and `key` names the streams of a pool or of picks."""

    size = None

    def __init__(self, run: Run, key: Callable[[int, int], list[int]], width: int) -> None:
        self._run, self._key, self.width = run, key, width
        self._block = max(min(_BLOCK, 2**19 // max(width, 1)), 1)
        #: The ids and scenarios of the picks that the estimator holds, by their request's number.
        self._held: dict[int, tuple[Indices, Any]] = {}

    def _block_at(self, index: int, count: int) -> tuple[int, int]:
        return index, min(self._block, count - index * self._block)

    def _tasks(self, count: int) -> Iterator[Blocks]:
        blocks = math.ceil(count / self._block)
        each = min(math.ceil(blocks / 4), _BLOCKS_A_TASK)
        for first in range(0, blocks, each):
            indices = range(first, min(first + each, blocks))
            yield [self._block_at(at, count) for at in indices]

    def law(
        self, proxy: Proxy, known: Guesses, centre: float, scale: float, count: int, number: int
    ) -> Law:
        key = self._key(number, 0)
        tasks = (
            partial(_histogram, key, part, proxy, centre, scale) for part in self._tasks(count)
        )
        return Law.of_histogram(functools.reduce(np.add, self._run(tasks)), centre, scale)

    def pick(
        self, proxy: Proxy | None, known: Guesses, intensity: Intensity, number: int
    ) -> Picked:
        key, drawn = self._key(number, 1), intensity.greatest
        tasks = (partial(_thin, key, part, proxy, intensity, drawn) for part in self._tasks(drawn))
        blocks = [block for part in self._run(tasks) for block in part]
        indices, rows, scenarios, factors, intensities = zip(*blocks, strict=True)
        places = [index * self._block + some for index, some in zip(indices, rows, strict=True)]
        ids = (number << _SHIFT) + np.concatenate(places)
        oldest = known.ids.min(initial=number << _SHIFT) >> _SHIFT
        self._held = {held: self._held[held] for held in self._held if held >= oldest}
        self._held[number] = ids, batches.concatenate(scenarios)
        return Picked(ids, np.concatenate(factors), np.concatenate(intensities), np.zeros(len(ids)))

    def fetch(self, ids: Indices, intensities: Mapping[int, Intensity]) -> Any:
        """The scenarios with these ascending `ids`, given the requests' intensities."""
        parts = []
        for number in np.unique(ids >> _SHIFT).tolist():
            wanted = ids[ids >> _SHIFT == number]
            if number in self._held:
                held, scenarios = self._held[number]
                parts.append(batches.take(scenarios, held.searchsorted(wanted)))
                continue
            blocks, rows = np.divmod(wanted - (number << _SHIFT), self._block)
            key, drawn = self._key(number, 1), intensities[number].greatest
            parts += self._run(
                partial(_again, key, self._block_at(at, drawn), rows[blocks == at])
                for at in np.unique(blocks).tolist()
            )
        return batches.concatenate(parts)
