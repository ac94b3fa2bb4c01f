"""How heavy a tail is."""

import numpy as np

from mlsa_rs._measures.law import Law


def hill(law: Law, share: float, origin: float) -> float:
    """Hill's estimate of gamma in P(X > x) ~ x^(-1 / gamma), from the top `share` of a law.

    Heights are measured from `origin`. A top that does not rise above it has an index of zero.
    """
    if (start := law.quantile(share)) <= origin:
        return 0.0
    logs = np.log(np.maximum(law.values - origin, start - origin) / (start - origin))
    return float(law.masses @ logs) / share
