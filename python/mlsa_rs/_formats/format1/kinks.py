"""Room for a kink in the loss near the VaR, at which its density or its inner noise jumps.

A jump biases the VaR by a multiple of the resolution, where a smooth density leaves only its fourth
power. The levels' differences show this too faintly. The density on the two sides of the VaR shows
it well, as a steeper or a flatter fall than usual tails have. A smooth law that is unusual in that
way gets the same room, which costs it draws and no coverage.
"""

import math

import numpy as np

from mlsa_rs import _normal
from mlsa_rs._formats.format1.rounds import Round
from mlsa_rs._types import Array

#: The bias for each resolution and unit of relative drop. A jump at the threshold gives 0.23, and
#: more is needed because part of a jump passes for the usual fall.
_BIAS_A_DROP = 0.4
#: Between the flanks, a usual density drops by what a normal law's does, give or take this share.
_USUAL_DROP = 0.2
#: A drop within this many standard errors of the usual ones is taken for chance.
_CHANCE = 1.0
#: The bias and the usual share for a jump in the inner noise, which blurs one side more.
_BIAS_A_UNEVENNESS = 1.3
_USUAL_UNEVENNESS = 0.07


def _beyond(seen: float, usual: float) -> float:
    return math.sqrt(max(seen**2 - usual**2, 0))


def kink_room(rounds: list[Round], weights: Array, density: float, alpha: float) -> float:
    """The bias that a kink may leave in the `weights`' sum of the rounds' VaRs."""
    z, scale = _normal.quantile(alpha), min(alpha, 1 - alpha) / density
    fall = z * min(alpha, 1 - alpha) / _normal.density(z)
    drop = variance = blur = uneven = 0.0
    for round_, weight in zip(rounds, weights, strict=True):
        # Each flank is carried to the threshold along the normal law's fall.
        reach = min(round_.flank_distance / scale, 2)
        gains = np.exp([-fall * reach, fall * reach]) * [1, -1] / (density * round_.scale)
        lever = weight * round_.resolution_planned
        drop += lever * gains @ round_.mean("flanks")
        variance += (lever * gains) ** 2 @ round_.mean("flank_squares") / round_.scenarios
        blur += lever
        if kernel := round_["noise"][1]:
            uneven += weight * round_.scale * round_["uneven"][0] / kernel
    by_density = _beyond(drop, _USUAL_DROP * blur + _CHANCE * math.sqrt(variance))
    by_noise = _beyond(uneven, _USUAL_UNEVENNESS * blur)
    return _BIAS_A_DROP * by_density + _BIAS_A_UNEVENNESS * by_noise
