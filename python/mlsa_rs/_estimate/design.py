"""The settings of a round of the adaptive sampler, from what is known of the loss."""

import math
from dataclasses import dataclass

from mlsa_rs import _normal
from mlsa_rs._estimate.goal import Goal
from mlsa_rs._execution.engine import Engine
from mlsa_rs._types import Json

#: The share of the squared resolution that inner noise may take up; smoothing takes the rest.
_NOISE_SHARE = 0.7
#: Fewer draws than this on the first rung leave vector lanes idle.
_EFFICIENT_DRAWS = 8
#: What a scenario costs to draw and to forecast, in payoffs.
_SCENARIO_COST = 6.0
#: The least weight of the prior that ignores the proxy. Its root, a quarter, is the least share of
#: scenarios that get inner draws, however safe the proxy says they are.
LEAST_DOUBT = 1 / 16
#: The most looks within a round.
_SLICES = 16


@dataclass(frozen=True)
class Belief:
    """What is known of the loss near its VaR, in the loss's own unit."""

    threshold: float
    median: float
    #: min(alpha, 1 - alpha) over the density at the VaR.
    scale: float
    #: The variance of one payoff, given a scenario near the VaR.
    noise: float
    #: The width over which the top rung blurs the loss, by inner noise and smoothing together.
    resolution: float
    #: The variance of (X - VaR)+.
    hinge_variance: float
    #: The share of the effort that goes to the VaR; the rest goes to the ES.
    var_share: float
    proxy: Json | None = None
    #: The variance of the loss about the proxy, and the weight of the prior that ignores it.
    misfit: float = 0.0
    doubt: float = 1.0

    def blind_law(self, goal: Goal) -> tuple[float, float]:
        """The mean, from the VaR, and variance of a normal law with the loss's tail probability.

        It has the loss's density at the VaR, or its median if that makes it wider.
        """
        z = _normal.quantile(goal.alpha)
        by_median = abs(self.threshold - self.median) / max(abs(z), 1)
        spread = max(self.scale * _normal.density(z) / goal.thin, by_median)
        return -z * spread, spread**2


def _power_of_two(least: float) -> int:
    return int(2 ** math.ceil(math.log2(min(max(least, 1), 2.0**44))))


def ladder(belief: Belief, goal: Goal, engine: Engine) -> tuple[int, int]:
    """The inner draws on the first rung and on the top one."""
    if not engine.has_inner:
        return 1, 1
    top = max(_power_of_two(belief.noise / (_NOISE_SHARE * belief.resolution**2)), 4)
    # The first rung should tell a typical scenario from one in the tail, and need do no more.
    first = _power_of_two(0.4 * belief.noise / belief.blind_law(goal)[1])
    return min(max(first, min(_EFFICIENT_DRAWS, top // 16), 1), top // 4), top


def worth(belief: Belief, goal: Goal, first: int, sure_cost: float) -> list[float]:
    """What a unit of variance in the indicator and in the hinge is worth, in payoffs.

    At the optimum, inner draws remove variance at the price that more scenarios would. A scenario
    costs itself, its share of the first rung, and the `sure_cost` of the draws it is sure to get.
    """
    price = _SCENARIO_COST + 2 * first * math.sqrt(belief.doubt) + sure_cost
    hinge_variance = max(belief.hinge_variance / belief.scale**2, 0.01 * goal.thin)
    return [
        price * belief.var_share / (goal.alpha * goal.tail),
        price * (1 - belief.var_share) / hinge_variance,
    ]


def design(
    belief: Belief,
    goal: Goal,
    engine: Engine,
    key: list[int],
    prices: list[float],
    scenarios: float,
    cost_each: float,
) -> Json:
    """A round of about `scenarios`, at about `cost_each`, cut into slices of equal units."""
    first, top = ladder(belief, goal, engine)
    scale, cost = belief.scale, scenarios * cost_each
    blind_mean, blind_variance = belief.blind_law(goal)
    slices = int(min(max(4 * cost / engine.unit, 1), _SLICES))
    units = math.ceil(cost / slices / (2 * engine.unit))
    blocks = math.ceil(scenarios / (slices * units) / engine.block)
    round_ = {
        "key": key,
        "scenarios": math.ceil(scenarios / (slices * units * blocks)),
        "blocks": blocks,
        "threshold": belief.threshold,
        "scale": scale,
        "first": first,
        "doublings": (top // first).bit_length() - 1,
        "bandwidth": math.sqrt(
            max(belief.resolution**2 - belief.noise / top, 0.25 * belief.resolution**2)
        )
        / scale,
        "worth": prices,
        "prior": {
            "blind_mean": blind_mean / scale,
            "blind_variance": blind_variance / scale**2,
            "doubt": belief.doubt,
            "misfit": belief.misfit / scale**2,
            # With less, a good proxy would leave the top rung too few scenarios for a density.
            "noise": max(belief.noise, 0.25 * top * belief.resolution**2) / scale**2,
        },
        "proxy": belief.proxy if belief.doubt < 1 else None,
    }
    return {
        "round": round_,
        "belief": vars(belief),
        "slices": slices,
        "units": units,
        "slice_cost": cost / slices,
    }
