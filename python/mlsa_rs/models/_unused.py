"""The columns of a book that are not read, and those among them that might bear on the loss."""

import numbers
import re
from collections.abc import Collection, Sequence

from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import Row, Table
from mlsa_rs.models._exports import lots
from mlsa_rs.models._exports.sides import side_of
from mlsa_rs.models._kinds import OPTIONS

_CURRENCY = re.compile(
    "usd|eur|gbp|gbx|jpy|chf|cad|aud|nzd|sek|nok|dkk|hkd|sgd|cny|cnh|inr|krw|brl|mxn|zar|pln|czk|"
    "huf|try|rub|twd|ils|[$\u20ac\u00a3\u00a5]"
)
#: Words that speak of terms which are not valued.
_TERMS = re.compile(r"american|bermudan?|quanto|warrant|fop")
_STYLES = re.compile(r"(.*_)?(style|exercise|ex_type)(_.*)?|a_e|e_a")
_EUROPEAN, _EARLY = {"e", "eu", "eur", "euro", "european"}, {"a", "am", "amer", "b", "berm"}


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
    terms = words & {*OPTIONS} or any(map(_TERMS.fullmatch, "_".join(words).split("_")))
    money = all(map(_CURRENCY.fullmatch, texts)) or bool(re.search("currency|ccy", name))
    levels = len(words) > 1 and any(
        lots.SUMMARY.fullmatch(it) or lots.LOT.fullmatch(it) for it in words
    )
    levels &= any(
        lots.SUMMARY.fullmatch(cells.tidy(row.cells.get(name, ""))) is not None for row in rows
    )
    sides = _contradicts(name, rows, signs)
    return bool(
        figures > len(texts) / 2 or terms or money or levels or sides or _is_style(name, words)
    )
