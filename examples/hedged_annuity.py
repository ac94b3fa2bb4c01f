"""The CTE 70 and CTE 98 of a hedged guarantee, from a generator's file of monthly paths.

An insurer guarantees a fund's starting value after five years. For three years it hedges each month
with the guarantee's delta. The loss is the guarantee's value then, less its price and the hedge's
gains. The deltas and that value come from inner paths. Here Black and Scholes give them too, so the
exact figures are printed beside ours. CTE 70 is the ES at 70%.

Pass a number of payoffs, or nothing for 100,000. Needs the extra `tables`.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr

import mlsa_rs as mlsa

TRIALS, MONTHS, TERM, VOLATILITY, DRIFT, STRIKE = 10_000, 36, 60, 0.18, 0.06, 100.0
#: The deviation of the fund's logarithm from each month, from 0 on, to the end of the term.
LEFT = VOLATILITY * np.sqrt((TERM - np.arange(MONTHS + 1)) / 12)


def write_generators_file(path):
    shocks = VOLATILITY / 12**0.5 * np.random.default_rng(0).standard_normal((TRIALS, MONTHS))
    funds = STRIKE * np.exp(np.cumsum(shocks + (DRIFT - VOLATILITY**2 / 2) / 12, axis=1))
    index = pd.MultiIndex.from_product(
        [range(1, TRIALS + 1), range(1, MONTHS + 1)], names=["Trial", "Month"]
    )
    pd.DataFrame({"Fund": funds.ravel()}, index).to_csv(path, float_format="%.4f")


def levels(scenarios):
    return np.column_stack([np.full(len(scenarios), STRIKE), scenarios])


def black_scholes(funds, left):
    """The guarantee's value and its delta, at a rate of zero."""
    high = np.log(funds / STRIKE) / left + left / 2
    return STRIKE * ndtr(left - high) - funds * ndtr(-high), -ndtr(-high)


def loss(funds, values, deltas):
    price = black_scholes(STRIKE, LEFT[0])[0]
    return values[..., -1] - price - (deltas[..., :-1] * np.diff(funds)).sum(axis=-1)


def inner(rng, scenarios, k):
    funds = levels(scenarios)[:, None]
    growths = np.exp(LEFT * rng.standard_normal((len(funds), k, MONTHS + 1)) - LEFT**2 / 2)
    short = np.maximum(STRIKE - funds * growths, 0)
    return loss(funds, short, -growths * (short > 0))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write_generators_file(file := Path(folder) / "esg.csv")
        scenarios = mlsa.read_scenarios(file, key="Trial", step="Month")
    payoffs = float(sys.argv[1]) if sys.argv[1:] else 100_000
    model = mlsa.Model(scenarios, inner)
    result = mlsa.estimate(model, [0.7, 0.98], max_payoffs=payoffs, target="es", rng=1)
    exact = np.sort(loss(levels(scenarios), *black_scholes(levels(scenarios), LEFT)))
    for alpha, each in result.items():
        (low, high), true = each.confidence_interval().es, exact[round(alpha * TRIALS) :].mean()
        print(f"CTE {100 * alpha:.0f}: {each.es:.2f} ({low:.2f} to {high:.2f}); exactly {true:.2f}")
