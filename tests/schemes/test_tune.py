"""`tune`: the pilot's constants, the sizes that follow, and the intervals of the tuned runs."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import mlsa_rs as mlsa
from cases import (
    ROUGH,
    STANDARD,
    SWAP_NOISE,
    SWAP_SPREAD,
    UNFIT,
    Case,
    noisy,
    normal_pair,
    normals,
)
from judges import assert_covers, assert_holds, half_widths
from nested import own_pair

SWAP, OPTION = STANDARD["swap 85%"], STANDARD["option"]
SCHEMES = ("nsa", "ansa", "mlsa", "amlsa", "ml2r", "rrsa")
pytestmark = pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")


def tuned_run(case, rtol, seed=1, **options):
    plan = mlsa.tune(case.model, case.alpha, rtol, rng=seed, **options)
    return mlsa.run(case.model, plan, case.alpha, rng=seed)


def test_the_pilot_finds_the_constants_of_the_swap():
    found = mlsa.tune(SWAP.model, 0.85, 0.002, rng=1).constants
    z = stats.norm.ppf(0.85)
    assert found["inner_sd"] == pytest.approx(math.sqrt(SWAP_NOISE), rel=0.03)
    assert [found["var"], found["es"]] == pytest.approx(SWAP.truth, rel=0.06)
    # The pilot sees the loss with its own inner noise, which widens it by a tenth.
    assert found["density"] == pytest.approx(stats.norm.pdf(z) / SWAP_SPREAD / 1.1, rel=0.1)
    assert found["var_bias"] == pytest.approx(z * SWAP_NOISE / SWAP_SPREAD / 2, rel=0.25)
    assert found["es_bias"] == pytest.approx(SWAP.es * SWAP_NOISE / SWAP_SPREAD**2 / 2, rel=0.25)
    assert found["lattice"] == 0


@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme_reaches_its_tolerance_and_holds_the_truth(scheme):
    results = [tuned_run(OPTION, 0.05, seed, scheme=scheme) for seed in range(20)]
    assert {result.to_dict()["method"] for result in results} == {scheme}
    assert sum(result.trusted for result in results) >= 18
    assert_covers(map(OPTION.covered, results))
    reached = np.median([(half_widths(result) / OPTION.truth).max() for result in results])
    assert 0.6 < reached / 0.05 < 1.15


@pytest.mark.parametrize(("scheme", "most"), [(None, 1 / 4), ("nsa", 1.6)])
def test_the_cost_beside_that_of_ideal_plain_nesting(scheme, most):
    # With 400 runs the ratio is known to a tenth. The best that NSA can have is one.
    plan = mlsa.tune(OPTION.model, 0.975, 0.06 if scheme else 0.015, scheme=scheme, rng=1)
    study = mlsa.replicate(OPTION.model, plan, 0.975, 400 if scheme else 100, rng=1)
    errors = np.column_stack([study.var, study.es]) / OPTION.truth - 1
    rmse = np.sqrt(np.mean(errors**2, axis=0)).max()
    ideal = OPTION.plain_cost * (0.005 / 1.96 / rmse) ** 3
    assert (plan.cost + plan.pilot_cost) / ideal < most


@pytest.mark.parametrize("scheme", [None, "mlsa", "ml2r"])
def test_the_costs_that_a_plan_names_are_those_that_the_model_sees(scheme):
    counts = []

    def outer(rng, n):
        counts.append(n)
        return normals(rng, n)

    def inner(rng, y, k):
        counts.append(len(y) * k)
        return y[:, None] + 2 * rng.standard_normal((len(y), k))

    model = mlsa.Model(outer, inner)
    plan = mlsa.tune(model, 0.9, cost=2e6, scheme=scheme, rng=1)
    assert sum(counts) == plan.pilot_cost
    counts.clear()
    result = mlsa.run(model, plan, 0.9, rng=1)
    # Each call first draws 14 scenarios to learn their shape.
    assert sum(counts) - 14 == plan.cost == result.n_outer + result.n_inner
    assert 1.9e6 < plan.cost + plan.pilot_cost <= 2e6
    assert "A run will cost 1." in repr(plan)


def test_a_target_leaves_the_other_figure_out():
    model, (var, es) = noisy(lambda y: y - 1.2, 1), np.array(normal_pair(0.9)) - 1.2
    result = mlsa.run(model, mlsa.tune(model, 0.9, 0.05, target="es", rng=1), 0.9, rng=1)
    assert result.converged
    assert half_widths(result)[0] > 0.1 * var
    assert_holds(result, var, es)


@pytest.mark.parametrize(
    "name", ["density halves at the VaR", "density triples at the VaR", "noise jumps at the VaR"]
)
def test_a_kink_widens_the_interval_or_takes_the_trust(name):
    results = [tuned_run(ROUGH[name], 0.04, seed) for seed in range(20)]
    assert_covers(ROUGH[name].covered(result) | (not result.trusted) for result in results)
    assert sum(result.bias_allowance[0] > result.covariance[0, 0] ** 0.5 for result in results) > 12


@pytest.mark.parametrize("scheme", [None, "nsa"])
@pytest.mark.parametrize(
    "name", ["default count", "noisy default count", "rounded loss", "capped", "constant", "gap"]
)
def test_an_atom_or_a_gap_is_not_trusted(name, scheme):
    result = tuned_run(UNFIT[name][0], 0.05, scheme=scheme)
    assert not result.trusted
    assert "atom" in result.message


def test_a_rare_payoff_gets_the_draws_that_it_needs():
    case = ROUGH["one payoff in 1,000 is a loss"]
    plan = mlsa.tune(case.model, case.alpha, 0.05, rng=1)
    assert plan.constants["rare_payoff"] == pytest.approx(100, rel=0.25)
    assert_holds(mlsa.run(case.model, plan, case.alpha, rng=1), *case.truth)


def test_a_digitals_var_is_not_rounded_to_the_lattice_of_its_means():
    model = mlsa.Model(
        lambda rng, n: rng.beta(4, 4, n), inner_mean=lambda rng, y, k: rng.binomial(k, y) / k
    )
    plan = mlsa.tune(model, 0.8, 0.005, scheme="rrsa", rng=1)
    assert plan.constants["lattice"] == 1
    study = mlsa.replicate(model, plan, 0.8, 6, rng=1)
    # Rounding to the lattice would put the VaR 0.24 of a step off, on average.
    assert np.abs(study.var - stats.beta(4, 4).ppf(0.8)).max() < 0.24 / plan.inner[-1]


def test_a_heavy_tail_is_trusted_only_for_its_var():
    case = UNFIT["no ES mean"][0]
    assert "dominate" in tuned_run(case, None, scheme="rrsa", cost=1e6).message
    result = tuned_run(case, 0.05, scheme="rrsa", target="var")
    assert result.trusted
    assert result.confidence_interval().es.high == math.inf
    assert_holds(result, *case.truth)


def test_the_intervals_of_given_scenarios_are_for_that_set():
    def covered(seed):
        table = np.random.default_rng([seed, 7]).standard_normal(600)
        case = Case(noisy(lambda y: y, 1, table), 0.9, *own_pair(table, 0.9))
        return case.covered(tuned_run(case, 0.03, seed))

    assert_covers(map(covered, range(20)))


@pytest.mark.parametrize(
    ("inner", "word"),
    [
        (lambda rng, y, k: y[:, None] + rng.standard_normal(k), "share their paths"),
        (
            lambda rng, y, k: y[:, None] + rng.normal(0, 0.3, k) + rng.standard_normal((len(y), k)),
            "share their paths",
        ),
        (
            lambda rng, y, k: y[:, None] + np.random.default_rng(1).standard_normal((len(y), k)),
            "same paths",
        ),
    ],
)
def test_an_engine_whose_losses_are_not_independent_is_not_trusted(inner, word):
    model = mlsa.Model(normals, inner)
    plan = mlsa.tune(model, 0.9, cost=1e6, rng=1)
    assert word in repr(plan)
    with pytest.warns(mlsa.ConvergenceWarning, match=word):
        assert not mlsa.run(model, plan, 0.9, rng=1).trusted
    assert not mlsa.replicate(model, plan, 0.9, 2, rng=1).converged


@pytest.mark.parametrize("scheme", ["rrsa", "ml2r", "nsa"])
@pytest.mark.parametrize("shift", [-3, 3])
def test_a_plan_for_another_model_is_not_trusted(scheme, shift):
    plan = mlsa.tune(noisy(lambda y: y, 1), 0.9, 0.05, scheme=scheme, rng=1)
    assert not mlsa.run(noisy(lambda y: y + shift, 1), plan, 0.9, rng=1).trusted


def test_a_tuned_result_can_be_stored_drawn_and_reported(tmp_path):
    for scheme in ("rrsa", "ml2r", "mlsa"):
        result = tuned_run(OPTION, 0.1, scheme=scheme)
        stored = json.loads(json.dumps(result.to_dict(), allow_nan=False))
        assert stored["settings"]["plan"]["pilot_cost"] > 0
        assert sum(level.es for level in result.levels) == pytest.approx(result.es)
        assert scheme in repr(result)
    result = tuned_run(OPTION, 0.1)
    assert len(result.plot().axes) == 4
    result.report(tmp_path / "run.html")
    assert "rrsa" in (tmp_path / "run.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("model", "alpha", "options", "message"),
    [
        (SWAP.model, 0.85, {"rtol": 0.01, "cost": 1e6}, "not both"),
        (SWAP.model, 0.85, {"rtol": 0}, "rtol"),
        (SWAP.model, 0.85, {"rtol": 1e-6}, "No run that could finish"),
        (SWAP.model, 0.85, {"cost": 100}, "too little.*at least"),
        (SWAP.model, 0.85, {"cost": 3e4}, "too little"),
        (SWAP.model, 0.85, {"scheme": "asa"}, "'rrsa'"),
        (SWAP.model, 0.85, {"target": "mean"}, "target"),
        (SWAP.model, 85, {}, "alpha=0.85"),
        (SWAP.model, 0.99999, {}, "too far out"),
        (SWAP.model, 0.5, {}, "cannot tell the VaR from zero"),
        (mlsa.Model(normals, exact=lambda y: y), 0.9, {}, "no inner"),
        (mlsa.Model(normals, lambda rng, y, k: y, paths=10), 0.9, {}, "fixed paths"),
    ],
)
def test_what_cannot_be_tuned_is_refused_with_its_cause(model, alpha, options, message):
    with pytest.raises((ValueError, mlsa.MlsaError), match=message):
        mlsa.tune(model, alpha, rng=1, **options)


def test_a_tuned_plan_keeps_to_its_level_and_the_paper_has_no_sizes_for_ours():
    plan = mlsa.tune(SWAP.model, 0.85, 0.1, scheme="ml2r", rng=1)
    assert isinstance(plan, mlsa.Plan)
    assert {pickle.loads(pickle.dumps(plan))} == {plan}
    with pytest.raises(ValueError, match=r"tuned for alpha=0\.85"):
        mlsa.run(SWAP.model, plan, 0.9)
    with pytest.raises(ValueError, match="keeps the levels"):
        dataclasses.replace(plan, inner=(8,), iterations=(1000,))
    with pytest.raises(ValueError, match=r"tune\(.*'rrsa'"):
        mlsa.plan("rrsa", 0.01)
