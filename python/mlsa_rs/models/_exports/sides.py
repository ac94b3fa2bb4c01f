"""The words by which brokers say that a position is bought or sold."""

import re

from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Table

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
