"""A job of six rounds against `estimate`, on 100,000 given scenarios and as many payoffs."""

import sys
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import CASES, cases, heading, over_seeds, row
from mlsa_rs._measures.order import var_es

#: The cases whose loss in each scenario has a formula, as NumPy models.
MODELS = {
    "swap 85%": cases.numpy_swap(),
    "swap 99.5%": cases.numpy_swap(),
    "option": mlsa.Model(
        cases.normals,
        lambda rng, y, k: (y[:, None] + rng.standard_normal((len(y), k))) ** 2 / 2 - 1,
        exact=lambda y: (y**2 - 1) / 2,
    ),
    "put": cases.PUT,
    "bends": CASES["bends"].model,
    "hidden": CASES["hidden"].model,
}


def one_run(name, seed):
    model, alpha, rng = MODELS[name], CASES[name].alpha, np.random.default_rng([seed, 1])
    table = model.outer(rng, 100_000)
    case = cases.Case(model, alpha, *var_es(np.sort(model.exact(table)), alpha))
    job = mlsa.Job(table, alpha, max_payoffs=100_000, rng=seed)
    while (request := job.ask()) is not None:
        means = np.empty(len(request))
        for paths in np.unique(request.paths):
            lines = request.paths == paths
            means[lines] = model.inner(rng, request.scenarios[lines], paths).mean(axis=1)
        job.tell(request, means)
    given = mlsa.Model(table, model.inner)
    both = job.result(), mlsa.estimate(given, alpha, max_payoffs=100_000, rng=seed, workers=1)
    return [*(np.array([each.var, each.es]) - case.truth for each in both), case.covered(both[0])]


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 200
    heading(f"{seeds} seeds", "A job's RMSE over `estimate`'s", "The job covered, %")
    for name in MODELS:
        runs = np.array(over_seeds(partial(one_run, name), seeds))
        job, direct = np.sqrt((runs[:, :2] ** 2).mean(axis=0))
        covered = 100 * runs[:, 2].mean(axis=0)
        row(name, "{:.2f} / {:.2f}".format(*job / direct), "{:.1f} / {:.1f}".format(*covered))
