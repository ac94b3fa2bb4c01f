"""From an engine's rows to one loss a line: paths are averaged, trades are added, and values
become losses.
"""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._errors import import_extra
from mlsa_rs._jobs import results
from mlsa_rs._jobs.results import Form, Rows
from mlsa_rs._tables import cells, repeats, totals
from mlsa_rs._types import Array, Indices

#: Columns whose rows are versions of one result, and must not be added up.
_VERSIONS = re.compile(
    r"(attempt|try|retry|run|iteration|version|"
    r"time|timestamp|date|step|month|year|t|worker|host|node|batch|measure|metric|statistic)s?"
    r"(_?(id|no|number))?"
)


class Results(NamedTuple):
    """The lines that have a whole result, with one loss each, or a row of them for the parts."""

    lines: Indices
    losses: Array
    seeds: Array
    paths: Array
    #: The number of the file that each line came in.
    files: Indices
    unused: list[str]
    notes: list[str]


def _item_columns(lines: Indices, rest: Any) -> list[str]:
    """The one or two columns that tell a line's rows apart, with much the same items in each."""
    repeats = np.unique(lines, return_counts=True)[1]
    count = len(repeats)
    most = int(repeats.max())
    titles = [title for title in rest.columns if 1 < rest[title].nunique() <= most]
    pairs = [[one, two] for at, one in enumerate(titles) for two in titles[at + 1 :]]
    # A name tells more than a number that goes with it.
    for chosen in (
        *([it] for it in sorted(titles, key=lambda it: rest[it].dtype.kind != "O")),
        *pairs,
    ):
        items = rest[chosen].drop_duplicates()
        rows = rest[chosen].assign(**{" line": lines}).drop_duplicates()
        if len(items) <= most and len(rows) > max(0.9 * len(lines), count):
            return chosen
    return []


def _part_column(rest: Any, parts: Sequence[str]) -> str | None:
    names = set(results.part_titles(parts))
    for title in rest.columns:
        found = {cells.tidy(cells.label(it)) for it in rest[title].dropna().unique()}
        if found & names:
            if strange := {name for name in found - names if not cells.is_total(name)}:
                raise ValueError(f"{title} has {min(strange)!r}, which is no part of the job.")
            return str(title)
    return None


def _summed(
    rows: Rows, titles: list[str], parts: Sequence[str], by_part: str | None
) -> tuple[Rows, Indices]:
    """One row a line, which is NaN unless it has every item. And a row that each came from."""
    pandas = import_extra("pandas", "tables")
    labels = rows.rest[list(dict.fromkeys([*titles, *filter(None, [by_part])]))].map(cells.label)
    kept = np.flatnonzero(~labels.map(cells.is_total).any(axis=1))
    items, names = pandas.factorize(
        labels.iloc[kept].agg("\t".join, axis=1) if labels.shape[1] > 1 else labels.iloc[kept, 0]
    )
    lines, first, places = np.unique(rows.lines[kept], return_index=True, return_inverse=True)
    table = np.full((len(lines), len(names), rows.values.shape[1]), np.nan)
    values = rows.values[kept]
    told = ~np.isnan(values).any(axis=1)
    table[places[told], items[told]] = values[told]
    if (other := told & ~np.isclose(table[places, items], values, 1e-6, 0).all(axis=1)).any():
        at = int(np.argmax(other))
        raise ValueError(
            f"Line {lines[places[at]]} has two different results for {names[items[at]]!r}."
        )
    counted, note = np.ones(len(names), bool), ""
    if not by_part:
        counted, note = totals.counted_items(table.sum(axis=2), [*names])
    sums = table[:, counted].sum(axis=1)
    if by_part:
        owners = (
            labels[by_part]
            .iloc[kept[np.unique(items, return_index=True)[1]]]
            .map(cells.tidy)
            .to_numpy()
        )
        groups = [table[:, owners == name, 0] for name in results.part_titles(parts)]
        if lacking := [
            part for part, group in zip(parts, groups, strict=True) if not group.shape[1]
        ]:
            raise ValueError(
                f"The results have no row for the part {lacking[0]!r}. Tell all of a line's "
                "rows at once."
            )
        sums = np.column_stack([group.sum(axis=1) for group in groups])
    notes = [
        *rows.notes,
        f"Each line is the sum of {counted.sum():,} of its rows, by {' and '.join(labels.columns)}."
        if note
        else f"Each line is the sum of its {len(names):,} rows, by {' and '.join(labels.columns)}.",
        *[note] * bool(note),
    ]
    if short := np.count_nonzero(np.bincount(places) < len(names)):
        notes.append(f"{short:,} lines lack some of those rows, and are asked for again.")
    some = kept[first]
    rest = rows.rest.drop(columns=labels.columns)
    return Rows(lines, sums, rows.seeds[some], rows.paths[some], rest, notes), some


def _path_column(rows: Rows, asked: Indices) -> str | None:
    """The column that numbers the rows of each line up to its paths, as no trades would."""
    for title, column in rows.rest.items():
        if column.dtype.kind not in "if" or asked.max() < 2:
            continue
        # Some engines put statistics of the paths under negative numbers.
        numbers = column.where(column >= 0)
        first = numbers.min()
        last = numbers.groupby(rows.lines).transform("max").to_numpy()
        if first not in (0, 1) or (last - first + 1 == asked)[asked > 0].mean() < 0.5:
            continue
        totals_of = column.to_frame("path").assign(line=rows.lines, value=rows.values[:, 0])
        table = totals_of[numbers.notna()].pivot_table("value", "line", "path", "sum")
        if repeats.names_paths(title) or repeats.are_alike(table.to_numpy()):
            return str(title)
    return None


def _averaged(rows: Rows, title: str, asked: Indices) -> tuple[Rows, Indices]:
    """One row for each line and trade, which is NaN unless it has every path. And a row that each
    came from.
    """
    pandas = import_extra("pandas", "tables")
    paths = rows.rest[title]
    items = int(np.ceil(paths.groupby([rows.lines, paths]).size().median()))
    labels = [it for it in rows.rest if it != title and 1 < rows.rest[it].nunique() <= items]
    keys = rows.rest[labels].assign(**{" line": rows.lines})
    told = (paths >= 0) & ~keys.assign(**{" path": paths}).duplicated(keep="last")
    groups = keys[told].groupby([" line", *labels], sort=False, dropna=False).ngroup().to_numpy()
    first = np.flatnonzero(told)[np.unique(groups, return_index=True)[1]]
    values = pandas.DataFrame(rows.values[told]).groupby(groups)
    whole = (values.count().min(axis=1) >= asked[first]).to_numpy() & (asked[first] > 0)
    means = np.where(whole[:, None], values.mean().to_numpy(), np.nan)
    notes = [*rows.notes, f"Each line is the mean of its rows, as {title} counts its paths."]
    if short := np.count_nonzero(~whole & (asked[first] > 0)):
        notes.append(f"{short:,} lines lack some of those rows, and are asked for again.")
    rest = rows.rest.iloc[first].drop(columns=title).reset_index(drop=True)
    unknown = np.full(len(first), np.nan)
    return Rows(rows.lines[first], means, rows.seeds[first], unknown, rest, notes), first


def _joined(tables: Sequence[Rows], paths: Sequence[str]) -> Rows:
    if len({each.values.shape[1] for each in tables}) > 1:
        raise ValueError(
            f"Some of {', '.join(paths)} have a column for each part, and some have not."
        )
    lines, values, seeds, counts = (
        np.concatenate(it) for it in zip(*(each[:4] for each in tables), strict=True)
    )
    frames = [each.rest.loc[:, ~each.rest.columns.duplicated()] for each in tables]
    rest = import_extra("pandas", "tables").concat(frames, ignore_index=True)
    return Rows(
        lines, values, seeds, counts, rest, [note for each in tables for note in each.notes]
    )


def read(paths: Sequence[str], form: Form) -> Results:
    tables = [rows for path in paths for rows in results.read(path, form)]
    rows = _joined(tables, paths)
    files = np.repeat(np.arange(len(tables)), [len(each.lines) for each in tables])
    if len(np.unique(rows.lines)) < 0.6 * len(rows.lines):
        asked = form.paths_of(rows.lines)
        if title := _path_column(rows, asked):
            rows, first = _averaged(rows, title, asked)
            files = files[first]
    by_part = None
    if len(form.parts) > rows.values.shape[1] and not (
        by_part := _part_column(rows.rest, form.parts)
    ):
        raise ValueError(
            f"The results must have a column for each part, or a column that names each row's "
            f"part. The parts are {', '.join(form.parts)}."
        )
    told = rows.lines[~np.isnan(rows.values).any(axis=1)]
    repeated = rows.rest.shape[1] and len(np.unique(told)) < 0.6 * len(told)
    titles = _item_columns(rows.lines, rows.rest) if repeated else []
    if versions := [
        it for it in titles if repeats.names_paths(it) or _VERSIONS.fullmatch(cells.tidy(it))
    ]:
        raise ValueError(
            f"A line has a row for each {versions[0]}. Rows of trades or parts are added up, but "
            "these look like versions of one result. Return one mean a line."
        )
    if titles or by_part:
        rows, first = _summed(rows, titles, form.parts, by_part)
        files = files[first]
    whole = ~np.isnan(rows.values).any(axis=1)
    losses = np.array(form.base) - rows.values[whole] if form.base else rows.values[whole]
    return Results(
        rows.lines[whole],
        losses if form.parts else losses[:, 0],
        rows.seeds[whole],
        rows.paths[whole],
        files[whole],
        list(rows.rest.columns),
        rows.notes,
    )
