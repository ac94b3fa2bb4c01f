"""The built-in models with a formula for their truth: a swap, an option and a life insurer."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, ndtr

from mlsa_rs import _checks
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._stats import law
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
        spread = math.fabs(self._loadings()[0])
        z = law.normal_quantile(alpha)
        return spread * z, spread * law.normal_density(z) / (1 - alpha)

    def _engine(self) -> Engine:
        outer, *inner = self._loadings().tolist()
        # An antithetic pair would cancel all its noise, and leave nothing nested to study.
        parameters = {"outer": outer, "inner": inner}
        return builtin_engine("BachelierSwap", parameters, len(inner), mirrored=False)


@dataclass(frozen=True, kw_only=True)
class QuadraticOption(BuiltIn):
    """The payoff (sqrt(tau) Y + sqrt(1 - tau) Z)^2 - 1, whose loss is tau (Y^2 - 1)."""

    tau: float = 0.5

    def __post_init__(self) -> None:
        self._keep_real("tau", above=0, most=1)

    def reference(self, alpha: float) -> tuple[float, float]:
        """The true VaR and ES."""
        tail = 1 - _checks.probability("alpha", alpha)
        edge = -law.normal_quantile(tail / 2)
        return self.tau * (edge**2 - 1), 2 * self.tau * edge * law.normal_density(edge) / tail

    def _engine(self) -> Engine:
        return builtin_engine("QuadraticOption", {"tau": self.tau}, 1)


@dataclass(frozen=True, kw_only=True)
class ParticipatingLife(BuiltIn):
    """The one-year loss of own funds on a participating contract backed by one stock.

    Each year the reserve grows by max(guarantee, participation * the stock's log return). Then the
    share `payout` of it, or all of it in the last year, is paid by selling stock. Own funds are the
    risk-neutral value of the stock left at the end. The loss is own funds today less own funds in
    a year, undiscounted. The defaults are the case of Boumezoued et al., arXiv 2510.18995.

    Parameters
    ----------
    reserve
        The reserve today, all of it invested in the stock.
    volatility, drift, rate
        The stock's volatility, its drift in the first year, and the risk-free rate.
    years
        The term.
    """

    reserve: float = 1000.0
    volatility: float = 0.15
    drift: float = 0.08
    rate: float = 0.05
    years: int = 10
    participation: float = 0.85
    guarantee: float = 0.0
    payout: float = 0.02

    def __post_init__(self) -> None:
        self._keep_real("reserve", above=0, most=1e18)
        self._keep_real("volatility", least=1e-6, most=3)
        for name in ("drift", "rate", "guarantee"):
            self._keep_real(name, above=-1, below=1)
        for name in ("participation", "payout"):
            self._keep_real(name, least=0, most=1)
        object.__setattr__(self, "years", _checks.whole("years", self.years, most=100))

    def _liability(self, years: int) -> float:
        """The value of the payouts over the last `years`, for a unit of reserve."""
        spread = self.participation * self.volatility
        excess = self.participation * (self.rate - self.volatility**2 / 2) - self.guarantee
        z = excess / max(spread, 1e-100)
        growth = 1 + self.guarantee + excess * law.normal_cdf(z) + spread * law.normal_density(z)
        value = 0.0
        for year in range(years):
            payout = self.payout if year else 1.0
            value = math.exp(-self.rate) * growth * (payout + (1 - payout) * value)
        return value

    def _own_funds(self) -> float:
        return self.reserve * (1 - self._liability(self.years))

    def _loss(self, y: Array) -> Array:
        log_return = self.drift - self.volatility**2 / 2 + self.volatility * y
        credited = 1 + np.maximum(self.guarantee, self.participation * log_return)
        payout = self.payout if self.years > 1 else 1.0
        owed = credited * (payout + (1 - payout) * self._liability(self.years - 1))
        return np.asarray(self._own_funds() - self.reserve * (np.exp(log_return) - owed))

    def reference(self, alpha: float) -> tuple[float, float]:
        """The true VaR and ES, by quadrature of the closed-form loss, to about five digits."""
        alpha = _checks.probability("alpha", alpha)
        edges = np.linspace(-8, 8, 1_000_001)
        losses = self._loss((edges[1:] + edges[:-1]) / 2)
        order = np.argsort(losses)
        losses = losses[order]
        chances = np.diff(ndtr(edges))[order]
        var = float(np.interp(alpha, np.cumsum(chances) - chances / 2, losses))
        return var, var + float(chances @ np.maximum(losses - var, 0)) / (1 - alpha)

    def _engine(self) -> Engine:
        values = {"own_funds": self._own_funds(), "liability": self._liability(self.years - 1)}
        return builtin_engine(
            "ParticipatingLife", {**dataclasses.asdict(self), **values}, 2 * self.years
        )
