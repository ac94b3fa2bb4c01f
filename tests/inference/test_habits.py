"""No habit of an engine ends in a trusted wrong number, and sound engines are not blamed."""

import dataclasses
import re

import numpy as np
import pytest

import habits
import mlsa_rs as mlsa
from cases import Case, noisy, normal_pair, normals
from habits import PAYOFFS
from judges import assert_covers, assert_holds
from mlsa_rs._inference.habits import Lines, PathGap, ignores_paths, placeholder
from nested import own_pair

pytestmark = pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
SCENARIOS = np.random.default_rng(0).standard_normal(20_000)
TRUTH = own_pair(habits.loss(SCENARIOS), habits.ALPHA)


def estimate(draw, rng=1, payoffs=50_000, **options):
    model = habits.case(draw, **options).model
    return mlsa.estimate(model, habits.ALPHA, max_payoffs=payoffs, rng=rng)


def job(inner_mean, rng=1, scenarios=SCENARIOS, **options):
    made = mlsa.Job(scenarios, habits.ALPHA, **{"max_payoffs": 50_000, "rng": rng, **options})
    while (request := made.ask()) is not None:
        made.tell(request, habits.told(inner_mean, request))
    return made.result()


def failed(result):
    assert not result.trusted
    assert np.isinf(result.confidence_interval().var).all()
    return [check.name for check in result.diagnostics.checks if not check.passed]


@pytest.mark.parametrize("name", habits.SOUND)
def test_an_engine_that_only_reduces_variance_is_trusted(name):
    draw = habits.SOUND[name]
    assert mlsa.check(habits.case(draw).model, rng=1).ok
    for result, truth in (
        (estimate(draw), habits.case(draw).truth),
        (job(habits.mean_of(draw)), TRUTH),
    ):
        assert result.trusted
        assert_holds(result, *truth)


@pytest.mark.parametrize("name", habits.BIASED)
def test_a_mean_that_depends_on_its_paths_is_noticed_and_the_advice_works(name):
    draw = habits.BIASED[name]
    assert "paths=" in mlsa.check(habits.case(draw).model, rng=1).problems[0]
    assert "number of paths" in failed(job(habits.mean_of(draw)))
    assert "number of paths" in failed(job(habits.mean_of(draw), scenarios=SCENARIOS[:400]))
    result = estimate(draw, payoffs=150_000)
    assert "number of paths" in failed(result)
    paths = int(re.search(r"paths=(\d+)", result.message)[1])
    runs = [estimate(draw, seed, 150_000, paths=paths) for seed in range(20)]
    assert "keep whatever bias" in result.message
    assert "the figures keep that bias" in repr(runs[0])
    assert sum(each.trusted for each in runs) >= 18
    assert_covers(map(habits.case(draw).covered, runs))


def test_a_run_toward_a_tolerance_ends_once_the_habit_shows():
    result = mlsa.estimate(habits.case(habits.matched).model, habits.ALPHA, rtol=0.001, rng=1)
    assert "number of paths" in failed(result)
    assert result.n_inner < 50_000


def test_a_floor_on_the_mean_takes_the_interval_from_the_mean_loss():
    def floored(rng, y, k):
        return np.maximum(y + 3 * rng.standard_normal(len(y)) / np.sqrt(k), 0)

    model = mlsa.Model(normals, inner_mean=floored)
    assert "max(mean, 0)" in mlsa.check(model, rng=1).problems[0]
    for result in (mlsa.estimate(model, 0.995, max_payoffs=1e5, rng=1), job(floored)):
        assert (result.mean.low, result.mean.high) == (-np.inf, np.inf)
        assert "The mean loss has no interval" in repr(result)


def test_an_ignored_number_of_paths_is_noticed():
    assert "paths=k" in mlsa.check(habits.case(habits.always_ten).model, rng=1).problems[0]
    for result in (estimate(habits.always_ten), job(habits.mean_of(habits.always_ten))):
        assert "number of paths" in failed(result)
        assert "ignore" in result.message
    assert_holds(estimate(habits.always_ten, paths=10), *habits.case(None).truth)


@pytest.mark.parametrize("paths", [1, 7, 50])
@pytest.mark.parametrize("outer", [normals, SCENARIOS[:300]], ids=["drawn", "given"])
def test_every_mean_has_exactly_the_paths_that_were_passed(paths, outer):
    asked = []

    def inner(rng, y, k):
        asked.append((len(y), k))
        total = y[:, None] + 3 * rng.standard_normal((len(y), k))
        return np.stack([2 * total, -total], axis=2)

    model = mlsa.Model(outer, inner, paths=paths, parts=["a", "b"], batch_size=1000)
    result = mlsa.estimate(model, 0.95, max_payoffs=80_000, contributions=True, rng=1)
    assert {k for _, k in asked} == {paths}
    assert 75_000 < sum(rows * k for rows, k in asked) == result.n_inner <= 80_000
    assert_holds(result, *(normal_pair(0.95) if callable(outer) else own_pair(outer, 0.95)))
    assert result.contributions.es == pytest.approx([2 * result.es, -result.es])
    assert mlsa.check(model, rng=1).ok
    assert {k for _, k in asked} == {paths}


def test_fixed_paths_cover():
    model = dataclasses.replace(noisy(lambda y: y, 3), paths=50)
    runs = [mlsa.estimate(model, 0.99, max_payoffs=30_000, rng=seed) for seed in range(40)]
    assert all(each.trusted for each in runs)
    assert_covers(map(Case(model, 0.99, *normal_pair(0.99)).covered, runs))


def test_paths_that_cannot_be_had_are_refused():
    with pytest.raises(ValueError, match="batch_size is 10"):
        habits.case(habits.plain, paths=50, batch_size=10)
    with pytest.raises(ValueError, match="fixed paths=50"):
        mlsa.run(habits.case(habits.plain, paths=50).model, mlsa.plan("nsa", 1 / 8), 0.9)


def test_stored_means_are_noticed_and_exact_losses_are_not():
    errors = 2 * np.random.default_rng(1).standard_normal(len(SCENARIOS))
    order = np.argsort(SCENARIOS)

    def stored(rng, y, k):
        return habits.loss(y) + errors[SCENARIOS[order].searchsorted(y)]

    result = job(stored)
    assert "fresh paths" in failed(result)
    assert "look up one stored mean" in result.message
    assert job(stored, paths=1).trusted
    for loss in (habits.loss, lambda y: np.floor(3 * y), lambda y: y + np.sin(9 * y)):
        result = job(lambda rng, y, k, loss=loss: loss(y))
        assert result.trusted
        assert_holds(result, *own_pair(loss(SCENARIOS), habits.ALPHA))


def test_one_fixed_set_of_paths_is_noticed_though_their_number_is_fixed():
    def fixed(rng, y, k):
        return habits.mean_of(lambda _, n, k: habits.plain(np.random.default_rng(3), 1, k))(
            rng, y, k
        )

    assert "fresh paths" in failed(job(fixed, paths=100))


@pytest.mark.parametrize("value", [0.0, -999.0])
def test_a_value_that_stands_for_a_failed_line_is_noticed(value):
    def flaky(rng, y, k):
        return np.where(rng.random(len(y)) < 0.05, value, habits.mean_of(habits.plain)(rng, y, k))

    # The check reads about 120 long lines, and needs four of them to have failed.
    runs = [job(flaky, rng=seed, max_payoffs=200_000) for seed in range(6)]
    assert sum("failed lines" in failed(it) for it in runs if not it.trusted) >= 4
    for result in runs:
        assert_holds(result, *TRUTH)


@pytest.mark.parametrize("name", PAYOFFS)
def test_sound_lines_of_any_law_raise_no_alarm(name):
    rng, alarms = np.random.default_rng(2), 0
    ids = np.append(np.arange(20).repeat(8), np.arange(20).repeat(14))
    paths = np.repeat([50, 2], [160, 280])
    for _ in range(400):
        means = [PAYOFFS[name](rng, shape).mean(axis=1) for shape in ((160, 50), (280, 2))]
        lines = Lines(ids, paths, np.concatenate(means))
        filler = placeholder(lines.part(slice(160)), lines.part(slice(160, None)))
        alarms += PathGap().plus(lines).shows or ignores_paths(lines) or filler is not None
    assert alarms <= 2


def test_the_gap_measures_a_known_bias():
    rng, paths = np.random.default_rng(3), np.tile(np.repeat([2, 40], [200, 20]), 10)
    means = 3 / paths + rng.standard_normal(len(paths)) / np.sqrt(paths)
    gap = PathGap().plus(Lines(np.arange(10).repeat(220), paths, means))
    assert gap.bias == pytest.approx(3, abs=4 * np.sqrt(1 / 4000 + 1 / 8000) / 0.475)
