"""Euler's contributions, against formulas."""

import json
from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlsa_rs as mlsa
from cases import BUDGET, call_book, normal_pair, random_book
from judges import SURELY, assert_covers
from mlsa_rs._cli import main
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._inference import contributions
from splits import (
    CURVED,
    GAUSSIAN,
    LOADINGS,
    NAMES,
    NOISES,
    covered_parts,
    curved_split,
    gaussian_inner,
    gaussian_split,
    three_factors,
)


def split(model, alpha=0.95, by=True, **options):
    options = {"max_payoffs": 20_000, "rng": 1, **options}
    result = mlsa.estimate(model, alpha, contributions=by, **options)
    found = result.contributions
    assert [found.var.sum(), found.es.sum()] == pytest.approx([result.var, result.es], rel=1e-9)
    return found


def test_intervals_cover_and_noise_pulls_no_risk_to_its_part():
    truth = gaussian_split(0.95)
    runs = [split(GAUSSIAN, rng=seed, workers=1) for seed in range(50)]
    assert_covers(covered_parts(each, truth).ravel() for each in runs)
    errors = np.array([[each.var, each.es] for each in runs]) - truth
    assert (np.abs(errors.mean(axis=0)) < 4 * stats.sem(errors)).all()
    assert all(each.confidence_interval().es.high[NAMES.index("hedge")] < 0 for each in runs)


def test_a_part_that_is_no_line_in_the_total():
    assert covered_parts(split(CURVED, 0.99, max_payoffs=200_000), curved_split(0.99), SURELY).all()


def test_a_long_run_pools_the_splits_of_picks_that_it_no_longer_holds(monkeypatch):
    monkeypatch.setattr(Estimator, "capacity", 4000)
    found = split(GAUSSIAN, max_payoffs=None, rtol=0.01)
    monkeypatch.setattr(contributions, "pooled", lambda old, new: new)
    latest = split(GAUSSIAN, max_payoffs=None, rtol=0.01)
    assert covered_parts(found, gaussian_split(0.95), SURELY).all()
    assert (
        np.ptp(found.confidence_interval().es, axis=0).sum()
        < 0.9 * np.ptp(latest.confidence_interval().es, axis=0).sum()
    )


Legs = namedtuple("Legs", "long hedge")


@pytest.mark.parametrize(
    ("function", "names"),
    [
        (lambda y, z: Legs(3 * y[0] + z[0] ** 2 - 1, -y[0]), ("long", "hedge")),
        (lambda y, z: (3 * y[0] + z[0] ** 2 - 1, -y[0], 0), ("0", "1", "2")),
    ],
)
def test_a_jit_function_that_returns_a_tuple(function, names):
    found = split(mlsa.jit(1, 1)(function))
    truth = np.outer(normal_pair(0.95), [3, -1, 0][: len(names)])
    assert found.names == names
    assert covered_parts(found, truth, SURELY).all()


def mean_parts(rng, y, k):
    return y @ LOADINGS.T + NOISES * rng.standard_normal((len(y), 4)) / np.sqrt(
        np.reshape(k, (-1, 1))
    )


def tail_means(table, alpha):
    parts = table @ LOADINGS.T
    return parts[np.argsort(parts.sum(axis=1))[round(alpha * len(table)) :]].mean(axis=0)


def assert_es_holds(found, truth):
    low, high = found.confidence_interval(SURELY).es
    assert ((low <= truth + 1e-12) & (truth - 1e-12 <= high)).all()
    assert np.ptp(found.confidence_interval().es, axis=0).max() < 0.75


@pytest.mark.parametrize(
    ("count", "goal"),
    [(20_000, {"max_payoffs": 30_000}), (400, {"max_payoffs": None, "rtol": 0.005})],
    ids=["picks", "a race"],
)
def test_given_scenarios_and_means(count, goal):
    table = three_factors(np.random.default_rng(0), count)
    model = mlsa.Model(table, inner_mean=mean_parts, parts=NAMES)
    assert_es_holds(split(model, **goal), tail_means(table, 0.95))


def test_exact_parts_give_the_sets_own_split():
    table = three_factors(np.random.default_rng(0), 1000)
    found = split(mlsa.Model(table, exact=lambda y: y @ LOADINGS.T, parts=NAMES))
    for each in (found.es, *found.confidence_interval().es):
        assert each == pytest.approx(tail_means(table, 0.95))


def test_a_job_is_told_a_mean_for_each_part(tmp_path):
    table, rng = three_factors(np.random.default_rng(0), 20_000), np.random.default_rng(1)

    def job():
        return mlsa.Job(
            table, 0.95, max_payoffs=30_000, parts=NAMES, rng=1, checkpoint=tmp_path / "j"
        )

    with pytest.raises(ValueError, match="4 numbers, one a part"):
        job().tell(job().ask(), np.zeros(len(job().ask())))
    while (request := job().ask()) is not None:
        means = pd.DataFrame(mean_parts(rng, request.scenarios, request.paths), columns=NAMES)
        job().tell(request, means[list(NAMES[::-1])])
    assert_es_holds(job().result().contributions, tail_means(table, 0.95))


def test_a_folders_results_have_a_column_for_each_part(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table, rng = three_factors(np.random.default_rng(0), 2000), np.random.default_rng(1)
    pd.DataFrame(table, columns=list("abc")).to_csv("y.csv", index=False)
    start = "job start q --scenarios y.csv --alpha 0.95 --max-payoffs 20000 --max-rounds 3 --rng 1"
    assert main([*start.split(), "--parts", *NAMES]) == 0
    for number in (1, 2, 3):
        asked = pd.read_csv(f"q/request-{number}.csv")
        means = mean_parts(rng, asked[list("abc")].to_numpy(), asked["paths"].to_numpy())
        told = pd.DataFrame(means, columns=[name.title() for name in NAMES]).assign(
            line=asked["line"]
        )
        told.sample(frac=1, random_state=0).to_csv("told.csv", index=False)
        assert main(["job", "tell", "q", "told.csv"]) == 0
    found = json.loads((tmp_path / "q" / "result.json").read_text())["contributions"]
    low, high = np.array(found["confidence_interval"]["es"])
    assert (np.abs(found["es"] - tail_means(table, 0.95)) < high - low).all()
    assert "Contributions at 95%" in (tmp_path / "q" / "report.html").read_text("utf-8")


def test_like_assets_share_alike():
    found = split(call_book(20, mlsa.models.OptionBook), by="Asset")
    truth = np.outer(BUDGET["calls, 20 assets"].truth, np.full(20, 1 / 20))
    assert found.names == tuple(map(str, range(20)))
    assert covered_parts(found, truth, SURELY).all()


def test_a_books_groups_are_the_sums_of_its_positions():
    positions = pd.DataFrame(
        {
            "Trade ID": ["t1", "t2", "t3", "t4", "t5"],
            "desk": [7, 7, 8, 8, None],
            "asset": ["A", "A", "A", "B", None],
            "kind": ["stock", "put", "call", "forward", "cash"],
            "strike": [None, 100, 100, 95, None],
            "maturity": [None, 1, 0.01, 0.02, None],
            "quantity": [10, 8, 3, 4, 1000],
        }
    )
    assets = {"asset": ["A", "B"], "spot": 100, "volatility": 0.2, "drift": 0.05}
    book = mlsa.models.OptionBook(positions, assets, rate=0.03, horizon=0.04, ignore=["desk"])
    each, desks = split(book), split(book, by="desk")
    assert (each.names, desks.names) == (tuple(positions["Trade ID"]), ("7", "8", "(blank)"))
    assert each.es[1] < 0 < each.es[0]
    assert desks.es == pytest.approx(np.add.reduceat(each.es, [0, 2, 4]))
    assert desks.es[2] == pytest.approx(-1000 * np.expm1(0.03 * 0.04))
    with pytest.raises(ValueError, match="'region' is no column"):
        split(book, by="region")


def test_many_parts_keep_a_sample_of_the_lines():
    sizes = np.linspace(-1, 2, 1500) / 750

    def means(rng, y, k):
        return sizes * (y + rng.standard_normal(len(y)) / k**0.5)[:, None]

    model = mlsa.Model(
        lambda rng, n: rng.standard_normal(n), inner_mean=means, parts=range(1500), batch_size=5000
    )
    found = split(model)
    assert found.es / found.es.sum() == pytest.approx(sizes, abs=1e-9)
    assert "the other 1,480" in repr(found)


def test_the_split_is_shown_and_stored():
    result = mlsa.estimate(random_book(12, 3), 0.9, max_payoffs=10_000, contributions=True, rng=1)
    found = result.contributions
    assert found.names[int(np.abs(found.es).argmax())] in str(result)
    assert list(found.to_frame()["es_low"]) == list(found.confidence_interval().es.low)
    assert result.to_dict()["contributions"]["var"] == list(found.var)
    widths = [bar.get_width() for bar in found.plot().axes[1].patches]
    assert widths == sorted(found.es, reverse=True)
    assert mlsa.estimate(GAUSSIAN, 0.9, max_payoffs=10_000, rng=1).contributions is None


@pytest.mark.parametrize(
    ("model", "by", "error", "problem"),
    [
        (mlsa.models.BachelierSwap(), True, ValueError, "has no parts"),
        (mlsa.Model(three_factors, gaussian_inner), True, ValueError, "parts="),
        (mlsa.Model(three_factors, gaussian_inner), False, mlsa.ModelError, "name them in parts"),
        (
            mlsa.Model(three_factors, gaussian_inner, parts=["a"]),
            True,
            mlsa.ModelError,
            "last axis",
        ),
        (GAUSSIAN, "desk", ValueError, "contributions=True"),
        (GAUSSIAN, 3, TypeError, "contributions must be"),
    ],
)
def test_what_cannot_be_split(model, by, error, problem):
    with pytest.raises(error, match=problem):
        mlsa.estimate(model, 0.9, contributions=by)
