"""Scenarios that can be drawn without end. They come in blocks, and only the picks are kept."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Protocol

import numpy as np

from mlsa_rs import _core
from mlsa_rs._estimator.scenarios import source
from mlsa_rs._estimator.scenarios.source import Focus, Guide, Intensity, LeftOut, Picked
from mlsa_rs._proxy.proxy import Folded
from mlsa_rs._stats.law import Law
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Indices

#: A pick's id is its request's number, shifted by this, plus its place among the scenarios drawn.
_SHIFT = 40
#: Scenarios in a block, if they are narrow, and blocks in a task.
_BLOCK = 2**14
_BLOCKS_A_TASK = 8
#: A stratified pool is this many independent ones. Their variance is doubled, which makes it an
#: upper bound at about 90%.
_REPLICATES = 16
#: The most numbers in a block of scenarios, which bounds a thread's memory.
_BLOCK_NUMBERS = 2**19
#: A pool is cut into at least so many tasks, so that several workers share it.
_LEAST_TASKS = 4
#: So many factors stay in the cache between their draw and the proxy.
_CACHED_NUMBERS = 2**17
#: So many stratified samples make a task that is worth a worker's while.
_REPLICATES_A_TASK = 4


class Drawer(Protocol):
    @property
    def from_normals(self) -> Callable[[Array], Array] | None: ...

    @property
    def ratio(self) -> Callable[[Any], Array] | None: ...

    def draw(self, key: Sequence[int], index: int, count: int) -> tuple[Any, Array]: ...

    def factors_of(self, batch: Array) -> Array: ...

    def draw_factors(self, key: Sequence[int], index: int, count: int) -> Array: ...


Run = Callable[[Iterable[Callable[[Any], Any]]], Iterator[Any]]
#: The index and size of each of some blocks.
Blocks = list[tuple[int, int]]


def _histogram(key: list[int], blocks: Blocks, proxy: Folded, focus: Focus, engine: Drawer) -> Any:
    return sum(
        _core.histogram(proxy(engine.draw_factors(key, *block)), *focus[:2]) for block in blocks
    )


def _tilted(key: list[int], blocks: Blocks, proxy: Folded, focus: Focus, engine: Drawer) -> Any:
    """The histograms by the likelihood ratios, and by their squares."""
    assert engine.ratio is not None
    total: Any = 0
    for block in blocks:
        batch, factors = engine.draw(key, *block)
        values, ratios = proxy(factors), engine.ratio(batch)
        total += np.array([_core.histogram(values, *focus[:2], it) for it in (ratios, ratios**2)])
    return total


def _stratified(
    key: list[int], replicates: range, count: int, proxy: Folded, focus: Focus, engine: Drawer
) -> list[Any]:
    """For each replicate, the histogram of one scenario in each of `count` equally likely cells."""
    assert engine.from_normals is not None
    histograms = []
    for replicate in replicates:
        total: Any = 0
        for start in range(0, count, _BLOCK):
            size = min(_BLOCK, count - start)
            normals = _core.stratified(key, replicate << _SHIFT | start, start, size, count)
            factors = engine.factors_of(engine.from_normals(normals[:, None]))
            total += _core.histogram(proxy(factors), *focus[:2])
        histograms.append(total)
    return histograms


def _worth(replicates: Array, tail: float) -> float:
    """How many independent scenarios a stratified one is worth, for the VaR and for the ES."""
    total = replicates.sum(axis=0)
    count = total[:, 0].sum()
    above = np.cumsum(total[::-1, 0])
    cut = len(total) - 1 - int(above.searchsorted(tail * count))
    var = total[cut, 1] / total[cut, 0]
    beyond = replicates[:, cut:].sum(axis=1)
    size, first, second = beyond.sum(axis=0) / count
    hinge = first - var * size
    plain = np.array([size * (1 - size), second - 2 * var * first + var**2 * size - hinge**2])
    # A cell that straddles the VaR adds a sixth on average, whether or not it shows.
    seen = np.var([beyond[:, 0], beyond[:, 1] - var * beyond[:, 0]], axis=1, ddof=1)
    seen = np.maximum(seen, [1 / 6, 1e-300])
    return max(float(np.min(plain * count / len(replicates) / (2 * seen))), 1.0)


def _thin(
    key: list[int],
    blocks: Blocks,
    proxy: Guide | None,
    intensity: Intensity,
    drawn: int,
    engine: Drawer,
) -> list[tuple[int, Indices, Any, Array, Array]]:
    """Of each block: its index, the rows kept, those scenarios, their factors and intensities."""
    kept = []
    for index, count in blocks:
        batch, factors = engine.draw(key, index, count)
        values = proxy(factors) if proxy else np.zeros(count)
        ratios = engine.ratio(batch) if engine.ratio else np.ones(count)
        wanted = intensity.as_drawn(values, ratios) if engine.ratio else intensity(values)
        more = drawn * source.unusual_chances(factors, intensity.unusual * count / drawn)
        wanted = np.minimum(wanted + more, drawn)
        uniforms = np.random.default_rng([*key, index, 1]).random(count)
        rows = np.flatnonzero((uniforms * drawn < wanted) & (ratios > source.LEAST_RATIO))
        intensities = wanted[rows] / ratios[rows]
        kept.append((index, rows, batches.take(batch, rows), factors[rows], intensities))
    return kept


def _again(key: list[int], block: tuple[int, int], rows: Indices, part: int, engine: Drawer) -> Any:
    return batches.take(engine.draw(key, *block)[part], rows)


def _block_at(index: int, count: int, size: int) -> tuple[int, int]:
    return index, min(size, count - index * size)


def _tasks(count: int, size: int) -> Iterator[Blocks]:
    """Blocks of this `size` for `count` scenarios, a few for each task."""
    blocks = math.ceil(count / size)
    each = min(math.ceil(blocks / _LEAST_TASKS), _BLOCKS_A_TASK)
    for first in range(0, blocks, each):
        yield [_block_at(at, count, size) for at in range(first, min(first + each, blocks))]


class Sampled:
    """`run` does tasks on the model's engine, and `key` names the streams of a pool or of picks.

    A scenario has a `shape` if it is an array of its factors, and nothing else.
    """

    size, masses = None, np.empty(0)

    def __init__(
        self,
        run: Run,
        key: Callable[[int, int], list[int]],
        width: int,
        titles: Sequence[str],
        shape: tuple[int, ...] | None,
        *,
        stratified: bool,
        tilted: bool,
    ) -> None:
        #: Whether the scenarios have likelihood ratios.
        self.tilted = tilted
        self._run, self._key, self.width, self._stratified = run, key, width, stratified
        self.titles, self._shape = titles, shape
        self._block = max(min(_BLOCK, _BLOCK_NUMBERS // max(width, 1)), 1)
        #: The ids and scenarios of the picks, by their request's number.
        self._held: dict[int, tuple[Indices, Any]] = {}

    def law(
        self, proxy: Folded | None, left_out: LeftOut, focus: Focus, count: int, number: int
    ) -> Law:
        assert proxy is not None
        key = self._key(number, 0)
        if self.tilted:
            tasks = (partial(_tilted, key, it, proxy, focus) for it in _tasks(count, self._block))
            bins = functools.reduce(np.add, self._run(tasks))
            return Law.of_tilted_histogram(bins, *focus[:2], count)
        if not self._stratified or count < _REPLICATES**2:
            # A pool holds only the factors, which may be far fewer numbers than a scenario has.
            size = (
                max(self._block, min(_BLOCK, _CACHED_NUMBERS // max(proxy.width, 1)))
                if self._shape
                else self._block
            )
            tasks = (partial(_histogram, key, part, proxy, focus) for part in _tasks(count, size))
            return Law.of_histogram(functools.reduce(np.add, self._run(tasks)), *focus[:2])
        tasks = (
            partial(
                _stratified,
                key,
                range(at, at + _REPLICATES_A_TASK),
                count // _REPLICATES,
                proxy,
                focus,
            )
            for at in range(0, _REPLICATES, _REPLICATES_A_TASK)
        )
        replicates = np.array([each for part in self._run(tasks) for each in part])
        law = Law.of_histogram(replicates.sum(axis=0), *focus[:2])
        return dataclasses.replace(law, worth=_worth(replicates, focus.tail))

    def pick(
        self, proxy: Guide | None, left_out: LeftOut, intensity: Intensity, number: int, since: int
    ) -> Picked:
        key = self._key(number, 1)
        drawn = intensity.greatest
        tasks = (
            partial(_thin, key, part, proxy, intensity, drawn)
            for part in _tasks(drawn, self._block)
        )
        blocks = [block for part in self._run(tasks) for block in part]
        indices, rows, scenarios, factors, intensities = zip(*blocks, strict=True)
        places = [index * self._block + some for index, some in zip(indices, rows, strict=True)]
        ids = (number << _SHIFT) + np.concatenate(places)
        self._held = {held: self._held[held] for held in self._held if held >= since}
        self._held[number] = ids, batches.concatenate(scenarios)
        columns = ids, np.concatenate(factors), np.concatenate(intensities), np.zeros(len(ids))
        return Picked(*columns, intensity.least(tilted=self.tilted), drawn)

    def valued(self, ids: Indices, drawn: Mapping[int, int], factors: Array | None) -> Any:
        """The scenarios of some picks that have these `factors`, as the user knows them."""
        if self._shape is None or factors is None:
            return self.fetch(ids, drawn)
        return factors[:, : math.prod(self._shape)].reshape(len(ids), *self._shape).copy()

    def factors_at(self, ids: Indices, drawn: Mapping[int, int]) -> Array:
        return np.asarray(self.fetch(ids, drawn, factors=True))

    def fetch(self, ids: Indices, drawn: Mapping[int, int], *, factors: bool = False) -> Any:
        """The scenarios with these ascending `ids`, given how many each request has `drawn`."""
        parts = []
        for wanted in np.split(ids, np.flatnonzero(np.diff(ids >> _SHIFT)) + 1):
            number = int(wanted[0] >> _SHIFT)
            if number in self._held and not factors:
                held, scenarios = self._held[number]
                parts.append(batches.take(scenarios, held.searchsorted(wanted)))
                continue
            blocks, rows = np.divmod(wanted - (number << _SHIFT), self._block)
            key = self._key(number, 1)
            parts += self._run(
                partial(
                    _again,
                    key,
                    _block_at(at, drawn[number], self._block),
                    rows[blocks == at],
                    int(factors),
                )
                for at in np.unique(blocks).tolist()
            )
        return batches.concatenate(parts)
