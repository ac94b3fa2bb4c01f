"""Given scenarios, made ready for a model: whole, finite, and with nothing else among them."""

import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any

import narwhals as nw
import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import warn_of_input
from mlsa_rs._tables import cells, files
from mlsa_rs._tables.rows import frame_of

#: The titles whose column labels the rows of a file that is passed straight to a model. Programs
#: rely on `tail_rows` being row numbers under any other title, so this list must not grow.
_ROW_LABELS = re.compile(
    r"(scenario|scen|sim|simulation|trial|path|run|row|index|id|name|label)(_?(id|no|number|name))?"
)
_WEIGHTS = re.compile(r"probabilit(y|ies)|pro?bs?|weights?|weighting|wgts?|wts?|likelihood|gewicht")
_STEPS = re.compile(
    r"(time|proj|projection|calendar)?_?(t|time|step|month|year|quarter|week|day|date|period|jahr)s?"
    r"(_?(id|no|index))?"
)
#: Beside those with such names, only the first columns are searched for a trial and a step.
_FIRST_COLUMNS = 5
#: Numbers are trials by their values alone only if there are so many.
_LEAST_TRIALS = 30


def of_sheet(what: str, sheet: files.Sheet, labels_rows: Callable[[Any], bool]) -> Any:
    """A pandas frame, labelled by its first column if that names the scenarios, or else by row."""
    frame = sheet.frame
    if frame.columns.has_duplicates:
        raise ValueError(
            f"{what}: two columns are named {frame.columns[frame.columns.duplicated()][0]}."
        )
    while len(frame) and any(kind.kind == "O" for kind in frame.dtypes):
        last = frame.iloc[-1].dropna()
        is_note = len(last) == 1 < frame.shape[1] - 1 and not cells.readings(str(last.iloc[0]))
        if not is_note and not any(map(cells.is_total, last)):
            break
        warn_of_input(
            f"{what}: row {last.name}, {last.iloc[0]!r}, is no scenario, and is left out."
        )
        frame = frame.iloc[:-1]
    frame = cells.with_numbers(what, frame, sheet.marks)
    if frame.shape[1] > 1:
        first = frame.iloc[:, 0]
        named = labels_rows(first.name) or (sheet.has_header and first.name == "column 1")
        first = sheet.written.get(first.name, first).loc[frame.index]
        is_text = frame.iloc[:, 0].dtype.kind not in "fiub"
        if (named or is_text) and first.notna().all() and (labels := cells.of(first)).is_unique:
            frame.index = labels
    return frame


def warn_of_no_header(what: str, source: object) -> None:
    warn_of_input(f"{what}: {source} has no header, so its first row is taken for a scenario.")


def _from_file(what: str, path: Any) -> Any:
    sheet = files.read(what, path, typed=True)
    if not sheet.has_header:
        warn_of_no_header(what, path)
    return of_sheet(what, sheet, lambda title: bool(_ROW_LABELS.fullmatch(cells.tidy(title))))


def _without_totals(what: str, frame: nw.DataFrame[Any]) -> nw.DataFrame[Any]:
    """A last row that is labelled as a total, or that is the sum of many others, is left out."""
    index = nw.maybe_get_index(frame)
    last = frame.row(-1)
    labelled = any(map(cells.is_total, [*last, *([] if index is None else [index[-1]])]))
    floats = [frame.get_column(name) for name, kind in frame.schema.items() if kind.is_float()]
    sums = [
        (column[:-1].sum(), column[-1], column[:-1].abs().max())
        for column in floats
        if len(frame) > 10
    ]
    summed = [
        abs(cell - total) <= 1e-6 * size
        for total, cell, size in sums
        if cell is not None and abs(total) > 2 * size
    ]
    if not labelled and not (summed and all(summed)):
        return frame
    warn_of_input(f"{what}: the last row is a total, not a scenario, and is left out.")
    return frame[:-1]


def tidied(frame: nw.DataFrame[Any], what: str = "outer") -> Any:
    """The frame without empty rows and columns, and without a total. A gap in it is refused."""
    gaps = {name: _gaps(frame.get_column(name)) for name in frame.columns}
    used = [name for name, gap in gaps.items() if not gap.all()]
    if not used:
        raise ValueError(f"{what} has no scenarios in it.")
    empty = np.logical_and.reduce([gaps[name] for name in used])
    # A row with a name, or a gap in the only column, is a scenario whose number is missing.
    if (labels := nw.maybe_get_index(frame)) is not None and empty.any():
        empty[empty] = [not isinstance(it, str) and labels.name is None for it in labels[empty]]
    empty &= len(gaps) > 1
    tidy = (
        frame[:, [at for at, name in enumerate(gaps) if name in used]]
        if len(used) < len(gaps)
        else frame
    )
    tidy = _without_totals(what, tidy[np.flatnonzero(~empty).tolist()] if empty.any() else tidy)
    index = nw.maybe_get_index(tidy)
    for name, kind in tidy.schema.items():
        if kind.is_numeric() and len(
            rows := np.flatnonzero(~np.isfinite(_floats(tidy.get_column(name))))
        ):
            row = rows[0] if index is None else index[rows[0]]
            raise ValueError(
                f"{what} has a missing or infinite number in row {row}, column {name!r}."
            )
    return tidy.to_native()


def _floats(column: nw.Series[Any]) -> Any:
    return column.cast(nw.Float64).to_numpy()


def _gaps(column: nw.Series[Any]) -> Any:
    return np.isnan(_floats(column)) if column.dtype.is_numeric() else column.is_null().to_numpy()


def _array(what: str, outer: Any) -> Any:
    problem = (
        f"{what} must be {'a function, or ' * (what == 'outer')}a table or array of scenarios, "
        f"got {_checks.shown(outer)}."
    )
    if isinstance(outer, np.ma.MaskedArray) and np.ma.is_masked(outer):
        row = np.argwhere(np.ma.getmaskarray(outer))[0][0]
        raise ValueError(
            f"{what} has a masked value in row {row}. Leave out or fill such rows first."
        )
    try:
        scenarios = np.asarray(outer)
    except ValueError:
        raise TypeError(problem) from None
    if not scenarios.shape:
        raise TypeError(problem)
    if 0 in scenarios.shape:
        raise ValueError(f"{what} has no scenarios in it.")
    return scenarios


def _from_columns(what: str, columns: Mapping[Any, Any]) -> Any:
    """A dict of columns as a record array, whose columns are had by name as a frame's are."""
    arrays = [_array(what, column) for column in columns.values()]
    if len({len(array) for array in arrays}) != 1:
        raise ValueError(f"The columns of {what} must be equally long, and at least one.")
    kinds = [
        (str(name), array.dtype, array.shape[1:])
        for name, array in zip(columns, arrays, strict=True)
    ]
    return np.rec.fromarrays(arrays, dtype=kinds)


def read(outer: Any, what: str = "outer") -> tuple[Any, Any]:
    """The scenarios as an array or a frame, and their labels if those are not a frame's index."""
    if files.is_path(outer):
        outer = _from_file(what, outer)
    if isinstance(outer, Mapping):
        return _from_columns(what, outer), None
    if nw.dependencies.is_pandas_like_series(outer):
        series = tidied(nw.from_native(outer.to_frame(what)), what)[what]
        return series.to_numpy(), series.index
    frame = frame_of(outer)
    return (_array(what, outer) if frame is None else tidied(frame, what)), None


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
    index = nw.maybe_get_index(frame)
    names = [cells.tidy(name) for name in frame.columns]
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
