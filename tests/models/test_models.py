"""Users' models, and the built-in ones that have formulas."""

import math
import pickle
import sys
import traceback

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from cases import PORTFOLIOS, STANDARD, normal_pair, normals

PLAN = mlsa.Plan("ansa", (16,), (4000,))


def plain(rng, y, k):
    return y[:, None] + rng.standard_normal((len(y), k))


@pytest.mark.parametrize(
    "case", [STANDARD["swap 85%"], STANDARD["swap 99.5%"], STANDARD["option"], PORTFOLIOS["life"]]
)
def test_references_are_the_published_values(case):
    assert case.model.reference(case.alpha) == pytest.approx(case.truth, rel=5e-7)


@pytest.mark.parametrize("coupons", [2, 3, 5, 6])
def test_the_swap_draws_every_period(coupons):
    swap = mlsa.models.BachelierSwap(
        kappa=0, rate=0, schedule=range(1, coupons + 1), horizon=0.5, leg_value=coupons
    )
    # One payoff is the integral of the rate's moves over the coupons that they bear on.
    spread = 0.2 * math.sqrt(sum(left**2 for left in range(coupons)))
    with pytest.warns(mlsa.ConvergenceWarning, match="One inner draw"):
        result = mlsa.run(swap, mlsa.Plan("ansa", (1,), (400_000,)), 0.9, rng=1)
    assert result.es == pytest.approx(
        normal_pair(0.9, spread)[1], abs=4 * result.covariance[1, 1] ** 0.5
    )


def test_the_swap_without_drift():
    swap = mlsa.models.BachelierSwap(
        kappa=0, rate=0, schedule=[1, 2, 4], horizon=0.25, volatility=0.1
    )
    # The nominal is 100 / 4, three years of coupons float, and the rate moves by 0.1 * sqrt(0.25).
    assert swap.reference(0.9) == pytest.approx(normal_pair(0.9, 25 * 3 * 0.05))


@pytest.mark.parametrize(
    "options", [{"years": 3, "guarantee": 0.02, "participation": 0.5, "payout": 0.1}, {"years": 1}]
)
def test_the_life_model_simulates_its_formula(options):
    life = mlsa.models.ParticipatingLife(**options)
    for result in (
        mlsa.estimate(life, 0.99, rng=1),
        mlsa.run(life, mlsa.plan("asa", 1 / 256), 0.99, rng=1),
    ):
        assert result.confidence_region(0.9999).contains(*life.reference(0.99))


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x.astype(np.float32),
        lambda x: x.astype(np.int64),
        pd.DataFrame,
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: x.astype(">f8"),
        np.ndarray.tolist,
    ],
)
def test_any_array_like_will_do(convert):
    def result(convert):
        model = mlsa.Model(normals, lambda rng, y, k: convert(np.round(1000 * plain(rng, y, k))))
        return mlsa.run(model, PLAN, 0.9, rng=1).es

    assert result(convert) == result(np.array)


@pytest.mark.parametrize(
    ("outer", "read"),
    [
        (lambda rng, n: rng.standard_normal((n, 2, 3)), lambda y: y[:, 1, 2]),
        (
            lambda rng, n: pd.DataFrame({"x": normals(rng, n), "name": "a"}),
            lambda y: y["x"].to_numpy(),
        ),
        (lambda rng, n: np.rec.fromarrays([normals(rng, n)], names="x"), lambda y: y["x"]),
        (
            lambda rng, n: np.array([{"x": x} for x in normals(rng, n)]),
            lambda y: np.array([s["x"] for s in y]),
        ),
    ],
)
def test_scenarios_of_any_kind(outer, read):
    result = mlsa.estimate(
        mlsa.Model(outer, lambda rng, y, k: plain(rng, read(y), k)), 0.9, rtol=0.05, rng=1
    )
    assert result.confidence_region(0.9999).contains(*normal_pair(0.9))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            mlsa.Model(normals, lambda rng, y, k: plain(rng, y, k).T),
            r"inner.*shape.*scenario was -?\d",
        ),
        (mlsa.Model(normals, lambda rng, y, k: None), "inner.*shape"),
        (mlsa.Model(normals, lambda rng, y, k: 1j * plain(rng, y, k)), "inner.*complex"),
        (
            mlsa.Model(
                normals, lambda rng, y, k: np.where(y[:, None] > 2, np.nan, plain(rng, y, k))
            ),
            r"inner returned NaN for the scenario [23]\.",
        ),
        (
            mlsa.Model(normals, lambda rng, y, k: np.where(plain(rng, y, k) > 4, np.inf, 1)),
            "inner returned inf",
        ),
        (
            mlsa.Model(normals, lambda rng, y, k: np.ma.masked_greater(plain(rng, y, k), 3)),
            "inner returned NaN",
        ),
        (mlsa.Model(lambda rng, n: normals(rng, n + 1), plain), "outer.*shape"),
        (mlsa.Model(lambda rng, n: np.full(n, np.nan), plain), "outer returned NaN"),
        (
            mlsa.Model(normals, exact=lambda y: np.where(y > 2, np.nan, y)),
            r"exact returned nan for the scenario [23]\.",
        ),
        (mlsa.Model(lambda rng, n: np.random.default_rng().random(n), plain), "outer.*randomness"),
    ],
)
def test_bad_output_names_the_function_and_the_scenario(model, message):
    with pytest.raises(mlsa.ModelError, match=message):
        mlsa.estimate(model, 0.9, rng=1)


def test_a_model_can_spawn_generators():
    model = mlsa.Model(normals, lambda rng, y, k: plain(rng.spawn(1)[0], y, k))
    first, second = (mlsa.run(model, PLAN, 0.9, rng=1, workers=workers) for workers in (1, 2))
    assert first.es == second.es
    assert first.confidence_region(0.9999).contains(*normal_pair(0.9))


def test_a_models_own_exception_keeps_its_traceback():
    def faulty(rng, y, k):
        raise KeyError("curve")

    with pytest.raises(KeyError, match="curve") as raised:
        mlsa.run(mlsa.Model(normals, faulty), PLAN, 0.9)
    assert traceback.extract_tb(raised.tb)[-1].name == "faulty"


def test_jit_with_preparation_and_parameters():
    weights = np.array([0.6, 0.8])

    @mlsa.jit(2, 3, prepare=lambda y, w: np.array([w[0] * y[0] + w[1] * y[1]]), args=(weights,))
    def loss(state, z, w):
        return state[0] + w[1] * z.sum()

    result = mlsa.estimate(loss, 0.95, rng=1)
    assert result.confidence_region(0.9999).contains(*normal_pair(0.95))
    assert (
        mlsa.estimate(pickle.loads(pickle.dumps(loss)), 0.95, rng=1).to_dict() == result.to_dict()
    )


def rare_raise(y, z):
    if y[0] > 2.5:
        raise OverflowError("too high")
    return y[0]


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        (lambda y, z: y[0] + z[5], IndexError, "out of bounds"),
        (lambda y, z: z[5] if y[0] > 2.5 else y[0], IndexError, "out of bounds"),
        (rare_raise, OverflowError, "too high"),
        (
            lambda y, z: math.nan if y[0] > 2.5 else z[0],
            mlsa.ModelError,
            r"NaN for the scenario \[[234]\.",
        ),
        (lambda y, z: z, mlsa.ModelError, "one number"),
        (lambda y, z: np.random.default_rng().random(), mlsa.ModelError, "randomness"),
        (lambda y, z: pd.Series(z).sum(), mlsa.ModelError, "cannot compile"),
    ],
)
def test_jit_hides_no_failure(function, error, message):
    with pytest.raises(error, match=message):
        mlsa.run(mlsa.jit(1, 2)(function), PLAN, 0.9, rng=1)


def test_jit_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    with pytest.raises(ImportError, match=r"mlsa-rs\[jit\]"):
        mlsa.jit(1, 1)


def test_jit_sees_a_change_to_what_it_reads():
    numba, sizes, large = pytest.importorskip("numba"), np.ones(1), np.ones(200_000)

    @numba.njit
    def scaled(x):
        return sizes[0] * x

    model = mlsa.jit(1, 1, args=(large,))(lambda y, z, large: large[-1] * scaled(y[0]) + z[0])
    for array, spread in ((sizes, 1), (sizes, 10), (large, 100)):
        array[-1] = min(spread, 10)
        result = mlsa.estimate(model, 0.9, max_payoffs=5000, rng=1)
        assert result.confidence_region(0.9999).contains(*normal_pair(0.9, spread))


def test_a_helpers_indices_are_checked_too():
    at = pytest.importorskip("numba").njit(lambda values, place: values[place])
    model = mlsa.jit(1, 2)(lambda y, z: at(z, 5 if y[0] > 2.5 else 0))
    with pytest.raises(IndexError, match="out of bounds"):
        mlsa.run(model, PLAN, 0.9, rng=1)
