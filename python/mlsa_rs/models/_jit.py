"""A user's model as one scalar function, compiled with Numba."""

import dataclasses
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle

from mlsa_rs import _checks, _core
from mlsa_rs._errors import import_extra
from mlsa_rs._execution.engine import Engine, native_engine
from mlsa_rs._scenarios.batches import MOST_FACTORS
from mlsa_rs._types import Json
from mlsa_rs.models import _frozen
from mlsa_rs.models._base import BaseModel, function_name, wants_all
from mlsa_rs.models._compiled import Compiled

_MOST_DIMENSIONS = 100_000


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
        reads = _frozen.digest(self._function, self._prepare, self._args)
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
        engine, compiled = self._engine(), self._compile()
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
