"""Scenario files as generators write them."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mlsa_rs as mlsa
from job_runs import command
from mlsa_rs._tables import packed

TRIALS, MONTHS = np.arange(1, 41), [0, 6, 12]
VALUES = {
    name: np.random.default_rng(at).normal(50, 20, (40, 3))
    for at, name in enumerate(["Equity", "Rate"])
}
LONG = pd.DataFrame(
    {
        "Trial": TRIALS.repeat(3),
        "Month": MONTHS * 40,
        **{name: it.ravel() for name, it in VALUES.items()},
    }
)
TALL = LONG.melt(["Trial", "Month"], var_name="Variable")
ACROSS = TALL.pivot(index=["Trial", "Variable"], columns="Month", values="value").reset_index()
BY_STEP = {"key": "Trial", "step": "Month"}
LAYOUTS = {
    "a row for each step": (LONG, BY_STEP),
    "shuffled": (LONG.sample(frac=1, random_state=0), BY_STEP),
    "a row for each step and variable": (TALL, {**BY_STEP, "variable": "Variable"}),
    "time across": (ACROSS, {"key": "trial", "variable": "variable"}),
}


def csv(path, table, **options):
    table.to_csv(path, index=False, **options)


def in_a_zip(path, table):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("out/esg.csv", table.to_csv(index=False))
        archive.writestr("__MACOSX/out/._esg.csv", "\0")


SAVERS = {
    "csv": csv,
    "european": lambda path, table: csv(path, table, sep=";", decimal=",", encoding="utf-16"),
    "spaces": lambda path, table: path.write_text(
        table.to_string(index=False, float_format="%.15f")
    ),
    "titled": lambda path, table: path.write_text(
        f"ESG run\nTrial,40\n\n{table.to_csv(index=False)}\n\n"
    ),
    "gzip": lambda path, table: csv(path, table, compression="gzip"),
    "zip": in_a_zip,
    "parquet": lambda path, table: table.rename(columns=str).to_parquet(path, index=False),
    "xlsx": lambda path, table: table.to_excel(path, index=False, startrow=2, engine="openpyxl"),
    "ods": lambda path, table: table.to_excel(path, index=False, engine="odf"),
}


def assert_read(frame, months):
    assert frame.index.tolist() == TRIALS.tolist()
    names = [f"{name}[{month}]" for name in VALUES for month in months] if months[1:] else [*VALUES]
    assert frame.columns.tolist() == names
    wanted = np.hstack([it[:, [MONTHS.index(month) for month in months]] for it in VALUES.values()])
    assert frame.to_numpy() == pytest.approx(wanted, rel=1e-13)


@pytest.mark.parametrize("saver", SAVERS)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_in_every_kind_of_file(layout, saver, tmp_path):
    table, options = LAYOUTS[layout]
    SAVERS[saver](path := tmp_path / f"esg.{saver}", table)
    assert_read(mlsa.read_scenarios(path, **options, at=12), [12])
    assert_read(mlsa.read_scenarios(path, **options, at=[12, 0]), [0, 12])
    assert_read(mlsa.read_scenarios(path, **options), MONTHS)
    assert list(mlsa.read_scenarios(path, **options, at=6, columns=["rate"])) == ["Rate"]


def test_the_names_of_rows_as_r_writes_them(tmp_path):
    LONG[["Equity", "Rate"]].set_axis(LONG.index + 1).to_csv(tmp_path / "file", index_label=False)
    assert mlsa.read_scenarios(tmp_path / "file")["Equity"].tolist() == LONG["Equity"].tolist()


@pytest.mark.parametrize(
    "table", [pl.from_pandas(LONG), LONG.set_index(["Trial", "Month"]), LONG.to_dict("list")]
)
def test_a_table_in_memory(table):
    assert_read(mlsa.read_scenarios(table, **BY_STEP), MONTHS)


@pytest.mark.parametrize(
    ("labels", "at"),
    [
        (["2026-12-31", "2027-06-30", "2027-12-31"], pd.Timestamp("2027-12-31")),
        (["31/12/2026", "30/06/2027", "31/12/2027"], "2027-12-31"),
        (["0.0000", "0.0417", "0.0833"], 1 / 12),
        (["M0", "M6", "M12"], 12),
        (["0M", "6M", "1Y"], "1Y"),
    ],
)
def test_steps_of_any_kind(labels, at, tmp_path):
    table = LONG.assign(Month=labels * 40).rename(columns={"Month": "#Date"})[::-1]
    csv(tmp_path / "file", table[["#Date", "Trial", "Equity", "Rate"]])
    assert_read(mlsa.read_scenarios(tmp_path / "file", key="Trial", step="Date", at=at), [12])
    every = mlsa.read_scenarios(tmp_path / "file", key="Trial", step="Date")
    assert every.to_numpy()[:, :3].tolist() == VALUES["Equity"].tolist()


def test_a_file_for_each_variable(tmp_path):
    for name, values in VALUES.items():
        table = pd.DataFrame(values, pd.Index(TRIALS, name="Trial"), MONTHS)
        table[:: 1 if name == "Equity" else -1].to_csv(tmp_path / f"{name}.csv")
        csv(
            tmp_path / f"{name}.long",
            LONG[["Trial", "Month", name]].rename(columns={name: "Value"}),
        )
        np.savetxt(tmp_path / f"{name}.txt", values[:, 2])
    across, long, bare = (
        [tmp_path / f"{name}.{end}" for name in VALUES] for end in ("csv", "long", "txt")
    )
    assert_read(mlsa.read_scenarios(across, key="Trial"), MONTHS)
    assert_read(
        mlsa.read_scenarios(dict(zip(VALUES, across, strict=True)), key="Trial", at=12), [12]
    )
    assert_read(mlsa.read_scenarios(across, at=12).drop(columns="Trial"), [12])
    assert_read(mlsa.read_scenarios(long, **BY_STEP, at=12), [12])
    with pytest.warns(mlsa.InputWarning, match="no header"):
        assert_read(mlsa.read_scenarios(bare), [12])
    flags = [word for path in across for word in ("--scenarios", path)]
    assert (
        command(
            "start",
            tmp_path / "job",
            *flags,
            "--key",
            "Trial",
            "--at",
            12,
            "--alpha",
            0.9,
            "--max-payoffs",
            900,
        )
        == 0
    )
    request = pd.read_csv(tmp_path / "job" / "request-1.csv")
    assert request["Rate"].tolist() == pytest.approx(VALUES["Rate"][request["Trial"] - 1, 2])


def test_files_with_other_trials_are_put_together_and_a_weight_stays_one_column():
    table = LONG.assign(Weight=LONG["Trial"] / 820)
    frame = mlsa.read_scenarios([table[:60], table[60:]], **BY_STEP)
    assert frame.pop("Weight").tolist() == (TRIALS / 820).tolist()
    assert_read(frame, MONTHS)


def test_a_long_file_with_no_header(tmp_path):
    csv(tmp_path / "file", LONG, header=False)
    frame = mlsa.read_scenarios(tmp_path / "file", key=0, step=1, at=12)
    assert_read(frame.set_axis([*VALUES], axis=1), [12])


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (LONG.drop(index=4), BY_STEP, "no row for Trial 2, Month 6"),
        (LONG.loc[[*LONG.index, 4]], BY_STEP, "Trial 2, Month 6 comes twice, in rows 6 and 122"),
        (
            LONG.assign(Trial=LONG["Trial"].mask(LONG.index == 4)),
            BY_STEP,
            "row 6: its Trial or Month",
        ),
        (
            LONG.assign(Rate=LONG["Rate"].mask(LONG.index == 5)),
            BY_STEP,
            r"row 2, column 'Rate\[12\]'",
        ),
        (LONG, {"key": "Trial"}, "name it in step="),
        (LONG, {**BY_STEP, "at": 7}, "no step '7'. It has 0, 6, 12"),
        (LONG, {"key": "Sim", "step": "Month"}, "key='Sim' is no column"),
        (LONG, {**BY_STEP, "columns": ["FX"]}, "columns has 'FX'"),
        (LONG[::3], {"key": "Trial", "step": "Time"}, "step='Time' is no column"),
    ],
)
def test_what_is_wrong_is_refused_with_its_place(source, options, message, tmp_path):
    csv(tmp_path / "file", source)
    with pytest.raises(ValueError, match=message):
        mlsa.read_scenarios(tmp_path / "file", **options)


def test_files_that_do_not_fit_together_are_refused():
    equity, rate = (LONG[::3][["Trial", name]] for name in VALUES)
    with pytest.raises(ValueError, match="table 2 has no scenario 40"):
        mlsa.read_scenarios([equity, rate[:-1]], key="Trial")
    with pytest.raises(ValueError, match="row by row"):
        mlsa.read_scenarios([equity[["Equity"]], rate[["Rate"]][:-1]])


@pytest.mark.parametrize(
    ("table", "call"),
    [
        (LONG, "key='Trial', step='Month'"),
        (pl.from_pandas(TALL), "key='Trial', step='Month', variable='Variable'"),
        (ACROSS, "key='Trial', variable='Variable'"),
        (LONG.set_index(["Trial", "Month"]), "key='Trial', step='Month'"),
        (LONG.rename(columns={"Trial": "n", "Month": "k"}), "key='n', step='k'"),
    ],
)
def test_a_long_table_passed_as_it_is_gets_the_call_to_make(table, call, tmp_path):
    with pytest.warns(mlsa.InputWarning, match=call):
        model = mlsa.Model(table, exact=lambda y: np.arange(len(y)))
    (result := mlsa.estimate(model, 0.9)).report(tmp_path / "report.html")
    assert call in result.to_dict()["input_warnings"][0]
    assert call in str(result)
    assert "looks like a long table" in (tmp_path / "report.html").read_text("utf-8")


def test_a_grid_of_shocks_is_not_taken_for_a_long_table():
    grid = {"equity": np.linspace(-1, 1, 41).repeat(5), "rate": np.tile(np.arange(5), 41)}
    assert len(mlsa.Model(grid, exact=len).outer) == 205


@pytest.mark.parametrize("first", ["Scenario", "Nr", ""])
def test_a_header_of_tenors(first, tmp_path):
    table = pd.DataFrame(VALUES["Rate"], TRIALS, ["0.25", "0.5", "10"])
    table.to_csv(tmp_path / "file", index_label=first, index=bool(first))
    assert mlsa.Model(tmp_path / "file", exact=len).outer["0.5"].tolist() == table["0.5"].tolist()


def test_labels_and_dates_of_any_kind(tmp_path):
    table = pd.DataFrame(
        {"name": [f"s{at}" for at in TRIALS], "self": "x", "day": pd.Timestamp("2026-12-24")}
    )
    table.assign(x=-TRIALS * 1.5).to_excel(tmp_path / "s.xlsx", index=False)
    result = mlsa.estimate(mlsa.Model(tmp_path / "s.xlsx", exact=lambda y: y["x"]), 0.95)
    assert result.var == -4.5


def test_a_label_is_not_taken_for_a_missing_figure(tmp_path):
    series = pd.Series(-TRIALS, ["nan", *map(str, TRIALS[1:])])
    mlsa.estimate(mlsa.Model(series, exact=lambda y: y), 0.95).report(tmp_path / "report.html")
    assert '<th scope="row">nan</th>' in (tmp_path / "report.html").read_text("utf-8")


def test_stray_quotes_do_not_swallow_rows(tmp_path):
    lines = [f"{chr(34) * (at in (300, 600))}s{at},{at}.5" for at in range(1000)]
    (tmp_path / "file").write_text("\n".join(["name,x", *lines]))
    with pytest.raises(ValueError, match="quotation mark is not closed in row 302"):
        mlsa.read_scenarios(tmp_path / "file")


def test_small_numbers_keep_their_last_digits(tmp_path):
    csv(tmp_path / "file", table := pd.DataFrame({"a": 1e-5 * VALUES["Rate"][:, 0], "b": 0.5}))
    assert mlsa.read_scenarios(tmp_path / "file")["a"].tolist() == table["a"].tolist()


@pytest.mark.parametrize("saver", ["gzip", "zip", "parquet", "xlsx"])
def test_the_limit_is_on_what_a_file_unpacks_to(saver, tmp_path, monkeypatch):
    SAVERS[saver](path := tmp_path / f"s.{saver}", pd.DataFrame({"a": np.full(9000, 0.123456789)}))
    monkeypatch.setattr(packed, "MOST_BYTES", 70_000)
    assert path.stat().st_size < 70_000
    with pytest.raises(ValueError, match="once unpacked"):
        mlsa.read_scenarios(path)


def test_a_packed_file_that_is_cut_short(tmp_path):
    (tmp_path / "file").write_bytes(gzip.compress(LONG.to_csv().encode())[:-200])
    with pytest.raises(ValueError, match="cut short"):
        mlsa.read_scenarios(tmp_path / "file")


@pytest.mark.parametrize("title", ["PeriodWeight", "sample_weight", "Probability (%)"])
def test_weights_by_other_names_are_warned_of(title):
    with pytest.warns(mlsa.InputWarning, match="pass weights="):
        mlsa.Model({"x": TRIALS, title: TRIALS / 820}, exact=len)


def test_probabilities_that_fall_short_of_one_are_warned_of():
    with pytest.warns(mlsa.InputWarning, match="sum to 0.2.* weight 0.8"):
        mlsa.Model(TRIALS, exact=len, weights=np.full(40, 0.005))
