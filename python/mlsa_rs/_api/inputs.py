"""Reads the arguments that `estimate` and `Job` share, beyond the goal."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._execution.engine import Engine
from mlsa_rs._proxy.columns import MOST_CODES
from mlsa_rs._scenarios import batches, columns
from mlsa_rs._scenarios.given import Given
from mlsa_rs._scenarios.guide import Guide, Reader
from mlsa_rs._tables import cells
from mlsa_rs._types import Array
from mlsa_rs.models._base import BaseModel, function_name
from mlsa_rs.models._numpy import Model


def wanted_parts(contributions: object) -> bool | str:
    if contributions is None or isinstance(contributions, bool | np.bool_):
        return bool(contributions)
    if isinstance(contributions, str) and contributions.strip():
        return contributions
    raise TypeError(
        "contributions must be True, or the name of a column of a book's positions, got "
        f"{_checks.shown(contributions)}."
    )


def guide_of(proxy: object) -> Guide | None:
    """The proxy of scenarios that are drawn."""
    if proxy is not None and not callable(proxy):
        raise TypeError(
            "proxy must be a function from scenarios to losses. Only given scenarios can have a "
            f"column of its values instead. Got {_checks.shown(proxy)}."
        )
    return None if proxy is None else Guide(proxy)


def engine_of(model: BaseModel, contributions: bool | str, guide: Guide | None) -> Engine:
    return dataclasses.replace(model._estimating(contributions), guide=guide)


def proxy_name(proxy: object) -> str | None:
    """The proxy, as an audit records it."""
    if proxy is None or callable(proxy):
        return function_name(proxy)
    return f"column {proxy}" if isinstance(proxy, str) else "an array of values"


def width_notes(width: int, factors: int) -> list[str]:
    """What a result says of scenarios of `width` numbers, of which the proxy reads so many."""
    note = (
        f"A scenario has {width:,} numbers, and the proxy reads at most {batches.MOST_FACTORS:,}. "
        "So none was fitted to them, and the intervals are far wider than they could be. Pass "
        "fewer columns, or a proxy of your own."
    )
    return [note] * (width > batches.MOST_FACTORS and not factors)


def _is_identifier(title: str, values: Any) -> bool:
    named = cells.names_scenarios(title) or cells.tidy(title).endswith(("_id", "_no", "_number"))
    return (
        named
        and values is not None
        and len(np.unique(values)) == len(values)
        and not np.any(values % 1)
    )


class Table(NamedTuple):
    """A model's given scenarios, with the factors of each."""

    model: Model
    reader: Reader
    factors: Array
    titles: list[str]

    @classmethod
    def of(cls, model: Model, proxy: Any) -> "Table":
        guide: Guide | str | None = None
        values, title = [], None
        if callable(proxy):
            values = [(guide := Guide(proxy))(model.outer)]
        elif proxy is not None:
            column, title = columns.read("proxy", proxy, model.outer, model._labels)
            values, guide = [column], title or ""
        names = batches.numeric_names(model.outer, without=(title, model._weights_column))
        titles, columns_ = batches.titles(model.outer, names), dict(batches.columns(model.outer))
        texts = tuple(
            it
            for it in batches.text_names(model.outer)
            if 1 < len(set(columns_[it].tolist())) <= MOST_CODES
        )
        keys = tuple(at for at, it in enumerate(titles) if _is_identifier(it, columns_.get(it)))
        reader = Reader(names, guide, texts, keys if len(keys) < len(titles) else ())
        plain = reader.plain(model.outer)
        factors = np.column_stack([plain, *values]) if values else plain
        return cls(model, reader, factors, [*titles, *texts] if titles else [])

    def given(self, seed: int) -> Given:
        return Given(
            self.model.outer,
            self.factors,
            self.model._labels,
            self.model._masses,
            seed,
            self.titles,
        )

    def samples(self) -> dict[str, Array]:
        """Numbers by which a checkpoint knows the proxy."""
        guided = self.reader.guide is not None
        return {"proxy": batches.signature(self.factors[:, -1])} if guided else {}
