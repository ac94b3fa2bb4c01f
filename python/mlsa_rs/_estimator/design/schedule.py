"""How many payoffs the next request gets, and when a run stops.

A run is a few batches. A batch is some rounds of new picks, and then their follow-ups.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_rs._estimator.design.goal import Goal, History, Progress, Settings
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
#: The share of a batch's payoffs that goes to follow-ups.
FOLLOW_UP_SHARE = 0.5
#: The payoffs of the smallest run.
_LEAST_RUN = 200
#: Under `max_cost`, payoffs get this share of what is left, and scenarios the rest.
_PAYOFF_SHARE = 0.6
#: This share of it is kept for the pool of the user's own proxy.
_BENCHMARK_SHARE = 0.15
#: On a budget, a batch has this many rounds, after a few small ones. Round j of n ends at the
#: share (j / n) to this power, so that most picks follow a good proxy.
_ROUNDS, _PACE = 3, 1.55
#: A batch before a budget's last is smaller by this factor. It gives an answer if time runs out.
_EARLY_BATCH = 16
#: The smallest such batch, and the first toward a tolerance, in pilots. Dear payoffs halve that.
_FIRST_BATCH = 6
#: Batches grow by this factor up to `least_payoffs`, and by the second if requests are few.
_EARLY_GROWTH, _HURRIED_GROWTH = 6.3, 4.0
#: Few losses need more payoffs than this, over the square of their `rtol`.
_AMPLE = 400
#: On a given set, this share of a later batch's first looks is a round of its own.
_SCREENING = 0.3
#: A race may cost this share of what is left of a budget, or else this many times what was spent.
_RACE_SHARE, _RACE_GROWTH = 0.8, 2.0
#: An interval that is not trusted counts as so many times wider.
_UNTRUSTED_WIDTH = 4
#: This share of the least payoffs is enough, as a batch may fall short of its size.
_NEARLY_THOROUGH = 0.8
#: A region that expects so many picks is met with a chance of 95%.
_HITS = 3
#: A figure within so many half-widths of zero cannot be told from it.
_ZERO_WIDTHS = 1.5
#: Each of the small first rounds is so many times smaller than the next.
_SMALL_ROUNDS = 4
#: A batch may stretch by this factor, so that no small one is left over.
_STRETCH = 1.3
#: A round is made only if it raises the batch's first looks by this factor.
_LEAST_ROUND = 1.1
#: So many batches to come are as good as no limit on the requests.
_ENDLESS = 1000
#: The pilot's largest share of a first batch.
_MOST_PILOT = 1 / 3
#: Its least share, unless the batch is sized to the tolerance.
_LEAST_PILOT = 0.1
#: A request needs room for so many picks.
_LEAST_PICKS = 4
#: A new batch that adds less than this share of the payoffs changes nothing.
_LEAST_BATCH = 0.01
#: A request that takes this share of what is left is the last.
_ALL_BUT = 0.99
#: An earlier request may draw at least one part in so many of the scenarios that the cost allows.
_ROOM_DIVISOR = 8


def least_payoffs(goal: Goal) -> float:
    """The payoffs that a run must see, however soon it meets its tolerance."""
    return _THOROUGH * (math.isinf(goal.max_payoffs) and not goal.tame)


def early(payoffs: float, goal: Goal) -> bool:
    return payoffs < _NEARLY_THOROUGH * least_payoffs(goal)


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
    return max(float(goal.excess(level, hopeful=hopeful).max()) for level in answer.levels)


def screening_needed(goal: Goal, widths: Array, scales: Array) -> Array:
    """For each level, scenarios to look at, to meet any region that moves its VaR by its width.

    The thresholds rely on the levels' screening.
    """
    tails = np.array([min(it, 1 - it) for it in goal.tails] + [math.inf] * len(goal.thresholds))
    shares = widths / np.maximum(np.maximum(scales, widths), 1e-300)
    return np.asarray(_HITS / tails / np.maximum(shares, _LEAST_REGION))


def to_screen(answer: Answer, goal: Goal) -> Array:
    widths = np.array([goal.tolerances(level.uncertainty.centre).min() for level in answer.levels])
    return screening_needed(goal, widths, np.array([level.scale for level in answer.levels]))


def widths_as_losses(answer: Answer, goal: Goal) -> Array:
    """Each level's two half-widths. For a threshold, that of the ES of its level, twice."""
    halves = np.array([level.uncertainty.half_widths(0.95) for level in answer.levels])
    for at in range(len(goal.alphas), len(halves)):
        halves[at] = halves[at, 1] / max(answer.levels[at].uncertainty.centre[0], goal.tails[-1])
    return halves


def at_zero(answer: Answer, goal: Goal) -> str:
    """The name of a target that falls short and is as good as zero, with no `atol` to go by."""
    for level in answer.levels[: len(goal.alphas)]:
        half = level.uncertainty.half_widths(goal.confidence_level)
        zero = (np.abs(level.uncertainty.centre) < _ZERO_WIDTHS * half) & (
            half < _AT_ZERO * level.scale
        )
        for at in np.flatnonzero(zero & (goal.excess(level) > 1) & (not goal.atol)):
            return ("VaR", "ES")[at]
    return ""


def stalled(progress: Progress, goal: Goal) -> bool:
    """Whether an allowance for bias keeps a figure from its tolerance, and no longer falls."""
    answer = progress.answer
    if answer is None or answer.of_census or not progress.history:
        return False
    payoffs, _, _, halves = History.of(progress.history, len(answer.levels))
    if not (before := np.flatnonzero(payoffs * _STALL_GROWTH <= payoffs[-1])).size:
        return False
    # One narrow interval may have been luck, so the wider of two counts.
    then = halves[before[-2:]].max(axis=0)
    since = halves[before[-1] + 1 :].min(axis=0)
    for level, stuck in zip(answer.levels, since > _STALL_SHARE * then, strict=True):
        by_bias = level.uncertainty.allowance**2 > np.diag(level.uncertainty.covariance)
        if (stuck & by_bias & (goal.excess(level) > 1)).any():
            return True
    return False


class Slot(NamedTuple):
    """The payoffs of a request, which are for follow-ups or else for new picks."""

    payoffs: int
    follows_up: bool
    #: The payoffs in all at which the batch starts, and at which it ends.
    start: float
    horizon: float
    #: The most scenarios that the request may draw.
    scenarios: float
    #: Whether the limits leave room for no further request.
    last: bool
    #: Whether its size depends on that of the tolerance.
    aimed: bool


class Batch(NamedTuple):
    #: The payoffs in all at its end, and the share of its first looks that each round brings it to.
    end: float
    rounds: list[float]
    aimed: bool = False


def cost_left(progress: Progress, goal: Goal, *, finite: bool) -> float:
    share = 1 - _BENCHMARK_SHARE * (goal.guided and not finite)
    return share * goal.max_cost - progress.n_inner - progress.n_outer


def _for_budget(start: float, limit: float, requests: float, settings: Settings) -> Batch:
    end = limit
    least = max(_FIRST_BATCH * settings.pilot, 2 * start)
    while math.isinf(requests) and end / _EARLY_BATCH >= least:
        end /= _EARLY_BATCH
    count = int(min(_ROUNDS, requests - 1))
    rounds = [(at / count) ** _PACE for at in range(1, count + 1)]
    looks = (1 - FOLLOW_UP_SHARE) * (end - start)
    while 0 < len(rounds) < requests - 1 and rounds[0] * looks > 2 * max(settings.pilot, start):
        rounds.insert(0, rounds[0] / _SMALL_ROUNDS)
    return Batch(end, rounds)


def _growth(progress: Progress, goal: Goal, settings: Settings) -> tuple[float, bool]:
    """The factor by which a batch multiplies the payoffs, and whether the tolerance has set it."""
    answer = progress.answer
    if early(progress.batch_start, goal):
        return _EARLY_GROWTH, False
    if answer is None or any(level.unmet(goal.target) for level in answer.levels):
        return settings.growth, False
    screened = np.array([max(level.screened, 1) for level in answer.levels])
    lacking = float(np.max(to_screen(answer, goal) / screened))
    # A batch goes mostly to the levels that fall short, so it need only make up their mean.
    short = [
        max(goal.excess(it, steady=True).max() ** 2, goal.excess(it).max(), 1)
        for it in answer.levels
    ]
    aimed = max(
        settings.aim * float(np.mean(short)), min(lacking, _EARLY_GROWTH), settings.least_growth
    )
    most = max(
        settings.growth,
        settings.leap * (progress.batch_start < _STRETCH * settings.first_batch_cap),
    )
    return min(aimed, most), aimed < most


@dataclass(frozen=True)
class Budget:
    """The aim of spending the payoffs well. It says all in which the two aims differ."""

    goal: Goal
    #: The most picks that a run holds, which bounds the memory, and the rounds that share them.
    most_picks = 2**17
    rounds_held = 3
    #: Whether to give up a little of the interval's width for a closer estimate.
    shrinks = True

    def batch(
        self, progress: Progress, limit: float, requests: float, settings: Settings, finite: bool
    ) -> Batch:
        """The open batch, if there is room for `limit` payoffs in all and so many `requests`."""
        return _for_budget(progress.batch_start, limit, requests, settings)

    def is_met(self, progress: Progress, size: int | None, *, noisy: bool) -> bool:
        return False

    def is_hopeless(self, progress: Progress, size: int | None) -> bool:
        return False

    def shortfall(self, answer: Answer | None) -> float:
        """How many times too wide the intervals are."""
        return math.inf

    def final_payoffs(self, spent: float) -> float:
        """The payoffs that are known to stand behind the answer in the end."""
        return self.goal.max_payoffs

    def likely_payoffs(self, progress: Progress) -> float:
        return min(self.goal.max_payoffs, self.goal.max_cost)

    def screening(self, half_widths: Array, scales: Array) -> Array:
        """For each level, the scenarios that must be looked at before the run may stop."""
        return np.zeros(len(scales))

    def pool_size(self, even: float, payoffs: float, settings: Settings) -> float:
        """A pool of the size `even` adds as much variance as so many `payoffs` leave."""
        return even / settings.pool_variance

    def most_drawn(self, useful: float) -> float:
        """The most scenarios to draw for a round's picks, if more than `useful` gain little."""
        return math.inf

    def race_funds(self, answer: Answer | None, progress: Progress, left: float) -> float:
        """The most that a race may cost, of the payoffs that are `left`."""
        return _RACE_SHARE * left

    def race_standard(self, answer: Answer | None) -> Array | None:
        """Each level's half-width that a race must match, unless it is that of the whole budget."""
        return None


class Tolerance(Budget):
    """The aim of meeting a tolerance, within the limits."""

    most_picks = 2**15
    rounds_held = 2
    shrinks = False

    def batch(
        self, progress: Progress, limit: float, requests: float, settings: Settings, finite: bool
    ) -> Batch:
        goal = self.goal
        start = progress.batch_start
        first = progress.requests == progress.rounds
        # A batch takes two requests, and the first one takes three.
        later = (requests - 2 - first) / 2
        end = _FIRST_BATCH * settings.pilot / (1 + math.isfinite(goal.max_payoffs))
        aimed = False
        if first and settings.first_batch_cap > end:
            wanted = _AMPLE / goal.rtol**2 if goal.rtol > 1e-9 else math.inf
            end = min(max(wanted, end), settings.first_batch_cap)
            aimed = wanted < settings.first_batch_cap
        elif not first:
            growth, aimed = _growth(progress, goal, settings)
            end = max(growth * start, start + settings.pilot)
        if later < _ENDLESS:
            end = max(end, limit / _HURRIED_GROWTH ** max(math.floor(later), 0))
        if limit < _STRETCH * end:
            return _for_budget(start, limit, min(requests, 2 + _ROUNDS if first else 3), settings)
        if first:
            pilot = min(settings.pilot / (1 - FOLLOW_UP_SHARE) / end, _MOST_PILOT)
            return Batch(
                end,
                [pilot if settings.sized_to_tolerance else max(pilot, _LEAST_PILOT), 1.0],
                aimed,
            )
        # A round values a given scenario only once, so it cannot both screen widely and go deep.
        return Batch(end, [_SCREENING, 1.0] if finite and math.isinf(requests) else [1.0], aimed)

    def is_met(self, progress: Progress, size: int | None, *, noisy: bool) -> bool:
        """Whether the tolerance is met, on evidence enough to stop."""
        goal = self.goal
        answer = progress.answer
        if answer is None:
            return False
        needed = np.minimum(to_screen(answer, goal), size or math.inf)
        screened = all(
            level.screened >= at for level, at in zip(answer.levels, needed, strict=True)
        )
        hasty = noisy and not answer.of_census and early(progress.batch_start, goal)
        trusted = not any(level.unmet(goal.target) for level in answer.levels)
        return trusted and excess(answer, goal) <= 1 and screened and not hasty

    def is_hopeless(self, progress: Progress, size: int | None) -> bool:
        """Whether more payoffs would not bring a tolerance, so that the run had better end."""
        goal = self.goal
        answer, payoffs = progress.answer, progress.batch_start
        if answer is None or payoffs < _VERDICT_PAYOFFS:
            return False
        if (progress.unfit_answers >= _STRIKES and not answer.of_census) or stalled(progress, goal):
            return True
        unmet = {check.name for level in answer.levels for check in level.unmet(goal.target)}
        if checks.RESOLUTION in unmet and size is None:
            narrow = excess(answer, goal) <= 0.5
            return narrow or (payoffs > _UNRESOLVED_PAYOFFS and not goal.persistent)
        needed = (payoffs + progress.n_outer) * excess(answer, goal, hopeful=True) ** 2
        return not goal.persistent and (
            needed > _PLAINLY * goal.max_cost or bool(at_zero(answer, goal))
        )

    def shortfall(self, answer: Answer | None) -> float:
        return excess(answer, self.goal) if answer else math.inf

    def final_payoffs(self, spent: float) -> float:
        return spent

    def likely_payoffs(self, progress: Progress) -> float:
        if progress.answer is None:
            return 2 * progress.n_inner
        growth = max(self.shortfall(progress.answer), 1) ** 2
        return min(progress.n_inner * growth, super().likely_payoffs(progress))

    def screening(self, half_widths: Array, scales: Array) -> Array:
        return screening_needed(self.goal, half_widths, scales)

    def pool_size(self, even: float, payoffs: float, settings: Settings) -> float:
        """The size that costs least if a scenario is as dear as a payoff."""
        return math.sqrt(even * payoffs)

    def most_drawn(self, useful: float) -> float:
        """Scenarios count as cost, so few are drawn only to be passed over."""
        return useful

    def race_funds(self, answer: Answer | None, progress: Progress, left: float) -> float:
        if answer is None or progress.rounds:
            return 0.0
        return min(_RACE_GROWTH * progress.n_inner, left)

    def race_standard(self, answer: Answer | None) -> Array | None:
        assert answer is not None
        halves = widths_as_losses(answer, self.goal).max(axis=1)
        doubted = [bool(level.unmet(self.goal.target)) for level in answer.levels]
        return np.asarray(np.where(doubted, _UNTRUSTED_WIDTH * halves, halves))


Aim = Budget | Tolerance


def aim_of(goal: Goal) -> Aim:
    return Tolerance(goal) if goal.has_tolerance else Budget(goal)


def next_slot(progress: Progress, aim: Aim, settings: Settings, *, finite: bool) -> Slot | None:
    """The size of the next request, or None if the limits leave room for none."""
    goal = aim.goal
    spent = progress.n_inner
    looked = progress.looked
    cost = cost_left(progress, goal, finite=finite)
    left = min(goal.max_payoffs - spent, cost * (1 if finite else _PAYOFF_SHARE))
    requests_left = goal.max_requests - progress.requests
    least = max(
        _LEAST_PICKS * goal.least_pick,
        _LEAST_BATCH * spent * (not looked),
        _LEAST_RUN * (not spent),
    )
    if left < least or requests_left < (1 if looked else 2):
        return None
    start = progress.batch_start
    limit = spent + left
    requests = requests_left + progress.rounds
    batch = aim.batch(progress, limit, requests, settings, finite)
    looks = (1 - FOLLOW_UP_SHARE) * (batch.end - start)
    ahead = [
        looks * each
        for each in batch.rounds[progress.rounds :]
        if looks * each > _LEAST_ROUND * looked
    ]
    follows_up = bool(looked) and not ahead
    size = min(max(batch.end - spent, looked / 2) if follows_up else ahead[0] - looked, left)
    size = min(size, goal.largest_request)
    if follows_up and looked < looks / 2 and math.isinf(requests_left):
        # Memory has cut the rounds short, so the batch is smaller, and more will follow.
        size = min(size, looked)
    last = follows_up and size > _ALL_BUT * left
    room = cost - size
    scenarios = room if last else min(max(room / _ROOM_DIVISOR, size / 2), room / 2)
    horizon = max(batch.end, spent + size)
    return Slot(
        int(max(size, 2 * goal.least_pick)),
        follows_up,
        start,
        horizon,
        scenarios,
        last,
        batch.aimed,
    )
