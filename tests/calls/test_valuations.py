"""`Valuations`: their arguments, and their files."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest

import mlsa_rs as mlsa
from mlsa_rs._cli import main

RNG = np.random.default_rng(5)
FACTORS = pd.DataFrame(RNG.standard_normal((400, 2)), columns=["equity", "rate"])
LOSSES = FACTORS["equity"].to_numpy() + RNG.normal(0, 0.1, 400)
TABLE = FACTORS.assign(loss=LOSSES, se=0.1, n=50)


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.from_pandas, lambda it: dict(it.items())])
def test_named_columns_are_no_factors(kind):
    run = mlsa.Valuations(kind(TABLE), "loss", errors="SE", paths="n")
    plain = mlsa.Valuations(FACTORS.to_numpy(), LOSSES, errors=0.1, paths=50)
    assert mlsa.assess(run, 0.9).var == pytest.approx(mlsa.assess(plain, 0.9).var)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"means": LOSSES[1:]}, "each of the 400 scenarios"),
        ({"means": np.where(np.arange(400) == 7, np.nan, LOSSES)}, "missing or infinite in row 7"),
        ({"means": "losses"}, "no column"),
        ({"errors": -0.1}, "errors is -0.1"),
        ({"errors": "loss"}, "in use already"),
        ({"paths": 2.5}, "whole numbers"),
        ({"paths": 0}, "between 1"),
        ({"means": ["loss", "n"], "errors": "se"}, "not both"),
        ({"shared_paths": "no"}, "True or False"),
    ],
)
def test_bad_arguments(changes, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mlsa.Valuations(TABLE, **{"means": "loss"} | changes)


def test_a_result_that_was_left_among_the_factors_is_named():
    run = mlsa.Valuations(TABLE.drop(columns="n"), "loss", errors=0.1)
    with pytest.warns(mlsa.InputWarning, match="'se' is taken for a risk factor"):
        mlsa.assess(run, 0.9)


@pytest.mark.parametrize("replicates", [1, 3])
def test_a_saved_file_reads_back_whole(tmp_path, replicates):
    table = FACTORS.assign(paths=FACTORS["rate"], rating=np.resize(["=A1", "B", "+"], 400))
    numbers = {"paths": np.arange(400) + 2, "weights": np.linspace(1, 2, 400)}
    numbers |= {"errors": np.abs(LOSSES)} if replicates == 1 else {}
    means = LOSSES[:, None] + RNG.standard_normal((400, replicates))
    (saved := mlsa.Valuations(table, means, **numbers, shared_paths=True)).save(tmp_path / "a.csv")
    assert ",=A1" not in (tmp_path / "a.csv").read_text()
    again = mlsa.Valuations.read(tmp_path / "a.csv")
    for name in ("means", *numbers):
        assert getattr(again, name) == pytest.approx(getattr(saved, name), rel=1e-15)
    assert again.shared_paths
    assert again.scenarios["rating"].tolist() == table["rating"].tolist()
    assert list(again.scenarios) == list(table)


def test_version_1_of_the_format():
    run = mlsa.Valuations.read(Path(__file__).parents[1] / "stored" / "valuations-1.csv")
    assert [run.means.tolist(), run.paths.tolist()] == [[1.5, -0.25], [10, 400]]
    assert [run.errors.tolist(), run.weights.tolist()] == [[0.5, 0.125], [3, 1]]


@pytest.fixture
def files(tmp_path):
    """A firm's three files: own funds for losses, two titles for the key, and rows out of order."""
    keys, mixed = np.arange(1, 401), RNG.permutation(400)
    FACTORS.assign(Scenario=keys).set_index("Scenario").to_csv(tmp_path / "input.csv")
    results = pd.DataFrame({"Stress": keys, "Output": 100 - LOSSES}).iloc[mixed]
    results.to_csv(tmp_path / "result.csv", index=False, sep=";", decimal=",")
    pd.DataFrame({"Stress": keys, "Output": 0.1}).to_csv(tmp_path / "stderror.csv", index=False)
    (tmp_path / "base.csv").write_text("Stress,Output\n1,100\n")
    return [str(tmp_path / f"{name}.csv") for name in ("input", "result", "stderror", "base")]


@pytest.mark.parametrize(
    "flags", [[], ["--result", "Output", "--errors", "Output", "--key", "Scenario"]]
)
def test_a_firms_own_files(files, capsys, flags):
    assert main(["assess", *files[:3], "--base", files[3], "--alpha", "0.9", "--json", *flags]) == 0
    expected = mlsa.assess(mlsa.Valuations(FACTORS, LOSSES, errors=0.1), 0.9)
    assert json.loads(capsys.readouterr().out)["es"] == pytest.approx(expected.es, rel=1e-6)


def test_a_scenario_that_one_file_lacks_is_refused(files, capsys):
    Path(files[2]).write_text("".join(Path(files[2]).read_text().splitlines(True)[:-1]))
    assert main(["assess", *files[:3], "--alpha", "0.9"]) == 2
    assert "has no scenario 400" in capsys.readouterr().err


def test_a_job_keeps_its_own_copy_of_each_earlier_set(files, tmp_path, capsys):
    mlsa.Valuations(FACTORS, LOSSES, paths=5).save(saved := tmp_path / "saved.csv")
    folder, goal = str(tmp_path / "job"), ["--alpha", "0.9", "--max-payoffs", "8000", "--seed", "1"]
    earlier = ["--earlier", *files[:3], str(saved), "--result", "Output", "--base", "100"]
    assert not main(
        ["job", "start", folder, "--scenarios", files[0], *goal, *earlier, "--max-rounds", "1"]
    )
    saved.unlink()
    lines = pd.read_csv(f"{folder}/request-1.csv")
    noise = np.random.default_rng(0).standard_normal(len(lines)) / lines["paths"] ** 0.5
    lines["Output"] = 100 - lines["equity"] - noise
    lines[["line", "Output"]].to_csv(results := tmp_path / "results.csv", index=False)
    assert not main(["job", "tell", folder, str(results)])
    printed = capsys.readouterr().out
    assert "400 earlier valuations of set 2 explains" in printed
    assert "Are the earlier ones values" not in printed
    assert mlsa.Valuations.read(f"{folder}/valuations.csv").paths.sum() <= 8000


def test_a_file_with_only_a_header_is_refused(tmp_path):
    (file := tmp_path / "run.csv").write_text("Scenario,equity,loss\n")
    with pytest.raises(ValueError, match=r"run\.csv has no scenarios"):
        mlsa.Valuations.read(file)
