"""The weighted schemes, "ml2r" and "rrsa", against published weights and sorted samples."""

import dataclasses

import numpy as np
import pytest

import mlsa_rs as mlsa
from cases import nested_swap, normals
from mlsa_rs._schemes.romberg import romberg, weightings

SWAP = mlsa.models.BachelierSwap()


def resized(plan, inner, iterations):
    """A plan for the swap at 85% with other sizes, whose chains start at their true VaRs."""
    levels = weightings(plan.scheme, len(inner))
    starts = [
        [nested_swap(0.85, inner[-1] * it.share / 2**at)[0] for at in range(len(it.estimate))]
        for it in levels
    ]
    return dataclasses.replace(plan, inner=inner, iterations=iterations, starts=starts, rtol=None)


def test_the_weights_are_those_of_lemaire_and_pages():
    assert romberg(2) == pytest.approx([2, -1])
    assert romberg(3) == pytest.approx([8 / 3, -2, 1 / 3])
    assert [it.estimate[0] for it in weightings("ml2r", 3)] == pytest.approx([1, 2 / 3, 8 / 3])


@pytest.mark.parametrize("order", [2, 3])
@pytest.mark.parametrize("scheme", ["ml2r", "rrsa"])
def test_the_estimate_cancels_the_lower_powers_and_the_gauge_finds_the_next(scheme, order):
    def total(kind, power):
        return sum(
            weight / (level.share / 2**chain) ** power
            for level in weightings(scheme, order)
            for chain, weight in enumerate(getattr(level, kind))
        )

    assert [total("estimate", it) for it in range(order)] == pytest.approx(np.eye(order)[0])
    assert total("estimate", order) == pytest.approx(-total("gauge", order))
    assert abs(total("gauge", order)) > 1


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize(
    ("scheme", "inner", "iterations"),
    [
        ("rrsa", (10, 20), (8000,)),
        ("rrsa", (8, 16, 32), (8000,)),
        ("ml2r", (6, 12, 24), (9000, 5000, 7000)),
    ],
)
def test_the_mean_and_the_covariance_of_many_runs(scheme, inner, iterations):
    # With so few draws the weights leave a bias, which the swap's formula gives.
    plan = resized(mlsa.tune(SWAP, 0.85, 0.1, scheme=scheme, rng=1), inner, iterations)
    study = mlsa.replicate(SWAP, plan, 0.85, 400, rng=1)
    expected = romberg(len(inner)) @ [nested_swap(0.85, draws) for draws in inner[::-1]]
    assert (np.abs(study.mean - expected) < 4 * np.sqrt(np.diag(study.covariance) / 400)).all()
    assert np.diag(study.predicted_covariance) == pytest.approx(np.diag(study.covariance), rel=0.25)


def test_a_run_is_close_to_the_weighted_figures_of_its_own_sorted_means():
    calls = []

    def inner_mean(rng, y, k):
        calls.append(y + 2 * rng.standard_normal(len(y)) / k**0.5)
        return calls[-1]

    model = mlsa.Model(normals, inner_mean=inner_mean, batch_size=2**24)
    plan = mlsa.tune(model, 0.9, 0.01, scheme="rrsa", rng=1)
    calls.clear()
    result = mlsa.run(model, plan, 0.9, rng=1, workers=1)
    # One worker makes the calls for a block's parts one after the other.
    count = 2 ** len(plan.inner)
    parts = np.hstack([np.array(calls[at : at + count]) for at in range(0, len(calls), count)])
    assert parts.shape[1] == plan.iterations[0]
    figures = []
    for chain in range(len(plan.inner)):
        means = parts.reshape(-1, 2**chain, parts.shape[1]).mean(axis=0)
        var = np.quantile(means, 0.9)
        figures.append([var, means[means >= var].mean()])
    gaps = [result.var, result.es] - romberg(len(plan.inner)) @ figures
    assert (np.abs(gaps) < np.sqrt(np.diag(result.covariance)) * [0.5, 0.05]).all()


def test_more_runs_leave_the_earlier_ones_as_they_were(tmp_path):
    plan = mlsa.tune(SWAP, 0.85, 0.1, scheme="ml2r", rng=1)
    few = mlsa.replicate(SWAP, plan, 0.85, 3, rng=1, checkpoint=tmp_path / "study")
    resumed = mlsa.replicate(SWAP, plan, 0.85, 7, checkpoint=tmp_path / "study")
    assert resumed.to_dict() == mlsa.replicate(SWAP, plan, 0.85, 7, rng=1).to_dict()
    assert few.var.tolist() == resumed.var[:3].tolist()
    assert mlsa.run(SWAP, plan, 0.85, rng=1).var == few.var[0]


def test_a_bad_payoff_is_named():
    plan = mlsa.tune(SWAP, 0.85, 0.1, scheme="rrsa", rng=1)
    broken = mlsa.Model(normals, lambda rng, y, k: np.where(y > 2, np.nan, y)[:, None].repeat(k, 1))
    with pytest.raises(mlsa.ModelError, match=r"(?i)nan"):
        mlsa.run(broken, plan, 0.85, rng=1)
