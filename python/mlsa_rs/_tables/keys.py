"""The key on which two tables are joined, when the user has named none."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._errors import import_extra, warn_of_input
from mlsa_rs._tables import cells
from mlsa_rs._types import Indices

#: The most columns of one table that are tried as a key.
_MOST_KEYS = 40


class Match(NamedTuple):
    titles: tuple[str, str]
    #: For each row of the first table, its row in the second, or -1.
    order: Indices
    #: Whether the column only numbers the rows of both tables.
    counts_rows: bool

    @property
    def rank(self) -> tuple[bool, bool]:
        """One title in both tables says most. The rows' own numbers say least."""
        same = cells.tidy(self.titles[0]) == cells.tidy(self.titles[1])
        return same and not self.counts_rows, same or all(map(cells.names_scenarios, self.titles))


def _candidates(columns: Mapping[str, Any], others: Mapping[str, Any]) -> dict[str, Any]:
    """The columns of distinct labels, and those of distinct numbers that both tables have."""
    pandas = import_extra("pandas", "tables")
    found: dict[str, Any] = {}
    for title, values in columns.items():
        is_label = values.dtype.kind != "f" or not (values[:50] % 1).any()
        if (is_label or title in others) and len(found) < _MOST_KEYS:
            index = pandas.Index(values)
            found |= {title: index} if index[:50].is_unique and index.is_unique else {}
    return found


def _matches(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[Match]:
    found = []
    theirs = _candidates(second, first)
    for title, ours in _candidates(first, second).items():
        for other, index in theirs.items():
            order = index.get_indexer(ours)
            is_named = cells.tidy(title) == cells.tidy(other) and ours.dtype.kind != "f"
            if (order >= 0).all() or (is_named and (order >= 0).mean() > 0.5):
                in_order = np.array_equal(order, np.arange(len(order)))
                counts = in_order and ours.dtype.kind in "if" and (np.diff(ours) == 1).all()
                found.append(Match((title, other), order, bool(counts)))
    return found


def order_of(
    first: Mapping[str, Any], second: Mapping[str, Any], names: tuple[str, str]
) -> Indices | None:
    """For each row of the `first` table, its row in the `second`, if a column in each tells that.

    Both have equally many rows. A key has distinct values, and the same set of them in both.
    """
    if not (matches := _matches(first, second)):
        return None
    best = max(matches, key=lambda match: match.rank)
    for other in matches:
        if other.rank == best.rank and not np.array_equal(other.order, best.order):
            raise ValueError(
                f"The rows of {names[0]} and {names[1]} pair up in one way by "
                f"{' and '.join(dict.fromkeys(best.titles))}, and in another by "
                f"{' and '.join(dict.fromkeys(other.titles))}. Name the key in key=."
            )
    if len(missing := np.flatnonzero(best.order < 0)):
        raise ValueError(
            f"{names[1]} has no {best.titles[0]} {first[best.titles[0]][missing[0]]}, which "
            f"{names[0]} has ({len(missing):,} are missing)."
        )
    if not any(best.rank) and (np.diff(best.order) < 0).any():
        warn_of_input(
            f"{names[0]} and {names[1]} are joined on {best.titles[0]} and {best.titles[1]}, which "
            "have the same values in another order."
        )
    return best.order
