"""Shares one budget out over several independent runs."""

import numpy as np

from mlsa_rs._types import Array

#: A run's first part is one in so many of an even share, and at least so many payoffs. That is
#: enough to show its error to within a third.
_PILOT_DIVISOR, _LEAST_PILOT = 10, 2500
#: A run goes on only if it gains this share of its payoffs, as a small batch is a wasteful one.
_LEAST_GAIN = 0.25
#: What is left of the budget is not worth another turn below this share of it.
_NEGLIGIBLE = 0.03


def first_share(budget: float, count: int) -> float:
    """Each run's share of the `budget` for its first part."""
    even = budget / count
    pilot = max(even / _PILOT_DIVISOR, _LEAST_PILOT)
    return (pilot if 2 * pilot <= even else even) / budget


def more(spent: Array, needs: Array, budget: float) -> Array:
    """Further payoffs for each run, so that its payoffs in all go with its need."""
    left = budget - spent.sum()
    going = (needs > 0) & (left >= _NEGLIGIBLE * budget)
    while going.any():
        added = going * (needs * (left + spent[going].sum()) / needs[going].sum() - spent)
        gains = np.where(going, added / np.maximum(spent, 1), np.inf)
        if gains.min() >= _LEAST_GAIN:
            return np.asarray(np.floor(added))
        going[gains.argmin()] = False
    return np.zeros(len(spent))
