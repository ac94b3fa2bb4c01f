"""Given scenarios, made ready for a model: whole, finite, and with nothing else among them."""

import itertools
import re
from collections.abc import Callable, Mapping
from typing import Any

import narwhals as nw
import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import import_extra, warn_of_input
from mlsa_rs._tables import cells, files, repeats, totals
from mlsa_rs._tables.rows import frame_of

#: The titles whose column labels the rows of a file that is passed straight to a model. Programs
#: rely on `tail_rows` being row numbers under any other title, so this list must not grow.
_ROW_LABELS = re.compile(
    r"(scenario|scen|sim|simulation|trial|path|run|row|index|id|name|label)(_?(id|no|number|name))?"
)
_WEIGHTS = re.compile(
    r"probabilit(y|ies)|pro?bs?|weights?|weighting|wgts?|wts?|likelihood|gewicht|freq(uency)?|pdf"
)
_STEPS = re.compile(
    r"(time|proj|projection|calendar)?_?(t|time|step|month|year|quarter|week|day|date|period|jahr)s?"
    r"(_?(id|no|index))?"
)
#: Beside those with such names, only the first columns are searched for a trial and a step.
_FIRST_COLUMNS = 5
#: Numbers are trials by their values alone only if there are so many.
_LEAST_TRIALS, _LEAST_DAYS = 30, 100
#: More rows with a total's label than this are no total of the table.
_MOST_TOTALS = 10
_BLOCK_CELLS = 2**23


def _refuse_units(what: str, frame: Any) -> None:
    """A second header has words wherever the rows below it have numbers."""
    few = repeats.few_columns(frame.iloc[:50])
    firsts = [it.iloc[0] for _, it in few.items() if len(it) > 2 and cells.holds_numbers(it[1:])]
    words = [it for it in firsts if isinstance(it, str) and not cells.is_number(it)]
    if words and len(words) + sum(map(cells.is_blank, firsts)) == len(firsts) > 1:
        raise ValueError(
            f"{what}, row {frame.index[0]} has {', '.join(map(repr, words))} in place of numbers, "
            "as a row of units has. Take that row out, so that the table has one header."
        )


def _total_rows(columns: list[Any], index: Any = None) -> Any:
    """`columns` are a few of a table's, as arrays. The first may be the rows' labels."""
    first = columns[0]
    known = first[np.isfinite(first)] if first.dtype.kind in "fiu" else None
    is_label = known is None or (
        len(columns) > 1
        and not (known[10:-10] % 1).any()
        and len(np.unique(known)) > len(known) - 10
    )
    numbers = [it.astype(np.float64) for it in columns[is_label:] if it.dtype.kind in "fiu"]
    labels = first if is_label else None
    has_names = index is not None and index.dtype.kind == "O"
    return totals.total_rows(numbers, index.to_numpy() if has_names else labels)


def _warn_of_totals(what: str, names: list[Any]) -> None:
    warn_of_input(
        f"{what}: these rows hold a total or another statistic of the others, and are left out: "
        f"{', '.join(map(str, names))}."
    )


def _only_scenarios(what: str, frame: Any, marks: set[str]) -> Any:
    """A pandas frame with its numbers as such, and without its totals and its repeated rows."""
    # A total's label may stand in a first column of numbers, so that one is read last.
    labels = frame.iloc[:, :1] if frame.shape[1] > 1 else frame.iloc[:, :0]
    rest = cells.with_numbers(what, frame.iloc[:, labels.shape[1] :], cells.marks_of(frame, marks))
    columns = [
        it.to_numpy() for part in (labels, repeats.few_columns(rest)) for _, it in part.items()
    ]
    if len(frame) and len(rows := _total_rows(columns)):
        own = [it if isinstance(it, str) else "" for it in frame.iloc[rows, 0]]
        _warn_of_totals(
            what, [f"{at} {it}".strip() for at, it in zip(frame.index[rows], own, strict=True)]
        )
        labels, rest = (it.drop(frame.index[rows]) for it in (labels, rest))
    labels = cells.with_numbers(what, labels, cells.marks_of(frame, marks))
    frame = import_extra("pandas", "tables").concat([labels, rest], axis=1)
    if (again := repeats.repeated_rows(frame)).any():
        warn_of_input(f"{what}: {_repeats(frame, again)} Each counts once.")
        frame = frame[~again]
    return frame


def _repeats(frame: Any, again: Any) -> str:
    return f"{again.sum():,} rows repeat earlier ones, from row {frame.index[again][0]} on."


def of_sheet(what: str, sheet: files.Sheet, labels_rows: Callable[[Any], bool]) -> tuple[Any, Any]:
    """A pandas frame, and the numbers of its rows. Those are its index too, unless its first column
    names the scenarios.
    """
    frame = sheet.frame
    if frame.columns.has_duplicates:
        raise ValueError(
            f"{what}: two columns are named {frame.columns[frame.columns.duplicated()][0]}."
        )
    while len(frame) and any(kind.kind == "O" for kind in frame.dtypes):
        last = frame.iloc[-1].dropna()
        is_note = len(last) == 1 < frame.shape[1] - 1 and not cells.readings(str(last.iloc[0]))
        # A label that other rows have too is an item's, as in a row for each scenario and trade.
        labels = (frame[title] == cell for title, cell in last.items() if cells.is_total(cell))
        if not is_note and not any(it.sum() <= _MOST_TOTALS for it in labels):
            break
        warn_of_input(
            f"{what}: row {last.name}, {cells.label(last.iloc[0])!r}, is no scenario, and is left "
            "out."
        )
        frame = frame.iloc[:-1]
    _refuse_units(what, frame)
    if cells.is_saved(frame.columns):
        frame = cells.with_numbers(what, frame, sheet.marks, saved=True)
    else:
        frame = _only_scenarios(what, frame, sheet.marks)
    rows = frame.index
    if frame.shape[1] > 1:
        first = frame.iloc[:, 0]
        named = labels_rows(first.name) or (sheet.has_header and first.name == "column 1")
        first = sheet.written.get(first.name, first).loc[frame.index]
        is_text = frame.iloc[:, 0].dtype.kind not in "fiub"
        if (named or is_text) and first.notna().all() and (labels := cells.of(first)).is_unique:
            frame.index = labels
    return frame, rows


def warn_of_no_header(what: str, source: object) -> None:
    warn_of_input(f"{what}: {source} has no header, so its first row is taken for a scenario.")


def _from_file(what: str, path: Any) -> Any:
    sheet = files.read(what, path, typed=True)
    if not sheet.has_header:
        warn_of_no_header(what, path)
    return of_sheet(what, sheet, lambda title: bool(_ROW_LABELS.fullmatch(cells.tidy(title))))[0]


def _without_totals(what: str, frame: nw.DataFrame[Any]) -> nw.DataFrame[Any]:
    """Rows that the numbers show to be totals are left out, as is a last row with that label."""
    index = nw.maybe_get_index(frame)
    count = frame.shape[1]
    few = frame[:, sorted({*range(min(count, 3)), *range(max(count - 3, 0), count)})]
    columns = [_floats(it) if it.dtype.is_numeric() else it.to_numpy() for it in few.iter_columns()]
    rows = _total_rows([it for it in columns if it.ndim == 1] or [np.zeros(len(frame))], index)
    labels = [*columns, *([] if index is None else [np.asarray(index)])]
    if any(cells.is_total(it[-1]) and (it == it[-1]).sum() <= _MOST_TOTALS for it in labels):
        rows = np.union1d(rows, [len(frame) - 1])
    if not len(rows):
        return frame
    _warn_of_totals(what, list(rows if index is None else index[rows]))
    return frame[np.delete(np.arange(len(frame)), rows).tolist()]


def _gaps(frame: nw.DataFrame[Any]) -> tuple[Any, Any]:
    """For each cell, whether it is empty, and whether it is a missing or infinite number."""
    if not nw.dependencies.is_pandas_dataframe(native := frame.to_native()):
        columns = [
            (it, _floats(it) if it.dtype.is_numeric() else None) for it in frame.iter_columns()
        ]
        empty = [it.is_null().to_numpy() if own is None else np.isnan(own) for it, own in columns]
        bad = [np.zeros(len(it), bool) if own is None else ~np.isfinite(own) for it, own in columns]
        return np.array(empty).T, np.array(bad).T
    # pandas does this for all columns at once, which matters if there are thousands.
    gaps = native.isna().to_numpy()
    numeric = np.array([kind.kind in "fiu" for kind in native.dtypes])
    wrong = gaps & numeric
    floats = np.flatnonzero([kind.kind == "f" for kind in native.dtypes])
    for some in np.array_split(floats, 1 + len(floats) * len(native) // _BLOCK_CELLS):
        wrong[:, some] = ~np.isfinite(native.iloc[:, some].to_numpy(np.float64, na_value=np.nan))
    return gaps, wrong


def tidied(frame: nw.DataFrame[Any], what: str = "outer") -> Any:
    """The frame without empty rows and columns, and without totals. A gap in it is refused."""
    gaps, wrong = _gaps(frame) if all(frame.shape) else np.ones((2, 1, 1), bool)
    used = ~gaps.all(axis=0)
    if not used.any():
        raise ValueError(f"{what} has no scenarios in it.")
    empty = gaps.all(axis=1) & (len(used) > 1)
    # A row with a name, or a gap in the only column, is a scenario whose number is missing.
    if (labels := nw.maybe_get_index(frame)) is not None and empty.any():
        empty[empty] = [not isinstance(it, str) and labels.name is None for it in labels[empty]]
    tidy = frame if used.all() else frame[:, np.flatnonzero(used).tolist()]
    tidy = _without_totals(what, tidy[np.flatnonzero(~empty).tolist()] if empty.any() else tidy)
    if wrong.any() and len(found := np.argwhere(_gaps(tidy)[1].T)):
        column, row = found[0].tolist()
        index = nw.maybe_get_index(tidy)
        label = row if index is None else index[row]
        is_named = index is not None and (
            index.name or cells.label(tidy.item(row, 0)) == str(label)
        )
        key = getattr(index, "name", None) or tidy.columns[0]
        raise ValueError(
            f"{what} has a missing or infinite number in row {label}, column "
            f"{tidy.columns[column]!r}.{f' A row is named here by its {key}.' if is_named else ''}"
        )
    return tidy.to_native()


def _floats(column: nw.Series[Any]) -> Any:
    return column.cast(nw.Float64).to_numpy()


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
    if frame is None:
        return _array(what, outer), None
    table = tidied(frame, what)
    # A program may hold arrays that go with its frame row by row, so no row is taken out.
    if nw.dependencies.is_pandas_dataframe(table) and (again := repeats.repeated_rows(table)).any():
        warn_of_input(f"{what}: {_repeats(table, again)} All of them count.")
    return table, None


def weights(columns: Mapping[str, Any]) -> None:
    """Warn of columns that look like probabilities, in scenarios that were given no weights."""
    for name, values in columns.items():
        if values.dtype.kind not in "iuf" or values.ndim > 1 or values.min() < 0:
            continue
        steps = np.diff(values)
        add_up = len(values) > _LEAST_TRIALS and (values > 0).mean() > 0.5 and steps.any()
        if any(map(_WEIGHTS.fullmatch, cells.words(name))) or (
            add_up and abs(values.sum() - 1) < 1e-3
        ):
            meant = "probabilities, pass weights"
            if "likelihood" in cells.words(name) and abs(values.sum() - 1) > 1e-3:
                meant = f"likelihood ratios, pass likelihood_ratio={name!r}. For {meant}"
            warn_of_input(
                f"outer has a column {name!r}, which is taken for a risk factor: all scenarios "
                f"count alike. If it holds {meant}={name!r}."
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
    if values.dtype.kind == "M" or (values.dtype.kind == "O" and cells.dates(values[0])):
        # The days of a history are its scenarios. The steps of a projection are fewer.
        return bool(codes.max() >= _LEAST_DAYS and codes.max() ** 2 > len(codes))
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
