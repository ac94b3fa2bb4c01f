"""Totals, by what the numbers show: among a table's rows, and among the items of one scenario."""

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from mlsa_rs._types import Array, Indices, Mask

#: A table has at most so many rows of statistics together, and at least so many others.
_MOST_ROWS, _LEAST_ROWS = 10, 10
#: Rows are totals if chance would make them match less often than this, and each less often than
#: the second number.
_CHANCE, _CHANCE_EACH = 1e-4, 1e-2
#: The chance that a scenario's label is unlike all the others.
_ODD_LABEL = 1e-3
#: Numbers may have been written with six digits.
_DIGITS = 1e-5
#: So many labels or values tell the form of all.
_SAMPLE = 200
#: A number in a label, unless it is a percentage such as the level of a quantile.
_NUMBERED = re.compile(r"\d(?![\d.,]*\s*%)")
#: Subtotals are looked for among at most so many items.
_MOST_ITEMS = 2000


def shape(label: object) -> str:
    """What the labels of one series share: S001 and S002 have the shape "s0". Words have none."""
    text = re.sub(r"\d+(\.0+)?", "0", str(label).strip().casefold())
    return text if "0" in text else ""


def _last_digit(values: Array) -> float:
    """The unit to which numbers are rounded, or zero."""
    some = values[np.isfinite(values)][:_SAMPLE]
    units = (10.0**-digits for digits in range(9))
    return next((it for it in units if (np.abs(some / it - np.rint(some / it)) < 1e-4).all()), 0.0)


class _Column:
    """A column's statistics without a few of its rows, at little cost for each choice of those."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self._ascending = np.sort(values[np.isfinite(values)])
        self._origin = float(self._ascending[len(self._ascending) // 2])
        gaps = self._ascending - self._origin
        self._sum, self._squares = float(gaps.sum()), float(gaps @ gaps)
        self._unit = _last_digit(values[_MOST_ROWS:])

    def _ties(self, value: float, slack: float) -> int:
        return int(np.ptp(self._ascending.searchsorted([value - slack, value + slack])))

    def chances(self, rows: Indices) -> Iterator[float]:
        """For each of the `rows`, the chance that a scenario is so close to a statistic of the
        others. It is infinite for one that is not, and one for a cell that says nothing.
        """
        own = self.values[rows]
        left_out = own[np.isfinite(own)]
        count = len(self._ascending) - len(left_out)
        shift = (self._sum - (left_out - self._origin).sum()) / count
        variance = (self._squares - ((left_out - self._origin) ** 2).sum()) / count - shift**2
        mean, sd = self._origin + shift, math.sqrt(max(variance, 0))
        ends = [*self._ascending[: len(rows) + 1], *self._ascending[-len(rows) - 1 :]]
        rest = list((Counter(ends) - Counter(left_out.tolist())).elements()) or [mean]
        spreads = [sd, sd * math.sqrt(count / (count - 1))]
        others = [mean, min(rest), max(rest), count, *spreads, *np.square(spreads)]
        for value in own.tolist():
            if not value or math.isnan(value) or sd <= _DIGITS * abs(mean):
                yield 1.0
                continue
            unit = max(self._unit, min(_last_digit(np.array([value])), sd / 100))
            # A statistic may be rounded, and may be of the numbers before those were rounded.
            slack = (
                0.51 * unit
                + self._unit / math.sqrt(count)
                + _DIGITS * (abs(value) + sd / math.sqrt(count))
            )
            sum_slack = slack + (self._unit + _DIGITS * (sd + abs(mean))) * math.sqrt(count)
            if abs(value - count * mean) <= sum_slack and not min(rest) <= value <= max(rest):
                yield sum_slack / abs(value - mean) / count
            elif abs(value - count * mean) <= sum_slack:
                yield sum_slack / sd
            elif min(abs(value - it) for it in others) <= slack:
                yield 3 * slack / sd + max(self._ties(value, slack) - 2, 0) / count
            else:
                yield math.inf


def _odd_labels(labels: Any) -> Indices:
    """The few rows whose labels have no number, where all the others' have."""
    if labels.dtype.kind == "f":
        odd = np.isnan(labels)
    elif labels.dtype.kind in "OUT":
        usual = Counter(map(shape, labels[:: len(labels) // _SAMPLE + 1])).most_common(1)[0][0]
        texts = map(str, labels.tolist() if usual else [])
        odd = np.array([not (it[-1:].isdigit() or _NUMBERED.search(it)) for it in texts], bool)
    else:
        odd = np.zeros(0, bool)
    return np.flatnonzero(odd) if odd.sum() <= 2 * _MOST_ROWS else np.zeros(0, np.intp)


def total_rows(columns: Sequence[Array], labels: Any = None) -> Indices:
    """The rows that hold a sum, a mean, a spread, an extreme or a count of the other rows.

    `columns` are a few columns of numbers, and `labels` an array of the rows' names, if any.
    """
    usable = [_Column(it) for it in columns if np.isfinite(it).sum() > _LEAST_ROWS]
    if not usable:
        return np.zeros(0, np.intp)
    count = len(usable[0].values)
    odd = np.zeros(0, np.intp) if labels is None else _odd_labels(labels)
    room = min(len(it._ascending) for it in usable) - _LEAST_ROWS
    sizes = range(min(_MOST_ROWS, room), 0, -1)
    halves = np.flatnonzero(
        np.isclose(2 * usable[-1].values, np.nansum(usable[-1].values), 1e-6, 0)
    )
    choices = [
        odd,
        *(np.arange(count - size, count) for size in sizes),
        *(np.arange(size) for size in sizes),
        *(it[None] for it in (*odd, *halves[:1])),
    ]
    for rows in (it for it in choices if 0 < len(it) <= room):
        is_odd = np.isin(rows, odd)
        if not is_odd.any() and math.inf in usable[-1].chances(rows):
            continue
        chances = np.prod([list(it.chances(rows)) for it in usable], axis=0)
        matches = chances < 1
        chances = np.where(matches, chances, 1) * np.where(is_odd, _ODD_LABEL, 1)
        # A row with an odd label among statistics is one too, such as a median.
        each_counts = (chances < _CHANCE_EACH).all() and matches.sum() >= len(rows) / 2
        at_an_end = rows[-1] == count - 1 or not rows[0] or is_odd.all()
        if each_counts and chances[matches].prod() < _CHANCE / (1 if at_an_end else count):
            return rows
    return np.zeros(0, np.intp)


def _subtotals(table: Array, slack: Array) -> Mask:
    """The items that are the sum of two or more items just before them, or just after."""
    found = np.zeros(table.shape[1], bool)
    sums = np.cumsum(np.pad(table, [(0, 0), (1, 0)]), axis=1)
    for at in np.flatnonzero((np.abs(table) > 20 * slack).any(axis=0)):
        before = sums[:, [at]] - sums[:, : max(at - 1, 0)]
        after = sums[:, at + 3 :] - sums[:, [at + 1]]
        gaps = np.abs(np.hstack([before, after]) - table[:, [at]])
        # Beside an item that is always zero, a sum of two is just another item.
        twins = (np.abs(table - table[:, [at]]) <= slack).all(axis=0).sum() > 1
        found[at] = not twins and (gaps <= slack).all(axis=0).any()
    return found


def counted_items(table: Array, names: Sequence[object]) -> tuple[Mask, str]:
    """Which items make up each scenario's sum, and what to say if that is not all of them.

    `table` has a row for each scenario, and a column for each item.
    """
    every = np.ones(len(names), bool)
    table = table[~np.isnan(table).any(axis=1)][:50]
    if not table.size or len(names) < 2:
        return every, ""
    sizes = np.abs(table).sum(axis=1, keepdims=True)
    slack = _last_digit(table.ravel()) * (1 + math.sqrt(len(names))) + _DIGITS * sizes

    def the_one(times: float) -> int | None:
        """The item that all of them add up to so many times."""
        fits = (np.abs(table.sum(axis=1, keepdims=True) - times * table) <= times * slack).all(
            axis=0
        )
        found = np.flatnonzero(fits & (np.abs(table) > 20 * slack).any(axis=0))
        return (
            int(min(found[::-1], key=lambda at: shapes[shape(names[at])])) if len(found) else None
        )

    shapes = Counter(map(shape, names))
    singular = np.linalg.svd(table, compute_uv=False)
    # Fixed shares of one loss, such as 50%, 30% and 20%, add up to each other by accident.
    are_shares = len(singular) < 2 or singular[1] <= np.linalg.norm(slack)
    if (total := the_one(2)) is not None:
        own = shape(names[total])
        is_like_the_rest = shapes[own] == len(names) and (own or not total or len(names) == 2)
        if are_shares and is_like_the_rest:
            return every, f"{names[total]!r} equals the sum of the others, and is added to them."
    if total is None and not are_shares:
        if len(names) > 2 and (mean := the_one(len(names))) is not None:
            return np.arange(len(names)) != mean, f"{names[mean]!r} is the mean of the others."
        # Each layer of subtotals adds the total once more.
        total = next((it for it in map(the_one, (3, 4)) if it is not None), None)
    if total is not None:
        note = f"{names[total]!r} is the total of the others, and counts alone."
        return np.arange(len(names)) == total, note
    if not are_shares and len(names) <= _MOST_ITEMS and (found := _subtotals(table, slack)).any():
        listed = ", ".join(repr(names[at]) for at in np.flatnonzero(found)[:5])
        return ~found, f"These are subtotals, and are left out: {listed}."
    return every, ""
