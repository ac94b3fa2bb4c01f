"""What Numba freezes into a compiled function: its globals, its closure, and its helpers' own."""

import hashlib
import numbers
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

from mlsa_rs._errors import import_extra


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
    found, seen, left = hashlib.sha256(), set(), list(values)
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
    function, made = _plain(function), {} if helpers is None else helpers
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
