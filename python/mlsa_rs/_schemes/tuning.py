"""The pilot that chooses a plan's start and step sizes."""

import math

import numpy as np

from mlsa_rs._execution.session import Purpose, Session
from mlsa_rs._execution.survey import Population
from mlsa_rs._measures import order
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._types import Json

#: Losses that the pilot wants in the tail: enough for the density to 10%.
_TAIL_LOSSES = 100
#: Step n times n, in units of (1 - alpha) / density. One is best if the density is known; two
#: costs a third more variance, forgets the start fast, and survives a density half as large.
_GAIN = 2.0
#: The first upward step, in the same unit.
_FIRST_RISE = 0.25


def pilot_size(plan: Plan, alpha: float) -> int:
    """Scenarios that the pilot draws for each number of inner draws, or 0 if none is needed."""
    if None not in (plan.gamma1, plan.offset, plan.start):
        return 0
    # A pilot larger than the run would be of no use to it.
    return math.ceil(
        min(max(_TAIL_LOSSES / min(alpha, 1 - alpha), 2000), max(*plan.iterations, 200))
    )


def tune(session: Session, plan: Plan, alpha: float) -> Json:
    """Step sizes, each level's fine and coarse start, and what finding them cost."""
    couples = plan._couples
    starts = {draws: plan.start for couple in couples for draws in couple}
    gamma1, offset, n_outer, n_inner = plan.gamma1, plan.offset, 0, 0
    if count := pilot_size(plan, alpha):
        finest = couples[-1][0]
        # Each level's VaR differs from the next by its bias, so each gets its own start.
        needed = {draws for draws in starts if draws and plan.start is None} | {finest}
        population = Population.of(session, Purpose.PILOT, count, finest + 1)
        for draws in sorted(needed):
            losses = np.sort(population.visit(f"pilot/{draws}", draws)[0])
            n_outer, n_inner = n_outer + len(losses), n_inner + len(losses) * draws
            if plan.start is None:
                starts[draws] = float(order.var_es(losses, alpha)[0])
        # With an atom at the VaR there is no density, and any scale of the loss will do.
        scale = (
            order.tail_scale(losses, alpha) or float(losses.std()) or 1e-9 * abs(losses[0]) or 1.0
        )
        thin, steps = min(alpha, 1 - alpha), min(plan.iterations)
        settled = _GAIN / (_FIRST_RISE * thin)
        if gamma1 is None:
            middle = math.sqrt(settled * (settled + steps))
            gamma1 = _GAIN * scale * (1 - alpha) / thin * middle ** (plan.beta - 1)
        if offset is None:
            offset = min(
                min(gamma1 / (_FIRST_RISE * scale * (1 - alpha)), 1e15) ** (1 / plan.beta),
                steps / 4,
            )
    return {
        "gamma1": gamma1,
        "offset": offset,
        "starts": [[starts[fine], starts[coarse] or 0.0] for fine, coarse in couples],
        "n_outer": n_outer,
        "n_inner": n_inner,
    }
