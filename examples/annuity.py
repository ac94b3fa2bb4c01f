"""A variable annuity's guarantee, written as one scalar function and compiled with `jit`.

The insurer tops a fund up to 100 after ten years, for those who are still in force then, and takes
a yearly fee. The loss is the liability's value in a year's time.
"""

import math

import numpy as np

import mlsa_rs as mlsa

RATE, DRIFT, VOLATILITY, FEE = 0.03, 0.07, 0.18, 0.015
#: The share of policies still in force at the end of each year after the horizon.
IN_FORCE = 0.96 ** np.arange(1, 10)


def fund_at_horizon(y, in_force):
    """Work done once a scenario. What it returns takes the place of y."""
    return (100 * math.exp(DRIFT - VOLATILITY**2 / 2 + VOLATILITY * y[0]) * (1 - FEE),)


@mlsa.jit(outer_dim=1, inner_dim=len(IN_FORCE), prepare=fund_at_horizon, args=(IN_FORCE,))
def liability(state, z, in_force):
    fund, discount, fees = state[0], 1.0, 0.0
    for year in range(len(in_force)):
        fund *= math.exp(RATE - VOLATILITY**2 / 2 + VOLATILITY * z[year])
        discount *= math.exp(-RATE)
        fees += discount * in_force[year] * FEE * fund
        fund *= 1 - FEE
    return discount * in_force[-1] * max(100 - fund, 0.0) - fees


if __name__ == "__main__":
    result = mlsa.estimate(liability, alpha=0.995, rtol=0.01, rng=1)
    print(result)
