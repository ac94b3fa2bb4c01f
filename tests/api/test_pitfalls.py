"""Runs that were once trusted and far wrong. Each is now right, and no wider than is useful."""

import numpy as np
import pytest

import mlsa_rs as mlsa
from cases import noisy
from judges import assert_covers, assert_holds, half_widths
from pitfalls import PITFALLS
from random_models import RandomModel

#: The most that a half-width may be, as a share of the true ES.
WIDEST = {"catastrophes, 10 paths": 0.4, "catastrophes, 100 paths": 0.4}
QUICK = [name for name in PITFALLS if not name.startswith(("spike", "new option, one"))]


@pytest.mark.parametrize("name", QUICK)
def test_the_truth_is_held(name):
    result, truth = PITFALLS[name](1)
    assert result.trusted
    assert_holds(result, *truth)
    assert (half_widths(result) < WIDEST.get(name, 0.15) * truth[1]).all()


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("name", ["new option, one request", "new option, one request on a proxy"])
def test_one_request_is_not_staked_on_last_quarters_proxy(name):
    runs = [PITFALLS[name](seed) for seed in range(8)]
    for result, truth in runs:
        assert_holds(result, *truth)
    assert np.median([abs(result.es / truth[1] - 1) for result, truth in runs]) < 0.02
    assert sum(result.trusted for result, _ in runs) >= 7


def test_one_request_values_many_scenarios_that_the_old_proxy_calls_safe():
    """So many meet a new tail of a fifth of the old one's probability about twice."""
    table = np.random.default_rng(0).standard_normal((20_000, 3))
    job = mlsa.Job(table, 0.995, max_payoffs=1e5, max_rounds=1, proxy=table.sum(axis=1), rng=1)
    assert (table[np.unique(job.ask().rows)].sum(axis=1) < 0).sum() > 1000


def test_a_spike_does_not_keep_a_run_from_its_tolerance():
    for seed in (5, 19):
        result, truth = PITFALLS["spike, rtol 1%"](seed)
        assert result.n_inner < 9e6
        assert_holds(result, *truth)


def test_a_run_that_can_no_longer_gain_stops_and_says_why():
    model = noisy(lambda y: y + 0.3 * (y > 1.6448536), 1)
    with pytest.warns(mlsa.ConvergenceWarning, match="no longer narrow.* a gap"):
        result = mlsa.estimate(model, 0.95, rtol=0.005, rng=1)
    assert result.n_inner < 1e7
    assert_holds(result, 1.6448536, 2.0627128 + 0.3)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
def test_random_models():
    models = [it for it in map(RandomModel, range(20_000, 20_032)) if it.table.size < 2e6]
    runs = [(model.run(), model.truth) for model in models if model.route != "tolerance"]
    intervals = [(result.confidence_interval(), truth) for result, truth in runs if result.trusted]
    assert len(intervals) > 0.8 * len(runs)
    assert_covers(
        [it.var.low <= var <= it.var.high, it.es.low <= es <= it.es.high]
        for it, (var, es) in intervals
    )
