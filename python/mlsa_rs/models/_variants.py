"""Several models whose scenarios match row by row, as one whose lines have a column for each."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._runtime.checkpoint import alike
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Indices, Json
from mlsa_rs.models._base import BaseModel, check_model
from mlsa_rs.models._book import OptionBook
from mlsa_rs.models._numpy import Model

MOST_VARIANTS, _MOST_COLUMNS = 20, 200
#: The scenarios that are drawn to see that the models share them.
_COMPARED = 2000
#: Among so many of their factors, two must have at least this rank correlation.
_COMPARED_FACTORS, _FOLLOWS = 200, 0.3
_OTHER_RATIOS = "their likelihood ratios differ"


def variant_names(name: str, names: Any) -> tuple[str, ...]:
    """The names in the argument of this `name`."""
    if isinstance(names, str | set | frozenset) or not np.iterable(names):
        raise TypeError(f"{name} must be a list of names, got {_checks.shown(names)}.")
    found = tuple(names)
    if not 2 <= len(found) <= MOST_VARIANTS:
        raise ValueError(f"{name} must have from 2 to {MOST_VARIANTS} variants, got {len(found)}.")
    for each in found:
        if not isinstance(each, str) or not each.strip():
            raise TypeError(f"A variant's name must be a text, got {_checks.shown(each)}.")
        if found.count(each) > 1:
            raise ValueError(f"{name} has the name {each!r} twice.")
    return found


def _columns(
    engines: Sequence[Engine], key: Sequence[int], index: int, batch: Any, rows: Indices, paths: int
) -> Array:
    """Each engine reads the same stream."""
    found = []
    for at, engine in enumerate(engines):
        value = engine.split if engine.parts else engine.means
        with engine.blamed():
            found.append(value(key, index, batches.of_variant(batch, at), rows, paths))
    return np.column_stack(found)


def _difference(first: BaseModel, other: BaseModel) -> str:
    """Why two models cannot be valued on the same lines, as far as their arguments show."""
    if isinstance(first, OptionBook) != isinstance(other, OptionBook):
        return "only one of them is an OptionBook"
    if isinstance(first, OptionBook) and isinstance(other, OptionBook):
        return first._other_market(other)
    paths, sizes = (
        [getattr(it, name) if isinstance(it, Model) else None for it in (first, other)]
        for name in ("paths", "_given")
    )
    if sizes[0] != sizes[1]:
        counts = [f"{it:,} given scenarios" if it else "scenarios that it draws" for it in sizes]
        return f"one has {counts[0]}, and the other {counts[1]}"
    if paths[0] != paths[1]:
        return f"one has paths={paths[0]}, and the other paths={paths[1]}"
    own, theirs = first._samples(), other._samples()
    if not alike(*(it.get("ratios", np.empty(0)) for it in (own, theirs))):
        return _OTHER_RATIOS
    if "ratios" not in own and not np.array_equal(
        own.get("weights", ()), theirs.get("weights", ())
    ):
        return "their weights differ"
    if isinstance(first, Model) and isinstance(other, Model) and first._given:
        return _other_order(first._labels, other._labels)
    return ""


def _other_order(own: Any, theirs: Any) -> str:
    """The same labels in another order show that the rows do not match."""
    if own is None or theirs is None or own.equals(theirs):
        return ""
    return "their rows are in another order" if own.isin(theirs).all() else ""


def _move_together(first: Any, other: Any) -> bool:
    """Whether two outers use their generator alike: some factor of one follows one of the other."""
    from scipy.stats import rankdata

    own, theirs = (
        rankdata(batches.factors(it)[:, :_COMPARED_FACTORS], axis=0) - (len(it) + 1) / 2
        for it in (first, other)
    )
    sizes = np.outer(*(np.linalg.norm(it, axis=0) for it in (own, theirs)))
    return bool((np.abs(own.T @ theirs) > _FOLLOWS * sizes).any())


def _same_ratios(first: Engine, own: Any, other: Engine, theirs: Any) -> bool:
    """Whether two engines give their own scenarios the same likelihood ratios, row by row."""
    if first.ratio is None or other.ratio is None:
        return first.ratio is other.ratio
    return not first.repeatable or np.allclose(first.ratio(own), other.ratio(theirs), 1e-6, 0)


class Variants(BaseModel):
    def __init__(self, models: Any) -> None:
        if not isinstance(models, Mapping):
            raise TypeError(
                f"models must be a dict of models by name, got {_checks.shown(models)}."
            )
        self.names = variant_names("models", list(models))
        self.models = [check_model(model) for model in models.values()]
        for at, model in enumerate(self.models[1:], 1):
            if cause := _difference(self.models[0], model):
                raise self._refusal(at, cause)

    def _refusal(self, at: int, cause: str) -> ValueError:
        return ValueError(
            f"The models {self.names[0]!r} and {self.names[at]!r} do not share their scenarios: "
            f"{cause}. The scenarios of all variants must match row by row."
        )

    def _engine(self) -> Engine:
        return self._estimating(False)

    def _together(self, engines: list[Engine]) -> Engine:
        first = engines[0]
        if not getattr(self.models[0], "_given", None):
            own, *others = (it.draw([0] * 4, 0, _COMPARED)[0] for it in engines)
            for at, (theirs, engine) in enumerate(zip(others, engines[1:], strict=True), 1):
                is_same = np.array_equal(batches.signature(own), batches.signature(theirs))
                is_alike = engine.repeatable and (is_same or _move_together(own, theirs))
                if first.repeatable and not is_alike:
                    raise self._refusal(at, "from the same generator, they draw different ones")
                if not _same_ratios(first, own, engine, theirs):
                    raise self._refusal(at, _OTHER_RATIOS)
                if not is_same:
                    first = dataclasses.replace(first, matched=True, shape=None)
            first = dataclasses.replace(first, probed=first.probed + _COMPARED)
            if ratio := first.ratio:
                first = dataclasses.replace(
                    first, ratio=lambda it: ratio(batches.of_variant(it, 0))
                )
        return dataclasses.replace(
            first,
            unit=min(it.unit for it in engines),
            has_inner=any(it.has_inner for it in engines),
            call_size=min((it.call_size for it in engines if it.call_size), default=None),
            cheap=all(it.cheap for it in engines),
            splitter=partial(_columns, engines),
            variants=tuple(engines),
            columns=tuple(it.parts for it in engines),
        )

    def _estimating(self, contributions: bool | str) -> Engine:
        if books := [it for it in self.models if isinstance(it, OptionBook)]:
            engine = OptionBook._together(books, contributions)
        else:
            each = zip(
                (it._estimating(contributions) for it in self.models), self.names, strict=True
            )
            engine = self._together([dataclasses.replace(it, name=name) for it, name in each])
        if (count := sum(map(len, engine.columns))) > _MOST_COLUMNS:
            raise ValueError(
                f"The variants have {count:,} parts in all, and a comparison takes at most "
                f"{_MOST_COLUMNS}. Group them, or ask estimate for one variant's contributions."
            )
        named = zip(self.names, engine.columns, strict=True)
        parts = [f"{name}: {it}" if it else name for name, own in named for it in own or [""]]
        return dataclasses.replace(engine, parts=tuple(parts))

    @property
    def _mass(self) -> float:
        return self.models[0]._mass

    def _describe(self) -> Json:
        return {"kind": "variants", "names": list(self.names)}

    def _identity(self) -> str:
        return "; ".join(it._identity() for it in self.models)

    def _samples(self) -> dict[str, Array]:
        samples = self.models[0]._samples()
        if self._tables:
            samples["table"] = np.concatenate([it._samples()["table"] for it in self.models])
        return samples

    @cached_property
    def _tables(self) -> batches.Matched | None:
        """The variants' given scenarios, if those differ."""
        given = [it for it in self.models if isinstance(it, Model) and it._given]
        marks = [it._samples()["table"] for it in given]
        if all(np.array_equal(marks[0], it) for it in marks[1:]):
            return None
        return batches.Matched(tuple(it.outer for it in given))

    def _check_level(self, alpha: float) -> None:
        for model in self.models:
            model._check_level(alpha)
