"""The limit covariances of the renormalised (VaR, ES) errors, from the paper's four theorems.

They describe very long runs. For the error of a run that you have made, use `Result.covariance`.
With X the loss and G the limit of (X_fine - X_coarse) / sqrt(h_fine), the arguments are:

================== ==========================================================
density            the density f of X at the VaR
mean_excess        ES - VaR
excess_variance    Var((X - VaR)+); for the multilevel schemes, at level 0
crossing           E[abs(G) f_G(VaR)], where f_G is the density of X given G
tail_noise         Var(1{X > VaR} G)
h0, ratio          one over level 0's inner draws, and the ratio M of levels
================== ==========================================================
"""

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._types import Array

__all__ = ["amlsa", "ansa", "mlsa", "nsa"]


def _tail(alpha: float, **values: float) -> float:
    for name, value in values.items():
        least = 1e-50 if name in ("density", "gamma1", "h0") else 0
        _checks.real(name, value, least=least, most=1e50)
    return 1 - _checks.probability("alpha", alpha)


def _pull(tail: float, density: float, gamma1: float, beta: float) -> float:
    """The factor 2 f - (1 - alpha) / gamma1, whose second term is there only for beta = 1."""
    if _checks.real("beta", beta, above=0.5, most=1) < 1:
        return 2 * density
    if 2 * density * gamma1 <= tail:
        raise ValueError(
            "With beta = 1, gamma1 must be above (1 - alpha) / (2 density) = "
            f"{tail / (2 * density):g}, got {gamma1}."
        )
    return 2 * density - tail / gamma1


def nsa(
    alpha: float,
    *,
    density: float,
    mean_excess: float,
    excess_variance: float,
    gamma1: float,
    beta: float,
) -> Array:
    """The limit for NSA and SA."""
    tail = _tail(
        alpha,
        density=density,
        mean_excess=mean_excess,
        excess_variance=excess_variance,
        gamma1=gamma1,
    )
    var = alpha * gamma1 / _pull(tail, density, gamma1, beta)
    both = alpha * mean_excess / density if beta == 1 else 0.0
    return np.array([[var, both], [both, excess_variance / tail**2]])


def ansa(alpha: float, *, density: float, mean_excess: float, excess_variance: float) -> Array:
    """The limit for ANSA and ASA."""
    tail = _tail(alpha, density=density, mean_excess=mean_excess, excess_variance=excess_variance)
    both = alpha * mean_excess / density
    return np.array([[alpha * tail / density**2, both], [both, excess_variance / tail**2]])


def mlsa(
    alpha: float,
    *,
    density: float,
    crossing: float,
    excess_variance: float,
    tail_noise: float,
    h0: float,
    ratio: float,
    gamma1: float,
    beta: float,
) -> Array:
    """The limit for MLSA. Its ES entry corrects the printed one, as docs/schemes.md explains."""
    tail = _tail(
        alpha,
        density=density,
        crossing=crossing,
        excess_variance=excess_variance,
        tail_noise=tail_noise,
        h0=h0,
        gamma1=gamma1,
    )
    var = gamma1 * crossing / (tail * _pull(tail, density, gamma1, beta))
    return np.diag([var, _mlsa_es(tail, excess_variance, tail_noise, h0, _ratio(ratio), beta)])


def amlsa(
    alpha: float,
    *,
    density: float,
    crossing: float,
    excess_variance: float,
    tail_noise: float,
    h0: float,
    ratio: float,
) -> Array:
    """The limit for AMLSA. Both entries correct the printed ones, as docs/schemes.md explains."""
    tail = _tail(
        alpha,
        density=density,
        crossing=crossing,
        excess_variance=excess_variance,
        tail_noise=tail_noise,
        h0=h0,
    )
    es = _mlsa_es(tail, excess_variance, tail_noise, h0, _ratio(ratio), beta=1.0)
    return np.diag([crossing / density**2, es])


def _ratio(ratio: float) -> float:
    return _checks.real("ratio", ratio, least=1.001, most=1e9)


def _mlsa_es(
    tail: float, excess_variance: float, tail_noise: float, h0: float, ratio: float, beta: float
) -> float:
    """MLSA's ES entry. At beta = 1 its allocation is AMLSA's, and so is this entry."""
    power = (2 * beta - 1) / (2 * (1 + beta))
    growth = np.expm1(power * np.log(ratio))
    levels = excess_variance / h0 + tail_noise / growth
    return float(h0**power * (growth / (1 + growth)) ** (1 / beta) * levels / tail**2)
