"""The difference of two variants that were valued on the same picks and the same seeds.

Each error term is paired through the correlation of the two variants' errors.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlsa_rs._inference import answer, errors
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._inference.errors import ErrorTerm
from mlsa_rs._inference.level import LevelSample
from mlsa_rs._inference.sample import Census, effective_count
from mlsa_rs._stats.intervals import Uncertainty
from mlsa_rs._stats.law import curves
from mlsa_rs._types import Array

#: A figure is solved for to about this share of its standard error.
_ROUNDING = 2e-3


class Traces(NamedTuple):
    """What the correlations are measured on. Rows are VaR and ES, and columns are picks."""

    #: Each pick's effect through the chance of its being valued, in the loss's own unit.
    effects: Array
    #: Each follow-up's gap from its first look, which is pure noise, times its lever.
    noise: Array
    #: The share of the variance that is the noise of scenarios which were sure to be valued.
    sure: Array
    #: Each pick's term in the pool's figures, about their mean, times the root of its weight.
    pool: Array
    #: In the loss's unit: each proxy less the VaR, the misfit's deviation, and `errors.hidden_sd`.
    gaps: Array
    misfit_sd: float
    hidden_sd: float
    #: Each pick's weight near the VaR.
    near: Array
    is_given: bool

    @classmethod
    def of(cls, evidence: LevelSample) -> "Traces":
        correction, units, model = evidence.correction, evidence.units, evidence.model
        effects = evidence.effects
        rows = units.followed
        sure = errors.sure_variance(correction)
        gaps = (units.first.mean[rows] - correction.second.mean) * np.sqrt(units.first.paths[rows])
        terms = np.array(curves(units.proxy_value - model.var_es[0], model.misfit_sd + 1e-100)[:2])
        terms -= np.average(terms, axis=1, weights=units.weight)[:, None]
        return cls(
            (unit := evidence.sample.unit) * effects,
            gaps * correction.expected.slopes[:, rows] * units.follow_up_weight,
            sure / (sure + (effects**2).sum(axis=1) + 1e-300),
            terms * np.sqrt(units.weight) * (model.law.worth == 1),
            unit * (units.proxy_value - model.var_es[0]),
            unit * model.misfit_sd,
            unit * errors.hidden_sd(evidence),
            units.weight * correction.expected.slopes[0],
            evidence.is_given,
        )


class Side(NamedTuple):
    """One variant's answer from a sample, its traces at each level, and those of its mean."""

    answer: Answer
    levels: list[Traces]
    mean: Array
    means: Array

    @classmethod
    def of(cls, levels: Sequence[LevelSample]) -> "Side":
        units, residuals = answer.residuals_of(levels[0])
        proxy_value = units.proxy_value - np.average(units.proxy_value, weights=units.weight)
        mean = np.array([units.weight * residuals, np.sqrt(units.weight) * proxy_value])
        sample = levels[0].sample
        means = np.append(sample.first.mean, sample.second.mean) * sample.unit + sample.origin
        return cls(answer.infer(levels), list(map(Traces.of, levels)), mean, means)


def correlation(a: Array, b: Array) -> Array:
    """About zero, for each row. It is zero where a row shows nothing."""
    sizes = np.sqrt((a * a).sum(axis=-1) * (b * b).sum(axis=-1))
    return np.asarray(np.clip((a * b).sum(axis=-1) / np.maximum(sizes, 1e-300), -1, 1))


def paired(a: Array, b: Array, rho: Array | float) -> Array:
    """The size of the difference of two errors of the sizes `a` and `b`."""
    return np.asarray(np.sqrt((a - b) ** 2 + 2 * (1 - rho) * a * b))


def _same_order(one: Traces, two: Traces, rho: float) -> float:
    """The correlation of two order errors. It falls in a line with the variants' scatter about each
    other, as the scenarios near the VaR change places.
    """
    squares = np.average((one.gaps - two.gaps) ** 2, weights=one.near + two.near + 1e-300)
    misfit = paired(np.array(one.misfit_sd), np.array(two.misfit_sd), rho)
    return max(1 - math.sqrt(squares + misfit**2) / max(one.hidden_sd, two.hidden_sd, 1e-300), 0)


def _level(a: Estimate, b: Estimate, one: Traces, two: Traces) -> Estimate:
    sure = np.maximum(one.sure, two.sure)
    rho = (1 - sure) * correlation(one.effects, two.effects) + sure * correlation(
        one.noise, two.noise
    )
    # Two proxies may disagree on fewer scenarios than one pick stands for.
    count = np.maximum(effective_count(one.pool**2), 1)
    of_pool = correlation(one.pool, two.pool) * count / (count + np.array([1, 0]))
    special = {"pool": _same_order(one, two, float(rho[0])) if one.is_given else of_pool}
    terms = {
        name: ErrorTerm(
            paired(np.sqrt(own.variance), np.sqrt(other.variance), special.get(name, rho)) ** 2,
            paired(own.bias, other.bias, rho),
        )
        for name, own in a.terms.items()
        for other in [b.terms[name]]
    }
    largest = np.sqrt(
        np.maximum(np.diag(a.uncertainty.covariance), np.diag(b.uncertainty.covariance))
    )
    terms["rounding"] = ErrorTerm.of(bias=_ROUNDING * largest)
    uncertainty = answer.summed(
        a.uncertainty.centre - b.uncertainty.centre, terms, one.effects - two.effects
    )
    return Estimate(uncertainty, a.scale, terms)


def _none(a: Answer) -> Answer:
    """The difference of a variant from itself."""
    zero = Estimate(Uncertainty(np.zeros(2), np.zeros((2, 2)), np.zeros(2)), 0.0)
    return Answer((zero,) * len(a.levels), 0.0, 0.0, a.payoffs)


def difference(a: Side, b: Side) -> Answer:
    """The first variant less the second."""
    one, two = a.answer, b.answer
    if np.array_equal(a.means, b.means):
        return _none(one)
    sizes = np.sqrt([[one.mean_variance], [two.mean_variance]])
    variance = float(paired(sizes[0], sizes[1], correlation(a.mean, b.mean).min())[0]) ** 2
    variance += (_ROUNDING * float(sizes.max())) ** 2
    levels = map(_level, one.levels, two.levels, a.levels, b.levels)
    return Answer(tuple(levels), one.mean - two.mean, variance, one.payoffs)


def of_census(a: Answer, of_a: Census, b: Answer, of_b: Census) -> Answer:
    """A census has bounds, and no effects to pair. So the two errors are simply added."""
    if np.array_equal(of_a.looks.mean, of_b.looks.mean):
        return _none(a)
    levels = []
    for one, two in (
        (it.uncertainty, other.uncertainty) for it, other in zip(a.levels, b.levels, strict=True)
    ):
        covariance = (np.sqrt(one.covariance) + np.sqrt(two.covariance)) ** 2
        uncertainty = Uncertainty(
            one.centre - two.centre, covariance, one.allowance + two.allowance
        )
        levels.append(Estimate(uncertainty, 0.0))
    variance = (math.sqrt(a.mean_variance) + math.sqrt(b.mean_variance)) ** 2
    return Answer(tuple(levels), a.mean - b.mean, variance, a.payoffs)
