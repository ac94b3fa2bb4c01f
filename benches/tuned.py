"""The tuned schemes: their cost beside ideal plain nesting, their intervals, and their speed.

Each run has its own pilot, which counts toward its cost. Name sections to run only those.
"""

import sys
import warnings
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import CASES, both, cases, heading, over_seeds, race, row
from mlsa_rs._api.tune import read_wish, tuned
from random_models import ROUTES, RandomModel

#: The RMSE at which `Case.plain_cost` is given.
PLAIN_RMSE = 0.005 / 1.96
#: The same formula for life, with the variance of exact losses and the bias at 64 inner draws.
PLAIN_COSTS = {"life": 5.8e8} | {name: case.plain_cost for name, case in cases.STANDARD.items()}
#: A tuned run's RMSE is about its rtol over this.
RTOL_AN_RMSE = 2.3
#: A model whose plan costs more is left out.
MOST_COST = 3e8
SHOWN = ("Seeds", "Trusted, %", "Held, %", "Half-width over rtol: median", "Within 0.6 to 1.15, %")


def measure(case, rtol, scheme, seed, most=np.inf):
    """Of one run: its cost, its two errors, whether they are held and trusted, and its width."""
    wish = read_wish(case.model, case.alpha, rtol, None, scheme, "both")
    plan = tuned(case.model, wish, seed, workers=1)
    if plan.cost > most:
        return None
    result = mlsa.run(case.model, plan, case.alpha, rng=seed, workers=1)
    intervals = result.confidence_interval()
    widths = np.diff([intervals.var, intervals.es]).ravel() / 2 / np.abs(case.truth)
    errors = np.array([result.var, result.es]) / case.truth - 1
    held = case.covered(result)
    return [plan.cost + plan.pilot_cost, *errors, *held, result.trusted, widths.max() / rtol]


def _named(name, rtol, scheme, seed):
    return measure(CASES[name], rtol, scheme, seed)


def _random(rtol, index):
    model = RandomModel(len(ROUTES) * index + ROUTES.index("sampled"))
    case = cases.Case(model._model(), model.alpha, *model.truth)
    try:
        return measure(case, rtol, None, index, MOST_COST)
    except mlsa.MlsaError:
        return None


def intervals(table):
    trusted, widths = table[:, 5] > 0, table[:, 6]
    held = both(100 * table[trusted, 3:5].mean(axis=0), ".1f") if trusted.any() else "-"
    within = np.mean((widths > 0.6) & (widths < 1.15))
    share = f"{100 * trusted.mean():.0f}"
    return len(table), share, held, f"{np.median(widths):.2f}", f"{100 * within:.0f}"


def gain(name, scheme, aim, seeds):
    """Print a row, and return the cost and the RMSE."""
    table = np.array(over_seeds(partial(_named, name, RTOL_AN_RMSE * aim, scheme), seeds))
    cost = table[:, 0].mean()
    rmse = np.sqrt(np.mean(table[:, 1:3] ** 2, axis=0)).max()
    times = PLAIN_COSTS[name] * (PLAIN_RMSE / rmse) ** 3 / cost
    row(
        name,
        scheme or "cheapest",
        f"{rmse:.2%}",
        f"{cost / 1e6:,.0f}",
        f"{times:.3g}",
        *intervals(table),
    )
    return cost, rmse


def _gains_heading():
    heading("Model", "Scheme", "RMSE", "Cost, millions", "Plain nesting's over that", *SHOWN)


def cheapest():
    _gains_heading()
    slopes = {}
    for name in ("swap 85%", "option"):
        points = [gain(name, None, *it) for it in ((0.01, 200), (0.003, 200), (0.001, 60))]
        costs, errors = np.log(points).T
        slopes[name] = np.polyfit(errors, costs, 1)[0]
    for name in ("swap 99.5%", "put", "life"):
        gain(name, None, 0.003, 200)
    heading("Model", "Slope of log cost against log RMSE")
    for name, slope in slopes.items():
        row(name, f"{slope:.2f}")


def each():
    _gains_heading()
    for scheme in ("nsa", "mlsa", "ansa", "amlsa", "ml2r"):
        for name in ("swap 85%", "option"):
            gain(name, scheme, 0.01, 600 if scheme in ("nsa", "mlsa") else 200)


def rough():
    heading("Model", "rtol", *SHOWN)
    names = [name for name in cases.ROUGH if name != "one payoff in 100 is a gain"]
    for name in ("bends", "digital", *names, "narrow gap", "gap", "rounded loss"):
        rtol = 0.04 if name == "digital" else 0.02
        seeds = 200 if name == "bends" else 60
        table = np.array(over_seeds(partial(_named, name, rtol, None), seeds))
        row(name, f"{rtol:.0%}", *intervals(table))


def random():
    heading("Random models", "rtol", *SHOWN)
    for rtol, first, end in ((0.05, 1000, 1200), (0.02, 1200, 1400)):
        runs = over_seeds(partial(_random, rtol), end, first)
        row(end - first, f"{rtol:.0%}", *intervals(np.array([it for it in runs if it])))


def speed():
    schemes = ("rrsa", "ml2r", "nsa", "mlsa")
    heading("Time for a draw over that of `plan('nsa', 1 / 256)`", *schemes)
    for name in ("swap 85%", "option", "put", "bends"):
        model, alpha = CASES[name][:2]
        plans = {it: mlsa.tune(model, alpha, cost=3e8, scheme=it, rng=1) for it in schemes}
        plans["paper"] = mlsa.plan("nsa", 1 / 256)
        runs = {it: partial(mlsa.run, model, plan, alpha, rng=1) for it, plan in plans.items()}
        times = {it: time / plans[it].cost for it, time in race(runs, 3).items()}
        row(name, *(f"{times[it] / times['paper']:.2f}" for it in schemes))


SECTIONS = {section.__name__: section for section in (cheapest, each, rough, random, speed)}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mlsa.ConvergenceWarning)
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
