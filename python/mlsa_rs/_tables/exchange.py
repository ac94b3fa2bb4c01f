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


def read_results(paths: Sequence[str]) -> tuple[Indices, Array, Array | None]:
    """The lines that have a loss in these files, those losses, and their seeds if all have one."""
    found = []
    for path in paths:
        table = rows.read(path, path, _RESULT_COLUMNS, ())
        if "loss" not in table.columns and {"value", "pv", "npv", "price"} & set(table.columns):
            raise ValueError(
                f"{path} has values, and no column named loss. A loss is today's value less the "
                "scenario's."
            )
        for row in table.rows:
            if any(map(cells.is_total, row.cells.values())) and not cells.readings(
                str(row.cells.get("line"))
            ):
                continue
            if "loss" in row.cells or "loss" not in table.columns:
                line, loss = row.number("line", least=0, most=2**53), row.number("loss")
                if not line.is_integer():
                    raise row.error(f"line must be a whole number, got {line:g}.")
                found.append((line, loss, row.number("seed", 0.0)))
    lines, losses, seeds = np.array(found).reshape(-1, 3).T
    return lines.astype(np.intp), losses, seeds if seeds.all() else None
