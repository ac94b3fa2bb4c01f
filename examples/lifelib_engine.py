"""An engine that knows nothing of mlsa-rs: python lifelib_engine.py REQUEST RESULTS

The model is lifelib's `CashValue_ME_EX2` (pip install lifelib openpyxl), with its fees, deaths and
dynamic lapses switched on. It holds three groups of single-premium policies, whose accounts are
topped up to a sum assured on death or at maturity. A scenario is the fund's growth in one year.

Like most engines, it always runs the same number of paths, and it writes values: one row for each
line and model point, with the present value of the fees less that of the top-ups.
"""

import sys
import warnings
from pathlib import Path

import lifelib
import modelx
import numpy as np
import pandas as pd

PATHS = 20
#: Each model point's policies, term in years, and sum assured. All paid a premium of 450,000.
POINTS = {"short": (100, 3, 470_000), "middle": (150, 4, 480_000), "long": (80, 5, 500_000)}
#: lifelib holds every path of a call in memory.
LINES_A_CALL = 500

with warnings.catch_warnings():
    warnings.simplefilter("ignore")
    folder = Path(lifelib.__file__).parent / "libraries" / "savings" / "CashValue_ME_EX2"
    projection = modelx.read_model(folder).Projection
projection.sim_id = 5
POLICY = projection.model_point_table.iloc[[0] * len(POINTS)]
POLICY = POLICY.set_axis(pd.RangeIndex(1, len(POINTS) + 1, name="point_id"))
POLICY[["policy_count", "policy_term", "sum_assured"]] = list(POINTS.values())


def values(growths, seeds, months_gone=12):
    """Each line's mean value for each model point, as shape (lines, points)."""
    projection.model_point_table = POLICY.assign(duration_mth=months_gone)
    months = 12 * int(POLICY["policy_term"].max()) - months_gone + 1
    normals = [np.random.default_rng(seed).standard_normal(PATHS * months) for seed in seeds]
    index = pd.MultiIndex.from_product(
        [range(1, PATHS * len(seeds) + 1), range(months)], names=["scen_id", "t"]
    )
    projection.clear_all()
    projection.std_norm_rand[()] = pd.Series(np.concatenate(normals), index)
    # Policies that start today have yet to pay their premium.
    accounts = np.outer(POLICY["premium_pp"] * bool(months_gone), np.repeat(growths, PATHS))
    projection.av_pp_init[()] = pd.Series(accounts.ravel(), projection.model_point().index)
    top_ups = projection.pv_claims_over_av("DEATH") + projection.pv_claims_over_av("MATURITY")
    return (projection.pv_maint_fee() - top_ups).reshape(len(POINTS), -1, PATHS).mean(axis=2).T


def answer(request, results):
    lines = pd.read_csv(request)
    calls = (lines[at : at + LINES_A_CALL] for at in range(0, len(lines), LINES_A_CALL))
    found = np.vstack([values(call["growth"], call["seed"]) for call in calls])
    table = pd.DataFrame(found, lines["line"], pd.Index(POINTS, name="model_point"))
    table.stack().rename("value").reset_index().assign(status="OK").to_csv(results, index=False)


if __name__ == "__main__":
    answer(*sys.argv[1:])
