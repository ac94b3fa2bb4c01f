"""The pool's tail, as far as the picks bear it out (equation 4).

The last proxy is fitted after the picks were made. It may put a tail where there is no pick, and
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
