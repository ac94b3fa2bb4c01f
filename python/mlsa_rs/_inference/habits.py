"""Tests for habits of an engine that would bias the answer. Each reads the lines as they came."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc, pdtrc, stdtr

from mlsa_rs._inference.sample import Looks
from mlsa_rs._stats.law import sums
from mlsa_rs._types import Array, Indices, Mask

#: A short line has exactly the first number of paths, and a long line at least the second.
SHORT, LONG = 2, 12
#: The chance that one test blames a sound engine.
FALSE_ALARM = 4e-4
#: The chance that a sound engine's mean loss gets no interval. Its VaR and ES keep theirs.
_SUSPECT = 0.01
#: Differences below this share of the losses' size may be the rounding of 32-bit sums.
_ROUNDING = 1e-6
#: The fewest degrees of freedom on which two spreads are compared, and how alike they must be.
_LEAST_FREEDOM, _ALIKE = 15, 1.6
OWN, SHARED, FIXED, REPEATED = "own", "shared", "fixed", "repeated"
WORST_FIRST = REPEATED, FIXED, SHARED, OWN
PROBLEMS = {
    FIXED: (
        "The model gives the same paths in every call, so their error never averages out. Take all "
        "randomness from the rng that it is given, or a seed from it: rng.integers(2**31)."
    ),
    REPEATED: (
        "inner returned one number k times for each scenario, and another in the next row. If that "
        "is a mean over k paths, pass the function as inner_mean, returning shape (len(y),)."
    ),
}
#: Calls whose means differ with less than this chance have paths in common.
_UNLIKELY = 1e-5
#: A pilot of fewer calls than this shows less, and its run is so small that a false alarm is cheap.
_FEW_CALLS, _UNLIKELY_IF_FEW = 8, 1e-3
#: Scenarios have close neighbours if the squared distance to them is below this for each factor.
_NEIGHBOUR = 0.6
#: A scenario with no more lines than this cannot show that one of them is out of place.
_FEW_LINES = 4
#: A few lines may show a variance that is so many times too small.
_UNDERSTATED = 3
#: So many lines with the value are added to the counts, which errs toward no alarm.
_PRIOR_LINES = 4
#: With this Poisson mean, fewer than four such scenarios never raise an alarm.
_LEAST_EXPECTED = 0.3
#: Neighbours' signs are related if their correlation is so many standard errors,
_ALIKE_ERRORS = 3.5
#: or is this large.
_PLAINLY_ALIKE = 0.3


class Lines(NamedTuple):
    """Each line's scenario, paths and mean."""

    ids: Indices
    paths: Indices
    means: Array

    def part(self, rows: Any) -> "Lines":
        return Lines(*(column[rows] for column in self))

    def looks(self, count: int) -> Looks:
        return Looks.of_lines(self.means, self.paths).pooled(self.ids, count)

    def numbered(self) -> tuple["Lines", int]:
        """The lines that came back, with their scenarios counted from zero, and that count."""
        done = self.part(~np.isnan(self.means))
        names, ids = np.unique(done.ids, return_inverse=True)
        return done._replace(ids=ids), len(names)

    def by_length(self) -> tuple["Lines", "Lines", int]:
        """The short and the long lines of the scenarios that have two or more of each."""
        lines, count = self.numbered()
        kinds = lines.paths == SHORT, lines.paths >= LONG
        both = np.minimum(*(np.bincount(lines.ids[kind], minlength=count) for kind in kinds)) > 1
        return lines.part(kinds[0] & both[lines.ids]), lines.part(kinds[1] & both[lines.ids]), count


class PathGap(NamedTuple):
    """Sums over scenarios that compare their short lines with their long ones.

    Each scenario has the weight w, which is one payoff's variance over that of its gap.
    """

    weight: float = 0.0
    #: Of w times: the gap, the difference in 1 / paths, and a payoff's variance by each kind.
    gap: float = 0.0
    contrast: float = 0.0
    short_var: float = 0.0
    long_var: float = 0.0
    freedom: float = 0.0

    def plus(self, lines: Lines) -> "PathGap":
        *kinds, count = lines.by_length()
        short, long = (looks.part(looks.paths > 0) for looks in (it.looks(count) for it in kinds))
        weights = 1 / (1 / short.paths + 1 / long.paths)
        rounding = (_ROUNDING * long.mean) ** 2 * weights.sum()
        columns = short.mean - long.mean, 1 / SHORT - long.lines / long.paths
        totals = np.array([*columns, short.payoff_var + rounding, long.payoff_var]) @ weights
        more = weights.sum(), *totals, max(short.freedom.sum(), long.freedom.sum())
        return PathGap(*np.add(self, more).tolist())

    @property
    def score(self) -> float:
        """The gap in standard errors. A rare payoff may show in only one kind of line."""
        return self.gap / math.sqrt(max(self.short_var, self.long_var, 1e-300))

    @property
    def chance(self) -> float:
        """That of so large a gap in a sound engine."""
        return float(2 * stdtr(self.freedom, -abs(self.score))) if self.freedom else 1.0

    @property
    def shows(self) -> bool:
        return self.chance < FALSE_ALARM

    @property
    def bias(self) -> float:
        """The c of a bias c / paths."""
        return self.gap / self.contrast


def shows_noise(lines: Lines) -> bool:
    """Whether two neighbouring lines differ that have the same scenario and paths."""
    twins = (np.diff(lines.ids) == 0) & (np.diff(lines.paths) == 0)
    return bool((np.abs(np.diff(lines.means)) > 1e-11 * np.abs(lines.means[1:]))[twins].any())


def ignores_paths(lines: Lines) -> bool:
    """Whether long lines scatter as much as short ones, both in the median and in the mean square.

    Rare payoffs can make either measure alike by chance, but hardly both.
    """
    spreads = []
    for kind in lines.by_length()[:2]:
        gaps = np.abs(np.diff(kind.means))[np.diff(kind.ids) == 0]
        if len(gaps) < _LEAST_FREEDOM or np.median(gaps) <= _ROUNDING * np.abs(kind.means).max():
            return False
        spreads.append(np.array([np.median(gaps), math.sqrt(np.mean(gaps**2))]))
    return bool((np.abs(np.log(spreads[0] / spreads[1])) < math.log(_ALIKE)).all())


def placeholder(lines: Lines, probes: Lines) -> float | None:
    """The value that stands in for failed lines, if one comes back more often than it could.

    A mean of k paths is that value only if every path is, unless it moves in steps. Its moments
    bound the chance of that, and so do the short lines among the `probes`.
    """
    names = np.unique(lines.ids[~np.isnan(lines.means)])
    lines, count = lines.numbered()
    lines = lines.part(np.bincount(lines.ids, minlength=count)[lines.ids] > _FEW_LINES)
    values, counts = np.unique(lines.means, return_counts=True)
    if len(values) < 2:
        return None
    value = float(values[counts.argmax()])
    second = np.sort(counts)[-2]
    every = lines.looks(count)
    others = lines.part(lines.means != value).looks(count)
    paths = np.maximum(every.paths / np.maximum(every.lines, 1), 1)
    told = others.lines >= _FEW_LINES
    ratios = (others.mean - value) ** 2 / (_UNDERSTATED * others.payoff_var + 1e-200)
    short = probes.part(
        (probes.paths == SHORT) & np.isin(probes.ids, names) & ~np.isnan(probes.means)
    )
    tries, hits = (
        sums(names.searchsorted(short.ids), each, count) + _PRIOR_LINES
        for each in (np.ones(len(short.ids)), 1.0 * (short.means == value))
    )
    chances = np.minimum(1 / (1 + ratios), (hits / tries) ** (1 / SHORT)) ** paths
    expected = np.minimum(every.lines * chances, 1)[told].sum() + _LEAST_EXPECTED + (second - 1)
    seen = np.count_nonzero((every.lines > others.lines)[told])
    return value if seen and pdtrc(seen - 1, expected) < FALSE_ALARM else None


def is_white(factors: Array, residuals: Array, rows: Mask) -> bool:
    """Whether the `residuals` among `rows` have nothing in common with their close neighbours'.

    What a proxy misses of a true loss is alike in neighbours. A stored error is not.
    """
    spread = factors.std(axis=0)
    z = (factors - factors.mean(axis=0))[:, spread > 0] / spread[spread > 0]
    sizes = (z * z).sum(axis=1)
    distances = sizes[rows, None] + sizes - 2 * z[rows] @ z.T
    distances[np.arange(len(distances)), np.flatnonzero(rows)] = np.inf
    close = np.median(distances.min(axis=1)) < _NEIGHBOUR * z.shape[1]
    signs = np.sign(residuals - np.median(residuals[rows]))
    alike = float(np.mean(signs[rows] * signs[distances.argmin(axis=1)]))
    return bool(close and alike < min(_ALIKE_ERRORS / math.sqrt(len(distances)), _PLAINLY_ALIKE))


class Habits(NamedTuple):
    """What an engine's lines have shown so far. A habit that has shown once is never forgotten."""

    #: Whether the lines of one scenario have differed within a request.
    noise_seen: bool = False
    #: The gap between short and long lines: in the tail, and in ordinary scenarios.
    path_gap: PathGap = PathGap()
    ordinary_gap: PathGap = PathGap()
    #: Whether long lines are as noisy as short ones.
    ignores_paths: bool = False
    #: A value that stands for failed lines.
    placeholder: float | None = None
    #: So many runs of one call share the chance of a false alarm about a gap.
    runs: int = 1

    @property
    def depends_on_paths(self) -> bool:
        return self.runs * self.path_gap.chance < FALSE_ALARM

    @property
    def may_be_floored(self) -> bool:
        """Whether the ordinary gap is large enough to take the interval from the mean loss."""
        return self.runs * self.ordinary_gap.chance < _SUSPECT

    @property
    def is_floored(self) -> bool:
        """Whether it is large enough to take those at the thresholds too."""
        return self.runs * self.ordinary_gap.chance < FALSE_ALARM

    @property
    def is_faulty(self) -> bool:
        """Whether there is a habit that no more payoffs would mend."""
        return self.depends_on_paths or self.ignores_paths or self.placeholder is not None

    def after(self, lines: Lines, follow_ups: slice, probes: slice, ordinary: int) -> "Habits":
        """With a request's `lines`. So many of its last `probes` are of `ordinary` scenarios."""
        habits = self._replace(noise_seen=self.noise_seen or shows_noise(lines))
        if self.placeholder is None:
            value = placeholder(lines.part(follow_ups), lines.part(probes))
            habits = habits._replace(placeholder=value)
        if probes.start == probes.stop:
            return habits
        of_the_tail = lines.part(slice(probes.stop - ordinary))
        others = lines.part(slice(probes.stop - ordinary, probes.stop))
        return habits._replace(
            path_gap=self.path_gap.plus(of_the_tail),
            ordinary_gap=self.ordinary_gap.plus(others),
            ignores_paths=self.ignores_paths or ignores_paths(of_the_tail),
        )


def twins_differ(means: Array) -> bool:
    """Whether any two neighbouring lines, which are of one scenario, differ beyond rounding."""
    pairs = means[: len(means) // 2 * 2].reshape(-1, 2)
    return not np.allclose(pairs[:, 0], pairs[:, 1], rtol=1e-12, atol=0)


def diagnose(means: Array, used_rng: bool, flat: bool, again: Callable[[], Array]) -> str:
    """How paths are drawn, by a call that has given these `means`.

    It was `flat` if it gave each row one number. `again` repeats it with another generator.
    """
    if twins_differ(means):
        if flat:
            return REPEATED
        return OWN if used_rng or not np.array_equal(means, again()) else FIXED
    # A loss with no noise, or with a rare payoff, shows nothing either way.
    return OWN if np.allclose(means, again(), rtol=1e-12, atol=0) else SHARED


def calls_differ(calls: Sequence[Array]) -> bool:
    """Whether calls on like scenarios differ by more than chance, by an analysis of variance.

    They do where paths are shared in part, as a market's are under each policy's own mortality.
    Ranks keep a rare payoff from passing for that.
    """
    picks = [means.reshape(-1, 2).mean(axis=1) for means in calls if len(means) % 2 == 0]
    if len(picks) < 3:
        return False
    _, place, ties = np.unique(np.concatenate(picks), return_inverse=True, return_counts=True)
    ranks = (np.cumsum(ties) - ties / 2)[place]
    sizes = np.array([len(each) for each in picks])
    means = np.add.reduceat(ranks, np.cumsum(sizes) - sizes) / sizes
    between = float(sizes @ (means - ranks.mean()) ** 2)
    within = ranks.var() * len(ranks) - between
    freedom = len(ranks) - len(picks)
    ratio = between / (len(picks) - 1) / max(within / max(freedom, 1), 1e-300)
    chance = _UNLIKELY_IF_FEW if len(picks) < _FEW_CALLS else _UNLIKELY
    return bool(between and freedom and fdtrc(len(picks) - 1, freedom, ratio) < chance)
