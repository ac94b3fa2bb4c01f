"""A job whose engine is another program, quantlib_engine.py. The two speak only through files.

Pass a number of payoffs, or nothing for 100,000. The result is printed beside the VaR and ES of
QuantLib's own analytic prices in every scenario.
"""

import json
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np

ENGINE, ALPHA = Path(__file__).with_name("quantlib_engine.py"), 0.99


def python(*arguments):
    subprocess.run([sys.executable, *map(str, arguments)], check=True, stdout=subprocess.DEVNULL)


def run_job(folder, scenarios, payoffs):
    file, job = folder / "scenarios.csv", folder / "job"
    np.savetxt(file, scenarios, delimiter=",", header="spot,variance", comments="")
    goal = "--alpha", ALPHA, "--max-payoffs", payoffs, "--max-rounds", 4, "--seed", 1
    python("-m", "mlsa_rs", "job", "start", job, "--scenarios", file, *goal)
    for number in range(1, 5):
        python(ENGINE, job / f"request-{number}.csv", folder / "results.csv")
        python("-m", "mlsa_rs", "job", "tell", job, folder / "results.csv")
    return SimpleNamespace(**json.loads((job / "result.json").read_text()))


def analytic_figures(scenarios):
    engine = SimpleNamespace(**runpy.run_path(str(ENGINE)))
    prices = [engine.analytic_price(*each, engine.DAYS_LEFT) for each in scenarios.tolist()]
    losses = np.array(prices) - engine.SOLD_FOR
    var = np.quantile(losses, ALPHA, method="inverted_cdf")
    return var, var + np.maximum(losses - var, 0).mean() / (1 - ALPHA)


if __name__ == "__main__":
    price, volatility = np.random.default_rng(0).standard_normal((2, 5000))
    variance = 0.04 * np.exp(0.25 * (-0.7 * price + 0.71 * volatility))
    scenarios = np.column_stack([100 * np.exp(0.033 * price), variance])
    with tempfile.TemporaryDirectory() as folder:
        result = run_job(Path(folder), scenarios, sys.argv[1] if sys.argv[1:] else 100_000)
    for name, analytic in zip(("var", "es"), analytic_figures(scenarios), strict=True):
        low, high = result.confidence_interval[name]
        print(f"{name}: {low:.3f} to {high:.3f}; from the analytic prices {analytic:.3f}")
