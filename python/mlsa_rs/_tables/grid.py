"""A table whose cells can be read in part, and the search for its header."""

import itertools
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from mlsa_rs._tables import cells
from mlsa_rs._types import Indices

HEAD_ROWS = 200
#: So many cells of a row are enough to tell its kind.
_HEAD_CELLS = 60
#: The header is searched for in so many columns.
_WIDEST = 1000


class Grid(Protocol):
    """Its frames are pandas', with columns by their place, and rows by their number in the file."""

    #: One title for each column, which is empty if it has none.
    titles: list[str]
    has_header: bool
    #: The decimal marks that it is known to use.
    marks: set[str]

    def labels(self, columns: Sequence[int]) -> Any:
        """A few columns that have few distinct cells, as they are written."""

    def cells(
        self, columns: Sequence[int], rows: Indices | None = None, typed: Sequence[int] = ()
    ) -> Any:
        """Some `columns` and ascending `rows`. Those that are `typed` come as numbers if all their
        cells are plain numbers. All else stays as it was written.
        """

    def head(self, column: int) -> list[Any]:
        """A column's first cells."""


@dataclass
class Held:
    """A grid that is in memory."""

    frame: Any
    titles: list[str]
    has_header: bool = True
    marks: set[str] = field(default_factory=set)

    def labels(self, columns: Sequence[int]) -> Any:
        return self.frame[list(columns)]

    def cells(
        self, columns: Sequence[int], rows: Indices | None = None, typed: Sequence[int] = ()
    ) -> Any:
        frame = self.frame[list(columns)] if rows is None else self.frame.loc[rows, list(columns)]
        if mixed := [at for at in typed if frame[at].dtype == object]:
            frame = frame.copy()
            for at in mixed:
                frame[at] = frame[at].infer_objects()
        return frame

    def head(self, column: int) -> list[Any]:
        return list(self.frame[column].iloc[:200].dropna())


Rows = Sequence[Sequence[object]]


def filled(row: Sequence[object]) -> list[object]:
    some = [cell for cell in row if not cells.is_blank(cell)]
    return [] if some and cells.is_comment(some[0]) else some


def known(row: Sequence[object], names: Collection[str]) -> int:
    """How many cells are among these tidied `names`."""
    words = (cell for cell in row if isinstance(cell, str) and not cell[-1:].isdigit())
    numbered = any(name[-1:].isdigit() for name in names)
    return sum(cells.tidy(cell) in names for cell in (row if numbered else words)) if names else 0


def _are_names(row: Sequence[object]) -> bool:
    """Whether cells could name columns, as a row of units or of dashes cannot."""
    texts = [cells.clean(cell) for cell in row]
    return (
        len(set(texts)) > len(texts) * 0.7
        and sum(text[0].isalnum() for text in texts) > len(texts) / 2
    )


def _values(row: Sequence[object]) -> list[float]:
    found = (cells.readings(str(cell)) for cell in row[:_HEAD_CELLS])
    return [min(each.values(), key=abs) for each in found if each]


def _are_round(values: Sequence[float]) -> bool:
    """Whether they are whole, or in tenths, quarters or months."""
    return all(
        value >= 0
        and any(abs(value * parts - round(value * parts)) < slack for parts, slack in each)
        for value in values
        for each in [((10, 1e-9), (12, 0.005))]
    )


def _numbers_are_titles(row: Sequence[object], below: Rows) -> bool:
    """Whether a row that has numbers is a header, as one of tenors or of time steps is."""
    values = _values(row)
    if not values or cells.names_scenarios(row[0]):
        return True
    if len(values) > 1 and values == list(range(len(values))):
        return True
    if any(low >= high for low, high in itertools.pairwise(values)):
        return False
    labelled = len(values) < len(row[:_HEAD_CELLS])
    others = [_values(each) for each in below[:20] if each]
    if labelled and others and all(len(each) > len(values) for each in others):
        return True
    plain = sum(map(_are_round, others)) < len(others) / 4
    return plain and len(values) > 2 - labelled and _are_round(values)


def header_row(rows: Rows, names: Collection[str], least: int = 2) -> tuple[int, bool]:
    """Where the table starts below any title, and whether that row is a header.

    A row that has at `least` so many of the `names` is the header.
    """
    full = [filled(row[:_WIDEST]) for row in rows]
    usual = Counter(len(row) for row in full if row).most_common(1)[0][0]
    fits = [(known(row, names), min(len(row), usual)) for row in full]
    if max(fits)[0] >= least:
        return fits.index(max(fits)), True
    if cells.is_saved(rows[0]):
        return 0, True
    # A header may lack the name of a first column of labels.
    wide = [
        at
        for at, row in enumerate(full)
        if len(row) >= max(usual - 1, min(usual, 2) - cells.is_blank(rows[at][0] if row else 0), 1)
    ]
    with_numbers = [at for at in wide if any(map(cells.is_number, full[at]))]
    data = next((at for at in with_numbers if len(full[at]) >= usual), wide[0] + 1)
    titled = [at for at in wide if at < data and at not in with_numbers and _are_names(full[at])]
    first = min(data, wide[-1]) if data in with_numbers else wide[0]
    numbered = _numbers_are_titles(full[first], full[first + 1 :])
    # A shorter row of words above a header of numbers is a title.
    if titled and not (numbered and all(len(full[at]) < usual for at in titled)):
        return max(reversed(titled), key=lambda at: min(len(full[at]), usual)), True
    if not numbered and first - 1 in wide and cells.is_blank(rows[first - 1][0]):
        return first - 1, True
    return first, numbered
