"""Scenarios from an economic scenario generator's file, read with pandas.

Pass a CSV file with the columns scenario, equity and rate, or nothing to use a made-up one.
"""

import io
import sys

import numpy as np
import pandas as pd

import mlsa_rs as mlsa

YEARS, VOLATILITY, GUARANTEE = 5, 0.2, 100


def made_up_file():
    y = np.random.default_rng(0).standard_normal((2, 5000))
    columns = {"equity": 100 * np.exp(0.04 + 0.2 * y[0]), "rate": 0.03 + 0.008 * y[1]}
    return io.StringIO(
        pd.DataFrame(columns).rename(index="S{:04}".format).to_csv(index_label="scenario")
    )


def guarantee_cost(rng, scenarios, k):
    """k discounted payments of a guarantee on the equity, for each row of `scenarios`."""
    equity, rate = (scenarios[name].to_numpy()[:, None] for name in ("equity", "rate"))
    shocks = VOLATILITY * YEARS**0.5 * rng.standard_normal((len(scenarios), k))
    final = equity * np.exp((rate - VOLATILITY**2 / 2) * YEARS + shocks)
    return np.exp(-rate * YEARS) * np.maximum(GUARANTEE - final, 0)


if __name__ == "__main__":
    table = pd.read_csv(sys.argv[1] if sys.argv[1:] else made_up_file(), index_col="scenario")
    result = mlsa.estimate(mlsa.Model(table, guarantee_cost), alpha=0.995, rtol=0.01, rng=1)
    print(result)
    print("The worst scenarios:", *result.tail_rows[:5])
