"""The picks must stand for the pool (equation 4), and the follow-ups for the picks.

The last proxy is fitted after both were chosen. It may put a tail where there is no pick, and
nothing would correct that. The pool knows P(P > y) for every y, and the picks estimate it.
"""

import dataclasses

import numpy as np

from mlsa_rs._inference.working import wider_tail
from mlsa_rs._measures.law import Law
from mlsa_rs._sample import FINEST
from mlsa_rs._types import Array

#: The pool may exceed the picks' estimate by so many standard errors.
_CHANCE = 3.0
#: A bin of the pool's law reaches at most so many of its standard deviations below its mean.
_BIN_REACH = 3.0
#: A group of picks that expects fewer follow-ups than this does not get their full weight.
_UNLIKELY = 0.25


def _from_the_top(values: Array) -> Array:
    """The sum of each value and all after it, and last a zero."""
    return np.append(np.cumsum(values[::-1])[::-1], 0)


def supported(pool: Law, guess: Array, weights: Array, tail: float) -> Law:
    """The `pool` with its tail lowered to what picks with these `weights` show at the most."""
    values, order = pool.values, np.argsort(guess)
    halfway = np.append(-np.inf, (values[1:] + values[:-1]) / 2)
    reach = _BIN_REACH * np.sqrt(pool.variances) + FINEST * (1 + np.abs(values))
    first = guess[order].searchsorted(np.maximum(values - reach, halfway))
    seen, squares = (_from_the_top(it[order])[first] for it in (weights, weights**2))
    claimed = _from_the_top(pool.masses)[:-1]
    borne_out = np.minimum(claimed, seen + _CHANCE * np.sqrt(squares))
    above = np.where(claimed < wider_tail(tail), borne_out, claimed)
    masses = -np.diff(above, append=0)
    kept = masses > 1e-14 * claimed
    return dataclasses.replace(
        pool, values=values[kept], masses=masses[kept], variances=pool.variances[kept]
    )


def trimmed(chances: Array, sizes: Array) -> Array:
    """The `chances` of follow-ups, raised so that none stands for far more than the picks like it.

    A follow-up stands for its size over its chance. We cut that at a bound, so that the picks
    above the bound together expect a quarter of a follow-up.
    """
    stands_for = sizes / np.maximum(chances, 1e-100)
    order = np.argsort(-stands_for)
    bound = np.minimum(stands_for[order], np.cumsum(sizes[order]) / _UNLIKELY).max()
    return np.asarray(np.maximum(chances, sizes / max(bound, 1e-300)))
