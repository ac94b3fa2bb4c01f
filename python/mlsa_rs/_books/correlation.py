"""Reads a correlation as a number, a matrix, or a matrix with labels."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._books.instruments import find
from mlsa_rs._errors import warn_of_input
from mlsa_rs._tables import cells, files
from mlsa_rs._tables.cells import is_blank, label
from mlsa_rs._types import Array

#: Differences and negative eigenvalues below this are rounding.
_ROUNDING = 1e-9
#: An entry may be off by this much for having been written with few digits. A repair that moves one
#: by more than the second is warned of, and one that would move it by the third is refused.
_DIGITS, _NOTICED, _BROKEN = 1e-6, 1e-4, 0.02


def _cells(table: Any, names: Sequence[str]) -> list[tuple[Any, list[tuple[Any, Any]]]] | None:
    """Each column's label with its (row label, value) pairs, or None if there are no labels."""
    if isinstance(table, Mapping):
        if all(isinstance(column, Mapping) for column in table.values()):
            return [(key, list(column.items())) for key, column in table.items()]
        columns = {key: list(column) for key, column in table.items()}
    elif hasattr(table, "columns"):
        columns = {key: table[key].to_list() for key in table.columns}
    else:
        return None
    texts = [key for key, column in columns.items() if any(isinstance(x, str) for x in column)]
    index = list(getattr(table, "index", ()))
    if texts:
        rows = columns.pop(texts[0])
    elif index and (index != list(range(len(index))) or set(index) == set(columns)):
        rows = index
    else:
        rows = list(columns)
    unnamed = (list(range(len(columns))), [f"column_{at}" for at in range(len(columns))])
    if list(columns) in unnamed and not set(names) <= set(map(label, columns)):
        return None
    return [(key, list(zip(rows, column, strict=True))) for key, column in columns.items()]


def _from_file(path: Any) -> Any:
    """A file's matrix as a dict of columns, or as rows if it has no labels."""
    sheet = files.read("correlation", path)

    def read(cell: Any) -> Any:
        is_number = isinstance(cell, str) and cells.readings(cell)
        return cells.number(cell, sheet.marks) if is_number else cell

    frame = sheet.frame.map(read)
    return frame.to_dict("list") if sheet.has_header else frame.to_numpy()


def _mended(matrix: Array, names: Sequence[str]) -> Array:
    """The matrix without its negative eigenvalues, scaled back to ones on the diagonal."""
    values, vectors = np.linalg.eigh(matrix)
    if values[0] >= -_ROUNDING * len(names):
        return matrix
    mended = (vectors * np.maximum(values, 0)) @ vectors.T
    mended /= np.sqrt(np.outer(np.diag(mended), np.diag(mended)))
    problem = (
        f"correlation is not positive semidefinite: its smallest eigenvalue is {values[0]:.4g}."
    )
    if (moved := np.abs(mended - matrix).max()) > _BROKEN:
        raise ValueError(problem)
    if moved > _NOTICED:
        warn_of_input(f"{problem} It was mended, which moved an entry by {moved:.2g}.")
    return np.asarray(mended)


def _matrix(correlation: Any, names: Sequence[str]) -> Array:
    if isinstance(correlation, numbers.Real):
        value = _checks.real("correlation", correlation, least=-1, most=1)
        return np.where(np.eye(len(names), dtype=bool), 1.0, value)
    if files.is_path(correlation):
        correlation = _from_file(correlation)

    def name(cell: object) -> str:
        return find(label(cell), names) or label(cell)

    try:
        columns = _cells(correlation, names)
        if columns is None:
            return np.array(correlation, dtype=np.float64)
        pairs = [
            ((name(row), name(key)), float(value))
            for key, column in columns
            for row, value in column
            if not is_blank(value)
        ]
    except (TypeError, ValueError, OverflowError) as error:
        raise TypeError(
            f"correlation must be a number or a square matrix of numbers: {error}"
        ) from None
    known = dict(pairs)
    if len(known) < len(pairs):
        raise ValueError("correlation has a label twice.")
    # One triangle is enough.
    known = {(column, row): value for (row, column), value in known.items()} | known
    try:
        return np.array([[known[row, column] for column in names] for row in names])
    except KeyError as error:
        raise ValueError(f"correlation has no entry for the assets {error.args[0]}.") from None


def read(correlation: object, names: Sequence[str]) -> tuple[Array, Array]:
    """The matrix in the order of `names`, and its symmetric square root."""
    matrix = _matrix(correlation, names)
    if matrix.shape != (len(names),) * 2:
        raise ValueError(f"correlation must be {len(names)} by {len(names)}, got {matrix.shape}.")
    for wrong, rule in (
        (~(np.abs(matrix) <= 1 + _DIGITS), "lie between -1 and 1"),
        (np.diag(~np.isclose(np.diag(matrix), 1, 0, _DIGITS)), "have ones on its diagonal"),
        (~np.isclose(matrix, matrix.T, 0, 2 * _DIGITS), "be symmetric"),
    ):
        if wrong.any():
            row, column = np.argwhere(wrong)[0]
            raise ValueError(
                f"correlation must {rule}, but is {matrix[row, column]:g} "
                f"for {names[row]} and {names[column]}."
            )
    matrix = _mended(matrix, names)
    values, vectors = np.linalg.eigh(matrix)
    return matrix, (vectors * np.sqrt(np.where(values > 1e-12, values, 0))) @ vectors.T
