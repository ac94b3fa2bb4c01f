"""Payoffs needed: cost against error, and given scenario sets.

Name sections to run only those.
"""

import math
import sys
import warnings
from functools import partial

import matplotlib
import numpy as np
from matplotlib import pyplot

import mlsa_rs as mlsa
from harness import CASES, FIGURES, cases, cost, estimate_case, heading, over_seeds, row

Z = 1.959964


def _cost(name, rtol, seed):
    return cost(estimate_case(name, rtol, seed))


def mean_cost(name, rtol, seeds):
    return np.mean(over_seeds(partial(_cost, name, rtol), seeds))


def scheme_rtol(case, plan):
    """The rtol that a scheme's own estimates meet: 1.96 root-mean-square errors, relative."""
    result = mlsa.run(case.model, plan, case.alpha, rng=1)
    return Z * np.max(np.sqrt(np.diag(result.covariance) + result.bias**2) / np.abs(case.truth))


def amlsa():
    heading("Model", "AMLSA's rtol at accuracy 1/1024", "Its cost there", "Scaled to rtol 0.5%")
    plan = mlsa.plan("amlsa", 1 / 1024)
    for name, case in cases.STANDARD.items():
        rtol = scheme_rtol(case, plan)
        row(name, f"{rtol:.1%}", f"{plan.cost:.2g}", f"{plan.cost * (rtol / 0.005) ** 2.5:.1g}")


def curve():
    name, rtols = "swap 85%", np.array([0.04, 0.02, 0.01, 0.005, 0.002, 0.001])
    case = CASES[name]
    points = {
        "plain nesting, ideally tuned (formula)": (rtols, case.plain_cost * (0.005 / rtols) ** 3)
    }
    for scheme, finest in (("nsa", 512), ("amlsa", 2048)):
        plans = [mlsa.plan(scheme, step / finest) for step in (8, 4, 2, 1)]
        points[scheme.upper()] = np.array(
            [(scheme_rtol(case, plan), plan.cost) for plan in plans]
        ).T
    points["estimate"] = rtols, [mean_cost(name, rtol, 8 if rtol > 0.004 else 2) for rtol in rtols]

    heading("Method, swap 85%", "Fitted exponent of cost in rtol")
    matplotlib.use("agg")
    figure, axes = pyplot.subplots(figsize=(7, 4.5), layout="constrained")
    for method, (errors, costs) in points.items():
        slope, level = np.polyfit(np.log(errors), np.log(costs), 1)
        row(method, f"{slope:.2f}")
        marker = "" if "formula" in method else "o"
        (line,) = axes.loglog(errors, costs, marker=marker, label=f"{method}: exponent {slope:.2f}")
        axes.loglog(rtols, np.exp(level) * rtols**slope, ":", color=line.get_color())
    axes.set_xticks(rtols, [f"{100 * rtol:g}%" for rtol in rtols])
    axes.set(xlim=(0.045, 0.0009), xlabel="Relative error (95%)", ylabel="Scenarios plus payoffs")
    axes.set_title("Cost against error on the swap at 85% (dotted: fitted)")
    axes.minorticks_off()
    axes.legend()
    figure.savefig(FIGURES / "cost.png", dpi=100)


def _pair(losses):
    tail = np.sort(losses)[-101:]
    return np.array([tail[0], tail[1:].mean()])


def _given(rtol, seed):
    spots = cases.stock(np.random.default_rng(seed), 10_000)
    case = cases.Case(mlsa.Model(spots, cases.put_inner), 0.99, *_pair(cases.put_exact(spots)))
    result = mlsa.estimate(case.model, 0.99, rtol=rtol, rng=seed, workers=1)
    return [*case.covered(result), cost(result)]


def _equal_draws(rtol):
    """The draws each that bring VaR and ES within rtol 95% of the time, with normal means."""
    rng, grid = np.random.default_rng(0), np.linspace(85, 115, 31)
    spots = cases.stock(rng, (200, 10_000))
    losses = cases.put_exact(spots)
    spreads = np.interp(spots, grid, cases.put_inner(rng, grid, 200_000).std(axis=1))
    truth, noise = (
        np.array([_pair(set_) for set_ in losses]),
        spreads * rng.standard_normal(spots.shape),
    )
    for draws in 1000 * 1.05 ** np.arange(100):
        found = np.array([_pair(set_) for set_ in losses + noise / math.sqrt(draws)])
        if (np.abs(found / truth - 1) <= rtol).mean(axis=0).min() >= 0.95:
            return draws
    raise RuntimeError("no number of draws was enough")


def given(seeds=200):
    heading(
        f"10,000 given scenarios of the put, {seeds} sets",
        "VaR covered",
        "ES covered",
        "Cost",
        "Equal draws / ours",
    )
    for rtol in (0.01, 0.005):
        var, es, ours = np.mean(over_seeds(partial(_given, rtol), seeds), axis=0)
        gain = 10_000 * _equal_draws(rtol) / ours
        row(f"rtol {rtol:.1%}", f"{var:.1%}", f"{es:.1%}", f"{ours:.2g}", f"{gain:.1f}")


SECTIONS = {section.__name__: section for section in (amlsa, curve, given)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mlsa.ConvergenceWarning)
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
