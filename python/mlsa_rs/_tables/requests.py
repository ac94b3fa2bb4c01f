"""The file in which a job asks an engine for means."""

import csv
import io
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlsa_rs._tables import cells
from mlsa_rs._types import Indices

OWN = ("line", "paths", "seed")


def as_text(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else "" if cells.is_blank(cell) else cell


def as_written(cell: Any) -> Any:
    """Undoes `as_text`."""
    return cell[1:] if isinstance(cell, str) and as_text(cell[1:]) == cell else cell


def whole(values: Any) -> Any:
    """A column of floats as integers, if it holds only those."""
    if values.dtype.kind != "f" or (np.abs(values) >= 2**53).any() or (values % 1).any():
        return values
    return values.astype(np.int64)


def titled(columns: Mapping[str, Any]) -> dict[str, Any]:
    """The scenarios' `columns` by their titles in a request, where ours come first."""
    return {
        f"scenario_{name}" if cells.tidy(name) in OWN else name: it for name, it in columns.items()
    }


def row_title(columns: Mapping[str, Any]) -> str:
    """The title of the column that says which scenario a line is."""
    taken, title = set(map(cells.tidy, columns)), "row"
    while title in taken:
        title = f"scenario_{title}"
    return title


def text(own: tuple[Indices, Indices, Indices], columns: Mapping[str, Any], rows: Indices) -> bytes:
    """A CSV file with our `own` columns, and then these `rows` of the scenarios' `columns`."""
    return as_csv([*OWN, *columns], [*own, *(values[rows] for values in columns.values())])


def as_csv(titles: Sequence[str], columns: Sequence[Any]) -> bytes:
    writer = csv.writer(file := io.StringIO())
    writer.writerow(map(as_text, titles))
    lists = (map(as_text, it.tolist()) if it.dtype.kind in "OU" else it.tolist() for it in columns)
    writer.writerows(zip(*lists, strict=True))
    return file.getvalue().encode()
