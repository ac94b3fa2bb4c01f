"""The peers of `estimate` on a budget: least-squares Monte Carlo, and plain nesting."""

import itertools

import numpy as np

from mlsa_rs._stats.order import var_es

DEGREES = range(1, 6)
_BLOCK = 20_000


def _blocks(engine, seed, purpose, count):
    for index, start in enumerate(range(0, count, _BLOCK)):
        yield index, *engine.draw([seed, purpose, 0, 0], index, min(_BLOCK, count - start))


def _monomials(width):
    """In order of degree: every product with up to three factors, and else powers and pairs."""
    return [
        term
        for degree in range(max(DEGREES) + 1)
        for term in itertools.combinations_with_replacement(range(width), degree)
        if width < 4 or degree < 3 or len(set(term)) == 1
    ]


def least_squares(case, payoffs, seed):
    """VaR and ES for each of DEGREES: a polynomial fitted to one payoff a scenario.

    It is evaluated on ten scenarios a payoff, but on at least one and at most three million.
    """
    engine = case.model._engine()
    _, _, first = next(_blocks(engine, seed, 0, payoffs))
    live = first.std(axis=0) > 0
    centre, spread = first[:, live].mean(axis=0), first[:, live].std(axis=0)
    terms = _monomials(live.sum())
    place = {term: at for at, term in enumerate(terms)}

    def design(factors):
        z = np.ascontiguousarray(((factors[:, live] - centre) / spread).T)
        columns = np.ones((len(terms), len(factors)))
        for column, term in zip(columns[1:], terms[1:], strict=True):
            np.multiply(columns[place[term[:-1]]], z[term[-1]], out=column)
        return columns

    gram = along = 0
    for index, batch, factors in _blocks(engine, seed, 0, payoffs):
        columns = design(factors)
        losses = engine.means([seed, 1, 0, 0], index, batch, np.arange(len(factors)), 1)
        gram, along = gram + columns @ columns.T, along + columns @ losses
    fits = np.zeros((len(DEGREES), len(terms)))
    for fit, degree in zip(fits, DEGREES, strict=True):
        size = sum(len(term) <= degree for term in terms)
        fit[:size] = np.linalg.solve(gram[:size, :size], along[:size])
    pool = _blocks(engine, seed, 2, int(np.clip(10 * payoffs, 1e6, 3e6)))
    losses = np.hstack([fits @ design(part) for *_, y in pool for part in np.array_split(y, 10)])
    return np.array([var_es(np.sort(row), case.alpha) for row in losses])


def nested(case, payoffs, seed):
    """VaR and ES by plain nesting, for each number of paths from 4 to 4,096 by factors of 2."""
    engine, pairs = case.model._engine(), []
    for paths in 2 ** np.arange(2, 13):
        means = [
            engine.means([seed, 1, paths, 0], index, batch, np.arange(len(batch)), paths)
            for index, batch, _ in _blocks(engine, seed, 0, payoffs // paths)
        ]
        pairs.append(var_es(np.sort(np.concatenate(means)), case.alpha))
    return np.array(pairs)
