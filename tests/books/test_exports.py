"""Books as brokers export them, and as workbooks hold them."""

import math

import pytest

import mlsa_rs as mlsa
from workbooks import ERROR, FORMULA, WRITERS, Merged, Percent, placed

ASSETS = [{"asset": "ACME", "spot": 200, "volatility": 0.25, "drift": 0.05}]
PUT = {"asset": "ACME", "kind": "put", "strike": 190, "maturity": "2027-03-19", "multiplier": 100}
SOLD = {**PUT, "quantity": -10}
STOCK = {"asset": "ACME", "kind": "stock", "quantity": 300}


def book(*positions):
    source = positions if isinstance(positions[0], dict) else positions[0]
    return mlsa.models.OptionBook(source, ASSETS, rate=0.03, horizon=0.04, today="2026-12-24")


def without(row, *names):
    return {name: cell for name, cell in row.items() if name not in names}


def test_the_book_that_the_others_are_held_to():
    """Twice the 4,870 that Black and Scholes give at half the spot and half the strike."""
    assert mlsa.estimate(book(SOLD), 0.99, rng=1).var == pytest.approx(9740, rel=0.015)


@pytest.mark.parametrize("title", ["Action", "Side", "Transaction Type", "Buy/Sell"])
@pytest.mark.parametrize(
    ("sold", "bought"),
    [
        ("SELL_TO_OPEN", "BUY_TO_OPEN"),
        ("STO", "BTC"),
        ("Sell Short", "Buy to Cover"),
        ("SellToOpen", "BOT"),
        ("YOU SOLD OPENING TRANSACTION", "Long"),
    ],
)
def test_a_side_in_a_brokers_words(title, sold, bought):
    assert book({**PUT, "quantity": 10, title: sold}, {**STOCK, title: bought}) == book(SOLD, STOCK)


@pytest.mark.parametrize(
    "more",
    [{"Remark": "STO"}, {"Style": "A"}, {"Ex": "A"}, {"Note": "American style"}, {"Ccy": "THB"}],
    ids=str,
)
def test_a_column_that_reads_like_a_term_is_warned_of_by_name(more):
    with pytest.warns(mlsa.InputWarning, match=f"positions: {next(iter(more))}"):
        model = book({**PUT, "quantity": 10, **more})
    assert next(iter(more)) in mlsa.estimate(model, 0.99, rng=1).to_dict()["input_warnings"][0]


def test_a_european_style_and_a_side_that_agrees_are_only_listed():
    assert book({**SOLD, "Style": "E", "Remark": "Sold"})._ignored() == [
        "positions: Style",
        "positions: Remark",
    ]


@pytest.mark.parametrize(
    "strike",
    [{"Strike (%)": 95}, {"Strike % of spot": "95%"}, {"strike": "95%"}, {"strike_pct": 95}],
    ids=str,
)
def test_a_strike_in_percent_is_of_the_spot(strike):
    assert book({**without(SOLD, "strike"), **strike}) == book(SOLD)


def test_contracts_with_no_multiplier_are_warned_of():
    with pytest.warns(mlsa.InputWarning, match="no table has their multiplier"):
        book({**without(PUT, "multiplier"), "Contracts": -10})


@pytest.mark.parametrize(
    "rows",
    [
        [
            ("Summary", SOLD),
            ("Lot", {**PUT, "quantity": -4}),
            ("Lot", {**PUT, "quantity": -6}),
            ("Summary", STOCK),
        ],
        [
            ("SUMMARY", SOLD),
            ("LOT", {"quantity": -10}),
            ("SUMMARY", STOCK),
            ("LOT", {"quantity": 300}),
        ],
        [
            (None, {**PUT, "quantity": -4}),
            (None, {**PUT, "quantity": -6}),
            ("Total", SOLD),
            (None, STOCK),
        ],
        [("Subtotal", {"asset": "ACME", "quantity": 290}), ("Detail", SOLD), ("Detail", STOCK)],
    ],
)
def test_lots_and_their_summary_count_once(rows):
    model = book(*({**row, "Level": level} for level, row in rows))
    assert model == book(SOLD, STOCK)
    assert "other rows hold too, by Level" in model._ignored()[0]


def test_lots_that_are_spelled_otherwise_count_once_or_are_warned_of():
    summary = {**SOLD, "Symbol": "P190", "Level": "Summary"}
    assert book(summary, {**summary, "Symbol": "P 190", "Level": "Lot"}) == book(SOLD)
    with pytest.warns(mlsa.InputWarning, match="add up to -7"):
        assert book(summary, {**summary, "quantity": -7, "Level": "Lot"}) == book(SOLD)


def test_stocks_and_options_in_one_export():
    terms = {"Strike": 190, "Expiry": "20270319", "Put/Call": "P", "Multiplier": 100}
    put = {
        "AssetClass": "OPT",
        "Symbol": "ACME  270319P00190000",
        "UnderlyingSymbol": "ACME",
        **terms,
    }
    stock = {"AssetClass": "STK", "Symbol": "ACME", "Strike": "--", "Multiplier": 1}
    assert book({**put, "Position": -10}, {**stock, "Position": 300}) == book(SOLD, STOCK)
    with pytest.raises(ValueError, match="class 'BOND' cannot be valued"):
        book({**put, "Position": -10}, {**stock, "AssetClass": "BOND", "Position": 300})


@pytest.mark.parametrize(
    "symbol",
    ["ACME  270319P00190000", "-ACME270319P190", "ACME 03/19/2027 190.00 P", "ACME 19MAR27 190 P"],
)
def test_an_option_by_its_symbol(symbol):
    rows = (
        {"Symbol": symbol, "Quantity": -10, "Type": "Margin"},
        {"Symbol": "ACME", "Quantity": 300, "Type": "Margin"},
    )
    with pytest.warns(mlsa.InputWarning, match="taken to be 100"):
        assert book(*rows) == book(SOLD, STOCK)


def test_a_title_in_two_spellings_and_a_balance_with_no_quantity():
    stock = {"Symbol": "ACME", "Qty (Quantity)": 300, "Security Type": "Equity"}
    model = book(stock, {"Symbol": "Cash & Cash Investments", "Qty (Quantity)": "--"})
    assert model == book(STOCK)
    assert model._ignored() == ["positions: row 1, which has no quantity"]


def test_cash_as_the_type_of_an_account():
    row = {"Symbol": "ACME", "Quantity": 300, "Type": "Cash"}
    assert book({**row, "Security Type": "Equity"}) == book(STOCK)
    with pytest.warns(mlsa.InputWarning, match="account's type"):
        assert book(row, {**row, "Symbol": "USD"}) == book(STOCK, {"kind": "cash", "quantity": 300})


def test_a_future_is_a_forward_that_is_worth_nothing_today():
    terms = {"asset": "ACME", "maturity": 0.5, "quantity": 2, "multiplier": 50}
    forward = {**terms, "kind": "forward", "strike": 200 * math.exp(0.015)}
    assert book({**terms, "Asset Class": "FUT"}) == book(forward)


def workbook(kind, folder, multiplier=100, far=None):
    rows = [
        ["asset", "kind", "Strike (%)", "maturity", "quantity", "side", "multiplier", "Vol (%)"],
        ["ACME", "put", Percent(0.95), "2027-03-19", 10, Merged("Sell"), multiplier, Percent(0.25)],
        ["ACME", "put", 95, "2027-03-19", 10, None, 100, 25],
    ]
    WRITERS[kind](path := folder / f"book.{kind[:4]}", placed(rows, far or {}))
    return path


@pytest.mark.parametrize("far", [{}, {(1048549, 16383): "solver"}, {(1048575, 77): " "}], ids=str)
@pytest.mark.parametrize("kind", WRITERS)
def test_a_workbooks_cells_are_read_as_they_are_seen(kind, far, tmp_path):
    assert book(workbook(kind, tmp_path, far=far)) == book(*[{**SOLD, "vol": 0.25}] * 2)


@pytest.mark.parametrize("cell", [ERROR, FORMULA])
@pytest.mark.parametrize("kind", WRITERS)
def test_a_cell_with_no_value_is_refused_with_its_address(kind, cell, tmp_path):
    with pytest.raises(ValueError, match=r"row 2: multiplier must be a number.* in cell G2"):
        book(workbook(kind, tmp_path, cell))
