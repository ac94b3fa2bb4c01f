"""What else a book's tables say of its positions, which must agree with how we read them."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from mlsa_rs._books.instruments import FARTHEST_STRIKE, OPTIONS
from mlsa_rs._books.positions import Asset, Position
from mlsa_rs._errors import warn_of_input
from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Row, Table
from mlsa_rs._types import Array

_CURRENCY = re.compile("[$\u20ac\u00a3\u00a5]")
_MARKET_VALUE = re.compile(r"(market|mkt|position|current)_?val(ue)?(_\w+)?|mtm|mv|marketvalue")
#: A market value may differ from ours by the first factor with no warning. If all positions of a
#: sort differ by the second, a multiplier or a unit is wrong.
_DOUBTFUL, _IMPOSSIBLE = 3.0, 20.0
#: A position counts in that if it has this share of the book's gross value.
_MATERIAL = 0.05


def refuse_two_currencies(market: Table, held: Table) -> None:
    """All amounts are added up as they are."""
    seen: dict[str, str] = {}
    for table, column in ((market, "spot"), (held, "strike"), (held, "barrier")):
        for row in table.rows:
            if sign := _CURRENCY.search(text := str(row.cells.get(column, ""))):
                seen.setdefault(sign[0], f"{table.name}, row {row.label}, has {text.strip()}")
            if len(seen) > 1:
                raise ValueError(
                    f"The book has two currencies: {', and '.join(seen.values())}. Give all spots "
                    "and strikes in one currency."
                )


def doubt_strikes(
    rows: Sequence[Row], positions: Sequence[Position], assets: dict[str, Asset]
) -> None:
    for row, each in zip(rows, positions, strict=True):
        spot = assets[each.asset].spot if each.asset and each.kind in OPTIONS else None
        if spot and each.strike and not 1 / FARTHEST_STRIKE < each.strike / spot < FARTHEST_STRIKE:
            return warn_of_input(
                f"positions, row {row.label}: the strike is {each.strike:g}, and the spot is "
                f"{spot:g}. Are they in the same unit?"
            )
    return None


def _stated(row: Row, column: str) -> float:
    return row.number(column) if cells.is_number(row.cells.get(column)) else np.nan


def check_market_values(
    rows: Sequence[Row], positions: Sequence[Position], values: Callable[[], Array]
) -> None:
    """Compare the options' and stocks' market values, if the table has them, with our `values`."""
    table = rows[0].table
    names = [name for name in table.columns if _MARKET_VALUE.fullmatch(name)]
    if len(names) != 1:
        return
    stated = np.array([_stated(row, names[0]) for row in rows])
    ours = values()

    def both(at: np.intp) -> str:
        return (
            f"positions, row {rows[int(at)].label}: {table.titles[names[0]]} is {stated[at]:,.6g}, "
            f"and as we read the row it is worth {ours[at]:,.6g}. Check its side, its multiplier "
            f"and its units, or list {table.titles[names[0]]} in ignore=."
        )

    for kinds in (OPTIONS, ("stock",)):
        known = np.isin([each.kind for each in positions], kinds) & (np.abs(stated) > 0)
        theirs, own = (np.where(known, np.abs(it), 0) for it in (stated, ours))
        large, small = np.maximum(theirs, own), np.minimum(theirs, own)
        material = large > _MATERIAL * large.sum()
        # Some exports give no sign to a short position's value.
        signed = (stated < 0).any()
        opposed = material & signed & (stated * ours < 0) & (large < _DOUBTFUL * small)
        if opposed.any() or large.sum() > _IMPOSSIBLE * small.sum():
            raise ValueError(both(opposed.argmax() if opposed.any() else large.argmax()))
        if (apart := material & (large > _DOUBTFUL * small)).any():
            warn_of_input(both(apart.argmax()))
