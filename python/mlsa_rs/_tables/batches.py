"""Batches of scenarios as users hold them, and the numbers that go with them, one each."""

import functools
import hashlib
import re
import zlib
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import narwhals as nw
import numpy as np
from numpy.lib import recfunctions

from mlsa_rs import _checks
from mlsa_rs._errors import ModelError
from mlsa_rs._proxy.structure import NAMES
from mlsa_rs._tables import cells
from mlsa_rs._tables.rows import frame_of
from mlsa_rs._types import Array, Indices

#: Wider scenarios are kept from the proxy, whose fit would cost more than it saves.
MOST_FACTORS = 10_000
_MANY_COLUMNS = 50
#: Where an object lies in memory is no part of its value.
_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+")


@dataclass(frozen=True, eq=False)
class Matched:
    """The scenarios of several variants, which match row by row."""

    variants: tuple[Any, ...]

    def __len__(self) -> int:
        return len(self.variants[0])


def of_variant(batch: Any, variant: int) -> Any:
    return batch.variants[variant] if isinstance(batch, Matched) else batch


def _frame(batch: Any) -> nw.DataFrame[Any]:
    frame: nw.DataFrame[Any] = nw.from_native(batch, eager_only=True)
    return frame


def as_batch(value: object) -> Any:
    """A frame as it is, and anything else as an array."""
    frame = None if isinstance(value, np.ndarray) else frame_of(value)
    return np.asarray(value) if frame is None else frame.to_native()


def take(batch: Any, rows: Indices) -> Any:
    """A copy of some rows, which the user's code is free to overwrite."""
    if isinstance(batch, np.ndarray):
        return batch.take(rows, axis=0)
    if isinstance(batch, Matched):
        return Matched(tuple(take(it, rows) for it in batch.variants))
    return _frame(batch)[rows].clone().to_native()


def without(batch: Any, names: Collection[str]) -> Any:
    """The scenarios without some of their columns."""
    if not names:
        return batch
    if not (kept := [at for at, (name, _) in enumerate(named_columns(batch)) if name not in names]):
        return np.zeros(len(batch))
    if isinstance(batch, np.ndarray):
        return recfunctions.drop_fields(batch, list(names), usemask=False, asrecarray=True)
    return _frame(batch)[:, kept].to_native()


def concatenate(parts: Sequence[Any]) -> Any:
    """Batches of one kind, one after the other."""
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)
    if isinstance(parts[0], Matched):
        return Matched(tuple(map(concatenate, zip(*(it.variants for it in parts), strict=True))))
    return nw.concat([_frame(part) for part in parts]).to_native()


def width(batch: Any) -> int:
    """Roughly, the numbers in one scenario."""
    if isinstance(batch, np.ndarray):
        return max(batch[:1].size * max(batch.itemsize // 8, 1), 1)
    return len(batch.columns)


def _columns(frame: Any) -> Iterator[tuple[str, Any]]:
    for each in _frame(frame).iter_columns():
        yield (
            str(each.name),
            (each.cast(nw.Float64) if each.dtype.is_numeric() else each).to_numpy(),
        )


def named_columns(batch: Any) -> list[tuple[str, Any]]:
    """Each column's name and values. A frame's numbers of any kind come as floats."""
    if nw.dependencies.is_pandas_dataframe(batch) and batch.shape[1] > _MANY_COLUMNS:
        # One block of floats is far quicker than thousands of columns.
        is_float = (batch.dtypes == np.float64).to_numpy()
        floats = iter(batch.iloc[:, is_float].to_numpy().T)
        others = _columns(batch.iloc[:, ~is_float])
        pairs = zip(batch.columns, is_float, strict=True)
        return [(str(name), next(floats)) if it else next(others) for name, it in pairs]
    if not isinstance(batch, np.ndarray):
        return list(_columns(batch))
    return (
        [(name, batch[name]) for name in batch.dtype.names] if batch.dtype.names else [("", batch)]
    )


def numeric_names(batch: Any, without: Collection[str | None]) -> tuple[str, ...] | None:
    """The names of the columns of numbers, or None for a plain array."""
    if isinstance(batch, np.ndarray) and not batch.dtype.names:
        return None
    return tuple(
        name
        for name, each in named_columns(batch)
        if each.dtype.kind in "biuf" and name not in without
    )


def numbers(batch: Any, names: Sequence[str] | None = None) -> Array:
    """The numeric part of each scenario, or those of its columns that have these `names`."""
    kept = [(name, each) for name, each in named_columns(batch) if each.dtype.kind in "biuf"]
    if names is not None and (found := dict(kept)).keys() != {""}:
        if missing := [name for name in names if name not in found]:
            raise ValueError(f"The scenarios have no column of numbers named {missing[0]!r}.")
        kept = [(name, found[name]) for name in names]
    flat = [each.reshape(len(batch), -1) for _, each in kept]
    joined = flat[0] if len(flat) == 1 else np.hstack([np.empty((len(batch), 0)), *flat])
    return np.ascontiguousarray(joined, dtype=np.float64)


def text_names(batch: Any) -> tuple[str, ...]:
    """The names of the columns of text."""
    return tuple(name for name, values in named_columns(batch) if _is_text(values))


def _is_text(values: Any) -> bool:
    if values.ndim > 1 or values.dtype.kind not in "OU":
        return False
    return any(isinstance(cell, str) for cell in values[:200].tolist())


def codes(values: Any) -> Array:
    """A number for each text, which is the same in any batch. The proxy takes it for a name."""
    code = functools.cache(lambda cell: NAMES + zlib.crc32(cell.encode(errors="replace")))
    return np.array([code(cell if isinstance(cell, str) else "") for cell in values.tolist()])


def factors(
    batch: Any, names: Sequence[str] | None = None, texts: Sequence[str] | None = None
) -> Array:
    """What a proxy may read: the numbers with these `names`, then a code for each of `texts`."""
    every = numbers(batch, names)
    if every.shape[1] > MOST_FACTORS:
        return every[:, :0]
    if texts == () or (isinstance(batch, np.ndarray) and batch.dtype.kind in "biuf"):
        return every
    found = dict(named_columns(batch))
    wanted = text_names(batch) if texts is None else texts
    coded = [codes(found[it]) if it in found else np.full(len(every), NAMES) for it in wanted]
    return np.column_stack([every, *coded]) if coded else every


def titles(batch: Any, names: Sequence[str] | None = None) -> list[str]:
    """A name for each of the `numbers`, or none if the scenarios are a plain array."""
    kept = [
        (it, each[:1].size) for it, each in named_columns(batch) if it and each.dtype.kind in "biuf"
    ]
    kept = [each for each in kept if names is None or each[0] in names]
    return [name if size == 1 else f"{name}[{at}]" for name, size in kept for at in range(size)]


def factor_names(batch: Any) -> list[str]:
    """The `titles` of the numbers, and then the names of the texts."""
    return [*titles(batch), *text_names(batch)]


def too_large(values: Array) -> str:
    """What to say of factors whose squares would overflow, or nothing."""
    largest = max(values.max(initial=0), -values.min(initial=0))
    if largest <= 1e100:
        return ""
    return f"A scenario has a number of size {largest:.3g}, and the limit is 1e100. Rescale it."


def first_bad_row(values: Array) -> int | None:
    """The first row that holds NaN or an infinity."""
    finite = np.isfinite(values)
    return None if finite.all() else int(np.argmin(finite.all(axis=1)))


def show(batch: Any, row: int) -> str:
    """One scenario, for an error message."""
    if isinstance(batch, np.ndarray):
        return np.array2string(np.asarray(batch[row]), threshold=12, separator=", ")
    return str(dict(list(_frame(batch)[row : row + 1].rows(named=True)[0].items())[:12]))


def index(batch: Any) -> Any:
    """A frame's own labels for its rows, or None."""
    return None if isinstance(batch, np.ndarray) else nw.maybe_get_index(_frame(batch))


def label(labels: Any, row: int) -> Any:
    """What the user calls a row."""
    return row if labels is None else labels[row]


def digest(batch: Any) -> str:
    """The SHA-256 of the scenarios' numbers, for an audit."""
    return hashlib.sha256(numbers(batch).astype("<f8", copy=False).reshape(-1).data).hexdigest()


def signature(batch: Any) -> Array:
    """A few numbers that any change to a table alters, and a processor's rounding does not.

    Each column of floats gives a sum with random weights. All else goes into a hash.
    """
    text = hashlib.sha256(repr(batch.shape).encode())
    sums = []
    weights = np.random.default_rng(0).uniform(0.5, 1.5, len(batch))
    for name, values in named_columns(batch):
        text.update(name.encode())
        if values.dtype.kind == "f":
            flat = values.reshape(len(batch), -1).astype(np.float64)
            sizes = np.sqrt((flat**2).mean(axis=0) * len(batch)) + 1e-300
            sums += [weights @ (flat - flat[0]) / sizes / len(batch) ** 0.5, np.log(sizes) / 100]
        else:
            text.update(_ADDRESS.sub("", repr(values.tolist())).encode())
    return np.concatenate([np.frombuffer(text.digest(), np.uint8) / 255, *sums])


def _named(name: str, title: str, table: Any) -> tuple[str, Any]:
    """A column's own title and its values. Case and spaces matter only if they must."""
    columns = dict(named_columns(table))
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


def read_column(name: str, source: Any, table: Any, labels: Any) -> tuple[Array, str | None]:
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
    if (row := first_bad_row(values.reshape(-1, 1))) is not None:
        raise ValueError(f"{name} is missing or infinite in row {label(labels, row)}.")
    return values.ravel(), title


def one_for_each(name: str, noun: str, function: Callable[[Any], Any], batch: Any) -> Array:
    """What the user's `function` of this `name` gives each scenario. Masked values are NaN."""
    returned = function(take(batch, np.arange(len(batch))))
    try:
        if np.iscomplexobj(returned):
            raise TypeError("they are complex")
        given = returned if isinstance(returned, np.ma.MaskedArray) else np.asarray(returned)
        values = np.ma.filled(given.astype(np.float64, copy=False), np.nan)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{name} must return real numbers, got {_checks.shown(returned)}: {error}"
        ) from error
    if values.shape not in ((), (len(batch),), (len(batch), 1)):
        raise ModelError(
            f"{name} must return one {noun} for each of {len(batch)} scenarios, but returned "
            f"shape {values.shape}."
        )
    return np.broadcast_to(values.ravel(), len(batch))
