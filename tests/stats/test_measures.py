"""Laws, their risk measures and their pools, against formulas."""

import math

import numpy as np
import pytest
from scipy import stats

from cases import normal_pair
from laws import NORMAL, SCORES, law_of
from mlsa_rs import _core
from mlsa_rs._estimator.scenarios import sampled
from mlsa_rs._inference import working
from mlsa_rs._stats import order
from mlsa_rs._stats.law import Law, hill, interpolate


@pytest.mark.parametrize("blur", [0, 0.05, 0.8])
def test_a_blurred_normal_law_is_normal(blur):
    pair = working.risk(NORMAL, 0.01, blur)
    assert pair == pytest.approx(normal_pair(0.99, math.hypot(1, blur)), abs=5e-4)


def test_the_quantile_of_an_atom_is_exact():
    assert law_of(np.minimum(SCORES, 1.5)).quantile(0.01) == pytest.approx(1.5, abs=1e-4)


def test_an_exponential_tail_has_its_own_scale():
    assert law_of(-3 * stats.norm.logsf(SCORES), 12, 3).scale(0.01) == pytest.approx(3, rel=0.005)


@pytest.mark.parametrize("stratified", [False, True])
def test_a_pools_worth_is_no_more_than_its_variance_shows(stratified):
    rng, count, worths, shortfalls = np.random.default_rng(0), 2000, [], []
    for _ in range(60):
        chances = rng.random((16, count))
        values = stats.norm.ppf((np.arange(count) + chances) / count if stratified else chances)
        replicates = np.array([_core.histogram(each, 2, 0.5) for each in values])
        worths.append(sampled._worth(replicates, 0.025))
        shortfalls.append(law_of(values.ravel()).measures(0.025)[1])
    plain = order.pool_variance(NORMAL, 0.025, 0)[1] * len(SCORES) / (16 * count)
    assert 0.25 < np.median(worths) * np.var(shortfalls) / plain < (1 if stratified else 1.6)
    assert (np.median(worths) > 20) == stratified


def test_our_interpolation_is_numpys():
    rng = np.random.default_rng(0)
    knots, values, points = np.sort(rng.normal(size=9)), rng.random(9), rng.normal(0, 2, 1000)
    assert interpolate(points, knots, values) == pytest.approx(np.interp(points, knots, values))


@pytest.mark.parametrize("gamma", [0.3, 0.47, 0.8])
def test_hills_index_of_a_pareto_tail(gamma):
    law = Law.of_points(stats.norm.sf(SCORES) ** -gamma, np.ones(len(SCORES)))
    assert hill(law, 0.01, 0) == pytest.approx(gamma, rel=0.01)


def test_a_law_plus_a_mixture_has_the_sum_of_their_variances():
    law = NORMAL.plus(np.array([-1.0, 3]), np.array([0.5, 2]), np.array([0.75, 0.25]))
    assert (law.mean, law.variance) == pytest.approx((0, 1 + 3 + 0.875), abs=1e-3)
