"""The proxy finds paths, extremes, shared curves and codes by itself, from raw columns."""

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from cases import noisy
from judges import assert_holds, half_widths
from mlsa_rs._estimator.fitting import Setting
from mlsa_rs._proxy import structure
from mlsa_rs._proxy.fit import fit
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._tables import batches
from nested import own_pair

MIXED = np.random.default_rng(0).permutation(24)
SLOPES = np.random.default_rng(1).standard_normal((5, 3))


def normals(width):
    return lambda rng, n: rng.standard_normal((n, width))


def walks(rng, n):
    return rng.standard_normal((n, 24)).cumsum(axis=1) / 24**0.5


def gains_of_a_hedge(y):
    return 2 * (np.tanh(2 * y[:, :-1]) * np.diff(y)).sum(axis=1)


def coded(rng, n):
    return np.column_stack([rng.choice([3, 10, 11, 70, 99], n), rng.standard_normal((n, 3))])


#: Each one's scenarios and loss. A plane leaves at least half of the loss's deviation.
SHAPES = {
    "worst of 9": (normals(9), lambda y: 2 * y.min(axis=1)),
    "fall from the peak, in any order": (
        lambda rng, n: walks(rng, n)[:, MIXED],
        lambda y: 2 * (y.max(axis=1) - y[:, MIXED == 23][:, 0]),
    ),
    "peak of returns": (normals(12), lambda y: np.ptp(y.cumsum(axis=1), axis=1) / 1.5),
    "hedge": (walks, gains_of_a_hedge),
    "80 alike": (normals(80), lambda y: np.abs(y).sum(axis=1) / 5),
    "code": (
        coded,
        lambda y: (SLOPES[np.searchsorted([3, 10, 11, 70, 99], y[:, 0])] * y[:, 1:]).sum(axis=1),
    ),
    "two directions": (normals(10), lambda y: y[:, :5].sum(axis=1) * y[:, 5:].sum(axis=1) / 5),
}


def error_of_a_fit(outer, loss, count=3000):
    """Out of sample and left out: a deviation from the mean absolute error, over the loss's."""
    rng = np.random.default_rng(2)
    y, fresh = outer(rng, count), outer(rng, count)
    means = loss(y) + 0.7 * rng.standard_normal(count)
    found = fit(
        Setting.of(y, Axes.of(y), (), False).data(np.arange(count), y, means), np.ones(count), 3
    )
    gaps = found.proxy(fresh) - loss(fresh), found.left_out - loss(y)
    return 1.25 * np.abs(gaps).mean(axis=1) / loss(fresh).std()


@pytest.mark.parametrize("name", SHAPES)
def test_the_proxy_learns_the_shape(name):
    fresh, left_out = error_of_a_fit(*SHAPES[name])
    assert fresh < 0.25
    assert left_out == pytest.approx(fresh, rel=0.3), "the picks and the pool see one proxy"


def test_a_plane_through_more_factors_than_a_fit_holds():
    """Least squares would leave 0.7 sqrt(600 / 2400) = 0.35 of a deviation of 1."""
    slopes = np.cos(np.arange(600)) / 300**0.5
    fresh, left_out = error_of_a_fit(normals(600), lambda y: y @ slopes)
    assert fresh < 0.4
    assert left_out == pytest.approx(fresh, rel=0.1)


def test_two_paths_are_told_apart_and_put_in_order():
    rng = np.random.default_rng(3)
    first = walks(rng, 800)
    y = np.hstack([first, 0.6 * first + 0.8 * walks(rng, 800)])[:, order := rng.permutation(48)]
    found = structure.chains(
        ((y - y.mean(axis=0)) / y.std(axis=0)).T, y.mean(axis=0), y.std(axis=0)
    )
    assert sorted(order[path].tolist() for path in found) == [[*range(24)], [*range(24, 48)]]


def test_text_is_a_factor_and_an_identifier_is_not(tmp_path):
    rng, slopes = np.random.default_rng(4), {"AAA": 0.2, "BB": -1.0, "C": 1.5}
    table = pd.DataFrame({"Scenario": np.arange(20_000), "rating": rng.choice([*slopes], 20_000)})
    table["<spread>"], table["other"] = rng.standard_normal((2, 20_000))

    def loss(y):
        return (y["rating"].map(slopes) * y["<spread>"]).to_numpy()

    result, blind = (
        mlsa.estimate(noisy(it, 3, scenarios), 0.99, max_payoffs=50_000, rng=1)
        for it, scenarios in (
            (loss, table),
            (lambda y: loss(table.loc[y.index]), table.drop(columns="rating")),
        )
    )
    assert_holds(result, *own_pair(loss(table), 0.99))
    assert (half_widths(result) < half_widths(blind) / 2).all()
    assert (
        result.proxy(table[:9].assign(Scenario=10**6)).tolist() == result.proxy(table[:9]).tolist()
    )
    shares = result.drivers().to_frame()["es"].drop(["base", "unexplained"])
    assert set(shares.nlargest(2).index) == {"rating", "<spread>"}
    result.report(tmp_path / "report.html")
    assert '<th scope="row">&lt;spread&gt;</th>' in (tmp_path / "report.html").read_text("utf-8")


def test_the_drivers_of_a_plane_are_its_squared_slopes():
    model = noisy(lambda y: y @ [0.8, 0, 0.6, 0, 0], 0.3, normals(5))
    result = mlsa.estimate(model, 0.95, max_payoffs=50_000, rng=1)
    shares = result.drivers().es / result.es
    assert shares[[0, 2]] == pytest.approx([0.64, 0.36], abs=0.07)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize(
    "outer", [normals(9), normals(9)(np.random.default_rng(5), 3000)], ids=["drawn", "given"]
)
def test_a_run_that_was_too_wide_says_so_and_goes_on_once_it_is_not(
    outer, monkeypatch, path, units
):
    model = noisy(lambda y: y[:, 0], 1, outer)
    with monkeypatch.context() as patched:
        patched.setattr(batches, "MOST_FACTORS", 8)
        narrow = mlsa.estimate(model, 0.9, max_payoffs=5000, rng=1, checkpoint=path)
    assert "A scenario has 9 numbers" in str(narrow)
    result = mlsa.estimate(model, 0.9, max_payoffs=20_000, checkpoint=path)
    assert units.payoffs < 21_000
    assert result.proxy(np.eye(9)[:2]) == pytest.approx([1, 0], abs=0.1)
