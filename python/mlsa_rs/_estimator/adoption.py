"""Takes up a stored run whose picks have other factors than this release would read."""

import dataclasses

import numpy as np

from mlsa_rs._design.request import Request
from mlsa_rs._design.source import Source
from mlsa_rs._estimator.state import State
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._types import Array, Indices


def adopted(
    state: State, request: Request | None, source: Source, width: int
) -> tuple[State, Request | None]:
    """The same with today's factors, of which a scenario has `width`."""
    drawn = state.sample.drawn_by_round if state.sample else {}
    drawn |= {request.number: request.drawn} if request else {}

    def fresh(ids: Indices, stored: Array) -> Array | None:
        if not len(ids) or (stored.shape[1] == width and not source.size):
            return None
        distinct, places = np.unique(ids, return_inverse=True)
        factors = source.factors_at(distinct, drawn)[places]
        same = factors.shape == stored.shape and np.allclose(factors, stored, 1e-9, 0)
        return None if same else factors

    if (sample := state.sample) and (factors := fresh(sample.ids, sample.factors)) is not None:
        axes = Axes.of(factors[sample.round == sample.round.min()])
        state = state.but(sample=dataclasses.replace(sample, factors=factors), axes=axes)
    if request and (picked := request.picked):
        factors = fresh(picked.ids, picked.factors)
        request = (
            request if factors is None else request.but(picked=picked._replace(factors=factors))
        )
    return state, request
