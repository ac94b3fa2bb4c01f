"""A bank's losses with known answers: importance-sampled loans, and exposures through time."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import norm, qmc

import mlsa_rs as mlsa


def normal_tail(x, sd=1.0, mean=0.0):
    """P(X > x) and E(X - x)+ of a normal."""
    z = (x - mean) / sd
    return norm.sf(z), sd * (norm.pdf(z) - z * norm.sf(z))


def normal_risk(alpha):
    return np.array([norm.ppf(alpha), norm.pdf(norm.ppf(alpha)) / (1 - alpha)])


def shift_ratio(shift):
    """That of scenarios whose first number is a standard normal, drawn with this mean."""
    return lambda y: np.exp(shift**2 / 2 - shift * np.reshape(y, (len(y), -1))[:, 0])


def noisy(noise):
    return lambda rng, y, k: y[:, None] + noise * rng.standard_normal((len(y), k))


def shifted_normal(shift, noise=1.0):
    def outer(rng, n):
        return shift + rng.standard_normal(n)

    return mlsa.Model(outer, noisy(noise), likelihood_ratio=shift_ratio(shift))


@dataclass(frozen=True)
class Loans:
    """Loans in ten classes, and one large one. Each migrates in a year, by one common factor.

    A scenario is that factor, and each loan's rating or its own shock. The inner paths draw the
    defaults of the remaining years. Expected losses are multiples of a step, so the law is exact.
    """

    count: int = 500
    large: int = 40
    correlation: float = 0.2
    shift: float = 3.0
    rated: bool = True

    #: By rating, from the best to default: the chances of migrating there, and of a later default.
    MIGRATION = (0.05, 0.87, 0.07, 0.01)
    LATER = (0.01, 0.03, 0.12, 1.0)
    STEP = 0.01

    @property
    def sizes(self):
        return np.append(self.large, 1 + np.arange(self.count - 1) % 10 // 2)

    @property
    def _edges(self):
        return ndtri(np.cumsum(self.MIGRATION)[:-1])

    def _rate(self, y):
        latent = self.correlation**0.5 * y[:, :1] + (1 - self.correlation) ** 0.5 * y[:, 1:]
        return np.sum([latent > edge for edge in self._edges], axis=0)

    def outer(self, rng, n):
        y = rng.standard_normal((n, 1 + self.count))
        y[:, 0] += self.shift
        if self.rated:
            y[:, 1:] = self._rate(y)
        return y

    def inner(self, rng, y, k):
        """The losses of the large loan, and of all others."""
        ratings = y[:, 1:] if self.rated else self._rate(y)
        later = 0.1**0.5 * rng.standard_normal((len(y), k))
        losses = np.zeros((len(y), k, 2))
        for rating, chance in enumerate(self.LATER):
            chances = ndtr((ndtri(chance) + later) / 0.9**0.5)
            for size in np.unique(self.sizes):
                held = ((ratings == rating) & (self.sizes == size)).sum(axis=1)
                losses[..., int(size != self.large)] += size * rng.binomial(held[:, None], chances)
        return losses

    def model(self):
        ratio = shift_ratio(self.shift) if self.shift else None
        return mlsa.Model(self.outer, self.inner, parts=["large", "others"], likelihood_ratio=ratio)

    @functools.cache  # noqa: B019
    def truth(self, alpha):
        """VaR and ES, from the characteristic function given the common factor."""
        points = 2 ** math.ceil(math.log2(self.sizes.sum() / self.STEP))
        angles = -2j * np.pi * np.arange(points // 2 + 1) / points
        sizes, counts = np.unique(self.sizes, return_counts=True)
        waves = np.exp(np.multiply.outer(np.outer(sizes, self.LATER) / self.STEP, angles))
        nodes = np.linspace(-5, 7, 241)
        total = 0
        for node, weight in zip(nodes, norm.pdf(nodes) / norm.pdf(nodes).sum(), strict=True):
            below = ndtr(
                (self._edges - self.correlation**0.5 * node) / (1 - self.correlation) ** 0.5
            )
            each = np.diff(below, prepend=0, append=1) @ waves
            total += weight * np.prod(each ** counts[:, None], axis=0)
        chances = np.fft.irfft(total)
        losses = self.STEP * np.arange(points)
        var = losses[np.cumsum(chances).searchsorted(alpha)]
        return np.array([var, var + chances @ np.maximum(losses - var, 0) / (1 - alpha)])


def _call(spot, strike, sd):
    d = np.log(spot / strike) / sd + sd / 2
    return spot * ndtr(d) - strike * ndtr(d - sd)


def _grown(spot, sd, normals):
    return spot * np.exp(sd * normals - sd**2 / 2)


class Exposure:
    """A netting set's value at each time, by `exact` and by `inner`, of standard normal factors."""

    factors, life = 1, 5.0

    @property
    def times(self):
        return (self.life * np.arange(1, 21) / 21).tolist()

    def model(self, t):
        def outer(rng, n):
            return rng.standard_normal((n, self.factors))

        return mlsa.Model(outer, functools.partial(self.inner, t))

    def models(self):
        return {t: self.model(t) for t in self.times}

    @functools.cache  # noqa: B019
    def truth(self, t, alpha=0.95):
        """The EE and the PFE, on an even grid or on Sobol points."""
        if self.factors == 1:
            uniforms = (np.arange(2**21)[:, None] + 0.5) / 2**21
        else:
            uniforms = qmc.Sobol(self.factors, bits=40, seed=0).random(2**21)
        values = np.concatenate([self.exact(t, ndtri(it)) for it in np.split(uniforms, 64)])
        return np.array([np.maximum(values, 0).mean(), np.quantile(values, alpha)])


class Swap(Exposure):
    """It receives a normal short rate, and pays zero."""

    life = 10.0

    def exact(self, t, y):
        return (self.life - t) * t**0.5 * y[:, 0]

    def inner(self, t, rng, y, k):
        sd = ((self.life - t) ** 3 / 3) ** 0.5
        return self.exact(t, y)[:, None] + sd * rng.standard_normal((len(y), k))


class ForwardLessPut(Exposure):
    """A forward at 95, and a sold put at 90, on a stock at 100 with a volatility of 25%."""

    def exact(self, t, y):
        spot = _grown(100, 0.25 * t**0.5, y[:, 0])
        return spot - 95 - (_call(spot, 90, 0.25 * (self.life - t) ** 0.5) - spot + 90)

    def inner(self, t, rng, y, k):
        spot = _grown(100, 0.25 * t**0.5, y)
        last = _grown(spot, 0.25 * (self.life - t) ** 0.5, rng.standard_normal((len(y), k)))
        return last - 95 - np.maximum(90 - last, 0)


class NettingSet(Exposure):
    """A forward and a call on each of 20 stocks, long or short, which mature one after another."""

    factors = 20

    def __init__(self, seed=0):
        rng = np.random.default_rng(seed)
        self.vols = rng.uniform(0.15, 0.35, 20)
        self.ends = np.linspace(1.6, self.life, 20)
        self.forwards, self.calls = rng.normal(0, 1, (2, 20))
        self.strikes = rng.uniform(90, 120, 20)

    def _live(self, t, y):
        live = self.ends > t
        spots = _grown(100, self.vols[live] * t**0.5, y[:, live])
        return live, spots, self.vols[live] * (self.ends[live] - t) ** 0.5

    def exact(self, t, y):
        live, spots, sds = self._live(t, y)
        calls = _call(spots, self.strikes[live], sds)
        return (spots - 100) @ self.forwards[live] + calls @ self.calls[live]

    def inner(self, t, rng, y, k):
        live, spots, sds = self._live(t, y)
        last = _grown(spots[:, None], sds, rng.standard_normal((len(y), k, len(sds))))
        calls = np.maximum(last - self.strikes[live], 0)
        return (last - 100) @ self.forwards[live] + calls @ self.calls[live]


EXPOSURES = {"swap": Swap(), "forward less a put": ForwardLessPut(), "netting set": NettingSet()}
