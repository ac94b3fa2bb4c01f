"""A user's model as one scalar function, which Numba compiles into the loops of the engine."""

import ctypes
import dataclasses
import hashlib
import numbers
import pickle
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from mlsa_rs import _checks, _core
from mlsa_rs._errors import ModelError, import_extra
from mlsa_rs._runtime.engine import Engine, Valuer, native_engine
from mlsa_rs._tables.batches import MOST_FACTORS
from mlsa_rs._types import Array, Indices, Json
from mlsa_rs.models._base import BaseModel, function_name, wants_all

_MOST_DIMENSIONS = 100_000


def _plain(function: Any) -> Any:
    return getattr(function, "py_func", function)


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _read_by(function: types.FunctionType) -> Iterator[Any]:
    names = sorted(set(_names(function.__code__)))
    found = [function.__globals__[name] for name in names if name in function.__globals__]
    found += [cell.cell_contents for cell in function.__closure__ or ()]
    yield from (*found, function.__defaults__)
    for module in (each for each in found if isinstance(each, types.ModuleType)):
        yield from (vars(module)[name] for name in names if name in vars(module))


def digest(*values: Any) -> str:
    """A hash of these values, and of all numbers that the functions among them read."""
    found = hashlib.sha256()
    seen = set()
    left = list(values)
    while left:
        if isinstance(value := left.pop(), np.ndarray):
            found.update(repr((value.dtype, value.shape)).encode() + value.tobytes())
        elif isinstance(value, tuple):
            left += value
        elif isinstance(value, numbers.Number | str | np.generic):
            found.update(repr(value).encode())
        elif isinstance(function := _plain(value), types.FunctionType) and function not in seen:
            seen.add(function)
            found.update(str(id(function.__code__)).encode())
            if function is not value or function in map(_plain, values):
                left += _read_by(function)
    return found.hexdigest()


def checked(function: Any, helpers: dict[Any, Any] | None = None) -> Any:
    """A plain copy of `function` whose `@njit` helpers are compiled afresh, with bounds checks."""
    function = _plain(function)
    made = {} if helpers is None else helpers
    if not isinstance(function, types.FunctionType):
        return function
    numba = import_extra("numba", "jit")

    def fresh(value: Any) -> Any:
        if not isinstance(value, numba.core.registry.CPUDispatcher):
            return value
        if value not in made:
            # A helper that calls itself meets the original there.
            made[value] = value
            options = {**value.targetoptions, "boundscheck": True}
            made[value] = numba.jit(checked(value, made), locals=value.locals, **options)
        return made[value]

    names = set(_names(function.__code__)) & function.__globals__.keys()
    space = function.__globals__ | {name: fresh(function.__globals__[name]) for name in names}
    cells = tuple(types.CellType(fresh(cell.cell_contents)) for cell in function.__closure__ or ())
    return types.FunctionType(
        function.__code__, space, function.__name__, function.__defaults__, cells
    )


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
        self._function = checked(function)
        self._prepare = checked(prepare)
        self._args = args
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

        doubles = numba.types.CPointer(numba.float64)
        size = numba.intp
        signature = size(doubles, numba.types.CPointer(size), size, size, doubles, doubles)
        return numba.cfunc(signature)(guarded)

    def _compile_payoffs(self, numba: Any) -> Any:
        loss = self._inline(numba, self._function)
        args = self._args
        carray = numba.carray
        if self.parts:
            by_part, unroll = loss, numba.literal_unroll

            def total(y: Any, z: Any, *_: Any) -> float:
                found = 0.0
                parts = by_part(y, z, *args)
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
            loss = self._inline(numba, self._function)
            args = self._args
            unroll = numba.literal_unroll

            def add(y: Any, z: Any, sums: Any) -> None:
                at = 0
                parts = loss(y, z, *args)
                for part in unroll(parts):
                    sums[at], at = sums[at] + part, at + 1

            one = self._inline(numba, add)
            inner_dim = self.inner_dim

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
        prepare = self._inline(numba, self._prepare)
        args = self._args
        carray = numba.carray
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
        out = np.empty((len(normals), self.width))
        doubles = ctypes.POINTER(ctypes.c_double)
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


@dataclass(frozen=True, eq=False)
class JitModel(BaseModel):
    """What `jit` makes of a function. Calling it calls the plain function."""

    _function: Callable[..., Any]
    _outer_dim: int
    _inner_dim: int
    _prepare: Callable[..., Any] | None
    _args: tuple[Any, ...]

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def _parts(self) -> list[Any]:
        return [getattr(self, field.name) for field in dataclasses.fields(self)]

    def __reduce__(self) -> tuple[Any, ...]:
        # The function's own name now stands for this model, so it must travel by value.
        return _unpickle, (cloudpickle.dumps(self._parts()),)

    def _compile(self) -> Compiled:
        """Numba freezes what a function reads, so it is compiled again when any of that changes."""
        reads = digest(self._function, self._prepare, self._args)
        if vars(self).get("_reads") != reads:
            vars(self).update(_compiled=Compiled(*self._parts()), _reads=reads)
        compiled: Compiled = vars(self)["_compiled"]
        return compiled

    def _engine(self) -> Engine:
        compiled = self._compile()
        factors = compiled.width if compiled.width <= MOST_FACTORS else 0
        native = _core.Model.compiled(compiled)
        from_normals = compiled.prepared if self._outer_dim == 1 else None
        return native_engine(
            native,
            compiled.width,
            factors,
            self._inner_dim,
            mirrored=True,
            from_normals=from_normals,
        )

    def _estimating(self, contributions: bool | str) -> Engine:
        engine = self._engine()
        compiled = self._compile()
        if not wants_all(contributions):
            return engine
        if not compiled.parts:
            raise ValueError(
                "contributions need a function that returns a tuple of the loss's parts."
            )
        return dataclasses.replace(engine, parts=compiled.parts, splitter=compiled.splitter())

    def _describe(self) -> Json:
        return {
            "kind": "jit",
            "function": function_name(self._function),
            "prepare": function_name(self._prepare),
            "outer_dim": self._outer_dim,
            "inner_dim": self._inner_dim,
            "args": [_checks.shown(argument) for argument in self._args],
        }


def _unpickle(parts: bytes) -> JitModel:
    return JitModel(*pickle.loads(parts))


def jit(
    outer_dim: int,
    inner_dim: int,
    *,
    prepare: Callable[..., Any] | None = None,
    args: tuple[Any, ...] = (),
) -> Callable[[Callable[..., Any]], JitModel]:
    """Make a model of a scalar function `loss(y, z, *args)`, compiled at its first use.

    It returns the loss, or a tuple of the parts that sum to it. For `contributions` those are named
    "0", "1" and so on, or by the fields of a named tuple.

    Parameters
    ----------
    outer_dim, inner_dim
        The lengths of the arrays y and z, which hold independent standard normals. They must be
        the function's only source of randomness, and it must not write to them.
    prepare
        `prepare(y, *args)` does the work that is needed once a scenario. It returns an array or a
        tuple of numbers, always of the same length, which `loss` then gets in place of y.
    args
        Parameters, such as arrays, passed on to both functions. A change to them, or to a global
        that a function reads, compiles it again.

    Examples
    --------
    >>> @jit(outer_dim=1, inner_dim=2)
    ... def loss(y, z):
    ...     return 2.1 * y[0] + 7.2 * z[0] + 5.0 * z[1]
    """
    outer_dim = _checks.whole("outer_dim", outer_dim, most=_MOST_DIMENSIONS)
    inner_dim = _checks.whole("inner_dim", inner_dim, least=0, most=_MOST_DIMENSIONS)
    if prepare is not None and not callable(prepare):
        raise TypeError(f"prepare must be a function, got {_checks.shown(prepare)}.")
    if not isinstance(args, tuple):
        raise TypeError(f"args must be a tuple, as in args=(weights,), got {_checks.shown(args)}.")
    import_extra("numba", "jit")

    def decorate(function: Callable[..., Any]) -> JitModel:
        if not callable(function):
            raise TypeError(f"jit must be applied to a function, got {_checks.shown(function)}.")
        return JitModel(function, outer_dim, inner_dim, prepare, args)

    return decorate
