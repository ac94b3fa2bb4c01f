"""How many scenarios to draw for the proxy's law."""

import math

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._design.plan import POOL_A_PAYOFF, Plan
from mlsa_rs._design.schedule import Slot
from mlsa_rs._inference.pool import pool_variance

#: Scenarios that a budget's last pool may have, however few the payoffs, and their most numbers.
FREE, FREE_NUMBERS = 2_000_000, 4e7
#: Scenarios that a pool has at the least: in the tail, and in all.
LEAST_IN_TAIL, _LEAST = 200, 16_000
#: As shares of the half-width that is wanted: the whole standard error, and the least for the pool.
_WHOLE_SHARE, _LEAST_SHARE = 0.48, 0.25


def _for_answer(plan: Plan, held: float) -> float:
    """The size that suits the error of the inner draws, at the level that needs most."""
    sizes, share = [], plan.settings.pool_variance
    for model, reachable in zip(plan.fitted, plan.reachable, strict=True):
        law = model.law
        # No design brings the inner variance of a payoff much below three times its noise.
        inner = 3 * (float(model.noise(model.pair[0])) + model.misfit_var) / held
        outer = pool_variance(law, model.tail, model.misfit_sd) * plan.goal.wanted
        equal = float(np.max(outer)) * law.count / max(inner, 1e-200)
        # Toward a tolerance, the size that costs least if a scenario is as dear as a payoff.
        size = math.sqrt(equal * held) if plan.goal.has_tolerance else equal / share
        # The variance of a stratified pool falls with the square of its size.
        power = 0.5 if law.worth > 1 else 1
        size = min(size, law.count * (equal / law.count / share) ** power) if power < 1 else size
        if plan.settings.ample and plan.aimed:
            room = max((_WHOLE_SHARE * reachable) ** 2 - 4 * inner, (_LEAST_SHARE * reachable) ** 2)
            size = min(size, law.count * (np.max(outer) / room) ** power)
        sizes.append(size)
    return max(sizes)


def size(plan: Plan | None, goal: Goal, slot: Slot, held: float, limit: float) -> int:
    """For a sample that will hold `held` payoffs. A pool that only serves the plan is small."""
    least = max(LEAST_IN_TAIL / min(min(alpha, 1 - alpha) for alpha in goal.alphas), _LEAST)
    wanted, most = min(held, FREE / 4), POOL_A_PAYOFF * held
    if plan and slot.follows_up:
        wanted = _for_answer(plan, held)
    elif plan and plan.fitted[0].law.worth > 1:
        wanted = min(wanted, _for_answer(plan, held))
    if slot.last:
        width = plan.sample.factors.shape[1] if plan else 1
        most = max(most, min(FREE, FREE_NUMBERS / max(width, 1)))
        # What `max_cost` keeps for scenarios is of no other use now.
        wanted = limit if limit < most else wanted
    return max(int(min(max(min(wanted, most), least), limit)), 1)
