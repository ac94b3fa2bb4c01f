"""A book as desks keep it: sides, multipliers, dividends, own volatilities, hedges and dates."""

import datetime as dt
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mlsa_rs as mlsa
from cases import monotone_pair
from judges import assert_holds

ASSET = {"asset": "A", "spot": 100, "volatility": 0.2, "drift": 0.05}
CALLS = {"asset": "A", "kind": "call", "strike": 100, "maturity": 1, "quantity": 10}
RATE, HORIZON = 0.03, 0.04


def book(*positions, asset=None, **options):
    options = {"rate": RATE, "horizon": HORIZON, **options}
    return mlsa.models.OptionBook(positions, [{**ASSET, **(asset or {})}], **options)


def price(y):
    """The asset at the horizon, falling as y rises."""
    return 100 * np.exp(0.03 * HORIZON - 0.2 * HORIZON**0.5 * y)


def estimate(model):
    return mlsa.estimate(model, 0.99, max_payoffs=100_000, rng=1)


# The true values are from Black and Scholes's formula.
@pytest.mark.parametrize(
    ("model", "var", "es"),
    [
        (book({**CALLS, "Contract Size": 100}), 4654.2, 5127.2),
        (book({**CALLS, "side": "Buy"}, {**CALLS, "strike": 110, "side": "short"}), 16.470, 18.512),
        (book({**CALLS, "maturity": 5}, asset={"Div. yield (%)": 4}), 36.515, 41.034),
        (
            book({**CALLS, "kind": "put", "strike": 80, "quantity": -10, "vol": 0.45}),
            19.249,
            22.782,
        ),
    ],
)
def test_the_terms_of_a_position_count(model, var, es):
    assert_holds(estimate(model), var, es)


def test_a_loss_that_can_hardly_be_exceeded_is_cheap():
    result = mlsa.estimate(book({**CALLS, "maturity": 0.06}), 0.99, rng=1)
    assert result.n_inner < 3e7

    def call(spot, left):
        spread = 0.2 * left**0.5
        high = (np.log(spot / 100) + RATE * left) / spread + spread / 2
        strike = 100 * math.exp(-RATE * left)
        return spot * stats.norm.cdf(high) - strike * stats.norm.cdf(high - spread)

    truth = monotone_pair(0.99, lambda y: 10 * (call(100, 0.06) - call(price(y), 0.02)))
    assert_holds(result, *truth)


def forward(spot, left):
    return spot * math.exp(-0.02 * left) - 95 * math.exp(-RATE * left)


@pytest.mark.parametrize(
    ("position", "loss"),
    [
        ({"kind": "Equity"}, lambda y: 100 - price(y) * math.exp(0.02 * HORIZON)),
        (
            {"kind": "forward", "strike": 95, "maturity": 2},
            lambda y: forward(100, 2) - forward(price(y), 2 - HORIZON),
        ),
    ],
)
def test_hedges(position, loss):
    model = book({"asset": "a", "quantity": 1, **position}, asset={"dividend_yield": 0.02})
    assert_holds(estimate(model), *monotone_pair(0.99, loss))


def test_a_forward_that_ends_before_the_horizon():
    early = {"asset": "A", "kind": "forward", "strike": 95, "maturity": 0.01, "quantity": 1}
    final = 100 * math.exp(0.03 * 0.01 - 0.02 * stats.norm.ppf(0.99))
    var = 100 - 95 * math.exp(-RATE * 0.01) - (final - 95) * math.exp(RATE * 0.03)
    low, high = estimate(book(early)).confidence_interval(0.9999).var
    assert low < var < high


@pytest.mark.parametrize(
    ("position", "worth"),
    [
        ({"kind": "cash"}, 1),
        ({"kind": "zero-coupon bond", "maturity": 3}, math.exp(-3 * RATE)),
        ({"kind": "bond", "maturity": 0.01}, math.exp(-0.01 * RATE)),
        ({"asset": "A", "kind": "put", "strike": 104, "maturity": 0}, 4),
    ],
)
def test_what_is_sure_earns_the_rate(position, worth):
    engine = book({"quantity": 1000, **position})._engine()
    losses = engine.means([0] * 4, 0, engine.draw([0] * 4, 1, 3)[0], np.arange(3), 2)
    assert losses == pytest.approx(1000 * worth * (1 - math.exp(RATE * HORIZON)))


@pytest.mark.parametrize(
    "date",
    [
        dt.date(2027, 6, 18),
        pd.Timestamp("2027-06-18"),
        np.datetime64("2027-06-18"),
        *("2027-06-18T16:00", "18.06.2027", "6/18/27", "18 Jun 2027", "June 18, 2027"),
        *(20270618, 46556),
    ],
)
def test_dates_as_maturities(date):
    dated = book({**CALLS, "maturity": date}, today="2026-06-18")
    assert dated == book(CALLS)


def test_a_date_that_can_be_read_two_ways_needs_the_rest_of_its_column():
    unclear, clear = ({**CALLS, "maturity": text} for text in ("01/02/2027", "18/06/2027"))
    with pytest.raises(ValueError, match="row 0: maturity is '01/02/2027', which may be"):
        book(unclear, today="2027-01-01")
    assert book(unclear, clear, today="2027-01-01")._positions[0].maturity == 31 / 365


def test_every_unused_column_is_listed_and_those_that_might_matter_are_warned_of():
    extras = {"desk": "rates", "trade": "T-1", "fx": 1.1, "ccy": "EUR", "way": "sell", "old": 3}
    with pytest.warns(mlsa.InputWarning, match="fx; positions: ccy; positions: way") as caught:
        result = estimate(book({**CALLS, **extras}, ignore=["OLD"]))
    assert len(caught) == 1
    assert result.to_dict()["ignored_inputs"] == [f"positions: {name}" for name in [*extras][:-1]]
    assert "Not used for the VaR and ES: positions: desk" in str(result)


def test_a_padded_column_is_warned_of():
    barrier = {**CALLS, "kind": "up_and_out_call", "barrier": 120}
    with pytest.warns(mlsa.InputWarning, match=r"barrier \(where the kind has none"):
        assert book({**CALLS, "barrier": 120}, barrier) == book(CALLS, barrier)


def test_a_table_that_pads_one_term_may_pad_a_term_that_no_kind_has():
    barrier = {**CALLS, "kind": "up_and_out_call", "barrier": 120}
    padded = [{**row, "barrier": 120, "fixings": 4} for row in (CALLS, barrier)]
    with pytest.warns(mlsa.InputWarning, match="fixings"):
        assert book(*padded) == book(CALLS, barrier)


@pytest.mark.parametrize(
    ("maturity", "options", "message"),
    [(1, {"horizon": 10}, "years"), (35, {}, "years"), (1, {"rate": -0.62}, "fraction")],
)
def test_a_figure_that_looks_like_another_unit(maturity, options, message):
    with pytest.warns(mlsa.InputWarning, match=message):
        book({**CALLS, "maturity": maturity}, **options)


def test_a_rounded_correlation_matrix_is_mended():
    loadings = np.random.default_rng(0).standard_normal((30, 5))
    assets = pd.DataFrame({**ASSET, "asset": ["A", "NA", *range(28)]}).set_index("asset")
    exact = np.corrcoef(loadings)

    def root(matrix):
        options = {"rate": 0, "horizon": 0.1, "correlation": matrix}
        return np.array(mlsa.models.OptionBook([CALLS], assets, **options)._root)

    for matrix in (exact.round(6), exact.astype(np.float32)):
        assert root(matrix) @ root(matrix) == pytest.approx(exact, abs=1e-5)
    with pytest.warns(mlsa.InputWarning, match="mended"):
        root(exact.round(2))
