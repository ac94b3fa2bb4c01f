"""An option's symbol, which is a second reading of the terms in its row."""

import datetime as dt
import re
from typing import NamedTuple

from mlsa_rs._tables import cells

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
#: A right: as a word, or as a letter that stands beside a number.
_A_RIGHT = re.compile(
    r"(?<![a-z])(put|call)s?(?![a-z])|\d[ _]?[cp](?![a-z])|(?<![a-z])[cp][ _]?\d", re.I
)
#: A strike and a date have at least so many digits between them.
_LEAST_DIGITS = 4


class Symbol(NamedTuple):
    asset: str
    kind: str
    maturity: dt.date
    #: The strike. Digits with no point and no padding may also be thousandths, which come second.
    strikes: tuple[float, ...]


def read(cell: object) -> Symbol | None:
    """In all the forms that we read, the year comes first, or else the month."""
    text = cells.clean(cell)
    found = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if not found or not cells.is_number(strike := found["strike"]):
        return None
    dates = cells.dates(f"20{found['date']}" if found["date"].isdigit() else found["date"])
    if not (date := dates.get("any") or dates.get("month")):
        return None
    strikes: tuple[float, ...] = (float(strike),)
    if strike.isdigit() and len(strike) == 8:
        strikes = (int(strike) / 1000,)
    elif strike.isdigit() and found["date"].isdigit():
        strikes = (float(strike), int(strike) / 1000)
    return Symbol(found["asset"], "call" if found["right"] in "cC" else "put", date, strikes)


def seems_an_option(cell: object) -> bool:
    """Whether a text has a right, and digits enough for a strike and a date, in any form."""
    if not isinstance(cell, str):
        return False
    return sum(map(str.isdigit, cell)) >= _LEAST_DIGITS and bool(_A_RIGHT.search(cell))
