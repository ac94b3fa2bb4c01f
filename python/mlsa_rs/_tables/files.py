"""Finds the table in a file of any kind: text, a workbook or Parquet, packed or not."""

import csv
import lzma
import os
import re
import struct
import zipfile
import zlib
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any
from xml.etree import ElementTree

import numpy as np

from mlsa_rs._errors import import_extra
from mlsa_rs._tables import cells, packed, workbooks
from mlsa_rs._tables.grid import Grid
from mlsa_rs._tables.packed import Content, check_size
from mlsa_rs._tables.text import Text
from mlsa_rs._types import Indices

#: A Parquet file starts with these letters and a byte that is no text.
_PARQUET = re.compile(rb"PAR1[\x00-\x08\x0e-\x1f]")
_HTML = re.compile(rb"\s*(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table|meta|head)\b", re.I)
#: What pandas calls a frame's index that has no name.
_INDEX = "__index_level_0__"
_PART_CELLS = 2**21
_DAMAGED = (
    *(EOFError, KeyError, NotImplementedError, csv.Error, lzma.LZMAError, struct.error),
    *(zipfile.BadZipFile, zlib.error, ElementTree.ParseError),
)
#: A number that may be a name, and one that reading it as a number would change.
_CODE, _FRAGILE = re.compile(r"\d+(\.\d+)?"), re.compile(r"0\d.*|\d{16,}")


class Parquet:
    """A `Grid`, whose rows count from 1."""

    def __init__(self, content: Content) -> None:
        self._content, self.has_header = content, True
        self.marks: set[str] = set()
        with self._open() as file:
            about, schema = file.metadata, file.schema_arrow
        groups = map(about.row_group, range(about.num_row_groups))
        stored = sum(group.total_byte_size for group in groups)
        check_size(max(stored, 8 * about.num_rows * about.num_columns))
        # A frame's index is stored last, and comes first in every other kind of file.
        stored_index = (schema.pandas_metadata or {}).get("index_columns", [])
        index = [it for it in stored_index if isinstance(it, str)]
        # Evenly spaced keys are stored as a range. Those of no name and from zero are no keys.
        self._ranges = {
            it["name"] or _INDEX: it
            for it in stored_index
            if isinstance(it, dict)
            and (it["name"] or (it["start"], it["step"]) != (0, 1))
            and len(range(it["start"], it["stop"], it["step"])) == about.num_rows
            and it["name"] not in schema.names
        }
        self._names = [*self._ranges, *index, *(name for name in schema.names if name not in index)]
        self.titles = ["" if name == _INDEX else str(name) for name in self._names]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        pyarrow = import_extra("pyarrow", "tables")
        try:
            with self._content.seekable() as file:
                yield import_extra("pyarrow.parquet", "tables").ParquetFile(file)
        except pyarrow.ArrowException as error:
            raise ValueError(f"it is not Parquet that can be read ({error})") from None

    def labels(self, columns: Sequence[int]) -> Any:
        return self.cells(columns)

    def cells(
        self, columns: Sequence[int], rows: Indices | None = None, typed: Sequence[int] = ()
    ) -> Any:
        names = [self._names[at] for at in columns]
        parts = []
        count = 0
        with self._open() as file:
            stored = [it for it in names if it not in self._ranges] or self._names[-1:]
            for part in file.iter_batches(max(_PART_CELLS // len(stored), 1), columns=stored):
                numbers = np.arange(count + 1, (count := count + len(part)) + 1)
                if rows is not None:
                    wanted = rows[slice(*rows.searchsorted([numbers[0], count + 1]))]
                    part = part.take(wanted - numbers[0])
                    numbers = wanted
                frame = part.to_pandas(ignore_metadata=True)
                for name, it in self._ranges.items():
                    frame[name] = it["start"] + it["step"] * (numbers - 1)
                parts.append(frame[names].set_axis(numbers).set_axis(list(columns), axis=1))
        if not parts:
            raise ValueError("it has no rows")
        return import_extra("pandas", "tables").concat(parts)

    def head(self, column: int) -> list[Any]:
        return []


@dataclass(frozen=True)
class Sheet:
    """A file's table: a pandas frame whose index is the row's number in the file."""

    frame: Any
    #: The decimal marks that the file is known to use.
    marks: set[str]
    has_header: bool
    #: The columns of numbers that may be names, such as 00012 or 1.10, as they were written.
    written: dict[str, Any] = field(default_factory=dict)


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


@contextmanager
def reading(what: str, source: object) -> Iterator[None]:
    """Names the file in any error about it."""
    try:
        yield
    except (OSError, ValueError, IndexError, *_DAMAGED) as error:
        cause = getattr(error, "strerror", None) or str(error).strip()
        if isinstance(error, _DAMAGED):
            cause = f"it is damaged or cut short ({cause})"
        if isinstance(error, UnicodeDecodeError):
            cause = (
                f"it has a byte that does not fit its encoding, {error.encoding}. Save it as UTF-8"
            )
        cause = "it has no table" if isinstance(error, IndexError) else cause
        raise ValueError(f"{what}: cannot read {str(source)!r}: {cause}.") from None


def grids(
    source: Any, names: Collection[str], least: int = 2, *, commented: bool = False
) -> list[tuple[str, Grid]]:
    """Each table in a file, with its name. A header has at `least` so many of the `names`."""
    found: list[tuple[str, Grid]] = []
    for content in packed.contents(source):
        if content.start.startswith(workbooks.STARTS):
            sheets = workbooks.grids(content, names, least)
            found += [
                (name if len(sheets) > 1 else content.stem, it) for name, it in sheets.items()
            ]
        elif _HTML.match(content.start):
            raise ValueError(
                "it is a web page or XML, whatever its name says. Open it in a spreadsheet, and "
                "save it as xlsx or CSV"
            )
        elif _PARQUET.match(content.start):
            found.append((content.stem, Parquet(content)))
        else:
            found.append((content.stem, Text(content, names, least, commented=commented)))
    return found


def titles_of(grid: Grid) -> list[str]:
    return [title or f"column {at + 1}" for at, title in enumerate(grid.titles)]


def _may_be_names(grid: Grid, column: int) -> bool:
    head = [cell for cell in grid.head(column) if isinstance(cell, str)]
    if not head or not all(map(_CODE.fullmatch, head)):
        return False
    first = not column or cells.names_scenarios(grid.titles[column])
    points = grid.marks != {"."} and any("." in cell for cell in head)
    return not points and (first or any(map(_FRAGILE.fullmatch, head)))


def _as_numbers(column: Any, marks: set[str]) -> Any:
    """Texts that may be names as the numbers that they are, if they are all plain ones."""
    for kind, fits in (("int64", len(marks) == 1), ("float64", marks == {"."})):
        with suppress(ValueError, OverflowError, TypeError):
            if fits and (values := column.astype(kind)).notna().equals(column.notna()):
                return values
    return column


def sheet_of(
    grid: Grid,
    *,
    typed: bool,
    columns: Sequence[int] | None = None,
    rows: Indices | None = None,
    with_names: bool = True,
) -> Sheet:
    """Some or all of a table, without its empty rows and columns, comments and repeated headers.

    With `typed`, columns of plain numbers come as numbers. All else stays as it was written.
    With `with_names`, numbers that may be names are also kept as they were written.
    """
    titles = titles_of(grid)
    columns = range(len(titles)) if columns is None else columns
    codes = [at for at in columns if typed and with_names and _may_be_names(grid, at)]
    frame = grid.cells(columns, rows, sorted({*columns} - {*codes}) if typed else ())
    written = {at: frame[at] for at in codes}
    for at in codes:
        frame[at] = _as_numbers(frame[at], grid.marks)
    frame = frame[filled] if not (filled := frame.notna().any(axis=1)).all() else frame
    kinds = frame.dtypes.to_dict()
    used = [
        at
        for at, some in frame.notna().any().items()
        if some and (kinds[at].kind in "fiub" or not all(map(cells.is_blank, frame[at].dropna())))
    ]
    if used and kinds[used[0]].kind == "O":
        # Comments, and the header again where files were joined.
        first = frame[used[0]].astype(str)
        again = frame.loc[first == titles[used[0]], used].eq([titles[at] for at in used])
        dropped = [*again.index[again.all(axis=1)], *first.index[first.str.startswith("# ")]]
        frame = frame.drop(dropped) if dropped else frame
    frame = frame[used].set_axis([titles[at] for at in used], axis=1)
    kept = {titles[at]: written[at].loc[frame.index] for at in codes if at in used}
    return Sheet(frame, grid.marks, grid.has_header, kept)


def only(found: list[tuple[str, Grid]]) -> Grid:
    if len(found) != 1:
        names = [name for name, _ in found]
        raise ValueError(
            f"it must have one sheet or file with the table, and has {names or 'none'}"
        )
    return found[0][1]


def read(what: str, source: Any, names: Collection[str] = (), *, typed: bool = False) -> Sheet:
    """The one table in a file, whose header may have some of these `names`."""
    with reading(what, source):
        return sheet_of(only(grids(source, names)), typed=typed)
