"""Importance-sampled credit portfolios, and exposures through time.

python benches/bank_cases.py credit|exposure|dates SEEDS [FIRST_SEED [CASE...]]
"""

import itertools
import sys
import time
import tracemalloc
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import banks, both, heading, over_seeds, row
from mlsa_rs._stats.law import Law

CREDIT_PAYOFFS, EXPOSURE_PAYOFFS = 100_000, 1_000_000
PATHS = (2, 4, 8, 16, 32, 64, 128, 256)
LOANS = {"500 loans, by rating": banks.Loans(), "500 loans, by shock": banks.Loans(rated=False)}
CREDIT = {name: (it.model(), 0.999, it.truth) for name, it in LOANS.items()}
CREDIT["normal"] = banks.shifted_normal(3.3), 0.9995, banks.normal_risk


def holds(values, truths):
    return np.array([it.low <= truth <= it.high for it, truth in zip(values, truths, strict=True)])


def rmse(errors, axis=0):
    return np.sqrt(np.mean(np.square(errors), axis=axis))


def means(model, rng, count, paths):
    scenarios = model.outer(rng, count)
    return scenarios, model.inner(rng, scenarios, paths).reshape(count, paths, -1).sum(2).mean(1)


def credit_run(name, seed):
    model, alpha, truth = CREDIT[name]
    result = mlsa.estimate(model, alpha, max_payoffs=CREDIT_PAYOFFS, rng=seed, workers=1)
    figures = [(result.var, result.es)]
    for paths in PATHS[2:]:
        scenarios, losses = means(
            model, np.random.default_rng(seed), CREDIT_PAYOFFS // paths, paths
        )
        law = Law.of_tilted_points(losses, model.likelihood_ratio(scenarios))
        figures.append(law.measures(1 - alpha))
    intervals = result.confidence_interval()
    return (
        result.trusted,
        holds([intervals.var, intervals.es], truth(alpha)),
        figures / truth(alpha) - 1,
    )


def credit(seeds, names):
    heading("Case", "Seeds", "Trusted, %", "Held, %", "RMSE, %", "Over plain nesting's")
    for name in names or CREDIT:
        CREDIT[name][2](CREDIT[name][1])
        runs = over_seeds(partial(credit_run, name), seeds.stop, seeds.start)
        trusted, held, errors = map(np.array, zip(*runs, strict=True))
        own, *others = rmse(errors)
        shares = f"{100 * trusted.mean():.0f}", both(100 * held[trusted].mean(axis=0), ".0f")
        row(name, len(seeds), *shares, both(100 * own, ".2f"), both(own / np.min(others, 0), ".2f"))


def terms(y, degree):
    """All products up to degree 2 of many factors, and single powers beyond that."""
    pairs = itertools.combinations(y.T, 2) if degree > 1 else ()
    powers = (y**power for power in range(1, degree + 1))
    return np.column_stack([np.ones(len(y)), *(a * b for a, b in pairs), *powers])


def peers(case, seed):
    """Each date's EE: by plain nesting with each of the `PATHS`, and by each degree's regression.

    The regression has one path a scenario, and is read on those scenarios.
    """
    rng, count = np.random.default_rng(seed), EXPOSURE_PAYOFFS // len(case.times)
    for model in case.models().values():
        found = [np.maximum(means(model, rng, count // it, it)[1], 0).mean() for it in PATHS]
        y, losses = means(model, rng, count, 1)
        every = terms(y, 6 if case.factors == 1 else 4)
        gram, along = every.T @ every, losses @ every
        for degree in range(1, 7 if case.factors == 1 else 5):
            used = np.arange(terms(y[:1], degree).shape[1])
            if degree == 1:
                used[1:] += case.factors * (case.factors - 1) // 2
            sizes = np.zeros(len(gram))
            sizes[used] = np.linalg.solve(gram[np.ix_(used, used)], along[used])
            found.append(np.maximum(every @ sizes, 0).mean())
        yield found


def exposure_run(name, seed):
    case = banks.EXPOSURES[name]
    curve = mlsa.over_time(case.models(), 0.95, max_payoffs=EXPOSURE_PAYOFFS, rng=seed, workers=1)
    ee, pfe = np.array([case.truth(t) for t in curve]).T
    excesses = [it.expected_excess(0) for it in curve.values()]
    trusted = np.array([it.high < np.inf for it in excesses])
    held = holds(excesses, ee), holds([it.confidence_interval().var for it in curve.values()], pfe)
    figures = np.column_stack([[it.value for it in excesses], [*peers(case, seed)]])
    of_mean = curve.trusted, holds([curve.mean_excess()], [ee.mean()])[0]
    return trusted, *held, figures - ee[:, None], *of_mean


def exposure(seeds, names):
    held = "EE held, %", "PFE held, %", "Time-weighted EE held, %"
    heading("Case", "Seeds", "Trusted, %", *held, "RMSE of EE over nesting's", "Over regression's")
    for name in names or banks.EXPOSURES:
        list(map((case := banks.EXPOSURES[name]).truth, case.times))
        runs = over_seeds(partial(exposure_run, name), seeds.stop, seeds.start)
        trusted, ee, pfe, errors, whole, mean = map(np.array, zip(*runs, strict=True))
        own, nested, fitted = np.split(rmse(errors, (0, 1)), [1, 1 + len(PATHS)])
        shares = (
            f"{100 * it.mean():.1f}" for it in (whole, ee[trusted], pfe[trusted], mean[whole])
        )
        row(name, len(seeds), *shares, *(f"{own[0] / it.min():.2f}" for it in (nested, fitted)))


def dates(seeds, names):
    heading("Dates, of 20,000 payoffs each", "Seconds", "Peak memory, MB")
    for count in (10, 100):
        models = {t: banks.Swap().model(t) for t in np.linspace(0.5, 9.5, count)}
        run = partial(mlsa.over_time, models, 0.95, max_payoffs=20_000 * count, rng=seeds.start)
        start = time.perf_counter()
        run()
        seconds = time.perf_counter() - start
        tracemalloc.start()
        run()
        row(count, f"{seconds:.1f}", f"{tracemalloc.get_traced_memory()[1] / 1e6:.0f}")
        tracemalloc.stop()


if __name__ == "__main__":
    kind, count, *more = sys.argv[1:]
    first = int(more[0]) if more else 0
    globals()[kind](range(first, first + int(count)), more[1:])
