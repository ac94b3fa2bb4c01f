"""An option whose tail lies on both sides of its scenario."""

from dataclasses import dataclass

from mlsa_rs import _checks, _normal
from mlsa_rs._execution.engine import Engine
from mlsa_rs.models._base import BuiltIn, builtin_engine


@dataclass(frozen=True, kw_only=True)
class QuadraticOption(BuiltIn):
    """The payoff (sqrt(tau) Y + sqrt(1 - tau) Z)^2 - 1, whose loss is tau (Y^2 - 1)."""

    tau: float = 0.5

    def __post_init__(self) -> None:
        self._keep_real("tau", above=0, most=1)

    def reference(self, alpha: float) -> tuple[float, float]:
        """The true VaR and ES."""
        tail = 1 - _checks.probability("alpha", alpha)
        edge = -_normal.quantile(tail / 2)
        return self.tau * (edge**2 - 1), 2 * self.tau * edge * _normal.density(edge) / tail

    def _engine(self) -> Engine:
        return builtin_engine("QuadraticOption", {"tau": self.tau}, 1)
