"""A table in a text file, which pandas reads."""

import contextlib
import csv
import functools
import io
import itertools
import math
import re
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import IO, Any

from mlsa_rs._errors import import_extra, warn_of_input
from mlsa_rs._tables import cells, grid
from mlsa_rs._tables.packed import BLOCK, Content
from mlsa_rs._types import Indices

_SEPARATORS, _SPACES = ";\t|,", " "
#: The characters that are searched for the header, and those that tell the decimal mark.
_HEAD_CHARACTERS, _MARK_CELLS = 2**20, 4000
#: The cells that are parsed at a time.
_PART_CELLS = 2**22
_TOO_WIDE = re.compile(r"Expected \d+ fields in line (\d+)")
_WIDE_ROW = (
    "row {} has more cells than the header. A separator may stand within a number or a name: put "
    "that cell in quotes, or write the number without a thousands separator"
)
#: The encodings with zero bytes in them, and those without. A table has too few words to tell
#: one of Windows' code pages from another.
_WIDE = ["utf_16", "utf_32", "utf_16_le", "utf_16_be"]
_NARROW = ["utf_8", "cp1252"]
_SAMPLE_BYTES = 2**16
#: A word with a sign in it, as another code page or UTF-8 gives in Windows-1252.
_GARBLED = re.compile(
    r"[A-Za-z]*(?:[A-Za-z][\xa3\xa5\xb3\xb9\xbc-\xbf][a-z]|\xc3[\xa0-\xbf])[A-Za-z]*"
)
_AS_UTF8, _NO_TEXT = "Save it as UTF-8", "it is not text, a workbook or Parquet"
_OPEN_QUOTE = "a quotation mark is not closed{}, so that the rows after it fall into one cell"


def _sample(content: Content) -> bytes:
    """The lines that tell a file's encoding: the first ones that are not plain ASCII."""
    found = b""
    with content.open() as file:
        while len(found) < _SAMPLE_BYTES and (block := file.read(BLOCK) + file.readline()):
            if not block.isascii():
                found += b"".join(it for it in block.splitlines(True) if not it.isascii())
    return found[: found.find(b"\n", _SAMPLE_BYTES) + 1 or None]


def _encoding(content: Content) -> str:
    is_wide = content.start.count(0) > len(content.start) / 8
    sample, options = (content.start, _WIDE) if is_wide else (_sample(content), _NARROW)
    normalizer = import_extra("charset_normalizer", "tables")
    # Few words stand in a table, so any reading counts, however odd it looks.
    readings = normalizer.from_bytes(sample, cp_isolation=options, threshold=math.inf)
    # Bytes hardly ever make valid UTF-8 by chance.
    found = next((it for it in readings if it.encoding == "utf_8"), readings.best())
    if found is None:
        raise ValueError(
            _NO_TEXT if 0 in content.start else f"it is not in UTF-8 or Windows-1252. {_AS_UTF8}"
        )
    if found.encoding == "cp1252" and (word := _GARBLED.search(str(found))):
        warn_of_input(
            f"{content.name} is read as Windows-1252, and then has {word[0]!r}. So it has another "
            f"encoding, or a stray byte. {_AS_UTF8}."
        )
    return "utf-8-sig" if found.encoding == "utf_8" else str(found.encoding)


def _split(lines: Sequence[str], separator: str) -> list[list[str]]:
    lines = [f"{line.strip()}\n" for line in lines] if separator == _SPACES else lines
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        raise ValueError(_OPEN_QUOTE.format("")) from None


def _separator(lines: Sequence[str]) -> str:
    """The one that cuts the most lines into equally many cells, the header among them."""
    lines = [line for line in lines if line.strip() and not cells.is_comment(line)] or lines

    def score(separator: str) -> int:
        if not any(separator in line for line in lines):
            return 0
        rows = [row for row in _split(lines, separator) if len(row) > 1]
        width, count = (Counter(map(len, rows)).most_common(1) or [(0, 0)])[0]
        # In one column of decimal commas, only the numbers have a comma.
        headed = any(not all(map(cells.is_number, row)) for row in rows if len(row) >= width - 1)
        return count * (headed or cells.is_number(lines[0].strip().split(separator)[0]))

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    spaced = [line.split() for line in lines if not cells.readings(line)] if not best else []
    if sum(len(row) > 1 and cells.is_number(row[-1]) for row in spaced) > len(lines) / 2:
        return _SPACES
    if scores[","] == len(lines) and sorted(scores.values())[-2] < best:
        # The header has none of the other separators, so those stand within cells.
        return ","
    return next(each for each in _SEPARATORS if scores[each] >= 0.8 * best)


@functools.cache
def _precision() -> dict[str, str]:
    """Older releases of pandas drop a small number's last digits, unless they are told not to."""
    text = "0.00012345678901234567"
    read = import_extra("pandas", "tables").read_csv(io.StringIO(text), header=None).iloc[0, 0]
    return {} if read == float(text) else {"float_precision": "round_trip"}


class Text:
    """A `Grid`. With `commented`, a comment above a table with no header may be its header."""

    def __init__(
        self, content: Content, names: Collection[str], least: int, *, commented: bool
    ) -> None:
        self._content = content
        self._encoding = _encoding(content)
        lines = self._first_lines()
        hint = lines[0][4:5] if lines[0][:4].lower() == "sep=" else ""
        self._separator = hint or _separator(lines)
        rows = _split(["\n", *lines[1:]] if hint else lines, self._separator)
        rows = [[] if row[:1] == ["#"] and self._separator == _SPACES else row for row in rows]
        at, self.has_header = grid.header_row(rows, names, least)
        self._skipped = at + self.has_header
        titles = rows[at] if self.has_header else []
        self._head = rows[self._skipped :]
        if not self.has_header and at and cells.is_comment(lines[at - 1]):
            titles = self._commented(lines[at - 1], len(rows[at]))
            self.has_header = bool(titles) and (commented or grid.known(titles, names) >= least)
        self._width = max(map(len, rows))
        self.titles = self._with_row_names(titles) if self.has_header else [""] * self._width
        marks = cells.decimal_marks(itertools.islice(itertools.chain(*self._head), _MARK_CELLS))
        self.marks = marks or ({"."} if self._separator in ", " else marks)
        #: The rows of the file, once they have been counted.
        self._count = 0

    def _lines(self) -> IO[str]:
        return io.TextIOWrapper(self._content.open(), self._encoding)

    def _first_lines(self) -> list[str]:
        lines: list[str] = []
        size = 0
        with self._lines() as file:
            while len(lines) < grid.HEAD_ROWS and (size < _HEAD_CHARACTERS or len(lines) < 20):
                if not (line := file.readline(16 * _HEAD_CHARACTERS)):
                    break
                if "\0" in line:
                    raise ValueError(f"{_NO_TEXT}: line {len(lines) + 1} has a zero byte")
                if len(line) == 16 * _HEAD_CHARACTERS:
                    raise ValueError(_NO_TEXT)
                lines.append(line)
                size += len(line)
        if not any(map(str.strip, lines)):
            raise ValueError("it is empty")
        return lines

    def _commented(self, line: str, width: int) -> list[str]:
        """The titles in a comment, as NumPy writes a header, if they are one for each column."""
        splits = (_split([line[2:]], each)[0] for each in (self._separator, *_SEPARATORS, _SPACES))
        return next((titles for titles in splits if len(titles) == width), [])

    def _with_row_names(self, titles: list[str]) -> list[str]:
        """R writes no title for the rows' names, which are text, or count from 1."""
        rows = [row for row in self._head if grid.filled(row[:9])]
        if rows and all(len(row) == len(titles) + 1 and row[-1].strip() for row in rows):
            names = [row[0] for row in rows]
            counted = names == [str(at + 1) for at in range(len(names))]
            named = counted or not any(map(cells.is_number, names))
            if named and len(set(names)) == len(names) and not cells.names_scenarios(titles[0]):
                titles = ["", *titles]
        return [cells.label(title) for title in titles]

    def _parsed(self, source: IO[str], first: int, columns: Sequence[int], **options: Any) -> Any:
        """These `columns` of a text whose `first` row has that number, read a part at a time."""
        pandas = import_extra("pandas", "tables")
        parts = []
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pandas.errors.DtypeWarning)
            for part in pandas.read_csv(
                source,
                sep=r"\s+" if self._separator == _SPACES else self._separator,
                header=None,
                index_col=False,
                keep_default_na=False,
                na_values=[""],
                skip_blank_lines=False,
                skipinitialspace=True,
                chunksize=max(_PART_CELLS // self._width, 1000),
                **{"names": range(self._width + 1), **options},
            ):
                part.index += first
                if "usecols" not in options:
                    self._check(part)
                parts.append(part[list(columns)])
            warnings.simplefilter("ignore", FutureWarning)
            return pandas.concat(parts) if parts else pandas.DataFrame(columns=list(columns))

    def _whole(self, columns: Sequence[int], **options: Any) -> Any:
        try:
            with self._lines() as file:
                first = self._skipped + 1
                return self._parsed(file, first, columns, skiprows=self._skipped, **options)
        except ValueError as error:
            if found := _TOO_WIDE.search(str(error)):
                raise ValueError(_WIDE_ROW.format(found[1])) from None
            if "EOF inside string" in str(error):
                raise ValueError(_OPEN_QUOTE.format("")) from None
            raise

    def labels(self, columns: Sequence[int]) -> Any:
        width = (Counter(map(len, filter(None, self._head))).most_common(1) or [(0, 0)])[0][0]
        some = {"usecols": columns, "names": range(width)} if max(columns) < width else {}
        frame = self._whole(columns, dtype=object, **some)
        self._count = self._skipped + len(frame)
        return frame

    def _some_lines(self, rows: Indices) -> Iterator[str]:
        """The lines of these `rows`. Then an empty one, if each row of the file is one line."""
        count = 0
        with self._lines() as file:
            while lines := file.readlines(BLOCK):
                start, stop = rows.searchsorted([count + 1, count + len(lines) + 1])
                yield from (lines[at] for at in (rows[start:stop] - count - 1).tolist())
                count += len(lines)
        if count == self._count:
            yield ""

    def _check(self, frame: Any) -> None:
        """Refuse cells beyond the header, and rows that a stray quote has joined."""
        beyond = frame.iloc[:, len(self.titles) :].dropna(how="all")
        for row, *values in beyond.itertuples():
            if grid.filled(values) and not cells.is_comment(frame.at[row, 0]):
                raise ValueError(_WIDE_ROW.format(row))
        for at in (at for at, kind in frame.dtypes.items() if kind.kind not in "fiub"):
            if "\n" in "".join(map(str, (column := frame[at].dropna()).tolist())):
                for row, cell in column.astype(str).items():
                    if "\n" in cell and cell.count(self._separator) >= len(self.titles) - 1:
                        raise ValueError(_OPEN_QUOTE.format(f" in row {row}"))

    def cells(
        self, columns: Sequence[int], rows: Indices | None = None, typed: Sequence[int] = ()
    ) -> Any:
        plain = set(typed) if len(self.marks) == 1 else set()
        options: dict[str, Any] = {"decimal": min(self.marks, default="."), **_precision()}
        options["dtype"] = {at: object for at in columns if at not in plain}
        lines = [] if rows is None or 2 * len(rows) > self._count else list(self._some_lines(rows))
        if rows is not None and lines[-1:] == [""]:
            # Whatever is wrong with those lines is found again below, with its true row.
            with contextlib.suppress(ValueError):
                source = io.StringIO("".join(lines))
                return self._parsed(source, 0, columns, **options).set_axis(rows)
        frame = self._whole(columns, **options)
        return frame if rows is None else frame.loc[rows]

    def head(self, column: int) -> list[Any]:
        return [row[column] for row in self._head if len(row) > column and row[column].strip()]
