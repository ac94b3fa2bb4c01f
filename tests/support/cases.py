"""Losses with known VaR and ES, shared by the tests and the benchmarks."""

import math
from typing import NamedTuple

import numpy as np
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import mlsa_rs as mlsa


class Case(NamedTuple):
    model: object
    alpha: float
    var: float
    es: float
    #: What plain nested Monte Carlo costs at rtol 0.5% when an oracle picks its two sample sizes:
    #: 2.6 v b / e^3, with v one exact sample's variance, b / K the bias, and e = tolerance / 1.96.
    plain_cost: float | None = None

    @property
    def truth(self):
        return np.array([self.var, self.es])

    def covered(self, result):
        """Whether the result's intervals hold the true VaR, and the true ES."""
        intervals = result.confidence_interval()
        pairs = zip((intervals.var, intervals.es), self.truth, strict=True)
        return np.array([low <= true <= high for (low, high), true in pairs])


def normal_pair(alpha, spread=1.0):
    z = ndtri(alpha)
    return spread * z, spread * stats.norm.pdf(z) / (1 - alpha)


def student_pair(alpha, degrees):
    q = stats.t.ppf(alpha, degrees)
    if degrees <= 1:
        return q, math.inf
    return q, stats.t.pdf(q, degrees) * (degrees + q * q) / (degrees - 1) / (1 - alpha)


def monotone_pair(alpha, loss):
    """VaR and ES of an increasing function of one standard normal."""
    z = ndtri(alpha)
    return float(loss(z)), integrate.quad(lambda y: loss(y) * stats.norm.pdf(y), z, 12)[0] / (
        1 - alpha
    )


def discrete_pair(alpha, values, chances):
    """VaR and ES of a law on ascending values."""
    var = values[np.searchsorted(np.cumsum(chances), alpha)]
    return var, var + chances @ np.maximum(values - var, 0) / (1 - alpha)


def gridded_pair(alpha, loss):
    """VaR and ES of any function of one standard normal."""
    edges = np.linspace(-8, 8, 2_000_001)
    values = loss((edges[1:] + edges[:-1]) / 2)
    order = np.argsort(values)
    return discrete_pair(alpha, values[order], np.diff(ndtr(edges))[order])


def normals(rng, n):
    return rng.standard_normal(n)


def noisy(loss, noise, outer=normals):
    """The model whose payoff is loss(y) plus normal noise."""
    return mlsa.Model(
        outer,
        lambda rng, y, k: loss(y)[:, None] + noise * rng.standard_normal((len(y), k)),
        exact=loss,
    )


# The paper's swap: its payoff is SWAP_SPREAD * Y plus normal noise of variance SWAP_NOISE.
SWAP_SPREAD, SWAP_NOISE = 2.115106, 83.751065


def nested_swap(alpha, draws):
    """VaR and ES of the mean of `draws` payoffs, which is normal. Zero means the exact loss."""
    return np.array(
        normal_pair(alpha, math.sqrt(SWAP_SPREAD**2 + (SWAP_NOISE / draws if draws else 0)))
    )


def numpy_swap(unit=1.0, shift=0.0):
    return noisy(lambda y: shift + unit * SWAP_SPREAD * y, unit * math.sqrt(SWAP_NOISE))


# A put, after Broadie, Du and Moallemi (2011), and a digital on the same stock.
LEFT, PUT_PRICE = 0.25 - 1 / 52, 1.6691197427


def stock(rng, n):
    return 100 * np.exp(0.06 / 52 + 0.2 * math.sqrt(1 / 52) * rng.standard_normal(n))


def final_stock(rng, spot, k):
    return spot[:, None] * np.exp(
        0.01 * LEFT + 0.2 * math.sqrt(LEFT) * rng.standard_normal((len(spot), k))
    )


def put_inner(rng, spot, k):
    return PUT_PRICE - math.exp(-0.03 * LEFT) * np.maximum(95 - final_stock(rng, spot, k), 0)


def put_exact(spot):
    low = (np.log(spot / 95) + 0.01 * LEFT) / (0.2 * math.sqrt(LEFT))
    value = 95 * math.exp(-0.03 * LEFT) * ndtr(-low) - spot * ndtr(-low - 0.2 * math.sqrt(LEFT))
    return PUT_PRICE - value


class NestedBook(mlsa.models.OptionBook):
    """A book that `estimate` values by paths alone, as it would one with no formulas."""

    def _estimating(self, contributions):
        return self._engine()


def barrier_book(count, kind=NestedBook):
    """The books of Liang, Luo and Zhang (INFORMSJoC/2023.0118), valued today at their full term."""
    assets = {"asset": range(count), "spot": 100, "volatility": 0.2, "drift": 0.08}
    option = {"kind": "up_and_out_call", "maturity": 1 / 12, "quantity": 1, "barrier": 120}
    positions = [{"asset": a, "strike": k, **option} for a in range(count) for k in (90, 100, 110)]
    return kind(positions, assets, rate=0.05, horizon=1 / 52, correlation=0.3)


def call_book(count, kind=NestedBook):
    """The book of Lai, Liu, Zhang and Zhang (INFORMSJoC/2023.0394)."""
    assets = {"asset": range(count), "spot": 100, "volatility": 0.15, "drift": 0.08}
    option = {"kind": "call", "maturity": 1, "quantity": 1}
    positions = [{"asset": a, "strike": k, **option} for a in range(count) for k in (90, 100, 110)]
    return kind(positions, assets, rate=0.05, horizon=0.06, correlation=0.3)


PUT = mlsa.Model(stock, put_inner, exact=put_exact)


def _stock_at_horizon(y):
    return (100 * math.exp(0.06 / 52 + 0.2 * math.sqrt(1 / 52) * y[0]),)


@mlsa.jit(1, 1, prepare=_stock_at_horizon)
def jit_put(spot, z):
    move = 0.01 * LEFT + 0.2 * math.sqrt(LEFT) * z[0]
    # e^x >= 1 + x, which spares most paths their exponential.
    if spot[0] * (1 + move) >= 95:
        return PUT_PRICE
    return PUT_PRICE - math.exp(-0.03 * LEFT) * max(95 - spot[0] * math.exp(move), 0.0)


@mlsa.jit(1, 1, prepare=lambda y: (math.log(0.8) + 0.06 / 52 + 0.2 * math.sqrt(1 / 52) * y[0],))
def jit_digital(moneyness, z):
    return 100.0 * (moneyness[0] + 0.01 * LEFT + 0.2 * math.sqrt(LEFT) * z[0] > 0)


STANDARD = {
    "swap 85%": Case(mlsa.models.BachelierSwap(), 0.85, 2.192166, 3.287703, 3.2e9),
    "swap 99.5%": Case(mlsa.models.BachelierSwap(), 0.995, 5.448151, 6.116777, 6.5e9),
    "option": Case(mlsa.models.QuadraticOption(), 0.975, 2.011943, 2.901128, 1.3e9),
    "put": Case(jit_put, 0.99, 1.220534, 1.298791, 1.2e9),
    "digital": Case(jit_digital, 0.99, 5.315923, 6.541658, 3.7e10),
}

PORTFOLIOS = {
    # Boumezoued et al., arXiv 2510.18995, print the VaR as 252.76.
    "life": Case(mlsa.models.ParticipatingLife(), 0.995, 252.7587, 285.8128),
    "barriers, 1 asset": Case(barrier_book(1), 0.9, 5.1027, 6.4921),
    "barriers, 10 assets": Case(barrier_book(10), 0.9, 31.163, 41.166),
    # The ES is published, and the VaR recomputed from the closed form, to 0.04.
    "calls, 20 assets": Case(call_book(20), 0.95, 121.63, 150.07),
}


#: The same books as users have them: valued by their formulas.
BOOKS = {
    f"{name}, by formula": PORTFOLIOS[name]._replace(model=book(count, mlsa.models.OptionBook))
    for name, book, count in (
        ("barriers, 1 asset", barrier_book, 1),
        ("barriers, 10 assets", barrier_book, 10),
        ("calls, 20 assets", call_book, 20),
    )
}


def _factors(count):
    return lambda rng, n: rng.standard_normal((n, count))


def _student(degrees):
    return lambda rng, n: rng.standard_t(degrees, n)


def _same(y):
    return y


def _student_inner(rng, y, k):
    return y[:, None] + 2 * rng.standard_t(3, (len(y), k))


def _uneven_inner(rng, y, k):
    return y[:, None] + 2 * np.exp(-0.5 * y[:, None]) * rng.standard_normal((len(y), k))


def _growing_inner(rng, y, k):
    return y[:, None] + (0.2 + y[:, None] ** 2) * rng.standard_normal((len(y), k))


def _spike(y):
    return y + 6 * np.exp(-0.5 * ((y + 0.5) / 0.003) ** 2)


def _hidden(y):
    """A standard normal of which no smooth function of y tells anything."""
    return ndtri(np.clip(1000 * y % 1, 1e-12, 1 - 1e-12))


_BLEND = np.linspace(1, 2, 50) / np.linalg.norm(np.linspace(1, 2, 50))

AWKWARD = {
    "billions": Case(numpy_swap(1e9), 0.99, *normal_pair(0.99, 1e9 * SWAP_SPREAD)),
    "millionths": Case(numpy_swap(1e-6), 0.99, *normal_pair(0.99, 1e-6 * SWAP_SPREAD)),
    "negative VaR": Case(noisy(lambda y: y - 6, 3), 0.95, *(np.array(normal_pair(0.95)) - 6)),
    "t(4) outer": Case(noisy(_same, 3, _student(4)), 0.975, *student_pair(0.975, 4)),
    "t(3) inner": Case(mlsa.Model(normals, _student_inner), 0.99, *normal_pair(0.99)),
    "noise in the body": Case(mlsa.Model(normals, _uneven_inner), 0.99, *normal_pair(0.99)),
    "noise in the tail": Case(mlsa.Model(normals, _growing_inner), 0.99, *normal_pair(0.99)),
    "50 factors": Case(noisy(lambda y: y @ _BLEND, 3, _factors(50)), 0.975, *normal_pair(0.975)),
    "no noise": Case(
        mlsa.Model(normals, lambda rng, y, k: np.repeat(y[:, None], k, 1)), 0.99, *normal_pair(0.99)
    ),
    "exact only": Case(mlsa.Model(normals, exact=_same), 0.99, *normal_pair(0.99)),
    "put 90%": Case(jit_put, 0.9, 0.85939, 1.03164),
    "put 99.9%": Case(jit_put, 0.999, 1.39018, 1.43369),
}


def _bent(loss, noise, alpha):
    return Case(noisy(loss, noise), alpha, *gridded_pair(alpha, loss))


#: Models that mislead the proxy.
TRAPS = {
    "spike": _bent(_spike, 3, 0.99),
    "3 of 200 factors": Case(
        noisy(lambda y: y[:, [3, 70, 150]].sum(axis=1) / 3**0.5, 3, _factors(200)),
        0.95,
        *normal_pair(0.95),
    ),
    "unlearnable": Case(noisy(_hidden, 3), 0.975, *normal_pair(0.975)),
}


def _ridge(y):
    """The worst losses lie on a narrow ridge in the middle of the scenarios, as near a barrier."""
    return 0.3 * y + 2 * np.maximum(1 - np.abs(y - 0.5) / 0.3, 0)


#: The cases on which `estimate` meets least-squares Monte Carlo.
BUDGET = {
    **STANDARD,
    **PORTFOLIOS,
    "bends": Case(noisy(_ridge, 4), 0.95, 1.67650, 1.91345),
    # No regression finds a fifth of this loss's variance.
    "hidden": Case(
        noisy(lambda y: y + 0.5 * _hidden(1000 * y), 3), 0.99, *normal_pair(0.99, 1.25**0.5)
    ),
}


def _kinked(slope, noise_above=1.0):
    """A loss whose slope, or whose inner noise, changes exactly at its 97.5% VaR."""
    knot = ndtri(0.975)

    def inner(rng, y, k):
        above, z = (y > knot)[:, None], rng.standard_normal((len(y), k))
        return np.where(above, knot + slope * (y[:, None] - knot) + noise_above * z, y[:, None] + z)

    model = mlsa.Model(normals, inner)
    return Case(model, 0.975, knot, knot + slope * (normal_pair(0.975)[1] - knot))


def _rare(chance, size):
    """A loss whose only inner noise is a rare payoff."""

    def inner(rng, y, k):
        return y[:, None] + size * ((rng.random((len(y), k)) < chance) - chance)

    return Case(mlsa.Model(normals, inner), 0.95, *normal_pair(0.95))


#: Losses that have a density, but not a smooth one, and payoffs that are far from normal.
ROUGH = {
    "density halves at the VaR": _kinked(2),
    "density triples at the VaR": _kinked(1 / 3),
    "noise jumps at the VaR": _kinked(1, 5.0),
    "floor just below the VaR": _bent(lambda y: np.maximum(y, 1.56), 0.03, 0.95),
    "gap below the VaR": _bent(lambda y: y + (y > 1.5), 1, 0.95),
    "one payoff in 100 is a gain": _rare(0.01, -100),
    "one payoff in 1,000 is a loss": _rare(0.001, 100),
}

_COUNTS = np.arange(201)
_DEFAULTS = discrete_pair(0.99, _COUNTS, stats.binom.pmf(_COUNTS, 200, 0.05))


def _defaults(rng, n):
    return rng.binomial(200, 0.05, n)


def _gap(width):
    return lambda y: y + width * (y > ndtri(0.95))


def _gap_pair(width):
    var, es = normal_pair(0.95)
    return var, es + width


#: Losses with no density at the VaR, or no variance beyond it, each with a word of the diagnosis.
UNFIT = {
    "default count": (Case(noisy(_same, 0, _defaults), 0.99, *_DEFAULTS), "atom"),
    "noisy default count": (Case(noisy(_same, 5, _defaults), 0.99, *_DEFAULTS), "atom"),
    "rounded loss": (_bent(lambda y: np.floor(5 * y), 4, 0.99), "atom"),
    "capped": (Case(noisy(lambda y: np.minimum(y, 1.5), 0), 0.99, 1.5, 1.5), "atom"),
    "noisy capped": (Case(noisy(lambda y: np.minimum(y, 1.5), 1), 0.99, 1.5, 1.5), "atom"),
    "constant": (Case(noisy(lambda y: 0 * y + 3, 0), 0.99, 3, 3), "constant"),
    "noisy constant": (Case(noisy(lambda y: 0 * y + 3, 1), 0.99, 3, 3), "constant"),
    "gap": (Case(noisy(_gap(1), 1), 0.95, *_gap_pair(1)), "gap"),
    "narrow gap": (Case(noisy(_gap(0.15), 1), 0.95, *_gap_pair(0.15)), "gap"),
    "zero VaR": (
        Case(
            noisy(lambda y: y - ndtri(0.95), 1), 0.95, *(np.array(normal_pair(0.95)) - ndtri(0.95))
        ),
        "atol",
    ),
    "no ES variance": (
        Case(noisy(_same, 1, _student(1.8)), 0.95, *student_pair(0.95, 1.8)),
        "heavy",
    ),
    "no ES mean": (Case(noisy(_same, 1, _student(1)), 0.95, *student_pair(0.95, 1)), "heavy"),
}


def _black_put(spot, strike, spread):
    high = np.log(spot / strike) / spread + spread / 2
    return strike * ndtr(spread - high) - spot * ndtr(-high)


def _puts(count, alpha, var, es):
    """Short puts of uneven size on correlated stocks, with nothing to damp the payoffs' noise."""
    sizes, strikes = np.linspace(0.3, 2, count), np.linspace(110, 85, count)

    def outer(rng, n):
        y = 0.8 * rng.standard_normal((n, count)) + 0.6 * rng.standard_normal((n, 1))
        return 100 * np.exp(0.06 * y)

    def inner(rng, spots, k):
        shocks = 0.25 * rng.standard_normal((len(spots), k, count)) - 0.25**2 / 2
        return np.maximum(strikes - spots[:, None] * np.exp(shocks), 0) @ sizes - today

    today = _black_put(100, strikes, 0.25) @ sizes
    model = mlsa.Model(outer, inner, exact=lambda y: _black_put(y, strikes, 0.25) @ sizes - today)
    return Case(model, alpha, var, es)


def _skewed(loss, noise, factors):
    """The model whose payoff is loss(y) plus centred lognormal noise of skewness 6.2."""

    def inner(rng, y, k):
        lognormal = np.exp(rng.standard_normal((len(y), k)))
        return loss(y)[:, None] + noise * (lognormal - math.e**0.5) / (math.e**2 - math.e) ** 0.5

    return mlsa.Model(_factors(factors), inner, exact=loss)


def _knock_out(y):
    """A short call that dies at a barrier, beside a small hedge."""
    return 0.2 * y[:, 1] + np.maximum(y[:, 0] + 1, 0) * ndtr((1.5 - y[:, 0]) / 0.15)


def _mixed(y):
    return y[:, 0] * (1 + 0.4 * y[:, 1]) + 0.5 * np.maximum(y[:, 2], 0) + 0.3 * np.sin(2 * y[:, 3])


_UNEVEN = np.cos(np.arange(20)) / np.linalg.norm(np.cos(np.arange(20)))

#: Several factors, skewed payoffs and barriers. The true values are from 400 million exact losses.
VARIED = {
    "puts, 5 stocks": _puts(5, 0.99, 22.681, 26.429),
    "puts, 15 stocks": _puts(15, 0.995, 70.873, 80.567),
    "knock-out": Case(_skewed(_knock_out, 2, 2), 0.975, 2.20623, 2.32756),
    "interactions": Case(_skewed(_mixed, 4, 6), 0.99, 3.1311, 3.7410),
    "worst of 3": Case(_skewed(lambda y: y.max(axis=1), 3, 3), 0.995, 2.9350, 3.2228),
    "20 noisy factors": Case(_skewed(lambda y: y @ _UNEVEN, 5, 20), 0.99, *normal_pair(0.99)),
}


_BARRIERS = ["up_and_in_", "up_and_out_", "down_and_in_", "down_and_out_"]
#: The styles of a random book's options. Each entry is equally likely.
MIXES = {
    "every kind": ["", "", "digital_", "asian_", *_BARRIERS],
    "plain": [""],
    "barriers and digitals": ["digital_", *_BARRIERS],
    "a sixth Asian": ["", "", "digital_", "asian_", "up_and_out_", "down_and_in_"],
    "half Asian": ["", "asian_"],
}


def random_book(options, assets, mix="every kind"):
    """A book of calls and puts, long and short, with monthly maturities up to two years."""
    rng, styles = np.random.default_rng(0), MIXES[mix]
    kinds = [rng.choice(styles) + rng.choice(["call", "put"]) for _ in range(options)]
    away = rng.uniform(0.1, 0.3, options)
    barriers = 100 * np.where([kind.startswith("up") for kind in kinds], 1 + away, 1 - away)
    positions = {
        "asset": rng.integers(assets, size=options),
        "kind": kinds,
        "strike": rng.uniform(85, 115, options),
        "maturity": rng.integers(1, 25, options) / 12,
        "quantity": rng.integers(-10, 11, options),
        "barrier": np.where(["_and_" in kind for kind in kinds], barriers, np.nan),
        "fixings": [12 if "asian" in kind else None for kind in kinds],
    }
    table = {
        "asset": range(assets),
        "spot": 100,
        "volatility": rng.uniform(0.15, 0.4, assets),
        "drift": 0.06,
    }
    return mlsa.models.OptionBook(positions, table, rate=0.03, horizon=10 / 250, correlation=0.3)
