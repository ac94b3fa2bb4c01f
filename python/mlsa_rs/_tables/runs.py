"""From the rows of a finished run to one row for each scenario that was valued."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from mlsa_rs._errors import import_extra, warn_of_input
from mlsa_rs._tables import cells, repeats, status, totals
from mlsa_rs._tables.valued import Roles

#: A column is a key of blocks only if it has so many distinct values.
_LEAST_KEYS = 20
#: The most columns that are tried as a key, or as what tells a key's rows apart.
_MOST_LABELS = 12
_PERIODS = re.compile(r"(sim(ulation)?_?)?(year|jahr|period)(_?(id|no))?")


def _results(roles: Roles) -> list[str]:
    means = roles.columns["means"]
    return [means] if isinstance(means, str) else list(means)


def _factors(roles: Roles) -> list[str]:
    taken = {*_results(roles), *(it for it in roles.columns.values() if isinstance(it, str))}
    return [title for title in roles.frame.columns if title not in taken]


def _listed(labels: Any) -> str:
    more = f", and {len(labels) - 50:,} more" if len(labels) > 50 else ""
    return ", ".join(map(str, labels[:50])) + more


def without_failures(roles: Roles) -> Roles:
    """Rows that were not valued are no scenarios with a result of zero."""
    frame = roles.frame
    result = frame[_results(roles)[0]].to_numpy(np.float64)
    kinds = frame.dtypes.to_dict()
    has_empty = status.placeholders(result).any()
    for title in (it for it in _factors(roles) if has_empty or kinds[it].kind != "f"):
        column = frame[title]
        failed = status.by_words(column) | status.by_results(column, result)
        if failed.any() and not failed.all():
            warn_of_input(
                f"{failed.sum():,} of the {len(frame):,} rows have {title} "
                f"{status.word(column, failed)}, and are left out as not valued: "
                f"{frame.index.name or 'rows'} {_listed(frame.index[failed])}. If runs fail more "
                "often in the tail, the figures are too low. If those rows are true results, take "
                "that column out."
            )
            kept = frame[~failed].drop(columns=title)
            return without_failures(roles._replace(frame=kept))
    if len(zeros := status.stray_zeros(result)):
        warn_of_input(
            f"{len(zeros):,} results are exactly zero, far from all the others, and count as they "
            f"are: {frame.index.name or 'rows'} {_listed(frame.index[zeros])}. Did those runs fail?"
        )
    return roles


def _constant(groups: Any, titles: list[str]) -> list[str]:
    """Those of the `titles` that have one value in each group."""
    counts = groups[titles].nunique().max() if titles else {}
    return [title for title in titles if counts[title] <= 1]


def summed(roles: Roles, key: str) -> Roles:
    """One scenario for each value of the `key`, with the sum of its rows' results."""
    frame = roles.frame
    if len(gaps := frame.index[frame[[key, *_results(roles)]].isna().any(axis=1)]):
        raise ValueError(f"Row {gaps[0]} has no {key}, or no result, so it cannot be added up.")
    groups = frame.groupby(key)
    own = {role: it for role, it in roles.columns.items() if isinstance(it, str)}
    shared = [own[role] for role in ("paths", "weights", "likelihood_ratio") if role in own]
    factors = [it for it in _factors(roles) if it != key]
    kept = _constant(groups, [*factors, *shared])
    if differing := [it for it in shared if it not in kept]:
        raise ValueError(f"{differing[0]} differs between the rows of one {key}, and must not.")
    if varying := [it for it in factors if it not in kept and frame[it].dtype.kind == "f"]:
        warn_of_input(f"These differ within a {key}, and are left out: {', '.join(varying[:20])}.")
    table = groups[kept].first().join(groups[_results(roles)].sum())
    columns = dict(roles.columns)
    if (errors := columns.get("errors")) is not None:
        each = frame[errors] if isinstance(errors, str) else 0 * frame[_results(roles)[0]] + errors
        columns["errors"] = "error of the sum"
        table[columns["errors"]] = np.sqrt((each**2).groupby(frame[key]).sum())
    if (
        table.index.dtype.kind in "if"
        and table.index.min() in (0, 1)
        and not (table.index % 1).any()
    ):
        lacking = int(np.ptp(table.index)) + 1 - len(table)
        if lacking:
            warn_of_input(
                f"{lacking:,} values of {key} have no row, and are not counted as scenarios. If "
                "they are scenarios with no loss, add a row with a loss of zero for each."
            )
    return roles._replace(frame=table, columns=columns)


def _label_columns(roles: Roles) -> dict[str, int]:
    """The columns of texts, dates and whole numbers that repeat, with their counts of values."""
    frame = roles.frame
    found: dict[str, int] = {}
    for title in _factors(roles)[: 4 * _MOST_LABELS]:
        column = frame[title]
        is_label = column.dtype.kind != "f" or not (column.iloc[:50] % 1).any()
        if is_label and len(found) < _MOST_LABELS and 1 < (count := column.nunique()) < len(frame):
            found[title] = count
    return found


def _counts_within(groups: Any, item: str) -> bool:
    """Whether a column numbers each group's rows, from 0 or 1."""
    if groups.obj[item].dtype.kind not in "if":
        return False
    low, high = groups[item].min(), groups[item].max()
    return bool(low.isin([0, 1]).all() and (high - low + 1 == groups.size()).mean() > 0.8)


def _blocks(roles: Roles) -> Iterator[tuple[str, str | None]]:
    """Each key whose rows come in blocks, with the column that tells a block's rows apart."""
    frame = roles.frame
    counts = _label_columns(roles)
    keys = [it for it, count in counts.items() if _LEAST_KEYS <= count <= 0.6 * len(frame)]
    keys = [it for it in keys if frame[it].notna().all()]
    keys.sort(key=lambda it: (repeats.names_paths(it), not cells.names_scenarios(it), -counts[it]))
    for key in keys:
        groups = frame.groupby(key, sort=False)
        for item in (it for it in counts if it != key):
            is_full = counts[key] * counts[item] <= 1.25 * len(frame)
            if (is_full or _counts_within(groups, item)) and not frame.duplicated(
                [key, item]
            ).any():
                yield key, item
        yield key, None


def _spread(values: Any, keys: Any, items: Any) -> Any:
    """A frame with a row for each key and a column for each item, in the order in which they come.

    pandas 2 mislabels the columns of `unstack(sort=False)`.
    """
    (rows, index), (columns, titles) = (it.factorize(use_na_sentinel=False) for it in (keys, items))
    table = np.full((len(index), len(titles)), np.nan)
    table[rows, columns] = values
    return import_extra("pandas", "tables").DataFrame(table, index.rename(keys.name), titles)


def _as_replicates(roles: Roles, key: str, table: Any, kept: list[str]) -> Roles:
    """`table` has a row for each key, and a column for each of its replicates."""
    groups = roles.frame.groupby(key, sort=False)
    frame = groups[kept].first().loc[table.index]
    counts = table.count(axis=1)
    columns = dict(roles.columns)
    paths = columns.get("paths")
    if not isinstance(paths, str) and (paths is None or (counts == paths).all()):
        paths = 1
    if isinstance(columns.get("errors"), str):
        frame = frame.drop(columns=columns["errors"], errors="ignore")
    if (counts == table.shape[1]).all():
        names = [f"replicate {at + 1}" for at in range(table.shape[1])]
        frame = frame.join(table.set_axis(names, axis=1))
        return roles._replace(
            frame=frame, columns=columns | {"means": names, "paths": paths, "errors": None}
        )
    if (counts < 2).any():
        raise ValueError(f"{key} {counts.idxmin()} has only one row, which shows no noise.")
    each = frame.pop(paths) if isinstance(paths, str) else paths
    own = {"means": table.mean(axis=1), "errors": table.sem(axis=1), "paths": each * counts}
    frame = frame.assign(**{f"{role} of the rows": it for role, it in own.items()})
    return roles._replace(frame=frame, columns=columns | {it: f"{it} of the rows" for it in own})


def _of_block(roles: Roles, key: str, item: str | None) -> Roles | None:
    """One row for each key, if the numbers show that its rows are no scenarios of their own."""
    frame = roles.frame
    (result,) = _results(roles)
    groups = frame.groupby(key, sort=False)
    others = [it for it in _factors(roles) if it not in (key, item)]
    kept = _constant(groups, [it for it in frame.columns if it not in (key, item, result)])
    numbers = [it for it in others if frame[it].dtype.kind == "f" and frame[it].nunique() > 1]
    items = frame[item] if item else groups.cumcount()
    if items.nunique() * groups.ngroups > 20 * len(frame):
        return None
    table = _spread(frame[result], frame[key], items)
    is_text = item is not None and frame[item].dtype.kind not in "fiu"
    counted, note = totals.counted_items(table.to_numpy(), [*map(cells.label, table.columns)])
    if item and counted.sum() == 1 < len(counted):
        warn_of_input(f"There is a row for each {key} and {item}. {note}")
        total = frame[items == table.columns[counted][0]]
        return roles._replace(frame=total.drop(columns=item).set_index(key))
    named = cells.names_scenarios(key) or repeats.names_paths(item)
    if any(it not in kept for it in numbers) or not (numbers or named or is_text):
        return None
    if repeats.names_paths(item) or (
        repeats.are_alike(table.to_numpy()) and (not is_text or totals.shape(items.iloc[0]))
    ):
        warn_of_input(
            f"Each {key} has several rows{f', by {item}' if item else ''}. They are taken for "
            f"replicates on independent paths. To add them up, pass sum_by={key!r}."
        )
        return _as_replicates(roles, key, table, kept)
    raise ValueError(
        f"There is a row for each {key}{f' and {item}' if item else ''}, so the {len(frame):,} "
        f"rows are only {len(table):,} scenarios. To add up the rows of each, pass "
        f"sum_by={key!r}, or --sum-by. Or else keep just one row of each."
    )


def one_row_each(roles: Roles, sum_by: str | None) -> Roles:
    """Leave out the rows that failed, and bring together those of one scenario."""
    frame = roles.frame
    titles = _results(roles) if isinstance(roles.columns["means"], str | list) else [""]
    if not all(
        isinstance(it, str) and it in frame and frame[it].dtype.kind in "fiu" for it in titles
    ):
        # `Valuations` says what is wrong with such means.
        return roles
    if sum_by is not None:
        _refuse_failures(roles)
        return summed(_without_total_items(roles, sum_by), sum_by)
    roles = without_failures(roles)
    blocks = _blocks(roles) if len(_results(roles)) == 1 else ()
    if found := next(filter(None, (_of_block(roles, *block) for block in blocks)), None):
        return found
    for title, count in _label_columns(roles).items():
        if _PERIODS.fullmatch(cells.tidy(title)) and count >= max(_LEAST_KEYS, len(frame) / 100):
            warn_of_input(
                f"Each of the {len(frame):,} rows is taken for a scenario, though {title} has only "
                f"{count:,} values. To add up the rows of each, pass sum_by={title!r}."
            )
    return roles


def _refuse_failures(roles: Roles) -> None:
    """A sum that lacks a row would be too small. A zero alone may be a true result here."""
    for title in _factors(roles):
        if (failed := status.by_words(column := roles.frame[title])).any():
            raise ValueError(
                f"Row {roles.frame.index[failed][0]} has {title} {status.word(column, failed)}, so "
                "its sum would lack a result. Value it again, or leave out all rows of that sum."
            )


def _without_total_items(roles: Roles, key: str) -> Roles:
    """Where each key has a row for each item, a total among those must not be added to them."""
    frame = roles.frame
    for item in (it for own, it in _blocks(roles) if own == key and it):
        table = _spread(frame[_results(roles)[0]], frame[key], frame[item])
        counted, note = totals.counted_items(table.to_numpy(), [*map(cells.label, table.columns)])
        if note:
            warn_of_input(f"In {item}: {note}")
            return roles._replace(frame=frame[frame[item].isin(table.columns[counted])])
    return roles
