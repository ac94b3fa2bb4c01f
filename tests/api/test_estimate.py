"""`estimate` toward a tolerance."""

import dataclasses
import time

import numpy as np
import pytest
from scipy import stats

import mlsa_rs as mlsa
from cases import AWKWARD, PORTFOLIOS, ROUGH, STANDARD, TRAPS, UNFIT, noisy, normal_pair, normals
from judges import assert_covers, assert_holds, half_widths
from mlsa_rs._estimator import fitting
from mlsa_rs._estimator.estimator import Estimator

SWAP = mlsa.models.BachelierSwap()
FIT = {**STANDARD, **PORTFOLIOS, **AWKWARD, **TRAPS, **ROUGH}


@pytest.mark.parametrize("name", FIT)
def test_the_tolerance_is_met_and_the_truth_held(name):
    case = FIT[name]
    rtol = 0.01 if name in PORTFOLIOS else 0.02
    result = mlsa.estimate(case.model, case.alpha, rtol=rtol, rng=1)
    assert result.converged
    assert (half_widths(result) <= rtol * np.abs([result.var, result.es])).all()
    assert_holds(result, case.var, case.es)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
def test_a_kink_at_the_var_is_covered():
    runs = [
        (case, mlsa.estimate(case.model, case.alpha, max_payoffs=1e5, rng=seed))
        for case in (ROUGH["density triples at the VaR"], ROUGH["density halves at the VaR"])
        for seed in range(12)
    ]
    # These runs test the engine some 70 times, each with a chance of 0.0004 of a false alarm.
    assert sum(result.trusted for _, result in runs) >= 23
    assert_covers(case.covered(result)[0] for case, result in runs if result.trusted)


def test_a_run_looks_for_rare_payoffs_unless_they_are_said_to_be_dear():
    model = noisy(lambda y: y, 0.1)
    assert mlsa.estimate(model, 0.9, rtol=0.1, rng=13).n_inner >= 120_000
    assert mlsa.estimate(model, 0.9, rtol=0.1, max_payoffs=1e6, rng=13).n_inner < 20_000


@pytest.mark.parametrize(("rtol", "payoffs"), [(0.05, 200_000), (0.01, 1_200_000)])
def test_the_swaps_far_tail_is_cheap(rtol, payoffs):
    runs = [mlsa.estimate(SWAP, 0.995, rtol=rtol, rng=seed).n_inner for seed in range(5)]
    assert np.median(runs) <= payoffs


@pytest.mark.parametrize("name", UNFIT)
def test_never_confident_and_wrong(name, recwarn):
    case, cause = UNFIT[name]
    result = mlsa.estimate(case.model, case.alpha, rtol=0.02, rng=2)
    if result.converged:
        assert_holds(result, case.var, case.es)
    else:
        assert cause in result.message
        assert str(recwarn.pop(mlsa.ConvergenceWarning).message) == result.message


def test_a_heavy_tail_is_named_when_the_budget_ends():
    case = UNFIT["no ES mean"][0]
    with pytest.warns(mlsa.ConvergenceWarning, match="too heavy"):
        result = mlsa.estimate(case.model, case.alpha, max_payoffs=50_000, rng=3)
    assert result.confidence_interval().es == (-np.inf, np.inf)


def test_the_var_of_a_loss_without_a_mean():
    case = UNFIT["no ES mean"][0]
    result = mlsa.estimate(case.model, case.alpha, rtol=0.03, target="var", rng=3)
    assert_holds(result, case.var, case.es)


def test_atol_serves_a_var_of_zero():
    case = UNFIT["zero VaR"][0]
    result = mlsa.estimate(case.model, case.alpha, atol=0.02, confidence_level=0.99, rng=4)
    assert half_widths(result).max() <= 0.02
    assert result.confidence_interval().confidence_level == 0.99
    assert_holds(result, case.var, case.es)


def test_a_rare_payoff_is_not_taken_for_a_constant():
    def inner(rng, y, k):
        return 1000.0 * (rng.random((len(y), k)) < 0.001 * np.exp(0.5 * y[:, None]))

    result = mlsa.estimate(mlsa.Model(normals, inner), 0.9, rtol=0.1, rng=5)
    z = stats.norm.ppf(0.9)
    assert_holds(result, np.exp(0.5 * z), np.exp(0.125) * stats.norm.cdf(0.5 - z) / 0.1)


@pytest.mark.parametrize("max_cost", [1, 1e3, 1e5, 3e6])
def test_max_cost_is_kept_and_spent(max_cost):
    with pytest.warns(mlsa.ConvergenceWarning, match="max_cost"):
        result = mlsa.estimate(SWAP, 0.995, rtol=0.002, max_cost=max_cost, rng=6)
    assert "close to zero" not in result.message
    assert (0.95 * max_cost if max_cost > 1 else 0) <= result.n_outer + result.n_inner <= max_cost
    assert_holds(result, *SWAP.reference(0.995))


def test_a_hopeless_tolerance_is_given_up_early_with_its_price():
    with pytest.warns(mlsa.ConvergenceWarning, match="would take a cost of about"):
        assert mlsa.estimate(SWAP, 0.85, rtol=1e-6, rng=7).n_inner < 1e8


@pytest.mark.parametrize("workers", [1, 3])
def test_max_time_stops_a_run_and_loses_no_work(workers):
    made, base = [], noisy(lambda y: y, 1)

    def inner(rng, y, k):
        time.sleep(2e-5 * len(y) * k)
        made.append(len(y) * k)
        return base.inner(rng, y, k)

    model = mlsa.Model(normals, inner)
    with pytest.warns(mlsa.ConvergenceWarning, match="max_time"):
        result = mlsa.estimate(model, 0.9, rtol=1e-4, max_time=1, workers=workers, rng=8)
    assert result.n_inner == sum(made)
    assert_holds(result, *normal_pair(0.9))


def test_the_cost_counts_every_scenario_and_payoff():
    scenarios, payoffs, base = [], [], noisy(lambda y: y, 3)

    def inner(rng, y, k):
        payoffs.append(len(y) * k)
        return base.inner(rng, y, k)

    model = mlsa.Model(lambda rng, n: scenarios.append(n) or normals(rng, n), inner)
    result = mlsa.estimate(model, 0.95, rng=9)
    assert (result.n_outer, result.n_inner) == (sum(scenarios), sum(payoffs))


def test_a_wrong_proxy_cannot_bias_the_answer(monkeypatch):
    fit = fitting.fit

    def too_flat_and_too_high(data, *rest, **more):
        return fit(dataclasses.replace(data, losses=0.6 * data.losses + 0.3), *rest, **more)

    monkeypatch.setattr(fitting, "fit", too_flat_and_too_high)
    result, truth = mlsa.estimate(SWAP, 0.95, max_payoffs=1e6, rng=11), SWAP.reference(0.95)
    assert abs(result.proxy([[stats.norm.ppf(0.95)]]) - truth[0]) > 0.3
    assert_holds(result, *truth)
    assert half_widths(result).max() < 0.3


def test_picks_that_memory_cannot_hold_still_count(monkeypatch):
    monkeypatch.setattr(Estimator, "capacity", 4000)
    case = TRAPS["unlearnable"]
    result = mlsa.estimate(case.model, case.alpha, rtol=0.025, rng=3)
    assert sum(level.samples for level in result.levels) > 3 * 4000
    assert_holds(result, case.var, case.es)


def test_wide_scenarios_come_in_small_batches():
    sizes = []

    def outer(rng, n):
        sizes.append(n)
        return np.broadcast_to(rng.standard_normal((n, 1)), (n, 12_000))

    result = mlsa.estimate(noisy(lambda y: y[:, 0], 0.3, outer), 0.8, rtol=0.1, rng=12)
    assert max(sizes) * 12_000 * 8 < 10e6
    assert_holds(result, *normal_pair(0.8))
