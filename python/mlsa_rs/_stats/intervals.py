"""What is known of a figure's error: its intervals and regions, and the checks behind them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chndtrix, stdtrit

from mlsa_rs import _checks
from mlsa_rs._stats import law
from mlsa_rs._types import Array


class Interval(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True)
class Value:
    """An estimate as `value`, and an interval for the truth from `low` to `high`."""

    value: float
    low: float
    high: float

    @classmethod
    def about(cls, value: float, half: float) -> "Value":
        if math.isinf(half):
            return cls(value, -math.inf, math.inf)
        return cls(value, value - half, value + half)


def flat(values: Mapping[str, Any]) -> dict[str, float]:
    """Each `Value` as three columns of a frame."""
    return {
        key + end: number
        for key, value in values.items()
        for end, number in zip(("", "_low", "_high"), vars(value).values(), strict=True)
    }


@dataclass(frozen=True)
class Intervals:
    """Intervals `var` and `es` for the true values, each (low, high) at `confidence_level`."""

    var: Interval
    es: Interval
    confidence_level: float


@dataclass(frozen=True, eq=False)
class Region:
    """The ellipse that holds a normal pair with this `centre` and `covariance` at a given level."""

    centre: Array
    covariance: Array
    confidence_level: float

    @property
    def _radius(self) -> float:
        return math.sqrt(-2 * math.log1p(-self.confidence_level))

    def _shape(self) -> tuple[Array, float]:
        spread = np.sqrt(np.diag(self.covariance))
        regular = np.isfinite(spread).all() and spread.all()
        correlation = self.covariance[0, 1] / spread[0] / spread[1] if regular else 0.0
        return spread, float(np.clip(correlation, -0.999999, 0.999999))

    def contains(self, var: float, es: float) -> bool:
        """Whether the pair lies in the ellipse."""
        gap = np.array([_checks.real("var", var), _checks.real("es", es)]) - self.centre
        spread, correlation = self._shape()
        with np.errstate(all="ignore"):
            x, y = np.where((gap == 0) | np.isinf(spread), 0.0, gap / spread)
            distance = (x * x - 2 * correlation * x * y + y * y) / (1 - correlation**2)
        return bool(distance <= self._radius**2)

    def _outline(self) -> Array:
        spread, correlation = self._shape()
        angles = np.linspace(0, 2 * np.pi, 200) + np.array([[0], [math.acos(correlation)]])
        return np.asarray(self.centre[:, None] + self._radius * spread[:, None] * np.cos(angles))


def _student(freedom: Array, level: float) -> Array:
    """The factors by which Student's t is wider than the normal law."""
    upper = (1 + level) / 2
    ratio = stdtrit(np.minimum(freedom, 1e9), upper) / max(law.normal_quantile(upper), 1e-300)
    return np.where(np.isfinite(freedom), np.maximum(ratio, 1), 1.0)


def half_width(error: float, allowance: float, level: float) -> float:
    """The `level` quantile of |N(allowance, error^2)|, which covers for any smaller bias."""
    if not allowance < 6 * error:
        return allowance + error * max(law.normal_quantile(level), 0)
    return error * math.sqrt(chndtrix(level, 1, (allowance / error) ** 2))


def half_widths(errors: Array, allowances: Array, freedom: Array, level: float) -> Array:
    """`half_width` of each, with Student's t for errors that have so many degrees of `freedom`."""
    wider = errors * _student(freedom, level)
    pairs = zip(wider.ravel().tolist(), allowances.ravel().tolist(), strict=True)
    return np.reshape([half_width(*pair, level) for pair in pairs], errors.shape)


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Where the true pair is: at `centre`, up to an error and a bias within `allowance`."""

    centre: Array
    covariance: Array
    allowance: Array
    #: The degrees of freedom of each variance.
    freedom: Array = field(default_factory=lambda: np.full(2, np.inf))
    #: The skewness of each error. An interval is longer on the side that it points to.
    skew: Array = field(default_factory=lambda: np.zeros(2))

    def scaled(self, origin: float, unit: float) -> "Uncertainty":
        """The same for origin + unit * the pair."""
        centre = origin + unit * self.centre
        covariance = unit**2 * self.covariance
        return Uncertainty(centre, covariance, unit * self.allowance, self.freedom, self.skew)

    def arms(self, level: float) -> Array:
        """How far the intervals reach below the centre, and above it, in two rows."""
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        plain = half_widths(errors, self.allowance, self.freedom, level)
        # A score interval for a variance that grows with the true value, as a count's does.
        z = law.normal_quantile((1 + level) / 2)
        lean = z * np.maximum(np.outer([-1, 1], self.skew), 0) / 2
        longer = z * (lean + np.sqrt(1 + lean**2) - 1)
        return np.asarray(plain + np.where(longer > 0, errors, 0) * longer)

    @property
    def steady(self) -> "Uncertainty":
        """What a larger run can expect. An allowance comes and goes, so it counts by half."""
        return replace(self, allowance=self.allowance / 2)

    def half_widths(self, level: float) -> Array:
        """The longer arm of each interval."""
        return np.asarray(self.arms(level).max(axis=0))

    def values(self, level: float) -> tuple[Value, Value]:
        var, es = (
            Value.about(centre, below)
            if math.isinf(below)
            else Value(centre, centre - below, centre + above)
            for centre, below, above in zip(
                self.centre.tolist(), *self.arms(level).tolist(), strict=True
            )
        )
        return var, es

    def intervals(self, level: float) -> Intervals:
        var, es = (Interval(each.low, each.high) for each in self.values(level))
        return Intervals(var, es, level)

    def region(self, level: float) -> Region:
        wider = _student(self.freedom, level)
        spread = self.covariance * np.outer(wider, wider) + np.diag(self.allowance**2)
        return Region(self.centre, spread, level)


@dataclass(frozen=True, eq=False, kw_only=True)
class StoredUncertainty(Uncertainty):
    """At the `level` that was stored, the intervals have the stored `ends`."""

    level: float
    ends: tuple[Value, Value]

    def values(self, level: float) -> tuple[Value, Value]:
        return self.ends if level == self.level else super().values(level)


class Doubt(NamedTuple):
    """Standard errors, allowances for bias and degrees of freedom, in rows for VaR and ES."""

    errors: Array
    allowances: Array
    freedom: Array


@dataclass(frozen=True, eq=False)
class Tail:
    """Three survival functions, each a row of ascending losses over a row of their chances."""

    centre: Array
    low: Array
    high: Array
    #: Whether they go on to the largest loss that there is.
    complete: bool = False

    def at(self, loss: float) -> Value:
        """Past a curve's ends, all that is known is that the chance never rises."""
        value = float(np.interp(loss, *self.centre))
        low = float(np.interp(loss, self.low[0], self.low[1], right=0.0))
        high = float(np.interp(loss, self.high[0], self.high[1], left=1.0))
        return Value(value, min(max(low, 0.0), value), min(max(high, value), 1.0))

    def reach(self) -> tuple[float, float]:
        """The losses between which the curve says anything: its band, and as much again.

        A true VaR that its interval just misses is thus still within reach.
        """
        first = self.low[0, 0] - abs(self.high[0, 0] - self.low[0, 0])
        last = self.high[0, -1] + abs(self.high[0, -1] - self.low[0, -1])
        return float(first), np.inf if self.complete else float(last)


@dataclass(frozen=True)
class Check:
    """A test behind `trusted`: its `name`, whether it `passed`, and a `detail` with its figure.

    If a test had too little evidence, it is not `assessed`, and it has not passed.
    """

    name: str
    passed: bool
    detail: str
    assessed: bool = True

    @property
    def _verdict(self) -> str:
        return "passed" if self.passed else "FAILED" if self.assessed else "NOT ASSESSED"
