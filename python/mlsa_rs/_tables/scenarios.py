"""Given scenarios, made ready for a model: whole, finite, and with nothing else among them."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import narwhals as nw
import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import import_extra, warn_of_input
from mlsa_rs._tables import cells, files
from mlsa_rs._tables.rows import frame_of

_WEIGHTS = re.compile(r"(scenario_)?(probabilit(y|ies)|probs?|weights?|likelihood(_ratio)?)")
_LABELS = re.compile(
    r"(scenario|scen|sim|simulation|trial|path|run|row|index|id|name|label)(_?(id|no|number|name))?"
)


def _numbers(column: Any, marks: set[str]) -> Any:
    """A column of a file as numbers if most of it is, and otherwise as it is."""
    some = column.dropna()
    if column.dtype.kind in "fiubmM" or not len(some):
        return column
    sample = some.iloc[:: len(some) // 50 + 1]
    if (
        sum(not isinstance(cell, str) or bool(cells.readings(cell)) for cell in sample)
        <= len(sample) / 2
    ):
        return column
    pandas = import_extra("pandas", "tables")
    plain = some if marks == {"."} else some.where(~some.astype(str).str.contains(".", regex=False))
    values = pandas.to_numeric(plain, errors="coerce").astype(np.float64)
    values[values.notna()] = [float(cell) for cell in plain[values.notna()]]
    rest = []
    for row, cell in some[values.isna()].items():
        try:
            rest.append(cells.number(cell, marks) if isinstance(cell, str) else float(cell))
        except (ValueError, TypeError) as error:
            raise ValueError(f"outer, row {row}: {column.name} {error}") from None
    values[values.isna()] = rest
    return values.reindex(column.index)


def _from_file(path: Any) -> Any:
    """A pandas frame, labelled by its first column if that names the scenarios, or else by row."""
    sheet = files.read("outer", path, typed=True)
    frame = sheet.frame
    if not sheet.has_header:
        warn_of_input(f"outer: {path} has no header, so its first row is taken for a scenario.")
    if frame.columns.has_duplicates:
        raise ValueError(
            f"outer: two columns are named {frame.columns[frame.columns.duplicated()][0]}."
        )
    texts = [name for name in frame.columns if frame[name].dtype.kind not in "fiubmM"]
    while len(frame) and texts:
        last = frame.iloc[-1].dropna()
        is_note = len(last) == 1 < frame.shape[1] - 1 and not cells.readings(str(last.iloc[0]))
        if not is_note and not any(map(cells.is_total, last)):
            break
        warn_of_input(f"outer: row {last.name}, {last.iloc[0]!r}, is no scenario, and is left out.")
        frame = frame.iloc[:-1]
    marks = cells.decimal_marks(cell for name in texts for cell in frame[name].iloc[:5000])
    frame = frame.assign(**{name: _numbers(frame[name], marks or sheet.marks) for name in texts})
    if frame.shape[1] > 1:
        first = frame.iloc[:, 0]
        named = _LABELS.fullmatch(cells.tidy(first.name)) or (
            sheet.has_header and first.name == "column 1"
        )
        if first.is_unique and first.notna().all() and (named or first.dtype.kind not in "fiub"):
            labels = first.map(cells.label)
            counted = first.dtype.kind in "fi" and labels.str.isdigit().all()
            frame.index = (labels.astype(int) if counted else labels).rename(None)
    return frame


def _without_totals(frame: nw.DataFrame[Any]) -> nw.DataFrame[Any]:
    """A last row that is labelled as a total, or that is the sum of many others, is left out."""
    index, last = nw.maybe_get_index(frame), frame.row(-1)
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
    warn_of_input("outer: the last row is a total, not a scenario, and is left out.")
    return frame[:-1]


def _tidied(frame: nw.DataFrame[Any]) -> Any:
    gaps = {name: _gaps(frame.get_column(name)) for name in frame.columns}
    used = [name for name, gap in gaps.items() if not gap.all()]
    if not used:
        raise ValueError("outer has no scenarios in it.")
    empty = np.logical_and.reduce([gaps[name] for name in used])
    # A row with a name, or a gap in the only column, is a scenario whose number is missing.
    if (labels := nw.maybe_get_index(frame)) is not None and empty.any():
        empty[empty] = [not isinstance(label, str) for label in labels[empty]]
    empty &= len(gaps) > 1
    tidy = (
        frame[:, [at for at, name in enumerate(gaps) if name in used]]
        if len(used) < len(gaps)
        else frame
    )
    tidy = _without_totals(tidy[np.flatnonzero(~empty).tolist()] if empty.any() else tidy)
    index = nw.maybe_get_index(tidy)
    for name, kind in tidy.schema.items():
        if kind.is_numeric() and len(
            rows := np.flatnonzero(~np.isfinite(_floats(tidy.get_column(name))))
        ):
            row = rows[0] if index is None else index[rows[0]]
            raise ValueError(
                f"outer has a missing or infinite number in row {row}, column {name!r}."
            )
    return tidy.to_native()


def doubt_weights(names: Iterable[str]) -> None:
    """Warn of columns that look like probabilities, in scenarios that were given no weights."""
    for name in names:
        if _WEIGHTS.fullmatch(cells.tidy(name)):
            warn_of_input(
                f"outer has a column {name!r}, which is taken for a risk factor: all scenarios "
                f"count alike. If it holds probabilities, pass weights={name!r}."
            )


def _floats(column: nw.Series[Any]) -> Any:
    return column.cast(nw.Float64).to_numpy()


def _gaps(column: nw.Series[Any]) -> Any:
    return np.isnan(_floats(column)) if column.dtype.is_numeric() else column.is_null().to_numpy()


def _array(outer: Any) -> Any:
    problem = (
        f"outer must be a function, or a table or array of scenarios, got {_checks.shown(outer)}."
    )
    if isinstance(outer, np.ma.MaskedArray) and np.ma.is_masked(outer):
        row = np.argwhere(np.ma.getmaskarray(outer))[0][0]
        raise ValueError(
            f"outer has a masked value in row {row}. Leave out or fill such rows first."
        )
    try:
        scenarios = np.asarray(outer)
    except ValueError:
        raise TypeError(problem) from None
    if not scenarios.shape:
        raise TypeError(problem)
    if 0 in scenarios.shape:
        raise ValueError("outer has no scenarios in it.")
    return scenarios


def _from_columns(columns: Mapping[Any, Any]) -> Any:
    """A dict of columns as a record array, whose columns are had by name as a frame's are."""
    arrays = [_array(column) for column in columns.values()]
    if len({len(array) for array in arrays}) != 1:
        raise ValueError("The columns of outer must be equally long, and at least one.")
    kinds = [
        (str(name), array.dtype, array.shape[1:])
        for name, array in zip(columns, arrays, strict=True)
    ]
    return np.rec.fromarrays(arrays, dtype=kinds)


def read(outer: Any) -> tuple[Any, Any]:
    """The scenarios as an array or a frame, and their labels if those are not a frame's index."""
    if files.is_path(outer):
        outer = _from_file(outer)
    if isinstance(outer, Mapping):
        return _from_columns(outer), None
    if nw.dependencies.is_pandas_like_series(outer):
        series = _tidied(nw.from_native(outer.to_frame("outer")))["outer"]
        return series.to_numpy(), series.index
    frame = frame_of(outer)
    return (_array(outer) if frame is None else _tidied(frame)), None
