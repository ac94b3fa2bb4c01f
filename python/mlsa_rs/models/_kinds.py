"""The kinds of position, and the names that they and the assets go by."""

from collections.abc import Collection

from mlsa_rs._tables import cells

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


def kind_of(cell: object) -> str:
    """One of the KINDS, or else the cell's tidied text."""
    return _OTHER_KINDS.get(word := cells.tidy(cell), word)


def find(name: str, names: Collection[str]) -> str | None:
    """`name` among `names`, in another letter case if only one fits."""
    alike = (
        [name] if name in names else [each for each in names if each.casefold() == name.casefold()]
    )
    return alike[0] if len(alike) == 1 else None
