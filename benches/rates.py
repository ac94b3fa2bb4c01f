"""Each scheme's error against its cost on the swap, beside the theorems' rates."""

import warnings

import matplotlib
import numpy as np
from matplotlib import pyplot
from scipy.stats import norm

import mlsa_rs as mlsa
from harness import CASES, FIGURES, cases, heading, row

CASE, BETA, RUNS = CASES["swap 85%"], 0.9, 64
#: The error is of the order of the cost to this power.
THEORY = {
    "sa": -BETA / 2,
    "asa": -1 / 2,
    "nsa": -BETA / 3,
    "ansa": -1 / 3,
    "mlsa": -1 / (1 + 3 / (2 * BETA)),
    "amlsa": -2 / 5,
}


def slopes():
    heading("Scheme", "Fitted slope: VaR", "ES", "Theorem")
    matplotlib.use("agg")
    figure, panels = pyplot.subplots(1, 2, figsize=(10, 4.5), layout="constrained", sharey=True)
    for scheme, rate in THEORY.items():
        sizes = (32, 64, 128, 256) if "ns" in scheme or "ml" in scheme else (64, 256, 1024, 2048)
        plans = [
            mlsa.plan(scheme, 1 / size, h0=1 / 16 if "ml" in scheme else None) for size in sizes
        ]
        studies = [
            mlsa.replicate(CASE.model, plan, CASE.alpha, RUNS, rng=seed)
            for seed, plan in enumerate(plans)
        ]
        errors = np.array(
            [np.sqrt(np.diag(s.covariance) + (s.mean - CASE.truth) ** 2) for s in studies]
        )
        costs = np.array([plan.cost for plan in plans])
        fitted = np.polyfit(np.log(costs), np.log(errors), 1)[0]
        row(scheme.upper(), *(f"{slope:.2f}" for slope in (*fitted, rate)))
        for axes, column, slope in zip(panels, errors.T, fitted, strict=True):
            axes.loglog(costs, column, "o-", label=f"{scheme.upper()}: {slope:.2f} ({rate:.2f})")
    for axes, name in zip(panels, ("VaR", "ES"), strict=True):
        axes.set(title=name, xlabel="Scenarios plus payoffs")
        axes.legend(title="slope (theorem)", fontsize="small")
    panels[0].set_ylabel("Root-mean-square error")
    figure.savefig(FIGURES / "rates.png", dpi=100)


def amlsa_limit():
    """One deep level's VaR variance, which tells the corrected limit from the printed one."""
    draws, steps, tail = 512, 10_000, 1 - CASE.alpha
    density = norm.pdf(CASE.var, scale=cases.SWAP_SPREAD)
    crossing = np.sqrt(2 * cases.SWAP_NOISE / np.pi) * density
    plan = mlsa.Plan("amlsa", (draws // 2, draws), (steps, steps))
    terms = [mlsa.run(CASE.model, plan, CASE.alpha, rng=seed).levels[1].var for seed in range(200)]
    heading("AMLSA's limit VaR variance", "Simulated", "Corrected", "Printed")
    values = (
        np.var(terms, ddof=1) * steps * draws**0.5,
        crossing / density**2,
        crossing / (tail**2 * (1 - 2**-0.25)),
    )
    row("swap 85%", *(f"{value:.0f}" for value in values))


if __name__ == "__main__":
    warnings.simplefilter("ignore", mlsa.ConvergenceWarning)
    slopes()
    amlsa_limit()
