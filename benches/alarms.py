"""How often the tests of an engine and of a job raise an alarm. Pass a number of seeds."""

import dataclasses
import re
import sys
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import CASES, both, habits, heading, over_seeds, row, shaped

ALARMS = {"fresh paths", "number of paths", "failed lines"}
ENGINES = {**habits.SOUND, **habits.BIASED, "always ten": habits.always_ten}
SOUND = ("skewed funds", "t(3) inner", "one payoff in 100 is a gain", "no noise")
LOSSES = np.random.default_rng(0).standard_normal(20_000)


def run(case, payoffs, seed):
    result = mlsa.estimate(case.model, case.alpha, max_payoffs=payoffs, rng=seed, workers=1)
    alarm = any(it.name in ALARMS and not it.passed for it in result.diagnostics.checks)
    return result, [
        alarm,
        result.trusted,
        *case.covered(result),
        *([result.var, result.es] - case.truth),
    ]


def case_of(name):
    return habits.case(ENGINES[name]) if name in ENGINES else CASES[name]


def alarms(name, payoffs, seed):
    """A run, and for a biased engine another with the paths that it advises."""
    result, found = run(case_of(name), payoffs, seed)
    if name not in habits.BIASED or not (advice := re.search(r"paths=(\d+)", result.message)):
        return [*found, *[np.nan] * 6]
    more = re.search(r"at least ([\d,]+)", result.message)
    payoffs = int(more[1].replace(",", "")) if more else payoffs
    return [*found, *run(habits.case(ENGINES[name], paths=int(advice[1])), payoffs, seed)[1]]


def with_paths(name, paths, seed):
    case = CASES[name]
    return run(case._replace(model=dataclasses.replace(case.model, paths=paths)), 1e5, seed)[1]


def refusals(payoffs, noise, seed):
    """Whether any right round was refused, and the share of the rounds in each slip that were."""
    job, rng = mlsa.Job(LOSSES, 0.99, max_payoffs=payoffs, rng=seed), np.random.default_rng(seed)
    refused = []
    while (request := job.ask()) is not None:
        means = request.scenarios + noise * rng.standard_normal(len(request)) / request.paths**0.5
        refused.append([])
        for factor in (2, 0.5, -1, 1) if len(refused) > 1 else (1,):
            try:
                job.tell(request, factor * means)
                refused[-1].append(False)
                if factor != 1:
                    job.undo()
            except ValueError:
                refused[-1].append(True)
                if factor == 1:
                    job.tell(request, means, accept=True)
    return [np.any(np.array(refused[1:])[:, -1]), *np.mean(refused[1:], axis=0)[:-1]]


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 200
    heading("Engine", "Payoffs", "Alarms, %", "With the advice: trusted, %", "Held, %")
    for name in (*ENGINES, *SOUND):
        for payoffs in (10**4, 10**5) if name in ENGINES else (10**4,):
            found = np.array(over_seeds(partial(alarms, name, payoffs), seeds), float)
            advised = found[found[:, 7] == 1]
            cells = (
                [
                    f"{100 * len(advised) / max(found[:, 0].sum(), 1):.0f}",
                    both(100 * advised[:, 8:10].mean(axis=0), ".0f"),
                ]
                if len(advised)
                else ["", ""]
            )
            row(name, f"{payoffs:,}", f"{100 * found[:, 0].mean():.1f}", *cells)
    heading("100,000 payoffs, 50 paths a line", "RMSE over a free run's", "Trusted, %", "Held, %")
    for name in shaped.SMOOTH:
        count = seeds // 4 if "0 factors" in name and "convex" not in name else seeds
        fixed, free = (
            np.array(over_seeds(partial(with_paths, name, it), count), float) for it in (50, None)
        )
        ratio = np.sqrt((fixed[:, 4:] ** 2).mean(axis=0) / (free[:, 4:] ** 2).mean(axis=0))
        row(
            name,
            both(ratio, ".2f"),
            f"{100 * fixed[:, 1].mean():.0f}",
            both(100 * fixed[:, 2:4].mean(axis=0), ".0f"),
        )
    heading(
        "Payoffs",
        "Noise over spread",
        "Right jobs refused, %",
        "Rounds refused, %: twice",
        "half",
        "wrong sign",
    )
    for payoffs, noise in ((10**4, 1), (10**4, 3), (10**5, 3), (10**5, 10)):
        found = np.mean(over_seeds(partial(refusals, payoffs, noise), seeds // 4), axis=0)
        row(f"{payoffs:,}", noise, *(f"{100 * each:.0f}" for each in found))
