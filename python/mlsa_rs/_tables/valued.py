"""The columns of valuations and of a job's requests, as we write them and as firms have them.

The titles that `saved_columns` gives are a stored format, and so are never changed.
"""

import csv
import io
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._errors import warn_of_input
from mlsa_rs._tables import cells
from mlsa_rs._tables.generators import Joined
from mlsa_rs._types import Array, Indices

OWN = ("line", "paths", "seed")
_SAVED = {
    "means": "mean_loss",
    "paths": "paths",
    "errors": "standard_error",
    "weights": "weight",
    "likelihood_ratio": "true_over_drawn_density",
    "shared_paths": "shared_paths",
    "chosen": "chosen_by_a_run",
}
#: Ours start with this if the scenarios have one of those titles themselves.
_PREFIX = "mlsa_"
_ERRORS = r"s_?e|(std?|standard)_?(err|errors?)|standardfehler"
_USUAL = {
    "means": re.compile(r"(mean_)?loss(es)?|means?|verlust"),
    "paths": re.compile(r"(n_?|num_|number_of_|inner_)?paths|n_inner"),
    "errors": re.compile(rf"(.*_)?({_ERRORS})(_.*)?|errors?"),
}
_VALUES = re.compile(r"(.*_)?(value|pv|npv|price|mtm|bel|own_funds)")
_PROFITS = re.compile(r"(.*_)?(pnl|pn_l|p_l|p_and_l|profit|gain)(_.*)?")
_NEGATIVE = re.compile(r"-\d*\.?\d+([eE][-+]?\d+)?")
#: A cell with so many numbers is a list, and no label.
_LIST = 10
#: A short name such as se may be a country's, so alone it has to be the whole title.
_PART = re.compile(r"(.*_)?s_?e(_.*)?")


def as_text(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky else "" if cells.is_blank(cell) else cell


def as_written(cell: Any) -> Any:
    """Undoes `as_text`."""
    return cell[1:] if isinstance(cell, str) and as_text(cell[1:]) == cell else cell


def whole(values: Any) -> Any:
    """A column of floats as integers, if it holds only those."""
    if values.dtype.kind != "f" or (np.abs(values) >= 2**53).any() or (values % 1).any():
        return values
    return values.astype(np.int64)


def titled(columns: Mapping[str, Any]) -> dict[str, Any]:
    """The scenarios' `columns` by their titles in a request, where ours come first."""
    return {
        f"scenario_{name}" if cells.tidy(name) in OWN else name: it for name, it in columns.items()
    }


def row_title(columns: Mapping[str, Any]) -> str:
    """The title of the column that says which scenario a line is."""
    taken = set(map(cells.tidy, columns))
    title = "row"
    while title in taken:
        title = f"scenario_{title}"
    return title


def text(own: tuple[Indices, Indices, Indices], columns: Mapping[str, Any], rows: Indices) -> bytes:
    """A CSV file with our `own` columns, and then these `rows` of the scenarios' `columns`."""
    every = [*own, *(values[rows] for values in columns.values())]
    return as_csv([*OWN, *columns], every, _for_an_engine)


def _for_an_engine(cell: Any) -> Any:
    """A negative number that is kept as it was written is no formula, and must stay a number."""
    return cell if isinstance(cell, str) and _NEGATIVE.fullmatch(cell) else as_text(cell)


def as_csv(
    titles: Sequence[str], columns: Sequence[Any], escape: Callable[[Any], Any] = as_text
) -> bytes:
    writer = csv.writer(file := io.StringIO())
    writer.writerow(map(as_text, titles))
    lists = (map(escape, it.tolist()) if it.dtype.kind in "OUT" else it.tolist() for it in columns)
    writer.writerows(zip(*lists, strict=True))
    return file.getvalue().encode()


class Roles(NamedTuple):
    frame: Any
    #: For each argument of `Valuations`: a title, a list of them, or a number.
    columns: dict[str, Any]
    #: Whether we wrote the table.
    saved: bool
    shared_paths: bool
    chosen: bool


def saved_columns(
    means: Array,
    numbers: Mapping[str, Array | None],
    flags: Mapping[str, bool],
    taken: Collection[str],
) -> dict[str, Any]:
    """Our own columns, beside the scenarios' whose titles are `taken`."""
    clash = any(it.startswith(_SAVED["means"]) or it in _SAVED.values() for it in taken)
    titles = {role: _PREFIX * clash + title for role, title in _SAVED.items()}
    found = {titles["means"]: means}
    if means.ndim > 1:
        found = {f"{titles['means']}_{at + 1}": it for at, it in enumerate(means.T)}
    found |= {titles[role]: it for role, it in numbers.items() if it is not None}
    return found | {titles[role]: np.ones(len(means), int) for role, it in flags.items() if it}


def _saved_titles(titles: list[str]) -> dict[str, Any]:
    for prefix in (_PREFIX, ""):
        means = [it for it in titles if re.fullmatch(rf"{prefix}{_SAVED['means']}(_\d+)?", it)]
        if means:
            found = {role: prefix + it for role, it in _SAVED.items() if prefix + it in titles}
            return found | {"means": means}
    return {}


def looks_like(role: str, title: str) -> bool:
    """Whether a column with this title is likely to hold the means, the paths or the errors."""
    tidy = "_".join(cells.words(title))
    if role == "errors" and _PART.fullmatch(tidy):
        return bool(re.fullmatch(r"((loss|mean)_)?s_?e(_(loss|mean))?", tidy))
    return bool(_USUAL[role].fullmatch(tidy))


def holds_values(title: str) -> bool:
    return bool(_VALUES.fullmatch("_".join(cells.words(title))))


def doubt_losses(title: object) -> None:
    """Warn of results that are taken for losses, though their title speaks of values or profits."""
    if not isinstance(title, str) or "loss" in cells.tidy(title):
        return
    is_profit = _PROFITS.fullmatch("_".join(cells.words(title)))
    if is_profit or (holds_values(title) and cells.tidy(title) != "value"):
        base = "a base of 0" if is_profit else "today's value as the base"
        warn_of_input(
            f"{title} is taken for a loss. If a larger one is better, pass {base}, with base= or "
            "--base. The loss is then the base minus it."
        )


def _refuse_lists(frame: Any) -> None:
    for title, cell in frame.iloc[0, :50].items() if len(frame) else ():
        parts = re.split("[;|]", cell) if isinstance(cell, str) else []
        if len(parts) >= _LIST and all(map(cells.is_number, filter(None, parts))):
            raise ValueError(
                f"Each cell of {title} holds a list of {len(parts):,} numbers. Give the table a "
                "row for each scenario, with one number in a cell."
            )


def column_named(role: str, asked: Any, table: Joined) -> Any:
    """Where several files have a title, each one's column has its file's name too."""
    frame, _, origins = table
    if role == "means" and not isinstance(asked, str) and np.iterable(asked):
        listed = list(asked)
        return (
            [column_named(role, it, table) for it in listed]
            if all(isinstance(it, str) for it in listed)
            else asked
        )
    if not isinstance(asked, str) or asked in frame.columns:
        return asked
    found = [title for title, (_, own) in origins.items() if cells.tidy(own) == cells.tidy(asked)]
    if len(found) > 1:
        found = [it for it in found if looks_like("errors", origins[it][0]) == (role == "errors")]
    return found[0] if len(found) == 1 else asked


def _usual(role: str, table: Joined, used: list[Any]) -> str | None:
    """The one column that has a usual name, or that is alone in a file with such a name."""
    frame, _, origins = table
    files = [file for file, title in origins.values() if not cells.names_scenarios(title)]
    found = [it for it in frame.columns if looks_like(role, it)] or [
        title
        for title, (file, own) in origins.items()
        if files.count(file) == 1
        and not cells.names_scenarios(own)
        and (looks_like(role, file) or (role == "means" and "result" in cells.tidy(file)))
    ]
    found = [
        it for it in found if it not in used and (role == "errors" or not looks_like("errors", it))
    ]
    return found[0] if len(found) == 1 else None


def roles(table: Joined, asked: Mapping[str, Any]) -> Roles:
    """Which columns hold what. `asked` has what the user has said, and None for the rest."""
    frame = table.frame
    _refuse_lists(frame)
    saved = _saved_titles(list(frame.columns))
    flags = {role: saved.pop(role, None) for role in ("shared_paths", "chosen")}
    said = {role: column_named(role, it, table) for role, it in asked.items() if it is not None}
    if saved and isinstance(said.get("means"), str) and said["means"] not in frame.columns:
        said = {role: it for role, it in said.items() if role not in saved}
    replaced = [
        it for role, it in saved.items() if role in said and not isinstance(said[role], str)
    ]
    columns = saved | said
    for role in () if saved else ("errors", "paths", "means"):
        used = [it for it in columns.values() if isinstance(it, str)]
        replicated = role == "errors" and not isinstance(columns.get("means", ""), str)
        if role not in columns and not replicated and (title := _usual(role, table, used)):
            columns[role] = title
    if "means" not in columns:
        raise ValueError(
            "No column is plainly the mean loss. Name it, with means= or --result. The columns are "
            f"{', '.join(map(repr, frame.columns[-12:]))}."
        )
    dropped = [it for it in (*flags.values(), *replaced) if isinstance(it, str)]
    shared, chosen = (bool(it and frame[it].any()) for it in flags.values())
    frame = frame.drop(columns=dropped)
    if saved:
        texts = [it for it in frame if frame[it].dtype.kind not in "fiub"]
        frame = frame.assign(**{it: frame[it].map(as_written) for it in texts})
        frame = frame.rename(columns=as_written)
    return Roles(frame, columns, bool(saved), shared, chosen)


def doubt_factors(titles: Collection[str]) -> None:
    """Warn of a factor that seems to be a result."""
    for title in titles:
        for role in (it for it in _USUAL if looks_like(it, title)):
            warn_of_input(
                f"The column {title!r} is taken for a risk factor. If it holds the {role}, say so. "
                "If it is another result of the same paths, leave it out."
            )
