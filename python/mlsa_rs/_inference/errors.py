"""The terms of the error budget, beyond the sampling error of the correction."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlsa_rs._estimator.state import Belief
from mlsa_rs._inference.correction import Looks
from mlsa_rs._inference.evidence import Evidence
from mlsa_rs._inference.kernel import (
    FINEST,
    Kernel,
    coarse,
    cut_of,
    model_pair,
    roughness,
    smooth_span,
)
from mlsa_rs._measures.law import Law, curves
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array

#: The scatter's doubt is one-sided, so two of its standard errors count as this many.
_ONE_SIDED = 2.5


def pool_covariance(law: Law, tail: float, var: float, scatter: float) -> Array:
    """The covariance of the pool's means of the indicator and of the hinge over `tail`."""
    terms = np.array(curves(law.values - var, np.sqrt(scatter**2 + law.variances + 1e-200))[:2])
    centred = terms - (terms @ law.masses)[:, None]
    sums = (centred * law.masses) @ centred.T
    if scatter < law.scale(tail) / 10:
        sums[0, 0] = tail * (1 - tail)
    return np.asarray(sums * np.outer([1, 1 / tail], [1, 1 / tail]) / (law.count * law.worth))


def quantile_slope(law: Law, cut: float, scatter: float, error: float) -> float:
    """The VaR's change for a unit of probability, on the steeper side, over two `error`s of it.

    That needs no density, and sees a gap nearby.
    """
    var, step = law.quantile(cut, scatter), min(max(2 * error, 1e-9), min(cut, 1 - cut) / 2)
    return max(abs(law.quantile(cut + side, scatter) - var) for side in (-step, step)) / step


def granularity(size: float, density: float, tail: float, unresolved: float) -> Array:
    """The variances from a given set's order, which the blur hides (method, equation 11)."""
    near = size * density * unresolved
    return np.array([unresolved**2 / (1 + 2 * near), 0.1 * near * (unresolved / size / tail) ** 2])


def scatter_error(belief: Belief, kernel: Kernel, tail: float) -> Array:
    """The errors that come of not knowing the scatter, where the blur hides it (equation 12)."""
    law = coarse(belief.law, kernel.points[0], math.hypot(kernel.scatter, kernel.bandwidth))

    def under(variance: float) -> tuple[Array, Array, Array]:
        found = law.at(kernel.points, math.sqrt(variance + kernel.bandwidth**2))
        seen = np.array([found.survival[0], found.excess[1]]) * kernel.resolved
        gains = np.maximum([found.density[0], found.survival[1]], kernel.gains)
        return model_pair(belief.law, tail, math.sqrt(variance)), seen, gains

    middle, moves = under(belief.scatter), []
    for step in (-2, 2) if belief.scatter else (2,):
        pair, seen, gains = under(max(belief.scatter + step * belief.scatter_error, 0))
        moves.append(pair - middle[0] - 2 * (seen - middle[1]) / (gains + middle[2]))
    return np.asarray(np.abs(moves).max(axis=0) / _ONE_SIDED)


def fine_less_blurred(kernel: Kernel, looks: Looks, var: float) -> Array:
    """Weights that turn an error of the proxy into the part of the VaR's that the blur misses."""
    sharp = curves(looks.guess - var, math.hypot(kernel.scatter, kernel.bandwidth / 5)).density
    both = np.array([sharp, kernel.control(looks.guess).slopes[0]]) * looks.weights
    return np.asarray([1, -1] @ (both / np.maximum(both.sum(axis=1, keepdims=True), 1e-300)))


def damping(shift: Array, variance: Array) -> Array:
    """The part of a correction that James and Stein would take for noise (method, equation 13)."""
    return np.asarray(shift * np.minimum(variance / np.maximum(shift**2, 1e-300), 1))


def shown_bias(evidence: Evidence, settings: Settings) -> Array:
    """What doubling the bandwidth changes beyond chance. At a kink or an atom that is the bias."""
    fine, wide, deep = evidence.fine, evidence.wide, evidence.deep
    picking = (wide.influence - fine.influence) ** 2 @ (1 - evidence.looks.inclusions)
    noise = (wide.second_levers - fine.second_levers) ** 2 @ (deep.usual * deep.inclusions)
    chance = settings.chance * np.hypot(np.sqrt(picking), np.sqrt(noise))
    return np.asarray(np.maximum(np.abs(wide.shift - fine.shift) - chance, 0))


class Budget(NamedTuple):
    """One level's estimate and its errors, in the pilot's unit."""

    centre: Array
    #: The covariances that come of the valuations, and of the pool.
    inner: Array
    outer: Array
    #: The part of the first's diagonal that is inner noise, and the part that is the bends.
    noise: Array
    bends: float
    allowance: Array
    freedom: Array
    shown: Array
    #: How much steeper the quantiles are at the VaR than around it.
    steepness: float


def budget(
    evidence: Evidence, fit_variance: Callable[[Array], float], settings: Settings
) -> Budget:
    """`fit_variance` gives the posterior variance of a weighted sum of the proxy over the picks."""
    belief, tail, grain, pair = evidence.belief, evidence.tail, evidence.grain, evidence.pair
    law, fine = belief.law, evidence.fine
    scatter, bandwidth = fine.kernel.scatter, fine.kernel.bandwidth
    sampling = np.diag(evidence.error.covariance)
    unseen = scatter_error(belief, fine.kernel, tail)
    bends = fit_variance(fine_less_blurred(fine.kernel, evidence.looks, pair[0]))
    inner = evidence.error.covariance + np.outer(unseen, unseen) + np.diag([bends, 0])
    if not grain:
        outer = pool_covariance(law, tail, pair[0], scatter)
    else:
        outer = np.zeros((2, 2))
        unresolved = min(math.sqrt(belief.scatter + belief.scatter_error), bandwidth)
        inner = inner + np.diag(granularity(1 / grain, fine.gains[0], tail, unresolved))
        if not law.grain:
            # With unequal weights, the VaR may be the loss on either side of the cut.
            inner = inner + np.diag([(grain * law.scale(tail) / min(tail, 1 - tail)) ** 2 / 2, 0])

    # An error in the losses misplaces probability, which moves the VaR far where there is a gap.
    usual = max(law.scale(tail, scatter), FINEST) / min(tail, 1 - tail)
    misplaced = math.sqrt(outer[0, 0] + sampling[0] / usual**2)
    slope = quantile_slope(law, cut_of(law, tail), scatter, misplaced)
    outer = outer * np.outer([slope, 1], [slope, 1])
    uneven = settings.usual_steepness + 1.5 / math.sqrt(2 * misplaced * law.count + 1)
    gap = max(slope / usual - uneven, 0) * 2 * math.sqrt(sampling[0])

    damped = damping(fine.shift, settings.shrinkage * sampling)
    shown, kink = shown_bias(evidence, settings), roughness(law, tail, scatter, bandwidth, settings)
    allowance = np.hypot(np.maximum(np.abs(damped), np.hypot(shown, [kink, 0])), [gap, 0])
    if settings.coarsest * smooth_span(law, tail, scatter) < evidence.blur < math.inf:
        # Losses this close together may hide any shape that is finer than a follow-up's noise.
        allowance = np.hypot(allowance, evidence.blur)
    share = sampling / np.maximum(np.diag(inner + outer), 1e-300)
    freedom = np.maximum(2 * evidence.error.witnesses / np.maximum(share**2, 1e-9), 2)
    centre = np.maximum.accumulate(pair + fine.shift - damped)
    noise = (
        fine.first_levers**2 @ evidence.looks.usual + fine.second_levers**2 @ evidence.deep.usual
    )
    noise = np.diag(inner) * np.minimum(noise / np.maximum(sampling, 1e-300), 1)
    return Budget(centre, inner, outer, noise, bends, allowance, freedom, shown, slope / usual)
