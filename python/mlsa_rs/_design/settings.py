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
    #: The most for the second batch, if that may be more.
    leap: float = 0.0
    #: The last batches aim at this multiple of the payoffs that the tolerance seems to need.
    aim: float = 1.0
    #: If the time goes to picks and pools, and not to payoffs: the most payoffs of a first batch.
    #: Even that batch then aims at the tolerance.
    ample: int = 0
    #: The share of picks that ignore the proxy.
    defensive: float = 0.2
    #: Toward a tolerance, a round may draw so many scenarios for each payoff, and in the tail.
    drawn: float = 1 / 4
    tail_picks: int = 600
    #: On a budget, the pool aims to add this share to the variance.
    pool_variance: float = 0.04

    def for_lines_of(self, paths: int) -> "Settings":
        """With so many paths in every line, the pilot must still have some dozens of picks."""
        return dataclasses.replace(self, pilot=max(self.pilot, 64 * paths))


#: For a model that is valued mostly by formula.
FORMULAS = Settings(least_growth=1.4, growth=6.3, aim=1.15, ample=40_000, tail_picks=250)


def for_cheap_payoffs(unit: int) -> Settings:
    """Where a payoff takes nanoseconds, the time goes to rounds and to picks, so there are fewer.

    A `unit` of payoffs takes about a millisecond.
    """
    return Settings(
        pilot=32_000,
        pilot_picks=1000,
        least_growth=1.4,
        growth=6.3,
        leap=40.0,
        aim=1.15,
        ample=min(6 * unit, 2**20),
        defensive=0.3,
        drawn=1 / 25,
        pool_variance=0.15,
    )
