"""An insurer's one-year capital by model point, from an engine that speaks only through files.

The engine is lifelib_engine.py. It always runs the same number of paths, and it returns values in
place of losses, with a row for each model point. The job takes all that as it comes.

Pass a number of payoffs, or nothing for 100,000.
"""

import json
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

ENGINE = SimpleNamespace(**runpy.run_path(str(Path(__file__).with_name("lifelib_engine.py"))))


def command(*arguments):
    line = [sys.executable, "-m", "mlsa_rs", "job", *map(str, arguments)]
    return subprocess.run(line, check=True, stdout=subprocess.PIPE, text=True).stdout


def run_job(folder, payoffs):
    growths = np.exp(0.04 + 0.08 * np.random.default_rng(0).standard_normal(10_000))
    np.savetxt(file := folder / "scenarios.csv", growths, header="growth", comments="")
    # The intervals take today's values as exact, so those need many paths.
    today = ENGINE.values(np.ones(500), range(500), months_gone=0).mean(axis=0)
    goal = "--alpha", 0.995, "--max-payoffs", payoffs, "--max-rounds", 3, "--seed", 1
    form = "--paths", ENGINE.PATHS, "--result", "value", *(f"--base={each}" for each in today)
    job = folder / "job"
    command("start", job, "--scenarios", file, *goal, *form, "--parts", *ENGINE.POINTS)
    for number in (1, 2, 3):
        ENGINE.answer(job / f"request-{number}.csv", folder / "results.csv")
        printed = command("tell", job, folder / "results.csv")
    print(printed)
    return SimpleNamespace(**json.loads((job / "result.json").read_text()))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        result = run_job(Path(scratch), sys.argv[1] if sys.argv[1:] else 100_000)
