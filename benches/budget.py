"""`estimate` against least-squares Monte Carlo, on the same payoffs.

Arguments are GROUP:PAYOFFS:SEEDS, where GROUP is BUDGET or VARIED of tests/cases.py, or
"figure:SEEDS". Runs are kept in benches/runs/. Delete those of `estimate` after a change to it.
"""

import sys

import matplotlib
import numpy as np
from matplotlib import pyplot

import lsmc
from harness import CASES, FIGURES, both, cases, heading, row
from holding import SLOW, kept, plain

BUDGETS = (10**4, 10**5, 10**6)
DEFAULT = (*(f"BUDGET:{payoffs}:200" for payoffs in BUDGETS), "VARIED:1e5:40", "figure:200")


def least_squares(name, payoffs, seed):
    return lsmc.least_squares(CASES[name], payoffs, seed)


def nested(name, payoffs, seed):
    return lsmc.nested(CASES[name], payoffs, seed)


def rmse(pairs, name):
    """Over the runs that gave a figure. For a peer, with its best setting for each of the two."""
    errors = np.sqrt(np.nanmean((pairs - CASES[name].truth) ** 2, axis=0))
    return errors.reshape(-1, 2).min(axis=0)


def table(group, payoffs, seeds):
    heading(f"{payoffs:,} payoffs, {seeds} seeds", "RMSE over LSMC's")
    ratios = []
    for name in getattr(cases, group):
        count = seeds // 4 if name in SLOW else seeds
        ours, peer = (kept(method, name, payoffs, count) for method in (plain, least_squares))
        ratios.append(rmse(ours[:, 0], name) / rmse(peer, name))
        row(name, both(ratios[-1], ".2f"))
    row("**all**", f"mean {np.exp(np.log(ratios).mean()):.2f}, worst {np.max(ratios):.2f}")


def figure(count, names=("swap 99.5%", "life"), budgets=BUDGETS):
    matplotlib.use("agg")
    drawn, panels = pyplot.subplots(1, len(names), figsize=(9, 3.8), layout="constrained")
    methods = {
        "plain nesting, best split": (nested, 20, slice(None)),
        "least squares, best degree": (least_squares, count, slice(None)),
        "mlsa-rs": (plain, count, 0),
    }
    for axes, name in zip(panels, names, strict=True):
        for (label, (method, seeds, part)), marker in zip(methods.items(), "s^o", strict=True):
            errors = [rmse(kept(method, name, each, seeds)[:, part], name)[0] for each in budgets]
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
        if argument.startswith("figure:"):
            figure(int(argument.split(":")[1]))
        else:
            group, payoffs, seeds = argument.split(":")
            table(group, int(float(payoffs)), int(seeds))
