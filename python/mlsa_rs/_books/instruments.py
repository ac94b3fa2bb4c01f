"""The kinds of position, and each row's kind by its class, its right and its symbol."""

import datetime as dt
import math
import re
from collections.abc import Collection, Mapping
from typing import Any

from mlsa_rs._books import symbols
from mlsa_rs._books.symbols import Symbol
from mlsa_rs._errors import warn_of_input
from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Row, Table

_STYLES = ("", "digital_", "asian_", "up_and_in_", "up_and_out_", "down_and_in_", "down_and_out_")
OPTIONS = tuple(style + right for style in _STYLES for right in ("call", "put"))
KINDS = (*OPTIONS, "stock", "forward", "future", "bond", "cash")
_OTHER_KINDS = {
    **dict.fromkeys(("c", "european_call", "call_option", "calls"), "call"),
    **dict.fromkeys(("p", "european_put", "put_option", "puts"), "put"),
    **dict.fromkeys(("equity", "share", "shares", "stocks", "underlying", "spot"), "stock"),
    **dict.fromkeys(
        ("stk", "eq", "equities", "common", "common_stock", "cs", "etf", "etfs"), "stock"
    ),
    **dict.fromkeys(("zero_coupon_bond", "zero_coupon", "zero_bond", "zero", "zcb"), "bond"),
    **dict.fromkeys(("fut", "futures", "index_future", "equity_future"), "future"),
    **{"fwd": "forward", "forwards": "forward"},
}
_CLASSES = re.compile(
    r"((asset|sec|security|instrument|product|contract|option|investment)_?)?"
    r"(class|category|type|right)|product|instrument|call_?put|put_?call|c_?p|p_?c"
)
_SYMBOLS = re.compile(
    r"((option|occ|osi|local|contract|security)_?)?(symbol|ticker|description)|occ|osi|contract|"
    r"instrument|security|name"
)
#: Words for an option of either right, and for the type of an account.
_AN_OPTION = re.compile(r"((equity|stock|index|equity_and_index)_)?opt(ions?)?")
_ACCOUNTS = ("cash", "margin", "short")
#: What an export writes where a term does not apply.
_DASHES = re.compile(r"-*|n/?a|none|null", re.I)
#: The shares in a listed option, unless a corporate action has changed it.
_LISTED = 100.0
#: Hardly any option is struck further than this factor from the spot.
FARTHEST_STRIKE = 20.0
#: A symbol's date may be the Saturday after the last day of trading, and years may be rounded.
_SAME_DAY, _SAME_YEARS = 1, 0.03
PLAIN_LAYOUT = "Give the book the columns asset, kind, strike, maturity, quantity and multiplier."


def kind_of(cell: object) -> str:
    """One of the KINDS, or else the cell's tidied text."""
    return _OTHER_KINDS.get(word := cells.tidy(cell), word)


def find(name: str, names: Collection[str]) -> str | None:
    """`name` among `names`, in another letter case if only one fits."""
    alike = (
        [name] if name in names else [each for each in names if each.casefold() == name.casefold()]
    )
    return alike[0] if len(alike) == 1 else None


class _Reader:
    def __init__(self, table: Table, spots: Mapping[str, float], today: dt.date | None) -> None:
        self.table, self.assets, self.today = table, spots, today
        titles = {name: cells.tidy(title) for name, title in table.titles.items()}
        self.classes = [
            name
            for name, it in titles.items()
            if _CLASSES.fullmatch(it) and name not in ("kind", "side")
        ]
        self.symbols = [
            name for name, it in titles.items() if name == "asset" or _SYMBOLS.fullmatch(it)
        ]
        #: Whether the column of kinds may be empty, or hold an account's type, as in an export.
        self.loose = titles.get("kind") != "kind"
        self.listed: list[Any] = []
        self.accounts: list[Any] = []

    def _set(self, row: Row, name: str, value: Any, source: str) -> None:
        row.cells[name] = value
        self.table.titles.setdefault(name, name)
        self.table.used.add(source)

    def _knows(self, cell: object) -> bool:
        return find(cells.label(cell), self.assets) is not None

    def _contradiction(self, row: Row, source: str, term: str, reading: object) -> ValueError:
        own = f"{self.table.titles[term]} is {cells.label(row.cells[term])}"
        return row.error(
            f"{own}, but the symbol {cells.clean(row.cells[source])!r} says {reading}. Correct one "
            f"of them, or list {self.table.titles[source]} in ignore=."
        )

    def _asset_of(self, row: Row, source: str, symbol: Symbol) -> str:
        """A root may differ from its asset's name, as SPXW does. A digit marks an adjusted one."""
        root = find(symbol.asset, self.assets)
        own = find(cells.label(row.cells.get("asset")), self.assets)
        if root and own and root != own:
            raise self._contradiction(row, source, "asset", root)
        if not root and symbol.asset[-1].isdigit():
            raise row.error(
                f"the root of {cells.clean(row.cells[source])!r} ends in a digit, so a corporate "
                f"action has changed what this option delivers. {PLAIN_LAYOUT}"
            )
        return own or root or symbol.asset

    def _strike_of(self, row: Row, source: str, symbol: Symbol, spot: float | None) -> float:
        if "strike" in row.cells and not row.in_percent("strike"):
            own = row.number("strike")
            if not any(
                math.isclose(own, it, rel_tol=1e-4, abs_tol=0.0051) for it in symbol.strikes
            ):
                raise self._contradiction(row, source, "strike", f"{symbol.strikes[0]:g}")
            return own
        written, thousandths = symbol.strikes[0], symbol.strikes[-1]
        if spot is None or written == thousandths or written <= FARTHEST_STRIKE * spot:
            return written
        warn_of_input(
            f"positions, row {row.label}: the strike in {cells.clean(row.cells[source])!r} is "
            f"taken to be {thousandths:g}, and not {written:g}, as the spot is {spot:g}."
        )
        return thousandths

    def _check_maturity(self, row: Row, source: str, symbol: Symbol) -> None:
        cell = row.cells["maturity"]
        if dates := cells.dates(cells.label(cell) if isinstance(cell, float) else cell).values():
            nearest = min(dates, key=lambda date: abs(date - symbol.maturity))
            agrees = abs(nearest - symbol.maturity).days <= _SAME_DAY
            # The symbol also settles which of two numbers is the month.
            row.cells["maturity"] = nearest if agrees else cell
        elif self.today and cells.is_number(cell) and (years := row.number("maturity")) <= 100:
            left = (symbol.maturity - self.today).days / 365
            agrees = abs(years - left) <= _SAME_YEARS * max(left, 1)
        else:
            return
        if not agrees:
            raise self._contradiction(row, source, "maturity", symbol.maturity)

    def _by_symbol(self, row: Row, source: str, symbol: Symbol, *, unsure: bool) -> None:
        """Take the terms that the row lacks from its symbol. Those that it has must agree."""
        kind = kind_of(row.cells.get("kind", ""))
        if source != "kind" and not unsure and not kind.endswith(symbol.kind):
            raise self._contradiction(row, source, "kind", f"that it is a {symbol.kind}")
        for name in (each for each in self.classes if each in row.cells):
            if kind_of(row.cells[name]) in {"call", "put"} - {symbol.kind}:
                raise self._contradiction(row, source, name, f"that it is a {symbol.kind}")
        asset = self._asset_of(row, source, symbol)
        strike = self._strike_of(row, source, symbol, self.assets.get(asset))
        if "maturity" in row.cells:
            self._check_maturity(row, source, symbol)
        terms = {"asset": asset, "kind": symbol.kind, "strike": strike, "maturity": symbol.maturity}
        lacking = [term for term in terms if term not in row.cells]
        lacking += ["asset"] * (not self._knows(row.cells.get("asset")))
        lacking += ["kind"] * (kind not in OPTIONS)
        for term in lacking:
            self._set(row, term, terms[term], source)
        self.listed.append(row)

    def _refuse_an_option(self, row: Row) -> None:
        """Refuse a row that is about to count as a stock, if a text in it tells of an option."""
        for name, cell in row.cells.items():
            is_read = self.loose or (name in self.symbols and name not in ("name", "description"))
            if is_read and not self._knows(cell) and symbols.seems_an_option(cell):
                raise row.error(
                    f"{cells.clean(cell)!r} seems to be an option, in a form that we do not read. "
                    f"{PLAIN_LAYOUT}"
                )

    def _by_class(self, row: Row) -> None:
        """A right says most, and the type of an account least."""
        found = {kind_of(row.cells[it]): it for it in reversed(self.classes) if it in row.cells}
        for kind in (*OPTIONS, "future", "forward", "stock"):
            if kind in found:
                return self._set(row, "kind", kind, found[kind])
        own = kind_of(row.cells.get("kind", ""))
        plain = not {"strike", "maturity"} & row.cells.keys()
        others = [it for it in found if it not in _ACCOUNTS]
        if (
            self.loose
            and plain
            and not others
            and own in ("", *_ACCOUNTS)
            and self._knows(row.cells.get("asset"))
        ):
            self.accounts += [row.label] * (own == "cash")
            return self._set(row, "kind", "stock", "kind")
        if plain and others and self._knows(row.cells.get("asset")):
            # A class of several words, such as "ETFs & Funds", goes by its first.
            first = kind_of(others[0].partition("_")[0])
            if first == "stock" and own in ("", *_ACCOUNTS) and "opt" not in others[0]:
                return self._set(row, "kind", "stock", found[others[0]])
        if "cash" in found and not own and not others:
            return self._set(row, "kind", "cash", found["cash"])
        if others and not own:
            row.cells["kind"] = row.cells[found[others[0]]]
            if others[0] in KINDS or not _AN_OPTION.fullmatch(others[0]):
                raise row.error(f"a position of the class {row.cells['kind']!r} cannot be valued.")
        if _AN_OPTION.fullmatch(kind_of(row.cells.get("kind", ""))):
            raise row.error("this is an option, but no column says whether it is a call or a put.")
        return None

    def read(self, row: Row) -> None:
        own = kind_of(row.cells.get("kind", ""))
        if own not in OPTIONS:
            for name in ("kind", "strike", "maturity", "multiplier", "volatility"):
                if name in row.cells and _DASHES.fullmatch(cells.clean(row.cells[name])):
                    del row.cells[name]
            own = kind_of(row.cells.get("kind", ""))
        for name in (each for each in self.symbols if "asset" not in row.cells):
            if self._knows(row.cells.get(name)):
                self._set(row, "asset", row.cells[name], name)
        unsure = not own or (own in _ACCOUNTS and self.loose) or bool(_AN_OPTION.fullmatch(own))
        read = ((name, symbols.read(row.cells[name])) for name in self.symbols if name in row.cells)
        source, symbol = next(((name, it) for name, it in read if it), ("", None))
        if symbol:
            self._by_symbol(row, source, symbol, unsure=unsure)
        elif unsure:
            self._by_class(row)
        if kind_of(row.cells.get("kind", "")) in ("stock", "cash"):
            self._refuse_an_option(row)


def name_kinds(table: Table, spots: Mapping[str, float], today: dt.date | None) -> None:
    reader = _Reader(table, spots, today)
    # With no word of any kind in it, a table is not taken for one of stocks.
    reader.loose &= (
        "kind" in table.columns
        or bool(reader.classes)
        or any(symbols.read(cell) for name in reader.symbols for cell in table.values(name))
    )
    for row in table.rows:
        if "quantity" in row.cells and (
            "kind" in row.cells or not any(map(cells.is_total, row.cells.values()))
        ):
            reader.read(row)
    if reader.accounts:
        warn_of_input(
            f"positions, row {reader.accounts[0]}: {table.titles['kind']} is Cash, and the row "
            "names an asset. So that is taken for the account's type, and the row for a stock. "
            "For cash itself, leave the asset empty."
        )
    for row in reader.listed:
        row.defaults["multiplier"] = _LISTED
