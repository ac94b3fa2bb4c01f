"""The kinds of position, and each row's kind by its class, its right and its symbol."""

import re
from collections.abc import Collection
from typing import Any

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
_STRIKE, _RIGHT = r"(?P<strike>[\d.]+)", "(?P<right>[CP])(?:all|ut)?"
#: The OCC's symbol and its shorter forms, and two that are written out.
_FORMS = [
    re.compile(each, re.I)
    for each in (
        rf"(?:O:|[-.])?(?P<asset>[A-Z][A-Z0-9./]*?)[ _]*(?P<date>\d{{6}}){_RIGHT}{_STRIKE}",
        rf"(?P<asset>\S+) (?P<date>\d\d?/\d\d?/\d{{2,4}}) \$?{_STRIKE} {_RIGHT}",
        rf"(?P<asset>\S+) (?P<date>\d\d? ?[A-Z]{{3}} ?\d{{2,4}}) {_STRIKE} {_RIGHT}",
    )
]
#: The shares in a listed option, unless a corporate action has changed it.
_LISTED = 100.0


def kind_of(cell: object) -> str:
    """One of the KINDS, or else the cell's tidied text."""
    return _OTHER_KINDS.get(word := cells.tidy(cell), word)


def find(name: str, names: Collection[str]) -> str | None:
    """`name` among `names`, in another letter case if only one fits."""
    alike = (
        [name] if name in names else [each for each in names if each.casefold() == name.casefold()]
    )
    return alike[0] if len(alike) == 1 else None


def _from_symbol(cell: object) -> dict[str, Any]:
    """An option's terms. In all these forms the year comes first, or else the month."""
    text = cells.clean(cell)
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if not found or not cells.is_number(strike := found["strike"]):
        return {}
    dates = cells.dates(f"20{found['date']}" if found["date"].isdigit() else found["date"])
    if not (date := dates.get("any") or dates.get("month")):
        return {}
    in_thousandths = len(strike) == 8 and strike.isdigit()
    return {
        "asset": found["asset"],
        "kind": kind_of(found["right"]),
        "strike": int(strike) / 1000 if in_thousandths else float(strike),
        "maturity": date,
    }


class _Reader:
    def __init__(self, table: Table, assets: Collection[str]) -> None:
        self.table, self.assets = table, assets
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

    def _by_symbol(self, row: Row) -> bool:
        """Whether a symbol gave the terms that the row lacks."""
        for name in (each for each in self.symbols if each in row.cells):
            if not (terms := _from_symbol(row.cells[name])):
                continue
            lacking = [term for term in terms if term not in row.cells]
            lacking += ["asset"] * (not self._knows(row.cells.get("asset")))
            lacking += ["kind"] * (kind_of(row.cells.get("kind")) not in OPTIONS)
            for term in lacking:
                self._set(row, term, terms[term], name)
            if "strike" in lacking:
                self.listed.append(row)
            return True
        return False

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
        by_symbol = (unsure or own in OPTIONS or "kind" in self.symbols) and self._by_symbol(row)
        if unsure and not by_symbol:
            self._by_class(row)


def name_kinds(table: Table, assets: Collection[str]) -> None:
    reader = _Reader(table, assets)
    # With no word of any kind in it, a table is not taken for one of stocks.
    reader.loose &= (
        "kind" in table.columns
        or bool(reader.classes)
        or any(_from_symbol(cell) for name in reader.symbols for cell in table.values(name))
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
