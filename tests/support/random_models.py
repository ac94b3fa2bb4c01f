"""A random model from a seed, with its true VaR and ES, and a route by which to run it.

Its scenarios are a table, so the truth is a sort. A sampled model draws rows of a large table. A
mean of k paths is drawn from its own law, so a payoff costs nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

import mlsa_rs as mlsa
from nested import finish, own_pair, tilted_pair, weighted_pair

ROUTES = (
    "given",
    "sampled",
    "job",
    "two requests",
    "one request",
    "one request, proxy",
    "assess",
    "tolerance",
)
_WIDTHS = {1: 14, 2: 14, 3: 14, 5: 16, 8: 14, 12: 12, 25: 9, 60: 4, 150: 2, 500: 1}
_LEVELS = {0.9: 1, 0.95: 2, 0.975: 2, 0.99: 4, 0.995: 4, 0.999: 1}
#: The most numbers in a table, and the fewest of its rows in the tail if it stands for a law.
_NUMBERS, _TAIL_ROWS = 6e6, 300
#: The normal scores over which a tilt goes on growing.
_SCORES = np.linspace(-3.5, 3.5, 29)


def _one_of(rng, odds):
    chances = np.array(list(odds.values()), float)
    return list(odds)[rng.choice(len(odds), p=chances / chances.sum())]


def _between(rng, low, high):
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _factors(rng, law, rows, width):
    """Columns with a variance of about one."""
    z = rng.standard_normal((rows, width))
    if law == "heavy":
        return z / np.sqrt(rng.chisquare(6, (rows, width)) / 4)
    if law == "skewed":
        return np.expm1(0.4 * z) / 0.45
    if law == "correlated":
        return 0.8 * z + 0.6 * rng.standard_normal((rows, 1))
    if law == "path":
        return np.cumsum(z, axis=1) / math.sqrt(max(width / 2, 1))
    return z


def _direction(rng, y):
    """A mix of a few columns, or of all of them, with a variance of one."""
    weights = rng.standard_normal(y.shape[1])
    weights[rng.permutation(y.shape[1])[rng.choice([1, 3, y.shape[1]]) :]] = 0
    return weights / (y[:5000] @ weights).std()


def _piece(rng, kind, y, alpha):
    """A part of the loss, as a function of the continuous factors."""
    a, b = _direction(rng, y), _direction(rng, y)
    size, place = rng.uniform(0.5, 1.5), rng.uniform(-1, 2)
    some = rng.permutation(y.shape[1])[:6]
    strike, steep = rng.uniform(1.3, 2.6), rng.uniform(2, 8)
    narrow = _between(rng, 0.01, 0.3)
    return {
        "line": lambda y: size * (y @ a),
        "guarantee": lambda y: size * np.logaddexp(0, 2 * (y @ a - place)),
        "far option": lambda y: steep * np.maximum(y @ a - strike, 0),
        "product": lambda y: 0.4 * size * (y @ a) * (y @ b),
        "worst of": lambda y: size * y[:, some].max(axis=1),
        "kink": lambda y: size * np.maximum(y @ a - ndtri(alpha), 0) + 0.5 * (y @ a),
        "jump": lambda y: size * (y @ a > place),
        "cap": lambda y: size * np.minimum(y @ a, place),
        "ridge": lambda y: 2 * size * np.exp(-(((y @ a - place + 0.5) / narrow) ** 2)),
    }[kind]


def _unexplained(rng, kind, alpha):
    """A part of the loss that no regression finds, as a function of a uniform."""
    size, sigma = _between(rng, 0.15, 0.8), rng.uniform(0.5, 1.2)
    rare, large = (1 - alpha) * _between(rng, 0.3, 3), _between(rng, 5, 200)
    return {
        "normal misfit": lambda u: size * ndtri(u),
        "skewed losses": lambda u: -size * np.log(u),
        "skewed gains": lambda u: -size * np.exp(sigma * ndtri(u)),
        "rare gains": lambda u: -large * (u < rare),
    }[kind]


@dataclass(frozen=True)
class Noise:
    """One payoff's noise: normal, or a centred gamma with this skewness."""

    size: float
    skewness: float
    #: Its standard deviation is `size` at the median loss, and this many times that at the VaR.
    growth: float
    median: float
    var: float

    def of_means(self, rng, losses, paths):
        place = np.clip((losses - self.median) / (self.var - self.median), -0.5, 2)
        sd = self.size * self.growth**place / np.sqrt(paths)
        if not self.skewness:
            return sd * rng.standard_normal(len(losses))
        shape = np.broadcast_to(4 * paths / self.skewness**2, len(losses))
        return np.sign(self.skewness) * sd * (rng.gamma(shape) - shape) / np.sqrt(shape)


class RandomModel:
    """`traits` names what it was made of. `run()` gives a result for the true pair `truth`."""

    def __init__(self, seed, *, always_large=False):
        self.seed, self.route = seed, ROUTES[seed % len(ROUTES)]
        rng = self._rng = np.random.default_rng([seed, 2311])
        self.alpha, self._width = _one_of(rng, _LEVELS), _one_of(rng, _WIDTHS)
        self.budget = _one_of(rng, {10_000: 2, 30_000: 2, 100_000: 3})
        self.is_sampled = self.route == "sampled" or (self.route == "tolerance" and seed % 16 < 8)
        rows = _one_of(rng, {2000: 1, 5000: 2, 10_000: 3, 20_000: 2, 50_000: 1})
        rows = min(rows, 20_000) if self.route == "assess" else rows
        self._wanted_rows, is_large = rows, self.is_sampled or always_large
        rows = int(min(400_000 if is_large else rows, _NUMBERS / self._width))
        self.alpha = min(self.alpha, 1 - (_TAIL_ROWS if is_large else 10) / rows)
        law = _one_of(rng, {"normal": 4, "heavy": 2, "skewed": 1, "correlated": 2, "path": 1})
        self.table, self.traits = _factors(rng, law, rows, self._width), [law]
        self._add_pieces()
        self._add_flags()
        self._add_unexplained()
        self._add_wild_cell()
        self._add_weights()
        self.losses = self.exact(self.table)
        self._add_noise()

    def _add_pieces(self):
        odds = {"line": 2, "guarantee": 3, "far option": 3, "product": 2, "worst of": 2}
        odds |= {"kink": 1, "jump": 1, "cap": 1, "ridge": 0.5}
        kinds = [_one_of(self._rng, {"line": 3, "guarantee": 1, "worst of": 1})]
        kinds += [_one_of(self._rng, odds) for _ in range(self._rng.integers(4))]
        self._pieces = [_piece(self._rng, kind, self.table, self.alpha) for kind in kinds]
        self.traits += kinds

    def _add_flags(self):
        """Borrowers that rarely default. The first is large."""
        self._exposures = np.zeros(0)
        if self._rng.random() < 0.15:
            count = self._rng.choice([1, 1, 4, 20])
            chances = [(1 - self.alpha) * _between(self._rng, 0.1, 2) for _ in range(count)]
            flags = self._rng.random((len(self.table), count)) < chances
            self._exposures = np.append(self._rng.uniform(4, 15), self._rng.random(count - 1))
            self.table = np.column_stack([self.table, flags])
            self.traits.append("large borrower")

    def _add_unexplained(self):
        odds = {None: 14, "normal misfit": 2, "skewed losses": 1.5}
        kind = _one_of(self._rng, odds | {"skewed gains": 1.5, "rare gains": 1})
        self._hidden = _unexplained(self._rng, kind, self.alpha) if kind else np.zeros_like
        self.traits += [kind] * bool(kind)

    def _add_wild_cell(self):
        """A column that the loss ignores has one absurd value."""
        if not self.is_sampled and self._rng.random() < 0.08:
            column = self._rng.standard_normal(len(self.table))
            column[self._rng.integers(len(column))] = self._rng.choice([99999, -9999, 500])
            self.table = np.column_stack([self.table, column])
            self.traits.append("wild cell")

    def _add_weights(self):
        """The scenarios stand as if they had been drawn toward the tail."""
        self.weights = None
        if not self.is_sampled and self._rng.random() < 0.1:
            first = self._pieces[0](self.table[:, : self._width])
            tilt = self._rng.uniform(0.3, 3) * (first - first.mean()) / first.std()
            self.weights = np.exp(-np.clip(tilt, -12, 12))
            self.weights /= self.weights.min()
            self.traits.append("weights")

    def _add_noise(self):
        rng, (low, median, high) = self._rng, np.quantile(self.losses, [0.16, 0.5, 0.84])
        skewness = _one_of(rng, {0: 5, 2: 2, 5: 1, -2: 1})
        growth = _one_of(rng, {1: 6, 3: 2, 0.5: 1})
        size = (high - low) / 2 * _between(rng, 0.4, 5)
        var = np.quantile(self.losses, self.alpha)
        self.noise = Noise(size, skewness, growth, median, var)
        self.traits += ["skewed noise"] * bool(skewness) + ["growing noise"] * (growth > 1)

    def _explained(self, table, pieces):
        flags = table[:, self._width : self._width + len(self._exposures)]
        return sum(piece(table[:, : self._width]) for piece in pieces) + flags @ self._exposures

    def exact(self, table):
        uniform = np.clip(1e6 * table[:, 0] % 1, 1e-9, 1 - 1e-9)
        return self._explained(table, self._pieces) + self._hidden(uniform)

    def last_quarter(self, table):
        """The loss before its last piece was added."""
        return 0.95 * self._explained(table, self._pieces[:-1] or self._pieces)

    def inner_mean(self, rng, table, paths):
        losses = self.exact(table)
        return losses + self.noise.of_means(rng, losses, paths)

    @cached_property
    def truth(self):
        if self.weights is None:
            return own_pair(self.losses, self.alpha)
        return weighted_pair(self.losses, self.weights, self.alpha)

    def _model(self):
        def rows(rng, count):
            return self.table.take(rng.integers(len(self.table), size=count), axis=0)

        if self.is_sampled:
            return mlsa.Model(rows, inner_mean=self.inner_mean)
        return mlsa.Model(self.table, inner_mean=self.inner_mean, **self._counting)

    @property
    def _counting(self):
        """The argument that says how much each row counts."""
        return {"weights": self.weights}

    def _nested_run(self, rng, table, losses, paths, **more):
        every = losses.repeat(paths)
        drawn = (every + self.noise.of_means(rng, every, 1)).reshape(-1, paths)
        errors = drawn.std(axis=1, ddof=1) / math.sqrt(paths)
        return mlsa.Valuations(table, drawn.mean(axis=1), paths=paths, errors=errors, **more)

    def _job(self, rng, more):
        options = more | {"max_rounds": {"job": 6, "two requests": 2}.get(self.route, 1)}
        if self.route == "one request, proxy":
            options["proxy"] = self.last_quarter(self.table)
        elif self.route != "job":
            some = self.table[:2000]
            options["earlier"] = self._nested_run(rng, some, self.last_quarter(some), 40)
        options |= {"max_payoffs": self.budget, **self._counting, "rng": self.seed}
        return finish(mlsa.Job(self.table, self.alpha, **options), self.inner_mean)

    def run(self, **more):
        rng = np.random.default_rng([self.seed, 15333])
        if self.route == "assess":
            paths = int(rng.choice([10, 20, 50, 200]))
            run = self._nested_run(rng, self.table, self.losses, paths, **self._counting)
            return mlsa.assess(run, self.alpha, **more)
        if self.route not in ("given", "sampled", "tolerance"):
            return self._job(rng, more)
        goal = {"max_payoffs": self.budget}
        if self.route == "tolerance":
            noise = self.noise.size * self.noise.growth
            atol = 0.02 * self.losses.std() + 12 * noise / math.sqrt(self.budget)
            goal = {"rtol": 0.02, "atol": atol, "max_payoffs": 10 * self.budget}
        return mlsa.estimate(self._model(), self.alpha, rng=self.seed, workers=1, **goal, **more)


class WithThreshold(RandomModel):
    """The same with a threshold anywhere in the law. One in five has a floor or a cap there."""

    def __init__(self, seed):
        self._limits = -np.inf, np.inf
        super().__init__(seed)
        rng = np.random.default_rng([seed, 36])
        self.threshold = float(np.quantile(self.losses, ndtr(rng.uniform(-3, 3))))
        self.has_atom = rng.random() < 0.2
        if self.has_atom:
            share = rng.uniform(0.03, 0.95)
            self.threshold = float(np.quantile(self.losses, share))
            is_floor = rng.random() > share**2
            self._limits = (self.threshold, np.inf) if is_floor else (-np.inf, self.threshold)
            self.losses = self.exact(self.table)
        gaps = self.losses - self.threshold
        self.beyond = np.average([gaps > 0, np.maximum(gaps, 0)], axis=1, weights=self.weights)

    def exact(self, table):
        return np.clip(super().exact(table), *self._limits)


class Tilted(RandomModel):
    """The same, drawn toward the tail of last quarter's loss, with likelihood ratios."""

    def _add_weights(self):
        self.weights = None

    def __init__(self, seed):
        super().__init__(seed, always_large=True)
        rng = np.random.default_rng([seed, 37])
        self._shift = rng.uniform(0.3, 1) * ndtri(self.alpha)
        self._guesses = np.quantile(self.last_quarter(self.table), ndtr(_SCORES))
        self._norm = 1.0
        self._norm = np.mean(1 / self._ratio(self.table))
        self._edges = np.cumsum(1 / self._ratio(self.table))
        if not self.is_sampled:
            # No row comes twice, as none would from a law.
            chances = np.minimum(self._wanted_rows / len(self.table) / self._ratio(self.table), 1)
            kept = rng.random(len(chances)) < chances
            self.weights = kept.mean() / chances[kept]
            self.table, self.losses = self.table[kept], self.losses[kept]

    def _ratio(self, table):
        scores = np.interp(self.last_quarter(table), self._guesses, _SCORES)
        return self._norm * np.exp(-self._shift * scores)

    def _rows(self, rng, count):
        return self.table[self._edges.searchsorted(self._edges[-1] * rng.random(count))]

    @property
    def _counting(self):
        return {"likelihood_ratio": self.weights}

    @cached_property
    def truth(self):
        if self.is_sampled:
            return own_pair(self.losses, self.alpha)
        return tilted_pair(self.losses, self.weights, self.alpha)

    def _model(self):
        if not self.is_sampled:
            return super()._model()
        return mlsa.Model(self._rows, inner_mean=self.inner_mean, likelihood_ratio=self._ratio)
