"""The VaR and ES of the user's own proxy, which is the last of a scenario's factors."""

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._design.source import Focus, Guesses, Source
from mlsa_rs._estimator.analysis import rough_law
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.pool import pool_variance
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.basis import Product, Shape
from mlsa_rs._proxy.proxy import Folded, Proxy
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._types import Array


def of_set(values: Array, masses: Array, goal: Goal) -> tuple[Uncertainty, ...]:
    law = Law.of_points(values, masses)
    return tuple(
        Uncertainty(law.measures(1 - alpha), np.zeros((2, 2)), np.zeros(2)) for alpha in goal.alphas
    )


def of_pool(state: State, source: Source, goal: Goal, count: int) -> tuple[Uncertainty, ...]:
    """From a pool of its own, whose error is independent of the estimate's."""
    sample, axes = state.sample, state.axes
    assert sample is not None
    assert axes is not None
    alone: list[Product] = [(Shape(len(axes.centre) - 1, 1),)]
    own = Folded((Proxy(*axes, [], alone, np.ones(1)),))
    focus = Focus.of(rough_law(sample, own(sample.factors)), goal.alphas)
    law = source.law(own, Guesses.none(), focus, count, state.requests + 1)
    return tuple(
        Uncertainty(law.measures(tail), np.diag(pool_variance(law, tail, 0.0)), np.zeros(2)).scaled(
            axes.centre[-1], axes.spread[-1]
        )
        for tail in (1 - alpha for alpha in goal.alphas)
    )
