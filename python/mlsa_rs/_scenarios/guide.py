"""The user's own proxy, and how a scenario becomes the factors that the fitted one reads."""

import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import ModelError
from mlsa_rs._proxy.proxy import Folded
from mlsa_rs._scenarios import batches, columns
from mlsa_rs._tables import scenarios as tables
from mlsa_rs._types import Array


@dataclass(frozen=True)
class Guide:
    """A function from scenarios to approximate losses, with checks on what it returns."""

    function: Callable[[Any], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle refuses lambdas and closures.
        return _unpickle, (cloudpickle.dumps(self.function),)

    def __call__(self, batch: Any) -> Array:
        returned = self.function(batches.take(batch, np.arange(len(batch))))
        try:
            if np.iscomplexobj(returned):
                raise TypeError("they are complex")
            given = returned if isinstance(returned, np.ma.MaskedArray) else np.asarray(returned)
            losses = np.ma.filled(given.astype(np.float64, copy=False), np.nan)
        except (TypeError, ValueError) as error:
            raise ModelError(
                f"proxy must return real numbers, got {_checks.shown(returned)}: {error}"
            ) from error
        if losses.shape not in ((), (len(batch),), (len(batch), 1)):
            raise ModelError(
                f"proxy must return one loss for each of {len(batch)} scenarios, but returned "
                f"shape {losses.shape}."
            )
        losses = np.broadcast_to(losses.ravel(), len(batch))
        if not (fits := np.abs(losses) < 1e100).all():
            row = int(np.argmin(fits))
            raise ModelError(
                f"proxy returned {losses[row]} for the scenario {batches.show(batch, row)}"
            )
        return losses


def _unpickle(function: bytes) -> Guide:
    return Guide(pickle.loads(function))


@dataclass(frozen=True, eq=False)
class Reader:
    #: The numeric columns of a given table that are factors. None stands for all numbers.
    names: tuple[str, ...] | None = None
    #: The user's proxy: a function, or a column's title. Of an array of values, an empty title.
    guide: Guide | str | None = None
    #: Its columns of text that are factors, and the places of the numbers that are identifiers.
    texts: tuple[str, ...] | None = None
    identifiers: tuple[int, ...] = ()

    def plain(self, batch: Any) -> Array:
        """The factors, but for the user's proxy."""
        factors = batches.factors(batch, self.names, self.texts)
        if self.identifiers and factors.shape[1]:
            factors = factors.copy()
            factors[:, list(self.identifiers)] = 0
        return factors

    def __call__(self, batch: Any) -> Array:
        if self.guide is None:
            return self.plain(batch)
        if isinstance(self.guide, Guide):
            return np.column_stack([self.plain(batch), self.guide(batch)])
        if not self.guide:
            raise ValueError(
                "This proxy builds on yours, which was given as an array, and so is unknown in "
                "other scenarios. Give yours as a function, or as a column's name."
            )
        return np.column_stack(
            [self.plain(batch), columns.read("proxy", self.guide, batch, None)[0]]
        )


@dataclass(frozen=True, eq=False, repr=False)
class FittedProxy:
    """The regression that a run ended with. It steers the run, and has no error bar of its own."""

    _proxy: Folded
    _origin: float
    _unit: float
    _reader: Reader

    def __call__(self, scenarios: Any) -> Array:
        """The approximate loss in each of some scenarios, laid out as the model's are."""
        factors = self._reader(tables.read(scenarios)[0])
        if factors.shape[1] != (width := self._proxy.width):
            guided = self._reader.guide is not None
            raise ValueError(
                f"The proxy reads {width - guided} numbers a scenario, but these "
                f"scenarios have {factors.shape[1] - guided}."
            )
        return self._origin + self._unit * self._proxy.mean(factors)

    def __repr__(self) -> str:
        return f"<fitted proxy of {max(len(each.products) for each in self._proxy.proxies)} terms>"
