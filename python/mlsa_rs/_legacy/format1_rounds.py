"""The records in the journal of an `estimate` of format 1, and what its rounds show.

Such a file holds no result, only the sums of the estimator that wrote it: a ladder of inner draws
at a fixed threshold for sampled scenarios, and a race for given ones. We turn those sums into that
estimator's answer. Nothing is drawn, and the constants are part of the format.

A jump in the density or in the inner noise biases the VaR by a multiple of the resolution. The
density on the two sides of the VaR shows that, and `kink_room` allows for it.
"""

import itertools
import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlsa_rs._legacy.intervals import Figures
from mlsa_rs._report.records import Level
from mlsa_rs._stats import law
from mlsa_rs._types import Array, Indices, Json

#: A round's sums, in the order in which they were stored.
_FIELDS = (
    ("scenarios", 1),
    ("payoffs", 1),
    ("sure_payoffs", 1),
    ("reached", 48),
    ("first", 2),
    ("second", 2),
    ("third", 2),
    ("fourth", 2),
    ("cross", 1),
    ("density", 2),
    ("flanks", 2),
    ("flank_squares", 2),
    ("check", 2),
    ("check_squares", 2),
    ("plain_squares", 2),
    ("missed", 2),
    ("noise", 2),
    ("uneven", 1),
    ("histogram", 96),
    ("witnesses", 96),
)
_ENDS = list(itertools.accumulate(length for _, length in _FIELDS))
_PARTS = {
    name: slice(end - length, end) for (name, length), end in zip(_FIELDS, _ENDS, strict=True)
}
#: The bias for each resolution and unit of relative drop. A jump at the threshold gives 0.23, and
#: more is needed because part of a jump passes for the usual fall.
_BIAS_A_DROP = 0.4
#: Between the flanks, a usual density drops by what a normal law's does, give or take this share.
_USUAL_DROP = 0.2
#: A drop within this many standard errors of the usual ones is taken for chance.
_CHANCE = 1.0
#: The bias and the usual share for a jump in the inner noise, which blurs one side more.
_BIAS_A_UNEVENNESS = 1.3
_USUAL_UNEVENNESS = 0.07
#: The ES has a variance if the tail index is below 1/2, and a mean if it is below 1. An estimate
#: must be below this, by two standard errors, to pass.
_LIGHT = 0.47
#: A second estimate, from the largest hundred alone, passes if it is below this.
_PLAINLY_LIGHT = 0.33
#: The index is read from the largest losses: this many, and at most this share of the tail.
_MOST_EXTREMES = 1000
_EXTREME_SHARE = 0.125
#: With this many losses seen in the tail, the verdict on a heavy one is final.
_ENOUGH = 8000
#: The layout of a round's histogram.
_BINS_AN_OCTAVE, _BINS_BELOW_ONE = 4, 16


@dataclass(frozen=True)
class Call:
    """What the call asks for."""

    alpha: float
    rtol: float
    atol: float
    target: str
    confidence_level: float

    @property
    def wants_es(self) -> bool:
        return self.target != "var"

    def excess(self, known: Figures) -> float:
        """The largest half-width over its tolerance. It is infinite if there is no tolerance."""
        if not (self.rtol or self.atol):
            return math.inf
        halves = known.half_widths(self.confidence_level)
        allowed = np.maximum(self.atol, self.rtol * np.abs(known.centre))
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(np.where(halves == 0, 0, halves / allowed), nan=math.inf)
        return float(ratios[[self.target != "es", self.wants_es]].max())


@dataclass(frozen=True)
class Pilot:
    var: float
    es: float
    median: float
    #: min(alpha, 1 - alpha) over the density at the VaR, or 0 if no density showed.
    scale: float
    #: The same scale, averaged over the stretch below the VaR in which the tail grows fourfold.
    scale_below: float
    noise: float
    #: Standard errors of VaR and ES, and the blur of the inner noise.
    errors: list[float]
    blur: float
    constant: bool
    cost: list[int]

    def smooth_span(self, scale: float) -> float:
        """The distance over which the density is smooth, given the tail's `scale`."""
        return scale * min(max(self.scale_below / scale, 0.4), 1) ** 2

    @property
    def known(self) -> Figures:
        allowance = np.full(2, 4 * self.blur)
        return Figures(np.array([self.var, self.es]), np.diag(np.square(self.errors)), allowance)


@dataclass
class Reading:
    """The journal's answer, if it has one, and its cost."""

    n_outer: int
    n_inner: int
    known: Figures | None = None
    #: Whether the call had ended, and if it had not converged, why not.
    finished: bool = False
    message: str = ""
    #: The variance of one payoff near the VaR.
    noise: float = math.nan
    levels: list[Level] = field(default_factory=list)
    tail_rows: Indices | None = None
    #: The best guess at each loss of a given set.
    losses: Array | None = None


class Round:
    """Sums by name, over the slices taken so far, in units of the round's own scale."""

    def __init__(self, name: str, entries: Json) -> None:
        self.name = name
        self.plan = entries[name]
        belief = self.plan["belief"]
        self.threshold, self.scale = float(belief["threshold"]), float(belief["scale"])
        self.resolution_planned = float(belief["resolution"])
        done, sums = entries.get(f"{name} sums", (0, np.zeros((0, _ENDS[-1]))))
        self.taken: int = done // self.plan["units"]
        self._sums: Array = sums[: self.taken].sum(axis=0)

    def __getitem__(self, name: str) -> Array:
        return self._sums[_PARTS[name]]

    def mean(self, name: str) -> Array:
        return self[name] / self.scenarios

    @property
    def scenarios(self) -> float:
        return float(self["scenarios"][0])

    @property
    def cost(self) -> float:
        return self.scenarios + float(self["payoffs"][0])

    @property
    def left(self) -> int:
        """Slices not yet taken."""
        return int(self.plan["slices"]) - self.taken

    def _variance_of_mean(self, mean: float, mean_square: float) -> float:
        return max(mean_square - mean**2, 0) / self.scenarios

    @property
    def density(self) -> tuple[float, float]:
        """The loss's density at the threshold, and the variance of that estimate."""
        first, second = self.mean("density")
        variance = self._variance_of_mean(first, second)
        return first / self.scale, variance / self.scale**2

    @property
    def noise(self) -> float | None:
        """The variance of one payoff near the threshold, if any scenario came near it."""
        weighted, kernel = self["noise"]
        return weighted / kernel if kernel > 0 else None

    def _blur(self, noise: float) -> float:
        plan = self.plan["round"]
        square = plan["bandwidth"] ** 2 + noise / (plan["first"] << plan["doublings"])
        return math.sqrt(square) * self.scale

    @property
    def resolution(self) -> float:
        """The top rung's blur, which is more than planned if the payoffs proved noisier."""
        return max(self.resolution_planned, self._blur(self.noise or 0))

    @property
    def flank_distance(self) -> float:
        """How far from the threshold the `flanks` are taken."""
        return 2 * self._blur(self.plan["round"]["prior"]["noise"])


def levels(rounds: list[Round]) -> list[Level]:
    """How many scenarios got to each number of draws, and what that rung cost."""
    samples, costs = np.zeros((2, len(rounds[0]["reached"])), dtype=np.int64)
    draws = 2 ** np.arange(len(samples))
    for round_ in rounds:
        reached = round_["reached"].astype(np.int64)
        samples += reached
        costs += reached * np.where(draws == round_.plan["round"]["first"], draws, draws // 2)
    return [
        Level(int(draws[at]), int(samples[at]), int(costs[at])) for at in np.flatnonzero(samples)
    ]


def _beyond(seen: float, usual: float) -> float:
    return math.sqrt(max(seen**2 - usual**2, 0))


def kink_room(rounds: list[Round], weights: Array, density: float, alpha: float) -> float:
    """The bias that a kink may leave in the `weights`' sum of the rounds' VaRs."""
    z = law.normal_quantile(alpha)
    scale = min(alpha, 1 - alpha) / density
    fall = z * min(alpha, 1 - alpha) / law.normal_density(z)
    drop = variance = blur = uneven = 0.0
    for round_, weight in zip(rounds, weights, strict=True):
        # Each flank is carried to the threshold along the normal law's fall.
        reach = min(round_.flank_distance / scale, 2)
        gains = np.exp([-fall * reach, fall * reach]) * [1, -1] / (density * round_.scale)
        lever = weight * round_.resolution_planned
        drop += lever * gains @ round_.mean("flanks")
        variance += (lever * gains) ** 2 @ round_.mean("flank_squares") / round_.scenarios
        blur += lever
        if kernel := round_["noise"][1]:
            uneven += weight * round_.scale * round_["uneven"][0] / kernel
    by_density = _beyond(drop, _USUAL_DROP * blur + _CHANCE * math.sqrt(variance))
    by_noise = _beyond(uneven, _USUAL_UNEVENNESS * blur)
    return _BIAS_A_DROP * by_density + _BIAS_A_UNEVENNESS * by_noise


class Tail(NamedTuple):
    """Hill's estimate of the index gamma in P(X > x) ~ x^(-1/gamma)."""

    gamma: float
    light: bool
    final: bool

    @property
    def message(self) -> str:
        lacking = "a mean" if self.gamma > 0.9 else "a variance"
        return (
            f"The tail is too heavy for the ES to have {lacking}: it falls like a power, "
            f"x^-{1 / max(self.gamma, 1e-3):.2g}. No interval for the ES can be trusted; "
            "target='var' still works."
        )


def _origin(excess: Array, weights: Array) -> float:
    """How far below the threshold a power law at the limit would start, given the median excess."""
    if not len(excess):
        return 0.0
    return float(excess[np.cumsum(weights).searchsorted(weights.sum() / 2)] / (2**_LIGHT - 1))


def judge_tail(rounds: list[Round], median: float) -> Tail:
    """Measure the tail over the latest rounds.

    Heights are from the loss's `median`, unless that is so near that any tail would look heavy.
    """
    heights, weights, witnesses = [], [], []
    for round_ in rounds[-3:]:
        seen = np.flatnonzero(round_["witnesses"])
        excess = 2 ** ((seen + 0.5 - _BINS_BELOW_ONE) / _BINS_AN_OCTAVE)
        excess = round_.scale * excess
        weight = round_["histogram"][seen]
        heights.append(max(round_.threshold - median, _origin(excess, weight)) + excess)
        weights.append(weight)
        witnesses.append(round_["witnesses"][seen])
    order = np.argsort(-np.concatenate(heights), kind="stable")
    logs = np.log(np.concatenate(heights)[order])
    weight = np.concatenate(weights)[order]
    counts = np.cumsum(np.concatenate(witnesses)[order])
    if len(counts) < 2:
        return Tail(0.0, light=len(counts) == 1, final=False)

    def hill(extremes: float) -> tuple[float, bool]:
        end = min(int(counts.searchsorted(extremes)) + 1, len(counts) - 1)
        gamma = float(np.average(logs[:end], weights=weight[:end]) - logs[end - 1 : end + 1].mean())
        return gamma, gamma * (1 + 2 / math.sqrt(counts[end - 1])) < _LIGHT

    gamma, light = hill(min(_MOST_EXTREMES, _EXTREME_SHARE * counts[-1]))
    if not light and counts[-1] * _EXTREME_SHARE > _MOST_EXTREMES / 4:
        # A cluster of large losses, or an option far out of the money, looks heavy only from below.
        light = hill(_MOST_EXTREMES / 10)[0] < _PLAINLY_LIGHT
    return Tail(gamma, light, bool(counts[-1] >= _ENOUGH))
