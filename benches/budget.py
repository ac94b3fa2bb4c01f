"""`estimate` against least-squares Monte Carlo, on the same payoffs.

Arguments are GROUP:PAYOFFS:SEEDS, where GROUP is BUDGET or VARIED of tests/cases.py, or "figure".
Runs are kept in benches/runs/. Delete those of `estimate` after a change to it.
"""

import sys
from functools import partial

import matplotlib
import numpy as np
from matplotlib import pyplot

import lsmc
import mlsa_rs as mlsa
from harness import CASES, FIGURES, ROOT, both, cases, heading, over_seeds, row

RUNS = ROOT / "benches" / "runs"
#: The peer takes seconds a run on these, and gets a quarter of the seeds.
WIDE = ("barriers, 10 assets", "calls, 20 assets")
BUDGETS, SEEDS = (10**4, 10**5, 10**6), 200
DEFAULT = (
    *(f"BUDGET:{payoffs}:{SEEDS}" for payoffs in BUDGETS),
    "VARIED:1e5:40",
    "figure",
)


def estimate(case, payoffs, seed):
    result = mlsa.estimate(case.model, case.alpha, max_payoffs=payoffs, rng=seed, workers=1)
    intervals = result.confidence_interval()
    halves = [(high - low) / 2 for low, high in (intervals.var, intervals.es)]
    return [[result.var, result.es], halves, [result.trusted] * 2]


def _one(method, name, payoffs, seed):
    return method(CASES[name], payoffs, seed)


def runs(method, name, payoffs, seeds):
    path = RUNS / f"{method.__name__} {name} {payoffs} {seeds}.npy"
    if not path.exists():
        RUNS.mkdir(exist_ok=True)
        np.save(path, over_seeds(partial(_one, method, name, payoffs), seeds))
    return np.load(path)


def rmse(pairs, name):
    """Over the runs that gave a figure. For a peer, with its best setting for each of the two."""
    errors = np.sqrt(np.nanmean((pairs - CASES[name].truth) ** 2, axis=0))
    return errors.reshape(-1, 2).min(axis=0)


def table(group, payoffs, seeds):
    heading(
        f"{payoffs:,} payoffs, {seeds} seeds",
        "RMSE, %",
        "Over LSMC's",
        "Trusted, %",
        "Covered, %",
        "Half-width / RMSE",
    )
    ratios, trust, covered, widths = [], [], [], []
    for name in getattr(cases, group):
        pairs, halves, trusted = runs(estimate, name, payoffs, seeds).transpose(1, 0, 2)
        truth, error = CASES[name].truth, rmse(pairs, name)
        peer = runs(lsmc.least_squares, name, payoffs, seeds // 4 if name in WIDE else seeds)
        ratios.append(error / rmse(peer, name))
        trust.append(trusted.mean())
        covered.append((np.abs(pairs - truth) <= halves)[trusted[:, 0] > 0])
        widths.append(halves / error)
        row(
            name,
            both(100 * error / np.abs(truth), ".2f"),
            both(ratios[-1], ".2f"),
            f"{100 * trust[-1]:.1f}",
            both(100 * covered[-1].mean(axis=0), ".1f"),
            both(np.median(widths[-1], axis=0), ".1f"),
        )
    row(
        "**all**",
        "",
        f"mean {np.exp(np.log(ratios).mean()):.2f}, worst {np.max(ratios):.2f}",
        f"{100 * np.mean(trust):.1f}",
        both(100 * np.concatenate(covered).mean(axis=0), ".1f"),
        both(np.median(np.concatenate(widths), axis=0), ".1f"),
    )
    if group == "BUDGET":
        name = "calls, 20 assets"
        width = 2 * np.median(runs(estimate, name, payoffs, seeds)[:, 1, 1]) / CASES[name].es
        print(f"\nOn {name}, the ES interval's median full width is {width:.2%} of the ES.")


def figure(names=("swap 99.5%", "life"), budgets=BUDGETS):
    matplotlib.use("agg")
    drawn, panels = pyplot.subplots(1, len(names), figsize=(9, 3.8), layout="constrained")
    methods = {
        "plain nesting, best split": (lsmc.nested, 20, slice(None)),
        "least squares, best degree": (lsmc.least_squares, SEEDS, slice(None)),
        "mlsa-rs": (estimate, SEEDS, 0),
    }
    for axes, name in zip(panels, names, strict=True):
        for (label, (method, seeds, part)), marker in zip(methods.items(), "s^o", strict=True):
            errors = [rmse(runs(method, name, each, seeds)[:, part], name)[0] for each in budgets]
            axes.loglog(
                budgets, 100 * np.array(errors) / CASES[name].var, f"{marker}-", label=label
            )
        axes.set(title=name, xlabel="Payoffs", ylabel="Root-mean-square error of the VaR")
        axes.yaxis.set_major_formatter("{x:g}%")
        axes.grid(alpha=0.3)
    drawn.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    drawn.savefig(FIGURES / "budget.png", dpi=100)


if __name__ == "__main__":
    for argument in sys.argv[1:] or DEFAULT:
        if argument == "figure":
            figure()
        else:
            group, payoffs, seeds = argument.split(":")
            table(group, int(float(payoffs)), int(seeds))
