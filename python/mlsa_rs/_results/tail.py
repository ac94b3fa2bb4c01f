"""The chance of losing more than an amount, with its bounds."""

from dataclasses import dataclass

import numpy as np

from mlsa_rs._results.intervals import Value
from mlsa_rs._types import Array


@dataclass(frozen=True, eq=False)
class Tail:
    """Three survival functions, each a row of ascending losses over a row of their chances."""

    centre: Array
    low: Array
    high: Array
    #: Whether they go on to the largest loss that there is.
    complete: bool = False

    def at(self, loss: float) -> Value:
        """Past a curve's ends, all that is known is that the chance never rises."""
        value = float(np.interp(loss, *self.centre))
        low = float(np.interp(loss, self.low[0], self.low[1], right=0.0))
        high = float(np.interp(loss, self.high[0], self.high[1], left=1.0))
        return Value(value, min(max(low, 0.0), value), min(max(high, value), 1.0))

    def reach(self) -> tuple[float, float]:
        """The losses between which the curve says anything: its band, and as much again.

        A true VaR that its interval just misses is thus still within reach.
        """
        first = self.low[0, 0] - abs(self.high[0, 0] - self.low[0, 0])
        last = self.high[0, -1] + abs(self.high[0, -1] - self.low[0, -1])
        return float(first), np.inf if self.complete else float(last)
