"""What the estimator is asked for, what it may spend, and how far it has come."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._types import Array

TARGETS = {"both": (True, True), "var": (True, False), "es": (False, True)}
#: Unless the caller names a limit, this one only keeps a hopeless run from going on for ever.
DEFAULT_MAX_COST = 1e11
_MOST_LINES = 2**21
#: The fewest lines of a pilot that can rank scenarios.
_LEAST_PILOT_LINES = 64


@dataclass(frozen=True)
class Goal:
    #: The risk levels, ascending.
    alphas: tuple[float, ...]
    #: With both at zero, the goal is to spend `max_payoffs` well.
    rtol: float = 0.0
    atol: float = 0.0
    target: str = "both"
    confidence_level: float = 0.95
    max_payoffs: float = math.inf
    #: The most scenarios plus payoffs.
    max_cost: float = DEFAULT_MAX_COST
    max_requests: float = math.inf
    #: Whether to spend all that is allowed, even on a tolerance that is out of reach.
    persistent: bool = True
    #: The number of parts whose contributions are wanted.
    parts: int = 0
    #: Whether the last factor is the user's own proxy of the loss.
    guided: bool = False
    #: The paths of every line, or zero if the design may choose them.
    paths: int = 0
    #: Whether it is known that no payoff is both rare and large.
    tame: bool = False
    #: The losses that are served as levels are, ascending. Their figures follow the levels'.
    thresholds: tuple[float, ...] = ()
    #: The mean of a given set's likelihood ratios. The estimator's probabilities sum to 1, so they
    #: are the true ones divided by this.
    mass: float = 1.0

    @property
    def tails(self) -> list[float]:
        """The probability beyond each level's VaR, as the estimator counts it."""
        return [(1 - alpha) / self.mass for alpha in self.alphas]

    @property
    def least_line(self) -> int:
        """A line's paths are a multiple of this. Two keep antithetic pairs whole."""
        return self.paths or 2

    @property
    def least_pick(self) -> int:
        """The payoffs of two lines, which is the least that shows a scenario's noise."""
        return 2 * self.least_line

    @property
    def largest_request(self) -> float:
        """The most payoffs of a request. With few paths a line, more would fill the memory."""
        return (
            self.paths * _MOST_LINES if self.paths and math.isinf(self.max_requests) else math.inf
        )

    @property
    def has_tolerance(self) -> bool:
        return bool(self.rtol or self.atol)

    @property
    def wanted(self) -> Array:
        """1 for each of VaR and ES that is a target, and 0 otherwise."""
        return np.array(TARGETS[self.target], dtype=np.float64)

    @property
    def served(self) -> Array:
        """The same in a row for each level and each threshold, whose expected excess counts."""
        return np.array([self.wanted] * len(self.alphas) + [[0, 1]] * len(self.thresholds))

    def tolerances(self, sizes: Array) -> Array:
        return np.asarray(np.maximum(self.atol, self.rtol * np.abs(sizes)))

    def excess(self, level: Estimate, *, hopeful: bool = False, steady: bool = False) -> Array:
        """Each half-width over its tolerance, and zero for what has none.

        With `hopeful`, the values are taken to be as large as their intervals allow. With `steady`,
        the intervals are those that a larger run can expect.
        """
        uncertainty = level.uncertainty.steady if steady else level.uncertainty
        wanted = self.wanted
        if level.targets is not None:
            wanted = level.targets
            uncertainty = uncertainty.scaled(0, self.mass)
        half = uncertainty.half_widths(self.confidence_level)
        with np.errstate(all="ignore"):
            allowed = self.tolerances(np.abs(uncertainty.centre) + (half if hopeful else 0))
            ratio = np.nan_to_num(np.where(half == 0, 0, half / allowed), nan=1e100, posinf=1e100)
        return np.where(wanted * self.has_tolerance, np.minimum(ratio, 1e100), 0)


class History(NamedTuple):
    """A run's answers so far, with one entry for each."""

    payoffs: Array
    costs: Array
    #: For each level, the VaR and the ES. And the half-widths of their intervals.
    figures: Array
    half_widths: Array

    @classmethod
    def of(cls, rows: Sequence[Array], levels: int) -> "History":
        """Each row has the payoffs, the cost, and each level's four numbers."""
        table = np.reshape(rows, (-1, 2 + 4 * levels))
        numbers = table[:, 2:].reshape(-1, levels, 4)
        return cls(table[:, 0], table[:, 1], numbers[..., :2], numbers[..., 2:])


class Progress(NamedTuple):
    requests: int
    n_outer: int
    n_inner: int
    #: The rounds whose picks wait for follow-ups, and the payoffs of their first looks.
    rounds: int
    looked: float
    answer: Answer | None
    #: Answers in a row in which the loss looked unfit.
    unfit_answers: int
    history: tuple[Array, ...] = ()

    @property
    def batch_start(self) -> float:
        """The payoffs that were spent before the open batch."""
        return self.n_inner - self.looked


@dataclass(frozen=True)
class Settings:
    #: Payoffs in the pilot, enough to rank scenarios by a few factors, and its most picks.
    pilot: int = 4000
    pilot_picks: float = math.inf
    #: Toward a tolerance, a batch multiplies the payoffs so far by a factor between these two.
    #: More would overshoot further, and less would refit more often.
    least_growth: float = 1.2
    growth: float = 2.5
    #: The most for the second batch, if that may be more.
    leap: float = 0.0
    #: The last batches aim at this multiple of the payoffs that the tolerance seems to need.
    aim: float = 1.0
    #: If the time goes to picks and pools, and not to payoffs: the most payoffs of a first batch.
    #: Even that batch then aims at the tolerance.
    first_batch_cap: int = 0
    #: The share of picks that ignore the proxy.
    defensive: float = 0.2
    #: Toward a tolerance, a round may draw so many scenarios for each payoff, and in the tail.
    drawn: float = 1 / 4
    tail_picks: int = 600
    #: On a budget, the pool aims to add this share to the variance.
    pool_variance: float = 0.04

    @property
    def sized_to_tolerance(self) -> bool:
        """Whether pools and screening are only as large as the tolerance needs."""
        return self.first_batch_cap > 0

    def for_lines_of(self, paths: int) -> "Settings":
        """With so many paths in every line, the pilot must still have some dozens of picks."""
        return dataclasses.replace(self, pilot=max(self.pilot, _LEAST_PILOT_LINES * paths))


#: For a model that is valued mostly by formula.
FORMULAS = Settings(least_growth=1.4, growth=6.3, aim=1.15, first_batch_cap=40_000, tail_picks=250)


def for_cheap_payoffs(unit: int) -> Settings:
    """Where a payoff takes nanoseconds, the time goes to rounds and to picks, so there are fewer.

    A `unit` of payoffs takes about a millisecond.
    """
    return Settings(
        pilot=32_000,
        pilot_picks=1000,
        least_growth=1.4,
        growth=6.3,
        leap=40.0,
        aim=1.15,
        first_batch_cap=min(6 * unit, 2**20),
        defensive=0.3,
        drawn=1 / 25,
        pool_variance=0.15,
    )
