"""The calls that wrote the files in stored/, each with the seed 1."""

from functools import partial

import numpy as np

import mlsa_rs as mlsa
from calls import CALLS, GIVEN, SWAP
from cases import UNFIT, noisy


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

#: Calls that Ctrl-C stopped. Each has a checkpoint of format 1.
UNFINISHED = {
    "unfinished pilot": partial(mlsa.estimate, noisy(lambda y: y, 3), 0.95, rtol=0.05),
    "unfinished swap": partial(mlsa.estimate, SWAP, 0.95, rtol=0.01),
    "unfinished given": partial(mlsa.estimate, GIVEN, 0.95, rtol=0.02),
}
