"""The calls that wrote the files in stored/, each with the seed 1."""

from functools import partial

import numpy as np

import mlsa_rs as mlsa
from calls import CALLS, GIVEN, SWAP, WEIGHTED, first
from cases import UNFIT, discrete_pair, noisy, normal_pair, normals, put_exact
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

_HIDDEN = noisy(lambda y: y + 0.5 * np.sin(1e4 * y), 1)
_ROWS = np.random.default_rng(0).standard_normal(3000)
_SET = noisy(lambda y: y, 2, _ROWS)
_SET_PAIR = discrete_pair(0.9 - 1e-9, np.sort(_ROWS), np.full(3000, 1 / 3000))
_SMALL = np.arange(100.0)


def _shared(rng, y, k):
    return y[:, None] + rng.standard_normal(k)


#: More finished calls, in stored/format-2.
FINISHED_2 = {
    "tolerance": partial(mlsa.estimate, noisy(lambda y: y, 1), 0.9, rtol=0.1, max_payoffs=1e5),
    "given": partial(mlsa.estimate, _SET, 0.9, max_payoffs=3000, proxy=0.9 * _ROWS),
    "exact": partial(mlsa.estimate, mlsa.Model(_SMALL, exact=lambda y: y), [0.8, 0.9]),
    "untrusted": partial(mlsa.estimate, UNFIT["no ES mean"][0].model, 0.95, max_payoffs=3000),
    "too small": partial(mlsa.estimate, SWAP, 0.95, max_payoffs=30),
    "race with parts": partial(mlsa.estimate, WEIGHTED, 0.9, rtol=0.1, contributions=True),
}

_ASIAN = mlsa.models.OptionBook(
    {
        "asset": "A",
        "kind": ["asian_call"],
        "strike": 100,
        "maturity": 1,
        "quantity": -1,
        "fixings": 4,
    },
    {"asset": ["A"], "spot": 100, "volatility": 0.2, "drift": 0.05},
    rate=0.02,
    horizon=0.1,
)

#: Calls in stored/format-2 that Ctrl-C stopped part of the way through a request, with the number
#: of that request and their true values. "retired" had let go of its first picks, and "inherited"
#: had gone on from stored/unfinished-swap.checkpoint.
UNFINISHED_2 = {
    "pilot": (partial(mlsa.estimate, _HIDDEN, 0.5, max_payoffs=6000, atol=0.2), 0, None),
    "picks": (partial(mlsa.estimate, SWAP, 0.95, max_payoffs=6000), 1, SWAP.reference(0.95)),
    "follow-ups": (partial(mlsa.estimate, SWAP, 0.95, max_payoffs=6000), 3, SWAP.reference(0.95)),
    "set": (partial(mlsa.estimate, _SET, 0.9, max_payoffs=4000), 4, _SET_PAIR),
    "parts": (
        partial(mlsa.estimate, GAUSSIAN, 0.8, max_payoffs=5000, contributions=True, proxy=first),
        3,
        None,
    ),
    "race": (
        partial(mlsa.estimate, noisy(lambda y: y, 3, _SMALL), 0.9, max_payoffs=50_000),
        4,
        (89, 94.5),
    ),
    "shared paths": (
        partial(mlsa.estimate, mlsa.Model(normals, _shared), 0.9, max_payoffs=3000),
        2,
        normal_pair(0.9),
    ),
    "retired": (
        partial(mlsa.estimate, noisy(lambda y: y, 1), 0.9, rtol=0.03, max_payoffs=1e6),
        3,
        normal_pair(0.9),
    ),
    "asian book": (partial(mlsa.estimate, _ASIAN, 0.9, max_payoffs=4000), 3, None),
    "inherited": (
        partial(mlsa.estimate, SWAP, 0.95, max_payoffs=1_965_000),
        2,
        SWAP.reference(0.95),
    ),
}


def job_means(request, parts=False):
    """The engine of the jobs below."""
    noise = [np.random.default_rng(seed).standard_normal() for seed in request.seeds]
    means = request.scenarios + 2 * np.array(noise) / np.sqrt(request.paths)
    return (
        np.column_stack([means - request.scenarios / 4, request.scenarios / 4]) if parts else means
    )


#: Jobs of version 1 in stored/format-2, with the number of requests that were told.
JOBS_1 = {
    "job new": (partial(mlsa.Job, _ROWS, 0.9, max_payoffs=3000), 0),
    "job open": (partial(mlsa.Job, _ROWS, 0.9, max_payoffs=3000), 3),
    "job done": (partial(mlsa.Job, _ROWS, 0.9, max_payoffs=3000), 6),
    "job done with everything": (
        partial(
            mlsa.Job, _ROWS, [0.8, 0.9], max_payoffs=3000, parts=["a", "b"], proxy=1.02 * _ROWS
        ),
        6,
    ),
}


#: Calls of FINISHED_2 and UNFINISHED_2 that stored/format-3 holds too, beside two of JOBS_1.
FINISHED_3 = ("tolerance", "given", "exact", "race with parts")
UNFINISHED_3 = ("follow-ups", "set", "parts")

_VARIANTS = {"today": _SET, "hedged": noisy(lambda y: 0.9 * y, 2, _ROWS)}
#: A finished comparison, and a job with variants and earlier valuations, in stored/format-3.
COMPARISON = partial(mlsa.compare, _VARIANTS, 0.9, max_payoffs=3000)


def job_of_variants(**options):
    earlier = mlsa.Valuations(_ROWS[:200], 1.1 * _ROWS[:200], paths=50)
    return mlsa.Job(_ROWS, 0.9, max_payoffs=3000, variants=[*_VARIANTS], earlier=earlier, **options)


def variant_means(request):
    return job_means(request)[:, None] - np.outer(request.scenarios, [0, 0.1])


def _many(rng, n):
    return rng.standard_normal((n, 3))


def _biased(rng, y, k):
    return y + 8 / k + rng.standard_normal(len(y)) / k**0.5


_SUM = noisy(lambda y: y.sum(axis=1), 2, _many)
_DRAWN = {"today": noisy(lambda y: y, 1), "hedged": noisy(lambda y: np.minimum(y, 0.8 * y), 1)}
_EARLIER = mlsa.Valuations(_ROWS[:200], 1.1 * _ROWS[:200], paths=50)
_PLANS = {
    "sa": mlsa.plan("sa", 0.05),
    "asa": mlsa.plan("asa", 0.05),
    "nsa": mlsa.Plan("nsa", (16,), (20_000,)),
    "ansa": mlsa.Plan("ansa", (16,), (20_000,)),
    "mlsa": mlsa.Plan("mlsa", (16, 32), (20_000, 5000)),
    "amlsa": mlsa.Plan("amlsa", (16, 32), (20_000, 5000)),
}

#: Finished calls that only stored/format-3 holds, each with its result as JSON.
RELEASED_3 = {
    "sampled profile": partial(
        mlsa.estimate, GAUSSIAN, [0.8, 0.9], max_payoffs=4000, contributions=True, proxy=first
    ),
    "three factors": partial(mlsa.estimate, _SUM, 0.9, max_payoffs=3000, confidence_level=0.9),
    "built in": partial(mlsa.estimate, mlsa.models.QuadraticOption(), 0.9, rtol=0.2),
    "book": partial(mlsa.estimate, _ASIAN, 0.9, max_payoffs=3000),
    "max cost": partial(mlsa.estimate, noisy(lambda y: y, 1), 0.9, rtol=0.001, max_cost=8000),
    "earlier": partial(mlsa.estimate, _SET, 0.9, max_payoffs=2000, earlier=_EARLIER),
    "weights": partial(
        mlsa.estimate, mlsa.Model(_ROWS, _SET.inner, weights=np.exp(-_ROWS)), 0.9, max_payoffs=2000
    ),
    "fixed paths": partial(
        mlsa.estimate, mlsa.Model(normals, _SET.inner, paths=20), 0.9, max_payoffs=8000
    ),
    "race on a budget": LATER["budget race"],
    "faulty engine": partial(
        mlsa.estimate, mlsa.Model(normals, inner_mean=_biased), 0.9, rtol=1e-3, max_payoffs=1e6
    ),
    "untrusted": FINISHED_2["untrusted"],
    "too small": FINISHED_2["too small"],
    "drawn comparison": partial(mlsa.compare, _DRAWN, [0.8, 0.9], max_payoffs=2000),
    **{f"run {name}": partial(mlsa.run, SWAP, plan, 0.85, rng=1) for name, plan in _PLANS.items()},
    "replicate": CALLS["replicate"],
}

#: Calls in stored/format-3 that Ctrl-C stopped after so many calls of the model, or units of work.
STOPPED_3 = {
    "stopped run": (CALLS["run"], 8),
    "stopped comparison": (RELEASED_3["drawn comparison"], 9),
    "stopped race": (LATER["budget race"], 40),
}

#: A call in stored/format-3 that Ctrl-C stopped between two batches, with its true values.
BETWEEN_BATCHES = (
    partial(mlsa.estimate, noisy(lambda y: y, 3), 0.9, rtol=0.03, max_payoffs=1e6),
    normal_pair(0.9),
)

#: Jobs of version 2 in stored/format-3, with the number of requests that were told.
JOBS_2 = {
    "one request open": (
        partial(mlsa.Job, _ROWS, 0.9, max_payoffs=6000, max_rounds=1, earlier=_EARLIER),
        0,
    ),
    "one request done": (
        partial(mlsa.Job, _ROWS, 0.9, max_payoffs=6000, max_rounds=1, proxy=1.1 * _ROWS),
        1,
    ),
    "two requests open": (
        partial(mlsa.Job, _ROWS, 0.9, max_payoffs=3000, max_rounds=2, earlier=_EARLIER),
        1,
    ),
    "never asked": (partial(mlsa.Job, _ROWS, 0.9, max_payoffs=2000, max_rounds=3), 3),
}
