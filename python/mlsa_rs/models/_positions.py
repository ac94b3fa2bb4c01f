"""Reads a book's two tables, and notes whatever in them it does not use."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Collection
from typing import NamedTuple

from mlsa_rs import _checks
from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Row, Table

_STYLES = ("", "digital_", "asian_", "up_and_in_", "up_and_out_", "down_and_in_", "down_and_out_")
OPTIONS = tuple(style + right for style in _STYLES for right in ("call", "put"))
_KINDS = (*OPTIONS, "stock", "forward", "bond", "cash")
_OTHER_KINDS = {
    **{"c": "call", "p": "put", "european_call": "call", "european_put": "put", "fwd": "forward"},
    **dict.fromkeys(("equity", "share", "shares", "stocks", "underlying", "spot"), "stock"),
    **dict.fromkeys(("zero_coupon_bond", "zero_coupon", "zero_bond", "zero", "zcb"), "bond"),
}
_SIDES = {
    **dict.fromkeys(("long", "buy", "bought", "b", "l", "purchase", "purchased"), 1),
    **dict.fromkeys(("short", "sell", "sold", "s", "written", "write", "sale"), -1),
}
_CURRENCY = re.compile(
    "usd|eur|gbp|gbx|jpy|chf|cad|aud|nzd|sek|nok|dkk|hkd|sgd|cny|cnh|inr|krw|brl|mxn|zar|pln|czk|"
    "huf|try|rub|twd|ils|[$\u20ac\u00a3\u00a5]"
)
#: Words in a text column that speak of terms which are not valued.
_TERMS = {"american", "bermudan"}
#: Columns that speak of an average's past.
_PAST = re.compile("past|fixed|fixing|reali[sz]ed|accrued|so_far|average|averaging|observed")
_SHARED = {
    "asset": ("underlying", "underlier", "ticker", "symbol", "asset_name", "asset_id"),
    "volatility": ("vol", "implied_volatility", "implied_vol", "pricing_volatility", "iv", "sigma"),
    "multiplier": ("contract_multiplier", "contract_size", "lot_size", "point_value", "mult"),
}
ASSET_COLUMNS = {
    **_SHARED,
    "spot": ("spot_price", "price", "underlying_price"),
    "drift": ("mu", "expected_return"),
    "dividend_yield": ("div_yield", "dividend_rate", "dividend", "dividends", "yield", "q"),
}
POSITION_COLUMNS = {
    **_SHARED,
    "kind": ("option_type", "call_put", "put_call", "type", "instrument_type", "instrument"),
    "strike": ("strike_price", "exercise_price"),
    "maturity": ("maturity_date", "expiry", "expiry_date", "expiration", "expiration_date"),
    "quantity": ("qty", "contracts", "units"),
    "side": ("direction", "buy_sell", "long_short", "b_s", "l_s", "position_side"),
    "barrier": ("barrier_level",),
    "fixings": ("number_of_fixings",),
}
#: A yearly volatility above this was surely meant in percent.
_MOST_VOLATILITY = 3.0
_MOST_FIXINGS = 10_000
_DAYS_A_YEAR = 365
_HUGE = 1e18
#: A spreadsheet's dates count days from this one. These numbers are the years 2000 to 2118.
_SERIAL_ZERO, _SERIALS = dt.date(1899, 12, 30), (36_526, 80_000)


class Asset(NamedTuple):
    asset: str
    spot: float
    volatility: float
    drift: float
    dividend_yield: float
    #: The multiplier of its options and forwards, unless they have their own.
    multiplier: float


class Position(NamedTuple):
    """`quantity` is signed, and includes the multiplier."""

    asset: str | None
    kind: str
    strike: float
    maturity: float
    quantity: float
    barrier: float | None
    fixings: int | None
    volatility: float | None


def items(table: Table, key: str) -> list[Row]:
    """The rows that are not totals or notes. One with a `key` of its own is neither."""

    def is_item(row: Row) -> bool:
        totals = [name for name, cell in row.cells.items() if cells.is_total(cell)]
        if totals and (key in totals or key not in row.cells):
            return False
        is_note = len(row.cells) == 1 and row is table.rows[-1] and " " in str(*row.cells.values())
        return not is_note and any(
            name in row.cells for name in (*ASSET_COLUMNS, *POSITION_COLUMNS)
        )

    rows = list(filter(is_item, table.rows)) or table.rows
    # An asset may be named Total, but then it is not the sum of the others.
    if key == "spot" and len(rows) > 1 and cells.is_total(rows[-1].cells.get("asset")):
        *spots, last = (row.number("spot") for row in rows)
        return rows[:-1] if math.isclose(last, sum(spots), rel_tol=1e-6) else rows
    return rows


def read_assets(table: Table) -> dict[str, Asset]:
    assets: dict[str, Asset] = {}
    for row in items(table, "spot"):
        name = cells.label(row.cell("asset"))
        if name in assets:
            raise row.error(f"the asset {name!r} is listed twice.")
        assets[name] = Asset(
            name,
            row.number("spot", least=1 / _HUGE, most=_HUGE),
            row.fraction("volatility", _MOST_VOLATILITY, least=0),
            row.fraction("drift", 1),
            row.fraction("dividend_yield", 0.5, 0.0),
            row.number("multiplier", 1.0, above=0, most=_HUGE),
        )
    if not assets:
        raise ValueError("assets has no asset in it.")
    return assets


def find(name: str, names: Collection[str]) -> str | None:
    """`name` among `names`, in another letter case if only one fits."""
    alike = (
        [name] if name in names else [each for each in names if each.casefold() == name.casefold()]
    )
    return alike[0] if len(alike) == 1 else None


def _maturity(row: Row, today: dt.date | None) -> float:
    if (date := row.date("maturity")) is None:
        value = row.cell("maturity")
        if isinstance(value, dt.timedelta):
            row = Row(row.table, row.label, {"maturity": value / dt.timedelta(_DAYS_A_YEAR)})
        if (years := row.number("maturity", least=0)) <= 100:
            return years
        if not _SERIALS[0] <= years <= _SERIALS[1]:
            raise row.error(f"maturity must be at most 100 years, got {years:g}. Is it in days?")
        date = _SERIAL_ZERO + dt.timedelta(int(years))
    if today is None:
        raise row.error(f"maturity is a date, {date}. Pass today=, or give it in years.")
    if date < today:
        raise row.error(f"maturity is {date}, which is before today, {today}.")
    return (date - today).days / _DAYS_A_YEAR


def _quantity(row: Row, multiplier: float, *, signed: bool) -> float:
    """With `signed`, the table's short positions have negative quantities already."""
    quantity = row.number("quantity", least=-_HUGE, most=_HUGE)
    if "side" in row.cells:
        text = cells.clean(row.cells["side"])
        side = {"1": 1, "+1": 1, "1.0": 1, "-1": -1, "-1.0": -1}.get(text) or _SIDES.get(
            cells.tidy(text)
        )
        if side is None:
            raise row.error(f"side must be long, short, buy or sell, got {text!r}.")
        if (quantity < 0 < side) or (signed and side < 0 < quantity):
            raise row.error(
                f"side is {text!r} and quantity is {quantity:g}, in a table with negative "
                "quantities. Give the direction by one of the two, or by both alike."
            )
        quantity = side * abs(quantity)
    return quantity * row.number("multiplier", multiplier, above=0, most=_HUGE)


def _position(
    row: Row,
    assets: dict[str, Asset],
    today: dt.date | None,
    fillers: Collection[str],
    *,
    signed: bool,
) -> Position:
    kind = cells.tidy(row.cell("kind"))
    kind = _OTHER_KINDS.get(kind, kind)
    if kind not in _KINDS:
        raise row.error(f"the kind {row.cell('kind')!r} is not one of {', '.join(_KINDS)}.")
    name = None
    if kind not in ("bond", "cash"):
        written = cells.label(row.cell("asset"))
        if (name := find(written, assets)) is None:
            raise row.error(
                f"the asset {written!r} is not among the assets {_checks.shown(list(assets))}."
            )
    has = {
        "strike": kind in (*OPTIONS, "forward"),
        "barrier": "_and_" in kind,
        "fixings": kind.startswith("asian"),
    }
    for column, belongs in has.items():
        if not belongs and row.number(column, 0.0) and column not in fillers:
            raise row.error(f"a {kind} has no {column}. Leave the cell empty, or change the kind.")
    fixings = row.number("fixings", least=1, most=_MOST_FIXINGS) if has["fixings"] else None
    if fixings and not fixings.is_integer():
        raise row.error(f"fixings must be a whole number, got {fixings:g}.")
    for column in (
        filter(_PAST.search, row.cells.keys() - POSITION_COLUMNS.keys()) if fixings else ()
    ):
        if cells.label(row.cells[column]) != "0":
            raise row.error(f"{column}: an average that has begun cannot be valued.")
    own = kind in OPTIONS and "volatility" in row.cells
    return Position(
        name,
        kind,
        row.number("strike", least=0, most=_HUGE) if has["strike"] else 0.0,
        0.0 if kind in ("stock", "cash") else _maturity(row, today),
        _quantity(row, assets[name].multiplier if name and has["strike"] else 1.0, signed=signed),
        row.number("barrier", least=1 / _HUGE, most=_HUGE) if has["barrier"] else None,
        int(fixings) if fixings else None,
        row.fraction("volatility", _MOST_VOLATILITY, least=0) if own else None,
    )


def read_positions(
    table: Table, assets: dict[str, Asset], today: dt.date | None
) -> tuple[tuple[Position, ...], list[str]]:
    """The positions, and the columns that were left out for some of them."""
    rows = items(table, "kind")
    if not rows:
        raise ValueError("positions has no position in it.")
    signed = any(row.number("quantity") < 0 for row in rows if "side" in row.cells)
    # A column with no empty cell, which some kinds do use, is padded where the others stand.
    kinds = {cells.tidy(row.cell("kind")) for row in rows}
    fillers = [
        column
        for column, word in (("barrier", "_and_"), ("fixings", "asian"))
        if all(column in row.cells for row in rows) and any(word in kind for kind in kinds)
    ]
    positions = tuple(_position(row, assets, today, fillers, signed=signed) for row in rows)
    padded = [name for name in fillers if any(getattr(each, name) is None for each in positions)]
    return positions, [f"{table.titles[name]} (where the kind has none)" for name in padded]


def _is_label(values: list[object]) -> bool:
    """Whether a column is plain text, which says nothing of a side, a currency or the terms."""
    texts = {cells.clean(value).casefold() for value in values if isinstance(value, str)}
    if any(not isinstance(value, str | numbers.Number) for value in values) or len(texts) == 0:
        return not values
    figures = sum(bool(cells.readings(text) or cells.dates(text)) for text in texts)
    sides = texts <= _SIDES.keys() and not texts <= {"b"}
    terms = texts & {*_TERMS, *OPTIONS} or all(map(_CURRENCY.fullmatch, texts))
    return not (figures > len(texts) / 2 or sides or terms)


def unused(table: Table, known: Collection[str]) -> list[str]:
    """The titles of the columns that are not read, and might bear on the loss."""
    return [
        title
        for name, title in table.titles.items()
        if name not in known and not _is_label(table.values(name))
    ]
