"""Files as people save them, and given scenarios in every form."""

import datetime as dt
import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mlsa_rs as mlsa
from mlsa_rs._cli import main
from mlsa_rs._tables import cells, packed

EXAMPLES = Path(__file__).parents[2] / "examples"
TERMS = {"rate": 0.03, "horizon": 0.04, "today": "2026-12-23"}


def european(text):
    return text.replace(",", ";").replace(".", ",").replace("2500", "2.500")


SAVED = {
    "semicolons and decimal commas": lambda text: european(text).encode("cp1252"),
    "tabs in UTF-16": lambda text: text.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "a mark and a hint": lambda text: f"sep=|\n{text.replace(',', '|')}".encode("utf-8-sig"),
    "a title": lambda text: f"Q4 risk run\nAs of,2026-12-23\n\n{text}".encode(),
    "empty rows and columns": lambda text: ("," + text.replace("\n", ",\n\n,")).encode(),
    "thousands": lambda text: text.replace(",1500,", ',"1,500",').encode(),
}


def the_book(positions=EXAMPLES / "positions.csv", assets=EXAMPLES / "assets.csv", **options):
    return mlsa.models.OptionBook(positions, assets, **TERMS, **options)


def scenarios(table):
    return mlsa.Model(table, exact=lambda y: y["equity"]).outer


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_file_reads_like_the_clean_one(name, tmp_path):
    for each in ("positions", "assets", "scenarios"):
        (tmp_path / each).write_bytes(SAVED[name]((EXAMPLES / f"{each}.csv").read_text("utf-8")))
    assert the_book(tmp_path / "positions", tmp_path / "assets") == the_book()
    clean = pd.read_csv(EXAMPLES / "scenarios.csv")
    read = scenarios(tmp_path / "scenarios")
    assert read.index.tolist() == clean["scenario"].tolist()
    assert read[["equity", "rate"]].to_numpy() == pytest.approx(clean.iloc[:, 1:].to_numpy())


def test_a_workbook_with_a_cover_sheet_a_title_and_a_total(tmp_path):
    table = pd.read_csv(EXAMPLES / "positions.csv", parse_dates=["maturity"])
    table = pd.concat([table, pd.DataFrame([{"trade": "Total", "quantity": 4435}])])
    with pd.ExcelWriter(tmp_path / "book.xlsx") as writer:
        pd.DataFrame(["Prepared for the board"]).to_excel(writer, sheet_name="Cover", index=False)
        table.rename(columns=str.upper).to_excel(writer, startrow=3, startcol=1, index=False)
    assert the_book(tmp_path / "book.xlsx") == the_book()


def test_an_error_in_a_workbook_is_not_taken_for_an_empty_cell(tmp_path):
    table = pd.read_csv(EXAMPLES / "positions.csv", dtype={"multiplier": object})
    table.loc[1, "multiplier"] = "#REF!"
    table.to_excel(tmp_path / "book.xlsx", index=False, engine="openpyxl")
    with pytest.raises(ValueError, match="row 3: multiplier must be a number"):
        the_book(tmp_path / "book.xlsx")


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("(2500)", -2500),
        ("\u22121.5", -1.5),
        ("1 234,5", 1234.5),
        ("1'234.5", 1234.5),
        ("1.234.567", 1234567),
        ("12,5 %", 0.125),
        ("7-", -7),
        ("1E-3", 0.001),
    ],
)
def test_numbers_however_they_are_spelled(text, value):
    assert cells.number(text, set()) == value


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("equity;rate\n1,500;2\n3;4\n", r"row 2: equity is '1,500', which may be 1500 or 1\.5"),
        ("equity,rate\n1.5,2\n#REF!,4\n2.5,1\n", "row 3: equity must be a number"),
        ("id,equity,rate\nS1,,2\nS2,1.5,4\nS3,2.5,1\n", "row S1, column 'equity'"),
        ("", "it is empty"),
        ("PK\x03\x04 broken", "not a workbook"),
    ],
)
def test_a_file_that_cannot_be_read_names_the_cause(text, message, tmp_path):
    (tmp_path / "file").write_text(text)
    with pytest.raises(ValueError, match=message):
        scenarios(tmp_path / "file")


def test_a_file_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(packed, "MOST_BYTES", 100)
    with pytest.raises(ValueError, match="the limit is"):
        scenarios(EXAMPLES / "scenarios.csv")


def test_a_frame_read_with_the_wrong_separator_shows_its_columns():
    with pytest.raises(ValueError, match=r"asset is missing.*found are 'asset,spot,vol"):
        the_book(assets=pd.read_csv(EXAMPLES / "assets.csv", sep=";"))


def test_the_command_for_a_book(tmp_path, capsys):
    (tmp_path / "c.csv").write_text(";acme;Société B\nACME;1;\nSociété B;0,4;1\n", "utf-8")
    paths = [str(EXAMPLES / name) for name in ("positions.csv", "assets.csv")]
    flags = [f"--{name}={value}" for name, value in {**TERMS, "max-payoffs": 2e4, "rng": 1}.items()]
    assert main(["book", *paths, *flags, f"--correlation={tmp_path / 'c.csv'}", "--json"]) == 0
    result = mlsa.estimate(the_book(correlation=0.4), 0.995, max_payoffs=2e4, rng=1)
    assert json.loads(capsys.readouterr().out) == result.to_dict()


class Book(pd.DataFrame):
    pass


LOSSES = np.arange(100.0)
FORMS = {
    "dict": {"equity": LOSSES, "name": ["x"] * 100},
    "empty column and row": pd.DataFrame({"equity": [*LOSSES, None], "Unnamed: 1": np.nan}),
    "durations": pd.DataFrame({"equity": LOSSES, "term": dt.timedelta(3)}),
    "lazy": pl.LazyFrame({"equity": LOSSES}),
    "wide integers": pl.DataFrame({"equity": LOSSES, "n": pl.Series(range(100), dtype=pl.Int128)}),
    "subclass": Book({"equity": LOSSES}),
}


@pytest.mark.parametrize("name", FORMS)
def test_scenarios_in_any_form(name):
    result = mlsa.estimate(mlsa.Model(FORMS[name], exact=lambda y: y["equity"]), 0.99)
    assert (result.var, result.es) == pytest.approx((98, 99))


def test_a_series_keeps_its_labels():
    series = pd.Series(LOSSES, [f"s{at}" for at in range(100)])
    assert mlsa.estimate(mlsa.Model(series, exact=lambda y: y), 0.99).tail_rows == ["s99"]


@pytest.mark.parametrize("label", ["Total", 100])
def test_a_total_is_no_scenario(label):
    table = pd.DataFrame({"equity": [*LOSSES, LOSSES.sum()]}, [*range(100), label])
    with pytest.warns(mlsa.InputWarning, match="total"):
        assert len(scenarios(table)) == 100


def test_probabilities_and_masks_are_not_passed_over():
    with pytest.warns(mlsa.InputWarning, match="'Probability'"):
        scenarios(pl.DataFrame({"equity": LOSSES, "Probability": 0.01}))
    with pytest.raises(ValueError, match="masked value in row 100"):
        scenarios(np.ma.masked_equal([*LOSSES, 9999], 9999))
