"""A job of six rounds against `estimate`, on 100,000 given scenarios and as many payoffs."""

import math
import sys
from functools import partial

import numpy as np
from scipy.special import ndtr

import mlsa_rs as mlsa
from harness import CASES, cases, heading, over_seeds, row
from mlsa_rs import _core
from mlsa_rs._runtime.engine import job as survey
from mlsa_rs._stats.order import var_es


def digital_exact(y):
    spread = 0.2 * math.sqrt(cases.LEFT)
    return 100 * ndtr((y[:, 0] + 0.01 * cases.LEFT) / spread)


def table_of(name, seed):
    """A case's scenarios as a table, their exact losses, and `inner_mean` for them."""
    model, key, count = CASES[name].model, [seed, 1, 0, 0], 100_000
    model = cases.PUT if name == "put" else model
    engine = model._engine()
    table = engine.draw(key, 0, count)[0]
    if isinstance(model, mlsa.models.OptionBook):
        exact = model._layout().by_formula(()).means(key, 0, table, np.arange(count), 2)
    elif name == "digital":
        exact = digital_exact(table)
    elif isinstance(model, mlsa.Model):
        exact = model.exact(table)
    else:
        fields = {"outer": key, "inner": key, "scenarios": count, "draws": 0}
        exact = _core.compute(engine.native, [(survey("survey", fields), 0, 1)])[0][::2]

    def inner_mean(rng, y, k):
        return engine.means(rng.integers(2**62, size=4).tolist(), 0, y, np.arange(len(y)), int(k))

    return table, exact, inner_mean


def one_run(name, seed):
    alpha, rng = CASES[name].alpha, np.random.default_rng([seed, 1])
    table, exact, inner_mean = table_of(name, seed)
    case = cases.Case(None, alpha, *var_es(np.sort(exact), alpha))
    job = mlsa.Job(table, alpha, max_payoffs=100_000, rng=seed)
    while (request := job.ask()) is not None:
        means = np.empty(len(request))
        for paths in np.unique(request.paths):
            lines = request.paths == paths
            means[lines] = inner_mean(rng, request.scenarios[lines], paths)
        job.tell(request, means)
    given = mlsa.Model(table, inner_mean=inner_mean)
    both = job.result(), mlsa.estimate(given, alpha, max_payoffs=100_000, rng=seed, workers=1)
    return [*(np.array([each.var, each.es]) - case.truth for each in both), case.covered(both[0])]


if __name__ == "__main__":
    seeds = int(sys.argv[1]) if sys.argv[1:] else 200
    heading(f"{seeds} seeds", "A job's RMSE over `estimate`'s", "The job covered, %")
    for name in cases.BUDGET:
        runs = np.array(over_seeds(partial(one_run, name), seeds))
        job, direct = np.sqrt((runs[:, :2] ** 2).mean(axis=0))
        covered = 100 * runs[:, 2].mean(axis=0)
        row(name, "{:.2f} / {:.2f}".format(*job / direct), "{:.1f} / {:.1f}".format(*covered))
