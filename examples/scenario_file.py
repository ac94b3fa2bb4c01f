"""Scenarios from an economic scenario generator's file.

Pass a CSV or Excel file with the columns scenario, equity and rate, or nothing to use the made-up
one beside this script. It needs the extra `tables`.
"""

import sys
from pathlib import Path

import numpy as np

import mlsa_rs as mlsa

YEARS, VOLATILITY, GUARANTEE = 5, 0.2, 100


def guarantee_cost(rng, scenarios, k):
    """k discounted payments of a guarantee on the equity, for each row of `scenarios`."""
    equity, rate = (scenarios[name].to_numpy()[:, None] for name in ("equity", "rate"))
    shocks = VOLATILITY * YEARS**0.5 * rng.standard_normal((len(scenarios), k))
    final = equity * np.exp((rate - VOLATILITY**2 / 2) * YEARS + shocks)
    return np.exp(-rate * YEARS) * np.maximum(GUARANTEE - final, 0)


if __name__ == "__main__":
    table = sys.argv[1] if sys.argv[1:] else Path(__file__).with_name("scenarios.csv")
    result = mlsa.estimate(mlsa.Model(table, guarantee_cost), alpha=0.995, rtol=0.01, rng=1)
    print(result)
    print("The worst scenarios:", *result.tail_rows[:5])
