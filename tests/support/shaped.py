"""Losses shaped like those of real books: paths, many names, codes, and skewed noise.

Their true values come from sorting the exact losses of 20 million scenarios:
`python benches/truths.py`.
"""

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri

import mlsa_rs as mlsa
from cases import Case, discrete_pair, monotone_pair, noisy, normal_pair, student_pair

_DRAWS = np.random.default_rng(19)


def _put(spot, strike, sd):
    """Black and Scholes at a zero rate. `sd` is that of the logarithm at maturity."""
    above = np.log(spot / strike) / sd
    return strike * ndtr(sd / 2 - above) - spot * ndtr(-sd / 2 - above)


def _growth(rng, sd, shape):
    return rng.lognormal(-np.square(sd) / 2, sd, shape)


def _factors(count, correlation=0.0):
    def outer(rng, n):
        z = rng.standard_normal((n, count + 1))
        return correlation**0.5 * z[:, :1] + (1 - correlation) ** 0.5 * z[:, 1:]

    return outer


def _path(steps, sd):
    return lambda rng, n: np.cumprod(_growth(rng, sd, (n, steps)), axis=1)


def _put_on(outer, spot, strike, sd):
    """A put whose spot and strike are functions of the scenario."""

    def inner(rng, y, k):
        ends = spot(y)[:, None] * _growth(rng, sd, (len(y), k))
        return np.maximum(strike(y)[:, None] - ends, 0)

    return mlsa.Model(outer, inner, exact=lambda y: _put(spot(y), strike(y), sd))


def _ratchet():
    """A guarantee of 95% of a fund's highest value in 36 months."""
    return _put_on(
        _path(36, 0.06), lambda y: y[:, -1], lambda y: 0.95 * y.max(axis=1, initial=1), 0.3
    )


def _hedge_error(steps=40, sd=0.035):
    """A sold call, hedged at each step. The inner paths estimate the deltas."""
    left = sd * np.sqrt(steps - np.arange(steps))

    def sides(y):
        before = np.hstack([np.ones((len(y), 1)), y[:, :-1]])
        return before, y - before, np.maximum(y[:, -1] - 1, 0) - _put(1, 1, left[0])

    def inner(rng, y, k):
        before, moves, unhedged = sides(y)
        growth = _growth(rng, left, (len(y), k, steps))
        deltas = growth * (growth * before[:, None] > 1)
        return 100 * (unhedged[:, None] - np.einsum("nks,ns->nk", deltas, moves))

    def exact(y):
        before, moves, unhedged = sides(y)
        return 100 * (unhedged - (ndtr(np.log(before) / left + left / 2) * moves).sum(axis=1))

    return mlsa.Model(_path(steps, sd), inner, exact=exact)


def _skewed_funds():
    """Guarantees on three funds, under further noise with a skewness of 2.5."""
    loadings = _DRAWS.standard_normal((12, 6)) * (_DRAWS.random((12, 6)) < 0.5)
    loadings /= np.linalg.norm(loadings, axis=0)

    def funds(y):
        moved = y @ loadings
        return 115 * np.exp(0.22 * moved[:, :3]), 0.25 * np.exp(0.2 * moved[:, 3:])

    def inner(rng, y, k):
        spots, sds = funds(y)
        ends = spots[:, None] * _growth(rng, sds[:, None], (len(y), k, 3))
        further = 160 * (rng.gamma(0.64, 1, (len(y), k)) - 0.64)
        return np.maximum(100 - ends, 0).sum(axis=2) + further

    def exact(y):
        spots, sds = funds(y)
        return _put(spots, 100, sds).sum(axis=1)

    return mlsa.Model(_factors(12), inner, exact=exact)


def _loans(count=150):
    """A loan is lost if its borrower is past a threshold now, or gets there later."""
    sizes, edges = _DRAWS.gamma(0.8, 2, count), ndtri(_DRAWS.uniform(0.003, 0.03, count))

    def chances(y):
        return np.maximum(ndtr((edges - y) / 1.3), y < edges)

    def inner_mean(rng, y, k):
        return rng.binomial(k, chances(y)) @ sizes / k

    return mlsa.Model(
        _factors(count, 0.25), inner_mean=inner_mean, exact=lambda y: chances(y) @ sizes
    )


def _straddles(sectors=8, names=10):
    """Sold straddles on stocks that move together only within their sector."""
    vols = _DRAWS.uniform(0.15, 0.5, sectors * names)
    within, premium = _factors(names, 0.25), 2 * _put(1, 1, 0.3 * vols).sum()

    def outer(rng, n):
        return np.exp(0.18 * vols * within(rng, n * sectors).reshape(n, -1))

    def inner(rng, y, k):
        ends = y[:, None] * _growth(rng, 0.24 * vols, (len(y), k, len(vols)))
        return np.abs(ends - 1).sum(axis=2) - premium

    def exact(y):
        return (2 * _put(y, 1, 0.24 * vols) + y - 1).sum(axis=1) - premium

    return mlsa.Model(outer, inner, exact=exact)


def _worst_of(count=8):
    return _put_on(
        _factors(count, 0.4),
        lambda y: np.exp(0.25 * y.min(axis=1)),
        lambda y: np.full(len(y), 0.8),
        0.45,
    )


def _rating_code(codes=6):
    """The first factor is a code, and each code has sensitivities of its own."""
    slopes = _DRAWS.standard_normal((codes, 3))

    def outer(rng, n):
        return np.column_stack([rng.integers(codes, size=n), rng.standard_normal((n, 3))])

    return noisy(lambda y: np.sum(slopes[y[:, 0].astype(int)] * y[:, 1:], axis=1), 5, outer)


SHAPED = {
    "ratchet": Case(_ratchet(), 0.99, 0.665365, 0.735661),
    "hedge error": Case(_hedge_error(), 0.95, 1.97543, 2.78374),
    "skewed funds": Case(_skewed_funds(), 0.995, 59.7364, 65.5699),
    "150 loans": Case(_loans(), 0.995, 82.6437, 95.1164),
    "80 straddles": Case(_straddles(), 0.99, 0.648999, 0.776116),
    "worst of 8": Case(_worst_of(), 0.99, 0.343021, 0.370768),
    "rating code": Case(_rating_code(), 0.99, 3.42622, 4.10117),
}


def linear(count, noise, alpha):
    weights = np.cos(np.arange(count))
    weights /= np.linalg.norm(weights)
    return Case(noisy(lambda y: y @ weights, noise, _factors(count)), alpha, *normal_pair(alpha))


def _convex(y):
    return np.exp(y / 3)


_EVEN = np.full(10, 10**-0.5)

#: Smooth losses of 1 to 200 factors.
SMOOTH = {
    "1 factor": linear(1, 3, 0.99),
    "5 factors": linear(5, 3, 0.975),
    "10 factors, convex": Case(
        noisy(lambda y: _convex(y @ _EVEN), 2, _factors(10)), 0.99, *monotone_pair(0.99, _convex)
    ),
    "50 factors, noise 5": linear(50, 5, 0.99),
    "200 factors": linear(200, 3, 0.99),
}


def _steeper(y):
    return y + 3 * np.maximum(y - ndtri(0.9), 0)


_COUNTS = np.arange(101)
_STEPS = np.arange(-30, 31)

#: More losses on which an interval must not be trusted unless it holds.
DISGUISED = {
    "hidden heavy tail": Case(
        noisy(lambda y: stats.t.ppf(1e4 * y % 1, 1.5), 3, lambda rng, n: rng.random(n)),
        0.99,
        *student_pair(0.99, 1.5),
    ),
    "hidden kink": Case(
        noisy(lambda y: _steeper(ndtri(1e4 * y % 1)), 0.5, lambda rng, n: rng.random(n)),
        0.9,
        *monotone_pair(0.9, _steeper),
    ),
    "exponential misfit": Case(
        noisy(lambda y: y[:, 0] - 0.6 * np.log1p(-(1e5 * y[:, 1] % 1)), 2, _factors(2)),
        0.99,
        _VAR := stats.exponnorm.ppf(0.99, 0.6),
        stats.exponnorm.expect(args=(0.6,), lb=_VAR) / 0.01,
    ),
    "count under noise 1": Case(
        noisy(lambda y: y, 1, lambda rng, n: rng.binomial(100, 0.08, n).astype(float)),
        0.99,
        *discrete_pair(0.99, _COUNTS, stats.binom.pmf(_COUNTS, 100, 0.08)),
    ),
    "rounded under noise 1": Case(
        noisy(lambda y: np.floor(4 * y), 1),
        0.975,
        *discrete_pair(0.975, _STEPS, ndtr((_STEPS + 1) / 4) - ndtr(_STEPS / 4)),
    ),
}


def _given(loss, noise, size):
    rows = np.random.default_rng(0).standard_normal(size)
    pair = discrete_pair(0.99 - 1e-9, np.sort(loss(rows)), np.full(size, 1 / size))
    return Case(noisy(loss, noise, rows), 0.99, *pair)


#: Given sets, whose own VaR and ES are wanted.
GIVEN = {
    "given, with a misfit": _given(lambda y: y + 0.2 * np.sin(1e4 * y), 3, 8000),
    "given, rounded": _given(lambda y: np.floor(3 * y + np.sin(1e4 * y) / 2), 0.7, 50_000),
}
