"""Reads a book's two tables, and the names by which its contributions go."""

import datetime as dt
import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from mlsa_rs import _checks
from mlsa_rs._books.exports import side_of
from mlsa_rs._books.instruments import KINDS, OPTIONS, find, kind_of
from mlsa_rs._errors import warn_of_input
from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Row, Table

#: Columns that speak of an average's past.
_PAST = re.compile("past|fixed|fixing|reali[sz]ed|accrued|so_far|average|averaging|observed")
_SHARED = {
    "asset": (
        "underlying",
        "underlier",
        "underlying_symbol",
        "underlyingsymbol",
        "root",
        "ticker",
        "symbol",
        "asset_name",
        "asset_id",
    ),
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
    "kind": (
        "option_type",
        "call_put",
        "put_call",
        "putcall",
        "callput",
        "type",
        "instrument_type",
        "instrument",
    ),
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
#: Columns that name a position, if no two rows share a value.
_NAMES = ("id", "trade_id", "position_id", "deal_id", "name", "trade", "position", "label")
_BLANK = "(blank)"


class Asset(NamedTuple):
    asset: str
    spot: float
    volatility: float
    drift: float
    dividend_yield: float
    #: The multiplier of its options and forwards, unless they have their own.
    multiplier: float | None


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
            row.number("multiplier", above=0, most=_HUGE) if "multiplier" in row.cells else None,
        )
    if not assets:
        raise ValueError("assets has no asset in it.")
    return assets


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
        if (side := side_of(text)) is None:
            raise row.error(f"side must be long, short, buy or sell, got {text!r}.")
        if (quantity < 0 < side) or (signed and side < 0 < quantity):
            raise row.error(
                f"side is {text!r} and quantity is {quantity:g}, in a table with negative "
                "quantities. Give the direction by one of the two, or by both alike."
            )
        quantity = side * abs(quantity)
    return quantity * row.number("multiplier", multiplier, above=0, most=_HUGE)


def _level(row: Row, column: str, asset: Asset, least: float) -> float:
    """A strike or a barrier. One in percent is in percent of the spot."""
    value = row.number(column, least=least, most=_HUGE)
    if not row.in_percent(column):
        return value
    if 0 < value < 0.03 and "%" not in str(row.cells[column]):
        raise row.error(
            f"{row.table.titles[column]} is {100 * value:g}, which would be {value:.2%} of the "
            f"spot. For {100 * value:.0%}, write {1e4 * value:g}."
        )
    return value * asset.spot


def _doubt_multipliers(
    rows: list[Row], positions: tuple[Position, ...], assets: dict[str, Asset]
) -> None:
    """Warn of contracts whose size no table gives."""
    for row, position in zip(rows, positions, strict=True):
        if position.kind not in (*OPTIONS, "forward") or "multiplier" in row.cells:
            continue
        counted = re.search("contracts|lots", cells.tidy(row.table.titles["quantity"]))
        listed = counted or row.defaults or kind_of(row.cells["kind"]) == "future"
        if listed and assets[position.asset or ""].multiplier is None:
            return warn_of_input(
                f"positions, row {row.label}: the quantity counts contracts, and no table has "
                f"their multiplier. It is taken to be {row.defaults.get('multiplier', 1):g}. Add a "
                "column multiplier to the positions or to the assets."
            )
    return None


def _position(
    row: Row,
    assets: dict[str, Asset],
    today: dt.date | None,
    rate: float,
    fillers: Collection[str],
    *,
    signed: bool,
) -> Position:
    kind = kind_of(row.cell("kind"))
    if kind not in KINDS:
        raise row.error(f"the kind {row.cell('kind')!r} is not one of {', '.join(KINDS)}.")
    name = None
    if kind not in ("bond", "cash"):
        written = cells.label(row.cell("asset"))
        if (name := find(written, assets)) is None:
            raise row.error(
                f"the asset {written!r} is not among the assets {_checks.shown(list(assets))}."
            )
    has = {
        "strike": kind in (*OPTIONS, "forward", "future"),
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
    maturity = 0.0 if kind in ("stock", "cash") else _maturity(row, today)
    strike, barrier, multiplier = 0.0, None, 1.0
    if name and has["strike"]:
        asset = assets[name]
        multiplier = asset.multiplier or row.defaults.get("multiplier", 1.0)
        barrier = _level(row, "barrier", asset, 1 / _HUGE) if has["barrier"] else None
        if kind == "future" and not row.number("strike", 0.0):
            # A future is settled each day, so it is a forward that is worth nothing today.
            strike = asset.spot * math.exp((rate - asset.dividend_yield) * maturity)
        else:
            strike = _level(row, "strike", asset, 0)
    return Position(
        name,
        "forward" if kind == "future" else kind,
        strike,
        maturity,
        _quantity(row, multiplier, signed=signed),
        barrier,
        int(fixings) if fixings else None,
        row.fraction("volatility", _MOST_VOLATILITY, least=0) if own else None,
    )


def read_positions(
    table: Table, assets: dict[str, Asset], today: dt.date | None, rate: float
) -> tuple[tuple[Position, ...], list[str]]:
    """The positions, and the columns that were left out for some of them."""
    rows = items(table, "kind")
    if not rows:
        raise ValueError("positions has no position in it.")
    if "quantity" not in table.columns:
        # Without it no row's kind was worked out, so this is the cause to name.
        rows[0].cell("quantity")
    signed = any(row.number("quantity") < 0 for row in rows if "side" in row.cells)
    # A table that fills a term's column for the kinds with it and without it pads all such columns.
    kinds = {cells.tidy(row.cell("kind")) for row in rows}
    words = {"barrier": "_and_", "fixings": "asian"}
    full = [column for column in words if all(column in row.cells for row in rows)]
    pads = any(words[column] in kind for column in full for kind in kinds)
    fillers = full if pads else []
    positions = tuple(_position(row, assets, today, rate, fillers, signed=signed) for row in rows)
    _doubt_multipliers(rows, positions, assets)
    padded = [name for name in fillers if any(getattr(each, name) is None for each in positions)]
    return positions, [f"{table.titles[name]} (where the kind has none)" for name in padded]


def _described(position: Position) -> str:
    strike = f"{position.strike:g}" if position.strike else None
    return " ".join(filter(None, [position.asset, position.kind, strike]))


@dataclass(frozen=True)
class Labels:
    own: tuple[str, ...]
    #: Each column's text for every position, by its title and by its usual name.
    columns: dict[str, tuple[str, ...]]
    titles: tuple[str, ...]

    @classmethod
    def of(cls, table: Table, positions: Sequence[Position]) -> "Labels":
        rows = items(table, "kind")
        columns = {
            name: tuple(
                cells.label(row.cells.get(name, row.aside.get(name, _BLANK))) for row in rows
            )
            for name in {*table.titles, *(name for row in rows for name in row.aside)}
        }
        # One asset, or one kind, may be spelt in several ways.
        columns["asset"] = tuple(each.asset or _BLANK for each in positions)
        columns["kind"] = tuple(each.kind for each in positions)
        own = tuple(
            f"{row.label}: {_described(it)}" for row, it in zip(rows, positions, strict=True)
        )
        unique = (name for name in _NAMES if len(set(columns.get(name, ()))) == len(rows))
        titled = {cells.tidy(title): columns[name] for name, title in table.titles.items()}
        return cls(columns.get(next(unique, ""), own), columns | titled, (*table.titles.values(),))

    def parts(self, by: bool | str) -> tuple[tuple[str, ...], list[int]]:
        """The parts' names, in the order of their first positions, and each position's part."""
        if isinstance(by, bool):
            seen: Counter[str] = Counter()
            names = []
            for name in self.own:
                seen[name] += 1
                names.append(name if seen[name] == 1 else f"{name} ({seen[name]})")
            return tuple(names), list(range(len(names)))
        if (column := self.columns.get(cells.tidy(by))) is None:
            raise ValueError(
                f"contributions={by!r} is no column of the positions, which has "
                f"{', '.join(map(repr, self.titles))}."
            )
        places = {name: at for at, name in enumerate(dict.fromkeys(column))}
        return tuple(places), [places[name] for name in column]
