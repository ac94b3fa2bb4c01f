"""Intervals and regions from a normal error, with room for a bias of unknown sign."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chndtrix

from mlsa_rs import _checks, _normal
from mlsa_rs._types import Array


class Interval(NamedTuple):
    low: float
    high: float


@dataclass(frozen=True)
class Intervals:
    """An interval for the true VaR and one for the true ES, each at `confidence_level`."""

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


def half_width(error: float, slack: float, level: float) -> float:
    """The `level` quantile of |N(slack, error^2)|, which covers for any bias up to `slack`."""
    if not slack < 6 * error:
        return slack + error * max(_normal.quantile(level), 0)
    return error * math.sqrt(chndtrix(level, 1, (slack / error) ** 2))


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Where the true pair is: at `centre`, up to a normal error and a bias of up to `slack`."""

    centre: Array
    covariance: Array
    slack: Array

    def half_widths(self, level: float) -> Array:
        errors = np.sqrt(np.maximum(np.diag(self.covariance), 0))
        return np.array([half_width(errors[i], self.slack[i], level) for i in range(2)])

    def intervals(self, level: float) -> Intervals:
        pairs = zip(self.centre.tolist(), self.half_widths(level).tolist(), strict=True)
        var, es = (Interval(centre - half, centre + half) for centre, half in pairs)
        return Intervals(var, es, level)

    def region(self, level: float) -> Region:
        return Region(self.centre, self.covariance + np.diag(self.slack**2), level)
