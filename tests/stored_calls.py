"""The calls that wrote the files in stored/, each with the seed 1."""

from functools import partial

import numpy as np

import mlsa_rs as mlsa
from calls import CALLS, GIVEN, SWAP, first
from cases import UNFIT, discrete_pair, noisy, normal_pair, put_exact
from splits import GAUSSIAN


def _unfit(name):
    case = UNFIT[name][0]
    return partial(mlsa.estimate, case.model, case.alpha, rtol=0.02)


#: Calls that ran to their end. Each has a checkpoint of format 1, and its result as JSON.
FINISHED = {
    **{
        name: CALLS[name]
        for name in (
            "estimate swap",
            "estimate given",
            "estimate NumPy",
            "estimate jit",
            "estimate book",
            "run",
            "replicate",
        )
    },
    "estimate exact": partial(mlsa.estimate, mlsa.Model(np.arange(100), exact=lambda y: y), 0.9),
    "estimate capped": _unfit("capped"),
    "estimate lattice": _unfit("rounded loss"),
    "estimate heavy": _unfit("no ES mean"),
}

#: Calls that Ctrl-C stopped, with their true values. Each has a checkpoint of format 1.
UNFINISHED = {
    "unfinished pilot": (
        partial(mlsa.estimate, noisy(lambda y: y, 3), 0.95, rtol=0.05),
        normal_pair(0.95),
    ),
    "unfinished swap": (partial(mlsa.estimate, SWAP, 0.95, rtol=0.01), SWAP.reference(0.95)),
    "unfinished given": (
        partial(mlsa.estimate, GIVEN, 0.95, rtol=0.02),
        discrete_pair(0.95 - 1e-9, np.sort(put_exact(GIVEN.outer)), np.full(1000, 0.001)),
    ),
}

#: Finished calls with a checkpoint of format 2, and their result as JSON.
LATER = {
    "budget swap": partial(mlsa.estimate, SWAP, 0.95, max_payoffs=4000),
    "budget profile": partial(
        mlsa.estimate, GAUSSIAN, [0.6, 0.8], max_payoffs=6000, contributions=True, proxy=first
    ),
    "budget race": partial(
        mlsa.estimate, noisy(lambda y: y, 1, np.arange(100.0)), 0.9, max_payoffs=20_000
    ),
}
