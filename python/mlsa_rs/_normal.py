"""The standard normal law, without the import time of scipy.stats."""

import math

from scipy import special


def cdf(x: float) -> float:
    return float(special.ndtr(x))


def quantile(probability: float) -> float:
    return float(special.ndtri(probability))


def density(x: float) -> float:
    return math.exp(-0.5 * x * x) / math.sqrt(2 * math.pi)
