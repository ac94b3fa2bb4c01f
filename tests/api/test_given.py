import numpy as np
import pandas as pd
import polars as pl
import pytest

import mlsa_rs as mlsa
from cases import Case, noisy, put_exact, put_inner, stock
from judges import assert_covers
from nested import own_pair


def assert_holds(result, losses):
    intervals = result.confidence_interval(0.9999)
    for (low, high), true in zip(
        (intervals.var, intervals.es), own_pair(losses, result.alpha), strict=True
    ):
        assert low <= true <= high


@pytest.mark.parametrize("count", [10_000, 1050, 100])
def test_the_answer_is_the_sets_own(count):
    spots = stock(np.random.default_rng(count), count)
    result = mlsa.estimate(mlsa.Model(spots, put_inner), 0.99, rng=1)
    assert_holds(result, put_exact(spots))
    assert len(result.tail_rows) == np.ceil(count / 100)
    assert set(result.tail_rows) <= set(np.argsort(-spots)[: 3 * len(result.tail_rows) + 2])


@pytest.mark.parametrize(
    ("alpha", "var", "es", "rows"), [(0.9, 89, 94.5, 10), (0.93, 92, 96, 7), (0.975, 97, 98.2, 3)]
)
def test_whole_and_fractional_tails(alpha, var, es, rows):
    result = mlsa.estimate(mlsa.Model(np.arange(100), exact=lambda y: y), alpha, rng=1)
    assert (result.var, result.es) == pytest.approx((var, es))
    assert result.tail_rows == list(range(99, 99 - rows, -1))


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize(
    "losses", [np.full(300, 5.0), np.minimum(np.linspace(0, 8, 500), 6), np.arange(400.0) // 40]
)
def test_ties_at_the_var(losses, noise):
    assert_holds(mlsa.estimate(noisy(lambda y: y, noise, losses), 0.95, rng=2), losses)


@pytest.mark.parametrize("seed", range(5))
def test_scenarios_whose_first_draws_show_no_noise_are_not_taken_for_exact(seed):
    # Most of the put's payoffs are zero, so at first many scenarios tie at the largest loss.
    spots = stock(np.random.default_rng(seed), 2000)
    model = mlsa.Model(spots, put_inner)
    result = mlsa.estimate(model, 0.99, rtol=0.03, target="var", rng=seed)
    assert_holds(result, put_exact(spots))


COUNTS = np.repeat(np.arange(12.0), [5347, 2290, 1069, 556, 310, 174, 100, 53, 46, 20, 11, 24])


def by_name(losses, noise):
    """A set whose scenarios are row numbers in no order, of which no proxy can make anything."""
    shuffled = np.random.default_rng(0).permutation(losses)
    return noisy(lambda rows: shuffled[rows], noise, np.arange(len(losses)))


@pytest.mark.parametrize("model", [noisy(lambda y: y, 2, COUNTS), by_name(COUNTS, 2)])
def test_a_var_that_one_scenario_decides(model):
    assert own_pair(COUNTS, 0.99) == pytest.approx((8, 9.14))
    assert_holds(mlsa.estimate(model, 0.99, rtol=0.02, rng=1), COUNTS)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("count", [300, 20_000])
def test_intervals_cover_the_sets_own_figures(count):
    def covered(seed):
        losses = np.random.default_rng(seed).standard_normal(count)
        model = by_name(losses, 1) if seed % 2 else noisy(lambda y: y, 2, losses)
        result = mlsa.estimate(model, 0.95, max_payoffs=30_000, rng=seed)
        return Case(model, 0.95, *own_pair(losses, 0.95)).covered(result) & result.trusted

    assert_covers(map(covered, range(80)))


def test_the_error_of_having_few_scenarios_is_told_apart():
    losses = np.random.default_rng(3).standard_normal(40_000)
    result = mlsa.estimate(mlsa.Model(losses, exact=lambda y: y), 0.95)
    # For a standard normal at 95%, one sample's standard deviations are 2.113 and 2.466.
    assert result.scenario_error == pytest.approx((2.113 / 200, 2.466 / 200), rel=0.25)
    assert "their limited number" in str(result)


def test_frames_reach_inner_as_frames_and_name_their_rows():
    spots = np.linspace(90, 110, 200)

    def inner(rng, frame, k):
        return put_inner(rng, frame["spot"].to_numpy(), k)

    labelled = pd.DataFrame({"spot": spots, "note": "x"}, index=[f"s{i}" for i in range(200)])
    first, second = (
        mlsa.estimate(mlsa.Model(frame, inner), 0.95, rtol=0.03, rng=4)
        for frame in (labelled, pl.DataFrame({"spot": spots}))
    )
    assert first.tail_rows == [f"s{i}" for i in second.tail_rows]
    assert first.var == second.var


def test_the_schemes_resample_the_set():
    spots = stock(np.random.default_rng(5), 20_000)
    assert_holds(
        mlsa.run(mlsa.Model(spots, put_inner), mlsa.plan("ansa", 1 / 200), 0.9, rng=5),
        put_exact(spots),
    )


def test_too_few_scenarios_and_missing_numbers():
    with pytest.raises(ValueError, match=r"100 scenarios are too few.*at least 200"):
        mlsa.estimate(mlsa.Model(np.arange(100), put_inner), 0.995)
    with pytest.raises(ValueError, match="row b"):
        mlsa.Model(pd.DataFrame({"spot": [1, None]}, index=["a", "b"]), put_inner)


def test_a_budget_returns_the_best_so_far():
    spots = stock(np.random.default_rng(6), 2000)
    with pytest.warns(mlsa.ConvergenceWarning, match="max_cost"):
        result = mlsa.estimate(mlsa.Model(spots, put_inner), 0.99, rtol=1e-4, max_cost=1e6, rng=6)
    assert result.n_inner <= 1e6
    assert_holds(result, put_exact(spots))
