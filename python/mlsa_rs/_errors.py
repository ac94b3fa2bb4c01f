"""The package's exceptions and its warnings."""

import importlib
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_listeners: ContextVar[tuple[list[str], ...]] = ContextVar("listeners", default=())


class MlsaError(Exception):
    """A run could not be done: a cost limit, a bad checkpoint, a missing extra."""


class ModelError(MlsaError):
    """A model returned something unusable."""


class ConvergenceWarning(UserWarning):
    """A result's intervals cannot be trusted, or are wider than was asked."""


class InputWarning(UserWarning):
    """An input was ignored, or looks like a slip."""


def warn_of_input(message: str) -> None:
    """Give an `InputWarning` that points at the user's own line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("mlsa_rs"):
        frame = frame.f_back
        level = level + 1
    for notes in _listeners.get():
        notes.append(message)
    warnings.warn(message, InputWarning, stacklevel=level)


@contextmanager
def input_notes() -> Iterator[list[str]]:
    """A list of the warnings of `warn_of_input` in this block, for a result to carry."""
    notes: list[str] = []
    token = _listeners.set((*_listeners.get(), notes))
    try:
        yield notes
    finally:
        _listeners.reset(token)


class _MissingExtraError(MlsaError, ImportError):
    pass


def import_extra(module: str, extra: str) -> Any:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise _MissingExtraError(
            f"{module} is needed for this, and comes with the extra mlsa-rs[{extra}]. "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error
