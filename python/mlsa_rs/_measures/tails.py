"""How heavy a tail is."""

import math

import numpy as np

from mlsa_rs._measures.law import Law

#: The index is read from at most this share of the tail, and again from a tenth of that: a cluster
#: of large losses, or an option far out of the money, looks heavy only from below.
_EXTREME_SHARE = 0.25
_LEAST_EXTREMES = 25


def tail_index(law: Law, tail: float, seen: float, limit: float) -> tuple[float, float]:
    """Hill's estimate of gamma in P(X > x) ~ x^(-1 / gamma), and its standard error.

    `seen` is the number of observations in the `tail`. Heights are from the median, unless that is
    so near that any tail would look heavier than `limit`.
    """
    var = law.quantile(tail)
    origin = min(law.quantile(0.5), var - (law.quantile(tail / 2) - var) / (2**limit - 1))
    found = (0.0, math.inf)
    for share in (_EXTREME_SHARE, _EXTREME_SHARE / 10, _EXTREME_SHARE / 100):
        if share * seen < _LEAST_EXTREMES or (start := law.quantile(share * tail)) <= origin:
            break
        logs = np.log(np.maximum(law.values - origin, start - origin) / (start - origin))
        gamma = float(law.masses @ logs) / (share * tail)
        error = gamma / math.sqrt(share * seen)
        if gamma + 2 * error < found[0] + 2 * found[1]:
            found = gamma, error
    return found
