"""A small job, its engine, and the command line."""

import numpy as np

import mlsa_rs as mlsa
from mlsa_rs._cli import main
from nested import own_pair

LOSSES = np.random.default_rng(0).standard_normal(4000)
TRUTH = own_pair(LOSSES, 0.95)


def engine(losses, paths, seeds):
    noise = np.random.default_rng(np.asarray(seeds)).standard_normal(len(losses))
    return losses + 2 * noise / np.sqrt(paths)


def finish(job, value=engine):
    requests = []
    while (request := job.ask()) is not None:
        job.tell(request, value(request.scenarios, request.paths, request.seeds))
        requests.append(request)
    return requests


def new_job(**options):
    return mlsa.Job(LOSSES, 0.95, **{"max_payoffs": 10_000, "rng": 1, **options})


def command(*arguments):
    return main(["job", *map(str, arguments)])
