"""Coverage and cost of `estimate`.

Arguments are GROUP:RTOL:SEEDS, where GROUP is STANDARD, PORTFOLIOS, AWKWARD, ROUGH, TRAPS or UNFIT
of tests/support/cases.py. With none, it runs every group but PORTFOLIOS.
"""

import sys
from functools import partial

import numpy as np

from harness import CASES, cases, cost, estimate_case, heading, over_seeds, row

DEFAULT = (
    "STANDARD:0.02:200",
    "STANDARD:0.005:200",
    "STANDARD:0.001:40",
    "AWKWARD:0.02:40",
    "ROUGH:0.02:200",
    "TRAPS:0.02:20",
    "UNFIT:0.02:10",
)


def one_run(name, rtol, seed):
    result = estimate_case(name, rtol, seed)
    covered = CASES[name].covered(result)
    return [
        *covered,
        result.converged,
        result.converged and not covered.all(),
        result.n_inner,
        cost(result),
    ]


def table(group, rtol, seeds):
    heading(
        f"{group}, rtol {rtol:.1%}, {seeds} seeds",
        "VaR covered",
        "ES covered",
        "Converged",
        "Converged and missed either",
        "Mean payoffs",
        "Mean cost",
    )
    pooled = []
    for name in getattr(cases, group):
        means = np.mean(over_seeds(partial(one_run, name, rtol), seeds), axis=0)
        row(
            name, *(f"{share:.1%}" for share in means[:4]), *(f"{count:.2g}" for count in means[4:])
        )
        pooled.append(means[:4])
    row("pooled", *(f"{share:.1%}" for share in np.mean(pooled, axis=0)), "", "")


if __name__ == "__main__":
    for argument in sys.argv[1:] or DEFAULT:
        group, rtol, seeds = argument.split(":")
        table(group, float(rtol), int(seeds))
