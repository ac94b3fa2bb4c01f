"""What earlier valuations save: a job's RMSE over that of six rounds without them.

The one argument is the number of seeds.
"""

import sys
from functools import cache, partial

import numpy as np

import mlsa_rs as mlsa
from harness import CASES, both, heading, over_seeds, row
from nested import finish, own_pair, payoffs

NAMES = ("5 factors", "10 factors, convex", "worst of 8", "rating code")
SCENARIOS, PAYOFFS = 50_000, 30_000
#: The rounds of a job, and what is done to last quarter's means. None stands for no earlier ones.
TRIALS = {
    "six rounds, cold": (6, None),
    "one request": (1, lambda means: means),
    "six rounds": (6, lambda means: means),
    "six rounds, useless": (6, lambda means: np.random.default_rng(0).permutation(means)),
    "six rounds, other unit, sign and level": (6, lambda means: 7e5 - 1000 * means),
    "one request, wrong sign": (1, lambda means: -means),
}


@cache
def scenarios(name, quarter):
    return CASES[name].model.outer(np.random.default_rng(quarter), SCENARIOS)


def today(name, y):
    """What has been added to the loss: about 2.5% of the VaR, through the last factor."""
    return 0.025 * CASES[name].var * (1 + np.tanh((y[:, -1] - y[:, 1]) / 2))


def errors(name, seed):
    """For each trial: the relative errors, and whether the intervals held or were not trusted."""
    case, y = CASES[name], scenarios(name, 1)
    truth = own_pair(1.025 * case.model.exact(y) + today(name, y), case.alpha)

    def then(rng, some, paths):
        return payoffs(case.model, rng, some, paths).mean(axis=1)

    def now(rng, some, paths):
        return 1.025 * then(rng, some, paths) + today(name, some)

    job = partial(mlsa.Job, alpha=case.alpha, max_payoffs=PAYOFFS)
    last, found = finish(job(scenarios(name, 0), rng=10**6 + seed), then).valuations, []
    for rounds, change in TRIALS.values():
        earlier = None
        if change:
            means = change(last.means)
            scale = means.std() / last.means.std()
            earlier = mlsa.Valuations(
                last.scenarios, means, paths=last.paths, errors=scale * last.errors
            )
        result = finish(job(y, max_rounds=rounds, earlier=earlier, rng=seed), now)
        held = case._replace(var=truth[0], es=truth[1]).covered(result)
        found.append([[result.var, result.es] / truth - 1, held, [result.trusted] * 2])
    return found


def table(name, seeds):
    heading(f"{name}, {seeds} seeds", "RMSE over six cold rounds'", "Trusted, %", "Held, %")
    found = np.array(over_seeds(partial(errors, name), seeds))
    rmse = np.sqrt(np.nanmean(found[:, :, 0] ** 2, axis=0))
    for at, title in enumerate(TRIALS):
        trusted = found[:, at, 2, 0] > 0
        held = both(100 * found[trusted, at, 1].mean(axis=0), ".0f") if trusted.any() else ""
        row(title, both(rmse[at] / rmse[0], ".2f"), f"{100 * trusted.mean():.0f}", held)


if __name__ == "__main__":
    for each in NAMES:
        table(each, int(sys.argv[1]) if sys.argv[1:] else 100)
