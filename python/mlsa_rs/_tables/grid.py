"""A table whose header has been found, and whose cells can be read in part."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

from mlsa_rs._types import Indices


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
