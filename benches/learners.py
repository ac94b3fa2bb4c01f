"""The stronger peers of `estimate`. Each learns the loss from the same number of payoffs.

Each gives the VaR and ES of what it has learned. Every mean is over an even number of paths, so
a peer has antithetic pairs wherever `estimate` has them.
"""

import functools
import warnings

import numpy as np
from scipy import stats
from scipy.special import ndtr, ndtri
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.neural_network import MLPRegressor

from harness import CASES
from mlsa_rs._stats.law import Law

WIDENING, DEGREE, TERMS, CANDIDATES = 1.5, 4, 150, 1500
#: The most fitting points of the polynomial, and of the net and the trees.
SOBOL_POINTS, POINTS = 4096, 16_384
#: The most factors for a Gaussian process.
FEW = 5


class Problem:
    """A case's engine, and a Gaussian copula of its scenarios, from which to take wider ones."""

    def __init__(self, name):
        self.engine, self.tail = CASES[name].model._engine(), 1 - CASES[name].alpha
        plain = self.draw(0, 0, int(min(1e6, 2e7 / self.engine.width)))
        self.shape, flat = plain.shape[1:], plain.reshape(len(plain), -1)
        self.sorted, self.live = np.sort(flat, axis=0), np.ptp(flat, axis=0) > 0
        self.centre, self.spread = flat[:, self.live].mean(axis=0), flat[:, self.live].std(axis=0)
        scores = ndtri((stats.rankdata(flat[:20_000, self.live], axis=0) - 0.5) / 20_000)
        sizes, vectors = np.linalg.eigh(np.atleast_2d(np.corrcoef(scores.T)))
        self.root = (vectors * np.sqrt(np.maximum(sizes, 0)))[:, ::-1]

    def draw(self, seed, purpose, count):
        starts = enumerate(range(0, count, 20_000))
        key = [seed, purpose, 0, 0]
        return np.concatenate(
            [self.engine.draw(key, at, min(20_000, count - start))[0] for at, start in starts]
        )

    def standardised(self, batch):
        return (batch.reshape(len(batch), -1)[:, self.live] - self.centre) / self.spread

    def widened(self, seed, count):
        uniforms = stats.qmc.Sobol(len(self.root), seed=seed).random(count).clip(1e-9, 1 - 1e-9)
        ranks = np.zeros((count, len(self.live)), int)
        ranks[:, self.live] = ndtr(WIDENING * ndtri(uniforms) @ self.root.T) * (
            len(self.sorted) - 1
        )
        return np.take_along_axis(self.sorted, ranks, 0).reshape(count, *self.shape)

    def means(self, seed, index, batch, payoffs):
        paths = max(int(payoffs / len(batch)) // 2 * 2, 2)
        return self.engine.means([seed, 1, 0, 0], index, batch, np.arange(len(batch)), paths)

    def fitting_set(self, seed, payoffs, most):
        count = int(payoffs // (2 * np.ceil(payoffs / 2 / most)))
        batch = self.widened(seed, count)
        return self.standardised(batch), self.means(seed, 0, batch, payoffs)


problem = functools.lru_cache(1)(Problem)


def _children(term, known, width):
    """The monomials with one more factor whose every parent is `known`."""
    for axis in range(width) if len(term) < DEGREE else ():
        child = tuple(sorted((*term, axis)))
        if all(child[:at] + child[at + 1 :] in known for at in range(len(child))):
            yield child


def stepwise(z, losses):
    """Forward selection by AIC under the principle of marginality, as insurers do it."""
    (count, width), terms = z.shape, [()]
    units, rest = np.empty((TERMS, count)), losses - losses.mean()
    columns, sizes = np.zeros((CANDIDATES, count), np.float32), np.full(CANDIDATES, np.inf)
    units[0], free = count**-0.5, list(range(CANDIDATES))[::-1]
    open_ = [None] * CANDIDATES
    while len(terms) < TERMS:
        done = units[: len(terms)]
        for child in _children(terms[-1], set(terms), width):
            if free:
                column = z[:, child].prod(axis=1)
                open_[at := free.pop()], scale = child, np.linalg.norm(column)
                columns[at] = (column - done @ column @ done) / scale
                sizes[at] = columns[at] @ columns[at]
        used = slice(max((at for at, it in enumerate(open_) if it), default=0) + 1)
        gains = (columns[used] @ rest.astype(np.float32)) ** 2 / np.maximum(sizes[used], 1e-5)
        best = int(np.argmax(gains))
        if count * np.log1p(-min(gains[best] / (rest @ rest + 1e-300), 1 - 1e-9)) > -2:
            break
        column = z[:, open_[best]].prod(axis=1)
        column -= done @ column @ done
        unit = units[len(terms)] = column / np.linalg.norm(column)
        terms.append(open_[best])
        rest, open_[best], sizes[best] = rest - unit @ rest * unit, None, np.inf
        sizes[used] -= (columns[used] @ unit.astype(np.float32)) ** 2
        free.append(best)

    def design(points):
        values = {(): np.ones(len(points))}
        for term in terms[1:]:
            values[term] = values[term[:-1]] * points[:, term[-1]]
        return np.array(list(values.values()))

    slopes = np.linalg.lstsq(design(z).T, losses, rcond=None)[0]
    return lambda points: np.concatenate(
        [slopes @ design(np.asfortranarray(it)) for it in np.array_split(points, 100)]
    )


def _scaled(learner, z, losses):
    centre, spread = losses.mean(), losses.std() or 1.0
    learner.fit(z, (losses - centre) / spread)
    return lambda points: centre + spread * learner.predict(points)


def net(z, losses, seed):
    shape = {"hidden_layer_sizes": (64, 32), "learning_rate_init": 0.003, "alpha": 0.01}
    learner = MLPRegressor(**shape, early_stopping=True, n_iter_no_change=6, random_state=seed)
    return _scaled(learner, z.astype(np.float32), losses.astype(np.float32))


def trees(z, losses, seed):
    shape = {"max_iter": 300, "max_leaf_nodes": 12, "max_bins": 127, "max_features": 0.5}
    learner = HistGradientBoostingRegressor(**shape, early_stopping=True, random_state=seed)
    return _scaled(learner, z, losses)


def process(it, seed, payoffs, candidates, weights):
    """A Gaussian process that spends 80% of the payoffs in eight rounds, where the tail's losses
    are least known (after Risk and Ludkovski, 2018). Each point has four means.
    """
    rng, points = np.random.default_rng(seed), it.standardised(candidates)
    batch, z, replicates = it.widened(seed, 50), np.empty((0, points.shape[1])), np.empty((0, 4))
    kernel = kernels.ConstantKernel() * kernels.Matern(np.full(z.shape[1], 3.0), nu=2.5)
    for step in range(9):
        means = it.means(seed, step, batch.repeat(4, axis=0), payoffs * len(batch) / 250)
        z = np.vstack([z, it.standardised(batch)])
        replicates = np.vstack([replicates, means.reshape(-1, 4)])
        losses, noise = replicates.mean(axis=1), replicates.var(axis=1, ddof=1) / 4
        noise = (noise + 2 * noise.mean()) / 3 / (losses.var() + 1e-300) + 1e-8
        tuned = "fmin_l_bfgs_b" if step in (0, 3, 8) else None
        fit = GaussianProcessRegressor(kernel, alpha=noise, optimizer=tuned, normalize_y=True)
        kernel = fit.fit(z, losses).kernel_
        guess, error = fit.predict(points, return_std=True)
        gaps = (guess - Law.of_points(guess, weights).quantile(it.tail)) / (error + 1e-300)
        stakes = weights * error * (ndtr(gaps) + np.exp(-np.minimum(gaps**2, 200) / 2)) + 1e-300
        batch = candidates[rng.choice(len(points), 25, p=stakes / stakes.sum())]
    return lambda points: np.concatenate([fit.predict(it) for it in np.array_split(points, 20)])


def risk(kind, name, payoffs, seed):
    """VaR and ES of the peer of this `kind`, on a pool with up to 10,000 scenarios in the tail.

    The dearer peers see all that the polynomial puts near the tail, and a tenth of the others.
    """
    it = problem(name)
    if kind == "process" and it.live.sum() > FEW:
        return np.full(2, np.inf)
    pool = it.draw(seed, 2, int(min(max(1e4 / it.tail, 3e5), 4e7 / it.engine.width)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        losses = stepwise(*it.fitting_set(seed, payoffs, SOBOL_POINTS))(it.standardised(pool))
        if kind == "stepwise":
            return Law.of_points(losses, np.ones(len(pool))).measures(it.tail)
        near = losses > np.quantile(losses, 1 - min(4 * it.tail, 0.4))
        rows = np.flatnonzero(near | (np.arange(len(pool)) % 10 == 0))
        pool, weights = pool[rows], np.where(near[rows], 1.0, 10.0)
        if kind == "process":
            learned = process(it, seed, payoffs, pool[::50], weights[::50])
        else:
            learned = {"net": net, "trees": trees}[kind](
                *it.fitting_set(seed, payoffs, POINTS), seed
            )
        return Law.of_points(learned(it.standardised(pool)), weights).measures(it.tail)
