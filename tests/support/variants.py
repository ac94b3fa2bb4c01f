"""Pairs of variants whose differences are known from their exact losses."""

from functools import cache

import numpy as np

import mlsa_rs as mlsa
from nested import own_pair, payoffs
from shaped import SHAPED, SMOOTH

CASES = SMOOTH | SHAPED


def changed(model, change, *, own_seeds=False):
    """The model whose every payoff is change(payoff, y), for a change that is linear in it."""

    def inner(rng, y, k):
        rng = np.random.default_rng(rng.integers(2**62)) if own_seeds else rng
        return change(payoffs(model, rng, y, k).T, y).T

    return mlsa.Model(model.outer, inner, exact=lambda y: change(model.exact(y), y))


def pair(name, kind):
    """The case's own model as "today", and a "variant" of this `kind`."""
    case = CASES[name]
    model = changed(case.model, lambda loss, y: loss)

    def hedged(loss, y):
        # It pays a share of the loss, and an amount that depends on two of the factors.
        return 0.96 * loss - 0.02 * case.var * (1 + np.tanh(y[:, 0] - y[:, -1] / 2)) / 2

    variant = {
        "hedged": lambda: changed(case.model, hedged),
        "same": lambda: model,
        "opposite": lambda: changed(case.model, lambda loss, y: -loss),
        "own seeds": lambda: changed(case.model, hedged, own_seeds=True),
        "capped": lambda: changed(
            case.model, lambda loss, y: loss - np.maximum(case.model.exact(y) - 0.9 * case.var, 0)
        ),
    }[kind]()
    return {"today": model, "variant": variant}


@cache
def truths(name, kind, count=4_000_000):
    """For each of the two: VaR, ES and the mean, on the same scenarios."""
    models, case, rng = pair(name, kind).values(), CASES[name], np.random.default_rng(24)
    blocks = (case.model.outer(rng, 50_000) for _ in range(count // 50_000))
    losses = np.hstack([[model.exact(y) for model in models] for y in blocks])
    return np.array([[*own_pair(each, case.alpha), each.mean()] for each in losses])
