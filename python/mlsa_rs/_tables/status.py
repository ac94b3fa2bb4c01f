"""Rows that were not valued: by a column's words, or by a label that goes with empty results."""

import re
from typing import Any

import numpy as np

from mlsa_rs._tables import cells
from mlsa_rs._types import Array, Indices, Mask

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
#: A label is rare if it has at most this share of the rows. That is the second share if its results
#: are blank, or unlike any other.
_RARE, _PLAINLY_RARE = 0.1, 0.4
#: In a status, one label has this share of the rows that did not fail. A rating has no such label.
_USUAL = 0.8
#: Other rows may have such a result too, up to this share of the failed ones.
_UNEXPLAINED = 0.1


def _level(cell: Any) -> float | None:
    """A cell as a whole number, where true is 1."""
    value = _TRUTH.get(text := cells.tidy(cells.label(cell)))
    return (
        float(text) if value is None and text.isdigit() and "." not in cells.label(cell) else value
    )


def _failing(title: str, found: list[Any], counts: Any) -> list[bool]:
    """For each of a column's distinct cells, whether it tells of a failure."""
    words = [cells.tidy(cell) for cell in found]
    levels = list(map(_level, found))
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


def names_a_status(title: str) -> bool:
    return any(each.fullmatch(cells.tidy(title)) for each in (_STATUS, _SUCCESS))


def by_title(title: str, column: Any) -> Any:
    """For each row of a column, whether it says that the row failed. An engine's column
    with the title of a status is one, whatever its words.
    """
    title = cells.tidy(title)
    if column.dtype.kind != "O" and not (names_a_status(title) or _FAILURE.fullmatch(title)):
        return np.zeros(len(column), bool)
    codes, found = column.factorize()
    counts = np.bincount(codes[codes >= 0], minlength=len(found))
    failing = _failing(title, list(found), counts) if len(found) else []
    # A row with no status, where most have one, was not valued.
    blank = names_a_status(title) and not all(failing) and counts.sum() > len(column) / 2
    return np.array([*failing, blank], bool)[codes]


def by_words(column: Any) -> Mask:
    """The rows whose text plainly says that they failed, among others that plainly did not."""
    if column.dtype.kind in "fiubM":
        return np.zeros(len(column), bool)
    codes, found = column.factorize()
    if len(found) > len(column) / 2:
        return np.zeros(len(column), bool)
    words = [cells.tidy(cell) for cell in found]
    bad = [not _GOOD.fullmatch(it) and bool(_BAD.search(it)) for it in words]
    is_one = any(map(_GOOD.fullmatch, words)) or _STATUS.fullmatch(cells.tidy(column.name))
    return np.asarray(np.array([*bad, False])[codes] & bool(is_one))


def placeholders(results: Array) -> Mask:
    return np.asarray(np.isnan(results) | (results == 0))


def _are_far(results: Array) -> bool:
    """Whether zero lies outside the range of these."""
    return bool(len(results) and results.min() * results.max() > 0)


def by_results(column: Any, results: Array) -> Mask:
    """The rows of rare labels that always go with a result of zero, or with none."""
    empty = placeholders(results)
    if not empty.any() or empty.all():
        return np.zeros(len(column), bool)
    codes = column.factorize(use_na_sentinel=False)[0]
    valued = np.bincount(codes[~empty], minlength=codes.max() + 1)
    failed = valued[codes] == 0
    plain = np.isnan(results[failed]).all() or _are_far(results[~empty])
    is_status = (
        valued.max() >= _USUAL * valued.sum()
        and failed.mean() <= (_PLAINLY_RARE if plain else _RARE)
        and (empty & ~failed).sum() <= _UNEXPLAINED * failed.sum()
    )
    return np.asarray(failed & is_status)


def stray_zeros(results: Array) -> Indices:
    """The few results of zero, if the others are far from it for their spread."""
    others = results[~placeholders(results)]
    far = _are_far(others) and np.abs(others).min() > 3 * others.std()
    zeros = np.flatnonzero(results == 0)
    return zeros if far and others.std() and len(zeros) < _RARE * len(results) else zeros[:0]


def word(column: Any, failed: Mask) -> str:
    """What the first failed row has in a column."""
    cell = column[failed].iloc[0]
    return "empty" if cells.is_blank(cell) else cells.label(cell)
