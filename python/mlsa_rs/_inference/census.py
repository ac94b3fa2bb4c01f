"""VaR and ES of a given set whose every scenario has been valued.

The bounds need no proxy, no density and no distinct losses.
"""

import math

import numpy as np
from scipy.special import ndtri

from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._inference.errors import ErrorTerm
from mlsa_rs._inference.sample import Looks
from mlsa_rs._stats.intervals import Uncertainty
from mlsa_rs._stats.law import Law, curves
from mlsa_rs._types import Array

#: A scenario's variance is pooled with this many degrees of freedom of the others'.
_BORROWED = 4
#: With this many paths, a scenario is taken to be about as noisy as those at the VaR.
_SETTLED = 256
#: A scenario within so many standard errors of the VaR may be on either side of it.
_CLOSE = 3
#: One scenario in so many counts as near the VaR,
_NEAR_DIVISOR = 100
#: and at least so many, which gives their variance enough degrees of freedom.
_LEAST_NEAR = 8


def payoff_variances(looks: Looks, var: float) -> Array:
    """One payoff's. A rare payoff shows no noise at first, so none is believed quiet too soon."""
    closest = np.argsort(np.abs(looks.mean - var), kind="stable")[
        : max(len(looks.mean) // _NEAR_DIVISOR, _LEAST_NEAR)
    ]
    near = looks.squares[closest].sum() / max(looks.freedom[closest].sum(), 1)
    overall = looks.squares.sum() / max(looks.freedom.sum(), 1)
    prior = near + max(overall - near, 0) * _SETTLED / (_SETTLED + looks.paths)
    own = (looks.squares + _BORROWED * prior) / (looks.freedom + _BORROWED)
    return np.asarray(np.maximum(own, prior))


def standard_errors(looks: Looks, var: float) -> Array:
    return np.sqrt(payoff_variances(looks, var) / looks.paths)


def quantile(values: Array, masses: Array, tail: float) -> float:
    return Law.of_points(values, masses).quantile(tail)


def bounds(
    means: Array, masses: Array, errors: Array, tail: float, level: float
) -> tuple[float, float, float]:
    """Bounds on the VaR at this confidence `level`, and the standard errors that they lie out."""
    close = int(np.sum(np.abs(means - quantile(means, masses, tail)) <= _CLOSE * errors))
    z = float(-ndtri((1 - level) / 2 / max(close, 1)))
    low, high = (quantile(means + side * errors, masses, tail) for side in (-z, z))
    return low, high, z


def lift(gaps: Array, masses: Array, errors: Array, tail: float, most: float = math.inf) -> float:
    """What noise may add to the ES, for means that lie `gaps` above the VaR.

    It adds at `most` that much where it crosses the VaR, and some where a mean was left alone for
    being high.
    """
    crossing = masses @ curves(-np.abs(gaps), errors + 1e-200).excess / tail
    stopped = errors**2 / np.maximum(gaps, 2 * errors + 1e-200)
    return min(max(float(crossing), 0), most) + float(
        np.average(stopped, weights=masses * (gaps >= 0))
    )


def _estimate(looks: Looks, masses: Array, tail: float, level: float) -> Estimate:
    law = Law.of_points(looks.mean, masses)
    var = law.quantile(tail)
    errors = standard_errors(looks, var)
    gaps = looks.mean - var
    low, high, z = bounds(looks.mean, masses, errors, tail, level)
    error = (high - low) / (2 * z)
    middle = (low + high) / 2
    lifted = lift(gaps, masses, errors, tail, z * error)
    es = law.shortfall(tail, var) - lifted / 2
    es_variance = float(np.average(masses * errors**2, weights=masses * (gaps >= 0))) / tail
    variance = np.array([error**2, es_variance])
    # With this allowance, the VaR's interval at `level` reaches to both bounds.
    bias = np.array([(z - max(ndtri(level), 0)) * error, lifted / 2 + max(middle - es, 0)])
    uncertainty = Uncertainty(np.array([middle, max(middle, es)]), np.diag(variance), bias)
    terms = {"census": ErrorTerm(variance, bias)}
    return Estimate(uncertainty, law.scale(tail), terms, variance, screened=math.inf)


def beyond(means: Array, masses: Array, loss: float) -> Array:
    """P(X > loss) and E(X - loss)+ of these `means`."""
    return np.array([masses @ (means > loss), masses @ np.maximum(means - loss, 0)])


def at_threshold(looks: Looks, masses: Array, loss: float, level: float) -> Estimate:
    """The same of the true losses, with bounds at this confidence `level`."""
    errors = standard_errors(looks, loss)
    gaps = looks.mean - loss
    close = int(np.sum(np.abs(gaps) <= _CLOSE * errors))
    z = float(-ndtri((1 - level) / 2 / max(close, 1)))
    low, high = (beyond(looks.mean + side * errors, masses, loss)[0] for side in (-z, z))
    chance, excess = beyond(looks.mean, masses, loss)
    # Noise adds most to a loss that lies at the threshold, and any mean nearby may be of one.
    margins = np.maximum(np.abs(gaps) - _CLOSE * errors, 0)
    lifts = curves(-margins, errors + 1e-200).excess * (errors > 0)
    lifted = min(float(masses @ lifts), excess)
    variance = np.array([0, (masses * errors) ** 2 @ (gaps > -errors)])
    bias = np.array([max(high - chance, chance - low), lifted / 2])
    uncertainty = Uncertainty(np.array([chance, excess - lifted / 2]), np.diag(variance), bias)
    terms = {"census": ErrorTerm(variance, bias)}
    targets = np.array([0.0, chance > 0])
    return Estimate(uncertainty, 0.0, terms, variance, screened=math.inf, targets=targets)


def infer(looks: Looks, masses: Array, tails: list[float], level: float) -> Answer:
    """The answer from a valuation of each scenario, with bounds at this confidence `level`."""
    levels = tuple(_estimate(looks, masses, tail, level) for tail in tails)
    variance = float(masses**2 @ standard_errors(looks, float(np.median(looks.mean))) ** 2)
    return Answer(levels, float(masses @ looks.mean), variance, float(looks.paths.sum()), True)
