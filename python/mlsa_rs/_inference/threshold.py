"""A threshold x, which is served as the level whose VaR it is.

If that level has the tail p, then P(X > x) = p and E(X - x)+ = p (ES - x). The level is known only
up to the error of its VaR. That moves the first figure in proportion, and the second hardly at all.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from mlsa_rs._inference import checks
from mlsa_rs._inference.answer import Estimate
from mlsa_rs._inference.errors import ErrorTerm
from mlsa_rs._inference.sample import Sample
from mlsa_rs._inference.working import Working, cut_of
from mlsa_rs._stats.intervals import Uncertainty
from mlsa_rs._stats.law import Law, normal_density, normal_quantile
from mlsa_rs._types import Array

#: No threshold is served at a tail below this, on either side, unless a level's is as thin as ten
#: times that.
_THINNEST, _BEYOND_A_LEVEL = 1e-4, 10
#: The level is sought at most so many times, until its VaR is within this share of a scale of x.
_STEPS, _CLOSE = 3, 0.02
#: The losses within so many of the proxy's errors of x may all be an atom there.
_REACH = 2.0
#: An atom leaves the law no wider at x than so many of those errors. The allowance for one falls
#: with this power of any further width.
_ATOM_WIDTH, _FALL = 2.5, 4
#: The proxy's errors lift the expected excess of an atom by about this share of their size.
_LIFT = 0.25
#: The exceedance needs these checks, and the expected excess does not.
_OF_THE_EXCEEDANCE = (checks.SAMPLE, checks.RESOLUTION, checks.DENSITY)


class Evidence(Protocol):
    """What a sample says at one level."""

    @property
    def sample(self) -> Sample: ...
    @property
    def tail(self) -> float: ...
    @property
    def model(self) -> Working: ...
    @property
    def var_es(self) -> Array: ...
    def at(self: "Level", tail: float) -> "Level": ...


Level = TypeVar("Level", bound=Evidence)


def thinnest(tail: float, size: int | None) -> float:
    """The least tail to serve, beside a level of this `tail`, in a given set of this `size`."""
    return min(max(min(_THINNEST, tail / _BEYOND_A_LEVEL), 1 / (size or math.inf)), 0.25)


def tail_at(law: Law, width: float, loss: float, least: float) -> float:
    """The chance that a `law` plus a normal of this `width` exceeds a `loss`, within reach."""
    return float(np.clip(law.at(loss, width).survival, least, 1 - least))


def _shift(level: Evidence) -> float:
    """From the working model to the loss, at the level's VaR."""
    model = level.model
    return float(level.var_es[0]) - model.law.quantile(
        cut_of(model.law, level.tail), model.misfit_sd
    )


def _settled(level: Level, loss: float, least: float) -> Level:
    """The level whose estimated VaR is nearest to the `loss`."""
    best = level
    for _ in range(_STEPS):
        model = level.model
        tail = tail_at(model.law, model.misfit_sd, loss - _shift(level), least)
        if abs(level.var_es[0] - loss) < _CLOSE * model.scale or tail == level.tail:
            break
        level = level.at(tail)
        best = min(best, level, key=lambda it: abs(it.var_es[0] - loss))
    return best


def _atom(model: Working, loss: float, *, resolved: bool) -> Array:
    """The bias if the loss has an atom at this `loss`, which the proxy's errors have spread out.

    The law's width there is that of the normal law with the same probability and density.
    """
    error = math.sqrt(model.misfit_var + model.fit_var)
    chances, _, densities = model.law.at(loss + _REACH * error * np.arange(-1, 2), model.misfit_sd)
    bell = normal_density(normal_quantile(float(np.clip(chances[1], 1e-9, 1 - 1e-9))))
    weight = min(_ATOM_WIDTH * error * densities[1] / bell, 1) ** _FALL if resolved else 1
    return np.asarray(weight * (chances[0] - chances[2]) * np.array([1, _LIFT * error]))


def estimate_of(
    level: Level,
    threshold: float,
    least: float,
    confidence_level: float,
    of_level: Callable[[Level], Estimate],
) -> Estimate:
    """P(X > x) and E(X - x)+ in place of VaR and ES. The `level` is a first guess at that of x."""
    unit = level.sample.unit
    x = (threshold - level.sample.origin) / unit
    level = _settled(level, x, least)
    own = of_level(level)
    model, p, (var, es) = level.model, level.tail, level.var_es
    half = max(float(own.uncertainty.half_widths(confidence_level)[0]) / unit, 1e-9 * model.scale)
    points = np.array([x, var, x - half, x + half]) - _shift(level)
    chances, excesses, _ = model.law.at(points, model.misfit_sd)
    at_var = p * (es - var)
    centre = np.array([chances[0], unit * max(at_var + excesses[0] - excesses[1], 0)])
    rates = np.array([np.abs(chances[2:] - chances[0]).max() / half / unit, p])

    # From the level's VaR to x, only the working model speaks. Its curved part may be all wrong.
    far = min(abs(x - var) / model.scale, 1)
    curved = abs(excesses[0] - excesses[1] - p * (var - x))
    between = far * np.array(
        [abs(chances[0] - p), unit * (min(curved, at_var) if x > var else curved)]
    )
    # The level that the sample chose has the largest p (ES - x) of all.
    between += [model.law.scenario_mass, rates[0] * own.uncertainty.covariance[0, 0] / 2]
    resolved = all(it.passed for it in own.checks if it.name in _OF_THE_EXCEEDANCE)
    between[0] += not resolved
    atom = _atom(model, points[0], resolved=resolved) * [1, unit]
    terms = {
        name: ErrorTerm(rates**2 * it.variance, rates * it.bias) for name, it in own.terms.items()
    }
    uncertainty = Uncertainty(
        centre,
        np.outer(rates, rates) * own.uncertainty.covariance,
        rates * own.uncertainty.allowance + between + atom,
        skew=own.uncertainty.skew,
    )
    return dataclasses.replace(
        own,
        uncertainty=uncertainty,
        terms=terms | {"between": ErrorTerm.of(bias=between), "atom": ErrorTerm.of(bias=atom)},
        noise_variance=rates**2 * own.noise_variance,
        checks=tuple(it for it in own.checks if it.name not in (*_OF_THE_EXCEEDANCE, checks.TAIL)),
        targets=np.array([0.0, p > least]),
    )
