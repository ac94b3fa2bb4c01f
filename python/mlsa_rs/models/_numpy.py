"""A user's model as NumPy functions."""

import math
import pickle
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import cloudpickle
import numpy as np

from mlsa_rs import _checks, _core
from mlsa_rs._execution.engine import Engine
from mlsa_rs._measures import order
from mlsa_rs._scenarios import batches
from mlsa_rs._tables import scenarios
from mlsa_rs._types import Array, Json
from mlsa_rs.models._adapter import Adapter
from mlsa_rs.models._base import BaseModel, function_name

#: Payoffs in a call of `inner`: enough to hide the call, and few enough to stay in the cache.
_BATCH = 2**16
#: For wide scenarios, payoffs times width stay below this, as `inner` may form their product.
_BATCH_NUMBERS = 2**21
_MOST_BATCH = 2**28
#: Scenarios drawn to learn their shape. An odd count is unlikely to be an axis of the user's.
_PROBE = 7


@dataclass(frozen=True, eq=False)
class Model(BaseModel):
    """A model made of functions on whole batches.

    The functions may be called from several threads at once, and must take all their randomness
    from the `rng` that they are given.

    Parameters
    ----------
    outer
        `outer(rng, n)` draws n scenarios, as an array of shape (n, ...) or a frame. Or give the
        scenarios themselves, one in each row of an array, a frame, a dict of columns, or a CSV or
        Excel file, which `inner` gets as a pandas frame.
    inner
        `inner(rng, y, k)` draws k losses for each of the scenarios y, as shape (len(y), k).
    exact
        `exact(y)` gives the loss without nesting, as shape (len(y),). It serves the schemes "sa"
        and "asa", and `estimate` when there is no `inner`.
    inner_mean
        In place of `inner`: `inner_mean(rng, y, k)` gives each scenario's mean loss over k paths,
        as shape (len(y),).
    batch_size
        The most payoffs that one call is asked for. `estimate` fills its calls up to that.

    Examples
    --------
    >>> model = Model(
    ...     outer=lambda rng, n: rng.standard_normal(n),
    ...     inner=lambda rng, y, k: y[:, None] + 5 * rng.standard_normal((len(y), k)),
    ... )
    """

    outer: Any
    inner: Callable[[np.random.Generator, Any, int], Any] | None = None
    _: KW_ONLY
    exact: Callable[[Any], Any] | None = None
    inner_mean: Callable[[np.random.Generator, Any, int], Any] | None = None
    batch_size: int | None = None

    def __post_init__(self) -> None:
        for name in ("inner", "inner_mean", "exact"):
            if (function := getattr(self, name)) is not None and not callable(function):
                raise TypeError(f"{name} must be a function, got {_checks.shown(function)}.")
        if self.inner is None and self.inner_mean is None and self.exact is None:
            raise ValueError("A Model needs inner(rng, y, k), inner_mean(rng, y, k) or exact(y).")
        if self.inner is not None and self.inner_mean is not None:
            raise ValueError("Pass inner or inner_mean, not both.")
        if self.batch_size is not None:
            size = _checks.whole("batch_size", self.batch_size, least=2, most=_MOST_BATCH)
            object.__setattr__(self, "batch_size", size)
        if not callable(self.outer):
            table, labels = scenarios.read(self.outer)
            vars(self).update(outer=table, _own_labels=labels)
            if isinstance(table, np.ndarray):
                self._check_finite(table)

    @staticmethod
    def _check_finite(table: Any) -> None:
        if (row := batches.first_bad_row(numbers := batches.numbers(table))) is not None:
            column = int(np.argmin(np.isfinite(numbers[row])))
            raise ValueError(
                f"outer has a missing or infinite number in row {row}, column {column}: "
                f"{batches.show(table, row)}"
            )

    @property
    def _labels(self) -> Any:
        """The names of given scenarios, or None if they have only their positions."""
        own = vars(self).get("_own_labels")
        return batches.index(self.outer) if own is None else own

    @property
    def _factors(self) -> Array:
        return batches.factors(self.outer)

    def __reduce__(self) -> tuple[Any, ...]:
        # Plain pickle refuses lambdas and closures, which most models are made of.
        return _unpickle, (cloudpickle.dumps(vars(self)),)

    @property
    def _given(self) -> int | None:
        """The number of scenarios, if they are a given set."""
        return None if callable(self.outer) else len(self.outer)

    def _engine(self, *, whole_set: bool = False) -> Engine:
        """With `whole_set`, a block is the given scenarios themselves, not a resample of them."""

        def from_set(rng: np.random.Generator, count: int) -> Any:
            if whole_set:
                return self.outer
            return batches.take(self.outer, rng.integers(len(self.outer), size=count))

        given = self._given is not None
        adapter = Adapter(
            from_set if given else self.outer,
            self.inner,
            self.exact,
            inner_mean=self.inner_mean,
            given=given,
        )
        (first, factors), (second, _) = (adapter.outer((0, 0, 0), _PROBE) for _ in range(2))
        batch, again = first.batch, second.batch
        width = batches.width(batch)
        payoffs = min(max(_BATCH_NUMBERS // width, 64), _BATCH)
        if self.batch_size:
            payoffs = self.batch_size // 2 * 2
        return Engine(
            _core.Model.interpreted(adapter, payoffs),
            width=width,
            factors=factors.shape[1],
            unit=32 * payoffs,
            narrow_block=_BATCH,
            has_inner=self.inner is not None or self.inner_mean is not None,
            has_exact=self.exact is not None,
            probed=0 if given else 2 * _PROBE,
            repeatable=given or np.array_equal(batches.numbers(batch), batches.numbers(again)),
            interpreter=adapter,
            call_size=payoffs,
            fill_calls=self.batch_size is not None,
            uses_polars=type(batch).__module__.startswith("polars"),
        )

    def _estimating(self, contributions: bool | str) -> Engine:
        return self._engine(whole_set=True)

    def _identity(self) -> str:
        return "given scenarios" if self._given else super()._identity()

    def _samples(self) -> dict[str, Array]:
        return {"table": batches.signature(self.outer)} if self._given else {}

    def _check_level(self, alpha: float) -> None:
        if self._given and order.tail_count(alpha, self._given) < 1:
            raise ValueError(
                f"{self._given} scenarios are too few for alpha={alpha:g}: none lies beyond the "
                f"VaR. It takes at least {math.ceil(1 / (1 - alpha) - 1e-6)}, and better ten times "
                "that."
            )

    def _describe(self) -> Json:
        outer = (
            {"scenarios": self._given, "sha256": batches.digest(self.outer)}
            if self._given
            else function_name(self.outer)
        )
        return {
            "kind": "Model",
            "outer": outer,
            "inner": function_name(self.inner),
            "exact": function_name(self.exact),
            "inner_mean": function_name(self.inner_mean),
            "batch_size": self.batch_size,
        }


def _unpickle(fields: bytes) -> Model:
    model = object.__new__(Model)
    vars(model).update(pickle.loads(fields))
    return model
