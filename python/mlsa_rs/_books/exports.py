"""Brings a broker's export into the columns and words of a table of positions."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from mlsa_rs._books import instruments, symbols
from mlsa_rs._books.instruments import OPTIONS, find
from mlsa_rs._errors import warn_of_input
from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Row, Table

_VERBS = {
    **dict.fromkeys(("buy", "bought", "bot", "purchase", "purchased", "cover", "bto", "btc"), 1),
    **dict.fromkeys(("sell", "sold", "sld", "sale", "write", "written", "sto", "stc", "ss"), -1),
    **{"kauf": 1, "achat": 1, "verkauf": -1, "vente": -1},
}
_STATES = {"long": 1, "short": -1}
_ALONE = {"b": 1, "l": 1, "s": -1, "1": 1, "+1": 1, "1.0": 1, "-1": -1, "-1.0": -1}
#: Titles of columns that hold a side in some exports, and other things in others.
_TITLES = re.compile(
    r"((trade|order|transaction|trans|txn|position|pos|deal)_?)?"
    r"(action|side|direction|type|code|instruction|activity)|transaction|position|"
    r"buy_?(or_)?sell|long_?(or_)?short|bs|ls|bought_sold"
)
SUMMARY = re.compile(
    r"((position|account)_)?(summary|(sub_?)?total|aggregated?|parent|net)|position"
)
LOT = re.compile(r"((tax|open|closed)_?)?lots?(_\d+)?|details?|child|fill")
_TERMS = ("asset", "symbol", "ticker", "kind", "strike", "maturity")
_QUANTITIES = ("position", "net_position", "pos", "net_quantity", "open_quantity", "shares", "lots")
_CURRENCY = re.compile(
    "usd|eur|gbp|gbx|jpy|chf|cad|aud|nzd|sek|nok|dkk|hkd|sgd|cny|cnh|inr|krw|brl|mxn|zar|pln|czk|"
    "huf|try|rub|twd|ils|[$\u20ac\u00a3\u00a5]"
)
#: Words that speak of terms which are not valued.
_UNMODELLED = re.compile(r"american|bermudan?|quanto|warrant|fop")
_STYLES = re.compile(r"(.*_)?(style|exercise|ex_type)(_.*)?|a_e|e_a")
_EUROPEAN, _EARLY = {"e", "eu", "eur", "euro", "european"}, {"a", "am", "amer", "b", "berm"}


def side_of(cell: object) -> int | None:
    """1 for bought and -1 for sold. A verb counts before a state, as in Sell Long."""
    if alone := _ALONE.get(cells.clean(cell).casefold()):
        return alone
    words = cells.words(cell)
    words[0] = re.sub("(?<=.)(to)?(open|close|short|cover)$", "", words[0])
    found = (kind[word] for kind in (_VERBS, _STATES) for word in words[:2] if word in kind)
    return next(found, None)


def name_column(table: Table) -> None:
    """Take a column such as Action for the side, if it holds nothing else."""
    for name, title in list(table.titles.items()):
        texts = table.values(name)
        fits = texts and all(
            isinstance(it, str) and not cells.is_number(it) and side_of(it) for it in texts
        )
        if fits and "side" not in table.columns and _TITLES.fullmatch(cells.tidy(title)):
            table.rename(name, "side")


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
    total = sum(lot.number("quantity", 0.0) for lot in lots)
    own = summary.number("quantity", 0.0)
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


def _name_quantity(table: Table) -> None:
    for name in (each for each in _QUANTITIES if "quantity" not in table.columns):
        if name in table.columns and all(map(cells.is_number, table.values(name))):
            table.rename(name, "quantity")


def _name_maturity(table: Table, today: dt.date | None) -> None:
    """If no title names the maturity, it is the one column of dates that all lie ahead."""
    if "maturity" in table.columns or "strike" not in table.columns or today is None:
        return

    def lies_ahead(name: str) -> bool:
        dates = [cells.dates(it) for it in table.values(name) if cells.tidy(it)]
        return bool(dates) and all(it and max(it.values()) >= today for it in dates)

    names = [name for name in table.columns if name not in _TERMS and lies_ahead(name)]
    if len(names) == 1:
        warn_of_input(f"positions: {table.titles[names[0]]} is taken for the maturity.")
        table.rename(names[0], "maturity")


def _without_balances(table: Table, assets: Collection[str]) -> list[str]:
    """An export's balances and totals name no asset. They have a dash for their quantity, or are
    cash with none.
    """

    def is_balance(row: Row) -> bool:
        if "quantity" in row.cells:
            return set(cells.clean(row.cells["quantity"])) == {"-"}
        return "quantity" in table.columns and "cash" in map(cells.tidy, row.cells.values())

    labels = [
        row.label
        for row in table.rows
        if is_balance(row)
        and find(cells.label(row.cells.get("asset", "")).partition(" ")[0], assets) is None
    ]
    table.rows = [row for row in table.rows if row.label not in labels]
    return [f"row {label}, which has no quantity" for label in labels]


def translate(table: Table, spots: Mapping[str, float], today: dt.date | None) -> list[str]:
    """Change the `table`, and say which of its rows were left out."""
    _name_quantity(table)
    left_out = [*_without_balances(table, spots), *count_once(table)]
    name_column(table)
    if not any(symbols.read(cell) for row in table.rows for cell in row.cells.values()):
        _name_maturity(table, today)
    instruments.name_kinds(table, spots, today)
    return left_out


def unused(table: Table, known: Collection[str]) -> dict[str, str]:
    """Each such column's title, by its name."""
    return {
        name: it
        for name, it in table.titles.items()
        if name not in known and name not in table.used
    }


def _contradicts(name: str, rows: Sequence[Row], signs: Sequence[float]) -> bool:
    """Whether a column reads like sides, and they are not those that the positions have."""
    pairs = [
        (side_of(row.cells[name]), sign)
        for row, sign in zip(rows, signs, strict=True)
        if name in row.cells
    ]
    other = [side for side, sign in pairs if side and side * sign < 0]
    return bool(other) and sum(bool(side) for side, _ in pairs) >= len(pairs) / 2


def _is_style(name: str, words: set[str]) -> bool:
    by_values = words <= _EUROPEAN | _EARLY and words not in ({"b"}, {"a", "b"})
    named = _STYLES.fullmatch(name) and not words <= _EUROPEAN
    return bool(named or (by_values and words & _EARLY))


def might_matter(table: Table, name: str, rows: Sequence[Row], signs: Sequence[float]) -> bool:
    """Whether a column is more than a label. The `rows` of the positions have these `signs`."""
    values = table.values(name)
    texts = {cells.clean(value).casefold() for value in values if isinstance(value, str)}
    if any(not isinstance(value, str | numbers.Number) for value in values) or not texts:
        return bool(values)
    words = set(map(cells.tidy, texts))
    if _STYLES.fullmatch(name) and words <= _EUROPEAN:
        return False
    figures = sum(bool(cells.readings(text) or cells.dates(text)) for text in texts)
    terms = words & {*OPTIONS} or any(map(_UNMODELLED.fullmatch, "_".join(words).split("_")))
    money = all(map(_CURRENCY.fullmatch, texts)) or bool(re.search("currency|ccy", name))
    levels = len(words) > 1 and any(SUMMARY.fullmatch(it) or LOT.fullmatch(it) for it in words)
    levels &= any(
        SUMMARY.fullmatch(cells.tidy(row.cells.get(name, ""))) is not None for row in rows
    )
    sides = _contradicts(name, rows, signs)
    return bool(
        figures > len(texts) / 2 or terms or money or levels or sides or _is_style(name, words)
    )
