"""The exceedance and the expected excess at a threshold."""

import numpy as np
import pytest

import mlsa_rs as mlsa
from banks import noisy, normal_tail
from cases import normals
from judges import SURELY, assert_covers
from nested import finish
from random_models import WithThreshold

MODEL = mlsa.Model(normals, noisy(3))
Y = np.random.default_rng(0).standard_normal(5000)


def holds(result, x, truth):
    found = result.exceedance(x), result.expected_excess(x)
    return [
        it.low - 1e-12 <= true <= it.high + 1e-12 for it, true in zip(found, truth, strict=True)
    ]


def of_the_set(x):
    return np.mean(x < Y), np.maximum(Y - x, 0).mean()


def test_a_threshold_may_lie_anywhere():
    losses = [-50, -4, -1, 0, 2.3, 3.5, 50]
    options = {"thresholds": losses, "confidence_level": SURELY}
    result = mlsa.estimate(MODEL, 0.99, max_payoffs=1e5, rng=1, **options)
    for x in losses:
        assert all(holds(result, x, normal_tail(x)))
        assert result.expected_excess(x).high - result.expected_excess(x).low < 0.15
    assert result.exceedance(50).high < 1e-3 < 1 - 1e-3 < result.exceedance(-50).low
    with pytest.raises(ValueError, match=r"thresholds=\[1\]"):
        result.exceedance(1)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning", "ignore::mlsa_rs.InputWarning")
def test_random_models_hold():
    models = (it for it in map(WithThreshold, range(44)) if it.table.shape[1] < 10)
    assert_covers(holds(it.run(thresholds=it.threshold), it.threshold, it.beyond) for it in models)


def test_an_atom_at_the_threshold():
    model = mlsa.Model(normals, lambda rng, y, k: noisy(2)(rng, np.maximum(y, 0), k))
    result = mlsa.estimate(model, 0.95, max_payoffs=5e4, thresholds=0, rng=1)
    assert all(holds(result, 0, normal_tail(0)))


def test_a_tolerance_applies_to_the_expected_excess():
    result = mlsa.estimate(MODEL, 0.9, rtol=0.03, thresholds=[1, 100], target="var", rng=1)
    found = result.expected_excess(1)
    assert max(found.high - found.value, found.value - found.low) <= 0.03 * found.value
    with pytest.warns(mlsa.ConvergenceWarning, match="At the threshold 2.5: The tolerance"):
        short = mlsa.estimate(MODEL, 0.9, rtol=0.08, max_payoffs=1e5, thresholds=2.5, rng=1)
    assert short.trusted


@pytest.mark.parametrize("rounds", [1, 6])
def test_a_job_keeps_them(rounds, path):
    options = {"max_payoffs": 3e4, "max_rounds": rounds, "proxy": 0.9 * Y, "checkpoint": path}
    options |= {"thresholds": [0, 1], "confidence_level": SURELY, "rng": 1}
    job = mlsa.Job(Y, [0.9, 0.99], **options)
    profile = finish(job, lambda rng, y, k: y + 2 * rng.standard_normal(len(y)) / np.sqrt(k))
    assert all(holds(profile, 0, of_the_set(0)) + holds(profile, 1, of_the_set(1)))
    assert mlsa.Job(Y, [0.9, 0.99], **options).result().to_dict() == profile.to_dict()
    with pytest.raises(mlsa.MlsaError, match="another thresholds"):
        mlsa.Job(Y, [0.9, 0.99], **options | {"thresholds": None})


def test_a_race_serves_them():
    model = mlsa.Model(Y[:100], noisy(1))
    result = mlsa.estimate(
        model, 0.9, max_payoffs=1e6, thresholds=0, confidence_level=SURELY, rng=1
    )
    assert result.diagnostics.blind_spot == 0
    assert all(holds(result, 0, [np.mean(Y[:100] > 0), np.maximum(Y[:100], 0).mean()]))
    assert result.expected_excess(0).high - result.expected_excess(0).low < 0.02


def test_assess_takes_the_noise_out_of_the_expected_excess():
    means = Y + np.random.default_rng(1).standard_normal(len(Y))
    run = mlsa.Valuations(Y, means, errors=1.0, paths=10)
    result = mlsa.assess(run, 0.95, thresholds=0, confidence_level=SURELY)
    assert all(holds(result, 0, of_the_set(0)))
    assert result.expected_excess(0).high < np.maximum(means, 0).mean()
    exact = mlsa.assess(mlsa.Valuations(Y, Y, errors=0), 0.95, thresholds=0)
    assert exact.expected_excess(0).low == pytest.approx(of_the_set(0)[1], rel=1e-12)
    floored = mlsa.Valuations(Y, np.maximum(means, 0), errors=1.0, paths=10)
    with pytest.warns(mlsa.ConvergenceWarning):
        result = mlsa.assess(floored, 0.95, thresholds=0)
    assert np.isinf([result.expected_excess(0).high, result.mean.high]).all()
    assert "floor" in repr(result)


def test_an_engine_that_floors_its_means_gets_no_interval():
    model = mlsa.Model(normals, inner_mean=lambda *it: np.maximum(noisy(2)(*it).mean(axis=1), 0))
    with pytest.warns(mlsa.ConvergenceWarning):
        result = mlsa.estimate(model, 0.99, max_payoffs=5e4, thresholds=0, rng=1)
    assert np.isinf(result.expected_excess(0).high)


@pytest.mark.parametrize("thresholds", ["zero", [np.nan], range(101)])
def test_bad_thresholds_are_refused(thresholds):
    with pytest.raises((TypeError, ValueError), match="thresholds"):
        mlsa.estimate(MODEL, 0.9, thresholds=thresholds)
