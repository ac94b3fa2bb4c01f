"""An insurer's one-year capital for a guarantee, valued by a model that we did not write.

The model is lifelib's `CashValue_ME_EX1` (pip install lifelib openpyxl): single-premium policies
whose account is topped up to a sum assured after ten years. A scenario is the account's value in a
year, and a payoff is one of lifelib's monthly projections of the nine years left. The loss is the
rise in the guarantee's value. Here that is a put, so Black-Scholes gives the true answer too.

Pass a number of payoffs, or nothing for 100,000. With "means" after it, lifelib returns only each
scenario's mean, as many engines do.
"""

import sys
import threading
import warnings
from pathlib import Path

import lifelib
import modelx
import numpy as np
import pandas as pd
from scipy import integrate, stats

import mlsa_rs as mlsa

ALPHA = 0.995
#: The fund's real-world drift, which is ours to choose, and what lifelib assumes of it.
DRIFT, VOLATILITY, RATE = 0.04, 0.03, 0.02

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    folder = Path(lifelib.__file__).parent / "libraries" / "savings" / "CashValue_ME_EX1"
    projection = modelx.read_model(folder).Projection
POLICY = projection.model_point_table.iloc[0]
YEARS_LEFT = int(POLICY["policy_term"]) - 1
projection.model_point_table = projection.model_point_table.assign(duration_mth=12)
#: modelx keeps one cache of results for the whole process.
_one_at_a_time = threading.Lock()


def account_in_a_year(z):
    return POLICY["premium_pp"] * np.exp(DRIFT - VOLATILITY**2 / 2 + VOLATILITY * z)


def black_scholes(account, years):
    """The guarantee's value for all the policies."""
    spread, strike = VOLATILITY * years**0.5, POLICY["sum_assured"] * np.exp(-RATE * years)
    high = np.log(account / strike) / spread + spread / 2
    put = strike * stats.norm.cdf(spread - high) - account * stats.norm.cdf(-high)
    return POLICY["policy_count"] * put


TODAY = black_scholes(POLICY["premium_pp"], YEARS_LEFT + 1)


def scenarios(rng, n):
    return account_in_a_year(rng.standard_normal(n))


def losses(rng, accounts, k):
    """lifelib's present value of the top-up, on k paths from each account, less today's value."""
    paths, months = len(accounts) * k, 12 * YEARS_LEFT + 1
    index = pd.MultiIndex.from_product([range(1, paths + 1), range(months)], names=["scen_id", "t"])
    normals = pd.Series(rng.standard_normal(len(index)), index)
    with _one_at_a_time:
        projection.clear_all()
        projection.std_norm_rand[()] = normals
        projection.av_pp_init[()] = pd.Series(
            np.repeat(accounts, k), projection.model_point().index
        )
        return projection.pv_claims_over_av("MATURITY").reshape(len(accounts), k) - TODAY


def mean_losses(rng, accounts, k):
    return losses(rng, accounts, k).mean(axis=1)


def true_values():
    def loss(z):
        return black_scholes(account_in_a_year(-z), YEARS_LEFT) - TODAY

    edge = stats.norm.ppf(ALPHA)
    return loss(edge), integrate.quad(lambda z: loss(z) * stats.norm.pdf(z), edge, 9)[0] / (
        1 - ALPHA
    )


if __name__ == "__main__":
    payoffs = float(sys.argv[1]) if sys.argv[1:] else 100_000
    valuation = {"inner_mean": mean_losses} if "means" in sys.argv else {"inner": losses}
    # lifelib holds every month of every path of a call in memory.
    model = mlsa.Model(scenarios, **valuation, batch_size=10_000)
    result = mlsa.estimate(model, ALPHA, max_payoffs=payoffs, rng=1)
    print(result)
    print("By Black-Scholes: VaR {:,.0f}, ES {:,.0f}".format(*true_values()))
    print(f"The guarantee is worth {TODAY:,.0f} today.")
