"""Finds the table in a CSV or Excel file, which pandas and calamine read."""

import codecs
import csv
import io
import itertools
import os
import re
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

from mlsa_rs._errors import import_extra
from mlsa_rs._tables import cells

#: The most bytes of a file, or of a workbook once unpacked: some four million rows of 50 numbers.
MOST_BYTES = 4 * 2**30
_HEAD_BYTES = 2**20
_HEAD_ROWS = 200
_SEPARATORS = ";\t|,"
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


@dataclass(frozen=True)
class Sheet:
    """A file's table: a pandas frame whose index is the row's number in the file."""

    frame: Any
    #: The decimal marks that the file is known to use.
    marks: set[str]
    has_header: bool


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def _is_number(cell: object) -> bool:
    return bool(cells.readings(cell)) if isinstance(cell, str) else isinstance(cell, int | float)


def _filled(row: Sequence[object]) -> list[object]:
    filled = [cell for cell in row if not cells.is_blank(cell)]
    return [] if filled and str(filled[0]).startswith("# ") else filled


def _are_names(row: Sequence[object]) -> bool:
    """Whether cells could name columns, as a row of units or of dashes cannot."""
    texts = [cells.clean(cell) for cell in row]
    return (
        len(set(texts)) > len(texts) * 0.7
        and sum(text[0].isalnum() for text in texts) > len(texts) / 2
    )


def header_row(rows: Sequence[Sequence[object]], names: Collection[str]) -> tuple[int, bool]:
    """Where the table starts below any title, and whether that row is a header."""
    filled = [_filled(row) for row in rows]
    known = [sum(cells.tidy(cell) in names for cell in row) for row in filled]
    if max(known) >= 2:
        return known.index(max(known)), True
    usual = Counter(len(row) for row in filled if row).most_common(1)[0][0]
    # A header may lack the name of a first column of labels.
    wide = [
        at
        for at, row in enumerate(filled)
        if len(row) >= max(usual - 1, min(usual, 2) - cells.is_blank(rows[at][0] if row else 0), 1)
    ]
    with_numbers = [at for at in wide if any(map(_is_number, filled[at]))]
    data = next((at for at in with_numbers if len(filled[at]) >= usual), wide[0] + 1)
    titled = [at for at in wide if at < data and at not in with_numbers and _are_names(filled[at])]
    if titled:
        return max(reversed(titled), key=lambda at: min(len(filled[at]), usual)), True
    first = min(data, wide[-1]) if data in with_numbers else wide[0]
    if first - 1 in wide and cells.is_blank(rows[first - 1][0]):
        return first - 1, True
    # Numbers are a header if they count the columns, or are whole and rising as tenors are.
    texts = [cells.label(cell) for cell in filled[first] if _is_number(cell)]
    counts = [int(text) for text in texts if text.isdigit()]
    rising = len(counts) == len(texts) and counts == sorted(set(counts))
    counting = len(counts) > 1 and counts == list(range(len(counts)))
    return first, counting or (rising and (not counts or 1 < len(counts) < len(filled[first])))


def _encoding(path: Path) -> str:
    with path.open("rb") as file:
        start = file.read(4096)
        if start[:4] in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
            return "utf-32"
        if start[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
            return "utf-16"
        if start.count(0) > len(start) / 4:
            return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
        file.seek(0)
        try:
            for _ in codecs.iterdecode(iter(lambda: file.read(_HEAD_BYTES), b""), "utf-8"):
                pass
        except UnicodeDecodeError:
            return "cp1252"
    return "utf-8-sig"


def _split(text: str, separator: str) -> list[list[str]]:
    lines = io.StringIO(text, newline=None)
    return list(
        itertools.islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), _HEAD_ROWS)
    )


def _separator(text: str) -> str:
    """The one that cuts the most lines into equally many cells, the header among them."""

    def score(separator: str) -> int:
        rows = [row for row in _split(text, separator) if len(row) > 1]
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        # In one column of decimal commas, only the numbers have a comma.
        headed = any(not all(map(_is_number, row)) for row in rows if len(row) >= width - 1)
        return count * (headed or _is_number(text.lstrip().split(separator)[0]))

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    return next(each for each in _SEPARATORS if scores[each] >= 0.8 * best)


def _csv(
    path: Path, names: Collection[str], *, typed: bool
) -> tuple[Any, list[Any], bool, set[str]]:
    pandas, encoding = import_extra("pandas", "tables"), _encoding(path)
    with path.open(encoding=encoding, errors="replace") as file:
        text = file.read(_HEAD_BYTES)
    if "\0" in text or not text.strip():
        raise ValueError("it is empty" if not text.strip() else "it is not text")
    hint = text[4] if text[:4].lower() == "sep=" else ""
    separator = hint or _separator(text)
    head = [[] if hint and not at else row for at, row in enumerate(_split(text, separator))]
    at, has_header = header_row(head, names)
    marks = cells.decimal_marks(itertools.chain(*head[at + has_header :]))
    marks = marks or ({"."} if separator == "," else marks)
    options = {"dtype": str} if not typed or len(marks) != 1 else {"decimal": min(marks)}
    frame = pandas.read_csv(
        path,
        sep=separator,
        header=None,
        names=range(max(map(len, head)) + 1),
        index_col=False,
        skiprows=at + has_header,
        encoding=encoding,
        encoding_errors="replace",
        keep_default_na=False,
        na_values=[""],
        skip_blank_lines=False,
        skipinitialspace=True,
        **options,
    )
    frame.index += at + has_header + 1
    return frame, head[at], has_header, marks


def _error_cells(path: Path, sheet: str) -> Iterator[tuple[int, int, str]]:
    """An xlsx sheet's cells that show an error. Calamine gives them as if they were empty."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as archive:
        if "xl/workbook.xml" not in archive.namelist():
            return
        parts = ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")
        book, links = (ElementTree.fromstring(archive.read(part)) for part in parts)
        entry = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
        link = next(value for key, value in entry.items() if key.endswith("}id"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        content = archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    for cell in re.finditer(
        rb'<(?:\w+:)?c ([^>]*\bt="e"[^>]*)>', content if b't="e"' in content else b""
    ):
        if place := re.search(rb'\br="([A-Z]+)(\d+)"', cell[1]):
            column = sum((letter - 64) * 26**at for at, letter in enumerate(place[1][::-1]))
            yield int(place[2]) - 1, column - 1, "#ERROR"


def _workbook(path: Path, names: Collection[str]) -> tuple[Any, list[Any], bool, set[str]]:
    pandas, calamine = (import_extra(name, "tables") for name in ("pandas", "python_calamine"))
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            _check_size(sum(part.file_size for part in archive.infolist()))
    try:
        with path.open("rb") as file:
            book = calamine.CalamineWorkbook.from_filelike(file)
        sheets = {
            each.name: book.get_sheet_by_name(each.name).to_python(skip_empty_area=False)
            for each in book.sheets_metadata
            if each.visible == calamine.SheetVisibleEnum.Visible
        }
    except calamine.CalamineError as error:
        raise ValueError(f"it is not a workbook that can be opened ({error})") from None
    heads = {name: [_filled(row) for row in rows[:_HEAD_ROWS]] for name, rows in sheets.items()}
    fits = {
        name: max(sum(cells.tidy(cell) in names for cell in row) for row in head)
        if names
        else int(any(map(_is_number, itertools.chain(*head))) and sum(map(bool, head)) > 2)
        for name, head in heads.items()
        if any(head)
    }
    best = [name for name, fit in fits.items() if fit == max(fits.values())]
    if len(best) != 1:
        raise ValueError(f"it must have one sheet with the table, and has {best or 'none'}")
    rows = sheets[best[0]]
    for row, column, text in _error_cells(path, best[0]):
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = text
    at, has_header = header_row(rows[:_HEAD_ROWS], names)
    frame = pandas.DataFrame(rows[at + has_header :], range(at + has_header + 1, len(rows) + 1))
    return frame.mask(frame.eq("")).infer_objects(), rows[at], has_header, set()


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(f"it holds {size / 2**30:.1f} GiB, and the limit is {MOST_BYTES >> 30}")


def read(what: str, source: Any, names: Collection[str] = (), *, typed: bool = False) -> Sheet:
    """The table in a file, whose header may have some of these `names`.

    With `typed`, columns of plain numbers come as numbers. All else stays as it was written.
    """
    path = Path(source)
    try:
        if not path.is_file():
            raise ValueError("there is no such file")
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            is_workbook = file.read(4) in _WORKBOOKS
        found = _workbook(path, names) if is_workbook else _csv(path, names, typed=typed)
    except (OSError, ValueError, IndexError, csv.Error, zipfile.BadZipFile) as error:
        cause = "it has no table" if isinstance(error, IndexError) else str(error).strip()
        raise ValueError(f"{what}: cannot read {str(path)!r}: {cause}.") from None
    frame, header, has_header, marks = found
    titles = [cells.label(cell) if has_header else "" for cell in header]
    frame = frame.dropna(how="all")
    titles += [""] * (frame.shape[1] - len(titles))
    used = [at for at in frame.columns if not all(map(cells.is_blank, frame[at].dropna()))]
    frame = frame[used].set_axis([titles[at] or f"column {at + 1}" for at in used], axis=1)
    if len(frame.columns):
        # Comments, and the header again where files were joined.
        first = frame.iloc[:, 0]
        if first.dtype.kind not in "fiub":
            again = frame.eq(list(frame.columns)).all(axis=1)
            frame = frame[~(again | first.astype(str).str.startswith("# "))]
    return Sheet(frame, marks, has_header)
