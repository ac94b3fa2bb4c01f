"""Cells as names, numbers or dates, however they are spelled."""

import datetime as dt
import functools
import math
import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
from dateutil import parser

from mlsa_rs._errors import import_extra

_GROUPING = re.compile(r"(?<=\d)[ '\u2019_](?=\d{3}(?!\d))")
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
#: Numbers whose point cannot be a thousands separator.
_WITH_POINT = re.compile(r"[+-]?\d*\.(\d\d?|\d{4,})([eE][+-]?\d+)?")
#: For each decimal mark, the numbers that are written with it.
_WRITTEN = {
    mark: re.compile(
        rf"([1-9]\d{{0,2}}(\{other}\d{{2,3}})*\{other}\d{{3}}|\d*)(\{mark}\d*)?([eE][+-]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
#: What has the parts of a date: three numbers, two with a word, or eight digits. A time may follow.
_MAY_BE_A_DATE = re.compile(r"\d{8}\b.*|\d+([./-])\d+\1\d+.*|(?=.*[a-z]{3})\D*\d+\D+\d+.*", re.I)
_TIME = re.compile(r"[T ,]+\d{1,2}:\d{2}.*$")
#: Two dates with no part in common. A text that gives one date with either has all its parts.
_DEFAULTS = dt.datetime(2001, 1, 1), dt.datetime(2002, 3, 3)
_TOTAL = re.compile(r"(grand_?|sub_?)?(totals?|totale|sum|summe|gesamt|gesamtergebnis|totaal)")
_LABELS = re.compile(
    r"(scenario|scen|szenario|sim|simulation|trial|path|pfad|run|iteration|iter|sample|stress|row"
    r"|index|id|name|label)(_?(id|no|nr|num|number|name|index))?"
)
_SAVED = re.compile(r"(mlsa_)?mean_loss(_\d+)?")
_UNREADABLE = re.compile(r"(#|Err:).* in cell [A-Z]+\d+")
#: A whole number that loses nothing by being read as one. A spreadsheet may group its digits.
_WHOLE = re.compile(r"0|-?[1-9]\d{0,17}")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,. '\u2019]\d{3})+")
_DECIMAL = re.compile(r"(0|[1-9]\d{0,14})[.,]0+")


class Percent(float):
    """A number that a workbook shows in percent."""

    def __str__(self) -> str:
        return f"{100 * self:g}%"


def clean(value: object) -> str:
    """A cell's text without invisible marks, odd spaces and spaces at its ends."""
    if (text := str(value)).isascii():
        return " ".join(text.split())
    text = unicodedata.normalize("NFKC", text)
    return " ".join(re.sub("[\ufeff\u200b-\u200f\u2060]", "", text).split())


def tidy(text: object) -> str:
    """A column's or a kind's name, whatever its letter case, spaces and punctuation."""
    return _tidied(str(text))


@functools.lru_cache(4096)
def _tidied(text: str) -> str:
    return "_".join(re.findall(r"[^\W_]+|%", clean(text).casefold()))


def label(value: object) -> str:
    """An asset's name. An empty row makes pandas turn 7 into 7.0."""
    return clean(int(value) if isinstance(value, float) and value.is_integer() else value)


def is_blank(value: object) -> bool:
    if isinstance(value, str):
        return not (value.strip() if value.isascii() else clean(value))
    if isinstance(value, float | np.floating):
        return math.isnan(value)
    return value is None or type(value).__name__ in ("NAType", "NaTType")


def is_total(value: object) -> bool:
    return (
        isinstance(value, str) and not value[-1:].isdigit() and bool(_TOTAL.fullmatch(tidy(value)))
    )


def words(value: object) -> list[str]:
    """The tidied words of a cell. A capital letter starts one too, as in SellToOpen."""
    return tidy(re.sub("(?<=[a-z])(?=[A-Z])", " ", str(value))).split("_")


def is_comment(value: object) -> bool:
    return isinstance(value, str) and value.startswith("# ")


def names_scenarios(title: object) -> bool:
    """Whether a column with this title is likely to hold the scenarios' names or numbers."""
    return bool(_LABELS.fullmatch(tidy(title)))


def is_saved(titles: Iterable[object]) -> bool:
    """Whether a table has the title of the means in a file that `Valuations.save` wrote."""
    return any(isinstance(title, str) and _SAVED.fullmatch(title) for title in titles)


def is_number(cell: object) -> bool:
    if isinstance(cell, str):
        return bool(_PLAIN.fullmatch(cell) or readings(cell))
    return isinstance(cell, int | float)


def _bare(text: str) -> tuple[str, float]:
    """A number's digits and marks, and the factor that its sign and a percent sign stand for."""
    text = re.sub("[\u2212\u2010-\u2014]", "-", clean(text)).lstrip("'")
    factor = 1.0
    text = re.sub(r"\s*[$\u20ac\u00a3\u00a5]\s*", "", text)
    if text.startswith("(") and text.endswith(")"):
        text = text[1:-1].strip()
        factor = -1.0
    if text.endswith("%"):
        text = text[:-1].strip()
        factor = factor / 100
    if factor > 0 and (text.startswith("-") or text.endswith("-")):
        text = (text[1:] if text[0] == "-" else text[:-1]).strip()
        factor = -factor
    return _GROUPING.sub("", text.removeprefix("+")), factor


def readings(text: str) -> dict[str, float]:
    """The number that `text` is under each decimal mark that fits it."""
    digits, factor = _bare(text)
    found = {}
    for mark, other in (".,", ",."):
        plain = digits.replace(other, "").replace(mark, ".")
        if _WRITTEN[mark].fullmatch(digits) and _PLAIN.fullmatch(plain):
            found[mark] = math.copysign(float(plain) / (100 if abs(factor) < 1 else 1), factor)
    return found


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some of these cells leave no doubt about."""
    texts = {cell for cell in cells if isinstance(cell, str) and ("," in cell or "." in cell)}
    plain = set(filter(_WITH_POINT.fullmatch, texts))
    rest = (found for text in texts - plain if len(found := readings(text)) == 1)
    return {mark for found in rest for mark in found} | ({"."} if plain else set())


def number(text: str, marks: set[str]) -> float:
    """The number in `text`, where a table's decimal `marks` are known to be these."""
    found = readings(text)
    if len(set(found.values())) > 1 and len(marks) == 1:
        return found[next(iter(marks))]
    if len(set(found.values())) > 1:
        options = " or ".join(f"{value:g}" for value in found.values())
        raise ValueError(
            f"is {text!r}, which may be {options}: nothing in the table tells which decimal mark "
            "it has. Write it without a thousands separator, or with one more decimal."
        )
    if not found or (marks and not marks & found.keys()):
        raise ValueError(f"must be a number such as 1234{min(marks, default='.')}5, got {text!r}.")
    return next(iter(found.values()))


@functools.lru_cache(4096)
def _parsed(text: str, day_first: bool) -> dt.date | None:
    try:
        one, two = (parser.parse(text, default=it, dayfirst=day_first).date() for it in _DEFAULTS)
    except (ValueError, OverflowError):
        return None
    return one if one == two else None


def dates(value: object) -> dict[str, dt.date]:
    """The date that a cell is: for any order, or with the "day" or the "month" first."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[D]").item()
    if isinstance(value, dt.date):
        return {"any": dt.date(value.year, value.month, value.day)}
    text = _TIME.sub("", clean(value))
    if not _MAY_BE_A_DATE.fullmatch(text):
        return {}
    numbers = re.findall(r"\d+", text)
    if len(numbers[0]) > 2 or len(numbers) < 3:
        found = {"any": _parsed(text, len(numbers[0]) <= 2)}
        return {order: date for order, date in found.items() if date}
    # The parser swaps day and month if it must. Dots are never written with the month first.
    orders = ("day",) if "." in text else ("day", "month")
    found = {order: _parsed(text, order == "day") for order in orders}
    return {it: date for it, date in found.items() if date and getattr(date, it) == int(numbers[0])}


def date(value: object, column: Iterable[object] = ()) -> dt.date | None:
    """The date in a cell, if it is one. Other cells of its `column` may settle day and month."""
    found = dates(value)
    if len(set(found.values())) > 1:
        orders = {order for cell in column if len(seen := dates(cell)) == 1 for order in seen}
        if len(orders := orders - {"any"}) != 1:
            options = " or ".join(map(str, found.values()))
            raise ValueError(f"is {value!r}, which may be {options}. Write it in that form.")
        return found[orders.pop()]
    return next(iter(found.values()), None)


def holds_numbers(column: Any) -> bool:
    """Whether most of a column is numbers."""
    if column.dtype.kind != "O":
        return bool(column.dtype.kind in "fiu")
    some = column.dropna()
    sample = some.iloc[:: len(some) // 50 + 1]
    others = (bool, dt.date, dt.time, dt.timedelta)
    found = (is_number(it) if isinstance(it, str) else not isinstance(it, others) for it in sample)
    return sum(found) > len(sample) / 2


def numbers(what: str, column: Any, marks: set[str]) -> Any:
    """The column as floats, with NaN for its empty cells. Any other cell is refused."""
    if column.dtype.kind in "fiu":
        return column.astype(np.float64)
    pandas = import_extra("pandas", "tables")
    some = column.dropna().astype(object)
    texts = np.array([isinstance(cell, str) for cell in some], bool)
    # A point is the decimal mark only where the table shows that it is.
    unsure = texts & (marks != {"."}) & np.array(["." in str(cell) for cell in some], bool)
    plain = pandas.to_numeric(some.where(texts & ~unsure), errors="coerce").notna().to_numpy()
    values = np.full(len(some), np.nan)
    values[plain] = [float(cell) for cell in some[plain]]
    for at, (row, cell) in zip(np.flatnonzero(~plain), some[~plain].items(), strict=True):
        try:
            if not is_blank(cell):
                values[at] = number(cell, marks) if isinstance(cell, str) else float(cell)
        except ValueError as error:
            raise ValueError(f"{what}, row {row}: {column.name} {error}") from None
        except TypeError:
            raise ValueError(
                f"{what}, row {row}: {column.name} must be a number, got {cell}."
            ) from None
    return pandas.Series(values, some.index, name=column.name).reindex(column.index)


def plain_numbers(column: Any, marks: set[str]) -> Any:
    """The column as floats, with NaN for any cell that is no number."""
    if column.dtype.kind in "fiu":
        return column

    def value(cell: object) -> float:
        found = readings(str(cell))
        return found.get(min(marks, default="."), next(iter(found.values()), math.nan))

    return column.map(value).astype(np.float64)


def marks_of(frame: Any, known: set[str]) -> set[str]:
    """The decimal marks of a frame's text, or else those `known` of its file."""
    texts = (frame.iloc[:5000, at] for at, kind in enumerate(frame.dtypes) if kind.kind == "O")
    return decimal_marks(cell for column in texts for cell in column) or known


def with_numbers(what: str, frame: Any, known: set[str], *, saved: bool = False) -> Any:
    """The frame with its columns of mostly numbers as numbers. Other columns are labels.

    In a table that we have `saved`, so is a column of a few values, unless all are numbers.
    """
    marks = marks_of(frame, known)
    frame = frame.copy(deep=False)
    for name in [name for name, kind in frame.dtypes.items() if kind.kind == "O"]:
        column = frame[name]
        few = column.dropna().unique() if saved and not is_saved([name]) else ()
        is_coded = len(few) <= len(column) / 2 and not all(map(is_number, few))
        if holds_numbers(column) and not is_coded:
            frame[name] = numbers(what, column, marks)
            continue
        for at, cell in enumerate(column.tolist()):
            if isinstance(cell, str) and " in cell " in cell and _UNREADABLE.fullmatch(cell):
                raise ValueError(f"{what}, row {column.index[at]}: {name} is {cell}.")
    return frame


def arrays(frame: Any) -> list[Any]:
    """Each column of a pandas frame. The floats come in one step, as there may be thousands."""
    is_float = (frame.dtypes == np.float64).to_numpy()
    floats = iter(frame.iloc[:, is_float].to_numpy().T)
    return [next(floats) if it else frame.iloc[:, at].to_numpy() for at, it in enumerate(is_float)]


def are_plain_words(cells: list[Any]) -> bool:
    """Whether all are texts of one word in ASCII, which need no cleaning. This is quick."""
    if not all(type(cell) is str and cell for cell in cells):
        return False
    joined = "".join(cells)
    return joined.isascii() and joined.isprintable() and " " not in joined


def _texts(column: Any) -> list[str]:
    texts: list[str] = column.tolist()
    texts = texts if are_plain_words(texts) else [label(cell) for cell in texts]
    if all(map(_DECIMAL.fullmatch, texts)):
        return [text.rstrip("0")[:-1] for text in texts]
    if all(
        _WHOLE.fullmatch(text[:4]) if len(text) < 4 else _GROUPED.fullmatch(text) for text in texts
    ):
        return [re.sub(r"\D", "", text) if len(text) > 3 else text for text in texts]
    return texts


def of(column: Any) -> Any:
    """A pandas index: of whole numbers if all the cells are that, and else of them as written."""
    pandas = import_extra("pandas", "tables")
    if column.dtype.kind in "iu":
        return pandas.Index(column.to_numpy())
    texts = _texts(column)
    return pandas.Index(np.array(texts, np.int64) if all(map(_WHOLE.fullmatch, texts)) else texts)
