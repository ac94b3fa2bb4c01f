"""Checkpoints and jobs that earlier releases wrote still open whole."""

import json
import shutil
from pathlib import Path

import pytest

import mlsa_rs as mlsa
from calls import SWAP, digest
from mlsa_rs._cli import main
from mlsa_rs._inference import answer
from mlsa_rs._stats.intervals import Uncertainty
from stored_calls import (
    BETWEEN_BATCHES,
    COMPARISON,
    FINISHED,
    FINISHED_2,
    FINISHED_3,
    JOBS_1,
    JOBS_2,
    LATER,
    RELEASED_3,
    STOPPED_3,
    UNFINISHED,
    UNFINISHED_2,
    UNFINISHED_3,
    job_means,
    job_of_variants,
    variant_means,
)

HERE = Path(__file__).parents[1]


def lay_out(folder, name, path):
    """Copies a stored checkpoint to `path`, and gives the JSON that was stored beside it."""
    stem = HERE / "stored" / folder / name.replace(" ", "-")
    shutil.copy(stem.with_suffix(".checkpoint"), path)
    beside = stem.with_suffix(".json")
    return json.loads(beside.read_text()) if beside.exists() else None


@pytest.fixture
def changed_method(monkeypatch):
    """A later release, whose intervals are other ones, and which must work out no figure."""
    arms = Uncertainty.arms
    monkeypatch.setattr(Uncertainty, "arms", lambda self, level: 50 * arms(self, level))
    monkeypatch.delattr(answer, "infer")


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
def test_stored_files_of_format_1_still_open_whole(name, path, units, monkeypatch):
    stem = HERE / "stored" / name.replace(" ", "-")
    shutil.copy(stem.with_suffix(".checkpoint"), path)
    if name.startswith("estimate"):
        monkeypatch.delattr(Uncertainty, "arms")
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
def test_stored_files_of_format_2_still_open_whole(name, path, units, changed_method):
    stored = lay_out("" if name in LATER else "format-2", name, path)
    content = path.read_bytes()
    assert_kept(stored, {**LATER, **FINISHED_2}[name](checkpoint=path).to_dict())
    assert units.done == 0
    assert path.read_bytes() == content


def test_a_released_file_of_format_2_gives_the_figures_that_it_holds(path, changed_method):
    stored = lay_out("format-2", "sampled proxy", path)
    assert entries_of(path)["result"] == stored
    assert_kept(stored, RELEASED_3["sampled profile"](checkpoint=path).to_dict())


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


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("name", [*FINISHED_3, *RELEASED_3])
def test_stored_files_of_format_3_still_open_whole(name, path, units, request):
    stored, content = lay_out("format-3", name, path), path.read_bytes()
    call, of_a_scheme = {**FINISHED_2, **RELEASED_3}[name], name.startswith(("run", "replicate"))
    if not of_a_scheme:
        request.getfixturevalue("changed_method")
    assert_kept(stored, call(checkpoint=path).to_dict())
    assert units.done == 2 * of_a_scheme, "only a scheme draws its fingerprint in units"
    assert of_a_scheme or path.read_bytes() == content


def test_a_stored_result_still_has_its_proxy_its_valuations_and_its_report(path, tmp_path):
    lay_out("format-3", "three factors", path)
    result = RELEASED_3["three factors"](checkpoint=path)
    assert result.proxy([[1.0, 1.0, 0.5]]) == pytest.approx([2.5], abs=0.5)
    assert len(result.valuations) > 100
    assert 1 < result.diagnostics.payoffs_for(0.01) / result.n_inner < 1000
    result.report(tmp_path / "page.html")
    assert f"{result.var:.2f}" in (tmp_path / "page.html").read_text("utf-8")


def test_a_result_of_today_comes_back_as_it_was_stored(path, request):
    first = RELEASED_3["drawn comparison"](checkpoint=path, rng=1)
    stored, swapped = first.to_dict(), first.difference("today", "hedged", 0.9)
    request.getfixturevalue("changed_method")
    again = RELEASED_3["drawn comparison"](checkpoint=path)
    assert again.to_dict() == stored
    assert again.difference("today", "hedged", 0.9) == swapped


def test_a_run_that_was_stopped_between_two_batches_goes_on(path):
    lay_out("format-3", "between batches", path)
    spent, (call, truth) = entries_of(path)["result"]["n_inner"], BETWEEN_BATCHES
    result = call(checkpoint=path)
    assert result.converged
    assert result.n_inner > spent
    assert result.confidence_region(0.9999).contains(*truth)


@pytest.mark.parametrize("name", STOPPED_3)
def test_other_calls_of_format_3_go_on(name, path):
    stored = lay_out("format-3", name, path)
    result = STOPPED_3[name][0](checkpoint=path)
    assert result.trusted
    assert_kept(stored or {}, result.to_dict())


@pytest.mark.parametrize("name", JOBS_2)
def test_short_jobs_of_version_2_open(name, path):
    stored, job = lay_out("format-3", name, path), JOBS_2[name][0](checkpoint=path)
    if job.ask() is None:
        if name == "never asked":
            # These come from the proxy, and no release had stored them.
            del stored["tail_rows"], stored["scenario_error"]
        assert_kept(stored, job.result().to_dict())
        return
    assert {column: getattr(job.ask(), column).tolist() for column in stored} == stored
    while (request := job.ask()) is not None:
        job.tell(request, job_means(request))
    assert job.result().trusted
    assert job.result().confidence_region(0.9999).contains(*UNFINISHED_2["set"][2])


def test_folders_of_version_2_open(tmp_path, capsys):
    done, going = (
        shutil.copytree(HERE / "stored" / "format-3" / name, tmp_path / name)
        for name in ("folder-done", "folder-open")
    )
    stored, request = (done / "result.json").read_text(), (going / "request-2.csv").read_bytes()
    assert main(["job", "status", str(done), "--json"]) == 0
    assert_kept(json.loads(stored), json.loads(capsys.readouterr().out))
    assert main(["job", "status", str(going)]) == 0
    assert (going / "request-2.csv").read_bytes() == request


def test_saved_replicates_open():
    run = mlsa.Valuations.read(HERE / "stored" / "format-3" / "replicates.csv")
    assert run.means.tolist() == [[8.1, 7.9], [0.3, 0.5], [-9.5, -9.0]]
    assert (run.paths.tolist(), run.weights.tolist()) == ([10] * 3, [1, 2, 1])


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


def test_a_finished_job_of_version_2_gives_its_figures(path, changed_method):
    stored = lay_out("format-3", name := "job done with everything", path)
    assert_kept(stored, JOBS_1[name][0](checkpoint=path).result().to_dict())


def test_a_finished_folder_of_version_1_keeps_its_result(tmp_path, capsys):
    folder = shutil.copytree(HERE / "stored" / "format-2" / "job-folder", tmp_path / "job")
    stored = (folder / "result.json").read_text()
    assert main(["job", "status", str(folder), "--json"]) == 0
    figures = {name: it for name, it in json.loads(stored).items() if name != "tail"}
    assert_kept(figures, json.loads(capsys.readouterr().out))
    assert (folder / "result.json").read_text() == stored


def test_a_stored_comparison_still_opens_whole(path, units, changed_method):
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
