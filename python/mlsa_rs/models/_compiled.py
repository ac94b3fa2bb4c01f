"""Compiles a scalar function into the loops that the engine's threads call."""

import ctypes
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import ModelError, import_extra
from mlsa_rs._execution.engine import Valuer
from mlsa_rs._types import Array, Indices
from mlsa_rs.models import _frozen
from mlsa_rs.models._base import function_name


class Compiled:
    """C functions with the signature that the extension expects, and their dimensions.

    A C function cannot raise, so each returns a status. The extension then finds the call that
    failed, and has `explain` repeat it in Python.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        outer_dim: int,
        inner_dim: int,
        prepare: Callable[..., Any] | None,
        args: tuple[Any, ...],
    ) -> None:
        self._function, self._prepare, self._args = (
            _frozen.checked(function),
            _frozen.checked(prepare),
            args,
        )
        self.outer_dim, self.inner_dim = outer_dim, inner_dim
        self.width, self.parts = self._try_plain()
        self._splitting: Any = None
        numba = import_extra("numba", "jit")
        try:
            self._payoffs = self._compile_payoffs(numba)
            self._preparation = self._compile_prepare(numba) if prepare else None
        except (numba.core.errors.NumbaError, TypeError, ValueError) as error:
            raise ModelError(f"Numba cannot compile {function_name(function)}: {error}") from error
        self.payoffs_address = self._payoffs.address
        self.prepare_address = self._preparation.address if self._preparation else 0

    def _try_plain(self) -> tuple[int, tuple[str, ...]]:
        """Call the plain functions, whose errors read best, for a scenario's width and parts."""
        rng = np.random.default_rng(0)
        y, z = rng.standard_normal(self.outer_dim), rng.standard_normal(self.inner_dim)
        if self._prepare:
            y = np.array(self._prepare(y, *self._args), dtype=np.float64)
            if y.ndim != 1 or not y.size:
                raise ModelError(
                    f"prepare must return a flat array or tuple of numbers, got shape {y.shape}."
                )
        first, second = (self._function(y.copy(), z.copy(), *self._args) for _ in range(2))
        name = function_name(self._function)
        parts = first if isinstance(first, tuple) else ()
        if not all(isinstance(each, numbers.Real | np.bool_) for each in parts or [first]):
            raise ModelError(
                f"{name} must return one number, or a tuple of them, got {_checks.shown(first)}."
            )
        if not np.array_equal(np.array(first, float), np.array(second, float), equal_nan=True):
            raise ModelError(
                f"{name} gave two losses for the same y and z. Take all randomness from z."
            )
        return len(y), tuple(getattr(first, "_fields", map(str, range(len(parts)))))

    @staticmethod
    def _inline(numba: Any, function: Callable[..., Any]) -> Any:
        return numba.njit(function, boundscheck=True, forceinline=True, error_model="numpy")

    @staticmethod
    def _export(numba: Any, loop: Callable[..., None]) -> Any:
        """The C function that runs `loop`. A `try` inside the loop would stop it vectorising."""
        compiled = numba.njit(loop)

        def guarded(
            scenarios: Any, rows: Any, count: int, draws: int, normals: Any, out: Any
        ) -> int:
            try:
                compiled(scenarios, rows, count, draws, normals, out)
            except Exception:
                return 1
            return 0

        doubles, size = numba.types.CPointer(numba.float64), numba.intp
        signature = size(doubles, numba.types.CPointer(size), size, size, doubles, doubles)
        return numba.cfunc(signature)(guarded)

    def _compile_payoffs(self, numba: Any) -> Any:
        loss, args, carray = self._inline(numba, self._function), self._args, numba.carray
        if self.parts:
            by_part, unroll = loss, numba.literal_unroll

            def total(y: Any, z: Any, *_: Any) -> float:
                found, parts = 0.0, by_part(y, z, *args)
                for part in unroll(parts):
                    found += part
                return found

            loss = self._inline(numba, total)
        width, inner_dim, unsigned = self.width, self.inner_dim, numba.uintp

        def loop(scenarios: Any, rows: Any, count: int, draws: int, normals: Any, out: Any) -> None:
            zs = carray(normals, (count * draws, inner_dim))
            for place in range(count):
                y = carray(scenarios, (rows[place] + 1, width))[rows[place]]
                for at in range(place * draws, (place + 1) * draws):
                    out[at] = loss(y, zs[unsigned(at)], *args)

        return self._export(numba, loop)

    def splitter(self) -> Valuer:
        """What gives each line's mean for each part, over antithetic pairs."""
        if self._splitting is None:
            numba = import_extra("numba", "jit")
            loss, args, unroll = (
                self._inline(numba, self._function),
                self._args,
                numba.literal_unroll,
            )

            def add(y: Any, z: Any, sums: Any) -> None:
                at, parts = 0, loss(y, z, *args)
                for part in unroll(parts):
                    sums[at], at = sums[at] + part, at + 1

            one, inner_dim = self._inline(numba, add), self.inner_dim

            def loop(rng: Any, scenarios: Any, rows: Any, paths: int, sums: Any) -> None:
                z = np.empty(inner_dim)
                for line in range(len(rows)):
                    for path in range(paths):
                        for at in range(inner_dim):
                            z[at] = -z[at] if path % 2 else rng.standard_normal()
                        one(scenarios[rows[line]], z, sums[line])

            self._splitting = numba.njit(loop, nogil=True)
        return self._split

    def _split(
        self, key: Sequence[int], index: int, batch: Array, rows: Indices, paths: int
    ) -> Array:
        sums = np.zeros((len(rows), len(self.parts)))
        self._splitting(np.random.default_rng([*key, index]), batch, rows, paths, sums)
        if not (fits := np.abs(sums) < 1e100).all():
            line, part = np.argwhere(~fits)[0]
            raise ModelError(
                f"{function_name(self._function)} returned {sums[line, part]} in part "
                f"{self.parts[part]} for the scenario {batch[rows[line]]}"
            )
        return sums / paths

    def _compile_prepare(self, numba: Any) -> Any:
        prepare, args, carray = self._inline(numba, self._prepare), self._args, numba.carray
        width, outer_dim = self.width, self.outer_dim

        def loop(scenarios: Any, rows: Any, count: int, draws: int, normals: Any, out: Any) -> None:
            ys = carray(normals, (count, outer_dim))
            for at in range(count):
                state = prepare(ys[at], *args)
                if len(state) != width:
                    raise ValueError
                for column in range(width):
                    out[at * width + column] = state[column]

        return self._export(numba, loop)

    def prepared(self, normals: Array) -> Array:
        """The scenarios that these rows of `normals` make."""
        if self._preparation is None:
            return normals
        out, doubles = np.empty((len(normals), self.width)), ctypes.POINTER(ctypes.c_double)
        pointers = (each.ctypes.data_as(doubles) for each in (normals, out))
        if self._preparation.ctypes(None, None, len(normals), 1, *pointers):
            if len(normals) == 1:
                self.explain(normals[0].tolist(), None)
            return np.vstack([self.prepared(half) for half in np.array_split(normals, 2)])
        return out

    def explain(self, y: Sequence[float], z: Sequence[float] | None) -> None:
        """Raise what the compiled code could not. With no `z`, it was `prepare` that failed."""
        scenario = np.array(y)
        if z is None:
            found = len(self._prepare(scenario, *self._args))
            raise ModelError(
                f"prepare failed for the scenario {scenario}; it returned {found} numbers there, "
                f"and {self.width} at first."
            )
        self._function(scenario, np.array(z), *self._args)
        raise ModelError(
            f"{function_name(self._function)} failed for the scenario {scenario} when compiled, "
            "though not in Python."
        )
