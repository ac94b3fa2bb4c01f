"""A table as rows of named cells, from a file, a frame, a dict of columns or a list of dicts."""

import datetime as dt
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

import narwhals as nw
import numpy as np

from mlsa_rs import _checks
from mlsa_rs._tables import cells, files

#: A table's rows by their labels, each as (column, value) pairs.
Records = list[tuple[Any, list[tuple[Any, Any]]]]
#: The end of a tidied title whose column is in percent.
_PERCENT = re.compile(r"_(%|pct|percent)(_(of_)?(the_)?(spot|underlying|initial|atm)(_price)?)?$")


@dataclass(frozen=True)
class Row:
    """A row without its blank cells. Its errors say where it is."""

    table: "Table"
    label: Any
    cells: dict[str, Any]
    #: The cells of the columns that are to be left alone, by their tidied names.
    aside: dict[str, Any] = field(default_factory=dict)
    #: What stands for a missing cell in this row, unless another table says otherwise.
    defaults: dict[str, float] = field(default_factory=dict)

    def error(self, problem: str) -> ValueError:
        return ValueError(f"{self.table.name}, row {self.label}: {problem}")

    def cell(self, column: str) -> Any:
        if column not in self.table.columns:
            found = ", ".join(map(repr, self.table.titles.values()))
            raise self.error(f"{column} is missing. The columns found are {found}.")
        if column not in self.cells:
            raise self.error(f"{column} is missing.")
        return self.cells[column]

    def in_percent(self, column: str) -> bool:
        title = self.table.titles[column]
        return "%" in title + str(self.cells[column]) or bool(_PERCENT.search(cells.tidy(title)))

    def number(self, column: str, default: float | None = None, **bounds: float) -> float:
        if default is not None and column not in self.cells:
            return default
        value = self.cell(column)
        try:
            if isinstance(value, str):
                value = self.table.number(value)
        except ValueError as error:
            raise self.error(f"{column} {error}") from None
        in_percent = self.in_percent(column) and "%" not in str(self.cells[column])
        try:
            value = _checks.real(column, float(value) if isinstance(value, Decimal) else value)
            return _checks.real(column, value / 100 if in_percent else value, **bounds)
        except (TypeError, ValueError) as error:
            raise self.error(str(error)) from None

    def fraction(
        self, column: str, limit: float, default: float | None = None, **bounds: float
    ) -> float:
        """A number that is surely in percent if it is past `limit`."""
        value = self.number(column, default, **bounds)
        if abs(value) > limit:
            raise self.error(f"{column} is {value:g}. For {value:g}%, write {value / 100:g}.")
        return value

    def date(self, column: str) -> dt.date | None:
        others = (row.cells.get(column) for row in self.table.rows)
        value = self.cell(column)
        try:
            return cells.date(cells.label(value) if isinstance(value, float) else value, others)
        except ValueError as error:
            raise self.error(f"{column} {error}") from None


@dataclass
class Table:
    name: str
    #: Each column's own title, by its tidied or usual name.
    titles: dict[str, str] = field(default_factory=dict)
    rows: list[Row] = field(default_factory=list)
    marks: set[str] = field(default_factory=set)
    from_file: bool = False
    #: Further columns that have told something of a row.
    used: set[str] = field(default_factory=set)

    @property
    def columns(self) -> Collection[str]:
        return self.titles.keys()

    def number(self, text: str) -> float:
        # In a program, text with a point is a number as Python writes it.
        python = not self.from_file and not self.marks and "," not in text
        return cells.number(text, {"."} if python else self.marks)

    def rename(self, old: str, new: str) -> None:
        self.titles[new] = self.titles.pop(old)
        for row in (each for each in self.rows if old in each.cells):
            row.cells[new] = row.cells.pop(old)

    def values(self, column: str) -> list[Any]:
        return [row.cells[column] for row in self.rows if column in row.cells]


def frame_of(value: Any) -> nw.DataFrame[Any] | None:
    """`value` as an eager frame, if it is any library's."""
    frame = nw.from_native(value, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, nw.DataFrame) else None


def _frame_records(native: Any) -> Records:
    """A pandas frame, whose index is a column too if it has a name, and whose names may repeat."""
    names = [name for name in native.index.names if name is not None and name not in native.columns]
    extra = [native.index.get_level_values(name) for name in names]
    columns = [*names, *native.columns]
    rows = native.itertuples(name=None)
    return [
        (label, list(zip(columns, [*(level[at] for level in extra), *values], strict=True)))
        for at, (label, *values) in enumerate(rows)
    ]


def records(name: str, table: Any) -> Records:
    if nw.dependencies.is_pandas_like_dataframe(table):
        return _frame_records(table)
    if (frame := frame_of(table)) is not None:
        table = frame.rows(named=True)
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
            f"{name} must be a frame, a dict of columns, a list of dicts or the path of a file, "
            f"got {_checks.shown(table)}."
        )
    return [(at, list(row.items())) for at, row in enumerate(table)]


def _usual_names(titles: Iterable[Any], spellings: Mapping[str, Collection[str]]) -> dict[Any, str]:
    """Each title's name. Of several spellings of one name, the earliest listed takes it."""
    names = {title: cells.tidy(title) for title in titles}
    bare = {
        title: _PERCENT.sub("", name).removesuffix("_years").removesuffix("_in")
        for title, name in names.items()
    }
    for usual, others in spellings.items():
        # A title may spell one name twice, as Qty (Quantity) does.
        twice = {f"{one}_{two}" for one in (usual, *others) for two in (usual, *others)}
        bare |= {title: usual for title, name in bare.items() if name in twice}
        found = next((each for each in (usual, *others) if each in bare.values()), None)
        fits = [title for title, name in bare.items() if name == found]
        # Of a strike and the same in percent, the first is taken.
        names.update(dict.fromkeys([it for it in fits if names[it] == found] or fits, usual))
    return names


def read(
    name: str, source: Any, spellings: Mapping[str, Collection[str]], ignore: Collection[str]
) -> Table:
    """The rows that are not empty. `spellings` holds each known column's other names."""
    table = Table(name, from_file=files.is_path(source))
    if table.from_file:
        sheet = files.read(
            name, source, {*spellings, *(n for each in spellings.values() for n in each)}
        )
        source, table.marks = sheet.frame, sheet.marks
    whole = records(name, source)
    found = [
        (label, [pair for pair in pairs if not ignore or cells.tidy(pair[0]) not in ignore])
        for label, pairs in whole
    ]
    titles = dict.fromkeys(title for _, pairs in found for title, _ in pairs)
    names = _usual_names(titles, spellings)
    table.titles = {column: str(title) for title, column in names.items()}
    first = next(iter(spellings))
    if first not in table.columns and any(isinstance(label, str) for label, _ in found):
        # The names are a frame's index.
        names[first] = table.titles[first] = first
        found = [(label, [(first, label), *pairs]) for label, pairs in found]
    for (label, pairs), (_, every) in zip(found, whole, strict=True):
        tidied = ((cells.tidy(title), value) for title, value in (every if ignore else ()))
        aside = {key: cell for key, cell in tidied if key in ignore and not cells.is_blank(cell)}
        row = Row(table, label, {}, aside)
        for title, value in pairs:
            if not cells.is_blank(value):
                if names[title] in row.cells and names[title] in spellings:
                    raise row.error(f"there are two columns named {names[title]}.")
                row.cells[names[title]] = value
        table.rows += [row] * bool(row.cells)
    known = (cell for column in spellings for cell in table.values(column))
    table.marks = cells.decimal_marks(known) or table.marks
    if not table.from_file and table.marks == {","}:
        # A program's one stray comma is more likely a slip than a convention.
        commas = sum("," in str(cell) for column in spellings for cell in table.values(column))
        table.marks = table.marks if commas > 1 else {"."}
    if not table.rows:
        raise ValueError(f"{name} has no rows.")
    return table
