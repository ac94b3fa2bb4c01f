"""The estimate and its interval once more, from docs/method.md alone, in plain NumPy.

It imports nothing of the package. Numbers in brackets are the page's equations. Where the package
has a formula for a mean under the working model, this has a sum over a grid.
"""

from types import SimpleNamespace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, ndtr, ndtri

#: Normal scores with their probabilities.
GRID = np.linspace(-6, 6, 121)
GRID_MASS = np.exp(-(GRID**2) / 2) / np.exp(-(GRID**2) / 2).sum()


def bell(z):
    return np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)


def tail_terms(loss, x, sd):
    """G with its first and second derivatives, each in a row for the VaR and one for the ES."""
    z = (loss - x) / sd
    return (
        np.array([ndtr(z), (loss - x) * ndtr(z) + sd * bell(z)]),
        np.array([bell(z) / sd, ndtr(z)]),
        np.array([-z * bell(z) / sd**2, bell(z) / sd]),
    )


class Mixture:
    """A law made of normals. `cut` is the probability above its VaR."""

    def __init__(self, means, variances, masses, p, cut):
        self.means, self.variances, self.masses, self.p, self.cut = means, variances, masses, p, cut
        self.sds, self.wider = np.sqrt(variances + 1e-24), min(4 * p, (1 + p) / 2)

    def plus(self, variance, means=(0.0,), shapes=(1.0,), chances=(1.0,)):
        """This loss plus an independent mixture of normals, scaled to this `variance`."""
        return Mixture(
            np.add.outer(self.means, np.sqrt(variance) * np.array(means)).ravel(),
            np.add.outer(self.variances, variance * np.array(shapes)).ravel(),
            np.outer(self.masses, chances).ravel(),
            self.p,
            self.cut,
        )

    def q(self, tail):
        ends = (self.means - 9 * self.sds).min(), (self.means + 9 * self.sds).max()
        return brentq(lambda y: self.masses @ ndtr((self.means - y) / self.sds) - tail, *ends)

    def risk(self):
        var = self.q(self.cut)
        excess = tail_terms(self.means, var, self.sds)[0][1] @ self.masses
        return np.array([var, var + excess / self.p])

    def scale(self):
        at_the_var = (self.q(0.6 * self.p) - self.q(1.6 * self.p)) / np.log(8 / 3)
        return max(at_the_var, (self.q(self.p) - self.q(self.wider)) / np.log(4))

    def variance(self):
        return self.masses @ ((self.means - self.masses @ self.means) ** 2 + self.variances)


def pooled(looks, groups):
    """One valuation for each group. `looks` has rows of means, sums of squares, paths and lines."""
    mean, squares, paths, lines = looks
    total, count = np.bincount(groups, paths), np.bincount(groups, lines)
    centre = np.bincount(groups, paths * mean) / np.maximum(total, 1)
    squares = np.bincount(groups, squares + paths * (mean - centre[groups]) ** 2)
    own_var = squares / np.maximum(count - 1, 1) / np.maximum(total, 1)
    return SimpleNamespace(m=centre, own_var=own_var, paths=total, lines=count)


def weights_of(sample, pool):
    """(3)"""
    z, shares = (sample.proxy_value - pool.risk()[0]) / pool.scale(), {}
    for number in np.unique(sample.round):
        own = sample.round == number
        matter, intensity = ndtr(z[own]) ** 2, sample.intensity[own]
        in_tail = np.sum(matter / intensity) / np.sum(matter / intensity**2)
        blend = ndtr(z + 2) * in_tail + ndtr(-z - 2) * sample.least_intensity[own][0]
        shares[number] = sample.first[2][own][0] * blend
    own_share = np.array([shares[number][at] for at, number in enumerate(sample.round)])
    return own_share / sum(shares.values()) / sample.intensity


def picks_of(sample, pool):
    """The picks, of which those of one given scenario in one batch are one."""
    w, keys = weights_of(sample, pool), np.array([sample.batch, sample.ids])
    _, row, groups = np.unique(keys, axis=1, return_index=True, return_inverse=True)
    groups, sure = groups.ravel(), np.minimum(sample.intensity * sample.mass, 1)
    total = np.bincount(groups, w)
    return SimpleNamespace(
        P=sample.proxy_value[row],
        fit_var=sample.fit_vars[row],
        w=total,
        pi=1 - np.bincount(groups, w**2 * (1 - sure)) / total**2,
        c=sample.follow_up_chance[row],
        first=pooled(sample.first, groups),
        second=pooled(sample.second, groups),
    )


def borne_out(pool, picks):
    """(4). A bin of the pool is borne out by the picks from its lower edge up."""
    halfway = np.append(-np.inf, (pool.means[1:] + pool.means[:-1]) / 2)
    beyond = np.maximum(pool.means - 3 * pool.sds - 1e-8, halfway)[:, None] <= picks.P
    claimed = np.cumsum(pool.masses[::-1])[::-1]
    most = beyond @ picks.w + 3 * np.sqrt(beyond @ picks.w**2)
    above = np.where(claimed < pool.wider, np.minimum(claimed, most), claimed)
    return Mixture(pool.means, pool.variances, -np.diff(above, append=0), pool.p, pool.cut)


class Plain:
    """`sample` holds the picks, the proxy's values, the pool and the curve of the noise."""

    def __init__(self, sample):
        self.sample, self.p, self.n = sample, float(sample.tail), float(sample.count)
        cut = (np.floor(self.p * self.n + 1e-9) + 0.5) / self.n if sample.scenario_mass else self.p
        self.pool = Mixture(sample.values, sample.variances, sample.masses, self.p, cut)
        self.picks = picks_of(sample, self.pool)
        self.followed = self.picks.second.paths > 0
        self.w2 = self.followed * self.picks.w / np.maximum(self.picks.c, 1e-100)
        self.law = borne_out(self.pool, self.picks)
        self.fit_misfit()
        self.h = min(float(sample.planned_bandwidth), self.d)
        self.look_first()
        self.trim()

    def noise(self, losses, paths):
        return np.interp(losses, *self.sample.noise) / np.maximum(paths, 1)

    def scores(self, guess, looks):
        """A mean is a stray if this is beyond 4.5."""
        noise = np.maximum(self.noise(guess, looks.paths), looks.own_var)
        return (looks.m - guess) / np.sqrt(self.t2 + noise + 1e-18)

    def offset(self, weights):
        picks = self.picks
        weights = weights * (np.abs(self.scores(picks.P, picks.first)) <= 4.5)
        weights, r = weights / weights.sum(), picks.first.m - picks.P
        mean = weights @ r
        return mean * max(1 - weights**2 @ (r - mean) ** 2 / mean**2, 0)

    def measured(self, looks, weights, guess):
        """One R of (5), and its variance."""
        weights = weights * (self.scores(guess, looks) > -4.5)
        weights, v = weights / weights.sum(), self.noise(guess, looks.paths)
        excess = (looks.m - guess) ** 2 - np.where(looks.lines > 1, looks.own_var, v)
        mean = weights @ excess
        normal = 2 * (max(mean, self.t2) + v) ** 2 + 2 * v**2 / np.maximum(looks.lines - 1, 1)
        return mean, max(weights**2 @ (excess - mean) ** 2, weights**2 @ normal)

    def fit_misfit(self):
        """(5)"""
        picks, self.t2 = self.picks, 0.0
        for _ in range(3):
            model = self.law.plus(self.t2)
            u = (picks.P - model.risk()[0]) / np.sqrt(model.scale() ** 2 + self.t2)
            near = np.exp(-((u - 0.3) ** 2) / 2)
            both = (picks.first, near * picks.w), (picks.second, near * self.w2)
            guess = picks.P + self.offset(near * picks.w)
            means, variances = np.transpose([self.measured(*each, guess) for each in both])
            self.e = np.sum(1 / variances) ** -0.5
            self.F = np.average(picks.fit_var, weights=near * picks.w)
            self.t2 = max(np.average(means, weights=1 / variances), self.F)
        self.W = self.law.plus(self.t2)
        self.d = self.W.scale()

    def look_first(self):
        picks = self.picks
        self.v1 = self.noise(picks.P, picks.first.paths)
        stray = self.first_stray = np.abs(self.scores(picks.P, picks.first)) > 4.5
        self.stray = stray | (self.followed & (np.abs(self.scores(picks.P, picks.second)) > 4.5))
        self.share = np.where(stray, 1, self.t2 / (self.t2 + self.v1))
        self.mu, self.s2 = picks.P + self.share * (picks.first.m - picks.P), self.share * self.v1
        self.v2 = self.noise(self.mu, picks.second.paths)

    def if_wrong(self, x, shift=0.0):
        """The chance that the proxy is wrong about each pick, and its G in that case."""
        picks, v = self.picks, np.maximum(self.v1, self.picks.first.own_var)
        wide = np.maximum(self.W.risk()[0] - picks.P, 0) ** 2 + self.d**2 + 4 * self.t2
        r = picks.first.m - picks.P
        wrong, right = (
            -(r**2) / (it + v) / 2 - np.log(it + v) / 2 for it in (wide, self.t2 + 1e-18)
        )
        share = wide / (wide + v)
        terms = tail_terms(picks.P + share * r - shift, x, np.sqrt(self.h**2 + share * v))[0]
        return expit(np.log(self.p / 5) + wrong - right), terms

    def trim(self):
        picks, at = self.picks, Blurred(self, self.h)
        chance, terms = self.if_wrong(at.x)
        likely = np.sqrt(self.t2 + self.h**2) * at.K + chance * terms
        sizes = picks.w * (likely[0] / at.f + likely[1] / at.tail)

        def expected(log_bound):
            """The follow-ups that the raised picks expect, less a quarter."""
            raised = sizes / np.exp(log_bound)
            return raised[raised > picks.c].sum() - 0.25

        picks.c = np.maximum(picks.c, sizes / np.exp(brentq(expected, -60, 60)))
        self.w2 = self.followed * picks.w / picks.c

    def changes(self, blur_var):
        """The change in the risk under each of the other misfits, and a blur."""
        size, own = self.t2 + self.e, self.W.plus(blur_var).risk()
        others = [self.law.plus(size)]
        for side in (1, -1):
            means = side * np.array([-1 / 6, 3 / 2])
            others.append(
                self.law.plus(self.F).plus(size - self.F, means, (5 / 9, 5 / 2), (0.9, 0.1))
            )
        return np.array([it.plus(blur_var).risk() - own for it in others])

    def damping(self):
        """(8)"""
        at = Blurred(self, self.h)
        gains = np.array([[at.f], [at.tail]])
        curved = at.parts(0.0)[1] * ~self.stray / gains
        expected = at.expected_square(np.zeros((2, 1)), np.ones((2, 1))) / gains**2
        variance = np.maximum(self.squares(curved).sum(axis=1), expected @ at.odds)
        likely = np.max(self.changes(0.0) ** 2, axis=0)
        square = np.maximum(likely, curved.sum(axis=(0, 2)) ** 2 - variance)
        return (square / (square + variance))[:, None]

    def squares(self, effects):
        """The terms of the sum in (9)."""
        pi, c = self.picks.pi, self.picks.c
        return (1 - pi) * effects.sum(axis=0) ** 2 + pi * (1 - c) * effects[1] ** 2

    def pool_variance(self):
        law, var, count = self.law, self.W.q(self.p), self.n * self.sample.worth
        terms = tail_terms(law.means, var, np.sqrt(self.t2 + law.variances + 1e-24))[0]
        variances = (terms - (terms @ law.masses)[:, None]) ** 2 @ law.masses / count
        if np.sqrt(self.t2) < law.scale() / 10:
            variances[0] = self.p * (1 - self.p) / count
        step = min(2 * np.sqrt(variances[0]), self.p / 2)
        slope = max(abs(self.W.q(self.p + it) - var) for it in (-step, step)) / step
        return variances * np.array([slope, 1 / self.p]) ** 2

    def order_variance(self, f, lam):
        likely, n, p = np.sqrt(self.t2 + self.e), self.n, self.p
        g = lam[0, 0] * min(likely, self.h) + (1 - lam[0, 0]) * likely
        of_weights = 0 if self.sample.scenario_mass else (self.d / n / p) ** 2 / 2
        return np.array(
            [g**2 / (1 + 2 * n * f * g) + of_weights, 0.1 * n * f * g**3 / (n * p) ** 2]
        )

    def rough(self):
        """The table of a kink, a jump and a cap."""
        model, h, d, p = self.W, self.h, self.d, self.p
        error, (var, es) = np.sqrt(self.pool_variance()[0]), model.risk()

        def third(width):
            return np.abs(
                np.diff([model.plus(k * width**2).risk() for k in range(4)], 3, axis=0)[0]
            )

        reach = min(d, 4 * h, np.sqrt(model.variance()) / 2)
        widths = np.maximum(h, reach * np.array([0.5, 0.85]))
        kink = max(6 * (third(it)[0] - error * np.sqrt(it / d)) * h / it for it in widths)
        tails = expit(logit(model.cut) + min(h / d, 0.5) * np.array([3, 1, -1, -3]))
        below, across, above = np.diff([model.q(it) for it in tails])
        jump = 2.5 * (across - max(below, above) - 3 * error * np.sqrt(h / d))
        z, size = -ndtri(p), np.sqrt(self.t2 + self.F)
        u = (var - model.q(model.wider)) / (z + ndtri(model.wider)) * (bell(z) / p - z) / (es - var)
        cap = size * min(4 * max(u - 1, 0) ** 2, 1) * min(1.5 * size / (es - var), 1) ** 2
        return np.array([max(kink, jump, cap, 0), max(3 * third(h)[1], 1.5 * cap)])

    def peak(self, guess, looks, frequencies):
        """(11): the step, or zero."""
        t2, v = self.t2, self.noise(guess, looks.paths) + 1e-18
        near = np.exp(-((guess - self.W.risk()[0]) ** 2) / ((1.5 * self.d) ** 2 + 4 * t2) / 2)
        near = near * (np.abs(self.scores(guess, looks)) <= 4.5) + 1e-100
        rows = np.argsort(-np.floor(np.log2(near / (v + t2))), kind="stable")[:1500]
        guess, near, v, r = guess[rows], near[rows], v[rows], (looks.m - guess)[rows]
        r, best = r - np.average(r, weights=near / (v + t2)), (3.1, 0.0)
        for omega in frequencies:
            blur = np.minimum(omega**2 * v, 1.5)
            sharp, wave = blur < 1.5, np.exp(1j * omega * guess)
            y = np.exp(1j * omega * r + blur / 2) - np.exp(-(omega**2) * t2 / 2)
            a = near / np.where(sharp, np.exp(blur), omega**2 * (v + t2))
            if a.sum() < 2.4:
                continue
            period = np.abs(guess[:, None] - guess) <= np.pi / omega
            local = period @ (near / (v + t2) * r) / (period @ (near / (v + t2)))
            terms = a * wave * np.where(sharp, y, 1j * omega * (r - local))
            peak, at = abs(terms.sum()), np.where(sharp, looks.m[rows], guess)
            if peak > a.sum() / 2:
                shares = (np.abs(at[:, None] - at) <= np.pi / omega) @ (terms / terms.sum()).real
                if shares.max() < 0.55:
                    best = max(best, (peak / np.linalg.norm(terms), 2 * np.pi / omega))
        return best[1]

    def steps(self):
        sample, frequencies = self.sample, (6 + np.arange(160)) / (3 * self.d)
        _, row, groups = np.unique(sample.ids, return_index=True, return_inverse=True)
        first = pooled(sample.first, groups)
        every = pooled(np.hstack([sample.first, sample.second]), np.tile(groups, 2))
        long = frequencies < 3 / self.h
        step = self.peak(sample.proxy_value[row], first, frequencies[long])
        step = step or self.peak(sample.proxy_value[row], every, frequencies[~long])
        return np.array([step / 2, step * min(step / 8 / self.d, 1 / 2)])

    def biases(self, fine, lam):
        """(10)"""
        wide, rho = Blurred(self, 2 * self.h).solved(lam), fine.rho(fine.typical_v)
        seen = self.changes((self.t2 + self.h**2) / rho**2 - self.t2)
        theta = self.law.variance() / self.W.variance()
        chance = 4 * np.sum((wide.effects - fine.effects).sum(axis=0) ** 2, axis=1)
        doubled = np.sqrt(np.maximum((wide.shifts - fine.shifts) ** 2 - chance, 0))
        return {
            "unseen": np.abs(self.pool.plus(self.t2).risk() - self.W.risk()),
            "misfit": lam[:, 0] * np.abs(self.changes(0.0) - seen).max(axis=0),
            "blur": (2 - theta) * np.array([1.25, 0.5]) * doubled,
            "rough": self.rough(),
            "steps": self.steps(),
        }

    def estimate(self, shrunk, level=0.95):
        """The figures, the size of each error term, and the ends of (12)."""
        lam = self.damping()
        fine, z = Blurred(self, self.h).solved(lam), ndtri((1 + level) / 2)
        noise, expected = fine.variances(lam)
        squares = self.squares(fine.effects)
        of_chance = np.maximum(squares.sum(axis=1), expected) + fine.doubted() + fine.near_misses()
        pool = self.order_variance(fine.f, lam) if self.sample.mass.any() else self.pool_variance()
        biases = self.biases(fine, lam)
        figures = np.maximum.accumulate(self.W.risk() + fine.shifts)
        if shrunk:
            change = figures - self.W.risk()
            kept = change**2 / (change**2 + squares.sum(axis=1))
            moved = np.maximum.accumulate(self.W.risk() + kept * change)
            figures, biases["shrinkage"] = moved, np.abs(moved - figures)
        damped = (1 - lam[:, 0]) * np.abs(self.changes(0.0)).max(axis=0)
        s = np.sqrt(noise + of_chance + pool + damped**2)
        b = np.linalg.norm([*biases.values()], axis=0)

        seen = np.sum(np.sign(fine.effects.sum(axis=0)) * squares**1.5, axis=1) / s**3
        eta = of_chance * (self.t2 - self.F) / (self.t2 + fine.typical_v) / s**2
        unseen = np.minimum(4.5 * eta**1.5 / np.sqrt(np.maximum(fine.count(), 1)), 1)
        skew = np.clip(np.where(seen < -unseen, seen, np.maximum(seen, unseen)), -1, 1)

        def arm(at, side):
            def held(half):
                return ndtr((half - b[at]) / s[at]) - ndtr((-half - b[at]) / s[at]) - level

            lean = z * max(side * skew[at], 0) / 2
            return brentq(held, 0, b[at] + 9 * s[at]) + z * s[at] * (lean + np.hypot(1, lean) - 1)

        ends = [[figures[at] + side * arm(at, side) for side in (-1, 1)] for at in (0, 1)]
        terms = {"sampling": np.sqrt(noise + of_chance), "pool": np.sqrt(pool), **biases}
        terms["misfit"] = terms["misfit"] + damped
        return SimpleNamespace(figures=figures, terms=terms, skew=skew, ends=np.array(ends))


class Blurred:
    """Equations (6) and (7) at the bandwidth h."""

    def __init__(self, plain, h):
        self.plain, self.h, picks, blurred = plain, h, plain.picks, plain.W.plus(h**2)
        self.x, self.tail, width = blurred.risk()[0], blurred.cut, np.sqrt(plain.t2 + h**2)
        self.f = tail_terms(blurred.means, self.x, blurred.sds)[1][0] @ blurred.masses
        self.G0, self.K, _ = tail_terms(picks.P, self.x, width)
        self.beta = np.zeros((2, 1))
        near = plain.w2 / (1 + ((plain.mu - self.x) / width) ** 2) ** 3
        self.typical_v = np.average(plain.v2, weights=near)
        self.odds = picks.w**2 * (1 - picks.pi * picks.c) / picks.c

    def rho(self, v):
        t2 = self.plain.t2
        return np.sqrt(np.minimum(1, (t2 + 0.7 * self.h**2) / (t2 + v)))

    def second_curved(self, m2, mu, v, own_var):
        """C2, through (6)."""
        plain, guess = self.plain, self.plain.picks.P
        r, rho = m2 - guess, self.rho(v)
        a = np.sqrt(plain.t2 + self.h**2 - rho**2 * (plain.t2 + v))
        values, _, bends = tail_terms(guess + rho * r, self.x, a)
        seen = self.G0 + self.K * r + (values - self.G0 - rho * self.K * r) / rho**2
        return seen - (own_var - v) / 2 * bends - self.first_seen(mu) - self.K * (m2 - mu)

    def first_seen(self, mu):
        return tail_terms(mu, self.x, np.sqrt(self.h**2 + self.plain.s2))[0]

    def parts(self, shift):
        """The linear and the curved parts of (7), each for first looks and for follow-ups."""
        plain, picks, slopes = self.plain, self.plain.picks, self.K
        m1, m2, mu = picks.first.m - shift, picks.second.m - shift, plain.mu - plain.share * shift
        linear = [
            slopes * (mu - picks.P + self.beta * (m1 - mu)),
            (1 - self.beta) * slopes * (m2 - mu),
        ]
        curved = [
            self.first_seen(mu) - self.G0 - slopes * (mu - picks.P),
            self.second_curved(m2, mu, plain.v2, picks.second.own_var),
        ]
        weights = np.array([picks.w, plain.w2])[:, None]
        return weights * linear, weights * curved

    def slopes(self, linear, lam):
        """Of a typical follow-up's term on its mean."""
        terms, gaps = self._typical_terms(linear, lam)
        return np.tensordot(GRID_MASS, terms * gaps, 1) / (self.plain.s2 + self.typical_v)

    def best_beta(self, lam):
        plain, first = self.plain, (self.plain.picks.w * self.K) ** 2

        def deep(slopes):
            return (self.K * slopes) @ (plain.w2**2 * (plain.v2 + plain.s2)) - first @ plain.s2

        return np.clip(deep(self.slopes(1, lam)) / (first @ plain.v1 + deep(self.K)), 0, 1)[:, None]

    def solved(self, lam):
        self.beta = self.best_beta(lam)

        def terms(shift):
            linear, curved = self.parts(shift)
            return linear + np.where(self.plain.stray, 1, lam) * curved

        def surplus(shift):
            return terms(shift)[:, 0].sum()

        shift = brentq(surplus, -3 * self.plain.d, 3 * self.plain.d)
        self.shift, span = shift, np.sqrt(self.plain.t2 + self.h**2)
        error = np.sqrt(self.plain.squares(terms(shift)[:, 0]).sum())
        while (fall := surplus(shift - span / 2) - surplus(shift + span / 2)) <= 4 * error:
            span *= 2
        self.gains = np.array([[min(fall / span, self.f)], [self.tail]])
        self.effects = terms(shift) / self.gains
        self.shifts = shift + np.array([0, self.effects[:, 1].sum()])
        return self

    def _typical_terms(self, linear, lam):
        """A typical follow-up's term, less its mean, at each score of its mean under W."""
        plain, v = self.plain, self.typical_v
        gaps = GRID[:, None] * np.sqrt(plain.s2 + v)
        curved = np.array([self.second_curved(plain.mu + it, plain.mu, v, v) for it in gaps])
        terms = linear * self.K * gaps[:, None] + lam * curved
        return terms - np.tensordot(GRID_MASS, terms, 1), gaps[:, None]

    def expected_square(self, linear, lam):
        return np.tensordot(GRID_MASS, self._typical_terms(linear, lam)[0] ** 2, 1)

    def variances(self, lam):
        """V_noise and V_W of (9)."""
        plain, picks = self.plain, self.plain.picks
        slopes = self.slopes(1 - self.beta, lam)
        first = (self.beta * self.K * picks.w) ** 2 * picks.pi
        second = (slopes * plain.w2) ** 2 * picks.pi * picks.c
        usual = first @ plain.v1 + second @ plain.v2
        own = first @ picks.first.own_var + second @ picks.second.own_var
        share = self.beta + (1 - self.beta) * plain.t2 / (plain.t2 + plain.v1)
        of_first = (share * self.K * picks.w) ** 2 @ ((1 - picks.pi) * (plain.t2 + plain.v1))
        of_second = self.expected_square(1 - self.beta, lam)
        expected = of_first + of_second @ self.odds
        return np.maximum(usual, own) / self.gains[:, 0] ** 2, expected / self.gains[:, 0] ** 2

    def doubted(self):
        """V_doubt of (9)."""
        plain = self.plain
        chance, terms = plain.if_wrong(self.x, self.shift)
        more = np.maximum(terms - self.first_seen(plain.mu - plain.share * self.shift), 0)
        return (plain.picks.w * more / self.gains) ** 2 @ (
            chance * ~plain.followed * ~plain.first_stray
        )

    def near_misses(self):
        """The last term of (9)."""
        plain, picks = self.plain, self.plain.picks
        m = np.where(plain.followed, picks.second.m, picks.first.m)
        gap, spread = m - self.shift - self.x, np.maximum(m - picks.P, 0) / 2
        more = np.maximum(ndtr(gap / np.hypot(self.h, spread)) - ndtr(gap / self.h), 0)
        total = np.sum(plain.stray * (1 - picks.pi) * picks.w**2 * more)
        return total * np.array([1 / self.gains[0, 0], plain.d / self.tail]) ** 2

    def count(self):
        """The effective number of follow-ups near x."""
        plain, picks = self.plain, self.plain.picks
        sizes = plain.w2 * tail_terms(plain.mu, self.x, np.sqrt(self.h**2 + plain.s2))[1]
        return sizes.sum(axis=1) ** 2 / (sizes**2 @ (1.001 - picks.pi * picks.c))
