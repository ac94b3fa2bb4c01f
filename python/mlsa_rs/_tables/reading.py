"""`read_scenarios`: a scenario generator's files, as one row a scenario."""

import numbers
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import import_extra
from mlsa_rs._tables import cells, files, generators, scenarios
from mlsa_rs._tables.generators import Wanted
from mlsa_rs._tables.grid import Grid, Held
from mlsa_rs._tables.rows import frame_of


def _listed(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _column(name: str, value: object) -> str | int:
    if isinstance(value, bool) or not isinstance(value, str | numbers.Integral):
        raise TypeError(
            f"{name} must be a column's name, or its place from 0, got {_checks.shown(value)}."
        )
    return value if isinstance(value, str) else int(value)


def _wanted(key: Any, step: Any, variable: Any, at: Any, columns: Any) -> Wanted:
    if key is None and (step is not None or variable is not None):
        raise ValueError("step and variable need key, the column that tells the trials apart.")
    wanted = Wanted(
        None if key is None else _column("key", key),
        None if step is None else _column("step", step),
        [] if variable is None else [_column("variable", each) for each in _listed(variable)],
        None if at is None else _listed(at),
        at is not None and (isinstance(at, str) or not np.iterable(at)),
        None if columns is None else [str(each) for each in _listed(columns)],
    )
    if wanted.at == [] or wanted.columns == []:
        raise ValueError(f"{'at' if wanted.at == [] else 'columns'} is empty. For all, pass None.")
    return wanted


def _is_source(value: object) -> bool:
    return files.is_path(value) or frame_of(value) is not None or isinstance(value, Mapping)


def _held(table: Any) -> Held:
    """A table in memory. Its rows count from 0, and an index that has a name is a column."""
    pandas = import_extra("pandas", "tables")
    if not nw.dependencies.is_pandas_dataframe(table):
        if (frame := frame_of(table)) is not None:
            table = {column.name: column.to_numpy() for column in frame.iter_columns()}
        elif not isinstance(table, Mapping | np.ndarray | list):
            raise TypeError(f"source must be a table or a file, got {_checks.shown(table)}.")
        table = pandas.DataFrame(table)
    if any(name is not None and name not in table.columns for name in table.index.names):
        table = table.reset_index()
    elif table.index.dtype.kind == "O" and table.index.nlevels == 1 and table.index.name is None:
        table = table.reset_index(names="")
    frame = table.reset_index(drop=True).set_axis(range(table.shape[1]), axis=1)
    return Held(frame, [cells.label(title) for title in table.columns], marks={"."})


def _grids(source: Any, wanted: Wanted) -> tuple[list[tuple[str, object, Grid]], bool]:
    """Each table's name, what messages call it, and its cells. And whether the user named them."""
    named = isinstance(source, Mapping) and all(
        _is_source(each) or np.ndim(each) == 2 for each in source.values()
    )
    several = isinstance(source, list | tuple) and not all(isinstance(it, Mapping) for it in source)
    sources = source.items() if named else [(None, it) for it in (source if several else [source])]
    labels = wanted.key, wanted.step, *wanted.variables
    names = {cells.tidy(each) for each in labels if isinstance(each, str)}
    found: list[tuple[str, object, Grid]] = []
    for at, (name, each) in enumerate(sources):
        if not files.is_path(each):
            title = f"table {at + 1}" if name is None else str(name)
            found.append((title, title, _held(each)))
            continue
        with files.reading("source", each):
            grids = files.grids(each, names, 1, commented=True)
            if not grids or (wanted.key is None and len(grids) > 1):
                files.only(grids)
        for own, grid in grids:
            title = own if name is None else str(name) if len(grids) == 1 else f"{name} {own}"
            found.append((title, each if len(grids) == 1 else f"{each} ({own})", grid))
    if not found:
        raise ValueError("source has no table in it.")
    return found, named


def _refuse_unused(wanted: Wanted, grid: Grid) -> None:
    titles = ", ".join(files.titles_of(grid)[:12])
    for name, value in (("step=", wanted.step), ("variable=", wanted.variables or None)):
        if value is not None and name not in wanted.found:
            raise ValueError(
                f"{name}{_listed(value)[0]!r} is no column of the table, which has {titles}."
            )
    if wanted.at is not None and "at=" not in wanted.found:
        raise ValueError(
            f"at= needs step=, or columns whose titles are steps. The table has {titles}."
        )
    for name in wanted.columns or ():
        if cells.tidy(name) not in wanted.found and cells.tidy(name) != cells.tidy(wanted.key):
            raise ValueError(
                f"columns has {name!r}, which is no variable of the table. It has {titles}."
            )


def _own_key(wanted: Wanted, grid: Grid) -> Wanted:
    """One of several tables may have its own title for the key, as Scenario and Stress are."""
    if wanted.key is None or wanted.place(grid, wanted.key) is not None:
        return wanted
    return replace(wanted, key=0) if cells.names_scenarios(files.titles_of(grid)[0]) else wanted


def as_it_stands(source: Any, *arguments: Any) -> generators.Joined:
    """The joined tables, which may have gaps."""
    wanted = _wanted(*arguments)
    grids, named = _grids(source, wanted)
    alone = len(grids) == 1 and not named
    keyed = any(wanted.place(grid, wanted.key) is not None for *_, grid in grids)
    tables = [
        generators.read(*each, _own_key(wanted, each[2]) if keyed else wanted, alone=alone)
        for each in grids
    ]
    _refuse_unused(wanted, grids[0][2])
    found = generators.joined(tables, named=named, single=wanted.single, keyed=keyed)
    if (key := wanted.place(grids[0][2], wanted.key)) is not None:
        found.frame.index.name = files.titles_of(grids[0][2])[key]
    return found


def read(source: Any, *arguments: Any) -> generators.Joined:
    """`read_scenarios`, with the columns that may be names as they were written."""
    found = as_it_stands(source, *arguments)
    frame = scenarios.tidied(nw.from_native(found.frame, eager_only=True), "source")
    kept = slice(None) if len(frame) == len(found.frame) else found.frame.index.isin(frame.index)
    return generators.Joined(
        frame, {name: values[kept] for name, values in found.written.items()}, found.origins
    )


def titles(source: Any) -> set[str]:
    """The tidied titles of a file's tables."""
    grids = _grids(source, _wanted(None, None, None, None, None))[0]
    return {cells.tidy(title) for *_, grid in grids for title in files.titles_of(grid)}


def read_scenarios(
    source: Any,
    *,
    key: str | int | None = None,
    step: str | int | None = None,
    variable: str | int | Iterable[str | int] | None = None,
    at: Any = None,
    columns: Iterable[str] | None = None,
) -> Any:
    """Read a scenario generator's output as a pandas frame with one row a scenario.

    Parameters
    ----------
    source
        A table or a file. Several, in a list or in a dict by name, are joined on `key`, or on a
        column that has the same distinct values in each, or else row by row.
        A table that holds one variable gives it its name.
    key
        The column that tells the trials apart. It becomes the index. Where there is no header, name
        a column by its place, from 0.
    step
        The column of the time step, if the table has a row for each trial and step.
    variable
        The column, or the columns, that name the variable, if the table has a row for each trial
        and variable. Without `step`, the other columns' titles are the steps.
    at
        One step, which leaves the columns their names. Or several, or None for all, which gives
        columns such as `Equity[12]`, in order of time. A step is a number, a date or a label.
    columns
        The variables to load, by default all.

    Examples
    --------
    >>> table = {"Trial": [1, 1, 2, 2], "Month": [0, 12, 0, 12], "Equity": [100, 93, 100, 108]}
    >>> read_scenarios(table, key="Trial", step="Month", at=12)["Equity"].tolist()
    [93, 108]
    >>> list(read_scenarios(table, key="Trial", step="Month"))
    ['Equity[0]', 'Equity[12]']
    """
    return read(source, key, step, variable, at, columns).frame
