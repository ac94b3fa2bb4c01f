"""Statistical assertions that the tests share."""

import numpy as np
from scipy import stats

#: The level at which one run's miss is a failure.
SURELY = 0.9999


def half_widths(result):
    intervals = result.confidence_interval()
    return np.array([high - low for low, high in (intervals.var, intervals.es)]) / 2


def assert_holds(result, var, es):
    intervals = result.confidence_interval(SURELY)
    assert intervals.var.low <= var <= intervals.var.high
    assert intervals.es.low <= es <= intervals.es.high


def assert_covers(hits):
    """Each column of `hits` is within 2.6 standard errors of 95%, or above.

    With 200 runs, a true coverage of 88% fails nine times in ten. Fewer than 20 would show nothing.
    """
    hits = np.array(list(hits))
    assert len(hits) >= 20
    assert hits.sum(axis=0).min() >= stats.binom.ppf(0.005, len(hits), 0.95)
