"""How many payoffs the next request gets, and when to stop."""

import math
from typing import NamedTuple

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.state import Answer, Estimate, State
from mlsa_rs._inference import checks
from mlsa_rs._inference.weights import first_paths
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array

#: Under `max_cost`, payoffs get this share of what is left, and scenarios the rest.
_PAYOFF_SHARE = 0.6
#: This share of it is kept for the pool of the user's own proxy.
_BENCHMARK_SHARE = 0.15
#: The payoffs of the smallest pick: two means of two paths.
LEAST_PICK = 4
#: A tolerance is out of reach when even a hopeful projection is this far past the limit.
_PLAINLY = 3.0
#: A value is as good as zero if it cannot be told from it at this precision, in tail scales.
_AT_ZERO = 0.02


class Slot(NamedTuple):
    """The payoffs of a request, for follow-ups and for new picks."""

    follow_up: int
    new: int
    #: The payoffs in all by which the answer that these serve is due.
    horizon: float
    #: The most scenarios that the request may draw.
    scenarios: float
    last: bool
    #: Whether its size depends on that of the tolerance.
    aimed: bool


def budget_totals(budget: float, most_requests: float, settings: Settings) -> list[float]:
    """The payoffs spent after each request, when the goal is a budget."""
    count = int(min(settings.requests, most_requests))
    totals = [budget * (at / count) ** settings.pace for at in range(1, count + 1)]
    while len(totals) < most_requests and totals[0] > 2 * settings.pilot:
        totals.insert(0, totals[0] / 4)
    return totals


def _early(state: State, goal: Goal, settings: Settings) -> bool:
    """Whether a run has yet to see the payoffs that are asked of it where they are cheap."""
    return math.isinf(goal.max_payoffs) and state.n_inner < 0.8 * settings.thorough_payoffs


def cost_left(state: State, goal: Goal, *, finite: bool) -> float:
    share = 1 - _BENCHMARK_SHARE * (goal.guided and not finite)
    return share * goal.max_cost - state.n_inner - state.n_outer


def _steady(level: Estimate, goal: Goal, settings: Settings) -> bool:
    """Whether what is too wide is mostly chance. A bias needs a finer blur, so a whole round."""
    errors = np.sqrt(np.diag(level.known.covariance))
    biased = (level.known.allowance > settings.chance * errors) & (goal.excess(level.known) > 1)
    return not biased.any() and not level.failed(goal.target)


def _growth(state: State, goal: Goal, settings: Settings) -> tuple[float, bool]:
    """The factor by which a round multiplies the payoffs, and whether the tolerance has set it."""
    if _early(state, goal, settings):
        return settings.early_growth, False
    answer = state.answer
    if answer is None or not all(_steady(level, goal, settings) for level in answer.levels):
        return settings.unsure_growth, False
    unscreened = _to_screen(answer, goal, settings) / np.maximum(answer.screened, 1)
    lacking = min(float(unscreened.max()), settings.unsure_growth)
    # A round goes mostly to the levels that fall short, so it need only make up their mean.
    short = np.clip([goal.excess(level.known).max() for level in answer.levels], 1, 1e9) ** 2
    aimed = max(settings.aim * float(short.mean()), lacking, settings.least_growth)
    return min(aimed, settings.growth), aimed < settings.growth


def next_slot(state: State, goal: Goal, settings: Settings, *, finite: bool) -> Slot | None:
    """The size of the next request, or None if the limits leave room for none."""
    spent, cost = state.n_inner, cost_left(state, goal, finite=finite)
    left = min(goal.max_payoffs - spent, cost * (1 if finite else _PAYOFF_SHARE))
    requests_left, waiting = goal.max_requests - state.requests, bool(len(state.waiting))
    if (
        left
        < max(4 * LEAST_PICK, 0.01 * spent * (not waiting), settings.least_request * (not spent))
        or requests_left < 1
    ):
        return None
    aimed = False
    if goal.has_tolerance and math.isinf(requests_left):
        # A round is new picks, and then their follow-ups.
        share = settings.screening
        if waiting:
            assert state.picks is not None
            looked = float(first_paths(state.picks, state.stages)[state.waiting].sum())
            size = min(looked * (1 - share) / share, left)
            follow_up, new, horizon = size, 0.0, spent + size
            if last := left - size < 0.25 * (spent + size):
                follow_up = left
        else:
            growth, aimed = _growth(state, goal, settings)
            size = max((growth - 1) * spent, settings.pilot)
            size = left if left - size < 0.3 * (spent + size) else size
            size = size if spent else min(size, left / 3)
            follow_up, new, horizon, last = 0.0, share * size, spent + size, False
    else:
        horizon = spent + left
        totals = budget_totals(horizon, goal.max_requests, settings)
        ahead = [total for total in totals if total > 1.05 * spent] or [horizon]
        size = ahead[-int(min(len(ahead), requests_left))] - spent
        later = int(min(len(ahead), requests_left)) - 1
        last = waiting and not later
        shares = settings.follow_up_shares
        follow_up = size * shares[min(later, len(shares) - 1)] * waiting
        new = size - follow_up if later or waiting else size / 2
    room = cost - follow_up - new
    scenarios = room if last else min(max(room / 8, (follow_up + new) / 2), room / 2)
    return Slot(int(follow_up), int(new), horizon, scenarios, last, aimed)


def unfit(answer: Answer, goal: Goal) -> bool:
    """Whether a check that speaks of the loss itself has failed, for something that is a target."""
    return any(
        check.name in checks.OF_THE_LOSS
        for level in answer.levels
        for check in level.failed(goal.target)
    )


def excess(answer: Answer, goal: Goal, *, hopeful: bool = False) -> float:
    """The largest half-width over its tolerance."""
    return max(float(goal.excess(level.known, hopeful=hopeful).max()) for level in answer.levels)


def screening_needed(answer: Answer, goal: Goal, widths: Array, settings: Settings) -> Array:
    """For each level, scenarios to look at, to meet any region that moves its VaR by its width."""
    tails = np.array([min(alpha, 1 - alpha) for alpha in goal.alphas])
    scales = np.array([level.scale for level in answer.levels])
    shares = widths / np.maximum(np.maximum(scales, widths), 1e-300)
    return np.asarray(3 / tails / np.maximum(shares, settings.least_region))


def _to_screen(answer: Answer, goal: Goal, settings: Settings) -> Array:
    widths = np.array([goal.tolerances(level.known.centre).min() for level in answer.levels])
    return screening_needed(answer, goal, widths, settings)


def at_zero(answer: Answer, goal: Goal) -> str:
    """The name of a target that falls short and is as good as zero, with no `atol` to go by."""
    for level in answer.levels:
        half = level.known.half_widths(goal.confidence_level)
        zero = (np.abs(level.known.centre) < 1.5 * half) & (half < _AT_ZERO * level.scale)
        for at in np.flatnonzero(zero & (goal.excess(level.known) > 1) & (not goal.atol)):
            return ("VaR", "ES")[at]
    return ""


def met(state: State, goal: Goal, size: int | None, settings: Settings, *, noisy: bool) -> bool:
    """Whether the tolerance is met, on evidence enough to stop."""
    answer, belief = state.answer, state.belief
    if answer is None or belief is None or state.stale or not goal.has_tolerance:
        return False
    needed = np.minimum(_to_screen(answer, goal, settings), size or math.inf)
    screened = bool((answer.screened >= needed).all())
    hasty = noisy and not state.race and _early(state, goal, settings)
    trusted = not any(level.failed(goal.target) for level in answer.levels)
    return trusted and excess(answer, goal) <= 1 and screened and not hasty


def hopeless(state: State, goal: Goal, size: int | None, settings: Settings) -> bool:
    """Whether more payoffs would not bring a tolerance, so that the run had better end."""
    answer = state.answer
    if answer is None or state.stale or not goal.has_tolerance:
        return False
    if state.n_inner < settings.verdict_payoffs:
        return False
    if state.strikes >= settings.strikes:
        return True
    failed = {check.name for level in answer.levels for check in level.failed(goal.target)}
    if checks.RESOLUTION in failed and size is None:
        narrow = excess(answer, goal) <= 0.5
        return narrow or (state.n_inner > settings.unresolved_payoffs and not goal.persistent)
    needed = (state.n_inner + state.n_outer) * excess(answer, goal, hopeful=True) ** 2
    return not goal.persistent and (
        needed > _PLAINLY * goal.max_cost or bool(at_zero(answer, goal))
    )
