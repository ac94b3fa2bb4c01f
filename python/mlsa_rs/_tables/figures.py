"""A file's columns as numbers, however they are spelled."""

import datetime as dt
import re
from typing import Any

import numpy as np

from mlsa_rs._errors import import_extra
from mlsa_rs._tables import cells

_UNREADABLE = re.compile(r"(#|Err:).* in cell [A-Z]+\d+")


def holds_numbers(column: Any) -> bool:
    """Whether most of a column is numbers."""
    if column.dtype.kind != "O":
        return bool(column.dtype.kind in "fiu")
    some = column.dropna()
    sample = some.iloc[:: len(some) // 50 + 1]
    others = (bool, dt.date, dt.time, dt.timedelta)
    found = (
        cells.is_number(it) if isinstance(it, str) else not isinstance(it, others) for it in sample
    )
    return sum(found) > len(sample) / 2


def numbers(what: str, column: Any, marks: set[str]) -> Any:
    """The column as floats, with NaN for its empty cells. Any other cell is refused."""
    if column.dtype.kind in "fiu":
        return column.astype(np.float64)
    pandas, some = import_extra("pandas", "tables"), column.dropna().astype(object)
    texts = np.array([isinstance(cell, str) for cell in some], bool)
    # A point is the decimal mark only where the table shows that it is.
    unsure = texts & (marks != {"."}) & np.array(["." in str(cell) for cell in some], bool)
    plain = pandas.to_numeric(some.where(texts & ~unsure), errors="coerce").notna().to_numpy()
    values = np.full(len(some), np.nan)
    values[plain] = [float(cell) for cell in some[plain]]
    for at, (row, cell) in zip(np.flatnonzero(~plain), some[~plain].items(), strict=True):
        try:
            if not cells.is_blank(cell):
                values[at] = cells.number(cell, marks) if isinstance(cell, str) else float(cell)
        except ValueError as error:
            raise ValueError(f"{what}, row {row}: {column.name} {error}") from None
        except TypeError:
            raise ValueError(
                f"{what}, row {row}: {column.name} must be a number, got {cell}."
            ) from None
    return pandas.Series(values, some.index, name=column.name).reindex(column.index)


def marks_of(frame: Any, known: set[str]) -> set[str]:
    """The decimal marks of a frame's text, or else those `known` of its file."""
    texts = (frame.iloc[:5000, at] for at, kind in enumerate(frame.dtypes) if kind.kind == "O")
    return cells.decimal_marks(cell for column in texts for cell in column) or known


def with_numbers(what: str, frame: Any, known: set[str]) -> Any:
    """The frame with its columns of mostly numbers as numbers. Other columns are labels."""
    marks, frame = marks_of(frame, known), frame.copy(deep=False)
    for name in [name for name, kind in frame.dtypes.items() if kind.kind == "O"]:
        if holds_numbers(column := frame[name]):
            frame[name] = numbers(what, column, marks)
            continue
        for row, cell in column.drop_duplicates().items():
            if isinstance(cell, str) and " in cell " in cell and _UNREADABLE.fullmatch(cell):
                raise ValueError(f"{what}, row {row}: {name} is {cell}.")
    return frame
