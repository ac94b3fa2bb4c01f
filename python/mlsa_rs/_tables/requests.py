"""The file in which a job asks an engine for means."""

import csv
import io
from collections.abc import Mapping
from typing import Any

from mlsa_rs._tables import cells
from mlsa_rs._types import Indices

OWN = ("line", "paths", "seed")


def as_text(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else "" if cells.is_blank(cell) else cell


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
    writer = csv.writer(file := io.StringIO())
    writer.writerow([*OWN, *map(as_text, columns)])
    theirs = (
        list(map(as_text, values[rows].tolist()))
        if values.dtype.kind in "OU"
        else values[rows].tolist()
        for values in columns.values()
    )
    writer.writerows(zip(*(column.tolist() for column in own), *theirs, strict=True))
    return file.getvalue().encode()
