"""Nested runs that are over, and jobs that are run to their end."""

import numpy as np

import mlsa_rs as mlsa
from cases import discrete_pair


def own_pair(losses, alpha):
    """The VaR and ES of a set of scenarios that count alike."""
    ascending = np.sort(losses)
    rank = int(np.ceil(alpha * len(losses) - 1e-9)) - 1
    excess = (ascending[rank:] - ascending[rank]).sum() / len(losses) / (1 - alpha)
    return np.array([ascending[rank], ascending[rank] + excess])


def weighted_pair(losses, weights, alpha):
    order = np.argsort(losses)
    return np.array(discrete_pair(alpha, losses[order], weights[order] / weights.sum()))


def payoffs(model, rng, scenarios, paths):
    """Each scenario's payoffs, in a row."""

    def of(some):
        if model.inner:
            return model.inner(rng, some, paths)
        return model.inner_mean(rng, some.repeat(paths, axis=0), 1).reshape(len(some), paths)

    blocks = np.array_split(scenarios, len(scenarios) * paths // 10_000 + 1)
    return np.concatenate([of(some) for some in blocks])


def nested_run(case, count, paths, seed):
    """A run with standard errors, and the true VaR and ES of its scenarios."""
    rng = np.random.default_rng([seed, count, paths])
    scenarios = case.model.outer(rng, count)
    drawn = payoffs(case.model, rng, scenarios, paths)
    errors = drawn.std(axis=1, ddof=1) / paths**0.5
    run = mlsa.Valuations(scenarios, drawn.mean(axis=1), paths=paths, errors=errors)
    return run, own_pair(case.model.exact(scenarios), case.alpha)


def finish(job, inner_mean):
    """The result of a job whose engine is `inner_mean(rng, y, k)`."""
    while (request := job.ask()) is not None:
        rng, means = np.random.default_rng(request.seeds[:2]), np.empty(len(request))
        for paths in np.unique(request.paths):
            rows = request.paths == paths
            means[rows] = inner_mean(rng, request.scenarios[rows], int(paths))
        job.tell(request, means)
    return job.result()


def tilted_pair(losses, ratios, alpha):
    """VaR and ES, where P(X > x) is the mean of the likelihood ratio times the indicator."""
    order = np.argsort(-losses)
    var = losses[order][np.cumsum(ratios[order] / len(losses)).searchsorted(1 - alpha, "right")]
    return np.array([var, var + np.mean(ratios * np.maximum(losses - var, 0)) / (1 - alpha)])
