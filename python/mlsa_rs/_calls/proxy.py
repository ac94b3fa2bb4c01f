"""`Proxy`: a run's regression as a function of the factors alone, to keep and to hand on."""

import hashlib
import json
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import narwhals as nw
import numpy as np

from mlsa_rs import _checks, _core, _files
from mlsa_rs._errors import warn_of_input
from mlsa_rs._proxy import stored
from mlsa_rs._proxy.proxy import Folded
from mlsa_rs._tables import batches, files
from mlsa_rs._tables import scenarios as tables
from mlsa_rs._types import Array, Json

_FORMAT, _VERSION = "mlsa-rs proxy", 1
#: A factor is outside its range if it lies past an end by this share of the range. A larger sample
#: of the same scenarios reaches a little further.
_MARGIN = 0.1


@dataclass(frozen=True, eq=False)
class Inputs:
    """The numbers that a proxy reads of a scenario."""

    names: Sequence[str]
    #: The least and the largest value of each that the proxy learned from, in two rows.
    ranges: Array
    #: For each factor that is a text, its values. The proxy reads a code for each.
    texts: Mapping[str, Sequence[str]]
    #: The columns that only name a scenario, which count as zero.
    identifiers: Sequence[str]

    def _batch(self, scenarios: Any) -> Any:
        """One scenario may come as a mapping, or as a pandas series, from names to values."""
        if nw.dependencies.is_pandas_like_series(scenarios):
            by_name = scenarios.index.isin(self.names).any()
            scenarios = scenarios.to_dict() if by_name else scenarios.to_numpy()
        if isinstance(scenarios, Mapping):
            scenarios = {name: np.atleast_1d(values) for name, values in scenarios.items()}
        if isinstance(scenarios, Mapping) or files.is_path(scenarios):
            return tables.read(scenarios, "scenarios")[0]
        batch = batches.as_batch(scenarios)
        if not batch.shape:
            raise TypeError(
                f"scenarios must be a table or an array, got {_checks.shown(scenarios)}."
            )
        return batch

    def by_name(self, scenarios: Any) -> dict[str, Array]:
        """Each factor that the `scenarios` have. With none of our names, they go by their order."""
        batch = self._batch(scenarios)
        numbers = batches.factors(batch)
        titles = batches.factor_names(batch)
        if set(titles) & set(self.names):
            return dict(zip(titles, numbers.T, strict=False))
        if not self.names:
            return {"": np.zeros(len(batch))}
        if numbers.shape[1] != len(self.names):
            raise ValueError(
                f"The proxy reads {len(self.names)} numbers a scenario, but these scenarios have "
                f"{numbers.shape[1]}. Its factors are {_checks.shown(list(self.names))}."
            )
        return dict(zip(self.names, numbers.T, strict=True))

    def read(self, scenarios: Any) -> Array:
        columns = self.by_name(scenarios)
        zeros = np.zeros(len(next(iter(columns.values()))))
        columns |= dict.fromkeys(self.identifiers, zeros)
        if missing := [name for name in self.names if name not in columns]:
            raise ValueError(f"The scenarios have no column named {missing[0]!r}.")
        factors = np.column_stack([zeros, *(columns[name] for name in self.names)])[:, 1:]
        if (row := batches.first_bad_row(factors)) is not None:
            raise ValueError(f"The scenarios have a missing or infinite number in row {row}.")
        return factors

    def warn_outside(self, factors: Array) -> None:
        low, high = self.ranges
        room = _MARGIN * (high - low) + 1e-9 * np.abs(high)
        outside = (factors < low - room) | (factors > high + room)
        found = []
        for at, name in enumerate(self.names):
            if name in self.texts:
                known = np.isin(factors[:, at], batches.codes(np.array(self.texts[name], object)))
                found += [f"{name} has a value that it has not seen"] * (not known.all())
            elif outside[:, at].any():
                value = factors[outside[:, at].argmax(), at]
                found.append(f"{name} is {value:g}, and it saw {low[at]:g} to {high[at]:g}")
        if found:
            warn_of_input(
                f"The proxy is used outside the range that it learned from, where it may be far "
                f"off: {'; '.join(found[:5])}."
            )


@dataclass(frozen=True, eq=False)
class Function:
    """The loss is origin + unit * the mean of the folds."""

    folds: Folded
    origin: float
    unit: float

    def __call__(self, factors: Array) -> Array:
        return self.origin + self.unit * self.folds.mean(factors)

    def itself(self) -> "Function":
        return self


def _digest(content: Json) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


class Proxy:
    """The regression that a run ended with, as `result.proxy`. It has no error bar of its own.

    It reads the factors alone. If the run had your own proxy, it has learned from that, and does
    not call it.
    """

    def __init__(self, inputs: Inputs, fit: Callable[[], Function]) -> None:
        self._inputs, self._fit = inputs, fit

    @cached_property
    def _function(self) -> Function:
        return self._fit()

    @property
    def factors(self) -> tuple[str, ...]:
        """The names of the factors. Those of a plain array are "factor 0", "factor 1" and so on."""
        return tuple(it for it in self._inputs.names if it not in self._inputs.identifiers)

    def __call__(self, scenarios: Any) -> Array:
        """The approximate loss in each of some scenarios.

        A table's columns go by their names, and an array's by their order. An `InputWarning` names
        a factor that lies outside the range that the proxy learned from.
        """
        factors = self._inputs.read(scenarios)
        self._inputs.warn_outside(factors)
        return self._function(factors)

    def __repr__(self) -> str:
        terms = max(len(it.products) for it in self._function.folds.proxies)
        return f"<fitted proxy of {terms} terms>"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file, which `Proxy.load` opens with no model."""
        inputs, function = self._inputs, self._function
        content = {
            "factors": list(inputs.names),
            "ranges": inputs.ranges.tolist(),
            "texts": {name: list(values) for name, values in inputs.texts.items()},
            "identifiers": list(inputs.identifiers),
            "origin": float(function.origin),
            "unit": float(function.unit),
            "function": stored.to_json(function.folds),
        }
        head = {"format": _FORMAT, "format_version": _VERSION, "version": _core.__version__}
        whole = {**head, "sha256": _digest(content), "proxy": content}
        _files.write(_files.writable("path", path), json.dumps(whole, allow_nan=False).encode())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Proxy":
        """Read a file that `save` wrote."""
        if not files.is_path(path):
            raise TypeError(f"path must be a file's path, got {_checks.shown(path)}.")
        try:
            whole = json.loads(Path(os.path.expanduser(path)).read_bytes())
        except OSError as error:
            raise ValueError(f"{path} cannot be read: {error.strerror}.") from None
        except (ValueError, RecursionError):
            raise ValueError(f"{path} is damaged or cut short: it is not whole JSON.") from None
        if not isinstance(whole, dict) or whole.get("format") != _FORMAT:
            raise ValueError(f"{path} is not a proxy that this package saved.")
        if (version := whole.get("format_version")) != _VERSION:
            raise ValueError(
                f"{path} has format version {version}, and this release up to {_VERSION}."
            )
        if _digest(content := whole.get("proxy", {})) != whole.get("sha256"):
            raise ValueError(f"{path} is damaged: its content does not match its digest.")
        ranges = np.array(content["ranges"], np.float64)
        inputs = Inputs(content["factors"], ranges, content["texts"], content["identifiers"])
        function = Function(stored.of_json(content["function"]), content["origin"], content["unit"])
        return cls(inputs, function.itself)
