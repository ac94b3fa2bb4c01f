"""Tells from an engine's results which rows failed."""

import re
from typing import Any

import numpy as np

from mlsa_rs._tables import cells

_GOOD = re.compile(
    r"ok|okay|success(ful)?|succeeded|done|completed?|finished|pass(ed)?|valid|good|converged|"
    r"warn(ing)?s?|no_errors?|none|erfolgreich"
)
_BAD = re.compile(
    r"(^|_)(fail(ed|ure)?|err(or)?|exception|timeout|timed_out|abort(ed)?|crash(ed)?|cancell?ed|"
    r"killed|invalid|skipped|incomplete|nok|ko|not_(ok|converged|run|valued)|fehler)(_|$)"
)
#: Titles of a status, and of those that are true, or not zero, for success and for failure.
_STATUS = re.compile(r"(.*_)?(status|state|outcome)(_.*)?")
_SUCCESS = re.compile(r"(is_)?(ok|success(ful)?|succeeded|converged|valid|completed?|done)")
_FAILURE = re.compile(
    r"(is_|has_)?(fail(ed|ure)?|err(or)?s?(_(code|flag|message|msg|text))?|exception)|"
    r"(exit|return|ret)_?(code|status)|rc"
)
_TRUTH = {
    "true": 1.0,
    "yes": 1.0,
    "y": 1.0,
    "wahr": 1.0,
    "false": 0.0,
    "no": 0.0,
    "n": 0.0,
    "falsch": 0.0,
}


def _level(cell: Any) -> float | None:
    """A cell as a whole number, where true is 1."""
    value = _TRUTH.get(text := cells.tidy(cells.label(cell)))
    return (
        float(text) if value is None and text.isdigit() and "." not in cells.label(cell) else value
    )


def _failing(title: str, found: list[Any], counts: Any) -> list[bool]:
    """For each of a column's distinct cells, whether it tells of a failure."""
    words, levels = [cells.tidy(cell) for cell in found], list(map(_level, found))
    good = [not word or bool(_GOOD.fullmatch(word)) for word in words]
    if _SUCCESS.fullmatch(title):
        return [
            level == 0 or (level is None and not ok) for level, ok in zip(levels, good, strict=True)
        ]
    if _FAILURE.fullmatch(title):
        # A column of other numbers is a standard error.
        if any(cells.is_number(it) and at is None for it, at in zip(found, levels, strict=True)):
            return [False] * len(found)
        return [level != 0 and not ok for level, ok in zip(levels, good, strict=True)]
    bad = [not ok and bool(_BAD.search(word)) for word, ok in zip(words, good, strict=True)]
    if not _STATUS.fullmatch(title):
        return bad
    if set(words) <= _TRUTH.keys():
        return [level == 0 for level in levels]
    # Where no word is known to mean success, the most common one that may does.
    usual = -1 if any(good) else int(np.argmax(counts * ~np.array(bad)))
    return [bad[at] or not (good[at] or at == usual) for at in range(len(found))]


def is_status(title: str) -> bool:
    return any(each.fullmatch(cells.tidy(title)) for each in (_STATUS, _SUCCESS))


def failed(title: str, column: Any) -> Any:
    """For each row of a column, whether it says that the row failed."""
    title = cells.tidy(title)
    if column.dtype.kind != "O" and not (is_status(title) or _FAILURE.fullmatch(title)):
        return np.zeros(len(column), bool)
    codes, found = column.factorize()
    counts = np.bincount(codes[codes >= 0], minlength=len(found))
    failing = _failing(title, list(found), counts) if len(found) else []
    # A row with no status, where most have one, was not valued.
    blank = is_status(title) and not all(failing) and counts.sum() > len(column) / 2
    return np.array([*failing, blank], bool)[codes]
