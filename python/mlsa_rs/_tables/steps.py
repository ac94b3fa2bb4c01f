"""The time steps of a generator's table: numbers, dates, or labels such as M12."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from mlsa_rs import _checks
from mlsa_rs._tables import cells

_WORD = "t|m|y|q|month|months|year|years|quarter|step|period|time|timestep|time_step|jahr|monat"
_COUNTED = re.compile(rf"(?:({_WORD})[ _=.:-]*)?(\d+(?:\.\d+)?)[ _]*({_WORD})?")
#: Steps that differ by less than this share are one, as 0.0833 and 1 / 12 are.
_DIGITS = 1e-3


class Step(NamedTuple):
    """`value` is a number, a date, or None for a label that tells no time."""

    name: str
    value: float | dt.date | None


def _step(cell: Any, column: Sequence[Any], marks: set[str]) -> Step:
    text = cells.label(cell)
    if cells.is_number(cell) or cells.is_number(text):
        value = cells.number(text, marks or {"."}) if isinstance(cell, str) else float(cell)
        return Step(f"{value:.10g}", value)
    if date := cells.date(cell, column):
        return Step(date.isoformat(), date)
    if found := _COUNTED.fullmatch(text.casefold()):
        # Where months and years stand side by side, as 6M and 1Y do, they count in months.
        units = {(it[1] or it[3] or " ")[0] for it in _matches(column)}
        years = len(units) > 1 and (found[1] or found[3] or " ")[0] == "y"
        return Step(text, float(found[2]) * (12 if years else 1))
    return Step(text, None)


def _matches(column: Sequence[Any]) -> list[re.Match[str]]:
    found = (_COUNTED.fullmatch(cells.label(cell).casefold()) for cell in column[:50])
    return [each for each in found if each]


def read(column: Sequence[Any], marks: set[str]) -> list[Step]:
    """The step in each of some distinct cells."""
    marks = cells.decimal_marks(column) or marks
    return [_step(cell, column, marks) for cell in column]


def in_order(steps: Sequence[Step]) -> list[Step]:
    """The distinct ones: in order of time, or else as they come."""
    distinct = list(dict.fromkeys(steps))
    if (
        len({type(each.value) for each in distinct}) > 1
        or not distinct
        or distinct[0].value is None
    ):
        return distinct
    return sorted(distinct, key=lambda each: each.value)  # type: ignore[arg-type, return-value]


def _distance(step: Step, wanted: Step) -> float:
    if cells.tidy(step.name) == cells.tidy(wanted.name) and not cells.is_number(step.name):
        return 0.0
    if isinstance(wanted.value, dt.date) or isinstance(step.value, dt.date):
        return 0.0 if cells.dates(step.name) == cells.dates(wanted.name) else math.inf
    if step.value is None or wanted.value is None:
        return math.inf
    whole = step.value.is_integer() and wanted.value.is_integer()
    gap = abs(step.value - wanted.value)
    return gap if gap <= _DIGITS * min(abs(wanted.value), 1) * (not whole) else math.inf


def chosen(steps: Sequence[Step], at: Sequence[Any] | None, what: str) -> list[Step]:
    """Those of the `steps`, which are in order, that `at` asks for. None asks for all."""
    if at is None:
        return list(steps)
    found = set()
    for wanted in read(at, {"."}):
        nearest = min(steps, key=lambda step: _distance(step, wanted))
        if math.isinf(_distance(nearest, wanted)):
            names = [each.name for each in steps]
            shown = ", ".join(names if len(names) < 9 else [*names[:4], "...", *names[-2:]])
            raise ValueError(f"{what} has no step {_checks.shown(wanted.name)}. It has {shown}.")
        found.add(nearest)
    return [step for step in steps if step in found]
