"""Scenarios that are drawn toward the tail, with their likelihood ratios."""

import json

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from banks import Loans, noisy, normal_risk, normal_tail, shift_ratio, shifted_normal
from judges import assert_covers, assert_holds, half_widths
from mlsa_rs._cli import main
from nested import finish, tilted_pair

ALPHA = 0.999
RATIO = shift_ratio(3.0)
Y = 3 + np.random.default_rng(0).standard_normal(20_000)
OF_THE_SET = tilted_pair(Y, RATIO(Y), ALPHA)


def untrusted(model, words, alpha=ALPHA):
    with pytest.warns(mlsa.ConvergenceWarning, match=words):
        result = mlsa.estimate(model, alpha, max_payoffs=20_000, rng=1)
    assert not result.trusted
    assert np.isinf(half_widths(result)).all()


def test_drawn_scenarios_give_the_true_laws_figures():
    truth = normal_risk(0.9995)
    runs = [mlsa.estimate(shifted_normal(3.3), 0.9995, max_payoffs=2e4, rng=it) for it in range(24)]
    intervals = [it.confidence_interval() for it in runs]
    assert_covers(
        [low <= true <= high for (low, high), true in zip((it.var, it.es), truth, strict=True)]
        for it in intervals
    )
    assert np.median([half_widths(it) / truth for it in runs]) < 0.01
    assert np.isinf(runs[0].mean.high)
    assert runs[0].critical_scenario()["factor 0"] == pytest.approx(truth[0], abs=0.1)


def test_a_law_that_leaves_out_the_small_losses():
    def outer(rng, n):
        return 2 + rng.exponential(0.5, n)

    def ratio(y):
        return np.exp(-(y**2) / 2) / (2 * np.pi) ** 0.5 / (2 * np.exp(-2 * (y - 2)))

    model = mlsa.Model(outer, noisy(1), likelihood_ratio=ratio)
    assert_holds(mlsa.estimate(model, ALPHA, max_payoffs=3e4, rng=1), *normal_risk(ALPHA))


def test_loans_are_split_by_part():
    loans = Loans(count=20, large=8)
    result = mlsa.estimate(loans.model(), ALPHA, max_payoffs=2e4, contributions=True, rng=1)
    assert_holds(result, *loans.truth(ALPHA))
    assert result.contributions.es.sum() == pytest.approx(result.es)
    assert 0 < result.contributions.es[0] < loans.large


def test_a_given_set_is_not_divided_by_its_sum():
    assert abs(RATIO(Y).mean() - 1) > 0.01
    table = pd.DataFrame({"y": Y, "r": RATIO(Y)})
    for ratio in ("r", RATIO(Y), lambda it: RATIO(it["y"].to_numpy())):
        model = mlsa.Model(table, exact=lambda it: it["y"].to_numpy(), likelihood_ratio=ratio)
        profile = mlsa.estimate(model, [0.99, ALPHA], thresholds=3.5, rng=1)
        result = profile[ALPHA]
        assert [result.var, result.es] == pytest.approx(OF_THE_SET, rel=1e-12)
    for x in (3.0, 3.5):
        assert profile.exceedance(x).value == pytest.approx(np.mean(RATIO(Y) * (x < Y)))
    excess = np.mean(RATIO(Y) * np.maximum(Y - 3.5, 0))
    assert result.expected_excess(3.5).value == pytest.approx(excess)
    assert Y[result.tail_rows].min() == result.var
    assert result.critical_scenario()["y"] == pytest.approx(result.var, abs=0.05)


def test_the_scenario_error_is_that_of_drawing_the_set_again():
    sets = 3 + np.random.default_rng(1).standard_normal((200, len(Y)))
    spread = np.std([tilted_pair(it, RATIO(it), ALPHA) for it in sets], axis=0)
    result = mlsa.assess(mlsa.Valuations(Y, Y, errors=0, likelihood_ratio=RATIO), ALPHA)
    assert result.scenario_error == pytest.approx(spread, rel=0.3)


def test_a_job_a_finished_run_and_its_file(tmp_path):
    def engine(rng, y, paths):
        return y + rng.standard_normal(len(y)) / np.sqrt(paths)

    job = mlsa.Job(Y, ALPHA, max_payoffs=50_000, likelihood_ratio=RATIO(Y), rng=1)
    assert_holds(finish(job, engine), *OF_THE_SET)
    means = engine(np.random.default_rng(2), Y, 16)
    run = mlsa.Valuations(Y, means, errors=0.25, paths=16, likelihood_ratio=RATIO(Y))
    run.save(tmp_path / "run.csv")
    result = mlsa.assess(mlsa.Valuations.read(tmp_path / "run.csv"), ALPHA)
    assert_holds(result, *OF_THE_SET)
    assert result.diagnostics.nested_error.var.low > 0


def test_variants_and_thresholds():
    def holding(size, shift=3.0):
        model = shifted_normal(shift)
        return mlsa.Model(
            model.outer,
            lambda *arguments: size * model.inner(*arguments),
            likelihood_ratio=model.likelihood_ratio,
        )

    options = {"max_payoffs": 3e4, "thresholds": [3], "confidence_level": 0.999, "rng": 1}
    both = mlsa.compare({"a": holding(1), "b": holding(0.9)}, ALPHA, **options)
    gap = both.difference("b", "a").es
    assert gap.low < -0.1 * normal_risk(ALPHA)[1] < gap.high
    found = both["b"].exceedance(3)
    assert 0 < found.low < normal_tail(3, 0.9)[0] < found.high
    plain = mlsa.Model(holding(1).outer, noisy(1))
    with pytest.raises(ValueError, match="likelihood ratios differ"):
        mlsa.compare({"a": holding(1), "b": plain}, ALPHA, **options)


@pytest.mark.parametrize("shift", [-1.5, 8.0])
def test_a_tail_on_a_few_scenarios_is_not_trusted(shift):
    untrusted(shifted_normal(shift), "too uneven")


def test_nor_is_that_of_a_given_set():
    y = 7 + np.random.default_rng(0).standard_normal(3000)
    untrusted(mlsa.Model(y, noisy(0.1), likelihood_ratio=shift_ratio(7)), "too uneven", 0.9999)


def test_ratios_that_average_more_than_one_are_not_trusted():
    model = shifted_normal(1.0)
    twice = mlsa.Model(model.outer, model.inner, likelihood_ratio=lambda y: 2 * shift_ratio(1)(y))
    untrusted(twice, "average at most 1")


def test_slips_are_named(path):
    with pytest.warns(mlsa.InputWarning, match="likelihood_ratio="):
        mlsa.Model(Y, noisy(1), weights=RATIO(Y))
    with pytest.warns(mlsa.InputWarning, match="divided by its mean"):
        mlsa.Model(Y, noisy(1), likelihood_ratio=RATIO(Y) / RATIO(Y).mean())
    for ratios, words in (
        (np.log(RATIO(Y)), "logarithm"),
        (RATIO(Y) / RATIO(Y).sum(), "sums to 1"),
    ):
        with pytest.raises(ValueError, match=words):
            mlsa.Model(Y, noisy(1), likelihood_ratio=ratios)
    with pytest.raises(ValueError, match="not both"):
        mlsa.Model(Y, noisy(1), weights=Y**2, likelihood_ratio=RATIO)
    drawn = shifted_normal(3.0)
    scaled = mlsa.Model(
        drawn.outer, drawn.inner, likelihood_ratio=lambda y: RATIO(y) / RATIO(y).mean()
    )
    with pytest.raises(mlsa.ModelError, match="do not divide"):
        mlsa.estimate(scaled, ALPHA)
    with pytest.raises(ValueError, match="cannot use a likelihood_ratio"):
        mlsa.run(drawn, mlsa.plan("nsa", 1 / 8), 0.9)
    mlsa.estimate(drawn, ALPHA, max_payoffs=1e4, rng=1, checkpoint=path)
    other = mlsa.Model(drawn.outer, drawn.inner, likelihood_ratio=shift_ratio(2.9))
    with pytest.raises(mlsa.MlsaError, match="other likelihood ratios"):
        mlsa.estimate(other, ALPHA, max_payoffs=1e4, rng=1, checkpoint=path)


def test_a_job_through_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    y = Y[:3000]
    pd.DataFrame({"y": y, "r": RATIO(y)}).to_csv("set.csv", index=False)
    start = "job start J --scenarios set.csv --max-payoffs 20000 --alpha 0.999 --max-rounds 2"
    assert main(f"{start} --likelihood-ratio r --threshold 3 --rng 1".split()) == 0
    for number in (1, 2):
        lines = pd.read_csv(f"J/request-{number}.csv")
        noise = np.random.default_rng(number).standard_normal(len(lines)) / lines["paths"] ** 0.5
        lines.assign(loss=lines["y"] + noise)[["line", "loss"]].to_csv("means.csv", index=False)
        assert main(["job", "tell", "J", "means.csv"]) == 0
    found = json.loads((tmp_path / "J" / "result.json").read_bytes())
    assert [found["var"], found["es"]] == pytest.approx(tilted_pair(y, RATIO(y), ALPHA), abs=0.06)
    chance = found["thresholds"][0]["exceedance"]["value"]
    assert chance == pytest.approx(np.mean(RATIO(y) * (y > 3)), rel=0.2)
