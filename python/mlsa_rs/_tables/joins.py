"""Several tables of the same scenarios as one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._errors import import_extra
from mlsa_rs._tables import cells
from mlsa_rs._tables.generators import Column, Table

#: Titles that say nothing of what a column holds.
_PLAIN = {"value", "values", "val", "result", "wert", "level", "column_1", "column_2"}


class Joined(NamedTuple):
    frame: Any
    #: The columns that may be names, as they were written.
    written: dict[str, Any]
    #: For each column, the name of its table and its title there.
    origins: Mapping[str, tuple[str, str]] = {}


def _are_parts(tables: Sequence[Table]) -> bool:
    """Whether the tables have the same columns, for different trials."""
    shapes = {tuple(column[:2] for column in table.columns) for table in tables}
    index = tables[0].index.append([table.index for table in tables[1:]])
    return len(shapes) == 1 and all(table.labelled for table in tables) and index.is_unique


def _stacked(tables: Sequence[Table]) -> Table:
    columns = [
        each[0]._replace(values=np.concatenate([column.values for column in each]))
        for each in zip(*(table.columns for table in tables), strict=True)
    ]
    names = set.intersection(*(set(table.written) for table in tables))
    written = {name: np.concatenate([table.written[name] for table in tables]) for name in names}
    index = tables[0].index.append([table.index for table in tables[1:]])
    return Table("", index, True, columns, written)


def _aligned(table: Table, first: Table) -> Table:
    """The `table` with its rows in the order of the `first`."""
    if not (table.labelled and first.labelled):
        if len(table.index) != len(first.index):
            raise ValueError(
                f"{table.name} has {len(table.index):,} scenarios and {first.name} has "
                f"{len(first.index):,}, so they cannot be joined row by row. Name the column that "
                "tells the scenarios in key=."
            )
        return table
    ours, theirs = table.index, first.index
    if ours.dtype != theirs.dtype:
        # A spreadsheet may have taken the leading zeros from one file's labels.
        ours, theirs = (index.astype(str).str.lstrip("0") for index in (ours, theirs))
    for has, lacks, labels, others in ((first, table, theirs, ours), (table, first, ours, theirs)):
        if len(missing := has.index[~labels.isin(others)]):
            raise ValueError(
                f"{lacks.name} has no scenario {missing[0]}, which {has.name} has "
                f"({len(missing):,} are missing)."
            )
    order = ours.get_indexer(theirs)
    return table._replace(
        columns=[column._replace(values=column.values[order]) for column in table.columns],
        written={name: values[order] for name, values in table.written.items()},
    )


def _without_repeats(tables: Sequence[Table]) -> list[Table]:
    """A column that several tables have alike, as their labels, is kept once."""
    seen: dict[tuple[str, str | None], Any] = {}
    found = []
    for table in tables:
        again = {
            it[:2]
            for it in table.columns
            if it.variable and np.array_equal(seen.get(it[:2], ()), it.values)
        }
        # Two variables may well start from the same value.
        again -= {
            (name, step)
            for name, step in again
            if any(it.variable == name and it[:2] not in again for it in table.columns)
        }
        found.append(table._replace(columns=[it for it in table.columns if it[:2] not in again]))
        seen = {it[:2]: it.values for it in table.columns} | seen
    return found


def _variables(table: Table, shared: set[str], *, named: bool, alone: bool) -> dict[str, str]:
    """The name of each of a table's variables. With `named`, the user has named the table."""
    own = list(dict.fromkeys(column.variable for column in table.columns))
    values = [name for name in own if not cells.names_scenarios(name)]
    names = {}
    for name in own:
        if not name or (values == [name] and (named or (not alone and cells.tidy(name) in _PLAIN))):
            names[name] = table.name
        elif not alone and (name in shared or cells.is_number(name)):
            names[name] = table.name if values == [name] else f"{table.name} {name}"
        else:
            names[name] = name
    return names


def _title(variable: str, column: Column, *, single: bool) -> str:
    return variable if single or column.step is None else f"{variable}[{column.step}]"


def joined(tables: Sequence[Table], *, named: bool, single: bool) -> Joined:
    """With `single`, there is one step, and so no column's name has it."""
    if len(tables) > 1 and _are_parts(tables):
        tables, named = [_stacked(tables)._replace(name=tables[0].name)], False
    first = next((table for table in tables if table.labelled), tables[0])
    tables = _without_repeats([_aligned(table, first) for table in tables])
    counts = Counter(name for table in tables for name in {it.variable for it in table.columns})
    shared, columns = {name for name, count in counts.items() if count > 1}, {}
    written: dict[str, Any] = {}
    origins = {}
    for table in tables:
        names = _variables(table, shared, named=named, alone=len(tables) == 1)
        written |= {names[name]: it for name, it in table.written.items() if name in names}
        for column in table.columns:
            if (title := _title(names[column.variable], column, single=single)) in columns:
                raise ValueError(
                    f"Two columns would be named {title}. Pass the tables in a dict, by name."
                )
            columns[title], origins[title] = column.values, (table.name, column.variable)
    frame = import_extra("pandas", "tables").DataFrame(columns, first.index)
    return Joined(frame, written, origins)
