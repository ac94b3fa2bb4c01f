"""A book whose tables say a thing twice."""

import html
import math

import pytest
from odf import opendocument, table, text
from scipy.stats import norm

import mlsa_rs as mlsa

ACME = {"asset": "ACME", "spot": 100, "volatility": 0.25, "drift": 0.05}
SYMBOL = {"Symbol": "ACME  270319P00095000", "Quantity": -10}
PUT = {"asset": "ACME", "kind": "put", "strike": 95, "maturity": "2027-03-19", "quantity": -1000}
pytestmark = pytest.mark.filterwarnings("ignore::mlsa_rs.InputWarning")


def book(*positions, assets=(ACME,)):
    return mlsa.models.OptionBook(positions, assets, rate=0.03, horizon=0.04, today="2026-12-24")


def put_value():
    years = 85 / 365
    spread, forward = 0.25 * years**0.5, 100 * math.exp(0.03 * years)
    high = math.log(forward / 95) / spread + spread / 2
    return 100 / forward * (95 * norm.cdf(spread - high) - forward * norm.cdf(-high))


@pytest.mark.parametrize(
    "rows",
    [
        [{**SYMBOL, "Strike": 95}],
        [{**SYMBOL, "Underlying": "ACME", "Strike": 95, "Expiry": "03/19/2027", "Put/Call": "P"}],
        [{"Symbol": "ACME270319P95000", "Quantity": -10}],
        [{**SYMBOL, "Type": "Margin"}, {"Symbol": "SPAXX", "Type": "Cash", "Quantity": None}],
        [{**SYMBOL, "Market Value": -2100}],
        [{"Exp Date" if name == "maturity" else name: cell for name, cell in PUT.items()}],
    ],
)
def test_readings_that_agree_give_the_plain_book(rows):
    assert book(*rows) == book(PUT)


def test_a_class_of_several_words_on_a_known_asset():
    row = {"Symbol": "ACME", "Quantity": 5, "Security Type": "ETFs & Closed End Funds"}
    assert book(row) == book({"asset": "ACME", "kind": "stock", "quantity": 5})


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ({**SYMBOL, "Strike": 105}, "Strike is 105, but the symbol .* says 95"),
        ({**SYMBOL, "Expiry": "2027-06-18"}, "Expiry is 2027-06-18, but .* 2027-03-19"),
        ({**SYMBOL, "Maturity": 1.5}, "Maturity is 1.5, but"),
        ({**SYMBOL, "Put/Call": "Call"}, "is Call, but .* a put"),
        ({**SYMBOL, "Type": "Equity", "Underlying": "ACME"}, "Type is Equity, but .* a put"),
        ({**SYMBOL, "Underlying": "BETA"}, "Underlying is BETA, but .* ACME"),
        ({**SYMBOL, "Symbol": "ACME1 270319P00019000", "Underlying": "ACME"}, "corporate action"),
        ({**PUT, "quantity": -10, "Market Value": -2100}, "Market Value is -2,100, and .* -2"),
        *(
            (
                {**SYMBOL, "Symbol": it, "Underlying": "ACME", "Type": "Margin"},
                "seems to be an option",
            )
            for it in ("ACME 3/19/2027 Put $95.00", "ACME Mar19'27 95 PUT", "ACME_031927P95")
        ),
    ],
)
def test_readings_that_differ_are_refused_with_both(row, cause):
    with pytest.raises(ValueError, match=f"row 0: .*{cause}"):
        book(row, assets=[ACME, {**ACME, "asset": "BETA"}])


def test_a_value_with_the_other_sign_is_refused():
    with pytest.raises(ValueError, match="Check its side"):
        book({**PUT, "quantity": 1000, "MtM": -2100})


def test_a_strike_far_from_the_spot_is_warned_of():
    with pytest.warns(mlsa.InputWarning, match="9500, and the spot is 100"):
        book({**PUT, "strike": 9500})


def test_two_currencies_are_not_added_up():
    with pytest.raises(ValueError, match=r"two currencies.*100.*2500"):
        book(PUT, assets=[{**ACME, "spot": "$100"}, {**ACME, "asset": "B", "spot": "\xa52500"}])


def test_a_cell_that_is_shown_in_percent_is_read_by_its_stored_number(tmp_path):
    shown = "ACME", "100", "25.0%", "5,0 %"
    sheet = table.Table(name="assets")
    for cells in ([(it, it) for it in ACME], zip(ACME.values(), shown, strict=True)):
        sheet.addElement(row := table.TableRow())
        for value, words in cells:
            number = {} if isinstance(value, str) else {"valuetype": "float", "value": value}
            row.addElement(cell := table.TableCell(**number))
            cell.addElement(text.P(text=words))
    document = opendocument.OpenDocumentSpreadsheet()
    document.spreadsheet.addElement(sheet)
    document.save(path := tmp_path / "a.ods")
    assert book(PUT, assets=path) == book(PUT)


def test_the_report_shows_each_position_with_its_value_today(tmp_path):
    stock = {"asset": "ACME", "kind": "stock", "quantity": 30, "name": "<b>hedge"}
    model = book({**PUT, "name": "sold"}, stock)
    mlsa.estimate(model, 0.99, rtol=0.1, rng=1).report(tmp_path / "book.html")
    page = (tmp_path / "book.html").read_text("utf-8")
    values = -1000 * put_value(), 3000, 3000 - 1000 * put_value()
    assert all(f"<td>{value:,.2f}</td>" in page for value in values)
    assert html.escape("<b>hedge") in page
