"""A sheet's cells, and what all formats share in reading them."""

import itertools
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

from mlsa_rs._tables import cells
from mlsa_rs._tables.packed import check_size

#: A row and a column, from zero.
Place = tuple[int, int]
ERROR, NO_VALUE = "#ERROR", "#FORMULA WITH NO VALUE"
#: The text of an error, by its code in the binary formats.
ERRORS = {
    0: "#NULL!",
    7: "#DIV/0!",
    15: "#VALUE!",
    23: "#REF!",
    29: "#NAME?",
    36: "#NUM!",
    42: "#N/A",
}
#: The formats that every workbook has for percent.
PERCENT_FORMATS = {9: "0%", 10: "0.00%"}
#: Cells past so many empty rows, or columns, are no part of the table.
_GAPS = 2000, 200
#: The bytes that a cell takes in memory, as a share of the limit on a file.
_CELL_BYTES = 32


def address(place: Place) -> str:
    row = place[0]
    column = place[1] + 1
    letters = ""
    while column:
        column, letter = divmod(column - 1, 26)
        letters = chr(65 + letter) + letters
    return f"{letters}{row + 1}"


def unreadable(what: str, place: Place) -> str:
    """The text that stands for such a cell. It is refused wherever a number or a word is needed."""
    return f"{what} in cell {address(place)}"


def percent_scale(number_format: str) -> float:
    """What makes a cell's number the fraction that it shows in percent, or zero if it shows none.

    A percent sign in quotes, or after a backslash, is only printed.
    """
    if "%" not in (shown := re.sub(r"\[.*?\]|_.", "", number_format)):
        return 0.0
    return 1.0 if "%" in re.sub(r'".*?"|\\.', "", shown) else 0.01


def as_shown(value: Any, scale: float) -> Any:
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return cells.Percent(value / (1 / scale)) if scale and is_number else value


def extent(rows: Collection[int], columns: Collection[int]) -> Place:
    """The last row and column before a wide gap among those that have cells."""
    ends = []
    for used, gap in zip((rows, columns), _GAPS, strict=True):
        pairs = itertools.pairwise([-1, *sorted(used), 2**62])
        ends.append(next(low for low, high in pairs if high - low > gap))
    check_size(_CELL_BYTES * (ends[0] + 1) * (ends[1] + 1))
    return ends[0], ends[1]


def tables_among(far: Collection[Place]) -> list[str]:
    """The cells far out that are not alone in their row, as a stray one or a solver's are."""
    counts = Counter(row for row, _ in far)
    return [address(place) for place in sorted(far) if counts[place[0]] > 1]


@dataclass
class Page:
    #: Equally long, from cell A1 on.
    rows: list[list[Any]]
    #: Of each merged range: its first row, its last row and its first column.
    merged: list[tuple[int, int, int]] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)

    @classmethod
    def of_cells(cls, found: dict[Place, Any], merged: list[tuple[int, int, int]]) -> "Page":
        found = {place: cell for place, cell in found.items() if not cells.is_blank(cell)}
        last = extent({row for row, _ in found}, {column for _, column in found})
        page = cls([[None] * (last[1] + 1) for _ in range(last[0] + 1)], merged)
        far = [place for place in found if place[0] > last[0] or place[1] > last[1]]
        page.left_out = tables_among(far)
        for place in found.keys() - set(far):
            page.put(place, found[place])
        return page

    def get(self, place: Place) -> Any:
        inside = place[0] < len(self.rows) and place[1] < len(self.rows[0])
        return self.rows[place[0]][place[1]] if inside else None

    def put(self, place: Place, value: Any) -> None:
        """Rows and columns are added as they are needed."""
        rows = self.rows
        width = max(len(self.rows[0]) if self.rows else 0, place[1] + 1)
        for row in rows if rows and len(rows[0]) < width else ():
            row += [None] * (width - len(row))
        rows += [[None] * width for _ in range(place[0] + 1 - len(rows))]
        rows[place[0]][place[1]] = value


@dataclass
class Scan:
    """What a sheet's part says beside its values. `content` is that part without `far` cells."""

    content: bytes
    far: list[Place] = field(default_factory=list)
    merged: list[tuple[int, int, int]] = field(default_factory=list)
    percents: dict[Place, float] = field(default_factory=dict)
    unreadable: dict[Place, str] = field(default_factory=dict)
