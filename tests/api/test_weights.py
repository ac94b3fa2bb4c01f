"""Given scenarios that do not count alike."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from cases import Case, discrete_pair, noisy, normal_pair
from job_runs import finish
from judges import assert_covers, assert_holds
from mlsa_rs._estimator.design import following
from splits import tilted

RNG = np.random.default_rng(0)
LOSSES, COUNTS = RNG.standard_normal(400), RNG.integers(0, 5, 400)
INNER = noisy(lambda y: y, 2).inner


def weighted_pair(losses, weights, alpha):
    order = np.argsort(losses)
    return discrete_pair(alpha - 1e-12, losses[order], weights[order] / weights.sum())


@pytest.mark.parametrize("alpha", [0.5, 0.9, 0.99, 1 - 10 / COUNTS.sum()])
def test_whole_weights_are_repeated_rows(alpha):
    def exact(y):
        return np.column_stack([y**2, y - y**2])

    weighted, repeated = (
        mlsa.estimate(
            mlsa.Model(y, exact=exact, weights=w, parts=["a", "b"]), alpha, contributions=True
        )
        for y, w in ((LOSSES, COUNTS), (LOSSES.repeat(COUNTS), None))
    )
    assert (weighted.var, weighted.es) == pytest.approx((repeated.var, repeated.es))
    assert weighted.mean.value == pytest.approx(repeated.mean.value)
    assert weighted.contributions.var == pytest.approx(repeated.contributions.var)
    assert weighted.contributions.es == pytest.approx(repeated.contributions.es)
    assert set(LOSSES[weighted.tail_rows]) == set(LOSSES.repeat(COUNTS)[repeated.tail_rows])


@pytest.mark.filterwarnings("ignore:weights are very uneven")
def test_importance_sampled_scenarios_cover():
    def covered(seed):
        y, weights = tilted(20_000, seed)
        model = mlsa.Model(y, INNER, weights=weights)
        result = mlsa.estimate(model, 0.99, max_payoffs=15_000, rng=seed, workers=1)
        assert result.var == pytest.approx(normal_pair(0.99)[0], abs=0.3)
        return Case(model, 0.99, *weighted_pair(y, weights, 0.99)).covered(result)

    assert_covers(map(covered, range(40)))


def test_a_scenario_that_carries_the_answer_is_sure_of_a_follow_up():
    losses = np.random.default_rng(1).standard_normal(5000)
    weights = np.where(losses == losses.max(), 50, 1)
    with mock.patch.object(following, "systematic", wraps=following.systematic) as chosen:
        mlsa.estimate(mlsa.Model(losses, INNER, weights=weights), 0.98, max_payoffs=20_000, rng=0)
    assert chosen.call_args.args[0].max() == 1


def test_a_race_and_a_job_take_weights():
    truth = weighted_pair(LOSSES, COUNTS, 0.9)
    assert_holds(mlsa.estimate(mlsa.Model(LOSSES, INNER, weights=COUNTS), 0.9, rng=1), *truth)
    requests = finish(job := mlsa.Job(LOSSES, 0.9, max_payoffs=20_000, weights=COUNTS, rng=1))
    assert all(COUNTS[request.rows].all() for request in requests)
    assert_holds(job.result(), *truth)


def test_a_column_of_weights_is_no_factor_and_a_series_goes_by_label():
    table = pd.DataFrame({"y": LOSSES, "Probability": COUNTS}, index=np.arange(400) + 1000)

    def run(table, weights):
        model = mlsa.Model(
            table, lambda rng, y, k: INNER(rng, y["y"].to_numpy(), k), weights=weights
        )
        result = mlsa.estimate(model, 0.9, max_payoffs=5000, rng=1)
        return result.var, result.es, result.tail_rows

    assert run(table, "probability") == run(table[["y"]], table["Probability"][::-1])
    with pytest.warns(mlsa.InputWarning, match="pass weights='Probability'"):
        mlsa.Model(table, INNER)


def test_a_checkpoint_knows_its_weights(tmp_path):
    def run(weights):
        model = mlsa.Model(LOSSES, exact=lambda y: y, weights=weights)
        return mlsa.estimate(model, 0.9, checkpoint=tmp_path / "run")

    assert run(COUNTS).var == run(2 * COUNTS).var
    for other in (COUNTS + 1, None):
        with pytest.raises(mlsa.MlsaError, match="another model"):
            run(other)


@pytest.mark.parametrize(
    ("weights", "problem"),
    [
        ([1, -1, 1], "negative, -1, in row 1"),
        ([1, np.nan, 1], "missing or infinite in row 1"),
        ([1, None, 1], "missing or infinite in row 1"),
        (np.ma.array([1, 1, 1], mask=[0, 0, 1]), "missing or infinite in row 2"),
        ([0, 0, 0], "all zero"),
        ([1, 1], "each of the 3 scenarios"),
        ("p", "no column"),
    ],
)
def test_bad_weights(weights, problem):
    with pytest.raises(ValueError, match=problem):
        mlsa.Model(np.arange(3.0), INNER, weights=weights)


def test_drawn_scenarios_take_no_weights():
    with pytest.raises(ValueError, match="given scenarios"):
        mlsa.Model(lambda rng, n: rng.random(n), INNER, weights=[1])
