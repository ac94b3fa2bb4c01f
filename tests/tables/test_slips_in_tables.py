"""Tables whose numbers show a slip: keys, totals, repeats, failed rows and rows of paths."""

import bz2
import warnings
import zipfile

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
import slips
from mlsa_rs._cli import main
from mlsa_rs._tables import cells, valued

RNG = np.random.default_rng(11)
X, NOISE = RNG.standard_normal((2, 500))
RUN = pd.DataFrame({"Scenario": np.arange(1, 501), "x": X, "loss": X + NOISE})
read = mlsa.Valuations.read


@pytest.mark.parametrize(
    ("slip", "job"),
    [*((it, False) for it in slips.OF_A_RUN), *((it, True) for it in slips.OF_A_JOB)],
)
def test_a_seeded_slip_reads_like_the_clean_table(slip, job, tmp_path):
    assert all(
        slips.outcome(seed, slip, tmp_path, job=job).startswith("right") for seed in range(8)
    )


def test_true_sums_counters_and_flags_are_left_alone(tmp_path):
    assert {slips.outcome(seed, "none", tmp_path) for seed in range(60)} == {"right"}


def test_files_that_pair_up_in_two_ways_or_only_in_part_are_refused():
    first = RUN[["Scenario", "x"]].assign(Batch=RUN["Scenario"] * 7 % 503)
    second = RUN[["Scenario", "loss"]].assign(Batch=first["Batch"].to_numpy()[::-1])[::-1]
    with pytest.raises(ValueError, match=r"one way by Scenario.*another by Batch"):
        read([first, second])
    with pytest.raises(ValueError, match="has no Outer 500"):
        read(
            [
                RUN.iloc[:, :2].rename(columns={"Scenario": "Outer"}),
                RUN[["loss"]].assign(Outer=range(500)),
            ]
        )


def test_failed_rows_are_named_and_a_rating_with_a_value_of_zero_is_kept():
    failed = RUN["Scenario"] % 100 == 7
    funds = RUN.assign(OwnFunds=np.where(failed, 0, 1250 - RUN["loss"])).drop(columns="loss")
    with pytest.warns(mlsa.InputWarning, match=r"5 of the 500 rows have Etat KO.*7, 107, 207"):
        run = read(funds.assign(Etat=np.where(failed, "KO", "fini")), "OwnFunds", base=1250)
    assert run.means == pytest.approx(RUN["loss"][~failed])
    rated = funds.assign(rating=np.where(failed, "D", np.where(X > 0, "A", "BB")))
    with pytest.warns(mlsa.InputWarning, match="exactly zero.*count as they are"):
        assert read(rated, "OwnFunds", base=1250).means.max() == 1250


def test_items_with_no_total_are_refused_until_they_are_summed():
    cube = pd.concat([RUN.assign(Trade="swap"), RUN.assign(Trade="cap", loss=3 + X**2)])
    for key in (None, "Scenario"):
        with pytest.raises(ValueError, match=r"only 500 scenarios.*sum_by='Scenario'"):
            read(cube, key=key)
    run = read(cube, sum_by="scenario", errors=1.0)
    assert run.means == pytest.approx(RUN["loss"] + 3 + X**2)
    assert run.errors == pytest.approx(2**0.5)
    assert run.scenarios["x"].tolist() == X.tolist()


def test_subtotals_and_a_total_are_not_added_to_their_items():
    a, b, c, d = RNG.standard_normal((4, 500))
    items = {"a": a, "b": b, "desk 1": a + b, "c": c, "d": d, "desk 2": c + d}
    for more in ({}, {"firm": a + b + c + d}):
        cube = pd.concat([RUN.assign(Book=name, loss=it) for name, it in (items | more).items()])
        with pytest.warns(mlsa.InputWarning, match="total"):
            assert read(cube, sum_by="Scenario").means == pytest.approx(a + b + c + d)


def test_the_events_of_a_year_are_added_up(tmp_path, capsys):
    years, losses = np.arange(3000) % 1000 + 1, RNG.lognormal(size=3000)
    events = pd.DataFrame({"event_id": range(3000), "loss": losses, "year": years})
    events.to_csv(file := tmp_path / "events.csv", index=False)
    with pytest.warns(mlsa.InputWarning, match="sum_by='year'"):
        read(file)
    with pytest.warns(mlsa.InputWarning, match="1 values of year have no row"):
        read(events[years != 5], sum_by="year")
    assert main(["assess", str(file), "--sum-by", "year", "--errors", "0", "--alpha", "0.9"]) == 0
    assert f"{np.sort(losses.reshape(3, -1).sum(axis=0))[-101]:.6g}" in capsys.readouterr().out


def test_unequal_numbers_of_paths_give_each_mean_its_error():
    rows = RUN.loc[RUN.index.repeat(2 + RUN.index % 3)]
    rows = rows.assign(
        Inner=rows.groupby("Scenario").cumcount(), loss=RNG.standard_normal(len(rows))
    )
    with pytest.warns(mlsa.InputWarning, match="replicates"):
        run = read(rows, key="Scenario")
    assert run.paths[:4].tolist() == [2, 3, 4, 2]
    assert run.errors == pytest.approx(rows.groupby("Scenario")["loss"].sem())


def test_a_frame_in_memory_keeps_its_repeats_and_a_resample_is_no_slip():
    with pytest.warns(mlsa.InputWarning, match="100 rows repeat.*All of them count"):
        assert len(mlsa.Valuations(pd.concat([RUN, RUN[:100]]), "loss")) == 600
    assert len(read(RUN.sample(500, replace=True, random_state=1))) == 500


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"p": np.exp(X) / np.exp(X).sum()}, {}, "'p', which is taken for a risk factor"),
        ({"frequency": np.exp(X)}, {}, "'frequency'"),
        ({"w": 3 * np.exp(X) / np.exp(X).sum()}, {"weights": "w"}, "sum to 3"),
        ({"PnL": X}, {"means": "PnL"}, "a base of 0"),
        ({"OwnFunds": X}, {"means": "OwnFunds"}, "today's value as the base"),
    ],
)
def test_columns_that_are_probably_something_else_get_a_hint(columns, options, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mlsa.assess(read(RUN.assign(**columns), errors=1.0, **options), 0.9)
    assert any(message in str(it.message) for it in caught)


def test_keys_that_parquet_stores_as_a_range(tmp_path):
    frame = pd.DataFrame({"x": X[:9]}, pd.RangeIndex(1001, 1019, 2, name="Scenario"))
    frame.to_parquet(tmp_path / "s.parquet")
    assert mlsa.read_scenarios(tmp_path / "s.parquet", key="Scenario").equals(frame)


@pytest.mark.parametrize(
    "steps",
    [
        ["Dec-26", "Jan-27", "Apr-27"],
        ["Q4 2026", "Q1 2027", "Q2 2027"],
        ["12/2026", "01/2027", "10/2027"],
        ["2026M12", "2027M2", "2027M10"],
        ["31/12/98", "31/12/99", "31/12/01"],
    ],
)
def test_steps_come_in_order_of_time(steps):
    table = pd.DataFrame({"Trial": [1] * 3 + [2] * 3, "t": steps * 2, "x": range(6)}).sort_values(
        "t"
    )
    assert mlsa.read_scenarios(table, key="Trial", step="t").loc[1].tolist() == [0, 1, 2]
    assert mlsa.read_scenarios(table, key="Trial", step="t", at=steps[1])["x"].tolist() == [1, 4]


def test_a_label_with_two_numbers_is_no_date():
    assert cells.dates("Market 5 12") == {}


def test_todays_value_may_stand_once_for_all_trials():
    cube = {"Date": [0, 1, 1, 1, 2, 2, 2], "Sample": [0, 1, 2, 3, 1, 2, 3], "Value": range(10, 17)}
    options = {"key": "Sample", "step": "Date"}
    assert mlsa.read_scenarios(cube, at=1, **options)["Value"].to_dict() == {1: 11, 2: 12, 3: 13}
    assert mlsa.read_scenarios(cube, **options).loc[2].tolist() == [10, 12, 15]


def test_a_saved_file_with_numbers_for_titles_and_a_mixed_code(tmp_path):
    table = pd.DataFrame(RNG.standard_normal((40, 5)), columns=["1", "2", "5", "10", "1.5"])
    table["grade"] = ["1", "2", "3", "D"] * 10
    mlsa.Valuations(table, X[:40]).save(tmp_path / "run.csv")
    assert read(tmp_path / "run.csv").scenarios.to_dict("list") == table.to_dict("list")


@pytest.mark.skipif(np.__version__ < "2", reason="that type came with NumPy 2")
def test_text_of_numpys_own_string_type_is_saved_as_text():
    assert b"'=1+1" in valued.as_csv(["a"], [np.array(["=1+1"], np.dtypes.StringDType())])


@pytest.mark.parametrize(
    "content", [b"PAR1,loss\n1.5,2\n2.5,4\n", bz2.compress(b"PAR1,loss\n1.5,2\n2.5,4\n", 1)]
)
def test_a_file_is_not_taken_for_another_kind(content, tmp_path):
    (tmp_path / "file").write_bytes(content)
    assert read(tmp_path / "file").means.tolist() == [2, 4]


def deflate64(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("a.csv", "x,loss\n1,2\n")
        archive.filelist[0].compress_type = 9


def elsewhere(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr("book/workbook.xml", "")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (deflate64, "Deflate64"),
        (elsewhere, "not in the folder xl"),
        (b"<html><table><tr><td>1</td></tr></table></html>", "web page"),
        (
            b"Book,PnL\n" + (b"Rates," + b";".join([b"1.5"] * 250) + b"\n") * 5,
            "list of 250 numbers",
        ),
        (b"x,loss\n%,EUR\n1.5,2\n2.5,4\n3.5,1\n", "row of units"),
        ("x,name,loss\n1,\u0164,2\n2,\u0165,3\n".encode("cp1250"), "Save it as UTF-8"),
    ],
    ids=lambda it: it if isinstance(it, str) else "",
)
def test_a_file_that_is_refused_gets_its_true_cause(content, cause, tmp_path):
    content(tmp_path / "a.xls") if callable(content) else (tmp_path / "a.xls").write_bytes(content)
    with pytest.raises(ValueError, match=cause):
        read(tmp_path / "a.xls")


@pytest.mark.parametrize(
    "name", ["Z\u0142oty".encode("cp1250"), "Z\xfcrich".encode() + b" \xe9"], ids=["1250", "stray"]
)
def test_text_that_comes_out_garbled_is_warned_of(name, tmp_path):
    (tmp_path / "a.csv").write_bytes(b"x,name,loss\n1," + name + b",2\n2,b,3\n")
    with pytest.warns(mlsa.InputWarning, match="another encoding, or a stray byte"):
        read(tmp_path / "a.csv")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8", "utf-16", "utf-16-be", "utf-32"])
def test_western_names_in_any_encoding_even_far_down(encoding, tmp_path):
    names = ["a"] * 3000 + ["Espa\xf1a", "\xa3", "Herm\xe8s", "\u20ac"]
    table = pd.DataFrame({"x": np.linspace(0, 1, 3004) ** 2, "name": names})
    table.to_csv(tmp_path / "a.csv", index=False, encoding=encoding)
    assert mlsa.read_scenarios(tmp_path / "a.csv")["name"].tolist() == names


def test_a_mask_from_outer_is_not_dropped():
    model = mlsa.Model(lambda rng, n: np.ma.masked_less(rng.random(n), 0.9), exact=lambda y: y)
    with pytest.raises(mlsa.ModelError, match="masked"):
        mlsa.estimate(model, 0.9, rng=1)


@pytest.mark.parametrize("outer", [1e200 * X, lambda rng, n: 1e200 * rng.standard_normal(n)])
def test_factors_whose_squares_overflow_are_refused(outer):
    model = mlsa.Model(outer, lambda rng, y, k: rng.normal(y[:, None] / 1e200, 1, (len(y), k)))
    with pytest.raises((ValueError, mlsa.ModelError), match="limit is 1e100"):
        mlsa.estimate(model, 0.9, max_payoffs=10_000, rng=1)
