"""What people do in a job: other units, wrong files, results typed in, and second thoughts."""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from habits import PAYOFFS
from job_runs import LOSSES, TRUTH, command, engine, finish, new_job
from judges import assert_holds
from mlsa_rs import _files
from mlsa_rs._inference import agreement
from mlsa_rs._jobs.folder import Folder as Stored

SLIPS = {
    "thousands": lambda means: means / 1000,
    "twice": lambda means: 2 * means,
    "half": lambda means: means / 2,
    "gains": lambda means: -means,
    "values": lambda means: 10 - means,
    "shifted": lambda means: means + 2,
    "zeros": lambda means: 0 * means,
    "sorted": np.sort,
    "a row down": lambda means: np.roll(means, 1),
}


def full_disk(path, data, write=_files.replace_file):
    if path.suffix == ".csv":
        raise OSError(28, "No space left on device")
    write(path, data)


def means_of(request):
    return engine(request.scenarios, request.paths, request.seeds)


@pytest.mark.parametrize("name", SLIPS)
def test_a_round_that_does_not_agree_is_refused_whichever_it_is(name):
    job = new_job(max_payoffs=30_000)
    job.tell(request := job.ask(), means_of(request))
    while (request := job.ask()) is not None:
        with pytest.raises(ValueError, match="do not agree"):
            job.tell(request, SLIPS[name](means_of(request)))
        job.tell(request, means_of(request))
    assert "rounds agree" in [check.name for check in job.result().diagnostics.checks]
    assert_holds(job.result(), *TRUTH)


@pytest.mark.parametrize(
    "loss", [lambda y: y + 1000 * np.maximum(y - 2.8, 0), lambda y: y + 500 * (y > 2.6)]
)
def test_right_means_of_a_loss_that_the_proxy_does_not_expect_are_taken(loss):
    for seed in range(6):
        job = mlsa.Job(LOSSES, 0.995, max_payoffs=10_000, rng=seed)
        assert len(finish(job, lambda y, *rest: engine(loss(y), *rest))) > 2


@pytest.mark.parametrize("name", PAYOFFS)
def test_exchangeable_means_of_any_law_agree(name):
    rng, sides = np.random.default_rng(4), np.repeat([-1.0, 1], 30)
    means = PAYOFFS[name](rng, (1000, 60, 3)) * (2 + sides[:, None])
    chances = np.array(
        [agreement.chance(agreement.Anchors(it[:, 1:], sides), it[:, 0]) for it in means]
    )
    assert (chances >= agreement.ROUND_FALSE_ALARM).all()
    assert 0.001 < np.mean(chances < 0.1) < 0.8, "eight sides, each of which has that bound"


def test_accept_takes_a_slip_and_the_result_says_so():
    job = new_job()
    job.tell(request := job.ask(), means_of(request))
    job.tell(request := job.ask(), 3 * means_of(request), accept=True)
    finish(job)
    with pytest.warns(mlsa.ConvergenceWarning, match="request 2 were accepted"):
        assert not job.result().trusted


def test_undo_leads_to_the_result_that_a_clean_job_has(tmp_path):
    finish(clean := new_job())
    job = new_job(checkpoint=tmp_path / "job")
    with pytest.raises(mlsa.MlsaError, match="no tell"):
        job.undo()
    job.tell(first := job.ask(), np.abs(means_of(first)) / 1000)
    with pytest.raises(ValueError, match="undo"):
        job.tell(stale := job.ask(), means_of(stale))
    new_job(checkpoint=tmp_path / "job").undo()
    job.tell(first, means_of(first))
    with pytest.raises(ValueError, match="undo took back"):
        job.tell(stale, means_of(stale))
    requests = finish(job)
    assert job.result().to_dict() == clean.result().to_dict()
    for _ in requests[-2:]:
        job.undo()
    for request in requests[-2:]:
        job.tell(request, means_of(request))
    assert job.result().to_dict() == clean.result().to_dict()


class Folder:
    def __init__(self, place, table, *flags):
        self.path, self.file = place / "job", place / "results.csv"
        pd.DataFrame(table).to_csv(place / "s.csv", index=False)
        goal = "--alpha", 0.95, "--max-payoffs", 6000, "--seed", 1, "--max-rounds", 3
        assert command("start", self.path, "--scenarios", place / "s.csv", *goal, *flags) == 0

    def valued(self, number=1):
        request = pd.read_csv(self.path / f"request-{number}.csv")
        noise = [np.random.default_rng(seed).normal() for seed in request["seed"]]
        return request.assign(mean=LOSSES[request["row"] - 1] + noise / np.sqrt(request["paths"]))

    def tell(self, table, *flags):
        table.to_csv(self.file, index=False)
        return command("tell", self.path, self.file, *flags)

    def told(self):
        """The means of the requests that are over."""
        return Stored.at(self.path).job._ledger.past

    def assert_took(self, table):
        assert self.told() == pytest.approx(table["mean"].to_numpy(), rel=1e-5, abs=1e-6)


@pytest.fixture
def folder(tmp_path):
    return Folder(tmp_path, {"x": LOSSES}, "--result", "mean")


def test_values_with_a_base_and_a_fixed_number_of_paths(tmp_path, capsys):
    folder = Folder(tmp_path, {"x": LOSSES}, "--result", "Own Funds", "--base", 100, "--paths", 5)
    assert folder.tell(folder.valued().assign(paths=10, own_funds=1)) == 2
    assert "--paths 10" in capsys.readouterr().err
    for number in (1, 2, 3):
        table = folder.valued(number)
        assert set(table["paths"]) == {5}
        assert folder.tell(table.assign(own_funds=100 - table["mean"], seconds=0.5)) == 0
    assert "not used: mean, seconds" in capsys.readouterr().err
    result = json.loads((folder.path / "result.json").read_text())
    assert result["ignored_inputs"] == ["results: mean", "results: seconds"]
    assert result["es"] == pytest.approx(TRUTH[1], abs=0.1)


def by_trade(table):
    shares = {"swap": 3.0, "cap": -1.5, "floor": -0.5}
    rows = [table.assign(trade=name, mean=it * table["mean"]) for name, it in shares.items()]
    return pd.concat(rows)[["line", "trade", "mean"]].sample(frac=1, random_state=0)


def test_a_row_for_each_trade_is_summed_and_a_missing_trade_is_asked_for(folder, capsys):
    rows = by_trade(table := folder.valued())
    assert folder.tell(rows.rename(columns={"trade": "path"})) == 2
    assert folder.tell(rows[1:]) == 0
    assert "the 1 lines that are still missing" in capsys.readouterr().out
    assert folder.tell(pd.concat([rows, table[["line", "mean"]].assign(trade="Total")])) == 0
    folder.assert_took(table)


def test_a_row_for_each_part_with_a_base_for_each(tmp_path):
    flags = (
        "--parts",
        "swap",
        "cap",
        "floor",
        "--result",
        "mean",
        "--base",
        5,
        "--base",
        0,
        "--base",
        1,
    )
    folder = Folder(tmp_path, {"x": LOSSES}, *flags)
    for number in (1, 2, 3):
        rows = by_trade(folder.valued(number))
        rows["mean"] = rows["trade"].map({"swap": 5, "cap": 0, "floor": 1}) - rows["mean"]
        assert folder.tell(rows) == 0
    result = json.loads((folder.path / "result.json").read_text())
    assert result["contributions"]["es"] == pytest.approx(result["es"] * np.array([3, -1.5, -0.5]))


@pytest.mark.parametrize(
    ("title", "good", "bad"),
    [
        ("status", "OK", "FAILED"),
        ("Run Status", "Normal", "Diverged"),
        ("success", True, False),
        ("exit_code", 0, 137),
        ("error", None, "out of memory"),
        ("comment", None, "solver failed"),
    ],
)
def test_failed_lines_are_asked_for_again(folder, title, good, bad):
    table = folder.valued()
    fails = table["line"] % 20 == 0
    marked = {"mean": table["mean"].mask(fails, 0), title: [bad if it else good for it in fails]}
    assert folder.tell(table.assign(**marked)) == 0
    assert folder.valued()["line"].tolist() == table["line"][fails].tolist()
    assert folder.tell(folder.valued().assign(**{title: good})) == 0
    folder.assert_took(table)


def test_a_column_of_the_scenarios_is_never_the_result(tmp_path, capsys):
    folder = Folder(tmp_path, {"loss": LOSSES + 0.5})
    table = folder.valued()
    assert folder.tell(table.round(4)) == 2
    assert "scenarios' own values" in capsys.readouterr().err
    assert folder.tell(table.rename(columns={"mean": "mean_loss"})) == 0
    folder.assert_took(table)


@pytest.mark.parametrize(
    "options",
    [
        {"header": "line,mean", "delimiter": ","},
        {"header": "line mean", "fmt": "%g"},
        {"header": "line,mean", "fmt": "%g"},
        {"fmt": "%12.6f"},
    ],
)
def test_results_as_numpy_saves_them(folder, options):
    np.savetxt(folder.file, (table := folder.valued())[["line", "mean"]], **options)
    assert command("tell", folder.path, folder.file) == 0
    folder.assert_took(table)


@pytest.mark.parametrize("header", ["line,mean", "line,mean,"])
@pytest.mark.parametrize("at", [3, 400])
def test_a_row_wider_than_its_header_is_refused(folder, header, at, capsys):
    lines = [f"{line},1.5" for line in folder.valued()["line"]]
    lines[at] = lines[at].replace(",1.5", ",-22,745.08")
    folder.file.write_text("\n".join([header, *lines, ""]))
    assert command("tell", folder.path, folder.file) == 2
    assert f"row {at + 2} has more cells" in capsys.readouterr().err


def test_a_file_that_is_cut_off_and_a_line_that_is_corrected(folder, capsys):
    table = folder.valued()[["line", "mean"]]
    folder.file.write_text(
        table.assign(mean=[9.87654321012345, *table["mean"][1:]]).to_csv(index=False)[:-14]
    )
    assert command("tell", folder.path, folder.file) == 0
    assert "cut off" in capsys.readouterr().err
    assert folder.tell(table) == 0
    assert "1 lines were told before" in capsys.readouterr().err
    folder.assert_took(table)


def test_one_of_several_files_in_another_unit_is_refused(folder, tmp_path):
    folder.tell(folder.valued())
    table, names = folder.valued(2), [tmp_path / f"{at}.csv" for at in range(3)]
    for name, rows in zip(names, np.array_split(table.index, 3), strict=True):
        table.loc[rows].assign(mean=table["mean"] * (1000 if name == names[1] else 1)).to_csv(
            name, index=False
        )
    assert command("tell", folder.path, *names) == 2


def test_what_a_person_typed_is_never_overwritten(folder, capsys):
    table, request = folder.valued(), folder.path / "request-1.csv"
    table.assign(mean=table["mean"].mask(table.index > 99)).to_csv(request, index=False)
    typed = request.read_bytes()
    assert command("status", folder.path) == command("tell", folder.path, request) == 0
    said = capsys.readouterr().out
    assert "request-1-2.csv" in said
    assert "Of request 1, 100 of the" in said
    assert folder.tell(table) == 0
    (second := folder.path / "request-2.csv").write_text(kept := second.read_text() + "my note\n")
    assert command("undo", folder.path) == folder.tell(table.assign(mean=table["mean"] ** 2)) == 0
    assert (request.read_bytes(), second.read_text()) == (typed, kept)


def test_undo_takes_back_a_finished_job(folder):
    for number in (1, 2, 3):
        folder.tell(folder.valued(number))
    stored = (folder.path / "result.json").read_text()
    assert command("undo", folder.path) == 0
    assert not (folder.path / "result.json").exists()
    assert folder.tell(folder.valued(3)) == 0
    assert (folder.path / "result.json").read_text() == stored


@pytest.mark.parametrize("form", ["{:05d}", "1.{:d}", "20261224000000{:04d}"])
def test_a_request_has_the_identifiers_as_they_were_written(tmp_path, form):
    names = [form.format(at) for at in range(len(LOSSES))]
    with (Folder(tmp_path, {"policy": names, "x": LOSSES}).path / "request-1.csv").open() as file:
        assert all(row["policy"] == names[int(row["row"]) - 1] for row in csv.DictReader(file))


def test_a_workbooks_whole_numbers_stay_whole(tmp_path):
    pd.DataFrame({"id": range(200), "x": LOSSES[:200]}).to_excel(tmp_path / "s.xlsx", index=False)
    flags = "--scenarios", tmp_path / "s.xlsx", "--max-payoffs", 2000, "--alpha", 0.9
    assert command("start", tmp_path / "job", *flags) == 0
    assert pd.read_csv(tmp_path / "job" / "request-1.csv")["id"].dtype.kind == "i"


def test_a_full_disk_leaves_a_job_that_goes_on(folder, monkeypatch, capsys):
    with monkeypatch.context() as patched:
        patched.setattr(_files, "replace_file", full_disk)
        assert folder.tell(folder.valued()) == 2
    assert "No space left on device. The job itself is saved" in capsys.readouterr().err
    assert command("status", folder.path) == folder.tell(folder.valued(2)) == 0


def test_status_writes_nothing_where_it_cannot(folder, monkeypatch, capsys):
    def refuse(*_, **__):
        raise PermissionError(13, "Permission denied")

    folder.tell(folder.valued())
    monkeypatch.setattr(_files, "_RETRY_SECONDS", ())
    # As on Windows, where every folder says that it can be written to.
    monkeypatch.setattr(os, "access", lambda *_: True)
    monkeypatch.setattr(os, "replace", refuse)
    monkeypatch.setattr("filelock.FileLock.acquire", refuse)
    assert command("status", folder.path) == 0
    assert "The answer so far" in capsys.readouterr().out


def finished(folder):
    for number in (1, 2, 3):
        assert folder.tell(folder.valued(number)) == 0
    return folder.path / "result.json"


def test_outputs_that_someone_saved_again_do_not_outlast_their_result(folder, capsys):
    result = finished(folder)
    result.write_text(old := json.dumps(json.loads(result.read_text())))
    last = folder.valued(3)
    assert command("undo", folder.path) == 0
    assert (folder.path / "withdrawn-1-result.json").read_text() == old
    capsys.readouterr()
    assert folder.tell(last.assign(mean=1.002 * last["mean"]), "--json") == 0
    assert json.loads(capsys.readouterr().out) == json.loads(result.read_text()) != json.loads(old)


def test_outputs_that_an_undo_left_behind_go_with_the_next_command(folder):
    result = finished(folder)
    Stored.at(folder.path).job.undo()
    assert result.exists()
    assert command("status", folder.path) == 0
    assert not any((folder.path / it).exists() for it in (result, "valuations.csv", "report.html"))


def test_an_output_that_is_open_elsewhere_stops_an_undo_whole(folder, monkeypatch, capsys):
    stored, unlink = finished(folder).read_text(), Path.unlink

    def held(path, **options):
        if path.name == "valuations.csv":
            raise PermissionError(13, "The file is in use")
        unlink(path, **options)

    monkeypatch.setattr(Path, "unlink", held)
    assert command("undo", folder.path) == 2
    assert (
        "in use. Is it open in another program? Nothing was taken back" in capsys.readouterr().err
    )
    assert Stored.at(folder.path).job.ask() is None
    assert (folder.path / "result.json").read_text() == stored
    assert (folder.path / "report.html").exists()


def test_our_own_request_stays_ours_after_two_failed_writes(folder, monkeypatch):
    table = folder.valued()
    with monkeypatch.context() as patched:
        patched.setattr(_files, "replace_file", full_disk)
        assert [folder.tell(table[at : at + 100]) for at in (0, 100)] == [2, 2]
    assert command("status", folder.path) == 0
    assert len(pd.read_csv(folder.path / "request-1.csv")) == len(table) - 200


def test_results_with_only_a_header(folder, capsys):
    assert folder.tell(folder.valued()[:0]) == 2
    assert "a header, and no rows" in capsys.readouterr().err


def test_a_row_for_each_path_is_averaged(tmp_path, capsys):
    folder = Folder(tmp_path, {"x": LOSSES}, "--result", "mean", "--paths", 4)
    table = folder.valued()
    noise = np.random.default_rng(1).standard_normal((4, len(table)))
    rows = [
        table[["line"]].assign(sidx=at + 1, mean=table["mean"] + it)
        for at, it in enumerate(noise - noise.mean(axis=0))
    ]
    assert folder.tell(pd.concat(rows)[1:]) == 0
    assert "the 1 lines that are still missing" in capsys.readouterr().out
    assert folder.tell(pd.concat(rows)) == 0
    folder.assert_took(table)


def test_two_starts_at_once_leave_one_job_in_any_code_page(tmp_path):
    pd.DataFrame({"x": LOSSES}).to_csv(tmp_path / "s.csv", index=False)
    path = tmp_path / "\u0141\xf3d\u017a"
    line = [
        sys.executable,
        "-m",
        "mlsa_rs",
        "job",
        "start",
        path,
        "--scenarios",
        tmp_path / "s.csv",
    ]
    options = {"env": {**os.environ, "PYTHONIOENCODING": "cp1252"}, "stdout": subprocess.PIPE}
    running = [subprocess.Popen([*line, "--max-payoffs", it], **options) for it in ("8000", "9000")]
    assert sorted(bool(it.communicate()) * it.returncode for it in running) == [0, 2]
    assert command("status", path) == 0


def test_two_tells_at_once_both_count(folder, tmp_path):
    table, running = folder.valued(), []
    for half in (0, 1):
        table[half::2].to_csv(name := tmp_path / f"{half}.csv", index=False)
        running.append(
            subprocess.Popen([sys.executable, "-m", "mlsa_rs", "job", "tell", folder.path, name])
        )
    assert [each.wait() for each in running] == [0, 0]
    folder.assert_took(table)
