"""Exports that list each position twice: as a summary, and as its lots."""

import math
import re
from typing import Any

from mlsa_rs._errors import warn_of_input
from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Row, Table

SUMMARY = re.compile(
    r"((position|account)_)?(summary|(sub_?)?total|aggregated?|parent|net)|position"
)
LOT = re.compile(r"((tax|open|closed)_?)?lots?(_\d+)?|details?|child|fill")
_TERMS = ("asset", "symbol", "ticker", "kind", "strike", "maturity")
Terms = set[tuple[str, Any]]


def _level_column(table: Table) -> str | None:
    """One that marks some rows as summaries or as lots, and has no other words."""
    for name in table.columns:
        words = [
            cells.tidy(row.cells.get(name, "")) for row in table.rows if "quantity" in row.cells
        ]
        kinds = {
            "" if not it else "summary" if SUMMARY.fullmatch(it) else LOT.fullmatch(it) and "lot"
            for it in words
        }
        if name not in _TERMS and None not in kinds and len(kinds) > 1:
            return name
    return None


def _terms(row: Row) -> Terms:
    return {(name, cells.label(row.cells[name]).casefold()) for name in _TERMS if name in row.cells}


def _owner(at: int, lot: Row, summaries: dict[int, Terms], *, above: bool) -> int | None:
    """The nearest summary that has the lot's terms, or else the one beside it."""
    terms = _terms(lot)

    def rank(place: int) -> tuple[bool, bool, bool, int]:
        own = summaries[place]
        return own != terms, not terms <= own, (place < at) != above, abs(place - at)

    return min(summaries, key=rank, default=None)


def _repeats(summary: Row, lots: list[Row]) -> list[Row]:
    """The rows among a summary and its `lots` that the others hold too."""
    alike = [lot for lot in lots if _terms(lot) <= _terms(summary)]
    total, own = sum(lot.number("quantity", 0.0) for lot in lots), summary.number("quantity", 0.0)
    adds_up = math.isclose(abs(total), abs(own), rel_tol=1e-6)
    if not alike and (adds_up or not own) and all(_terms(summary) < _terms(it) for it in lots):
        return [summary]
    if not adds_up and not math.isclose(
        abs(sum(it.number("quantity", 0.0) for it in alike)), abs(own)
    ):
        warn_of_input(
            f"positions, row {summary.label}: the summary's quantity is {own:g}, and the lots "
            f"beside it add up to {total:g}. The summary counts, as does any lot with other terms."
        )
    return lots if adds_up else alike


def count_once(table: Table) -> list[str]:
    """Leave out the lots of a summary, and a summary of unlike lots. Say what was left out."""
    if (name := _level_column(table)) is None:
        return []
    words = [cells.tidy(row.cells.pop(name, "")) for row in table.rows]
    unmarked = "" if any(map(SUMMARY.fullmatch, words)) else "summary"
    marked = [bool(SUMMARY.fullmatch(word or unmarked)) for word in words]
    summaries = {at: row for at, row in enumerate(table.rows) if marked[at]}
    lots = {
        at: row for at, row in enumerate(table.rows) if not marked[at] and "quantity" in row.cells
    }
    above = min(summaries, default=0) < min(lots, default=0)
    owned: dict[int | None, list[Row]] = {}
    terms = {at: _terms(row) for at, row in summaries.items()}
    for at, lot in lots.items():
        owned.setdefault(_owner(at, lot, terms, above=above), []).append(lot)
    repeats = [_repeats(row, owned[at]) for at, row in summaries.items() if at in owned]
    repeats.append(
        [
            row
            for at, row in summaries.items()
            if at not in owned
            and not _terms(row)
            and all(cells.is_number(it) for it in row.cells.values())
        ]
    )
    dropped = {id(row) for rows in repeats for row in rows}
    table.rows = [row for row in table.rows if id(row) not in dropped]
    table.used.add(name)
    left_out = f"{len(dropped)} rows that other rows hold too, by {table.titles[name]}"
    return [left_out] * bool(dropped)
