"""The scenarios of a request: how many to draw for the pool, and the intensity of new picks."""

import math

import numpy as np

from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.design.plan import POOL_A_PAYOFF, Plan
from mlsa_rs._estimator.design.schedule import Slot, to_screen
from mlsa_rs._estimator.scenarios.source import Intensity, Source, water_fill, whole_lines
from mlsa_rs._inference.answer import clearing_paths
from mlsa_rs._stats.law import Law, sums
from mlsa_rs._stats.order import pool_variance
from mlsa_rs._types import Array

#: Scenarios that a budget's last pool may have, however few the payoffs, and their most numbers.
FREE_POOL, FREE_NUMBERS = 2_000_000, 4e7
#: Scenarios that a pool has at the least: in the tail, and in all.
LEAST_IN_TAIL, _LEAST_POOL = 200, 16_000
#: And those beyond a threshold, which may lie far out.
_LEAST_BEYOND = 20
#: A pool that would have more than so many numbers may add up to this share to the variance.
_QUICK_NUMBERS, _WIDE_POOL_SHARE = 1e7, 0.15
#: As shares of the half-width that is wanted: the whole standard error, and the least for the pool.
_WHOLE_SHARE, _LEAST_SHARE = 0.48, 0.25
#: The intensity is tabulated at this many points for each level, to this many widths from it.
_POINTS, _REACH = 200, 8.0
#: Picks wanted in a small round for the proxy's sake: a base, and more for each factor.
_TRAINING, _TRAINING_A_FACTOR = 600, 60
#: A first look has at least this many paths for each unit of noise over the loss's variance, as
#: long as a round still has so many picks, and three for each factor.
_TELLING, _FEWEST = 0.5, 80
#: The largest share of picks that ignore the proxy.
_MOST_DEFENSIVE = 0.7
#: A round screens a little more than is needed, since falling short costs a whole batch.
_SPARE = 1.1
#: The share of picks that are of unusual scenarios: before the loss is known, and after.
_UNUSUAL_AT_FIRST, _UNUSUAL = 0.2, 0.08
#: They are sought among enough scenarios to have so many in the tail.
_SOUGHT_IN_TAIL = 30
#: A job with no pilot cannot adapt. It has so many times the usual picks, and this share of them
#: ignores last quarter's proxy.
_OPENING_PICKS, _OPENING_DEFENSIVE = 2, 0.6
#: No design brings the inner variance of a payoff much below so many times its noise.
_BEST_INEFFICIENCY = 3
#: At most one in so many scenarios that would not be picked anyway counts as unusual.
_USUAL_TO_UNUSUAL = 15
#: A round's picks grow with its payoffs to this power. The rest goes to their paths.
_TRAINING_POWER = 0.25
#: The fewest picks for each factor from which the proxy can learn.
_PICKS_A_FACTOR = 3
#: A follow-up has at least so many times a first look's paths.
_DEEP_TO_FIRST = 4
#: Paths are rounded up to whole lines rather than down, by this share of a line.
_ROUND_UP = 0.45
#: A pool that only serves the plan is at most one part in so many of a free one.
_PLANNING_DIVISOR = 4
#: The search for unusual scenarios draws one part in so many of the numbers of a free pool.
_SEARCH_DIVISOR = 10
#: A pilot draws at least so many scenarios for each pick, so that it can prefer unusual ones.
_DRAWN_A_PICK = 4
#: With likelihood ratios, so few scenarios are drawn that this share of the picks falls short.
_CAPPED_PICKS = 0.02
#: Screening may raise a first look's paths to so many times those that suit the fit.
_DEEPEST_SCREEN = 4


def _pool_for_answer(plan: Plan, held: float) -> float:
    """The size that suits the error of the inner draws, at the level that needs most."""
    sizes = []
    share = plan.settings.pool_variance
    for model, reachable, served in zip(plan.fitted, plan.reachable, plan.goal.served, strict=True):
        law = model.law
        inner = _BEST_INEFFICIENCY * (float(model.noise(model.var_es[0])) + model.misfit_var) / held
        outer = pool_variance(law, model.tail, model.misfit_sd) * served
        equal = float(np.max(outer)) * law.count / max(inner, 1e-200)
        size = plan.aim.pool_size(equal, held, plan.settings)
        size = min(
            size,
            max(equal / _WIDE_POOL_SHARE, _QUICK_NUMBERS / max(plan.sample.factors.shape[1], 1)),
        )
        # The variance of a stratified pool falls with the square of its size.
        power = 0.5 if law.worth > 1 else 1
        if law.worth > 1:
            size = min(size, law.count * (equal / law.count / share) ** power)
        if plan.settings.sized_to_tolerance and plan.aimed:
            room = max((_WHOLE_SHARE * reachable) ** 2 - 4 * inner, (_LEAST_SHARE * reachable) ** 2)
            size = min(size, law.count * (np.max(outer) / room) ** power)
        sizes.append(size)
    return max(sizes)


def pool_size(plan: Plan | None, goal: Goal, slot: Slot, held: float, limit: float) -> int:
    """For a sample that will hold `held` payoffs. A pool that only serves the plan is small."""
    least = max(LEAST_IN_TAIL / min(min(it, 1 - it) for it in goal.tails), _LEAST_POOL)
    if plan and goal.thresholds:
        least = max(least, _LEAST_BEYOND / np.minimum(plan.tails, 1 - plan.tails).min())
    wanted = min(held, FREE_POOL / _PLANNING_DIVISOR)
    most = POOL_A_PAYOFF * held
    if plan and slot.follows_up:
        wanted = _pool_for_answer(plan, held)
    elif plan and plan.fitted[0].law.worth > 1:
        wanted = min(wanted, _pool_for_answer(plan, held))
    if slot.last:
        width = plan.sample.factors.shape[1] if plan else 1
        most = max(most, min(FREE_POOL, FREE_NUMBERS / max(width, 1)))
        # What `max_cost` keeps for scenarios is of no other use now.
        wanted = limit if limit < most else wanted
    return max(int(min(max(min(wanted, most), least), limit)), 1)


def _sought(goal: Goal, slot: Slot, width: int) -> int:
    """The scenarios to draw, in search of unusual ones."""
    most = min(slot.scenarios / 2, FREE_NUMBERS / _SEARCH_DIVISOR / max(width, 1))
    return int(min(_SOUGHT_IN_TAIL / goal.tails[-1], most))


def pilot(slot: Slot, most: float, goal: Goal, source: Source) -> tuple[Intensity, int]:
    """The intensity of at most `most` picks that ignore the loss, and the paths of each."""
    least = goal.least_pick
    count = int(max(min(slot.payoffs // least, most), 1))
    depth = 1 if goal.paths else max(slot.payoffs // count // least, 1)
    among = source.size or int(
        max(_sought(goal, slot, source.width), min(_DRAWN_A_PICK * count, slot.scenarios / 2))
    )
    # Few of the scenarios that would not be picked anyway are unusual.
    unusual = min(_UNUSUAL_AT_FIRST * count, max(among - count, 0) / _USUAL_TO_UNUSUAL)
    return Intensity(0.0, 1.0, np.full(2, count - unusual), unusual, among), least * depth


def _wanted(plan: Plan) -> tuple[Array, Array, Array]:
    """A grid of the proxy's values, with each one's probability and its best relative intensity."""
    law = plan.models[0].law
    widths = _REACH * np.array([it.width for it in plan.kernels])
    low = min(plan.var_es[:, 0] - widths)
    high = max(plan.var_es[:, 1] + widths)
    grid = np.linspace(low, high, _POINTS * len(widths))
    squares = plan.expected_square(grid, grid, np.full(len(grid), 1e100))
    unseen = plan.missed * plan.tails[0] * plan.miss_cost
    cells = np.clip(np.rint((law.values - low) / (grid[1] - low)), 0, len(grid) - 1)
    masses = sums(cells.astype(np.intp), law.masses, len(grid))
    return grid, masses, np.sqrt((squares + unseen) * plan.deep_paths(grid)) + 1e-100


def _tail_ratio(plan: Plan, grid: Array, shape: Array) -> float:
    """A likelihood ratio that few of the picks exceed, among those that follow the proxy."""
    law = plan.models[0].law
    if law.tilt is None:
        return 1.0
    weights = law.masses * (np.interp(law.values, grid, shape) - shape.min()) + 1e-300
    return min(max(Law.of_points(law.tilt.ratios, weights).quantile(_CAPPED_PICKS), 1e-12), 1)


def _unscreened(plan: Plan) -> tuple[float, float]:
    """The scenarios still to be looked at, anywhere, before a run may stop at its horizon, and the
    paths that each needs. They are those of the level for which that costs most.
    """
    second_round = plan.size and plan.answer and len(plan.sample.waiting)
    if second_round:
        return 0.0, 0.0
    needed = plan.aim.screening(plan.reachable, plan.scales)
    if plan.answer and plan.slot.aimed:
        # The run is to stop after this batch, so its own forecast of the widths is no guide.
        needed = np.maximum(needed, to_screen(plan.answer, plan.goal))
    needed = np.minimum(_SPARE * needed, plan.size or math.inf)
    needed -= [level.screened for level in plan.answer.levels] if plan.answer else 0
    paths = np.maximum([clearing_paths(model) for model in plan.models], plan.goal.least_pick)
    at = np.argmax(needed * paths)
    return float(needed[at]), float(paths[at])


def along_proxy(plan: Plan, most: float, *, first: bool = False) -> tuple[Intensity, int]:
    """The intensity of at most `most` picks, and their paths. The `first` have no pilot."""
    settings = plan.settings
    payoffs = plan.slot.payoffs
    count = plan.models[0].law.count
    needed, clearing = _unscreened(plan)
    training = _TRAINING + _TRAINING_A_FACTOR * plan.sample.factors.shape[1]
    training *= max(payoffs / settings.pilot, 1) ** _TRAINING_POWER * (
        _OPENING_PICKS if first else 1
    )
    # A first look that is nearly all noise shows little of the misfit, and screens nothing.
    telling = _TELLING * plan.noise[0] / max(plan.models[0].law.variance + plan.misfits[0], 1e-200)
    telling = min(telling, payoffs / (_FEWEST + _PICKS_A_FACTOR * plan.sample.factors.shape[1]))
    # Before any line is back the noise is a guess, and too few picks could miss a new tail.
    telling *= not first
    paths = min(
        max(payoffs / training, telling),
        float(plan.deep_paths(plan.var_es[:, 0]).min()) / _DEEP_TO_FIRST,
    )
    defensive = _OPENING_DEFENSIVE if first else settings.defensive
    if needed > 0:
        share = needed * (
            1 / training if settings.first_batch_cap > plan.slot.start else clearing / payoffs
        )
        defensive = float(np.clip(share, defensive, _MOST_DEFENSIVE))
        paths = max(
            min(paths, defensive * payoffs / needed),
            min(clearing, _DEEPEST_SCREEN * payoffs / training),
        )
    if math.isfinite(plan.goal.max_requests):
        paths = max(paths, payoffs / most)

    grid, masses, wanted = _wanted(plan)
    shape = (1 - defensive) * wanted / (wanted @ masses) + defensive
    # A proxy with next to no spread may ask for picks where hardly any scenario lies.
    ceiling = max(min(plan.slot.scenarios / 2, max(FREE_POOL, POOL_A_PAYOFF * payoffs)), 1)
    if plan.size:
        ceiling = max(plan.size, count)
    else:
        useful = count / 2, payoffs * settings.drawn, settings.tail_picks / plan.tails.min()
        ceiling = min(ceiling, plan.aim.most_drawn(max(*useful, 2 * needed)))
    ratio = _tail_ratio(plan, grid, shape)
    ceiling /= ratio
    if first:
        paths = max(paths, payoffs / ceiling)
    else:
        # Once all that matter most would be picked, the rest of the payoffs go to depth.
        fullest = shape * (1 / defensive if needed > 0 else 2 / shape.max())
        paths = max(paths, payoffs / float(ceiling * masses @ np.minimum(fullest, 1)))
    # With long lines, one of them is a first look. The follow-ups then show the noise.
    line = plan.goal.paths or plan.goal.least_pick
    each = whole_lines(paths + _ROUND_UP * line, line)
    step = grid[1] - grid[0]
    picks = min(payoffs / each, most)
    unusual = (_UNUSUAL_AT_FIRST if first else _UNUSUAL) * picks
    table = np.pad(water_fill(shape, masses, picks - unusual, ceiling), 1, mode="edge")
    sought = _sought(plan.goal, plan.slot, plan.sample.factors.shape[1])
    if ratio < 1:
        sought = max(sought, int(min(_DRAWN_A_PICK * picks, ratio * ceiling)))
    return Intensity(grid[0] - step, step, table, unusual, sought, ratio), each
