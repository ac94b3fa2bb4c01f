"""The proxy's regression (equation 2 of the method)."""

import math

import numpy as np
import pytest

import mlsa_rs as mlsa
from cases import noisy
from laws import SCORES
from mlsa_rs._estimator.fitting import Setting
from mlsa_rs._proxy import basis, ridge
from mlsa_rs._proxy.fit import fit
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._runtime import threads


def test_hermite_polynomials_are_orthonormal_and_go_on_straight():
    values = np.array([basis.Shape(0, degree).of(SCORES) for degree in (1, 2, 3)])
    assert values @ values.T / len(SCORES) == pytest.approx(np.eye(3), abs=0.03)
    assert np.diff(basis.Shape(0, 4).of(np.array([7.0, 9, 11])), 2) == pytest.approx(0, abs=1e-9)


def test_the_evidence_finds_each_groups_variance():
    rng = np.random.default_rng(0)
    design, groups = rng.standard_normal((121, 3000)), np.repeat([0, 1, 2], [1, 60, 60])
    beta = np.array([0, 2, 0])[groups] * rng.standard_normal(121)
    target = beta @ design + 5 * rng.standard_normal(3000)
    found = ridge.by_evidence(design, target, groups, np.ones(121))
    assert found.priors[1:61].mean() == pytest.approx(np.mean(beta[1:61] ** 2), rel=0.3)
    assert found.determined[61:].sum() < 20 < 55 < found.determined[1:61].sum()


def fitted(loss, width, noise, count=4000, folds=3, seed=1):
    rng = np.random.default_rng(seed)
    y, fresh = 5 + 2 * rng.standard_normal((2, count, width))
    losses = loss(y) + noise * rng.standard_normal(count)
    found = fit(
        Setting.of(y, Axes.of(y), (), False).data(np.arange(count), y, losses),
        np.ones(count),
        folds,
    )
    return found, losses, np.sqrt(np.mean((found.proxy(fresh) - loss(fresh)) ** 2)), loss(y)


@pytest.mark.parametrize(
    ("loss", "width", "terms"),
    [
        (lambda y: y[:, 0], 1, 2),
        (lambda y: y[:, 0] * y[:, 1] / 4, 2, 4),
        (lambda y: 3 * np.maximum(1 - np.abs(y[:, 0] - 6), 0), 1, 15),
        (lambda y: y[:, 3] * y[:, 7] / 4 - y[:, 20], 30, 20),
    ],
)
def test_the_proxy_is_about_as_close_as_its_number_of_terms_allows(loss, width, terms):
    assert fitted(loss, width, 1)[2] < 2.5 * math.sqrt(terms / 4000)


def test_3_a_left_out_guess_owes_nothing_to_its_own_noise():
    """Not through the coefficients, and not through the index or the terms either."""
    leaks = {1: [], 3: []}
    for seed in range(8):
        for folds, found in leaks.items():
            made, losses, _, true = fitted(
                lambda y: y @ np.cos(np.arange(50)) / 10, 50, 2.5, 600, folds, seed
            )
            found.append(np.corrcoef(losses - true, made.left_out - true)[0, 1])
    # The correlations have a standard error of about sqrt(2 / 600) each.
    assert abs(np.mean(leaks[3])) < 3 * math.sqrt(2 / 600 / 8) < np.mean(leaks[1])


def test_the_fits_own_variance_is_a_fair_floor_for_its_error():
    found, _, _, true = fitted(lambda y: y @ np.cos(np.arange(100)), 100, 1, count=1000)
    # Least squares on two thirds of the rows has the variance 100 / 667.
    assert 0.1 < found.variances.mean() < np.mean((found.left_out - true) ** 2)


def test_the_fit_has_the_same_bits_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: 4)
    y = np.random.default_rng(0).standard_normal((30_000, 40))
    model = noisy(lambda y: np.maximum(y, 0).sum(axis=1), 5, y)
    one, four = (mlsa.estimate(model, 0.99, max_payoffs=3e4, rng=1, workers=it) for it in (1, 4))
    assert one.to_dict() == four.to_dict()
