"""The runs of "ml2r" and "rrsa": Robbins-Monro steps in a few batches, and the error they leave.

During a batch each chain's iterate q stands still, and the engine returns sums. After n scenarios,
the next iterate is the mean over them of q + (1{X >= q} - (1 - alpha)) / density. That is the
paper's recursion with the steps (1 - alpha) / (density n).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs import _core
from mlsa_rs._estimator.design.goal import TARGETS
from mlsa_rs._runtime.engine import Work, job
from mlsa_rs._runtime.session import Session
from mlsa_rs._schemes.romberg import weightings
from mlsa_rs._schemes.tuned import ASTRAY, TunedPlan, Verdict, judge
from mlsa_rs._stats.intervals import Uncertainty
from mlsa_rs._types import Array

#: The share of a level's scenarios that is done after each batch.
_DONE = (1 / 8, 1 / 4, 1 / 2, 1)
#: The density is counted within this many scales of the iterate. That makes it some 1% too high.
_WINDOW = 0.3
#: The longest step, in scales.
_LONGEST_STEP = 2.0
#: A batch has at least this many units, so that a short run still keeps several cores busy.
_LEAST_UNITS = 4
#: Cheap runs go together until they make this many units.
_UNITS_A_GROUP, _MOST_RUNS_A_GROUP = 512, 256
#: The bias that is left may be this many times the gauge, which is only its first term.
_GAUGE_MARGIN = 2.0
#: The farthest that an iterate may have been from the VaR, and the largest bias of the finest
#: chain, in scales.
_MOST_DRIFT, _MOST_BIAS = 1.0, 0.6
#: Standard errors past which the last batch's count of hits is not chance.
_SIGNIFICANT = 6.0
#: The excess's mean square over its squared mean: 2 for an exponential tail, 4 for Student's t(3).
_MOST_DISPERSION = 7.0


class Batches:
    """One level of one run. Each of `rows` has a batch's iterates, and then the engine's sums."""

    def __init__(self, plan: TunedPlan, rows: Array) -> None:
        self._plan, self._rows = plan, rows
        self.tail = 1 - plan.alpha
        self.chains = chains = len(plan.starts[0])
        terms = 1 + 2 * chains
        self.iterates, products, near, bins = np.hsplit(rows, np.cumsum([chains, terms**2, chains]))
        self._products = products.reshape(-1, terms, terms)
        self.counts, self.hits, self.excesses = np.hsplit(self._products[:, 0], [1, 1 + chains])
        self.count = float(self.counts.sum())
        self.near = np.maximum(near.sum(axis=0), 1)
        self.bins = bins.sum(axis=0)
        self.density = self.near / (2 * _WINDOW * plan._scale * self.count)

    def so_far(self, batches: int) -> "Batches":
        return Batches(self._plan, self._rows[:batches])

    def _mean(self, values: Array) -> Array:
        """Over the scenarios, of what has a row for each batch."""
        return np.asarray((self.counts * values).sum(axis=0) / self.count)

    @cached_property
    def var(self) -> Array:
        shares = self.hits / self.counts
        return self._mean(self.iterates + (shares - self.tail) / self.density)

    @property
    def wander(self) -> Array:
        """The ES is the minimum of a parabola. This is by how much the iterates missed it."""
        return self._mean((self.iterates - self.var) ** 2 * self.density / (2 * self.tail))

    @property
    def figures(self) -> Array:
        """The VaR and the ES, as shape (2, chains)."""
        es = self._mean(self.iterates + self.excesses / self.counts / self.tail)
        return np.array([self.var, es - self.wander])

    def covariance(self, weights: Array) -> Array:
        """The 2x2 covariance of `figures @ weights`."""
        sums = self._products[:, 0]
        scatter = self._products.sum(axis=0) - (sums / self.counts).T @ sums
        effects = np.zeros((2, len(scatter)))
        effects[0, 1 : 1 + self.chains] = weights / self.density
        effects[1, 1 + self.chains :] = weights / self.tail
        return np.asarray(effects @ scatter @ effects.T / self.count**2)

    @property
    def has_arrived(self) -> bool:
        """Whether every iterate was near the VaR, and the last had the right share above it."""
        scales = min(self.tail, 1 - self.tail) / self.density
        expected = self.counts[-1] * self.tail
        surplus = np.abs(self.hits[-1] - expected) / np.sqrt(expected * (1 - self.tail))
        near = np.abs(self.iterates - self.var) <= _MOST_DRIFT * scales
        return bool(near.all() and (surplus <= _SIGNIFICANT).all())

    @property
    def is_dominated(self) -> bool:
        """Whether a few losses make most of the finest chain's excess."""
        squares = self._products[:, 1 + self.chains, 1 + self.chains].sum()
        return bool(
            squares * self.hits[:, 0].sum() > _MOST_DISPERSION * self.excesses[:, 0].sum() ** 2
        )


@dataclass(frozen=True)
class Run:
    """A finished run."""

    plan: TunedPlan
    levels: list[Batches]

    def _terms(self, kind: str) -> tuple[Array, Array]:
        """Each level's part in the "estimate" or the "gauge", and its covariance."""
        every = weightings(self.plan.scheme, len(self.plan.inner))
        pairs = [(level, getattr(it, kind)) for level, it in zip(self.levels, every, strict=True)]
        return (
            np.array([level.figures @ weights for level, weights in pairs]),
            np.array([level.covariance(weights) for level, weights in pairs]),
        )

    @cached_property
    def terms(self) -> tuple[Array, Array]:
        return self._terms("estimate")

    def _fault(self, var_es: Array) -> str:
        if not all(level.has_arrived for level in self.levels):
            return ASTRAY
        if TARGETS[self.plan.target][1] and self.levels[0].is_dominated:
            return (
                "A few losses dominate the ES, whose variance may be infinite. Pass target='var' "
                "if the tail is that heavy."
            )
        if np.abs(self._finest() - var_es).max() > _MOST_BIAS * self.plan._scale:
            return (
                "The inner noise is wider than the tail, so the nested bias cannot be taken out. "
                "Use estimate."
            )
        return ""

    def _finest(self) -> Array:
        """The figures of the finest chain with no weights, by the telescope if there is one."""
        first, *others = (level.figures for level in self.levels)
        return np.asarray(first[:, 0] + sum(it[:, 0] - it[:, 1] for it in others))

    def verdict(self) -> Verdict:
        var_es, covariance = (it.sum(axis=0) for it in self.terms)
        gauge, gauge_covariance = (it.sum(axis=0) for it in self._terms("gauge"))
        allowance = _GAUGE_MARGIN * np.sqrt(np.maximum(gauge**2 - np.diag(gauge_covariance), 0))
        # The VaR's step takes the law as straight, and so misses it by about as much as the ES.
        allowance[0] += self.levels[0].wander[0]
        if self.levels[0].is_dominated:
            allowance[1] = np.inf
        # The VaR's variance has the square of a density that is counted from the near losses.
        freedom = np.array([min(level.near[0] for level in self.levels) / 2, np.inf])
        own = Uncertainty(var_es, covariance, allowance, freedom)
        return judge(self.plan, own, self._fault(var_es), self.levels[-1].bins)


def _batch(session: Session, plan: TunedPlan, runs: range, level: int, rows: Array) -> Array:
    """`rows` has the shape (runs, batches, numbers). This returns them with one more batch."""
    batch = rows.shape[1]
    draws = plan._draws[level]
    done = [0, *(round(share * plan.iterations[level]) for share in _DONE)]
    count = done[batch + 1] - done[batch]
    iterates = np.tile(plan.starts[level], (len(runs), 1))
    if batch:
        last = rows[:, -1, : iterates.shape[1]]
        steps = np.array([Batches(plan, own).var for own in rows]) - last
        iterates = last + np.clip(steps, -_LONGEST_STEP * plan._scale, _LONGEST_STEP * plan._scale)
    cost = count * (draws + 1)
    units = min(max(math.ceil(cost / session.engine.unit), _LEAST_UNITS), count)
    fields = {
        "seed": session.words,
        "level": level,
        "batch": batch,
        "first_run": runs.start,
        "iterates": iterates.tolist(),
        "draws": draws,
        "scenarios": count,
        "units": units,
        "block": session.engine.block,
        "window": _WINDOW * plan._scale,
        "ends": plan._ends,
        "lattice": plan.constants["lattice"],
    }

    def merge(sums: Array, index: int, output: Array) -> Array:
        merged = sums.copy()
        merged[index // units] += output
        return merged

    width = rows.shape[2] - iterates.shape[1]
    work = Work(job("tally", fields), 0, len(runs) * units, cost / units, width)
    name = f"group/{runs.start} to {runs.stop}/level {level}/batch {batch}"
    sums = session.fold(name, work, np.zeros((len(runs), width)), merge)
    return np.concatenate([rows, np.hstack([iterates, sums])[:, None]], axis=1)


def groups(session: Session, plan: TunedPlan, first: int, end: int) -> Iterator[list[Run]]:
    """The runs from `first` to `end`, some at a time. A run's bits do not depend on its group."""
    size = min(max(_UNITS_A_GROUP * session.engine.unit // plan.cost, 1), _MOST_RUNS_A_GROUP)
    chains = len(plan.starts[0])
    width = 2 * chains + (1 + 2 * chains) ** 2 + _core.TALLY_BINS
    for start in range(first, end, size):
        runs = range(start, min(start + size, end))
        levels = []
        for level in range(len(plan.iterations)):
            rows = np.empty((len(runs), 0, width))
            for _ in _DONE:
                rows = _batch(session, plan, runs, level, rows)
            levels.append([Batches(plan, own) for own in rows])
        yield [Run(plan, list(own)) for own in zip(*levels, strict=True)]
