"""A life insurer's Solvency II capital."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mlsa_rs import _checks, _normal
from mlsa_rs._execution.engine import Engine
from mlsa_rs._types import Array
from mlsa_rs.models._base import BuiltIn, builtin_engine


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
        growth = 1 + self.guarantee + excess * _normal.cdf(z) + spread * _normal.density(z)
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
        losses, chances = losses[order], np.diff(ndtr(edges))[order]
        var = float(np.interp(alpha, np.cumsum(chances) - chances / 2, losses))
        return var, var + float(chances @ np.maximum(losses - var, 0)) / (1 - alpha)

    def _engine(self) -> Engine:
        values = {"own_funds": self._own_funds(), "liability": self._liability(self.years - 1)}
        return builtin_engine(
            "ParticipatingLife", {**dataclasses.asdict(self), **values}, 2 * self.years
        )
