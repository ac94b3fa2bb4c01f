"""The same work as the package does, written as a skilled user of NumPy and Numba would."""

import math

import numba
import numpy as np

OUTER, INNER = 2.115106, np.array([7.191981, 5.049052, 2.556081])
#: The case study's NSA run.
ITERATIONS, DRAWS, TAIL, START = 65536, 256, 0.15, 2.0
GAMMAS = 0.1 * (250 + np.arange(1, ITERATIONS + 1)) ** -0.9
#: Scenarios a batch: the fastest of the powers of two, as its normals stay in the cache.
BATCH = 64


def generator(seed=1):
    """NumPy's fastest."""
    return np.random.Generator(np.random.SFC64(seed))


@numba.njit(fastmath=True)
def recursion(losses, gammas):
    var, shortfalls = START, 0.0
    for n in range(len(losses)):
        shortfalls += var + max(losses[n] - var, 0.0) / TAIL
        var -= gammas[n] * (1.0 - (losses[n] >= var) / TAIL)
    return var, shortfalls / len(losses)


def _nsa_in_batches(normals):
    weights = np.repeat(INNER, DRAWS) / DRAWS
    losses = OUTER * normals(ITERATIONS)
    for batch in losses.reshape(-1, BATCH):
        batch += normals((BATCH, len(weights))) @ weights
    return recursion(losses, GAMMAS)


def nsa_numpy():
    return _nsa_in_batches(generator().standard_normal)


def nsa_mkl(name):
    import mkl_random

    state = getattr(mkl_random, "MKLRandomState", mkl_random.RandomState)(1, brng=name)
    return _nsa_in_batches(lambda shape: state.standard_normal(shape, method="ICDF"))


@numba.njit(fastmath=True)
def _nested_losses(rng):
    losses = np.empty(ITERATIONS)
    for n in range(ITERATIONS):
        total = 0.0
        for _ in range(DRAWS):
            for weight in INNER:
                total += weight * rng.standard_normal()
        losses[n] = OUTER * rng.standard_normal() + total / DRAWS
    return losses


def nsa_numba():
    return recursion(_nested_losses(generator()), GAMMAS)


@numba.njit(fastmath=True, nogil=True)
def sa_runs(rng, runs, gammas):
    """Each run's last VaR iterate, their average, and the ES."""
    out = np.empty((runs, 3))
    for run in range(runs):
        var, total, excess = START, 0.0, 0.0
        for gamma in gammas:
            loss = OUTER * rng.standard_normal()
            total += var
            excess += max(loss - var, 0.0)
            var -= gamma * (1.0 - (loss >= var) / TAIL)
        out[run] = var, total / len(gammas), (total + excess / TAIL) / len(gammas)
    return out


@numba.njit(fastmath=True)
def life_losses(rng, scenarios, draws):
    """The mean payoff of ParticipatingLife() in each scenario."""
    out = np.empty(scenarios)
    for n in range(scenarios):
        first = 0.08 - 0.15**2 / 2 + 0.15 * rng.standard_normal()
        credited = 1000 * (1 + max(0.85 * first, 0.0))
        start, total = 1000 * math.exp(first) - 0.02 * credited, 0.0
        for _ in range(draws):
            assets, reserve = start, 0.98 * credited
            for year in range(2, 11):
                log_return = 0.05 - 0.15**2 / 2 + 0.15 * rng.standard_normal()
                reserve *= 1 + max(0.85 * log_return, 0.0)
                paid = reserve if year == 10 else 0.02 * reserve
                assets, reserve = assets * math.exp(log_return) - paid, reserve - paid
            total += assets
        out[n] = -166.2503 - math.exp(-0.05 * 9) * total / draws
    return out


@numba.njit(fastmath=True, inline="always")
def _knock_out_calls(start, end, time):
    level = math.log(1.2)
    if start >= level or end >= level:
        return 0.0
    price = 100 * math.exp(end)
    pay = max(price - 90, 0.0) + max(price - 100, 0.0) + max(price - 110, 0.0)
    return pay * (1 - math.exp(-2 * (level - start) * (level - end) / (0.04 * time)))


@numba.njit(fastmath=True)
def barrier_losses(rng, scenarios, draws):
    """The ten-asset barrier book's mean payoff, valued today and later on the same draws."""
    horizon, maturity = 1 / 52, 1 / 12
    left = maturity - horizon
    out = np.zeros(scenarios)
    for n in range(scenarios):
        common = math.sqrt(0.3) * rng.standard_normal()
        for _ in range(10):
            start = 0.06 * horizon + 0.2 * math.sqrt(horizon) * (
                common + math.sqrt(0.7) * rng.standard_normal()
            )
            for _ in range(draws):
                early = 0.03 * horizon + 0.2 * math.sqrt(horizon) * rng.standard_normal()
                late = 0.03 * left + 0.2 * math.sqrt(left) * rng.standard_normal()
                today = math.exp(-0.05 * maturity) * _knock_out_calls(0.0, early + late, maturity)
                out[n] += today - math.exp(-0.05 * left) * _knock_out_calls(
                    start, start + late, left
                )
    return out / draws
