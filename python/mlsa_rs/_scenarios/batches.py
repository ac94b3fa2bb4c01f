"""Batches of scenarios as users hold them: arrays, or pandas or Polars frames."""

import hashlib
import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from mlsa_rs._types import Array, Indices

#: Wider scenarios are kept from the proxy, whose fit would cost more than it saves.
MOST_FACTORS = 1024
#: Where an object lies in memory is no part of its value.
_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")


def _is_frame(batch: object) -> bool:
    return type(batch).__module__.partition(".")[0] in ("pandas", "polars")


def as_batch(value: object) -> Any:
    """A frame as it is, and anything else as an array."""
    return value if _is_frame(value) and hasattr(value, "columns") else np.asarray(value)


def take(batch: Any, rows: Indices) -> Any:
    """A copy of some rows, which the user's code is free to overwrite."""
    if isinstance(batch, np.ndarray):
        return batch.take(rows, axis=0)
    return batch.iloc[rows].copy() if hasattr(batch, "iloc") else batch[rows]


def width(batch: Any) -> int:
    """Roughly, the numbers in one scenario."""
    if isinstance(batch, np.ndarray):
        return max(batch[:1].size * max(batch.itemsize // 8, 1), 1)
    return len(batch.columns)


def numbers(batch: Any) -> Array:
    """The numeric part of each scenario, as a row."""
    if isinstance(batch, np.ndarray) and not batch.dtype.names:
        if batch.dtype.kind not in "biuf":
            return np.empty((len(batch), 0))
        return np.ascontiguousarray(batch.reshape(len(batch), -1), dtype=np.float64)
    if isinstance(batch, np.ndarray):
        columns = [batch[name] for name in batch.dtype.names or ()]
    elif hasattr(batch, "iloc"):
        return np.ascontiguousarray(batch.select_dtypes(["number", "bool"]).astype(np.float64))
    else:
        columns = [column.to_numpy() for column in batch.get_columns()]
    return np.hstack([np.empty((len(batch), 0)), *map(numbers, columns)])


def factors(batch: Any) -> Array:
    """The numbers that a proxy may read."""
    every = numbers(batch)
    return every[:, :0] if every.shape[1] > MOST_FACTORS else every


def first_bad_row(values: Array) -> int | None:
    """The first row that holds NaN or an infinity."""
    finite = np.isfinite(values)
    return None if finite.all() else int(np.argmin(finite.all(axis=1)))


def show(batch: Any, row: int) -> str:
    """One scenario, for an error message."""
    if isinstance(batch, np.ndarray):
        return np.array2string(np.asarray(batch[row]), threshold=12, separator=", ")
    cells = batch.iloc[row].to_dict() if hasattr(batch, "iloc") else batch.row(row, named=True)
    return str(dict(list(cells.items())[:12]))


def labels(batch: Any, rows: Indices) -> list[Any]:
    """The names of some rows: a pandas frame's index, and otherwise their positions."""
    return list(batch.index[rows].tolist() if hasattr(batch, "iloc") else rows.tolist())


def concatenate(parts: Sequence[Any]) -> Any:
    """Batches of one kind, one after the other."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    library = sys.modules["pandas" if hasattr(parts[0], "iloc") else "polars"]
    return library.concat(parts)


def digest(batch: Any) -> str:
    """The SHA-256 of the scenarios' numbers, for an audit."""
    return hashlib.sha256(numbers(batch).astype("<f8").tobytes()).hexdigest()


def _columns(batch: Any) -> list[tuple[str, Any]]:
    if not isinstance(batch, np.ndarray):
        return [(str(name), batch[name].to_numpy()) for name in batch.columns]
    if batch.dtype.names:
        return [(name, batch[name]) for name in batch.dtype.names]
    return [("", batch)]


def signature(batch: Any) -> Array:
    """A few numbers that any change to a table alters, and a processor's rounding does not.

    Each column of floats gives a sum with random weights. All else goes into a hash.
    """
    text, sums = hashlib.sha256(repr(batch.shape).encode()), []
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(batch))
    for name, values in _columns(batch):
        text.update(name.encode())
        if values.dtype.kind == "f":
            flat = values.reshape(len(batch), -1).astype(np.float64)
            sizes = np.sqrt((flat**2).mean(axis=0) * len(batch)) + 1e-300
            sums += [weights @ (flat - flat[0]) / sizes / len(batch) ** 0.5, np.log(sizes) / 100]
        else:
            text.update(_ADDRESS.sub("", repr(values.tolist())).encode())
    return np.concatenate([np.frombuffer(text.digest(), np.uint8) / 255, *sums])
