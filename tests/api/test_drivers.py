"""Drivers, the critical scenario, a proxy to keep, and stresses, against formulas."""

import itertools
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mlsa_rs as mlsa
from mlsa_rs._cli import main

NAMES = ["equity", "rate", "lapse", "idle"]
SLOPES = np.array([8.0, -5.0, 3.0, 0.0])
ALPHA = 0.99
SIZE = np.linalg.norm(SLOPES)
VAR, ES = SIZE * norm.ppf(ALPHA), SIZE * norm.pdf(norm.ppf(ALPHA)) / (1 - ALPHA)
SHARES = SLOPES**2 / SIZE**2


def outer(rng, n):
    return pd.DataFrame(rng.standard_normal((n, 4)), columns=NAMES)


def inner(rng, y, k):
    return y.to_numpy() @ SLOPES + 10 * rng.standard_normal(len(y)) / np.sqrt(k)


def lacks_the_rate(y):
    return 8 * y["equity"].to_numpy() + 3 * y["lapse"].to_numpy()


def estimated(**keywords):
    return mlsa.estimate(
        mlsa.Model(outer, inner_mean=inner), ALPHA, max_payoffs=50_000, rng=1, **keywords
    )


def assessed():
    rng = np.random.default_rng(1)
    y = outer(rng, 20_000)
    valuations = mlsa.Valuations(y, inner(rng, y, 10), errors=np.full(len(y), 10**0.5), paths=10)
    return mlsa.assess(valuations, ALPHA)


@pytest.fixture(scope="module", params=["plain", "own proxy", "assess"])
def result(request):
    if request.param == "assess":
        return assessed()
    return estimated(**{"proxy": lacks_the_rate} if request.param == "own proxy" else {})


def test_the_drivers_of_a_plane_add_up_and_follow_its_squared_slopes(result):
    drivers = result.drivers()
    assert drivers.names == (*NAMES, "base", "unexplained")
    assert [drivers.var.sum(), drivers.es.sum()] == pytest.approx([result.var, result.es])
    assert drivers.var[:4] / VAR == pytest.approx(SHARES, abs=0.06)
    assert drivers.es[:4] / ES == pytest.approx(SHARES, abs=0.06)
    assert "fitted proxy" in repr(drivers)


def test_a_group_has_its_factors_shares_and_a_base_takes_its_own_loss(result):
    frame = result.drivers({"market": ["equity", "rate"]}, base={"lapse": 1}).to_frame()
    assert list(frame.index) == ["market", "lapse", "idle", "base", "unexplained"]
    assert frame.loc["market", "es"] / ES == pytest.approx(SHARES[:2].sum(), abs=0.06)
    assert frame.loc["base", "es"] == pytest.approx(SLOPES[2], abs=1)
    with pytest.raises(ValueError, match="'equty', which is no factor"):
        result.drivers({"market": ["equty"]})
    with pytest.raises(ValueError, match="two groups"):
        result.drivers({"a": ["rate"], "b": ["rate"]})


def test_the_critical_scenario_of_a_plane_lies_along_its_slopes(result):
    exact = dict(zip(NAMES, SLOPES * VAR / SIZE**2, strict=True))
    assert result.critical_scenario() == pytest.approx(exact, abs=0.2)


def test_a_tail_on_two_sides_has_no_critical_scenario():
    model = mlsa.Model(outer, inner_mean=lambda rng, y, k: inner(rng, y, 100 * k) ** 2)
    result = mlsa.estimate(model, 0.95, max_payoffs=30_000, rng=1)
    with pytest.warns(mlsa.InputWarning, match="two sides"):
        result.critical_scenario()


def test_a_saved_proxy_gives_the_same_values_in_another_process(result, tmp_path):
    y = outer(np.random.default_rng(2), 20)
    result.proxy.save(path := tmp_path / "proxy.json")
    program = (
        "import json, sys, mlsa_rs;"
        "print(mlsa_rs.Proxy.load(sys.argv[1])(json.loads(sys.argv[2])).tolist())"
    )
    columns = json.dumps(y[NAMES[::-1]].to_dict("list"))
    printed = subprocess.check_output([sys.executable, "-c", program, path, columns])
    assert json.loads(printed) == result.proxy(y).tolist()
    assert result.proxy(y) == pytest.approx(y.to_numpy() @ SLOPES, abs=3)
    assert result.proxy(y.iloc[0]) == pytest.approx(result.proxy(y)[:1])
    assert pickle.loads(pickle.dumps(result.proxy))(y).tolist() == result.proxy(y).tolist()


def test_a_proxy_of_version_1_gives_the_values_that_it_was_saved_with():
    stored = Path(__file__).parents[1] / "stored"
    table = pd.read_csv(stored / "proxy-1.csv")
    losses = table.pop("loss").to_numpy()
    assert mlsa.Proxy.load(stored / "proxy-1.json")(table) == pytest.approx(losses, abs=1e-9)


def test_a_proxy_warns_outside_its_range_and_names_a_missing_factor(result):
    with pytest.warns(mlsa.InputWarning, match="rate is 12"):
        result.proxy({"equity": 0, "rate": 12, "lapse": 0, "idle": 0})
    with pytest.raises(ValueError, match="no column named 'idle'"):
        result.proxy({"equity": 0, "rate": 0, "lapse": 0})


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-20], "cut short"),
        (lambda text: text.replace('"equity"', '"equitx"'), "digest"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 9'), "version 9"),
        (lambda text: "[]", "not a proxy"),
    ],
)
def test_a_damaged_proxy_is_refused(result, tmp_path, damage, cause):
    result.proxy.save(path := tmp_path / "proxy.json")
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=cause):
        mlsa.Proxy.load(path)


def test_a_report_has_its_title_date_and_unit_as_text(result, tmp_path):
    result.report(path := tmp_path / "r.html", title="<Life>", as_of="2026-12-31", unit="$m <b>")
    page = path.read_text("utf-8")
    assert "<h1>&lt;Life&gt;</h1>" in page
    assert "As of 2026-12-31. Amounts are in $m &lt;b&gt;." in page
    assert '<th scope="row">equity</th>' in page


@pytest.mark.parametrize("given", [False, True])
def test_the_changes_of_stresses_hold_the_true_ones(given):
    table = outer(np.random.default_rng(3), 20_000)

    def stressed(stress):
        scenarios = stress(table) if given else lambda rng, n: stress(outer(rng, n))
        return mlsa.Model(scenarios, inner_mean=inner)

    models = {
        "today": stressed(lambda y: y),
        "wider": stressed(lambda y: 1.05 * y),
        "shifted": stressed(lambda y: 1.05 * y + np.array([0.25, 0, 0, 0])),
    }
    found = mlsa.compare(models, ALPHA, max_payoffs=30_000, rng=1)
    changes = found.changes()
    var = np.quantile(table.to_numpy() @ SLOPES, ALPHA) if given else VAR
    assert list(changes.index) == ["wider", "shifted"]
    half = (changes["var_high"] - changes["var_low"]).to_numpy() / 2
    assert (np.abs(changes["var"] - [0.05 * var, 2]) < 2 * half + 1e-6).all()
    assert (half < 0.5).all()
    assert changes["var"].sum() == pytest.approx(found["shifted"].var - found["today"].var)
    moved = [found[name].proxy(table[:50]).mean() for name in ("today", "shifted")]
    assert moved[0] == pytest.approx(moved[1], abs=1)


def test_a_jobs_report_has_the_title_that_it_was_started_with_and_its_drivers(tmp_path):
    rng = np.random.default_rng(4)
    outer(rng, 3000).to_csv(scenarios := tmp_path / "scenarios.csv", index=False)
    folder = tmp_path / "job"
    flags = ["--scenarios", str(scenarios), "--alpha", "0.95", "--max-payoffs", "10000"]
    main(["job", "start", str(folder), *flags, "--seed", "1", "--title", "Fund <A>"])
    for number in itertools.count(1):
        if not (path := folder / f"request-{number}.csv").exists():
            break
        lines = pd.read_csv(path)
        lines["loss"] = inner(rng, lines[NAMES], lines["paths"].to_numpy())
        lines[["line", "loss"]].to_csv(results := tmp_path / f"{number}.csv", index=False)
        main(["job", "tell", str(folder), str(results)])
    page = (folder / "report.html").read_text("utf-8")
    assert "<h1>Fund &lt;A&gt;</h1>" in page
    assert '<th scope="row">equity</th>' in page
