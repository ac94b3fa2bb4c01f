"""All that the estimator knows, as plain data. Losses are in the pilot's unit, from its origin."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._design.source import Guesses, Intensity, Picked
from mlsa_rs._measures.law import Law, interpolate
from mlsa_rs._proxy.proxy import Proxy
from mlsa_rs._results.diagnostics import Check
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._types import Array, Indices

LIGHT_TAIL = "light tail"


@dataclass(frozen=True, eq=False)
class Picks:
    """The scenarios valued so far, one entry a pick. A given scenario may be picked again."""

    ids: Indices
    factors: Array
    masses: Array
    #: The place of each one's stage in `State.stages`.
    stage: Indices
    #: The intensity that each stage had at each pick, as shape (picks, stages).
    intensities: Array
    #: The proxy's loss, fitted without this scenario.
    guess: Array
    #: The first look's mean, and the variance of one payoff that its replicates show.
    first: Array
    first_noise: Array
    #: The chance of a follow-up, and all that was known of the scenario when that was set.
    chance: Array
    known_paths: Array
    known_mean: Array
    #: The follow-up's mean, noise, paths and replicates. The last two are zero if there was none.
    second: Array
    second_noise: Array
    second_paths: Array
    second_lines: Array

    def __len__(self) -> int:
        return len(self.ids)

    def joined(self, more: "Picks") -> "Picks":
        return Picks(
            *map(np.concatenate, zip(vars(self).values(), vars(more).values(), strict=True))
        )

    def changed(self, rows: Indices, **values: Any) -> "Picks":
        """A copy with new values of some fields in some rows."""
        copies = {name: getattr(self, name).copy() for name in values}
        for name, copy in copies.items():
            copy[rows] = values[name]
        return dataclasses.replace(self, **copies)


@dataclass(frozen=True, eq=False)
class Stage:
    """How one batch of picks was drawn."""

    number: int
    proxy: Proxy | None
    intensity: Intensity
    #: The paths of a first look.
    paths: int
    #: The share of the picks that was valued: below 1 if a limit cut the request short.
    share: float = 1.0
    #: The blur that its follow-ups were sized for, at each level, once it has had them.
    bandwidths: Array | None = None


@dataclass(frozen=True, eq=False)
class Belief:
    """The working model: the loss is the proxy plus normal scatter (method, equation 4)."""

    law: Law
    #: The scatter's variance, and that estimate's standard error.
    scatter: float
    scatter_error: float
    #: The variance of one payoff, at some values of the loss.
    noise_at: Array
    noise: Array
    #: The part of the scatter that is the error of the fit, and will change with the next.
    fitted: float
    #: The share of the tail that lies where the proxy sees no risk.
    missed: float = 0.0

    def noise_of(self, losses: Array) -> Array:
        return interpolate(losses, self.noise_at, self.noise)


@dataclass(frozen=True, eq=False)
class Estimate:
    """VaR and ES at one level, in the loss's own unit."""

    known: Uncertainty
    #: The tail's scale, and the bandwidth of the blur.
    scale: float
    bandwidth: float = 0.0
    #: The parts of each variance that come of the pool of scenarios, and of inner noise.
    outer: Array = field(default_factory=lambda: np.zeros(2))
    noise: Array = field(default_factory=lambda: np.zeros(2))
    #: The part of the VaR's that comes of the proxy's bends.
    bends: float = 0.0
    #: The bias that a second bandwidth showed beyond chance.
    shown_bias: Array = field(default_factory=lambda: np.zeros(2))
    checks: tuple[Check, ...] = ()

    def bearing_on(self, target: str) -> list[Check]:
        """The checks that matter for `target`. The VaR needs no light tail."""
        return [check for check in self.checks if (target, check.name) != ("var", LIGHT_TAIL)]

    def failed(self, target: str) -> list[Check]:
        return [check for check in self.bearing_on(target) if not check.passed]


@dataclass(frozen=True, eq=False)
class Answer:
    """An estimate for each level, the expected loss, and the payoffs behind them."""

    levels: tuple[Estimate, ...]
    mean: float
    mean_variance: float
    payoffs: float
    #: Scenarios anywhere that had a look deep enough to show a loss as large as the VaR: a count
    #: for each level, or one for all.
    screened: Array | float


class PartLooks(NamedTuple):
    """The parts of some picks' valuations: a first look's, or those of a follow-up's two halves."""

    rows: Indices
    values: Array
    #: The chance that each one's parts were kept.
    shares: Array


@dataclass(frozen=True, eq=False)
class Split:
    """One level's contributions, as `slopes` times the total plus a `rest`, in the loss's own unit.

    The rest, and what follows it, has a row for the VaR and one for the ES.
    """

    slopes: Array
    rest: Array
    variance: Array
    allowance: Array
    freedom: Array
    payoffs: float


@dataclass(frozen=True, eq=False)
class FollowUps:
    """Deeper valuations of some of the waiting picks."""

    #: The chance of each waiting pick, and the places of those chosen.
    chances: Array
    rows: Indices
    lines: Indices
    paths: int
    bandwidths: Array


@dataclass(frozen=True, eq=False)
class Race:
    """All that is known of each scenario of a given set."""

    masses: Array
    paths: Array
    mean: Array
    #: The sum of squares that estimates one payoff's variance, and its degrees of freedom.
    scatter: Array
    freedom: Array
    #: How finely the scenarios at the VaR are to be known.
    resolution: float
    #: The `mean` and the `scatter` of each part, if those are wanted.
    parts: Array | None = None


@dataclass(frozen=True, eq=False)
class Request:
    """What to value next: a mean over `paths` fresh paths for each line's scenario."""

    number: int
    follow_ups: FollowUps | None
    picked: Picked | None
    stage: Stage | None
    ids: Indices
    paths: Indices
    #: Scenarios drawn to make the picks, and the most that the pool may then draw.
    drawn: int
    pool_limit: float
    #: Whether the limits leave room for no further request.
    last: bool
    race: Race | None = None
    #: Whether a tighter tolerance would have led to another request.
    aimed: bool = False
    #: The lines whose parts are wanted.
    split: Indices = field(default_factory=lambda: np.empty(0, np.intp))

    @classmethod
    def empty(cls, number: int, pool_limit: float = 0, *, last: bool = False) -> "Request":
        none = np.empty(0, np.intp)
        return cls(number, None, None, None, none, none, 0, pool_limit, last)

    def extended(self, ids: Indices, paths: Indices | int, **fields: Any) -> "Request":
        """The request with more lines, and with the `fields` that say what they are for."""
        more = np.broadcast_to(paths, ids.shape)
        lines = {"ids": np.append(self.ids, ids), "paths": np.append(self.paths, more)}
        return dataclasses.replace(self, **{**fields, **lines})


@dataclass(frozen=True, eq=False)
class State:
    requests: int = 0
    n_outer: int = 0
    n_inner: int = 0
    origin: float = 0.0
    unit: float = 1.0
    picks: Picks | None = None
    stages: tuple[Stage, ...] = ()
    proxy: Proxy | None = None
    belief: Belief | None = None
    #: The answer from everything, from this estimator's payoffs, and from picks no longer held.
    answer: Answer | None = None
    own: Answer | None = None
    retired: Answer | None = None
    #: What an earlier release's checkpoint brought.
    inherited: Answer | None = None
    race: Race | None = None
    #: The parts of the picks that are held, and each level's split from those no longer held.
    first_parts: PartLooks | None = None
    second_parts: PartLooks | None = None
    retired_splits: tuple[Split, ...] = ()
    #: The VaR and ES of the user's own proxy at each level, once the run has ended.
    benchmarks: tuple[Uncertainty, ...] = ()
    #: Whether `answer` has yet to take in the last request.
    stale: bool = False
    #: The factor by which a bias that showed has narrowed the blur.
    refinement: float = 1.0
    #: Answers in a row in which the loss looked unfit.
    strikes: int = 0
    #: Scenarios valued, and their payoffs, by the power of two that their paths round up to.
    depths: Array = field(default_factory=lambda: np.zeros((2, 64)))
    #: After each answer: the payoffs, the cost, and each level's VaR, ES and their half-widths.
    history: tuple[Array, ...] = ()

    def answered(self, answer: Answer, level: float) -> "State":
        """The state with a new answer, whose intervals go into the history at this `level`."""
        row = [[*each.known.centre, *each.known.half_widths(level)] for each in answer.levels]
        history = *self.history, np.append([self.n_inner, self.n_inner + self.n_outer], row)
        return dataclasses.replace(self, answer=answer, stale=False, history=history)

    @property
    def counted(self) -> bool:
        """Whether the answer rests on a valuation of every scenario of a given set."""
        return self.answer is not None and bool(np.isinf(self.answer.screened).all())

    @property
    def guesses(self) -> Guesses:
        if self.picks is None:
            return Guesses(np.empty(0, np.intp), np.empty(0))
        return Guesses(self.picks.ids, self.picks.guess)

    @property
    def waiting(self) -> Indices:
        """The picks that have yet to have their chance of a follow-up."""
        followed = sum(stage.bandwidths is not None for stage in self.stages)
        return np.flatnonzero(self.picks.stage >= followed) if self.picks else np.empty(0, np.intp)
