"""Batches of scenarios as users hold them: arrays, or pandas or Polars frames."""

from typing import Any

import numpy as np

from mlsa_rs._types import Array, Indices

#: Wider scenarios are kept from the proxy, whose fit would cost more than it saves.
MOST_FACTORS = 1024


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
