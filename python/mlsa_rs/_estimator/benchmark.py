"""The VaR and ES of the user's own proxy, which is the last of a scenario's factors."""

import dataclasses

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._design.source import Focus, Guesses, Source
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import errors, weights
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.basis import Product, Shape
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._types import Array


def of_set(values: Array, masses: Array, goal: Goal) -> tuple[Uncertainty, ...]:
    law = Law.of_points(values, masses)
    return tuple(
        Uncertainty(law.measures(1 - alpha), np.zeros((2, 2)), np.zeros(2)) for alpha in goal.alphas
    )


def of_pool(state: State, source: Source, goal: Goal, count: int) -> tuple[Uncertainty, ...]:
    """From a pool of its own, whose error is independent of the estimate's."""
    picks, fitted = state.picks, state.proxy
    assert picks is not None
    assert fitted is not None
    origin, unit = fitted.centre[-1], fitted.spread[-1]
    alone: list[Product] = [(Shape(len(fitted.centre) - 1, 1),)]
    own = dataclasses.replace(fitted, products=alone, coefficients=np.ones(1))
    rough = Law.of_points(own(picks.factors), weights.first_weights(picks, state.stages, 0, 1))
    nothing = Guesses(picks.ids[:0], np.empty(0))
    law = source.law(own, nothing, Focus.of(rough, goal.alphas), count, state.requests + 1)
    found = []
    for tail in (1 - alpha for alpha in goal.alphas):
        pair = law.measures(tail)
        covariance = errors.pool_covariance(law, tail, pair[0], 0.0)
        slopes = [errors.quantile_slope(law, tail, 0.0, covariance[0, 0] ** 0.5), 1]
        covariance = unit**2 * covariance * np.outer(slopes, slopes)
        found.append(Uncertainty(origin + unit * pair, covariance, np.zeros(2)))
    return tuple(found)
