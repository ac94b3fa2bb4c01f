"""A scenario generator's tables, joined as columns with one entry a trial."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._errors import import_extra, warn_of_input
from mlsa_rs._tables import cells, files, keys, scenarios
from mlsa_rs._tables import layout as steps
from mlsa_rs._tables.grid import Grid
from mlsa_rs._tables.layout import Layout
from mlsa_rs._types import Indices

#: Titles that say nothing of what a column holds.
_PLAIN = {"value", "values", "val", "result", "wert", "level", "column_1", "column_2"}


@dataclass(frozen=True)
class Wanted:
    """The arguments of `read_scenarios`. A column is named by its title, or by its place."""

    key: str | int | None
    step: str | int | None
    variables: Sequence[str | int]
    at: Sequence[Any] | None
    #: Whether `at` is one step, which leaves the columns their names.
    single: bool
    columns: Collection[str] | None
    #: Those of the tidied `columns`, and of the other arguments' names, that some table has had.
    found: set[str] = field(default_factory=set)

    def has(self, *names: str) -> bool:
        """Whether a column that goes by any of these names is to be loaded."""
        if self.columns is None:
            return True
        asked = set(map(cells.tidy, names)) & set(map(cells.tidy, self.columns))
        self.found.update(asked)
        return bool(asked)

    def place(self, grid: Grid, column: str | int | None) -> int | None:
        if column is None:
            return None
        titles = files.titles_of(grid)
        if isinstance(column, int):
            return column if 0 <= column < len(titles) else None
        alike = [at for at, title in enumerate(titles) if cells.tidy(title) == cells.tidy(column)]
        return titles.index(column) if column in titles else alike[0] if column and alike else None


class Column(NamedTuple):
    """`variable` is empty where only the table's own name says what the values are."""

    variable: str
    step: str | None
    values: Any


class Table(NamedTuple):
    name: str
    #: The trials, as a pandas index.
    index: Any
    #: Whether those are labels that the table has, and not just its rows' numbers.
    labelled: bool
    columns: list[Column]
    #: The columns that may be names, as they were written.
    written: dict[str, Any]


def _across(grid: Grid, places: Sequence[int], wanted: Wanted, what: str) -> dict[int, steps.Step]:
    """Each column whose title is a step."""
    titles = [
        grid.titles[at] or str(count + 1) * (not grid.has_header) for count, at in enumerate(places)
    ]
    found = dict(zip(places, steps.read(titles, grid.marks), strict=True))
    found = {at: step for at, step in found.items() if step.value is not None}
    if found and wanted.at is not None and not grid.has_header:
        raise ValueError(
            f"{what} has no header, so nothing tells which of its columns is the step in at=. Give "
            "it a header, or leave at= out and choose from the columns."
        )
    return found


class _Reader:
    def __init__(self, name: str, source: object, grid: Grid, wanted: Wanted, alone: bool) -> None:
        self.name, self.source, self.grid, self.wanted = name, source, grid, wanted
        self.what = str(source)
        self.titles = files.titles_of(grid)
        self.key, self.step = wanted.place(grid, wanted.key), wanted.place(grid, wanted.step)
        places = (wanted.place(grid, each) for each in wanted.variables)
        self.variables = [at for at in places if at is not None]
        if wanted.key is not None and self.key is None:
            raise ValueError(
                f"key={wanted.key!r} is no column of {self.what}, which has "
                f"{', '.join(self.titles[:12])}."
            )
        own = [
            at for at in range(len(self.titles)) if at not in (self.key, self.step, *self.variables)
        ]
        timed = self.step is None and (self.variables or wanted.at is not None or not alone)
        self.across = _across(grid, own, wanted, self.what) if timed and len(own) > 1 else {}
        self.across = self.across if len(self.across) > len(own) / 2 else {}
        wanted.found.update(
            ["step="] * (self.step is not None), ["variable="] * bool(self.variables)
        )
        wanted.found.update(["at="] * (self.step is not None or bool(self.across)))
        self.own = [at for at in own if self._loads(at, len(own))]
        if self.across:
            times = steps.chosen(steps.in_order([*self.across.values()]), wanted.at, self.what)
            order = {step: at for at, step in enumerate(times)}
            self.own = [at for at in self.own if at not in self.across or self.across[at] in order]
            self.own.sort(key=lambda at: order[self.across[at]] if at in self.across else -1)

    def _loads(self, column: int, count: int) -> bool:
        if self.variables and (column in self.across or count == 1):
            return True
        names = [self.name] if column in self.across else [self.name, self.titles[column]]
        return self.wanted.has(*names) or bool(self.variables)

    def _variable_and_step(self, column: int) -> tuple[str, str | None]:
        if column in self.across:
            return "", self.across[column].name
        return self.titles[column], None

    def wide(self) -> Table:
        """A table with no key has a scenario in each row."""
        with files.reading("source", self.source):
            sheet = files.sheet_of(self.grid, typed=True, columns=sorted({0, *self.own}))
        if not sheet.has_header:
            scenarios.warn_of_no_header("source", self.source)
        frame, rows = scenarios.of_sheet(self.what, sheet, cells.names_scenarios)
        if frame.empty:
            raise ValueError(f"{self.what} has no scenarios in it.")
        kept = [at for at in self.own if self.titles[at] in frame.columns]
        arrays = dict(zip(frame.columns, cells.arrays(frame), strict=True))
        columns = [Column(*self._variable_and_step(at), arrays[self.titles[at]]) for at in kept]
        labelled = not frame.index.equals(rows)
        labelled |= cells.names_scenarios(self.titles[0]) and frame.iloc[:, 0].is_unique
        written = {name: it.loc[rows].to_numpy() for name, it in sheet.written.items()}
        return Table(self.name, frame.index, labelled, columns, written)

    def _without_others(self, frame: Any, others: Indices) -> Any:
        """Rows that lack a label may be titles, totals and notes, but not figures."""
        if not len(others):
            return frame
        odd = frame[frame.index.isin(others)]
        for row, *values in odd.itertuples():
            filled = [cell for cell in values if not cells.is_blank(cell)]
            if not filled or str(filled[0]).startswith("#") or str(filled[0]) in self.titles:
                continue
            if any(map(cells.is_number, filled)) and not any(map(cells.is_total, filled)):
                labels = (at for at in (self.key, self.step, *self.variables) if at is not None)
                raise ValueError(
                    f"{self.what}, row {row}: its {' or '.join(self.titles[at] for at in labels)} "
                    "is missing, or cannot be read."
                )
            warn_of_input(
                f"{self.what}: row {row}, {filled[0]!r}, is no scenario, and is left out."
            )
        return frame.drop(odd.index)

    def _rows(self, layout: Layout) -> tuple[Indices, list[tuple[str, str | None]], Indices]:
        """The places of the wanted rows, the variable and step of each wanted slot, and each of
        those rows' slot.
        """
        slots, pairs = layout.slots()
        times: Sequence[Any] = layout.step.labels if layout.step else [None]
        chosen = set(steps.chosen(times, self.wanted.at, self.what) if layout.step else times)
        names = layout.variable.labels if layout.variable else [""]
        loads = [not layout.variable or self.wanted.has(name, self.name) for name in names]
        split = [(pair, *divmod(pair, len(times))) for pair in pairs.tolist()]
        split = [it for it in split if loads[it[1]] and times[it[2]] in chosen]
        kept = np.array([pair for pair, _, _ in split], np.intp)
        places = np.flatnonzero(np.isin(slots, kept))
        found = [(names[name], times[time] and times[time].name) for _, name, time in split]
        return places, found, kept.searchsorted(slots[places])

    def keyed(self) -> Table:
        assert self.key is not None
        with files.reading("source", self.source):
            layout = Layout.of(self.grid, self.titles, self.key, self.step, self.variables)
        places, slots, codes = self._rows(layout)
        labels = [at for at in (self.key, self.step, *self.variables) if at is not None]
        with files.reading("source", self.source):
            rows = np.union1d(layout.rows[places], layout.others)
            columns = sorted({*labels, *self.own})
            frame = self.grid.cells(columns, rows, self.own)
        frame = self._without_others(frame, layout.others)[self.own]
        with files.reading("source", self.source):
            layout.check()
        used = frame.columns[frame.notna().any().to_numpy()].tolist()
        names = [self.titles[at] for at in used]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise ValueError(f"{self.what}: two columns are named {twice}.")
        frame = cells.with_numbers(self.what, frame[used].set_axis(names, axis=1), self.grid.marks)
        order = np.empty((len(slots), len(layout.key.labels)), np.intp)
        order[codes, layout.key.codes[places]] = frame.index.get_indexer(layout.rows[places])
        blocks = {at: values[order] for at, values in zip(used, cells.arrays(frame), strict=True)}
        return Table(self.name, layout.key.labels, True, self._columns(blocks, slots), {})

    def _columns(self, blocks: dict[int, Any], slots: list[tuple[str, str | None]]) -> list[Column]:
        """`blocks` has each column's values, with a row for each slot."""
        found = []
        varying = {}
        for at, block in blocks.items():
            # What a trial has alike in all its rows, as its probability, stays one column.
            alike = len(block) > 1 and at not in self.across and (block == block[0]).all()
            if alike and len(blocks) > 1 and (block.dtype.kind == "O" or len(set(block[0])) > 1):
                found.append(Column(self.titles[at], None, block[0]))
            elif self.variables and block.dtype.kind == "O" and (block.T[0] == block.T).all():
                warn_of_input(
                    f"{self.what}: {self.titles[at]} is alike in all trials, and is left out."
                )
            else:
                varying[at] = block
        several = sum(at not in self.across for at in varying) > (not self.across)
        for variable in dict.fromkeys(name for name, _ in slots):
            rows = [(row, step) for row, (name, step) in enumerate(slots) if name == variable]
            for at, block in varying.items():
                title, own_step = self._variable_and_step(at)
                name = " ".join(filter(None, [variable, title * (several or not variable)]))
                found += [Column(name, step or own_step, block[row]) for row, step in rows]
        return found


def read(name: str, source: object, grid: Grid, wanted: Wanted, *, alone: bool) -> Table:
    """`source` names the table in messages. A table that is not `alone` may be one variable's."""
    reader = _Reader(name, source, grid, wanted, alone)
    return reader.wide() if reader.key is None else reader.keyed()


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


def _aligned(table: Table, first: Table, *, keyed: bool) -> Table:
    """The `table` with its rows in the order of the `first`. If `keyed`, the user named the key."""
    if table is first:
        return table
    if not keyed and len(table.index) == len(first.index):
        both = (
            {it.variable: it.values for it in each.columns if not it.step}
            for each in (first, table)
        )
        if (order := keys.order_of(next(both), next(both), (first.name, table.name))) is not None:
            return _reordered(table, order)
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
    return _reordered(table, ours.get_indexer(theirs))


def _reordered(table: Table, order: Indices) -> Table:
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
    if alone and not named:
        return {name: name or table.name for name in own}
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


def joined(tables: Sequence[Table], *, named: bool, single: bool, keyed: bool) -> Joined:
    """With `single`, there is one step, and so no column's name has it."""
    if len(tables) > 1 and _are_parts(tables):
        tables = [_stacked(tables)._replace(name=tables[0].name)]
        named = False
    first = next((table for table in tables if table.labelled), tables[0])
    tables = _without_repeats([_aligned(table, first, keyed=keyed) for table in tables])
    counts = Counter(name for table in tables for name in {it.variable for it in table.columns})
    shared = {name for name, count in counts.items() if count > 1}
    columns = {}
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
            columns[title] = column.values
            origins[title] = (table.name, column.variable)
    frame = import_extra("pandas", "tables").DataFrame(columns, first.index)
    return Joined(frame, written, origins)
