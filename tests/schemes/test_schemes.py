import dataclasses

import numpy as np
import pytest
from scipy import stats

import mlsa_rs as mlsa
from cases import STANDARD, SWAP_NOISE, SWAP_SPREAD, UNFIT, nested_swap, normals, numpy_swap
from mlsa_rs._runtime.session import Execution
from mlsa_rs._schemes import paper
from mlsa_rs._schemes.analysis import Steps, weights
from mlsa_rs._schemes.calls import prepared

SWAP = mlsa.models.BachelierSwap()
SCHEMES = ("sa", "asa", "nsa", "ansa", "mlsa", "amlsa")
unconverged = pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")


def small(scheme, iterations=20_000):
    if "ml" in scheme:
        return mlsa.Plan(scheme, (16, 32, 64), (2 * iterations, iterations, iterations))
    return mlsa.Plan(scheme, (64,) if "nsa" in scheme else (), (iterations,))


@unconverged
@pytest.mark.parametrize("scheme", ["sa", "asa"])
def test_the_recursion_matches_ten_lines_of_python(scheme):
    seen = []
    model = mlsa.Model(normals, exact=lambda y: seen.extend(y) or y)
    plan = mlsa.Plan(scheme, (), (5000,), gamma1=0.7, offset=3, start=2)
    result = mlsa.run(model, plan, 0.9, rng=1, workers=1)
    var, es, mean = 2.0, 0.0, 0.0
    for n, loss in enumerate(seen, start=1):
        es -= (es - var - max(loss - var, 0) / 0.1) / n
        var -= 0.7 * (3 + n) ** -0.9 * (1 - (loss >= var) / 0.1)
        mean += (var - mean) / n
    assert (result.var, result.es) == pytest.approx(
        (mean if scheme == "asa" else var, es), abs=1e-12
    )
    assert result.n_outer + result.n_inner == plan.cost == len(seen)


def assert_centred(study, expected):
    # Four standard errors of the mean, and a fifth of one run's for the schemes' own O(1/n) bias.
    spread = np.sqrt(np.diag(study.covariance))
    assert (np.abs(study.mean - expected) < spread * (4 / np.sqrt(len(study.var)) + 0.2)).all()


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("alpha", "iterations"), [(0.85, 5000), (0.995, 30_000)])
@unconverged
def test_each_scheme_centres_on_the_nested_values(scheme, alpha, iterations):
    plan = small(scheme, iterations)
    study = mlsa.replicate(SWAP, plan, alpha, 64, rng=2)
    assert_centred(study, nested_swap(alpha, max(plan.inner, default=0)))


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("unit", "shift"), [(1e9, 0), (1e-7, 0), (1, -50)])
def test_the_pilot_follows_the_unit_and_the_origin_of_the_loss(scheme, unit, shift):
    plan = small(scheme, 2000)
    study = mlsa.replicate(numpy_swap(unit, shift), plan, 0.85, 32, rng=3)
    assert_centred(study, shift + unit * nested_swap(0.85, max(plan.inner, default=0)))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_single_runs_predict_their_variance(scheme):
    study = mlsa.replicate(mlsa.models.QuadraticOption(), small(scheme, 4000), 0.9, 600, rng=4)
    ratios = np.diag(study.predicted_covariance) / np.diag(study.covariance)
    assert ratios == pytest.approx([1, 1], abs=4 * np.sqrt(2 / 600))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_intervals_and_regions_cover_the_true_values(scheme):
    case, runs = STANDARD["option"], 100
    results = [
        mlsa.run(case.model, small(scheme, 10_000), case.alpha, rng=seed) for seed in range(runs)
    ]
    covered = [[*case.covered(r), r.confidence_region().contains(*case.truth)] for r in results]
    assert np.sum(covered, axis=0).min() >= stats.binom.ppf(1e-4, runs, 0.95)
    narrow = [r.confidence_interval(0.5).es for r in results]
    assert sum(low < case.es < high for low, high in narrow) <= stats.binom.isf(1e-4, runs, 0.55)


def test_the_bias_is_estimated():
    result = mlsa.run(SWAP, mlsa.plan("ansa", 1 / 256), 0.85, rng=5)
    assert result.bias == pytest.approx(nested_swap(0.85, 256) - nested_swap(0.85, 0), abs=0.04)
    assert result.confidence_interval().es.high < result.es


@pytest.mark.parametrize("averaged", [False, True])
@pytest.mark.parametrize(
    "steps", [Steps(0.15, 1, 0, 0.9), Steps(0.15, 0.1, 250, 0.9), Steps(0.15, 2, 50, 0.6)]
)
def test_the_weights_match_the_linear_recursion(steps, averaged):
    count, pull = 20_000, 0.7
    last = cross = total = 0.0
    for gamma in steps.size(np.arange(1, count + 1)):
        kept = 1 - pull * gamma
        last, cross = kept**2 * last + gamma**2, kept * cross
        total, cross = total + 2 * cross + last, cross + last
    found = weights(steps, count, np.array([pull]), averaged)
    assert found.noise[0] ** 2 @ found.spans == pytest.approx(
        total / count**2 if averaged else last, rel=0.02
    )


@pytest.mark.parametrize(
    "plan", [plan for group in paper.plans()[1:] for plan in group], ids=lambda plan: plan.scheme
)
def test_the_papers_own_settings_have_not_converged(plan):
    with pytest.warns(mlsa.ConvergenceWarning, match="pilot"):
        assert not mlsa.run(SWAP, plan, 0.85, rng=6).converged


@pytest.mark.parametrize("name", ["default count", "capped", "constant", "gap", "no ES mean"])
def test_unfit_losses_have_not_converged(name):
    case = UNFIT[name][0]
    for seed in range(10):
        with pytest.warns(mlsa.ConvergenceWarning):
            result = mlsa.run(case.model, mlsa.plan("asa", 1 / 512), case.alpha, rng=seed)
        assert not result.converged


@pytest.mark.parametrize(("inner", "advice"), [(1, "at least two"), (2, "more inner draws")])
def test_too_few_inner_draws_have_not_converged(inner, advice):
    with pytest.warns(mlsa.ConvergenceWarning, match=advice):
        mlsa.run(SWAP, mlsa.Plan("ansa", (inner,), (50_000,)), 0.85, rng=8)


def test_a_study_begins_with_the_single_run_and_grows_at_its_end():
    plan = small("amlsa", 3000)
    few, more = (mlsa.replicate(SWAP, plan, 0.85, runs, rng=9) for runs in (3, 41))
    single = mlsa.run(SWAP, plan, 0.85, rng=9)
    assert (single.var, single.es) == (few.var[0], few.es[0])
    assert few.es.tolist() == more.es[:3].tolist()
    assert sum(level.var for level in single.levels) == pytest.approx(single.var)


def test_a_plan_that_stops_early_gets_the_longer_ones_state_at_that_step():
    plan, execution = small("mlsa", 5000), Execution(9, None, None, None, False)
    with prepared("test", SWAP, plan, 0.85, execution, 1) as (sampler, _):
        paths = [sampler.path(1, level) for level in range(3)]
        short = dataclasses.replace(plan, iterations=[path[-9, 0] for path in paths])
        (states,) = sampler.whole_runs(1, 2, [plan, short])
    assert states[:, 0].tolist() == [[path[at, 1:].tolist() for path in paths] for at in (-1, -9)]


def test_a_costly_plan_is_refused_with_its_cost_until_the_limit_is_raised():
    with pytest.raises(mlsa.MlsaError, match=r"1e\+15.*max_cost"):
        mlsa.run(SWAP, mlsa.plan("ansa", 1e-5), 0.85)
    with pytest.raises(mlsa.MlsaError, match="max_cost"):
        mlsa.run(SWAP, small("sa"), 0.85, max_cost=1000)
    assert mlsa.run(SWAP, small("sa"), 0.85, max_cost=1e5, rng=1).converged


def test_schemes_say_what_the_model_lacks():
    with pytest.raises(ValueError, match="exact"):
        mlsa.run(STANDARD["put"].model, small("sa"), 0.9)
    with pytest.raises(ValueError, match="no inner"):
        mlsa.run(mlsa.Model(normals, exact=abs), small("nsa"), 0.9)


@unconverged
def test_the_limits_are_those_of_long_runs():
    var, es = nested_swap(0.85, 0)
    density = stats.norm.pdf(var, scale=SWAP_SPREAD)
    excess = (
        stats.norm(scale=SWAP_SPREAD).expect(lambda x: (x - var) ** 2, lb=var)
        - (0.15 * (es - var)) ** 2
    )
    law = {"density": density, "mean_excess": es - var, "excess_variance": excess}
    last = mlsa.Plan("sa", (), (50_000,), beta=1, gamma1=2, offset=10, start=var)
    for plan, limit in (
        (last, mlsa.limits.nsa(0.85, **law, gamma1=2, beta=1)),
        (dataclasses.replace(last, scheme="asa", beta=0.7), mlsa.limits.ansa(0.85, **law)),
    ):
        study = mlsa.replicate(SWAP, plan, 0.85, 2000, rng=10)
        assert study.ellipse((var, es)).covariance == pytest.approx(limit, rel=0.15)
        assert study.es_variance == pytest.approx(limit[1, 1], rel=0.02)


@pytest.mark.parametrize("scheme", ["mlsa", "amlsa"])
def test_the_multilevel_limits_are_the_limits_of_their_finite_sums(scheme):
    law = {
        "density": 0.11,
        "crossing": 0.8,
        "excess_variance": 0.45,
        "tail_noise": 0.15 * SWAP_NOISE,
    }
    h, beta = 2.0 ** -np.arange(5, 120), 0.9
    if scheme == "mlsa":
        n = h[-1] ** (-2 / beta) * np.sum(h ** (-0.8 / 3.8)) ** (1 / beta) * h ** (3 / 3.8)
        var, rate = 0.5 * n**-beta * 0.8 * h**0.5 / (2 * 0.11 * 0.15), 1 / beta + 0.8 / (3.6 * 1.9)
        limit = mlsa.limits.mlsa(0.85, **law, h0=1 / 32, ratio=2, gamma1=0.5, beta=beta)
    else:
        n = h[-1] ** -2 * np.sum(h**-0.25) * h**0.75
        var, rate = 0.8 * h**0.5 / (0.11**2 * n), 9 / 8
        limit = mlsa.limits.amlsa(0.85, **law, h0=1 / 32, ratio=2)
    es = (0.45 / n[0] + law["tail_noise"] * np.sum(h[1:] / n[1:])) / 0.15**2
    assert np.diag(limit) == pytest.approx(
        [var.sum() / h[-1] ** 2, es / h[-1] ** (2 * rate)], rel=1e-4
    )
