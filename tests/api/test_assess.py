"""`assess`, against the exact losses of a run's own scenarios."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlsa_rs as mlsa
from cases import Case, noisy
from judges import assert_covers, assert_holds, half_widths
from mlsa_rs._inference import agreement, finished
from mlsa_rs._inference.sample import Looks
from nested import nested_run, own_pair, weighted_pair
from pitfalls import PITFALLS
from shaped import DISGUISED, SMOOTH

RNG = np.random.default_rng(23)
Y, NOISE = RNG.standard_normal((4000, 2)), RNG.standard_normal((4000, 4))
LOSSES = Y[:, 0] + Y[:, 1] ** 2 / 4
TRUTH = own_pair(LOSSES, 0.98)


def run_of(**changes):
    arguments = {"means": LOSSES + NOISE[:, 0], "paths": 20, "errors": 1.0} | changes
    return mlsa.Valuations(arguments.pop("scenarios", Y), **arguments)


@pytest.mark.parametrize(
    ("case", "count", "paths", "most"),
    [(SMOOTH["1 factor"], 10_000, 10, 0.25), (DISGUISED["exponential misfit"], 2000, 250, 1.1)],
)
def test_intervals_hold_and_the_figures_beat_the_sorted_means(case, count, paths, most):
    held, ours, theirs = [], [], []
    for seed in range(20):
        run, truth = nested_run(case, count, paths, seed)
        result = mlsa.assess(run, case.alpha)
        held.append(case._replace(var=truth[0], es=truth[1]).covered(result))
        ours.append([result.var, result.es] - truth)
        theirs.append(own_pair(run.means, case.alpha) - truth)
    assert_covers(held)
    assert np.linalg.norm(ours) < most * np.linalg.norm(theirs)


@pytest.mark.parametrize(("growth", "skew"), [(0.3, 0), (3, -1)], ids=["falls", "grows, skewed"])
def test_noise_that_changes_with_the_loss_is_not_taken_for_misfit(growth, skew):
    rng = np.random.default_rng(0)
    y = rng.standard_normal(20_000)
    losses = -((y - 1) ** 2) / 4 if skew else y
    shocks = 1 - rng.exponential(size=(len(y), 10)) if skew else rng.normal(size=(len(y), 10))
    payoffs = losses[:, None] + 5 * growth ** np.tanh(losses[:, None] / 2) * shocks
    errors = payoffs.std(axis=1, ddof=1) / 10**0.5
    result = mlsa.assess(mlsa.Valuations(y, payoffs.mean(axis=1), paths=10, errors=errors), 0.95)
    assert_holds(result, *own_pair(losses, 0.95))


def test_a_loss_of_a_few_hidden_values_is_covered():
    runs = [PITFALLS["catastrophes, 10 paths"](seed) for seed in range(200, 230)]
    intervals = [result.confidence_interval().var for result, _ in runs]
    assert_covers(
        [it.low <= truth[0] <= it.high] for it, (_, truth) in zip(intervals, runs, strict=True)
    )


def test_the_nested_error_is_the_sorted_figure_less_the_true_one(tmp_path):
    result = mlsa.assess(run := run_of(), 0.98)
    gap, error = own_pair(run.means, 0.98) - TRUTH, result.diagnostics.nested_error
    assert 0 < error.var.low < gap[0] < error.var.high
    assert 0 < error.es.low < gap[1] < error.es.high
    assert (result.n_inner, result.n_outer) == (0, 4000)
    assert "independent" in repr(result)
    stored = json.loads(json.dumps(pickle.loads(pickle.dumps(result)).to_dict()))
    assert stored["diagnostics"]["nested_error"]["es"]["value"] == error.es.value
    result.report(page := tmp_path / "run.html")
    assert "The sorted means minus the true value" in page.read_text("utf-8")


@pytest.mark.parametrize(("error", "misfit"), [(0, 1), (1e-7, 1), (1e-5, 0)])
def test_without_noise_it_gives_the_sorted_figures(error, misfit):
    hidden = LOSSES + misfit * np.sin(1e4 * Y[:, 0])
    result = mlsa.assess(run_of(means=hidden + error * NOISE[:, 0], errors=error), 0.98)
    assert [result.var, result.es] == pytest.approx(own_pair(hidden, 0.98), abs=10 * error + 1e-12)
    assert half_widths(result).max() <= 10 * error


def test_replicates_levels_weights_and_a_proxy():
    weights = np.exp(-Y[:, 0] / 2)
    table = pd.DataFrame(Y, columns=["a", "b"]).assign(house=0.8 * LOSSES, p=weights)
    run = mlsa.Valuations(table, LOSSES[:, None] + NOISE, weights="p")
    profile = mlsa.assess(run, [0.9, 0.98], proxy="house")
    for alpha, result in profile.items():
        assert_holds(result, *(truth := weighted_pair(LOSSES, weights, alpha)))
        assert result.diagnostics.proxy_error.es.value == pytest.approx(0.8 * truth[1] - result.es)
    chance = profile.exceedance(1.5)
    assert chance.low < np.average(LOSSES > 1.5, weights=weights) < chance.high


def test_more_paths_count_for_more():
    paths = np.where(np.arange(4000) % 2, 200, 2)
    errors = 3 / np.sqrt(paths)
    mixed = mlsa.assess(
        run_of(means=LOSSES + errors * NOISE[:, 0], paths=paths, errors=errors), 0.98
    )
    assert_holds(mixed, *TRUTH)
    shallow = mlsa.assess(run_of(means=LOSSES + 2.1 * NOISE[:, 0], paths=2, errors=2.1), 0.98)
    assert (half_widths(mixed) < half_widths(shallow) / 2).all()


@pytest.mark.parametrize("noise", [0, 1])
def test_means_alone_span_both_readings(noise):
    losses = LOSSES + (1 - noise) * NOISE[:, 0]
    with pytest.warns(mlsa.ConvergenceWarning, match="standard error from the engine"):
        result = mlsa.assess(run_of(errors=None), 0.98)
    assert Case(None, 0.98, *own_pair(losses, 0.98)).covered(result).all()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"shared_paths": True}, "same inner paths"),
        ({"means": LOSSES + 0.7}, "share their inner paths"),
        ({"means": LOSSES + 0.7, "errors": None}, "pass errors=0"),
        ({"errors": 20**0.5}, "standard deviations"),
        (
            {"means": LOSSES[:, None] + NOISE + NOISE[0] / 4, "errors": None},
            "all scenarios at once",
        ),
        ({"scenarios": np.column_stack([Y, 5 - LOSSES - NOISE[:, 0]])}, "a result of the same"),
    ],
)
def test_paths_that_are_not_independent_are_not_trusted(changes, cause):
    with pytest.warns(mlsa.ConvergenceWarning, match=cause):
        result = mlsa.assess(run_of(**changes), 0.98)
    assert not result.trusted
    assert result.confidence_interval().var == (-np.inf, np.inf)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"means": (LOSSES + NOISE[:, 0])[:, None].repeat(3, 1), "errors": None}, "are equal"),
        ({"means": LOSSES[:, None] + NOISE[:, [0, 1, 0]], "errors": None}, "are equal"),
        ({"paths": 1, "errors": 0}, "One path cannot"),
    ],
)
def test_noise_that_is_hidden_does_not_pass_for_none(changes, cause):
    with pytest.warns(mlsa.ConvergenceWarning, match=cause):
        assert not mlsa.assess(run_of(**changes), 0.98).trusted


def test_single_paths_that_follow_the_factors_are_exact():
    result = mlsa.assess(run_of(means=LOSSES, paths=1, errors=0), 0.98)
    assert [result.var, result.es] == pytest.approx(TRUTH)


def test_a_result_says_what_its_correction_rests_on_and_what_its_check_cannot_see():
    result = mlsa.assess(run_of(), 0.98)
    assert "ignore antithetic pairs, these figures are too low" in repr(result)
    assert "if a risk factor is left out of the file" in repr(result.diagnostics)
    assert "no risk factor" not in repr(result)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("errors", [None, 0.1])
def test_scenarios_with_no_factor_keep_their_scenario_error(errors):
    exact = mlsa.assess(run_of(scenarios=np.zeros(4000), means=LOSSES, errors=0), 0.95)
    means = LOSSES + (errors or 0) * NOISE[:, 0]
    result = mlsa.assess(run_of(scenarios=np.zeros(4000), means=means, errors=errors), 0.95)
    assert result.scenario_error == pytest.approx(exact.scenario_error, rel=0.25)
    assert "no risk factor" in repr(result)


def test_a_runs_own_picks_are_no_sample():
    picks = mlsa.estimate(noisy(lambda y: y, 1), 0.9, max_payoffs=5000, rng=1).valuations
    with pytest.warns(mlsa.ConvergenceWarning, match="not a random sample"):
        assert not mlsa.assess(picks, 0.9).trusted


def test_large_losses_that_no_factor_shows_are_not_shrunk_away():
    losses = np.where(np.arange(4000) % 200, LOSSES, 9.0)
    result = mlsa.assess(run_of(means=losses + NOISE[:, 0] / 4, errors=0.25, paths=100), 0.98)
    assert result.es == pytest.approx(own_pair(losses, 0.98)[1], abs=4 * 0.25 / 80**0.5)


def test_a_large_run_learns_from_a_part_of_itself():
    shares = []
    for run, truth in (nested_run(SMOOTH["1 factor"], 60_000, 4, seed) for seed in range(3)):
        assert_holds(result := mlsa.assess(run, 0.99), *truth)
        shares.append(half_widths(result).max() / (own_pair(run.means, 0.99) - truth).min())
    # Under such noise, a few high means can leave room for a misfit with a long tail.
    assert np.median(shares) < 1 / 3


def test_the_risk_of_a_mixture_of_normals():
    centres = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    found = finished.mixture_risk(centres, np.ones(20_000), np.full(20_000, 5e-5), 0.01, 0.01)
    assert found == pytest.approx(2**0.5 * np.array([2.32635, 2.66521]), rel=1e-3)


def test_the_tests_of_shared_paths_raise_no_false_alarm_on_skewed_noise():
    for seed in range(100):
        drawn = np.random.default_rng(seed).lognormal(0, 1, (500, 3))
        looks = Looks(drawn.mean(axis=1), 3 * drawn.var(axis=1), *np.full((2, 500), 3.0))
        assert not agreement.move_together(drawn)
        assert not agreement.scatter_ratio(looks, np.full(500, np.exp(0.5)))[1]
