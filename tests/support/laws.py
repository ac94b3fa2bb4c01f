"""Laws on a fine grid of normal scores, for tests against formulas."""

import numpy as np
from scipy import stats

from mlsa_rs import _core
from mlsa_rs._stats.law import Law

SCORES = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)


def law_of(values, centre=2.0, scale=0.5):
    return Law.of_histogram(_core.histogram(values, centre, scale), centre, scale)


NORMAL = law_of(SCORES)
