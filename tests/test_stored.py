"""Checkpoints and jobs that earlier releases wrote still open whole."""

import json
import shutil
from pathlib import Path

import pytest

import mlsa_rs as mlsa
from calls import SWAP, digest
from mlsa_rs._cli import main
from stored_calls import (
    COMPARISON,
    FINISHED,
    FINISHED_2,
    FINISHED_3,
    JOBS_1,
    LATER,
    UNFINISHED,
    UNFINISHED_2,
    UNFINISHED_3,
    job_means,
    job_of_variants,
    variant_means,
)

HERE = Path(__file__).parent


def lay_out(folder, name, path):
    """Copies a stored checkpoint to `path`, and gives the JSON that was stored beside it."""
    stem = HERE / "stored" / folder / name.replace(" ", "-")
    shutil.copy(stem.with_suffix(".checkpoint"), path)
    beside = stem.with_suffix(".json")
    return json.loads(beside.read_text()) if beside.exists() else None


def entries_of(path):
    return json.loads(path.read_text().split("\n", 1)[1])["entries"]


def assert_kept(stored, now):
    """Everything in a stored result is still there, to within another machine's rounding."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"version", "sha256"}:
            assert_kept(stored[key], now[key])
    elif isinstance(stored, list):
        for pair in zip(stored, now, strict=True):
            assert_kept(*pair)
    else:
        assert now == (pytest.approx(stored, rel=1e-6) if isinstance(stored, float) else stored)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("name", FINISHED)
def test_stored_files_of_format_1_still_open_whole(name, path, units):
    stem = HERE / "stored" / name.replace(" ", "-")
    shutil.copy(stem.with_suffix(".checkpoint"), path)
    result = FINISHED[name](checkpoint=path)
    assert (units.done, units.payoffs) == (1, 0), "only the model's fingerprint needs drawing"
    assert_kept(json.loads(stem.with_suffix(".json").read_text()), result.to_dict())


@pytest.mark.parametrize("name", UNFINISHED)
def test_unfinished_work_of_format_1_counts_toward_the_answer(name, path, units):
    call, truth = UNFINISHED[name]
    shutil.copy(HERE / "stored" / f"{name.replace(' ', '-')}.checkpoint", path)
    result = call(checkpoint=path)
    assert (result.n_inner > units.payoffs + 100_000) == (name != "unfinished pilot")
    assert result.confidence_region(0.9999).contains(*truth)
    assert digest(call(checkpoint=path)) == digest(result)


def test_the_rounds_of_format_1_narrow_the_interval(path):
    shutil.copy(HERE / "stored" / "unfinished-swap.checkpoint", path)
    alone = mlsa.estimate(SWAP, 0.95, max_payoffs=20_000, rng=1)
    helped = mlsa.estimate(SWAP, 0.95, max_payoffs=1_980_000, checkpoint=path)
    assert helped.covariance[0, 0] < alone.covariance[0, 0] / 4


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("name", [*LATER, *FINISHED_2])
def test_stored_files_of_format_2_still_open_whole(name, path, units):
    stored = lay_out("" if name in LATER else "format-2", name, path)
    for _ in ("as it was stored", "and once it is in today's format"):
        assert_kept(stored, {**LATER, **FINISHED_2}[name](checkpoint=path).to_dict())
        assert units.done == 0


@pytest.mark.parametrize("name", UNFINISHED_2)
def test_unfinished_work_of_format_2_counts_toward_the_answer(name, path, units):
    call, _, truth = UNFINISHED_2[name]
    lay_out("format-2", name, path)
    state, _, outputs = entries_of(path)["estimate"]["tuple"]
    result = call(checkpoint=path)
    assert outputs, "part of the open request was done"
    # A few lines are valued again, to know the model.
    assert units.payoffs < result.n_inner - state["fields"]["n_inner"] + 1000
    assert result.trusted
    assert truth is None or result.confidence_region(0.9999).contains(*truth)
    assert digest(call(checkpoint=path)) == digest(result)


@pytest.mark.parametrize("name", FINISHED_3)
def test_stored_files_of_format_3_still_open_whole(name, path, units):
    stored = lay_out("format-3", name, path)
    assert_kept(stored, FINISHED_2[name](checkpoint=path).to_dict())
    assert units.done == 0


@pytest.mark.parametrize("name", UNFINISHED_3)
def test_unfinished_work_of_format_3_counts_toward_the_answer(name, path, units):
    call, _, truth = UNFINISHED_2[name]
    lay_out("format-3", name, path)
    spent = entries_of(path)["estimate"]["tuple"][0]["content"]["payoffs"]
    result = call(checkpoint=path)
    assert units.payoffs < result.n_inner - spent / 2
    assert truth is None or result.confidence_region(0.9999).contains(*truth)


@pytest.mark.parametrize(
    ("folder", "name"),
    [("format-2", "job new"), ("format-2", "job open"), ("format-3", "job open")],
)
def test_an_open_job_takes_the_results_of_its_request(folder, name, path):
    sent = lay_out(folder, name, path)
    job = JOBS_1[name][0](checkpoint=path)
    assert {column: getattr(job.ask(), column).tolist() for column in sent} == sent
    while (request := job.ask()) is not None:
        job.tell(request, job_means(request))
    result = job.result()
    assert 2900 < result.n_inner <= 3000
    assert result.trusted
    assert result.confidence_region(0.9999).contains(*UNFINISHED_2["set"][2])


@pytest.mark.parametrize("name", ["job done", "job done with everything"])
def test_a_finished_job_of_version_1_gives_its_figures(name, path):
    stored = lay_out("format-2", name, path)
    for _ in ("as it was stored", "and once it is in today's format"):
        job = JOBS_1[name][0](checkpoint=path)
        assert job.ask() is None
        # The curve between a profile's levels was never stored, and is worked out afresh.
        assert_kept({**stored, "tail": {}} if "tail" in stored else stored, job.result().to_dict())


def test_a_finished_job_of_version_2_gives_its_figures(path):
    stored = lay_out("format-3", name := "job done with everything", path)
    assert_kept(stored, JOBS_1[name][0](checkpoint=path).result().to_dict())


def test_a_finished_folder_of_version_1_keeps_its_result(tmp_path, capsys):
    folder = shutil.copytree(HERE / "stored" / "format-2" / "job-folder", tmp_path / "job")
    stored = (folder / "result.json").read_text()
    assert main(["job", "status", str(folder), "--json"]) == 0
    figures = {name: it for name, it in json.loads(stored).items() if name != "tail"}
    assert_kept(figures, json.loads(capsys.readouterr().out))
    assert (folder / "result.json").read_text() == stored


def test_a_stored_comparison_still_opens_whole(path, units):
    stored = lay_out("format-3", "comparison", path)
    assert_kept(stored, COMPARISON(checkpoint=path).to_dict())
    assert units.done == 0


def test_an_open_job_with_variants_and_earlier_valuations_goes_on(path):
    sent, job = lay_out("format-3", "job variants", path), job_of_variants(checkpoint=path)
    assert {column: getattr(job.ask(), column).tolist() for column in sent} == sent
    while (request := job.ask()) is not None:
        job.tell(request, variant_means(request))
    saving, truth = job.result().difference("today", "hedged").es, UNFINISHED_2["set"][2][1] / 10
    assert saving.value == pytest.approx(truth, abs=saving.high - saving.low)
