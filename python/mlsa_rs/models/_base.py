"""What the entry points ask of every kind of model."""

import dataclasses
import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from mlsa_rs import _checks, _core
from mlsa_rs._runtime.engine import Engine, native_engine
from mlsa_rs._types import Array, Json


class BaseModel(ABC):
    """A loss X = E[phi(Y, Z) | Y]."""

    @abstractmethod
    def _engine(self) -> Engine:
        """The model, ready to run in this process."""

    def _estimating(self, contributions: bool | str) -> Engine:
        """The engine for `estimate`, which can tell the parts if `contributions` are wanted."""
        if contributions:
            raise ValueError(
                f"A {type(self).__name__} has no parts. Contributions need a Model with parts, a "
                "jit function that returns a tuple, or an OptionBook."
            )
        return self._engine()

    def _for_schemes(self) -> Engine:
        """The engine for `run`, `replicate` and `tune`."""
        return self._engine()

    @property
    def _mass(self) -> float:
        """The mean of a given set's likelihood ratios, and otherwise 1."""
        return 1.0

    @abstractmethod
    def _describe(self) -> Json:
        """What an audit should know of the model."""

    def _identity(self) -> str:
        """What must match for a checkpoint to be this model's, besides the losses it gives."""
        return "user-defined"

    def _ignored(self) -> list[str]:
        """The inputs that were given, and are not used."""
        return []

    def _warnings(self) -> Sequence[str]:
        """What each `InputWarning` said when the inputs were read."""
        return ()

    @property
    def _held(self) -> Callable[[], list[list[str]]]:
        """For a book, what makes a table of its positions as they were read."""
        return list

    def _samples(self) -> dict[str, Array]:
        """Numbers by which a checkpoint knows the model's data, to within rounding."""
        return {}

    def _check_level(self, alpha: float) -> None:  # noqa: B027
        """Refuse a level for which the model has no answer."""


class BuiltIn(BaseModel):
    """A frozen dataclass whose payoff is in Rust, under the same name."""

    def _describe(self) -> Json:
        this: Any = self
        return {"kind": type(self).__name__, "parameters": dataclasses.asdict(this)}

    def _identity(self) -> str:
        digest = hashlib.sha256(json.dumps(self._describe()).encode()).hexdigest()
        return f"{type(self).__name__} with parameters {digest[:16]}"

    def _keep_real(self, name: str, **bounds: float) -> None:
        object.__setattr__(self, name, _checks.real(name, getattr(self, name), **bounds))


def builtin_engine(name: str, parameters: Json, work: int, *, mirrored: bool = True) -> Engine:
    """The engine of the Rust model `name`, whose scenario is one normal."""
    native = _core.Model.builtin(name, json.dumps(parameters))
    return native_engine(
        native, 1, 1, work, has_exact=True, mirrored=mirrored, from_normals=np.asarray
    )


def check_model(model: object) -> BaseModel:
    """The `model` of a public call."""
    if isinstance(model, BaseModel):
        return model
    if isinstance(model, type) and issubclass(model, BaseModel):
        raise TypeError(
            f"model must be an instance, not a class: call it, as in {model.__name__}()."
        )
    raise TypeError(
        "model must be a Model, a function under @jit or one of mlsa_rs.models, "
        f"got {_checks.shown(model)}."
    )


def wants_all(contributions: bool | str) -> bool:
    """Whether contributions are wanted of a model whose parts cannot be grouped."""
    if isinstance(contributions, str):
        raise ValueError(
            f"contributions={contributions!r} groups a book's positions by a column. For this "
            "model's own parts, pass contributions=True."
        )
    return contributions


def function_name(function: object) -> str | None:
    """The name under which a user's function is recorded."""
    if function is None:
        return None
    named = function if hasattr(function, "__qualname__") else type(function)
    return f"{getattr(named, '__module__', '')}.{getattr(named, '__qualname__', '')}"
