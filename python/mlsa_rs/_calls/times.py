"""Reads the times of a timeline: years from today, or dates."""

import datetime as dt
import itertools
import numbers
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from mlsa_rs import _checks
from mlsa_rs._errors import ModelError
from mlsa_rs._tables import cells

MOST_TIMES = 10_000
_DAYS_A_YEAR = 365.25
#: Times that start beyond this, and span less than the second number's share of that, are calendar
#: years or dates written as numbers.
_CALENDAR, _SHORT_SPAN = 1900, 0.2


def moment(key: object, others: Iterable[object] = ()) -> float | dt.date:
    """A number or a date. The `others` may settle which is the day and which the month."""
    if isinstance(key, numbers.Real):
        return _checks.real("A time", key, least=0)
    try:
        date = cells.date(key, others)
    except ValueError as error:
        raise ValueError(f"A time {error}") from None
    if date is None:
        raise TypeError(f"A time must be a number of years or a date, got {_checks.shown(key)}.")
    return date


def in_order(keys: Iterable[Any]) -> dict[Any, float]:
    """The keys in order of time, each with its years from today. The first of dates is today."""
    listed = list(keys)
    if not 0 < len(listed) <= MOST_TIMES:
        raise ValueError(f"There must be from 1 to {MOST_TIMES:,} times, got {len(listed):,}.")
    moments: list[Any] = [moment(key, listed) for key in listed]
    if len(set(map(type, moments))) > 1:
        raise TypeError("The times must be all numbers, or all dates.")
    first, last = min(moments), max(moments)
    if isinstance(first, dt.date):
        moments = [(it - first).days / _DAYS_A_YEAR for it in moments]
    elif first > _CALENDAR and last - first < _SHORT_SPAN * first:
        raise ValueError(
            f"The first time is {first:.8g}, and times count in years from today. Pass those, or "
            "dates such as 2027-12-31."
        )
    ordered = sorted(zip(listed, moments, strict=True), key=lambda it: it[1])
    for (key, years), (later, more) in itertools.pairwise(ordered):
        if more - years <= 1e-9 * more:
            raise ValueError(f"The times {key} and {later} are the same.")
    return dict(ordered)


@contextmanager
def named(key: object) -> Iterator[None]:
    """Name the date in an error of its input."""
    try:
        yield
    except (TypeError, ValueError, ModelError) as error:
        if type(error) not in (TypeError, ValueError, ModelError):
            raise
        raise type(error)(f"At {key}: {error}") from error
