"""`estimate` on a budget of payoffs."""

import numpy as np
import pytest

import mlsa_rs as mlsa
from cases import BUDGET, SWAP_NOISE, VARIED, noisy, normal_pair, normals, numpy_swap
from judges import assert_covers, assert_holds, half_widths

SWAP = mlsa.models.BachelierSwap()
CASES = {**BUDGET, **VARIED}


@pytest.mark.parametrize("name", CASES)
def test_a_budget_is_spent_on_a_trusted_answer(name):
    case = CASES[name]
    result = mlsa.estimate(case.model, case.alpha, max_payoffs=50_000, rng=1)
    assert (result.trusted, result.converged) == (True, True)
    assert 49_000 < result.n_inner <= 50_000
    assert_holds(result, case.var, case.es)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize(("name", "count"), [("swap 99.5%", 200), ("hidden", 100)])
def test_intervals_are_neither_too_narrow_nor_too_wide(name, count):
    case = CASES[name]
    runs = [mlsa.estimate(case.model, case.alpha, max_payoffs=10_000, rng=s) for s in range(count)]
    trusted = [result for result in runs if result.trusted]
    assert len(trusted) >= 0.85 * count
    assert_covers(map(case.covered, trusted))
    errors = np.sqrt(np.mean([(np.array([r.var, r.es]) - case.truth) ** 2 for r in runs], axis=0))
    # Equation 12 lengthens the upper arm under a poor proxy, so the lower one shows any padding.
    arms = [
        [r.var - it.var.low, r.es - it.es.low] for r in runs for it in [r.confidence_interval()]
    ]
    assert (np.median(arms, axis=0) < 3 * errors).all()
    if name.startswith("swap"):
        # A straight line through one payoff a scenario has this error, and is the best polynomial.
        assert errors[0] < 0.8 * np.sqrt(SWAP_NOISE * (1 + 2.5758**2) / 10_000)


def test_the_mean_has_an_interval():
    model = noisy(lambda y: np.exp(y / 2), 2)
    means = [mlsa.estimate(model, 0.9, max_payoffs=5000, rng=seed).mean for seed in range(60)]
    assert_covers(mean.low < np.exp(1 / 8) < mean.high for mean in means)
    assert np.median([mean.high - mean.low for mean in means]) < 0.3


def test_calls_are_few_and_every_payoff_is_counted():
    calls, base = [], numpy_swap()

    def inner(rng, y, k):
        calls.append((len(y), k))
        return base.inner(rng, y, k)

    result = mlsa.estimate(mlsa.Model(normals, inner), 0.995, max_payoffs=100_000, rng=2)
    assert len(calls) <= 40
    assert result.n_inner == sum(rows * k for rows, k in calls)
    assert not any(k % 2 for _, k in calls)


@pytest.mark.parametrize("budget", [1, 30, 300, 700])
def test_a_budget_too_small_says_what_to_try(budget):
    with pytest.warns(mlsa.ConvergenceWarning, match="least budget worth trying is about"):
        result = mlsa.estimate(noisy(lambda y: y, 10), 0.995, max_payoffs=budget, rng=3)
    assert not result.trusted
    assert result.n_inner <= budget
    assert result.confidence_interval().var == (-np.inf, np.inf)


def test_a_tolerance_and_a_budget_stop_at_whichever_comes_first():
    assert mlsa.estimate(SWAP, 0.95, rtol=0.1, max_payoffs=1e7, rng=4).n_inner < 200_000
    with pytest.warns(mlsa.ConvergenceWarning, match="max_payoffs=50000"):
        result = mlsa.estimate(SWAP, 0.95, rtol=0.001, max_payoffs=50_000, rng=4)
    assert (result.trusted, result.converged) == (True, False)
    assert 49_000 < result.n_inner <= 50_000


def test_the_interval_is_made_of_public_parts():
    result = mlsa.estimate(BUDGET["bends"].model, 0.95, max_payoffs=30_000, rng=5)
    record = result.to_dict()
    errors, allowance = np.sqrt(np.diag(record["covariance"])), np.array(record["bias_allowance"])
    assert allowance[0] > 0
    assert (allowance + 1.64 * errors < half_widths(result)).all()
    # The skew lengthens one arm by at most z^2 times the skewness, in standard errors.
    skew = 1.96**2 / 2 * np.abs(record["skewness"])
    assert (half_widths(result) < allowance + (2.2 + skew) * errors).all()


def test_antithetic_pairs_are_not_taken_for_independent_draws():
    def inner(rng, y, k):
        z = rng.standard_normal((len(y), k // 2))
        z = np.stack([z, -z], axis=2).reshape(len(y), k)
        return y[:, None] + 9 * z + z**2 - 1

    result = mlsa.estimate(mlsa.Model(normals, inner), 0.99, max_payoffs=100_000, rng=6)
    assert_holds(result, *normal_pair(0.99))
    assert half_widths(result).max() < 0.06
