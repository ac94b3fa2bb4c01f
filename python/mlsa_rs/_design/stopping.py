"""When a run toward a tolerance has met it, or had better give up."""

import math

import numpy as np

from mlsa_rs._design.goal import Goal, Progress
from mlsa_rs._inference import checks
from mlsa_rs._inference.answer import Answer
from mlsa_rs._types import Array

#: No run stops long before this many payoffs, unless `max_payoffs` says that they are dear, or they
#: are known to be tame. They show rare payoffs and steps in the loss that fewer would not.
_THOROUGH = 150_000
#: No run screens for regions that hold less than this share of the tail.
_LEAST_REGION = 0.03
#: A verdict on the loss is final after this many answers in a row, and this many payoffs.
_STRIKES, _VERDICT_PAYOFFS = 3, 9e5
#: Inner noise that still hides the tail after this many payoffs ends the run.
_UNRESOLVED_PAYOFFS = 2e8
#: A tolerance is out of reach when even a hopeful projection is this far past the limit.
_PLAINLY = 3.0
#: A run has stalled if so many times the payoffs have not taken its intervals below this share.
#: They would fall to 0.41 on a smooth loss, and to 0.55 at a kink.
_STALL_GROWTH, _STALL_SHARE = 6.0, 0.8
#: A value is as good as zero if it cannot be told from it at this precision, in tail scales.
_AT_ZERO = 0.02


def floor(goal: Goal) -> float:
    """The payoffs that a run must see, however soon it meets its tolerance."""
    return _THOROUGH * (math.isinf(goal.max_payoffs) and not goal.tame)


def early(payoffs: float, goal: Goal) -> bool:
    return payoffs < 0.8 * floor(goal)


def unfit(answer: Answer, goal: Goal) -> bool:
    """Whether a check that speaks of the loss itself is unmet, for something that is a target."""
    unmet = ({check.name for check in level.unmet(goal.target)} for level in answer.levels)
    # Until the tail shows through the noise, only a constant loss can be told.
    return any(
        checks.CONSTANT in names
        or (checks.RESOLUTION not in names and names & {*checks.OF_THE_LOSS})
        for names in unmet
    )


def excess(answer: Answer, goal: Goal, *, hopeful: bool = False) -> float:
    """The largest half-width over its tolerance."""
    return max(float(goal.excess(level.known, hopeful=hopeful).max()) for level in answer.levels)


def screening_needed(goal: Goal, widths: Array, scales: Array) -> Array:
    """For each level, scenarios to look at, to meet any region that moves its VaR by its width."""
    tails = np.array([min(alpha, 1 - alpha) for alpha in goal.alphas])
    shares = widths / np.maximum(np.maximum(scales, widths), 1e-300)
    return np.asarray(3 / tails / np.maximum(shares, _LEAST_REGION))


def to_screen(answer: Answer, goal: Goal) -> Array:
    widths = np.array([goal.tolerances(level.known.centre).min() for level in answer.levels])
    return screening_needed(goal, widths, np.array([level.scale for level in answer.levels]))


def at_zero(answer: Answer, goal: Goal) -> str:
    """The name of a target that falls short and is as good as zero, with no `atol` to go by."""
    for level in answer.levels:
        half = level.known.half_widths(goal.confidence_level)
        zero = (np.abs(level.known.centre) < 1.5 * half) & (half < _AT_ZERO * level.scale)
        for at in np.flatnonzero(zero & (goal.excess(level.known) > 1) & (not goal.atol)):
            return ("VaR", "ES")[at]
    return ""


def met(progress: Progress, goal: Goal, size: int | None, *, noisy: bool) -> bool:
    """Whether the tolerance is met, on evidence enough to stop."""
    answer = progress.answer
    if answer is None or not goal.has_tolerance:
        return False
    needed = np.minimum(to_screen(answer, goal), size or math.inf)
    screened = all(level.screened >= at for level, at in zip(answer.levels, needed, strict=True))
    hasty = noisy and not answer.of_census and early(progress.batch_start, goal)
    trusted = not any(level.unmet(goal.target) for level in answer.levels)
    return trusted and excess(answer, goal) <= 1 and screened and not hasty


def stalled(progress: Progress, goal: Goal) -> bool:
    """Whether an allowance for bias keeps a figure from its tolerance, and no longer falls."""
    answer, history = progress.answer, np.array(progress.history)
    if answer is None or answer.of_census or not len(history):
        return False
    payoffs, halves = history[:, 0], history[:, 2:].reshape(len(history), -1, 4)[..., 2:]
    if not (before := np.flatnonzero(payoffs * _STALL_GROWTH <= payoffs[-1])).size:
        return False
    # One narrow interval may have been luck, so the wider of two counts.
    then, since = halves[before[-2:]].max(axis=0), halves[before[-1] + 1 :].min(axis=0)
    for level, stuck in zip(answer.levels, since > _STALL_SHARE * then, strict=True):
        by_bias = level.known.allowance**2 > np.diag(level.known.covariance)
        if (stuck & by_bias & (goal.excess(level.known) > 1)).any():
            return True
    return False


def hopeless(progress: Progress, goal: Goal, size: int | None) -> bool:
    """Whether more payoffs would not bring a tolerance, so that the run had better end."""
    answer, payoffs = progress.answer, progress.batch_start
    if answer is None or not goal.has_tolerance or payoffs < _VERDICT_PAYOFFS:
        return False
    if (progress.strikes >= _STRIKES and not answer.of_census) or stalled(progress, goal):
        return True
    unmet = {check.name for level in answer.levels for check in level.unmet(goal.target)}
    if checks.RESOLUTION in unmet and size is None:
        narrow = excess(answer, goal) <= 0.5
        return narrow or (payoffs > _UNRESOLVED_PAYOFFS and not goal.persistent)
    needed = (payoffs + progress.n_outer) * excess(answer, goal, hopeful=True) ** 2
    return not goal.persistent and (
        needed > _PLAINLY * goal.max_cost or bool(at_zero(answer, goal))
    )
