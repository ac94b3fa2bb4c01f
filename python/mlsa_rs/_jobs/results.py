"""Reads one file of an engine's results, with whatever columns, rows and statuses it has."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._tables import cells, files, packed, repeats, status, totals, valued
from mlsa_rs._tables.grid import Grid
from mlsa_rs._tables.text import Text
from mlsa_rs._types import Array, Indices, Mask

_LOSSES = ("loss", "mean_loss", "losses")
_PATHS = re.compile(r"(n|num|number_of|no_of)?_?(paths|sims|simulations)(_?(used|run|done))?")
#: The fewest rows that show a last number to be too short.
_LEAST_ROWS = 30


@dataclass(frozen=True)
class Form:
    """What a job expects of its results."""

    parts: Sequence[str]
    #: The column that holds them, if the user has named one.
    result: str | None
    #: What values are taken from to give losses: nothing, one number, or one for each part.
    base: Sequence[float]
    #: The request's columns beyond our own, and each line's row of those, or -1 if it is not known.
    columns: Mapping[str, Any]
    rows_of: Callable[[Indices], Indices]
    #: The paths that each line asks for, or -1 if that is not known.
    paths_of: Callable[[Indices], Indices]

    @property
    def titles(self) -> list[str]:
        """The tidied titles that the result may have."""
        return [cells.tidy(self.result)] if self.result else [*_LOSSES]


class Rows(NamedTuple):
    """A file's rows that name a line. `values` is NaN where it is blank, or the row failed."""

    lines: Indices
    values: Array
    seeds: Array
    paths: Array
    #: The columns that have no meaning to a job, as a pandas frame.
    rest: Any
    notes: list[str]


def part_titles(parts: Sequence[str]) -> list[str]:
    names = [cells.tidy(name) for name in parts]
    for part, name in zip(parts, names, strict=True):
        if not name or names.count(name) > 1 or name in valued.OWN:
            raise ValueError(f"The part {part!r} could not be told from another column. Rename it.")
    return names


def _is_copy(told: Array, sent: Array) -> bool:
    """Whether numbers are those that were `sent`, perhaps with fewer digits."""
    told = told[kept := ~np.isnan(told)]
    sent = sent[kept]
    rounded = any(np.allclose(told, sent.round(digits), 1e-12, 0) for digits in range(9))
    return bool(len(told) and (np.allclose(told, sent, 1e-5, 0) or (rounded and np.ptp(told))))


def _ungrouped(line: Any) -> Any:
    """A line's number is whole, so a mark before three digits can only group them."""
    return re.sub(r"[.,](?=\d{3}([.,]|$))", "", line) if isinstance(line, str) else line


class _File:
    def __init__(self, path: str, grid: Grid, form: Form) -> None:
        self.path, self.form = path, form
        self.sent = {cells.tidy(title): values for title, values in form.columns.items()}
        if not grid.has_header:
            self._name_columns(grid)
        with files.reading("results", path):
            sheet = files.sheet_of(grid, typed=True, with_names=False)
        if sheet.frame.empty:
            raise ValueError(f"{path} has a header, and no rows.")
        self.titles = [str(title) for title in sheet.frame.columns]
        self.names = [cells.tidy(title) for title in self.titles]
        self.frame = sheet.frame.set_axis(range(len(self.names)), axis=1)
        self.known = [cells.tidy(title) for title in grid.titles]
        self.marks = cells.marks_of(self.frame, sheet.marks)
        self.used: set[int] = set()
        self.notes: list[str] = []

    def _name_columns(self, grid: Grid) -> None:
        titles = ["line", *(self.form.parts or self.form.titles[:1])]
        if len(grid.titles) != len(titles):
            raise ValueError(
                f"{self.path} has no header, and {len(grid.titles)} columns. Without a header it "
                f"must have just these: {', '.join(titles)}."
            )
        grid.titles = titles

    def _found(self) -> str:
        return f"The columns found are {', '.join(map(repr, self.titles[:20]))}."

    def numbers(self, at: int) -> Array:
        self.used.add(at)
        column = self.frame[at].rename(self.titles[at])
        return np.array(cells.numbers(self.path, column, self.marks), np.float64)

    def _lines(self) -> Indices:
        """Totals and notes, which name no line, are taken out of the frame."""
        if "line" not in self.names:
            raise ValueError(f"{self.path}: the column line is missing. {self._found()}")
        column = self.frame[at := self.names.index("line")]
        if column.dtype.kind == "O" or column.isna().any():
            odd = self.frame[[cells.is_blank(it) or not cells.is_number(it) for it in column]]
            few = repeats.few_columns(self.frame.drop(columns=at))
            numbers = [
                cells.plain_numbers(it, self.marks).to_numpy(np.float64) for _, it in few.items()
            ]
            sums = self.frame.index[totals.total_rows(numbers, column.to_numpy())]
            for row, *values in odd.drop(sums, errors="ignore").itertuples():
                filled = [cell for cell in values if not cells.is_blank(cell)]
                if any(map(cells.is_number, filled)) and not any(map(cells.is_total, filled)):
                    raise ValueError(f"{self.path}, row {row}: line is missing, or is no number.")
            self.frame = self.frame.drop(odd.index)
        if self.frame[at].dtype.kind == "O":
            self.frame = self.frame.copy()
            self.frame[at] = self.frame[at].map(_ungrouped)
        lines = self.numbers(at)
        if (bad := ~(np.abs(lines) < 2**53) | (lines != np.rint(lines))).any():
            row = self.frame.index[np.argmax(bad)]
            raise ValueError(
                f"{self.path}, row {row}: line must be a whole number, got {lines[bad][0]:g}."
            )
        return lines.astype(np.intp)

    def _refuse_spills(self) -> None:
        last = len(self.names) - 1
        if (
            re.fullmatch(r"column_\d+", self.names[last])
            and last
            and cells.holds_numbers(self.frame[last])
        ):
            raise ValueError(
                f"{self.path}, row {self.frame[last].first_valid_index()} has more cells than the "
                "header. A separator may stand within a number."
            )

    def _failed(self) -> Mask:
        """Whether each row failed. Its cells of results may hold anything."""
        failed = np.zeros(len(self.frame), bool)
        wanted = {*self.form.titles, *part_titles(self.form.parts)}
        places = [at for at, name in enumerate(self.names) if name in wanted]
        # Where there are parts, a row has no result if none of them has one.
        numbers = self.frame[places].apply(lambda it: cells.plain_numbers(it, self.marks))
        results = numbers.abs().sum(axis=1) if len(places) != 1 else numbers[places[0]]
        results = results.to_numpy(np.float64)
        for at, name in enumerate(self.names):
            own = name in wanted or name in valued.OWN
            if own or (
                name in self.sent
                and self.names.count(name) == 1
                and not status.names_a_status(name)
            ):
                continue
            if name in self.sent and set(self.frame[at].dropna().astype(str)) <= set(
                self.sent[name].astype(str)
            ):
                continue
            shown = status.by_results(self.frame[at], results)
            some = shown | status.by_title(name, self.frame[at])
            # A title that would fail every row is misread, where the results show which did fail.
            some = shown if shown.any() and some.all() else some
            if some.any() or status.names_a_status(name):
                self.used.add(at)
            if some.any():
                self.notes.append(
                    f"{self.path}: {some.sum():,} rows failed, as {self.titles[at]} is "
                    f"{status.word(self.frame[at], some)}. Their lines are asked for again."
                )
            failed |= some
        return failed

    def _result(self, names: Sequence[str], lines: Indices) -> Array | None:
        """The first column with one of these `names` that is not the scenarios' own."""
        places = [at for name in names for at, own in enumerate(self.names) if own == name]
        places.sort(key=lambda at: self.names[at] in self.sent)
        fresh = []
        for at in places:
            sent = self.sent.get(self.names[at])
            if sent is None or sent.dtype.kind not in "fiu":
                fresh.append(at)
                continue
            rows = self.form.rows_of(lines)
            if not _is_copy(self.numbers(at)[rows >= 0], sent[rows[rows >= 0]]):
                fresh.append(at)
        if len(fresh) > 1 and self.names[fresh[0]] == self.names[fresh[1]]:
            raise ValueError(f"{self.path}: there are two columns named {self.titles[fresh[0]]}.")
        if places and not fresh:
            raise ValueError(
                f"{self.path}: the column {self.titles[places[0]]} holds the scenarios' own values "
                "from the request, and no results. Write the results in another column, and name "
                "that with --result."
            )
        empty = set(names) & set(self.known)
        return self.numbers(fresh[0]) if fresh else np.full(len(lines), np.nan) if empty else None

    def _values(self, lines: Indices) -> Array:
        """A column for each part, or else one column."""
        names = part_titles(self.form.parts)
        if names and all(name in self.known for name in names):
            return np.column_stack([self._result([name], lines) for name in names])  # type: ignore[misc]
        if (found := self._result(self.form.titles, lines)) is not None:
            return found[:, None]
        lacking = [part for part in self.form.parts if cells.tidy(part) not in self.known]
        values = [
            it for it, name in zip(self.titles, self.names, strict=True) if valued.holds_values(it)
        ]
        if values and not lacking and not self.form.result:
            raise ValueError(
                f"{self.path} has values, and no column named loss. A loss is today's value minus "
                f"the scenario's: pass --result {values[0]} and --base with today's value."
            )
        raise ValueError(
            f"{self.path}: {(lacking or [self.form.result or 'loss'])[0]} is missing. "
            f"{self._found()} Name the column of the results with --result."
        )

    def _beside(self, fits: Callable[[str], Any]) -> Array:
        places = [at for at, name in enumerate(self.names) if fits(name) and name not in self.sent]
        # A column that the engine added says more than one that it copied from the request.
        places = [at for at in places if cells.holds_numbers(self.frame[at])]
        self.used.update(places)
        return self.numbers(places[-1]) if places else np.full(len(self.frame), np.nan)

    def rows(self) -> Rows:
        self._refuse_spills()
        lines = self._lines()
        failed = self._failed()
        every = self.frame
        self.frame = self.frame[~failed]
        told = (
            self._values(lines[~failed]),
            self._beside("seed".__eq__),
            self._beside(_PATHS.fullmatch),
        )
        values, seeds, paths = (np.full((len(lines), *each.shape[1:]), np.nan) for each in told)
        values[~failed], seeds[~failed], paths[~failed] = told
        rest = [
            at
            for at, name in enumerate(self.names)
            if at not in self.used and name not in self.sent
        ]
        named = every[rest].set_axis([self.titles[at] for at in rest], axis=1)
        return Rows(lines, values, seeds, paths, named, self.notes)


def _is_cut_short(path: str) -> bool:
    """Whether a text ends, with no line break, in a number far shorter than all those above it."""
    with files.reading("results", path), packed.contents(path)[0].open() as file:
        lines = file.read().splitlines(keepends=True)
    if len(lines) < _LEAST_ROWS or lines[-1].endswith((b"\n", b"\r", b"\0")):
        return False
    *above, last = (len(re.split(rb"[,;|\s]", line.strip())[-1]) for line in lines[-5000:][1:])
    return lines[-1][-1:] in b"0123456789.e-" and last + 2 <= min(filter(None, above), default=0)


def read(path: str, form: Form) -> list[Rows]:
    """The rows of each table in a file."""
    names = {*valued.OWN, *form.titles, *part_titles(form.parts)}
    with files.reading("results", path):
        grids = files.grids(path, names, 1, commented=True)
    found = [_File(path, grid, form).rows() for _, grid in grids]
    if len(grids) == 1 and isinstance(grids[0][1], Text) and _is_cut_short(path):
        found[0].values[-1:] = np.nan
        found[0].notes.append(
            f"{path} seems cut off in its last number, so that line is asked for again. If the "
            "number is whole, end the file with a line break."
        )
    return found
