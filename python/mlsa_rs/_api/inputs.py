"""Reads the arguments that `estimate` and `Job` share, beyond the goal."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._execution.engine import Engine
from mlsa_rs._scenarios import batches, columns
from mlsa_rs._scenarios.given import Given
from mlsa_rs._scenarios.guide import Guide, Reader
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


class Table(NamedTuple):
    """A model's given scenarios, with the factors of each."""

    model: Model
    reader: Reader
    factors: Array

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
        reader = Reader(names, guide)
        plain = reader.plain(model.outer)
        return cls(model, reader, np.column_stack([plain, *values]) if values else plain)

    def given(self, seed: int) -> Given:
        return Given(self.model.outer, self.factors, self.model._labels, self.model._masses, seed)

    def samples(self) -> dict[str, Array]:
        """Numbers by which a checkpoint knows the proxy."""
        guided = self.reader.guide is not None
        return {"proxy": batches.signature(self.factors[:, -1])} if guided else {}
