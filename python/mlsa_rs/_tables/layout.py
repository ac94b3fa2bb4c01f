"""Which trial, time step and variable each row of a generator's table is for."""

import datetime as dt
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import import_extra
from mlsa_rs._tables import cells
from mlsa_rs._tables.grid import Grid
from mlsa_rs._types import Indices

_WORD = "t|m|y|q|month|months|year|years|quarter|step|period|time|timestep|time_step|jahr|monat"
_COUNTED = re.compile(rf"(?:({_WORD})[ _=.:-]*)?(\d+(?:\.\d+)?)[ _]*({_WORD})?")
_PART = r"(?:q(?P<quarter>[1-4])|m?(?P<month>\d\d?|[a-z]{3,9}))"
_PERIODS = [
    re.compile(form, re.I)
    for form in (
        rf"{_PART}\.?[ /'-]+(?P<year>\d{{4}}|(?<!\d[/-])\d\d|(?<=q\d.)\d\d)",
        rf"(?P<year>\d{{4}})(?:[ /-]|(?=[qm])){_PART}",
    )
]
TWICE = "comes twice"
#: Steps that differ by less than this share are one, as 0.0833 and 1 / 12 are.
_DIGITS = 1e-3


class Step(NamedTuple):
    """`value` is a number, a date, or None for a label that tells no time."""

    name: str
    value: float | dt.date | None


def _period(text: str) -> dt.date | None:
    """The first day of a month or a quarter, such as Jan-27, 01/2027, 2027M1 or Q1 2027."""
    found = next(filter(None, (form.fullmatch(text) for form in _PERIODS)), None)
    if not found:
        return None
    month = found["month"] or str(3 * int(found["quarter"]) - 2)
    order = f"1/{month}/" if month.isdigit() else f"1 {month} "
    dates = cells.dates(order + found["year"])
    return dates.get("day") or dates.get("any")


def _step(cell: Any, column: Sequence[Any], marks: set[str]) -> Step:
    text = cells.label(cell)
    if cells.is_number(cell) or cells.is_number(text):
        value = cells.number(text, marks or {"."}) if isinstance(cell, str) else float(cell)
        return Step(f"{value:.10g}", value)
    try:
        if date := cells.date(cell, column):
            return Step(date.isoformat(), date)
    except ValueError as error:
        raise ValueError(f"a step {error}") from None
    if date := _period(text):
        return Step(text, date)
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
        return 0.0 if step.value == wanted.value else math.inf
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


class Axis(NamedTuple):
    """A column's title, its distinct labels, and each row's place among them."""

    title: str
    labels: Any
    codes: Indices

    def named(self, code: int) -> str:
        label = self.labels[code]
        return f"{self.title} {label.name if isinstance(label, Step) else label}"


def _distinct(column: Any) -> tuple[list[Any], Indices]:
    """The distinct cells, and each row's place among them. A cell that is no label has -1."""
    codes, found = import_extra("pandas", "tables").factorize(column)
    return found.tolist(), codes


def _is_label(cell: Any, title: str) -> bool:
    if not isinstance(cell, str) or (cell.isalnum() and cell[-1].isdigit() and cell != title):
        return True
    other = cells.is_blank(cell) or cell.startswith("#") or cells.is_total(cell)
    return not other and cells.clean(cell) != title


def _merged(title: str, labels: Sequence[Any], order: Sequence[Any], codes: Indices) -> Axis:
    """Cells that give the same label become one, and the labels come in this `order`."""
    if hasattr(order, "get_indexer"):
        return Axis(title, order, order.get_indexer(labels)[codes])
    places = {label: at for at, label in enumerate(order)}
    return Axis(title, order, np.array([places.get(it, -1) for it in labels], np.intp)[codes])


def _used(found: list[Any], codes: Indices) -> tuple[list[Any], Indices]:
    used = np.bincount(codes, minlength=len(found)) > 0
    return [cell for cell, kept in zip(found, used, strict=True) if kept], (used.cumsum() - 1)[
        codes
    ]


@dataclass(frozen=True, eq=False)
class Layout:
    #: The numbers of the rows that have all their labels, and of the others.
    rows: Indices
    others: Indices
    key: Axis
    step: Axis | None
    variable: Axis | None

    @classmethod
    def of(
        cls, grid: Grid, titles: list[str], key: int, step: int | None, variables: list[int]
    ) -> "Layout":
        pandas = import_extra("pandas", "tables")
        places = [key, *[step][: step is not None], *variables]
        frame = grid.labels([at for at in places if at is not None])
        found = {at: _distinct(frame[at]) for at in frame.columns}
        whole = np.ones(len(frame), bool)
        for at, (labels, codes) in found.items():
            fits = [_is_label(cell, titles[at]) for cell in labels]
            if at == step:
                timed = [each.value is not None for each in read(labels, grid.marks)]
                fits = timed if sum(timed) > len(timed) / 2 else fits
            # Of several columns that name a variable, only the first must be filled.
            whole &= np.array([*fits, at in variables[1:]])[codes]
        if not whole.any():
            raise ValueError(f"no row has its {' and '.join(titles[at] for at in found)}")
        found = {
            at: _used([*it, ""], codes[whole] % (len(it) + 1)) for at, (it, codes) in found.items()
        }
        names = cells.of(pandas.Series(found[key][0], dtype=object))
        # The rows of a long table may come in any order.
        order = (
            names.unique().sort_values()
            if len(found) > 1 and names.dtype.kind == "i"
            else names.unique()
        )
        axes = [_merged(titles[key], names, order, found[key][1]), None, None]
        if step is not None:
            times = read(found[step][0], grid.marks)
            axes[1] = _merged(titles[step], times, in_order(times), found[step][1])
        if variables:
            axes[2] = _variables(
                " and ".join(titles[at] for at in variables), [found[at] for at in variables]
            )
        numbers = frame.index.to_numpy()
        return cls(numbers[whole], numbers[~whole], *axes)._with_common_start()  # type: ignore[arg-type]

    def _with_common_start(self) -> "Layout":
        """Today's values may stand once, under a trial with no other step. All trials get them."""
        step, key = self.step, self.key
        if step is None or len(step.labels) < 2 or len(key.labels) < 3:
            return self
        start = step.codes == 0
        own = key.codes[start][0]
        if not np.array_equal(start, key.codes == own):
            return self
        count = len(key.labels) - 1
        places = np.append(np.flatnonzero(~start), np.tile(np.flatnonzero(start), count))
        trials = key.codes[~start] - (key.codes[~start] > own)
        trials = np.append(trials, np.arange(count).repeat(start.sum()))
        keys = Axis(key.title, key.labels[np.arange(count + 1) != own], trials)
        times = step._replace(codes=step.codes[places])
        variable = self.variable and self.variable._replace(codes=self.variable.codes[places])
        return Layout(self.rows[places], self.others, keys, times, variable)

    def slots(self) -> tuple[Indices, Indices]:
        """Each row's pair of variable and step as one number, and the pairs that there are."""
        step, variable = self.step, self.variable
        slots = np.zeros(len(self.rows), np.intp) if step is None else step.codes
        if variable is not None:
            slots = slots + variable.codes * (1 if step is None else len(step.labels))
        return slots, np.flatnonzero(np.bincount(slots))

    def _place(self, key: int, slot: int) -> str:
        variable, step = divmod(slot, len(self.step.labels) if self.step else 1)
        axes = (self.key, key), (self.step, step), (self.variable, variable)
        return ", ".join(axis.named(code) for axis, code in axes if axis)

    def check(self) -> None:
        """Refuse a table in which a trial lacks a row that others have, or has it twice."""
        slots, pairs = self.slots()
        places = self.key.codes * len(pairs) + pairs.searchsorted(slots)
        size = len(self.key.labels) * len(pairs)
        ordered = np.sort(places)
        if len(twice := np.flatnonzero(ordered[1:] == ordered[:-1])):
            key, pair = divmod(place := int(ordered[twice[0]]), len(pairs))
            first, second = self.rows[places == place][:2]
            hint = "step= or variable=" if self.step is None else "variable="
            raise ValueError(
                f"{self._place(key, pairs[pair])} {TWICE}, in rows {first} and {second}. If a "
                f"further column tells such rows apart, name it in {hint}"
            )
        if len(ordered) < size:
            place = int(np.searchsorted(ordered - np.arange(len(ordered)), 1))
            key, pair = divmod(place, len(pairs))
            raise ValueError(
                f"there is no row for {self._place(key, pairs[pair])}, which other trials have "
                f"({size - len(ordered):,} such rows are missing)"
            )


def _variables(title: str, columns: list[tuple[list[Any], Indices]]) -> Axis:
    sizes = [len(labels) for labels, _ in columns]
    every = np.ravel_multi_index([codes for _, codes in columns], sizes)
    codes, distinct = import_extra("pandas", "tables").factorize(every)
    parts = zip(columns, np.unravel_index(distinct, sizes), strict=True)
    words = [[cells.label(labels[at]) for at in places] for (labels, _), places in parts]
    names = [" ".join(filter(None, each)) for each in zip(*words, strict=True)]
    return _merged(title, names, list(dict.fromkeys(names)), codes)
