"""A user's model as NumPy functions."""

import dataclasses
import math
import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from mlsa_rs import _checks, _core
from mlsa_rs._errors import ModelError, input_notes
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._stats import order
from mlsa_rs._tables import batches, scenarios, weights
from mlsa_rs._types import Array, Indices, Json
from mlsa_rs.models._adapter import Adapter, Drawn
from mlsa_rs.models._base import BaseModel, function_name, wants_all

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
        scenarios themselves, one in each row of an array, a frame, a dict of columns, or a file,
        which `inner` gets as a pandas frame. `read_scenarios` reads other layouts.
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
    parts
        The names of the parts that the loss is the sum of, for `contributions`. `inner` and
        `inner_mean` then return a last axis with one loss for each, and `exact` may.
    weights
        For given scenarios: their probabilities, as an array or the name of one of their columns.
        They need not sum to one. The column stays in the scenarios that `inner` gets.
    likelihood_ratio
        For importance sampling: `likelihood_ratio(y)` gives each scenario's true density over the
        density that it was drawn from. For given scenarios it may be an array, or the name of a
        column. The ratios are never divided by their sum.
    paths
        The k of every call, for an engine that always runs that many paths, or whose means are
        biased at fewer. A deeper valuation is then several rows of one scenario.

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
    parts: Sequence[str] | None = None
    weights: Any = None
    paths: int | None = None
    likelihood_ratio: Any = None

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
        if self.paths is not None:
            self._check_paths()
        if self.parts is not None:
            object.__setattr__(self, "parts", _names(self.parts))
        if self.weights is not None and self.likelihood_ratio is not None:
            raise ValueError("Pass weights or likelihood_ratio, not both.")
        if not callable(self.outer):
            with input_notes() as notes:
                self._read_table()
            vars(self).update(_notes=tuple(notes))
        elif self.weights is not None:
            raise ValueError(
                "weights are for given scenarios. Those that outer draws count alike, unless they "
                "have a likelihood_ratio."
            )
        elif self.likelihood_ratio is not None and not callable(self.likelihood_ratio):
            raise TypeError(
                "likelihood_ratio must be a function of the scenarios that outer draws, got "
                f"{_checks.shown(self.likelihood_ratio)}."
            )

    def _check_paths(self) -> None:
        paths = _checks.whole("paths", self.paths, most=_MOST_BATCH)
        object.__setattr__(self, "paths", paths)
        if self.inner is None and self.inner_mean is None:
            raise ValueError("paths is for inner or inner_mean. A model with only exact has none.")
        if paths > (self.batch_size or paths):
            raise ValueError(
                f"batch_size is {self.batch_size}, so a call cannot hold a mean over {paths} paths."
            )

    def _read_table(self) -> None:
        table, labels = scenarios.read(self.outer)
        vars(self).update(outer=table, _own_labels=labels)
        if isinstance(table, np.ndarray):
            self._check_finite(table)
        scenarios.long_table(table)
        if self.likelihood_ratio is not None:
            ratios, title = weights.ratios_of(self.likelihood_ratio, table, self._labels)
            weights.doubt_ratios(ratios)
            vars(self).update(_own_ratios=ratios)
            masses = ratios / ratios.sum()
        elif self.weights is not None:
            masses, title = weights.probabilities(self.weights, table, self._labels)
        else:
            return scenarios.weights(dict(batches.named_columns(table)))
        return vars(self).update(_own_masses=masses if np.ptp(masses) else None, _title=title)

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
    def _masses(self) -> Array | None:
        """The probabilities of given scenarios, unless they count alike."""
        return vars(self).get("_own_masses")

    @property
    def _ratios(self) -> Array | None:
        """The likelihood ratios of given scenarios, if they have any."""
        return vars(self).get("_own_ratios")

    @property
    def _mass(self) -> float:
        return 1.0 if self._ratios is None else float(self._ratios.mean())

    @property
    def _weights_column(self) -> str | None:
        return vars(self).get("_title")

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
            if self._masses is None:
                return batches.take(self.outer, rng.integers(len(self.outer), size=count))
            return batches.take(
                self.outer, edges.searchsorted(edges[-1] * rng.random(count), "right")
            )

        edges = np.cumsum(self._masses if self._masses is not None else [])

        given = self._given is not None
        adapter = Adapter(
            from_set if given else self.outer,
            self.inner,
            self.exact,
            inner_mean=self.inner_mean,
            given=given,
            parts=len(self.parts or ()),
        )
        (first, factors), (second, _) = (adapter.outer((0, 0, 0), _PROBE) for _ in range(2))
        batch, again = first.batch, second.batch
        width = batches.width(batch)
        is_plain = isinstance(batch, np.ndarray) and batch.dtype == np.float64
        payoffs = min(max(_BATCH_NUMBERS // max(width, len(self.parts or ())), 64), _BATCH)
        if self.batch_size:
            payoffs = self.batch_size // 2 * 2
        if self.paths:
            payoffs = max(self.batch_size or payoffs, self.paths)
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
            paths=self.paths or 0,
            titles=tuple(adapter.titles),
            shape=batch.shape[1:] if is_plain and batch[0].size == factors.shape[1] else None,
            uses_polars=type(batch).__module__.startswith("polars"),
            ratio=None if given else self._ratio(batch),
        )

    def _ratio(self, batch: Any) -> Callable[[Any], Array] | None:
        """The likelihood ratio of drawn scenarios, once it has been tried on a `batch`."""
        if self.likelihood_ratio is None:
            return None
        ratio = partial(weights.ratios_by, self.likelihood_ratio)
        if not np.allclose(ratio(batch)[:3], ratio(batches.take(batch, np.arange(3))), 1e-4, 0):
            raise ModelError(
                "likelihood_ratio gives a scenario another ratio in another batch. It must depend "
                "on that scenario alone: do not divide the ratios by their sum or their mean."
            )
        return ratio

    def _for_schemes(self) -> Engine:
        if self.likelihood_ratio is not None:
            raise ValueError(
                "The schemes draw from the true law, and cannot use a likelihood_ratio. Use "
                "estimate, or a model without one."
            )
        return self._engine()

    def _estimating(self, contributions: bool | str) -> Engine:
        if contributions and self.parts is None:
            raise ValueError(
                "contributions need a Model with parts=, the names of the loss's parts."
            )
        engine = self._engine(whole_set=True)
        if not wants_all(contributions):
            return engine
        return dataclasses.replace(
            engine, parts=(*(self.parts or ()),), splitter=partial(_split, engine)
        )

    def _warnings(self) -> Sequence[str]:
        return tuple(vars(self).get("_notes", ()))

    def _identity(self) -> str:
        if self.likelihood_ratio is not None:
            return f"{'given' if self._given else 'drawn'} scenarios with likelihood ratios"
        if self._masses is not None:
            return "weighted scenarios"
        return "given scenarios" if self._given else super()._identity()

    def _samples(self) -> dict[str, Array]:
        given = {"table": self.outer if self._given else None, "weights": self._masses}
        given["ratios"] = self._ratios
        return {name: batches.signature(each) for name, each in given.items() if each is not None}

    def _check_level(self, alpha: float) -> None:
        if self._mass <= 1 - alpha:
            raise ValueError(
                f"The likelihood ratios average {self._mass:.3g}, so all the scenarios together "
                f"are less likely than the tail at alpha={alpha:g}. They were drawn too far out, "
                "or the ratios lack a constant factor."
            )
        if self._ratios is not None or self._masses is not None:
            masses = self._masses if self._ratios is None else self._ratios / len(self._ratios)
            assert masses is not None
            if (lightest := masses[masses > 0].min()) > (1 - alpha) * (1 + 1e-9):
                raise ValueError(
                    f"The scenarios are too few for alpha={alpha:g}: the least likely has a weight "
                    f"of {lightest:.3g}, so none can lie beyond the VaR."
                )
        elif self._given and order.tail_count(alpha, self._given) < 1:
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
        described = {
            "kind": "Model",
            "outer": outer,
            "inner": function_name(self.inner),
            "exact": function_name(self.exact),
            "inner_mean": function_name(self.inner_mean),
            "batch_size": self.batch_size,
            "paths": self.paths,
            "parts": self.parts,
            "weights": None if self._masses is None else {"sha256": batches.digest(self._masses)},
        }
        if self._ratios is not None:
            described |= {
                "weights": None,
                "likelihood_ratio": {"sha256": batches.digest(self._ratios)},
            }
        elif self.likelihood_ratio is not None:
            described["likelihood_ratio"] = function_name(self.likelihood_ratio)
        return described

    def _of_the_set(self) -> Json:
        """What an audit should know of given scenarios."""
        names = "outer", "weights", "likelihood_ratio"
        return {name: it for name, it in self._describe().items() if name in names}


def _names(parts: object) -> tuple[str, ...]:
    if isinstance(parts, str | bytes | set | frozenset) or not isinstance(parts, Iterable):
        raise TypeError(f"parts must be a list of names, got {_checks.shown(parts)}.")
    names = tuple(map(str, parts))
    if not names:
        raise ValueError("parts must name at least one part.")
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"parts has the name {twice[0]!r} twice.")
    return names


def _split(
    engine: Engine, key: Sequence[int], index: int, batch: Any, rows: Indices, paths: int
) -> Array:
    """The extension asks for the payoffs and checks their totals. Their parts are kept aside."""
    engine.native.means(key, index, held := Drawn(batch, parts=[]), rows, paths, False)
    sums = np.concatenate(held.parts or [])
    return np.asarray(sums.reshape(len(rows), -1, sums.shape[1]).sum(axis=1) / paths)


def _unpickle(fields: bytes) -> Model:
    model = object.__new__(Model)
    vars(model).update(pickle.loads(fields))
    return model
