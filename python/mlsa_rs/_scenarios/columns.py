"""Numbers that go with given scenarios, one each: their weights, or a proxy's values."""

from typing import Any

import narwhals as nw
import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import warn_of_input
from mlsa_rs._scenarios import batches
from mlsa_rs._tables import cells
from mlsa_rs._types import Array


def _named(name: str, title: str, table: Any) -> tuple[str, Any]:
    """A column's own title and its values. Case and spaces matter only if they must."""
    columns = dict(batches.columns(table))
    alike = [each for each in columns if each and cells.tidy(each) == cells.tidy(title)]
    if title not in columns and len(alike) == 1:
        title = alike[0]
    if not title or title not in columns:
        found = ", ".join(repr(each) for each in columns if each) or "no names"
        raise ValueError(f"{name}={title!r} is no column of the scenarios, which have {found}.")
    return title, columns[title]


def _aligned(name: str, series: Any, labels: Any) -> Any:
    """A pandas series with the scenarios' labels in another order is matched by label."""
    if labels is None or series.index.equals(labels):
        return series
    if series.index.is_unique and labels.isin(series.index).all():
        return series.loc[labels]
    if series.index.isin(labels).any() and list(series.index) != list(range(len(series))):
        raise ValueError(
            f"{name} has other labels than the scenarios. Pass an array to go by order."
        )
    return series


def read(name: str, source: Any, table: Any, labels: Any) -> tuple[Array, str | None]:
    """A finite number for each row of `table`, and the title of their column if they are one."""
    title = None
    if isinstance(source, str):
        title, source = _named(name, source, table)
    elif nw.dependencies.is_pandas_like_series(source):
        source = _aligned(name, source, labels)
    try:
        if np.iscomplexobj(source):
            raise TypeError("they are complex")
        given = source if isinstance(source, np.ma.MaskedArray) else np.asarray(source)
        values = np.array(np.ma.filled(given.astype(np.float64), np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be numbers, or the name of a column of them: {error}"
        ) from None
    if values.shape not in ((len(table),), (len(table), 1)):
        raise ValueError(
            f"{name} must have one number for each of the {len(table)} scenarios, but has shape "
            f"{values.shape}: {_checks.shown(source)}"
        )
    if (row := batches.first_bad_row(values.reshape(-1, 1))) is not None:
        raise ValueError(f"{name} is missing or infinite in row {batches.label(labels, row)}.")
    return values.ravel(), title


def _doubt_sum(values: Array, title: str | None) -> None:
    """Probabilities that fall short of 1 usually leave out the scenarios that have no loss."""
    whole = 100 if "%" in (title or "") else 1
    if (total := float(values.sum())) < 0.99 * whole:
        warn_of_input(
            f"weights sum to {total:.4g}, and are scaled to sum to {whole}. If they are "
            "probabilities, and scenarios with no loss were left out, add one scenario for those, "
            f"with the weight {whole - total:.4g}."
        )


def weights(source: Any, table: Any, labels: Any) -> tuple[Array, str | None]:
    """Probabilities that sum to one."""
    values, title = read("weights", source, table, labels)
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise ValueError(
            f"weights is negative, {values[row]:g}, in row {batches.label(labels, row)}."
        )
    if not values.any():
        raise ValueError("weights are all zero, so no scenario can happen.")
    _doubt_sum(values, title)
    values /= values.max()
    return values / values.sum(), title
