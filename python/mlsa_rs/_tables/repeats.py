"""Rows that are no new scenario: those that come twice, and those that are one scenario's paths."""

import math
import re
from typing import Any

import numpy as np
from scipy.special import chdtrc

from mlsa_rs._tables import cells
from mlsa_rs._types import Array, Mask

#: A column with so many distinct values does not repeat a row by chance.
_RICH = 30
#: Rows were appended twice if this share of the repeats follow each other as their originals do,
#: and the originals are at least this share of the table.
_IN_ORDER, _ORIGINALS = 0.8, 0.2
#: More scattered repeats than this share are a resample, which is meant.
_SCATTERED = 0.05
#: Items differ if chance would order them so evenly less often than this.
_FALSE_ALARM = 1e-6
#: Titles of a column that counts paths or replicates.
_PATHS = re.compile(
    r"(inner_?)?(paths?|sim|simulation|trial|replicate|rep|sample)(_?(id|no|number))?|inner"
)


def few_columns(frame: Any) -> Any:
    """Those of a pandas frame that are enough to tell its rows apart."""
    return frame if frame.shape[1] <= 6 else frame.iloc[:, [0, 1, 2, -3, -2, -1]]


def _are_appended(frame: Any, again: Mask) -> bool:
    first_seen = frame.groupby(list(frame.columns), sort=False, dropna=False).ngroup().to_numpy()
    follows = (np.diff(first_seen) == 1) & again[1:] & again[:-1]
    rich = (~again).sum() >= max(_RICH, _ORIGINALS * len(frame))
    return bool(rich and follows.sum() >= max(_IN_ORDER * (again.sum() - 1), 2))


def repeated_rows(frame: Any) -> Mask:
    """The rows of a pandas frame that are there a second time by a slip."""
    none = np.zeros(len(frame), bool)
    few = few_columns(frame)
    few = few.set_axis(range(few.shape[1]), axis=1)
    floats = [at for at, kind in few.dtypes.items() if kind.kind == "f"]
    if len(frame) <= _RICH:
        return none
    # Rows whose numbers have distinct sums are distinct, and this is quick to see.
    terms = (few[at].to_numpy(np.float64, na_value=0) * math.sqrt(at + 2) for at in floats)
    if (np.diff(np.sort(sum(terms, np.zeros(len(frame))))) != 0).all():
        return none
    # The rows may have been numbered again after they were appended.
    skipped = int(frame.shape[1] > 1 and few[0].dtype.kind != "f" and few[0].is_unique)
    again = few.iloc[:, skipped:].duplicated().to_numpy()
    if again.any() and frame.shape[1] > few.shape[1]:
        again = frame.iloc[:, skipped:].duplicated().to_numpy()
    if not again.any() or _are_appended(few.iloc[:, skipped:], again):
        return again if again.any() else none
    counts = few[~again].nunique()
    keyed = (counts == (~again).sum()).any() and (counts >= _RICH).sum() > 1
    return again if keyed and not skipped and again.mean() <= _SCATTERED else none


def names_paths(title: object) -> bool:
    return bool(_PATHS.fullmatch(cells.tidy(title)))


def are_alike(table: Array) -> bool:
    """Whether the columns could be replicates: none is usually higher than the others, in all rows
    or in the rows with the larger sums. These are Friedman's tests.
    """
    table = table[~np.isnan(table).any(axis=1)][:2000]
    rows, count = table.shape
    if rows < 2:
        return True
    # Ties go by a seeded lot, so that they favour no column.
    lots = np.random.default_rng(0).random(table.shape)
    ranks = np.lexsort((lots, table)).argsort(axis=1) - (count - 1) / 2
    sums = table.sum(axis=1)
    sides = np.where(sums > np.median(sums), 1, -1)
    spread = np.abs(ranks) - np.abs(ranks).mean()
    scores = [(ranks, np.ones(rows)), (ranks, sides), (spread, np.ones(rows))]
    statistics = [
        np.sum((weights @ it) ** 2) * (count - 1) / np.sum(it**2)
        for it, weights in scores
        if it.any()
    ]
    return bool(chdtrc(count - 1, max(statistics)) > _FALSE_ALARM)
