"""Finds out how a user's function draws its inner paths, from calls that value scenarios twice."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from mlsa_rs._types import Array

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


class Watched(NamedTuple):
    """A call's means, and what else was seen of it."""

    means: Array
    used_rng: bool
    #: Whether `inner` gave each row one number, k times.
    flat: bool


def twins_differ(means: Array) -> bool:
    """Whether any two neighbouring lines, which are of one scenario, differ beyond rounding."""
    pairs = means[: len(means) // 2 * 2].reshape(-1, 2)
    return not np.allclose(pairs[:, 0], pairs[:, 1], rtol=1e-12, atol=0)


def diagnose(first: Watched, again: Callable[[], Array]) -> str:
    """How paths are drawn. `again` repeats the call with another generator, if that is needed."""
    if twins_differ(first.means):
        if first.flat:
            return REPEATED
        return OWN if first.used_rng or not np.array_equal(first.means, again()) else FIXED
    # A loss with no noise, or with a rare payoff, shows nothing either way.
    return OWN if np.allclose(first.means, again(), rtol=1e-12, atol=0) else SHARED


def calls_differ(calls: Sequence[Array]) -> bool:
    """Whether calls on like scenarios differ by more than chance, by an analysis of variance.

    They do where paths are shared in part, as a market's are under each policy's own mortality.
    Ranks keep a rare payoff from passing for that.
    """
    picks = [means.reshape(-1, 2).mean(axis=1) for means in calls if len(means) % 2 == 0]
    if len(picks) < 3:
        return False
    _, place, ties = np.unique(np.concatenate(picks), return_inverse=True, return_counts=True)
    ranks, sizes = (np.cumsum(ties) - ties / 2)[place], np.array([len(each) for each in picks])
    means = np.add.reduceat(ranks, np.cumsum(sizes) - sizes) / sizes
    between = float(sizes @ (means - ranks.mean()) ** 2)
    within, freedom = ranks.var() * len(ranks) - between, len(ranks) - len(picks)
    ratio = between / (len(picks) - 1) / max(within / max(freedom, 1), 1e-300)
    chance = _UNLIKELY_IF_FEW if len(picks) < _FEW_CALLS else _UNLIKELY
    return bool(between and freedom and fdtrc(len(picks) - 1, freedom, ratio) < chance)
