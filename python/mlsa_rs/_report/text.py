"""Tables as text and as HTML, and values as JSON."""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


def figure(value: float, error: float) -> str:
    """`value` down to the second digit of its `error`."""
    if not math.isfinite(value) or not 0 < error < math.inf:
        return f"{float(f'{value:.6g}'):,.15g}" if 1e4 <= abs(value) < 1e15 else f"{value:.6g}"
    last = math.floor(math.log10(error)) - 1
    first = math.floor(math.log10(max(abs(value), error)))
    if first < -4 or first > 14:
        return f"{value:.{min(first - last, 15)}e}"
    return f"{round(value, -last):,.{min(max(-last, 0), 15)}f}"


def with_interval(value: float, low: float, high: float) -> tuple[str, str]:
    """A value and its interval, to the digits that the interval supports."""
    error = (high - low) / 2
    return figure(value, error), f"{figure(low, error)} to {figure(high, error)}"


def amount(count: float) -> str:
    """A count in words, such as 6.4 million."""
    for size, name in ((1e12, "trillion"), (1e9, "billion"), (1e6, "million")):
        if size <= count < 1e15:
            return f"{count / size:.3g} {name}"
    return f"{count:,.0f}" if count < 1e6 else f"{count:.2g}"


def duration(seconds: float) -> str:
    """A time in the unit that a person would use."""
    for size, name in ((31_557_600, "years"), (86_400, "days"), (3600, "hours"), (60, "minutes")):
        if seconds >= 2 * size:
            return f"{amount(seconds / size)} {name}"
    for part, name in ((1, "seconds"), (1e-3, "milliseconds"), (1e-6, "microseconds")):
        if seconds >= part:
            return f"{float(f'{seconds / part:.2g}'):g} {name}"
    return f"{seconds * 1e9:.0f} nanoseconds"


def percent(level: float) -> str:
    return f"{100 * level:.6g}%"


@dataclass(frozen=True)
class Report:
    """A table whose first row is its heading, and some lines under it."""

    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def text(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        lines = [
            "    ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
            for row in self.rows
        ]
        return "\n".join([*lines, *self.notes])

    def html(self) -> str:
        def line(row: Sequence[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"

        body = "".join(line(row, "td") for row in self.rows[1:])
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return (
            f"<table><thead>{line(self.rows[0], 'th')}</thead><tbody>{body}</tbody></table>{notes}"
        )


def plain(value: Any) -> Any:
    """A copy that strict JSON can hold. NaN and infinities become None."""
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
