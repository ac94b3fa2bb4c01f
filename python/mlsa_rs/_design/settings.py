"""The constants of the design that differ between runs. Others stand beside their use."""

import dataclasses
import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    #: Payoffs in the pilot, enough to rank scenarios by a few factors, and its most picks.
    pilot: int = 4000
    pilot_picks: float = math.inf
    #: Toward a tolerance, a batch multiplies the payoffs so far by a factor between these two.
    #: More would overshoot further, and less would refit more often.
    least_growth: float = 1.2
    growth: float = 2.5
    #: The last batches aim at this multiple of the payoffs that the tolerance seems to need.
    aim: float = 1.0
    #: The share of picks that ignore the proxy.
    defensive: float = 0.2
    #: On a budget, the pool aims to add this share to the variance.
    pool_variance: float = 0.04

    def for_lines_of(self, paths: int) -> "Settings":
        """With so many paths in every line, the pilot must still have some dozens of picks."""
        return dataclasses.replace(self, pilot=max(self.pilot, 64 * paths))


#: Where a payoff takes nanoseconds, the time goes to rounds and to picks, so there are fewer.
CHEAP_PAYOFFS = Settings(
    pilot=32_000,
    pilot_picks=1000,
    least_growth=1.4,
    growth=6.3,
    aim=1.15,
    defensive=0.3,
    pool_variance=0.15,
)
