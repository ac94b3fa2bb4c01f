"""Several levels from one run, and the chance of exceeding a loss."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import mlsa_rs as mlsa
from cases import Case, noisy, normal_pair
from job_runs import LOSSES, finish
from judges import assert_covers, assert_holds
from mlsa_rs._cli import main

LEVELS = [0.9, 0.95, 0.99]
MODEL = noisy(lambda y: y, 2)


@pytest.fixture(scope="module")
def profile():
    return mlsa.estimate(MODEL, LEVELS[::-1], max_payoffs=30_000, rng=1)


def test_every_level_and_the_tail_between_them_cover():
    def covered(seed):
        found = mlsa.estimate(MODEL, LEVELS, max_payoffs=15_000, rng=seed, workers=1)
        chances = [(found.exceedance(stats.norm.isf(p)), p) for p in (0.1, 0.07, 0.02, 0.01)]
        assert all(each.high - each.low < 1.5 * p for each, p in chances)
        pairs = [Case(None, at, *normal_pair(at)).covered(found[at]) for at in LEVELS]
        return [*np.ravel(pairs), *(each.low <= p <= each.high for each, p in chances)]

    assert_covers(map(covered, range(24)))


def test_a_profile_is_a_read_only_mapping(profile):
    assert list(profile) == LEVELS
    assert profile[1 - 0.05].alpha == 0.95
    assert 0.5 not in profile
    assert (profile.trusted, profile.converged) == (True, True)
    assert 29_000 < profile.n_inner == profile[0.9].n_inner <= 30_000
    assert profile.to_frame().loc[0.99, "es_high"] == profile[0.99].confidence_interval().es.high
    stored = json.loads(json.dumps(profile.to_dict(), allow_nan=False))
    assert stored["results"][1] == profile[0.95].to_dict()
    assert pickle.loads(pickle.dumps(profile)).to_dict() == stored
    with pytest.raises(TypeError):
        profile[0.5] = None


def test_close_levels_never_fall():
    found = mlsa.estimate(MODEL, 0.95 + 1e-5 * np.arange(8), max_payoffs=10_000, rng=1).to_frame()
    assert found["var"].is_monotonic_increasing
    assert found["es"].is_monotonic_increasing


def test_exceedance_falls_and_refuses_where_the_run_did_not_look(profile):
    values = [profile.exceedance(x).value for x in np.linspace(1.3, 2.3, 30)]
    assert (np.diff(values) < 0).all()
    assert profile.exceedance(profile[0.95].var).value == pytest.approx(0.05)
    for x, advice in ((-1, "lower"), (9, "higher")):
        with pytest.raises(ValueError, match=f"Add a {advice} level"):
            profile.exceedance(x)


def test_three_levels_cost_little_more_than_one():
    model = mlsa.models.BachelierSwap()
    together, alone = (
        sum(mlsa.estimate(model, alpha, rtol=0.01, rng=seed).n_inner for seed in range(8))
        for alpha in ([0.95, 0.99, 0.995], 0.95)
    )
    assert together < 1.5 * alone


def test_a_higher_level_has_a_smaller_blind_spot():
    profile = mlsa.estimate(mlsa.models.BachelierSwap(), [0.9, 0.995], max_payoffs=50_000, rng=0)
    lower, higher = (result.diagnostics.blind_spot for result in profile.values())
    assert higher < lower / 2


def test_an_exact_set_is_counted():
    found = mlsa.estimate(mlsa.Model(np.arange(100.0) // 2, exact=lambda y: y), [0.8, 0.95])
    for x, chance in ((40, 0.18), (39.99, 0.2), (47.5, 0.04), (49, 0), (1e9, 0)):
        assert list(vars(found.exceedance(x)).values()) == pytest.approx([chance] * 3)


def test_a_job_and_the_command_line_take_several_levels(capsys):
    finish(job := mlsa.Job(LOSSES, [0.9, 0.99], max_payoffs=20_000, rng=1))
    tail = np.sort(LOSSES)[-41:]
    assert_holds(job.result()[0.99], tail[0], tail[1:].mean())
    main(["estimate", "option", "--alpha", "0.99", "--alpha", "0.9", "--rng", "1", "--json"])
    assert json.loads(capsys.readouterr().out)["alphas"] == [0.9, 0.99]


def test_one_warning_names_the_level_that_fell_short():
    with pytest.warns(mlsa.ConvergenceWarning) as caught:
        found = mlsa.estimate(noisy(lambda y: y, 30), [0.9, 0.9999], max_payoffs=3000, rng=1)
    assert (len(caught), found.trusted) == (1, False)
    highest = max(alpha for alpha in found if not found[alpha].trusted)
    assert str(caught[0].message).startswith(f"At {100 * highest:g}%: ")


@pytest.mark.parametrize(
    ("alpha", "problem"),
    [([], "from 1 to 100"), ([0.9, 0.9], "twice"), ([0.9, 99.5], "alpha=0.995")],
)
def test_bad_levels(alpha, problem):
    with pytest.raises(ValueError, match=problem):
        mlsa.estimate(MODEL, alpha)
