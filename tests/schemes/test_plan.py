import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mlsa_rs as mlsa


@pytest.mark.parametrize(
    ("scheme", "inner", "iterations"),
    [
        ("sa", (), (475**2,)),
        ("asa", (), (65536,)),
        ("nsa", (475,), (475**2,)),
        ("ansa", (256,), (65536,)),
        ("mlsa", (32, 64, 128, 256), (197895, 114493, 66241, 38324)),
        ("amlsa", (32, 64, 128, 256), (61231, 36408, 21649, 12873)),
    ],
)
def test_the_papers_sizes(scheme, inner, iterations):
    plan = mlsa.plan(scheme, 1 / 256)
    assert (plan.inner, plan.iterations) == (inner, iterations)
    assert pickle.loads(pickle.dumps(plan)) == plan


def test_the_appendix_allocations_meet_their_constraints():
    h = 1 / np.array([32, 64, 128, 256])
    n = np.array(mlsa.plan("amlsa", 1 / 256, beta=0.6, allocation="bias").iterations, float)
    assert np.sum(h * n**-0.3) == pytest.approx(1 / 256, rel=1e-3)
    n = np.array(mlsa.plan("amlsa", 1 / 256, beta=0.8, allocation="remainder").iterations, float)
    assert np.sum(n ** (0.4 - 1)) == pytest.approx(1 / 256, rel=1e-3)


@pytest.mark.parametrize(
    ("scheme", "options", "proven"),
    [
        ("nsa", {"beta": 0.5}, "(1/2, 1]"),
        ("mlsa", {"beta": 1.01}, "(1/2, 1]"),
        ("ansa", {"beta": 1}, "(1/2, 1)"),
        ("amlsa", {"beta": 0.8}, "(8/9, 1)"),
        ("amlsa", {"allocation": "bias"}, "(1/2, 2/3]"),
        ("amlsa", {"beta": 0.6, "allocation": "remainder"}, "[2/3, 1)"),
    ],
)
def test_an_unproven_beta_is_refused_with_the_range(scheme, options, proven):
    with pytest.raises(ValueError, match="beta") as raised:
        mlsa.plan(scheme, 0.01, **options)
    assert proven in str(raised.value)


@given(st.floats(1e-5, 0.99), st.integers(2, 5))
def test_the_default_ladder_reaches_any_accuracy(accuracy, ratio):
    inner = mlsa.plan("amlsa", accuracy, ratio=ratio).inner
    assert len(inner) >= 2
    assert 1 - 1e-9 <= inner[-1] * accuracy <= ratio


def test_cost_and_scale():
    assert mlsa.Plan("mlsa", (2, 8), (100, 10)).cost == 100 * 3 + 10 * 9
    assert mlsa.plan("asa", 0.1, scale=3).cost == 300
