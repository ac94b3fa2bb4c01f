"""Reads a call's goal, its given scenarios and the user's own proxy."""

import dataclasses
import itertools
import math
import pickle
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import ModelError
from mlsa_rs._estimator.design.goal import DEFAULT_MAX_COST, TARGETS, Goal
from mlsa_rs._estimator.scenarios.given import Given
from mlsa_rs._proxy.structure import MOST_CODES
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._tables import batches, cells
from mlsa_rs._types import Array, Json
from mlsa_rs.models._base import BaseModel, function_name
from mlsa_rs.models._numpy import Model

_DEFAULT_RTOL = 0.01
_MOST_LEVELS = 100
GOAL_SETTINGS = ("rtol", "atol", "target", "confidence_level", "max_cost", "max_payoffs")


def read_levels(alpha: Any) -> float | list[float]:
    """One level, or a list of distinct ones in ascending order."""
    if isinstance(alpha, str | bytes) or not np.iterable(alpha):
        return _checks.risk_level(alpha, 1)
    levels: list[float] = []
    for each in itertools.islice(alpha, _MOST_LEVELS + 1):
        levels.append(_checks.risk_level(each, 1))
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise ValueError(f"alpha must hold from 1 to {_MOST_LEVELS} levels.")
    for low, high in itertools.pairwise(sorted(levels)):
        if high - low < 1e-12:
            raise ValueError(f"alpha has the level {low:g} twice.")
    return sorted(levels)


def read_thresholds(thresholds: Any) -> tuple[float, ...]:
    """Distinct losses, in ascending order."""
    if thresholds is None:
        return ()
    is_one = isinstance(thresholds, str | bytes) or not np.iterable(thresholds)
    listed = [thresholds] if is_one else list(itertools.islice(thresholds, _MOST_LEVELS + 1))
    if len(listed) > _MOST_LEVELS:
        raise ValueError(f"thresholds must hold at most {_MOST_LEVELS} losses.")
    return tuple(
        sorted({_checks.real("thresholds", it, above=-1e100, below=1e100) for it in listed})
    )


def read_goal(
    alpha: float | list[float],
    max_payoffs: object,
    rtol: object,
    atol: object,
    target: object,
    confidence_level: object,
    max_cost: object,
    thresholds: object,
) -> Goal:
    budget = math.inf if max_payoffs is None else _checks.whole("max_payoffs", max_payoffs)
    if rtol is None:
        rtol = _DEFAULT_RTOL if max_payoffs is None else 0
    cost = _checks.real("max_cost", max_cost, least=1, most=math.inf)
    goal = Goal(
        tuple(alpha) if isinstance(alpha, list) else (alpha,),
        rtol=_checks.real("rtol", rtol, least=0, below=1),
        atol=0.0 if atol is None else _checks.real("atol", atol, least=0),
        target=_checks.choice("target", target, TARGETS),
        confidence_level=_checks.probability("confidence_level", confidence_level),
        max_payoffs=budget,
        max_cost=cost,
        persistent=max_payoffs is not None or cost < DEFAULT_MAX_COST,
        thresholds=read_thresholds(thresholds),
    )
    if not goal.has_tolerance and max_payoffs is None:
        raise ValueError("rtol and atol cannot both be zero, unless max_payoffs is the goal.")
    return goal


def served(alpha: float | list[float], goal: Goal) -> Json:
    """The levels and the thresholds, as an audit records them."""
    return {"alpha": alpha} | ({"thresholds": list(goal.thresholds)} if goal.thresholds else {})


def settings_of(alpha: float | list[float], goal: Goal) -> Json:
    """The goal, as an audit records it."""
    return {**served(alpha, goal), **{name: getattr(goal, name) for name in GOAL_SETTINGS}}


@dataclass(frozen=True)
class Guide:
    """A function from scenarios to approximate losses, with checks on what it returns."""

    function: Callable[[Any], Any]

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle refuses lambdas and closures.
        return _unpickle, (cloudpickle.dumps(self.function),)

    def __call__(self, batch: Any) -> Array:
        losses = batches.one_for_each("proxy", "loss", self.function, batch)
        if not (fits := np.abs(losses) < 1e100).all():
            row = int(np.argmin(fits))
            raise ModelError(
                f"proxy returned {losses[row]} for the scenario {batches.show(batch, row)}"
            )
        return losses


def _unpickle(function: bytes) -> Guide:
    return Guide(pickle.loads(function))


@dataclass(frozen=True, eq=False)
class Reader:
    #: The numeric columns of a given table that are factors. None stands for all numbers.
    names: tuple[str, ...] | None = None
    #: The user's proxy: a function, or a column's title. Of an array of values, an empty title.
    guide: Guide | str | None = None
    #: Its columns of text that are factors, and the places of the numbers that are identifiers.
    texts: tuple[str, ...] | None = None
    identifiers: tuple[int, ...] = ()

    def plain(self, batch: Any) -> Array:
        """The factors, but for the user's proxy."""
        factors = batches.factors(batch, self.names, self.texts)
        if self.identifiers and factors.shape[1]:
            factors = factors.copy()
            factors[:, list(self.identifiers)] = 0
        return factors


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
        values = []
        title = None
        if callable(proxy):
            values = [(guide := Guide(proxy))(model.outer)]
        elif proxy is not None:
            column, title = batches.read_column("proxy", proxy, model.outer, model._labels)
            values = [column]
            guide = title or ""
        names = batches.numeric_names(model.outer, without=(title, model._weights_column))
        titles = batches.titles(model.outer, names)
        columns_ = dict(batches.named_columns(model.outer))
        texts = tuple(
            it
            for it in batches.text_names(model.outer)
            if 1 < len(set(columns_[it].tolist())) <= MOST_CODES
        )
        keys = tuple(at for at, it in enumerate(titles) if _is_identifier(it, columns_.get(it)))
        reader = Reader(names, guide, texts, keys if len(keys) < len(titles) else ())
        plain = reader.plain(model.outer)
        if problem := batches.too_large(plain):
            raise ValueError(problem)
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
            self.model._ratios,
        )

    def samples(self) -> dict[str, Array]:
        """Numbers by which a checkpoint knows the proxy."""
        guided = self.reader.guide is not None
        return {"proxy": batches.signature(self.factors[:, -1])} if guided else {}
