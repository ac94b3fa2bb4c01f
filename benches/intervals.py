"""Coverage and cost of `estimate`.

Arguments are GROUP:RTOL:SEEDS, where GROUP is STANDARD, PORTFOLIOS, AWKWARD, ROUGH, TRAPS or UNFIT
of tests/cases.py. With none, it runs every group but PORTFOLIOS.
"""

import sys
from functools import partial

import numpy as np

from harness import CASES, cases, cost, estimate_case, heading, over_seeds, row

DEFAULT = (
    "STANDARD:0.02:1000",
    "STANDARD:0.005:200",
    "AWKWARD:0.02:1000",
    "AWKWARD:0.005:200",
    "ROUGH:0.02:200",
    "TRAPS:0.02:100",
    "UNFIT:0.02:10",
)


def one_run(name, rtol, seed):
    result = estimate_case(name, rtol, seed)
    covered = CASES[name].covered(result)
    return [*covered, result.converged, result.converged and not covered.all(), cost(result)]


def table(group, rtol, seeds):
    heading(
        f"{group}, rtol {rtol:.1%}, {seeds} seeds",
        "VaR covered",
        "ES covered",
        "Converged",
        "Converged and missed either",
        "Mean cost",
        "Plain cost / ours",
    )
    pooled = []
    for name in getattr(cases, group):
        means = np.mean(over_seeds(partial(one_run, name, rtol), seeds), axis=0)
        plain = CASES[name].plain_cost
        gain = f"{plain * (0.005 / rtol) ** 3 / means[4]:.0f}" if plain else ""
        row(name, *(f"{share:.1%}" for share in means[:4]), f"{means[4]:.2g}", gain)
        pooled.append(means[:4])
    row("pooled", *(f"{share:.1%}" for share in np.mean(pooled, axis=0)), "", "")


if __name__ == "__main__":
    for argument in sys.argv[1:] or DEFAULT:
        group, rtol, seeds = argument.split(":")
        table(group, float(rtol), int(seeds))
