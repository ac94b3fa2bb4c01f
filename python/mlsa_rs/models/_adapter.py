"""Stands between the engine and a user's NumPy functions, and checks what they return."""

import ctypes
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from mlsa_rs import _checks
from mlsa_rs._errors import ModelError
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Indices

_DOUBLE = np.dtype(np.float64)


class _Seed(ISpawnableSeedSequence):
    """Words that are random already, so that making a generator need not hash them again."""

    def __init__(self, words: Sequence[int]) -> None:
        self._words = words

    @cached_property
    def _sequence(self) -> np.random.SeedSequence:
        return np.random.SeedSequence(self._words)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        if (n_words, dtype) == (len(self._words), np.uint64):
            return np.array(self._words, dtype=np.uint64)
        return self._sequence.generate_state(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        return self._sequence.spawn(n_children)


def _generator(seed: Sequence[int]) -> np.random.Generator:
    words: Any = _Seed(seed)
    return np.random.Generator(np.random.SFC64(words))


@dataclass(slots=True)
class Drawn:
    """A batch of scenarios, and the generator that all calls of `inner` on it share."""

    batch: Any
    rng: np.random.Generator | None = None
    #: If it is watched: whether `inner` drew from the generator, and gave each row one number.
    watch: bool = False
    used_rng: bool = False
    flat: bool = False
    #: If the parts are wanted: for each call, each row's sum of them over its paths.
    parts: list[Array] | None = None


class Adapter:
    """The methods that the extension calls, from any thread, once a batch."""

    def __init__(
        self,
        outer: Callable[..., Any],
        inner: Callable[..., Any] | None,
        exact: Callable[..., Any] | None,
        *,
        inner_mean: Callable[..., Any] | None,
        given: bool,
        parts: int,
    ) -> None:
        self._outer, self._inner, self._exact, self._given = outer, inner, exact, given
        self._inner_mean, self._parts = inner_mean, parts
        self._busy: set[int] = set()
        #: The shape of one scenario, once it is known.
        self._shape: tuple[int, ...] | None = None
        #: Its columns of text, and the name of each of its factors.
        self._texts: tuple[str, ...] | None = None
        self.titles: list[str] = []

    def _call(self, function: Callable[..., Any], *arguments: object) -> Any:
        thread = threading.get_ident()
        try:
            self._busy.add(thread)
            return function(*arguments)
        finally:
            self._busy.discard(thread)

    def interrupt(self) -> None:
        """Raise KeyboardInterrupt in the user's functions, as Ctrl-C would on the main thread."""
        for thread in list(self._busy):
            ctypes.pythonapi.PyThreadState_SetAsyncExc(
                ctypes.c_ulong(thread), ctypes.py_object(KeyboardInterrupt)
            )

    def outer(self, seed: Sequence[int], count: int) -> tuple[Drawn, Array]:
        """A batch of scenarios, and the numbers in them that a proxy may read."""
        drawn = self._call(self._outer, _generator(seed), count)
        if self._given:
            return Drawn(drawn), np.empty((count, 0))
        if np.ma.isMaskedArray(drawn) and np.ma.is_masked(drawn):
            raise ModelError(
                "outer returned masked values. Fill them, or draw those scenarios again."
            )
        try:
            batch = batches.as_batch(drawn)
        except ValueError as error:
            raise ModelError(
                f"outer must return one array or frame of scenarios: {error}"
            ) from error
        if self._shape is None:
            self._shape = batch.shape[1:]
        if batch.shape != (count, *self._shape):
            raise ModelError(
                f"outer(rng, {count}) must return {count} scenarios along its first axis, always "
                f"of one shape, but returned shape {batch.shape}: {_checks.shown(drawn)}"
            )
        numbers = batches.numbers(batch)
        if (row := batches.first_bad_row(numbers)) is not None:
            raise ModelError(
                f"outer returned NaN or infinity in the scenario {batches.show(batch, row)}"
            )
        if self._texts is None:
            if problem := batches.too_large(numbers):
                raise ModelError(problem)
            self._texts = batches.text_names(batch)
            self.titles = batches.titles(batch)
            self.titles += self._texts
        plain = not self._texts and numbers.shape[1] <= batches.MOST_FACTORS
        return Drawn(batch), numbers if plain else batches.factors(batch, None, self._texts)

    def hold(self, batch: Any, *, watch: bool = False) -> Drawn:
        """Scenarios that were drawn earlier, ready for `inner`."""
        return Drawn(batch, watch=watch)

    def inner(self, seed: Sequence[int], drawn: Drawn, rows: Indices, draws: int) -> Array:
        picked = batches.take(drawn.batch, rows)
        if self._inner is None and self._inner_mean is None:
            losses = self._exact_parts(picked, split=drawn.parts is not None)
            return np.repeat(self._sum(losses[:, None], drawn, draws), draws)
        drawn.rng = drawn.rng or _generator(seed)
        if not drawn.watch:
            return self._payoffs(drawn, picked, draws)
        before = repr(drawn.rng.bit_generator.state)
        losses = self._payoffs(drawn, picked, draws)
        drawn.used_rng |= repr(drawn.rng.bit_generator.state) != before or bool(
            self._spawned(drawn.rng)
        )
        drawn.flat = (
            self._inner is not None
            and draws > 1
            and not np.ptp(losses.reshape(-1, draws), axis=1).any()
        )
        return losses

    @staticmethod
    def _spawned(rng: np.random.Generator) -> int:
        seed: Any = rng.bit_generator.seed_seq
        return int(seed._sequence.n_children_spawned)

    @staticmethod
    def _sum(losses: Array, drawn: Drawn, times: int = 1) -> Array:
        """The totals of losses by scenario, path and part, each of which counts so many `times`."""
        with np.errstate(all="ignore"):
            if drawn.parts is not None:
                drawn.parts.append(times * losses.sum(axis=1))
            return np.asarray(np.einsum("ijk->ij", losses).ravel())

    def _payoffs(self, drawn: Drawn, picked: Any, draws: int) -> Array:
        """The engine takes means of these, so a mean stands for each of its payoffs."""
        count = len(picked)
        last = (self._parts,) if self._parts else ()
        if self._inner is None:
            assert self._inner_mean is not None
            means = self._call(self._inner_mean, drawn.rng, picked, draws)
            means = self._losses(f"inner_mean(rng, y, {draws})", means, (count, *last), picked)
            return np.repeat(self._sum(means.reshape(count, 1, -1), drawn, draws), draws)
        losses = self._call(self._inner, drawn.rng, picked, draws)
        shape = count, draws, *last
        # The checks would run on a cache that the batch has just emptied: spare the usual case.
        usual = type(losses) is np.ndarray and losses.dtype is _DOUBLE and losses.shape == shape
        if not (usual and losses.flags.aligned):
            losses = self._losses(f"inner(rng, y, {draws})", losses, shape, picked)
        return self._sum(losses, drawn) if last else np.ravel(losses)

    def _exact_parts(self, batch: Any, *, split: bool) -> Array:
        """The exact losses, with a column for each part that `exact` tells."""
        assert self._exact is not None
        returned = self._call(self._exact, batch)
        by_part = self._parts and (split or len(getattr(returned, "shape", ())) > 1)
        shape = (len(batch), self._parts) if by_part else (len(batch),)
        losses = self._losses("exact(y)", returned, shape, batch).reshape(len(batch), -1)
        if (row := batches.first_bad_row(losses)) is not None:
            bad = losses[row][~np.isfinite(losses[row])][0]
            raise ModelError(f"exact returned {bad} for the scenario {batches.show(batch, row)}")
        return losses

    def exact(self, drawn: Drawn) -> Array:
        return self._sum(self._exact_parts(drawn.batch, split=False)[:, None], drawn)

    def show(self, drawn: Drawn, row: int) -> str:
        return batches.show(drawn.batch, row)

    def _losses(self, call: str, returned: object, shape: tuple[int, ...], batch: Any) -> Array:
        try:
            if np.iscomplexobj(returned):  # type: ignore[arg-type]
                raise TypeError("they are complex")
            losses = np.asarray(returned, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"{call} must return real numbers, got {_checks.shown(returned)}: {error}"
            ) from error
        if losses.shape != shape:
            is_mean = call.startswith("inner(") and losses.shape == shape[:1] + shape[2:]
            is_split = not self._parts and losses.shape[:-1] == shape
            raise ModelError(
                f"{call} must return shape {shape} for {len(batch)} scenarios, but returned shape "
                f"{losses.shape}. The first scenario was {batches.show(batch, 0)}"
                + ". A function that returns means goes in inner_mean."
                * (is_mean and not self._parts)
                + ". If the last axis is of parts, name them in parts=." * is_split
                + ". The last axis has one loss for each of parts." * bool(self._parts)
            )
        if isinstance(returned, np.ma.MaskedArray):
            losses = np.where(np.ma.getmaskarray(returned), np.nan, losses)
        return np.require(losses, requirements=["C", "A"])
