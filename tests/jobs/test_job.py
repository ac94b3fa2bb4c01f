"""Jobs, in a program and through a folder."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from cases import Case
from job_runs import LOSSES, TRUTH, command, engine, finish, new_job
from judges import assert_covers, assert_holds
from nested import own_pair


@pytest.mark.parametrize("rounds", [2, 6])
def test_a_job_covers_within_its_rounds_and_budget(rounds):
    def covered(seed):
        requests = finish(job := new_job(max_rounds=rounds, rng=seed))
        seeds = np.concatenate([request.seeds for request in requests])
        assert len(requests) <= rounds
        assert len(set(seeds)) == len(seeds)
        assert 1 <= seeds.min() <= seeds.max() < 2**31
        assert 9500 < job.result().n_inner == sum(each.paths.sum() for each in requests) <= 10_000
        return Case(None, 0.95, *TRUTH).covered(job.result())

    assert_covers(map(covered, range(40)))


def test_a_job_goes_on_from_its_checkpoint(tmp_path):
    finish(whole := new_job())
    while (request := new_job(checkpoint=tmp_path / "job").ask()) is not None:
        means = engine(request.scenarios, request.paths, request.seeds)
        for _ in range(2):
            (job := new_job(checkpoint=tmp_path / "job", rng=None)).tell(request, means)
        assert job.result().converged == (job.ask() is None)
    assert job.result().to_dict() == whole.result().to_dict()
    with pytest.raises(mlsa.MlsaError, match="another max_payoffs"):
        new_job(checkpoint=tmp_path / "job", max_payoffs=999)


def test_what_is_refused_changes_nothing():
    job = new_job()
    first = job.ask()
    job.tell(first, means := engine(first.scenarios, first.paths, first.seeds))
    request, other = job.ask(), new_job(rng=2).ask()
    good = engine(request.scenarios, request.paths, request.seeds)
    for asked, told, message in (
        (request, good[:-1], "one number for each"),
        (request, np.where(good > 3, np.nan, good), "is nan"),
        (request, 100 - good, "values and not losses"),
        (first, means + 1, "in an earlier round"),
        (other, np.zeros(len(other)), "another job"),
    ):
        with pytest.raises(ValueError, match=message):
            job.tell(asked, told)
        assert job.ask().seeds.tolist() == request.seeds.tolist()


def test_an_engine_that_ignores_the_seeds_is_not_trusted():
    file = np.random.default_rng(1).standard_normal(10_000).cumsum()
    finish(job := new_job(), lambda losses, paths, _: losses + 2 * file[paths - 1] / paths)
    with pytest.warns(mlsa.ConvergenceWarning, match="its own seed"):
        assert not job.result().trusted


@pytest.fixture
def folder(tmp_path):
    names = ["=1+1", *(f"S{at}" for at in range(1, len(LOSSES)))]
    pd.DataFrame({"name": names, "x": LOSSES, "note": "@risk"}).to_csv(
        tmp_path / "s.csv", index=False
    )
    flags = "--scenarios", tmp_path / "s.csv", "--alpha", 0.95, "--max-payoffs", 6000, "--seed", 1
    assert command("start", tmp_path / "job", *flags, "--max-rounds", 3) == 0
    return tmp_path / "job"


def valued(folder, number):
    request = pd.read_csv(folder / f"request-{number}.csv")
    return request.assign(loss=engine(request["x"], request["paths"], request["seed"]))


def test_results_come_back_as_people_return_them(folder, tmp_path, capsys):
    results = valued(folder, 1)[["line", "loss"]].sample(frac=1, random_state=0)
    results[:50].to_excel(tmp_path / "a.xlsx", startrow=2, index=False)
    results[40:-7].to_csv(tmp_path / "b.csv", sep=";", decimal=",", index=False)
    assert command("tell", folder, tmp_path / "a.xlsx", tmp_path / "b.csv") == 0
    assert "7 lines that are still missing" in capsys.readouterr().out
    folder = shutil.move(folder, tmp_path / "elsewhere")
    for number in (1, 2, 3):
        assert set(valued(folder, number)["note"]) == {"'@risk"}
        valued(folder, number).to_csv(tmp_path / "c.csv", index=False)
        assert command("tell", folder, tmp_path / "c.csv") == 0
    assert command("tell", folder, tmp_path / "c.csv") == command("status", folder) == 0
    low, high = json.loads((folder / "result.json").read_text())["confidence_interval"]["es"]
    assert abs(TRUTH[1] - (low + high) / 2) < high - low


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda table: table.rename(columns={"loss": "PV"}), "no column named loss"),
        (lambda table: table.assign(loss=["NaN", *table["loss"][1:]]), "row 2: loss must be"),
        (lambda table: pd.concat([table, table[:1].assign(loss=9.5)]), "was told already"),
        (lambda table: table.assign(line=range(len(table))), "another job"),
    ],
)
def test_a_bad_file_changes_nothing(folder, spoil, message, capsys):
    before = (folder / "job.checkpoint").read_bytes()
    spoil(valued(folder, 1)).to_csv(folder / "bad.csv", index=False)
    assert command("tell", folder, folder / "bad.csv") == 2
    assert message in capsys.readouterr().err
    assert (folder / "job.checkpoint").read_bytes() == before


KILLED = """
import os, sys
from mlsa_rs._cli import main
steps, sync = iter(range(int(sys.argv[1]))), os.fsync
os.fsync = lambda file: os.kill(os.getpid(), 9) if next(steps, None) is None else sync(file)
main(sys.argv[2:])
"""


@pytest.mark.parametrize("survived", [0, 1, 3, 5])
def test_a_tell_that_is_killed_leaves_a_whole_job(folder, survived):
    """Each file is synced before its rename and its folder after, so these fall on either side."""
    valued(folder, 1).to_csv(folder / "done.csv", index=False)
    arguments = str(survived), "job", "tell", folder, folder / "done.csv"
    status = subprocess.run([sys.executable, "-c", KILLED, *arguments]).returncode
    # Windows cannot sync a folder, so it makes only half of those calls.
    assert status in ((0, 9) if sys.platform == "win32" else (-9,))
    assert command("tell", folder, folder / "done.csv") == 0
    assert (folder / "request-2.csv").exists()


def test_a_stored_job_of_version_1_goes_on(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "stored" / "job.checkpoint", tmp_path / "job")
    job = new_job(max_payoffs=3000, checkpoint=tmp_path / "job", rng=None)
    assert 0 < job.result().n_inner < 1000
    finish(job)
    assert_holds(job.result(), *TRUTH)


def test_a_stored_folder_of_version_1_goes_on(tmp_path):
    """It has two levels, weights, a proxy and two parts, and one of its two rounds is told."""
    folder = shutil.copytree(Path(__file__).parents[1] / "stored" / "job-folder", tmp_path / "job")
    told = valued(folder, 2)
    told.assign(a=2 * told["loss"], b=-told["loss"]).to_csv(folder / "done.csv", index=False)
    assert command("tell", folder, folder / "done.csv") == 0
    found = json.loads((folder / "result.json").read_text())["results"][1]
    assert found["es"] == pytest.approx(own_pair(LOSSES[:200], 0.8)[1], abs=0.3)
    assert found["contributions"]["es"] == pytest.approx([2 * found["es"], -found["es"]])
    assert found["diagnostics"]["proxy_error"]["es"]["low"] > 0
