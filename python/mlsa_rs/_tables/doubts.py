"""Warnings about given scenarios that are likely not what they are taken for."""

import itertools
import re
from collections.abc import Mapping
from typing import Any

import narwhals as nw
import numpy as np

from mlsa_rs._errors import warn_of_input
from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import frame_of

_WEIGHTS = re.compile(r"probabilit(y|ies)|pro?bs?|weights?|weighting|wgts?|wts?|likelihood|gewicht")
_STEPS = re.compile(
    r"(time|proj|projection|calendar)?_?(t|time|step|month|year|quarter|week|day|date|period|jahr)s?"
    r"(_?(id|no|index))?"
)
#: Beside those with such names, only the first columns are searched for a trial and a step.
_FIRST_COLUMNS = 5
#: Numbers are trials by their values alone only if there are so many.
_LEAST_TRIALS = 30


def weights(columns: Mapping[str, Any]) -> None:
    """Warn of columns that look like probabilities, in scenarios that were given no weights."""
    for name, values in columns.items():
        words = cells.words(name)
        if any(map(_WEIGHTS.fullmatch, words)) and values.dtype.kind in "iuf" and values.min() >= 0:
            warn_of_input(
                f"outer has a column {name!r}, which is taken for a risk factor: all scenarios "
                f"count alike. If it holds probabilities, pass weights={name!r}."
            )


def _labels(table: Any) -> dict[str, Any]:
    """The columns, and the levels of an index, that could hold a trial, a step or a variable."""
    if isinstance(table, np.ndarray):
        found = {name: table[name] for name in table.dtype.names or ()}
        return {name: values for name, values in found.items() if values.ndim == 1}
    frame = frame_of(table)
    assert frame is not None
    index, names = nw.maybe_get_index(frame), [cells.tidy(name) for name in frame.columns]
    found = {}
    if index is not None:
        found = {str(it): index.get_level_values(it).to_numpy() for it in index.names if it}
    for at, name in enumerate(names):
        if at < _FIRST_COLUMNS or cells.names_scenarios(name) or _STEPS.fullmatch(name):
            column = frame[:, at]
            column = column.cast(nw.Float64) if column.dtype.is_numeric() else column
            found[str(frame.columns[at])] = column.to_numpy()
    return found


def _codes(values: Any) -> Any:
    """The number of each value among the distinct ones, or None if few of them repeat."""
    if values.dtype.kind == "O":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(str(each), len(seen)) for each in values.tolist()])
    else:
        codes = np.unique(values, return_inverse=True)[1]
    return codes if 0 < codes.max() < 0.67 * len(codes) else None


def _is_key(name: str, values: Any, codes: Any) -> bool:
    if _STEPS.fullmatch(tidy := cells.tidy(name)):
        return False
    counts = values.dtype.kind in "iuf" and values.min() in (0, 1) and np.ptp(values) == codes.max()
    return bool(
        cells.names_scenarios(tidy.removesuffix("s")) or (counts and codes.max() >= _LEAST_TRIALS)
    )


def _call(key: str, others: tuple[str, ...], columns: Mapping[str, Any]) -> str:
    words = [f"key={key!r}"]
    steps = [
        it for it in others if _STEPS.fullmatch(cells.tidy(it)) or columns[it].dtype.kind != "O"
    ]
    words += [f"step={name!r}" for name in steps[:1]]
    words += [f"variable={name!r}" for name in others if name not in steps[:1]]
    return f"read_scenarios(source, {', '.join(words)}, at=...)"


def long_table(table: Any) -> None:
    """Warn if a trial's rows repeat, and one or two more columns tell them apart."""
    columns = _labels(table)
    codes = {name: found for name, it in columns.items() if (found := _codes(it)) is not None}
    named = sorted(codes, key=lambda name: not cells.names_scenarios(name))
    for key in (name for name in named if _is_key(name, columns[name], codes[name])):
        rest = sorted(
            codes.keys() - {key}, key=lambda it: (not _STEPS.fullmatch(cells.tidy(it)), it)
        )
        for others in (*itertools.combinations(rest, 1), *itertools.combinations(rest, 2)):
            sizes = [int(codes[name].max()) + 1 for name in (key, *others)]
            if np.prod(sizes, dtype=float) > 3 * len(table):
                continue
            places = np.ravel_multi_index([codes[name] for name in (key, *others)], sizes)
            if np.count_nonzero(np.bincount(places)) > 0.95 * len(table):
                warn_of_input(
                    f"outer looks like a long table, with a row for each {key!r} and "
                    f"{' and '.join(map(repr, others))}. Each of its {len(table):,} rows is taken "
                    f"for a scenario. To have one scenario for each of its {sizes[0]:,} trials, "
                    f"pass mlsa_rs.{_call(key, others, columns)}, or give a job those flags."
                )
                return
