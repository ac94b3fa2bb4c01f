"""One call of each kind on each kind of model, for the tests of bit-for-bit repeatability."""

import hashlib
import json
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from cases import PUT, jit_put, put_inner, random_book, stock
from splits import GAUSSIAN, NAMES, three_factors

SWAP = mlsa.models.BachelierSwap()
PLAN = mlsa.Plan("amlsa", (16, 32, 64), (30_000, 10_000, 5000))
GIVEN = mlsa.Model(stock(np.random.default_rng(0), 1000), put_inner)

WEIGHTED = mlsa.Model(
    three_factors(np.random.default_rng(0), 300), GAUSSIAN.inner, parts=NAMES, weights=range(300)
)


def first(y):
    return y[:, 0]


def tuned(call, model, scheme):
    return partial(call, model, mlsa.tune(model, 0.7, cost=1e6, scheme=scheme, rng=1), 0.7)


CALLS = {
    "estimate swap": partial(mlsa.estimate, SWAP, 0.95, rtol=0.02),
    "estimate budget": partial(mlsa.estimate, PUT, 0.95, max_payoffs=20_000),
    "estimate life": partial(mlsa.estimate, mlsa.models.ParticipatingLife(), 0.9, rtol=0.05),
    "estimate book": partial(mlsa.estimate, random_book(12, 3), 0.8, rtol=0.2),
    "estimate NumPy": partial(mlsa.estimate, PUT, 0.9, rtol=0.05),
    "estimate jit": partial(mlsa.estimate, jit_put, 0.9, rtol=0.05),
    "estimate given": partial(mlsa.estimate, GIVEN, 0.95, rtol=0.05),
    "estimate everything": partial(
        mlsa.estimate, GAUSSIAN, [0.9, 0.95], max_payoffs=12_000, contributions=True, proxy=first
    ),
    "estimate weighted": partial(mlsa.estimate, WEIGHTED, 0.9, rtol=0.1, contributions=True),
    "run": partial(mlsa.run, SWAP, PLAN, 0.85),
    "replicate": partial(mlsa.replicate, SWAP, PLAN, 0.85, 11),
    "run rrsa": tuned(mlsa.run, SWAP, "rrsa"),
    "run tuned": tuned(mlsa.run, SWAP, "mlsa"),
    "replicate ml2r": partial(tuned(mlsa.replicate, PUT, "ml2r"), runs=2),
    "replicate exact": partial(
        mlsa.replicate, mlsa.models.QuadraticOption(), mlsa.plan("sa", 0.02), 0.85, 70
    ),
}


def digest(result):
    return hashlib.sha256(json.dumps(result.to_dict()).encode()).hexdigest()
