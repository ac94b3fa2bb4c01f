"""A short run of the main uses. CI also runs it alone, on the lowest versions that we declare."""

import json
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import mlsa_rs as mlsa
from mlsa_rs._cli import main


def test_a_model_and_its_report(tmp_path):
    model = mlsa.Model(
        lambda rng, n: rng.standard_normal(n),
        lambda rng, y, k: y[:, None] + 3 * rng.standard_normal((len(y), k)),
    )
    result = mlsa.estimate(model, 0.99, max_payoffs=50_000, rng=1, checkpoint=tmp_path / "work")
    result.report(tmp_path / "report.html")
    assert result.confidence_region(0.9999).contains(2.32635, 2.66521)


@pytest.mark.parametrize("name", ["esg.csv.gz", "esg.parquet"])
def test_a_job_through_files(name, tmp_path):
    losses = 1e-4 * np.random.default_rng(0).standard_normal(2000)
    table = pd.DataFrame({"Trial": np.arange(2000).repeat(2), "Month": [0, 12] * 2000})
    table["x"] = losses.repeat(2)
    (table.to_csv if "csv" in name else table.to_parquet)(tmp_path / name, index=False)
    read = mlsa.read_scenarios(tmp_path / name, key="Trial", step="Month", at=12)
    assert read["x"].tolist() == losses.tolist()
    job, results = str(tmp_path / "job"), str(tmp_path / "results.csv")
    layout = f"--scenarios={tmp_path / name}", "--key=Trial", "--step=Month", "--at=12"
    goal = "--alpha=0.95", "--max-payoffs=8000", "--max-rounds=3", "--seed=1"
    assert main(["job", "start", job, *layout, *goal]) == 0
    for number in (1, 2, 3):
        request = pd.read_csv(f"{job}/request-{number}.csv")
        noise = 1e-4 * np.random.default_rng(number).standard_normal(len(request))
        request["loss"] = request["x"] + noise / np.sqrt(request["paths"])
        request.assign(status="OK").to_csv(results, index=False)
        assert main(["job", "tell", job, results]) == 0
    found = json.loads((tmp_path / "job" / "result.json").read_text())
    assert found["es"] == pytest.approx(np.sort(losses)[-100:].mean(), rel=0.06)


def test_a_book_in_a_workbook_with_a_solvers_cell(tmp_path):
    sheet = (book := openpyxl.Workbook()).active
    sheet.append(["asset", "kind", "Strike (%)", "maturity", "quantity", "Action"])
    sheet.append(["ACME", "put", 95, "2027-03-19", 1000, "SELL_TO_OPEN"])
    sheet["XFD1048550"] = 1
    book.save(tmp_path / "book.xlsx")
    assets = [{"asset": "ACME", "spot": 100, "volatility": 0.25, "drift": 0.05}]
    terms = {"rate": 0.03, "horizon": 0.04, "today": "2026-12-24"}
    model = mlsa.models.OptionBook(tmp_path / "book.xlsx", assets, **terms)
    assert mlsa.estimate(model, 0.99, rng=1).var == pytest.approx(4870, rel=0.015)


ORPHAN = """
import os, sys
from mlsa_rs._runtime.checkpoint import Checkpoint
with Checkpoint(sys.argv[1]).locked(brief=False):
    if os.fork():
        os.kill(os.getpid(), 9)
    print(flush=True)
    sys.stdin.read()
    os._exit(0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot fork")
def test_a_forked_worker_that_outlives_its_run_keeps_no_lock(tmp_path):
    line = [sys.executable, "-c", ORPHAN, tmp_path / "work"]
    with subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as run:
        run.stdout.readline()
        run.wait()
        swap = mlsa.models.BachelierSwap()
        assert mlsa.estimate(
            swap, 0.9, max_payoffs=20_000, checkpoint=tmp_path / "work", rng=1
        ).trusted


def test_a_finished_run_and_a_comparison(tmp_path):
    rng = np.random.default_rng(0)
    y = rng.standard_normal(5000)
    mlsa.Valuations({"y": y}, y + rng.normal(0, 0.5, 5000), errors=0.5).save(tmp_path / "run.csv")
    run = mlsa.Valuations.read(tmp_path / "run.csv")
    low, high = mlsa.assess(run, 0.95).confidence_interval(0.9999).var
    assert low < np.quantile(y, 0.95) < high

    def held(size):
        return mlsa.Model(y, lambda rng, y, k: size * rng.normal(y[:, None], 1, (len(y), k)))

    both = mlsa.compare({"a": held(1), "b": held(0.9)}, 0.95, max_payoffs=1e4, earlier=run, rng=1)
    assert both.difference("a", "b").var.value == pytest.approx(0.1 * both["a"].var, rel=0.05)
    both.report(tmp_path / "both.html")
