"""Reads a cube, which has a row for each date and scenario, as `Valuations` for each date."""

from typing import Any

from mlsa_rs._calls import times
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._errors import input_notes
from mlsa_rs._tables import cells, reading, valued
from mlsa_rs._tables.generators import Joined
from mlsa_rs._types import Json


def _column(name: str, asked: object, table: Joined) -> str:
    found = [it for it in table.frame if cells.tidy(it) == cells.tidy(asked)]
    if len(found) != 1:
        titles = ", ".join(map(str, table.frame.columns[:12]))
        raise ValueError(f"{name} {asked} is no column of the table, which has {titles}.")
    return str(found[0])


def _of_one_date(frame: Any, key: str | None, roles: list[str]) -> Any:
    """Without the columns that say nothing at one date. The scenarios' key becomes the index."""
    constant = [it for it in frame if it not in roles and frame[it].nunique(dropna=False) == 1]
    if key and frame[key].is_unique:
        frame = frame.set_index(key)
    return frame.drop(columns=[it for it in constant if it in frame])


def read(files: Any, over: str, key: str | None, asked: Json, **form: Any) -> dict[Any, Valuations]:
    """`asked` has the columns that the user has named, and `form` the rest of `Valuations.read`."""
    with input_notes() as notes:
        table = reading.as_it_stands(files, None, None, None, None, None)
    frame = table.frame if table.frame.index.name is None else table.frame.reset_index()
    table = table._replace(frame=frame)
    over = _column("--over", over, table)
    if len(gaps := frame.index[frame[over].isna()]):
        raise ValueError(f"Row {gaps[0]} has no {over}.")
    keys = [
        it for it in frame if it != over and cells.names_scenarios(it) and frame[it].nunique() > 1
    ]
    key = _column("--key", key, table) if key else next(iter(keys), None)
    values = [it for it in frame if valued.holds_values(it)]
    if (
        asked.get("means") is None
        and len(values) == 1
        and not any(valued.looks_like("means", it) for it in frame)
    ):
        asked = asked | {"means": values[0]}
    named = [*valued.roles(table, asked).columns.values(), form.get("sum_by")]
    listed = (it for each in named for it in (each if isinstance(each, list) else [each]))
    roles = [_column("The column", it, table) for it in listed if isinstance(it, str)]
    groups = dict(iter(frame.groupby(over, sort=False)))
    cube = {}
    for time in times.in_order(groups):
        own = table._replace(frame=_of_one_date(groups[time].drop(columns=over), key, roles))
        with times.named(time):
            cube[times.moment(time, groups)] = Valuations._of_table(
                own, asked, notes, of_exposures=True, **form
            )
    return cube
