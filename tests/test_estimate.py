import numpy as np
import pytest
from scipy import stats

import mlsa_rs as mlsa
from cases import AWKWARD, PORTFOLIOS, ROUGH, STANDARD, TRAPS, UNFIT, noisy, normal_pair, normals
from mlsa_rs._estimate import steering

SWAP = mlsa.models.BachelierSwap()
FIT = {**STANDARD, **PORTFOLIOS, **AWKWARD, **TRAPS, **ROUGH}
#: The level at which one run's miss is a failure.
SURELY = 0.9999


def half_widths(result):
    intervals = result.confidence_interval()
    return np.array([high - low for low, high in (intervals.var, intervals.es)]) / 2


def assert_holds(result, var, es):
    intervals = result.confidence_interval(SURELY)
    assert intervals.var.low <= var <= intervals.var.high
    assert intervals.es.low <= es <= intervals.es.high


@pytest.mark.parametrize("name", FIT)
def test_the_tolerance_is_met_and_the_truth_held(name):
    case = FIT[name]
    result = mlsa.estimate(
        case.model, case.alpha, rtol=0.005 if name in PORTFOLIOS else 0.02, rng=1
    )
    assert result.converged
    assert (half_widths(result) <= 0.02 * np.abs([result.var, result.es])).all()
    assert_holds(result, case.var, case.es)


def test_intervals_are_neither_too_narrow_nor_too_wide():
    case, runs = STANDARD["option"], 150
    results = [mlsa.estimate(case.model, case.alpha, rtol=0.03, rng=seed) for seed in range(runs)]
    assert np.sum([case.covered(r) for r in results], axis=0).min() >= stats.binom.ppf(
        1e-4, runs, 0.95
    )
    scores = [1.96 * (np.array([r.var, r.es]) - case.truth) / half_widths(r) for r in results]
    assert np.std(scores, axis=0).min() > 0.7


@pytest.mark.parametrize("name", ["density triples at the VaR", "noise jumps at the VaR"])
def test_a_kink_at_the_var_gets_room(name):
    case, runs = ROUGH[name], 80
    results = [mlsa.estimate(case.model, case.alpha, rtol=0.02, rng=seed) for seed in range(runs)]
    assert sum(case.covered(r)[0] for r in results) >= stats.binom.ppf(1e-4, runs, 0.95)


def test_a_run_draws_enough_to_see_a_very_rare_payoff():
    assert mlsa.estimate(AWKWARD["no noise"].model, 0.9, rtol=0.1, rng=13).n_inner >= 250_000


@pytest.mark.parametrize("name", UNFIT)
def test_never_confident_and_wrong(name, recwarn):
    case, cause = UNFIT[name]
    result = mlsa.estimate(case.model, case.alpha, rtol=0.02, rng=2)
    if result.converged:
        assert_holds(result, case.var, case.es)
    else:
        assert cause in result.message
        assert str(recwarn.pop(mlsa.ConvergenceWarning).message) == result.message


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


@pytest.mark.parametrize("max_cost", [1, 1e3, 1e5, 3e6, 3e7])
def test_max_cost_is_kept(max_cost):
    with pytest.warns(mlsa.ConvergenceWarning, match="max_cost"):
        result = mlsa.estimate(SWAP, 0.995, rtol=0.002, max_cost=max_cost, rng=6)
    assert not result.converged
    assert result.n_outer + result.n_inner <= max(max_cost, 10)
    assert_holds(result, *SWAP.reference(0.995))


def test_max_cost_is_kept_when_a_round_costs_far_more_than_planned(monkeypatch):
    design = steering.design
    monkeypatch.setattr(steering, "design", lambda *given: {**design(*given), "slice_cost": 100})
    with pytest.warns(mlsa.ConvergenceWarning, match="max_cost"):
        result = mlsa.estimate(SWAP, 0.995, rtol=0.005, max_cost=1e7, rng=6)
    assert result.n_outer + result.n_inner <= 1e7


def test_a_hopeless_tolerance_is_given_up_early_with_its_price():
    with pytest.warns(mlsa.ConvergenceWarning, match="would take a cost of about"):
        assert mlsa.estimate(SWAP, 0.85, rtol=1e-6, rng=7).n_inner < 1e8


def test_max_time_stops_a_run():
    with pytest.warns(mlsa.ConvergenceWarning, match="max_time"):
        assert not mlsa.estimate(SWAP, 0.85, rtol=2e-4, max_time=0.2, rng=8).converged


def test_the_cost_counts_every_scenario_and_payoff():
    scenarios, payoffs, base = [], [], noisy(lambda y: y, 3)

    def inner(rng, y, k):
        payoffs.append(len(y) * k)
        return base.inner(rng, y, k)

    model = mlsa.Model(lambda rng, n: scenarios.append(n) or normals(rng, n), inner)
    result = mlsa.estimate(model, 0.95, rng=9)
    assert (result.n_outer, result.n_inner) == (sum(scenarios), sum(payoffs))
    assert np.mean(payoffs) > 5000


def test_the_proxy_saves_payoffs(monkeypatch):
    guided = mlsa.estimate(SWAP, 0.995, rtol=0.005, rng=10)
    monkeypatch.setattr(steering, "USE_PROXY", False)
    blind = mlsa.estimate(SWAP, 0.995, rtol=0.005, rng=10)
    assert guided.n_inner < blind.n_inner / 2
    assert guided.n_outer + guided.n_inner < STANDARD["swap 99.5%"].plain_cost / 100
    assert_holds(blind, *SWAP.reference(0.995))


def test_a_wrong_proxy_cannot_bias_the_answer(monkeypatch):
    def backwards(*_):
        proxy = {
            "features": [{"weights": [[0, -2.0]], "offset": 0, "low": -99, "high": 99}],
            "terms": [[1.0, [0]]],
        }
        return {"proxy": proxy, "misfit": 0.01, "discrete": False}

    monkeypatch.setattr(steering, "train", backwards)
    monkeypatch.setattr(steering.Steering, "_update_doubt", lambda *_: None)
    assert_holds(mlsa.estimate(SWAP, 0.85, rtol=0.03, rng=11), *SWAP.reference(0.85))


def test_wide_scenarios_come_in_small_batches():
    sizes = []

    def outer(rng, n):
        sizes.append(n)
        return np.broadcast_to(rng.standard_normal((n, 1)), (n, 10_000))

    result = mlsa.estimate(noisy(lambda y: y[:, 0], 0.3, outer), 0.8, rtol=0.1, rng=12)
    assert max(sizes) * 10_000 * 8 < 10e6
    assert_holds(result, *normal_pair(0.8))
