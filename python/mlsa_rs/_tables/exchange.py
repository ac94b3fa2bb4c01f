"""The files that a job and an engine exchange."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import narwhals as nw
import numpy as np

from mlsa_rs._tables import cells, rows
from mlsa_rs._types import Array, Indices

_RESULT_COLUMNS = {"line": (), "loss": ("mean_loss", "losses"), "seed": ()}


def as_text(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else "" if cells.is_blank(cell) else cell


def request_file(own: dict[str, Indices], scenarios: Any) -> bytes:
    """A CSV file with our `own` columns, and then those of a frame of `scenarios`."""
    frame, text = nw.from_native(scenarios, eager_only=True), io.StringIO()
    names = [f"scenario_{name}" if cells.tidy(name) in own else name for name in frame.columns]
    writer = csv.writer(text)
    writer.writerow([*own, *map(as_text, names)])
    ours = zip(*(column.tolist() for column in own.values()), strict=True)
    writer.writerows([*a, *map(as_text, b)] for a, b in zip(ours, frame.iter_rows(), strict=True))
    return text.getvalue().encode()


def result_columns(parts: Sequence[str]) -> list[str]:
    """The columns of a file of results that hold the means."""
    names = [cells.tidy(name) for name in parts]
    for part, name in zip(parts, names, strict=True):
        if not name or names.count(name) > 1 or name in ("line", "seed", "paths"):
            raise ValueError(f"The part {part!r} could not be told from another column. Rename it.")
    return names or ["loss"]


def read_results(paths: Sequence[str], parts: Sequence[str]) -> tuple[Indices, Array, Array | None]:
    """The lines that have a loss in these files, those losses, and their seeds if all have one.

    With `parts`, each line has a row of losses.
    """
    found, names = [], result_columns(parts)
    known = {"line": (), "seed": (), **dict.fromkeys(names, ())} if parts else _RESULT_COLUMNS
    for path in paths:
        table = rows.read(path, path, known, ())
        lacking = not set(names) <= set(table.columns)
        if lacking and not parts and {"value", "pv", "npv", "price"} & set(table.columns):
            raise ValueError(
                f"{path} has values, and no column named loss. A loss is today's value less the "
                "scenario's."
            )
        for row in table.rows:
            if any(map(cells.is_total, row.cells.values())) and not cells.readings(
                str(row.cells.get("line"))
            ):
                continue
            if lacking or any(name in row.cells for name in names):
                line = row.number("line", least=0, most=2**53)
                if not line.is_integer():
                    raise row.error(f"line must be a whole number, got {line:g}.")
                found.append((line, row.number("seed", 0.0), *map(row.number, names)))
    lines, seeds, *losses = np.array(found).reshape(-1, 2 + len(names)).T
    means = np.column_stack(losses) if parts else losses[0]
    return lines.astype(np.intp), means, seeds if seeds.all() else None
