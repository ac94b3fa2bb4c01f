"""Several dates on one budget."""

import datetime as dt
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from banks import Swap, noisy
from cases import normals
from judges import assert_covers
from mlsa_rs._cli import main

SWAP = Swap()
FEW = {t: SWAP.model(t) for t in (6.0, 1.0, 9.0)}


def run(models=FEW, **options):
    return mlsa.over_time(models, 0.95, **{"max_payoffs": 40_000, "rng": 1} | options)


def exact(t):
    """The swap's EE and PFE."""
    return (10 - t) * t**0.5 * np.array([0.3989423, 1.6448536])


@pytest.fixture(scope="module")
def curve():
    return run()


def test_the_curves_hold_and_the_payoffs_follow_the_noise():
    curve = run(SWAP.models(), max_payoffs=300_000)
    found = ((it.expected_excess(0), it.confidence_interval().var) for it in curve.values())
    assert_covers(
        [it.low <= true <= it.high for it, true in zip(pair, exact(t), strict=True)]
        for t, pair in zip(curve, found, strict=True)
    )
    mean = curve.mean_excess()
    assert abs(mean.value - np.mean([exact(t)[0] for t in curve])) < mean.high - mean.low < 0.15
    payoffs = [it.n_inner for it in curve.values()]
    assert 0.95 * 300_000 < curve.n_inner == sum(payoffs) <= 300_000
    assert payoffs[0] > 4 * payoffs[-1]


def test_each_date_counts_by_the_time_before_it(curve):
    assert list(curve) == [1, 6, 9]
    values = [it.expected_excess(0).value for it in curve.values()]
    assert curve.mean_excess().value == pytest.approx(np.dot([1, 5, 3], values) / 9)
    assert curve[0.1 * 60] is curve[6]
    assert 2 not in curve
    assert curve.to_frame()["expected_excess"].tolist() == values
    assert json.loads(json.dumps(curve.to_dict()))["mean_excess"][0]["high"] > 0


def test_the_model_is_asked_for_no_more_than_the_budget():
    asked = []

    def inner(rng, y, k):
        asked.append(len(y) * k)
        return noisy(2)(rng, y, k)

    curve = run(dict.fromkeys((1, 2), mlsa.Model(normals, inner)), max_cost=300_000, workers=1)
    assert sum(asked) == curve.n_inner <= 40_000
    assert sum(it.n_inner + it.n_outer for it in curve.values()) <= 300_000
    assert curve[1].var != curve[2].var


@pytest.mark.parametrize("calls", [20, 100])
def test_a_resume_and_an_executor_give_the_same_bits(curve, calls, path, units):
    units.limit = calls
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    with ThreadPoolExecutor(2) as executor:
        resumed = run(checkpoint=path, rng=None, executor=executor)
    assert resumed.to_frame().equals(curve.to_frame())
    units.payoffs = 0
    assert run(checkpoint=path).to_dict() == resumed.to_dict()
    assert units.payoffs < 4000


def test_a_checkpoint_takes_a_larger_budget_and_no_other_model(curve, path, units):
    run(checkpoint=path)
    units.payoffs = 0
    assert run(checkpoint=path, max_payoffs=80_000).n_inner > 76_000
    assert units.payoffs < 45_000
    with pytest.raises(mlsa.MlsaError, match=r"another model.*at the time 6"):
        run(FEW | {6.0: SWAP.model(5.0)}, checkpoint=path)


def test_a_tolerance_applies_at_each_date():
    curve = mlsa.over_time(FEW, [0.9, 0.95], rtol=0.05, max_payoffs=1e6, thresholds=[0, 1], rng=1)
    frame = curve.to_frame()
    assert (frame["expected_excess_1_high"] <= 1.05 * frame["expected_excess_1"]).all()
    assert frame.index.names == ["time", "alpha"]


def test_today_is_one_scenario_and_a_matured_date_is_named():
    today = mlsa.Model(lambda rng, n: np.full(n, 2.0), noisy(1))
    curve = run({0: today, 1: FEW[1], 2: mlsa.Valuations([0], 0, errors=0)})
    assert curve[0].expected_excess(0).value == pytest.approx(2, abs=0.15)
    assert curve.mean_excess().value == pytest.approx(curve[1].expected_excess(0).value / 2)
    with pytest.warns(mlsa.ConvergenceWarning, match="At 10 the loss was constant"):
        curve = run({1: FEW[1], 10: SWAP.model(10)})
    assert not curve.trusted
    assert curve.mean_excess().high == np.inf
    assert curve[1].n_inner > 35_000


def test_a_plot_and_a_report(curve, tmp_path):
    assert len(curve.plot().axes[0].collections) == 2
    curve.report(tmp_path / "curve.html", title="<b>Swap</b>", unit="$_{")
    page = (tmp_path / "curve.html").read_text("utf-8")
    assert page.count("<svg") == 2
    assert "&lt;b&gt;Swap" in page
    assert "Trusted." in page


@pytest.mark.parametrize(
    ("models", "words"),
    [
        ([1, 2], "dict of models"),
        ({}, "from 1 to"),
        ({-1: FEW[1]}, "A time"),
        ({2027: FEW[1], 2028: FEW[1]}, "years from today"),
        ({1: FEW[1], dt.date(2030, 1, 1): FEW[1]}, "all numbers, or all dates"),
        ({1: FEW[1], 2: "swap"}, "At 2: model must be"),
        ({1: mlsa.Valuations([0], 0, errors=0)}, "max_payoffs is for models"),
    ],
)
def test_bad_input_is_named(models, words):
    with pytest.raises((TypeError, ValueError), match=words):
        run(models)


def cube():
    """Today's value, and 200 samples at each of three dates."""
    rng = np.random.default_rng(0)
    rows = [("A", 0, "2030-01-01", 0, 5.0)]
    for at, date in enumerate(["2030-07-01", "2031-01-01", "2033-01-01"], 1):
        rows += [("A", at, date, sample, rng.normal(1, at)) for sample in range(1, 201)]
    return pd.DataFrame(rows, columns=["#Id", "DateIndex", "Date", "Sample", "Value"])


def test_the_command_reads_a_cube(tmp_path, capsys):
    frame = cube()
    text = frame.sample(frac=1, random_state=0).to_csv(index=False)
    (file := tmp_path / "cube.csv").write_text(text.replace(",-", ",\u2212"), "utf-8")
    assert main(["assess", str(file), "--over", "date", "--errors", "0", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    values = frame.groupby("Date")["Value"]
    exposures = values.apply(lambda it: it.clip(lower=0).mean())
    assert found["times"] == list(exposures.index)
    own = [it["thresholds"][0]["expected_excess"]["value"] for it in found["results"]]
    assert own == pytest.approx(exposures.tolist())
    quantiles = values.apply(np.quantile, 0.95, method="inverted_cdf")
    assert [it["var"] for it in found["results"]] == pytest.approx(quantiles.tolist())
    mean = np.average(exposures, weights=[0, 181, 184, 731])
    assert found["mean_excess"][0]["value"] == pytest.approx(mean)
    assert not any(it["input_warnings"] for it in found["results"])


def test_a_cube_by_trade_is_refused_unless_it_is_added_up(tmp_path, capsys):
    frame = cube()
    both = pd.concat([frame, frame.assign(**{"#Id": "B", "Value": 2 - frame["Value"] / 2})])
    both.to_csv(file := tmp_path / "cube.csv", index=False)
    command = ["assess", str(file), "--over", "Date", "--errors", "0", "--json"]
    assert main(command) == 2
    assert "--sum-by" in capsys.readouterr().err
    assert main([*command, "--sum-by", "Sample"]) == 0
    assert json.loads(capsys.readouterr().out)["results"][0]["var"] == 4.5
