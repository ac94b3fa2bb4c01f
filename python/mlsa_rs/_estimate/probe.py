"""Looks at the law of the loss more closely than the rounds do.

The rounds blur the loss and extrapolate, which is sound only if it has a smooth density at the VaR.
At a finer resolution a smooth density stays as it was, while an atom, a gap or a lattice of values
makes it soar or vanish.
"""

import dataclasses
import math
from typing import NamedTuple

from mlsa_rs._estimate.design import Belief, design, ladder
from mlsa_rs._estimate.goal import Budget, Goal
from mlsa_rs._estimate.rounds import Round
from mlsa_rs._execution.session import Purpose, Session

#: Scenarios expected within the probe's resolution of the VaR, at a first look and a second.
#: With each goes the band of density ratios that passes. The second only confirms the first.
_LOOKS = ((20, 0.35, 2.2), (60, 0.55, 1.6))
#: The least ratio that passes on either side.
_LEAST_FLANK = 0.15
#: A first look costs about this many times the inner variance over the squared resolution.
_COST_FACTOR = 150.0
#: A probe that is not this much finer than the rounds would show nothing new.
_LEAST_ZOOM = 2.0


class Sighting(NamedTuple):
    """The density at `resolution`, as a multiple of what the rounds saw."""

    ratio: float
    resolution: float


def probe(
    session: Session,
    goal: Goal,
    budget: Budget,
    number: int,
    belief: Belief,
    finest: float,
    allowance: float,
) -> Sighting | None:
    """Zoom in, down to `finest` if `allowance` pays for it. None means that nothing is amiss."""
    density, engine = goal.thin / belief.scale, session.engine
    per_scenario = 1 + 2 * ladder(belief, goal, engine)[0]
    resolution = max(
        finest,
        math.sqrt(_COST_FACTOR * belief.noise / allowance),
        _LOOKS[0][0] * per_scenario / (density * allowance),
    )
    if resolution * _LEAST_ZOOM > belief.resolution:
        return None
    close = dataclasses.replace(belief, resolution=resolution)
    top = ladder(close, goal, engine)[1]
    for look, (expected, low, high) in enumerate(_LOOKS):
        scenarios = expected / (3.5 * density * resolution)
        cost_each = per_scenario + 3 * expected * top / scenarios
        key = session.key(Purpose.PROBE, number, look)
        # At this price, every scenario that may be at the VaR goes to the top.
        plan = design(close, goal, engine, key, [10.0 * top, 0.0], scenarios, cost_each)
        name = f"probe {number}.{look}"
        round_ = Round(name, session.step(name, plan.copy))
        while round_.left:
            round_.take(session, budget, round_.left)
        ratio = round_.density[0] / density
        if low < ratio < high:
            # On the shoulder of an atom the density looks right, but one side is empty.
            ratio = round_.mean("flanks").min() / (belief.scale * density)
            if ratio > _LEAST_FLANK:
                return None
    return Sighting(ratio, resolution)
