"""The error and the coverage of `estimate` on the cases with known answers, case by case.

Arguments are GROUP:GOAL:SEEDS. GROUP is a dict of cases.py or shaped.py. GOAL is a
budget of payoffs, or if it is below 1, an rtol. The cases in SLOW get a quarter of the seeds.
"""

import sys
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import CASES, both, cases, heading, over_seeds, row, shaped
from verdict import Runs, outcome

SLOW = {
    *("barriers, 10 assets", "calls, 20 assets", "50 factors, noise 5", "200 factors"),
    *("150 loans", "80 straddles"),
}
GROUPS = ("BUDGET", "SMOOTH", "SHAPED", "ROUGH", "UNFIT", "DISGUISED", "GIVEN")
DEFAULT = [f"{group}:{goal}:100" for goal in ("1e4", "1e5") for group in GROUPS]


def estimated(name, goal, seed):
    case, asked = CASES[name], {"max_payoffs": goal} if goal > 1 else {"rtol": goal}
    return outcome(mlsa.estimate(case.model, case.alpha, rng=seed, workers=1, **asked), case.truth)


def runs_of(name, goal, seeds):
    count = seeds // 4 if name in SLOW else seeds
    return Runs(over_seeds(partial(estimated, name, goal), count))


def table(group, goal, seeds):
    title = f"{goal:,.0f} payoffs" if goal > 1 else f"rtol {100 * goal:g}%"
    heading(title, "Seeds", "RMSE, %", "Trusted, %", "Held, %", "Gross", "Half-width / RMSE")
    for name in getattr(cases, group, None) or getattr(shaped, group):
        runs = runs_of(name, goal, seeds)
        rmse = runs.rmse
        cells = [name, len(runs), both(100 * rmse / np.abs(CASES[name].truth), ".2f")]
        cells.append(f"{100 * runs.trusted.mean():.0f}")
        if runs.trusted.any():
            halves = np.median(runs.widths[runs.trusted], axis=0) / 2
            cells += [
                both(100 * runs.coverage, ".0f"),
                runs.gross.sum(),
                both(halves / rmse, ".1f"),
            ]
        row(*cells, *[""] * (7 - len(cells)))


if __name__ == "__main__":
    np.seterr(all="ignore")
    for group, goal, seeds in (each.split(":") for each in sys.argv[1:] or DEFAULT):
        table(group, float(goal), int(seeds))
