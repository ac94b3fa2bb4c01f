"""Engines as they really are: means only, batches, shared paths, seeds of their own."""

import threading

import numpy as np
import pytest

import mlsa_rs as mlsa
from cases import Case, normal_pair, normals
from judges import assert_covers, assert_holds
from mlsa_rs._cli import main


def own(rng, y, k):
    return y[:, None] + 3 * rng.standard_normal((len(y), k))


def shared(rng, y, k):
    return y[:, None] + 3 * rng.standard_normal(k)


def partly_shared(rng, y, k):
    return own(rng, y, k) + 2 * rng.standard_normal(k)


def fixed(rng, y, k):
    return own(np.random.default_rng(7), y, k)


def fixed_and_shared(rng, y, k):
    return shared(np.random.default_rng(7), y, k)


def means_of(inner):
    return lambda rng, y, k: inner(rng, y, k).mean(axis=1)


def estimate(rng=1, payoffs=10_000, **model):
    return mlsa.estimate(mlsa.Model(normals, **model), 0.99, max_payoffs=payoffs, rng=rng)


def test_means_alone_give_the_same_answer():
    whole, means = estimate(inner=own), estimate(inner_mean=means_of(own))
    assert (means.var, means.es) == pytest.approx((whole.var, whole.es), rel=1e-6)


def test_a_scheme_takes_means_too():
    model = mlsa.Model(normals, inner_mean=means_of(own))
    assert_holds(mlsa.run(model, mlsa.plan("amlsa", 1 / 128), 0.9, rng=1), *normal_pair(0.9))


def test_calls_are_filled_up_to_the_batch_size_and_run_side_by_side():
    sizes, crowd = [], threading.Barrier(16)

    def inner(rng, y, k):
        sizes.append(len(y) * k)
        if 2 <= len(sizes) <= 17:
            crowd.wait(20)
        return own(rng, y, k)

    model = mlsa.Model(normals, inner, batch_size=100)
    mlsa.estimate(model, 0.9, max_payoffs=20_000, workers=16, rng=1)
    assert 70 < np.mean(sizes) <= max(sizes) <= 100


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("model", [{"inner": shared}, {"inner_mean": means_of(partly_shared)}])
def test_paths_shared_within_a_call_are_allowed_for(model):
    case, runs = Case(None, 0.99, *normal_pair(0.99)), [estimate(s, **model) for s in range(30)]
    assert all(result.n_inner <= 10_000 for result in runs)
    # So small a pilot hides partly shared paths once in 40 runs. Another check then fails.
    trusted = [result for result in runs if result.trusted]
    assert len(trusted) >= 28
    assert_covers(map(case.covered, trusted))


@pytest.mark.parametrize("inner", [fixed, fixed_and_shared])
def test_a_seed_of_the_models_own_is_not_trusted(inner):
    with pytest.warns(mlsa.ConvergenceWarning, match="same paths.*rng"):
        assert not estimate(inner=inner).trusted


@pytest.mark.parametrize(
    "inner", [means_of(own), lambda rng, y, k: np.tile(means_of(own)(rng, y, k)[:, None], k)]
)
def test_a_mean_passed_as_inner_is_pointed_to_its_place(inner):
    with pytest.raises(mlsa.ModelError, match="inner_mean"):
        estimate(inner=inner)


@pytest.mark.parametrize(
    ("inner", "problem"),
    [
        (lambda rng, y, k: own(rng, y, k).T[:1], "shape"),
        (lambda rng, y, k: np.where(own(rng, y, k) > 5, np.nan, 1), "NaN"),
        (lambda rng, y, k: 1 / 0, "ZeroDivisionError"),
        (fixed, "same paths"),
        (fixed_and_shared, "same paths"),
        (lambda rng, y, k: own(np.random.default_rng(), y, k), "does not use its rng"),
        (lambda rng, y, k: own(rng, 9 * (y - y.mean()), k), "others in its batch"),
    ],
)
def test_check_names_the_problem(inner, problem):
    found = mlsa.check(mlsa.Model(normals, inner), rng=1)
    assert not found.ok
    assert problem in found.problems[0]
    assert found.problems[0] in str(found)


@pytest.mark.parametrize("seed", range(5))
def test_check_passes_sound_models(seed):
    tables = mlsa.Model(np.arange(500.0), own), mlsa.Model(normals, exact=np.abs)
    assert all(mlsa.check(model, rng=seed).ok for model in (mlsa.Model(normals, own), *tables))
    found = mlsa.check(mlsa.Model(normals, shared), rng=seed)
    assert found.ok
    assert "share their paths" in str(found)


def test_the_command_for_a_check(capsys):
    assert main(["check", "life", "--rng", "1"]) == 0
    assert "A payoff's noise is about" in capsys.readouterr().out


def test_rows_may_be_the_32_bit_integers_of_numpy_1_on_windows():
    engine = mlsa.Model(normals, own)._engine()
    batch = engine.draw([1, 2, 3, 4], 0, 5)[0]
    wide, narrow = (
        engine.watched([1, 2, 3, 4], 1, batch, np.arange(5, dtype=kind), 4).means
        for kind in (np.int64, np.int32)
    )
    assert wide.tolist() == narrow.tolist()
