import math

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import integrate
from scipy.stats import norm

import mlsa_rs as mlsa
from books import ASSETS, CALL, HORIZON, RATE, VOLATILITY


def book(positions=(CALL,), assets=ASSETS, **options):
    return mlsa.models.OptionBook(
        positions, assets, **{"rate": RATE, "horizon": HORIZON, **options}
    )


def survey(model, scenarios, draws):
    """Each scenario's mean payoff, its standard error, and the first asset's price."""
    engine = model._engine()
    batch, factors = engine.draw([1, 0, 0, 0], 0, scenarios)
    lines = min(draws, 100)
    rows = np.repeat(np.arange(scenarios), lines)
    means = engine.means([1, 1, 0, 0], 0, batch, rows, draws // lines).reshape(scenarios, lines)
    return means.mean(axis=1), means.std(axis=1) / lines**0.5, 100 * np.exp(factors[:, 0])


def price(kind, spot, time, strike=100, barrier=None):
    """By quadrature against the lognormal density, less its image in the barrier."""
    trend, spread = (RATE - VOLATILITY**2 / 2) * time, VOLATILITY * math.sqrt(time)
    sign = 1 if kind.endswith("call") else -1

    def weighted(x):
        gain = sign * (spot * math.exp(x) - strike)
        density = norm.pdf(x, trend, spread)
        if barrier:
            level = math.log(barrier / spot)
            image = math.exp(2 * trend * level / spread**2) * norm.pdf(x - 2 * level, trend, spread)
            untouched = (density - image) * ((level - x) * level > 0)
            density = untouched if "_out_" in kind else density - untouched
        return (gain > 0) * (1 if "digital" in kind else gain) * density

    kinks = [math.log(strike / spot), math.log((barrier or spot) / spot)]
    return math.exp(-RATE * time) * integrate.quad(weighted, -3, 3, points=kinks)[0]


BARRIERS = [
    (f"{side}_and_{way}_{right}", barrier)
    for side, barrier in (("up", 125), ("down", 80))
    for way in ("in", "out")
    for right in ("call", "put")
]


@pytest.mark.parametrize(
    ("kind", "barrier"),
    [("call", None), ("put", None), ("digital_call", None), ("digital_put", None), *BARRIERS],
)
def test_each_scenarios_loss_is_the_change_in_the_closed_form(kind, barrier):
    model = book([{**CALL, "kind": kind, "barrier": barrier}], horizon=0.01)
    for mean, error, spot in zip(*survey(model, 3, 500_000), strict=True):
        expected = price(kind, 100, 1, barrier=barrier) - price(kind, spot, 0.99, barrier=barrier)
        assert mean == pytest.approx(expected, abs=4.5 * error)


@pytest.mark.parametrize("maturity", [0.1, HORIZON, 0.5])
@pytest.mark.parametrize(
    ("kind", "barrier"), [("put", None), ("up_and_out_call", 112), ("down_and_in_put", 90)]
)
def test_value_earns_the_rate_when_the_drift_is_the_rate(kind, barrier, maturity):
    # Barriers this close are often touched before the horizon, which must be counted.
    losses = survey(
        book([{**CALL, "kind": kind, "barrier": barrier, "maturity": maturity}]), 400_000, 2
    )[0]
    expected = price(kind, 100, maturity, barrier=barrier) * -math.expm1(RATE * HORIZON)
    assert losses.mean() == pytest.approx(expected, abs=4.5 * losses.std() / math.sqrt(len(losses)))


@pytest.mark.parametrize("maturity", [0.2, 0.6, 3.0])
def test_asian_parity(maturity):
    asian = {**CALL, "maturity": maturity, "fixings": 6}
    assets = [{**ASSETS[0], "drift": 0.3}]
    model = book(
        [{**asian, "kind": "asian_call"}, {**asian, "kind": "asian_put", "quantity": -1}], assets
    )
    dates = maturity * np.arange(1, 7) / 6
    today = math.exp(-RATE * maturity) * (100 * np.exp(RATE * dates).mean() - 100)
    fixings = 100 * np.exp(RATE * dates + (0.3 - RATE) * np.minimum(dates, HORIZON))
    later = math.exp(-RATE * (maturity - HORIZON)) * (fixings.mean() - 100)
    losses = survey(model, 200_000, 2)[0]
    assert losses.mean() == pytest.approx(
        today - later, abs=4.5 * losses.std() / math.sqrt(len(losses))
    )


def test_an_asian_with_one_fixing_is_european():
    for mean, error, spot in zip(
        *survey(book([{**CALL, "kind": "asian_put", "fixings": 1}]), 3, 500_000), strict=True
    ):
        assert mean == pytest.approx(
            price("put", 100, 1) - price("put", spot, 0.75), abs=4.5 * error
        )


@pytest.mark.parametrize("maturity", [0.1, 1.0])
def test_in_plus_out_is_plain_on_every_path(maturity):
    option = {**CALL, "barrier": 110, "maturity": maturity}
    legs = [
        {**option, "kind": "up_and_in_call"},
        {**option, "kind": "up_and_out_call"},
        {**option, "quantity": -1, "barrier": None},
    ]
    mean, error, _ = survey(book(legs), 2000, 8)
    assert max(np.abs(mean).max(), error.max()) < 1e-10


def test_perfectly_correlated_assets_hedge_each_other_barriers_and_all():
    option = {**CALL, "kind": "up_and_out_call", "barrier": 115}
    mean, error, _ = survey(
        book([option, {**option, "asset": "B", "quantity": -1}], correlation=1), 200, 20_000
    )
    assert np.abs(mean / error).max() < 4.5


def test_tables_in_any_form():
    put = {**CALL, "asset": "B", "kind": "down_and_out_put", "barrier": 80}
    messy = pd.DataFrame(
        {
            " Asset": ["A ", None, "B"],
            "KIND ": [" Call", None, "Down and Out Put"],
            "Strike": ["100", "", 100],
            "Maturity": [1, None, 1],
            "Quantity": pd.array([1, None, 1], dtype="Int64"),
            "Barrier": [None, None, 80],
            "desk": ["x", "total", "y"],
        }
    )
    expected = book([CALL, put])
    assert book(messy, pd.DataFrame(ASSETS).set_index("asset")) == expected
    assert book(pl.DataFrame([put, CALL][::-1]), pl.DataFrame(ASSETS)) == expected
    assert (
        book(messy.to_dict("list"), [{**asset, "volatility": "30%"} for asset in ASSETS])
        == expected
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"asset": "Z"}, "the asset 'Z'"),
        ({"kind": "swaption"}, "the kind 'swaption'"),
        ({"strike": None}, "strike is missing"),
        ({"strike": "1,5"}, "strike must be a number"),
        ({"maturity": -1}, "maturity must be at least"),
        ({"maturity": "2027-06-18"}, "maturity is a date, 2027-06-18. Pass today="),
        ({"barrier": 120}, "a call has no barrier"),
        ({"kind": "stock"}, "a stock has no strike"),
        ({"side": "left"}, "side must be long, short"),
        ({"side": "buy", "quantity": -1}, "side is 'buy' and quantity is -1"),
        ({"kind": "asian_put", "fixings": 4, "past fixings": 2}, "past_fixings: an average that"),
        ({"kind": "up_and_in_put"}, "barrier is missing"),
        ({"kind": "asian_put", "fixings": 2.5}, "fixings must be a whole"),
    ],
)
def test_a_bad_position_names_its_row(change, message):
    with pytest.raises(ValueError, match=f"positions, row 1: {message}"):
        book([CALL, {**CALL, **change}])


def test_a_volatility_in_percent_names_its_row():
    with pytest.raises(ValueError, match=r"assets, row 1: volatility is 20.*0\.2"):
        book(assets=[ASSETS[0], {**ASSETS[1], "volatility": 20}])


def test_correlation_by_label_or_by_order():
    assets = [{**ASSETS[0], "asset": name} for name in "ABC"]
    matrix = np.array([[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]])
    shuffled = pd.DataFrame(matrix, list("ABC"), list("ABC")).loc[list("CAB"), list("BCA")]
    expected = book(assets=assets, correlation=matrix)
    polars = pl.DataFrame(shuffled.reset_index().to_dict("list"))
    for form in (shuffled, shuffled.to_dict(), polars, matrix.tolist(), pd.DataFrame(matrix)):
        assert book(assets=assets, correlation=form) == expected
    assert book(assets=assets, correlation=shuffled.to_numpy()[[1, 2, 0]][:, [2, 0, 1]]) == expected
    with pytest.raises(ValueError, match=r"no entry.*'C'"):
        book(assets=assets, correlation=shuffled.drop(index="C", columns="C"))
    with pytest.raises(ValueError, match=r"smallest eigenvalue is -0\.8"):
        book(assets=assets, correlation=-0.9)


@pytest.mark.parametrize("volatility", [0.3, 1e-4])
def test_formulas_agree_with_paths_for_every_kind_and_part(volatility):
    styles = [
        "",
        "digital_",
        "asian_",
        "up_and_in_",
        "up_and_out_",
        "down_and_in_",
        "down_and_out_",
    ]
    positions = [
        {**CALL, "kind": style + right, "strike": strike, "maturity": maturity}
        | ({"barrier": 112 if "up" in style else 90} if "_and_" in style else {})
        | ({"fixings": 6} if "asian" in style else {})
        for style in styles
        for right in ("call", "put")
        for strike, maturity in ((85, 1.0), (101, 0.2), (104, 3.0), (120, 0.6))
    ]
    assets = [{**ASSETS[0], "volatility": volatility, "dividend_yield": 0.01}]
    key, rows = [1, 2, 3, 4], np.arange(6).repeat(12)
    for position in positions:
        engine = book(
            [position, {**CALL, "kind": "stock", "strike": None, "maturity": None}], assets
        )._estimating(True)
        batch = engine.draw(key, 0, 6)[0]
        paths = engine.native.means(key, 1, batch, rows, 2000, False)
        gaps = (engine.split(key, 2, batch, rows, 2000).sum(axis=1) - paths).reshape(6, 12)
        assert abs(gaps.mean()) <= 5 * gaps.std() / 72**0.5 + 1e-9, position
        assert (np.abs(gaps.mean(axis=1)) <= 6 * gaps.std(axis=1).max() / 12**0.5 + 1e-9).all(), (
            position
        )


def test_the_geometric_twin_takes_out_most_of_an_asians_noise():
    engine = book([{**CALL, "kind": "asian_call", "fixings": 12}])._estimating(False)
    key, rows = [1, 2, 3, 4], np.zeros(2000, np.intp)
    batch = engine.draw(key, 0, 1)[0]
    plain, controlled = (
        engine.native.means(key, 1, batch, rows, 2, False),
        engine.means(key, 2, batch, rows, 2),
    )
    assert controlled.var() < plain.var() / 20
    assert controlled.mean() == pytest.approx(plain.mean(), abs=4.5 * plain.std() / 2000**0.5)


def test_the_sketch_of_plain_options_is_their_loss_but_for_a_constant():
    engine = book([CALL, {**CALL, "asset": "B", "kind": "put", "quantity": -2}])._estimating(False)
    factors = engine.draw([1, 2, 3, 4], 0, 60)[1]
    spots = 100 * np.exp(factors[:, :2])
    values = np.array([price("call", a, 0.75) - 2 * price("put", b, 0.75) for a, b in spots])
    assert np.std(engine.sketch(factors) + values) < 1e-3 * values.std()


def test_a_book_stops_near_its_tolerance_and_names_the_asset_that_drives_it():
    model = book([{**CALL, "quantity": -10}, {**CALL, "asset": "B", "quantity": -1}])
    result = mlsa.estimate(model, 0.95, rtol=0.03, rng=1)
    assert result.n_inner < 100_000
    assert "A" in result.drivers().to_frame()["es"].idxmax()
