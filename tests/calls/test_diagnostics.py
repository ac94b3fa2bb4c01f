"""The checks, the error budget, the blind spot, and the test of the user's own proxy."""

import pickle

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from cases import BUDGET, SWAP_SPREAD, UNFIT, Case, noisy, normal_pair
from job_runs import engine
from judges import assert_covers, half_widths
from nested import own_pair
from splits import PROXIES, TWO_FACTOR_SWAP, swap_loss

TRUTH = np.array(normal_pair(0.95, SWAP_SPREAD))


def run(model=TWO_FACTOR_SWAP, **options):
    return mlsa.estimate(model, 0.95, **{"max_payoffs": 30_000, "rng": 1, "workers": 1, **options})


def test_the_checks_are_those_behind_the_verdict():
    good, heavy = run(), UNFIT["no ES mean"][0].model
    assert len(good.diagnostics.checks) == 9
    assert all(
        check.passed and any(map(str.isdigit, check.detail)) for check in good.diagnostics.checks
    )
    with pytest.warns(mlsa.ConvergenceWarning):
        bad = run(heavy)
    assert "light tail" in [check.name for check in bad.diagnostics.checks if not check.passed]
    assert bad.to_dict()["diagnostics"]["checks"][0] == vars(bad.diagnostics.checks[0])
    assert bad.diagnostics.payoffs_for(0.01) == np.inf
    with pytest.warns(mlsa.ConvergenceWarning):
        assert not any(check.passed for check in run(max_payoffs=10).diagnostics.checks)


@pytest.mark.parametrize(("noise", "source"), [(0, "scenarios"), (10, "inner")])
def test_the_error_budget_names_the_source(noise, source):
    budget = run(noisy(lambda y: y, noise), max_payoffs=100_000).diagnostics.error_budget
    assert getattr(budget.es, source) > 0.6
    assert sum(vars(budget.var).values()) == pytest.approx(1)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
def test_a_region_as_likely_as_the_blind_spot_is_not_missed():
    chance = run(noisy(lambda y: y, 2)).diagnostics.blind_spot
    planted = noisy(lambda y: np.where(1e6 * y % 1 < chance, 12, y), 2)
    # Its share of the tail has its loss, and the rest of the tail is no lower than the VaR.
    least = normal_pair(0.95)[0] + chance / 0.05 * (12 - normal_pair(0.95)[0])

    def noticed(seed):
        return [run(planted, rng=seed).confidence_interval().es.high > least]

    assert 0.005 < chance < 0.04
    assert least > run(noisy(lambda y: y, 2)).confidence_interval().es.high
    assert_covers(map(noticed, range(20)))
    assert run(mlsa.Model(np.arange(100.0), exact=lambda y: y)).diagnostics.blind_spot == 0


def test_payoffs_for_a_tighter_tolerance():
    first = run(max_payoffs=100_000)
    rtol = (half_widths(first) / [first.var, first.es]).max() / 2
    taken = run(max_payoffs=1e9, rtol=rtol, rng=2).n_inner
    assert 1 / 2 < first.diagnostics.payoffs_for(rtol) / taken < 2
    with pytest.raises(ValueError, match="rtol"):
        first.diagnostics.payoffs_for(5)


@pytest.mark.parametrize("name", ["shifted", "missing a factor", "constant", "wrong sign"])
def test_a_wrong_proxy_is_measured_and_biases_nothing(name):
    proxy, mean, spread = PROXIES[name]
    gaps = mean + np.array(normal_pair(0.95, spread)) - TRUTH

    def covered(seed):
        result = run(proxy=proxy, rng=seed)
        errors = zip(vars(result.diagnostics.proxy_error).values(), gaps, strict=True)
        tested = [error.low <= gap <= error.high < error.low + 2 for error, gap in errors]
        return [*Case(None, 0.95, *TRUTH).covered(result), *tested]

    assert_covers(map(covered, range(20)))


def test_a_proxy_that_is_a_little_high_does_not_move_the_answer():
    plain, high = (run(proxy=lambda y, lift=lift: swap_loss(y) + lift) for lift in (0, 0.05))
    assert (high.var, high.es) == pytest.approx((plain.var, plain.es), abs=1e-3)
    errors = [each.diagnostics.proxy_error.var.value for each in (plain, high)]
    assert errors[1] - errors[0] == pytest.approx(0.05, abs=1e-3)


def test_a_blind_spot_larger_than_the_tail_is_told_at_the_top(tmp_path):
    rare = mlsa.estimate(noisy(lambda y: y, 5), 0.999, max_payoffs=30_000, rng=1)
    common = mlsa.estimate(noisy(lambda y: y, 1), 0.8, max_payoffs=30_000, rng=1)
    blind = mlsa.estimate(*BUDGET["digital"][:2], max_payoffs=10_000, rng=1)
    assert blind.diagnostics.blind_spot == 1
    for result, told in ((rare, True), (blind, True), (common, False)):
        result.report(tmp_path / "report.html")
        top = (tmp_path / "report.html").read_text(encoding="utf-8").split('class="aside"')[0]
        assert (result.diagnostics.blind_spot > 1 - result.alpha) == told
        assert ("larger than the tail" in repr(result)) == ("larger than the tail" in top) == told


def test_a_check_with_too_little_evidence_is_not_assessed():
    job = mlsa.Job(np.random.default_rng(0).standard_normal(4000), 0.95, max_payoffs=5000, rng=1)
    request = job.ask()
    job.tell(request, engine(request.scenarios, request.paths, request.seeds))
    result = job.result()
    checks = {check.name: check for check in result.diagnostics.checks}
    assert (checks["inner noise"].assessed, checks["inner noise"].passed) == (False, False)
    assert not result.trusted
    assert "NOT ASSESSED, inner noise" in repr(result.diagnostics)
    assert result.confidence_interval().var == (-np.inf, np.inf)


def test_a_proxy_teaches_what_no_regression_finds():
    case = BUDGET["hidden"]
    alone, guided = (half_widths(run(case.model, proxy=it)) for it in (None, case.model.exact))
    assert (guided < 0.9 * alone).all()


def test_a_jobs_column_of_proxy_values():
    losses = np.random.default_rng(0).standard_normal(4000)
    table = pd.DataFrame({"y": losses, "House": 0.7 * losses})
    job = mlsa.Job(table, 0.95, max_payoffs=20_000, proxy="House", rng=1)
    while (request := job.ask()) is not None:
        job.tell(request, engine(request.scenarios["y"], request.paths, request.seeds))
    error, gap = job.result().diagnostics.proxy_error.es, -0.3 * own_pair(losses, 0.95)[1]
    assert abs(error.value - gap) < error.high - error.low < abs(gap)
    assert job.result().proxy(table[["House", "y"]][:50]) == pytest.approx(losses[:50], abs=0.3)


def test_the_fitted_proxy_is_a_function_of_scenarios():
    fresh = np.random.default_rng(5).standard_normal((100, 2))
    proxy = pickle.loads(pickle.dumps(run(max_payoffs=300_000, proxy=lambda y: y[:, 0]))).proxy
    assert proxy(fresh) == pytest.approx(swap_loss(fresh), abs=0.4)
    with pytest.raises(ValueError, match="reads 2 numbers a scenario"):
        proxy(np.ones((4, 3)))


def test_a_checkpoint_knows_its_proxy(tmp_path):
    first = run(proxy=swap_loss, checkpoint=tmp_path / "run")
    assert run(proxy=swap_loss, checkpoint=tmp_path / "run").to_dict() == first.to_dict()
    for other in (PROXIES["scaled"][0], None):
        with pytest.raises(mlsa.MlsaError, match="proxy"):
            run(proxy=other, checkpoint=tmp_path / "run")


@pytest.mark.parametrize(
    ("proxy", "error", "problem"),
    [
        (lambda y: y, mlsa.ModelError, "one loss for each"),
        (lambda y: np.where(y[:, 0] > 1, np.nan, 0), mlsa.ModelError, "proxy returned nan for the"),
        ("column", TypeError, "Only given scenarios"),
    ],
)
def test_a_bad_proxy(proxy, error, problem):
    with pytest.raises(error, match=problem):
        run(proxy=proxy)
