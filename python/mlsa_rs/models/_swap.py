"""The paper's case study."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel

from mlsa_rs import _checks, _normal
from mlsa_rs._execution.engine import Engine
from mlsa_rs._types import Array
from mlsa_rs.models._base import BuiltIn, builtin_engine


@dataclass(frozen=True, kw_only=True)
class BachelierSwap(BuiltIn):
    """A short position in a swap, issued at par, on a rate with dS = kappa S dt + volatility dW.

    Each coupon pays the rate at its period's start against the strike. The loss is the swap's
    value at the horizon, discounted to today. The defaults are the paper's. As there, the noise
    of each period is scaled as if the period began today; the loss itself does not depend on that.

    Parameters
    ----------
    spot, kappa, volatility
        The underlying rate today, its drift and its (absolute) volatility.
    rate
        The risk-free rate.
    schedule
        The coupon dates in years, ascending.
    horizon
        The risk horizon in years, before the first coupon.
    leg_value
        What each leg is worth today, which sets the nominal.
    """

    spot: float = 1.0
    rate: float = 0.02
    kappa: float = 0.12
    volatility: float = 0.2
    schedule: Sequence[float] = (0.25, 0.5, 0.75, 1.0)
    horizon: float = 7 / 360
    leg_value: float = 100.0

    def __post_init__(self) -> None:
        if isinstance(self.schedule, str) or not isinstance(self.schedule, Iterable):
            raise TypeError(
                f"schedule must be a list of dates, got {_checks.shown(self.schedule)}."
            )
        dates = tuple(_checks.real("schedule", date, above=0, most=100) for date in self.schedule)
        if len(dates) < 2 or np.any(np.diff(dates) <= 0):
            raise ValueError(
                f"schedule must be two or more ascending dates, got {_checks.shown(dates)}."
            )
        object.__setattr__(self, "schedule", dates)
        self._keep_real("spot", least=-1e12, most=1e12)
        if abs(self.spot) < 1e-12:
            raise ValueError("spot must not be zero: no nominal then gives a leg its value.")
        self._keep_real("rate", least=-1, most=1)
        self._keep_real("kappa", least=-2, most=2)
        self._keep_real("volatility", least=0, most=1e12)
        self._keep_real("horizon", above=0, below=dates[0])
        self._keep_real("leg_value", above=0, most=1e18)

    def _loadings(self) -> Array:
        """The payoff's coefficients on Y and on each Z."""
        dates = np.array(self.schedule)
        starts = np.concatenate([[0.0], dates[:-1]])
        coupons = np.exp(self.kappa * starts - self.rate * dates) * (dates - starts)
        nominal = self.leg_value / abs(self.spot * coupons.sum())
        # A move of the rate bears on the coupons that are not yet fixed.
        unfixed = np.cumsum(coupons[::-1])[::-1][1:]
        times = np.diff([0.0, self.horizon, *dates[:-1]])
        spreads = np.sqrt(times * exprel(-2 * self.kappa * times))
        return np.asarray(nominal * self.volatility * spreads * np.append(unfixed[0], unfixed))

    def reference(self, alpha: float) -> tuple[float, float]:
        """The true VaR and ES."""
        alpha = _checks.probability("alpha", alpha)
        spread, z = math.fabs(self._loadings()[0]), _normal.quantile(alpha)
        return spread * z, spread * _normal.density(z) / (1 - alpha)

    def _engine(self) -> Engine:
        outer, *inner = self._loadings().tolist()
        # An antithetic pair would cancel all its noise, and leave nothing nested to study.
        parameters = {"outer": outer, "inner": inner}
        return builtin_engine("BachelierSwap", parameters, len(inner), mirrored=False)
