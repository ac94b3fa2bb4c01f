"""Reads users' tables: pandas or Polars frames, dicts of columns, or lists of dicts."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from mlsa_rs import _checks


def tidy(text: object) -> str:
    """A column's or a kind's name, whatever its letter case and spaces."""
    return "_".join(str(text).replace("\ufeff", "").replace("-", " ").lower().split())


def label(value: object) -> str:
    """An asset's name. An empty row makes pandas turn 7 into 7.0."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return str(value).strip()


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not value.strip()
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


@dataclass(frozen=True)
class Row:
    """A table's row without its blank cells. Its errors say where it is."""

    place: str
    cells: dict[str, Any]

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.place}: {problem}")

    def cell(self, column: str) -> Any:
        if column not in self.cells:
            raise self.error(f"{column} is missing.")
        return self.cells[column]

    def number(self, column: str, **bounds: float) -> float:
        value = self.cell(column)
        if isinstance(value, str | Decimal):
            text = str(value).strip()
            try:
                value = float(text[:-1]) / 100 if text.endswith("%") else float(text)
            except ValueError:
                raise self.error(
                    f"{column} must be a number such as 1234.5, got {text!r}."
                ) from None
        try:
            return _checks.real(column, value, **bounds)
        except (TypeError, ValueError) as error:
            raise self.error(str(error)) from None

    def fraction(self, column: str, limit: float, **bounds: float) -> float:
        """A number that is surely in percent if it is past `limit`."""
        value = self.number(column, **bounds)
        if abs(value) > limit:
            raise self.error(f"{column} is {value:g}. For {value:g}%, write {value / 100:g}.")
        return value


def _records(name: str, table: Any) -> Iterable[tuple[Any, Iterable[tuple[Any, Any]]]]:
    """Each row's label and its (column, value) pairs."""
    if hasattr(table, "itertuples"):
        index = table.index.name
        columns = [index if index not in table.columns else None, *table.columns]
        return ((row[0], zip(columns, row, strict=True)) for row in table.itertuples(name=None))
    if hasattr(table, "to_dicts"):
        table = table.to_dicts()
    elif isinstance(table, Mapping):
        lists = {
            key: list(column)
            for key, column in table.items()
            if np.iterable(column) and not isinstance(column, str)
        }
        lengths = {key: len(column) for key, column in lists.items()}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"The columns of {name} differ in length: {lengths}.")
        count = max(lengths.values(), default=1)
        table = [{**table, **{key: lists[key][row] for key in lists}} for row in range(count)]
    if not isinstance(table, list | tuple) or not all(isinstance(row, Mapping) for row in table):
        raise TypeError(
            f"{name} must be a pandas or Polars frame, a dict of columns or a list of dicts, "
            f"got {_checks.shown(table)}."
        )
    return enumerate(row.items() for row in table)


def read(name: str, table: object, columns: Iterable[str]) -> list[Row]:
    """The rows that have anything in `columns`."""
    wanted, rows = set(columns), []
    for index, pairs in _records(name, table):
        row = Row(f"{name}, row {index}", {})
        for key, value in pairs:
            if (column := tidy(key)) in wanted and not is_blank(value):
                if column in row.cells:
                    raise row.error(f"there are two columns named {column}.")
                row.cells[column] = value
        if row.cells:
            rows.append(row)
    if not rows:
        raise ValueError(f"{name} has no rows with the columns {', '.join(sorted(wanted))}.")
    return rows
