"""The judge of coverage: random models, each run once, and a verdict.

    python benches/verdict.py models 0:2000 [--save FILE] [--against FILE] [--samples FOLDER]
    python benches/verdict.py models 0:2000 --kind thresholds|tilted
    python benches/verdict.py pitfalls 50 [NAME ...]

It uses only public names, so it also runs on an earlier release: save that run, and compare the
widths against it. The samples are for benches/replay.py. The status is 1 if a target is missed.
"""

import argparse
import json
import sys
from functools import partial
from pathlib import Path

import numpy as np

from harness import both, heading, over_seeds, row
from pitfalls import PITFALLS
from random_models import ROUTES, RandomModel, Tilted, WithThreshold

#: The least coverage: of all models, of each route, and of each pitfall.
POOLED, EACH_ROUTE, EACH_PITFALL = 0.94, 0.92, 0.9
LEAST_TRUSTED, MOST_GROSS, MOST_WIDTH, MOST_DEAR = 0.93, 0.002, 1.15, 15


def outcome(result, truth):
    """What is kept of a run."""
    intervals = result.confidence_interval()
    low, high = zip(intervals.var, intervals.es, strict=True)
    figures = {"truth": list(truth), "value": [result.var, result.es], "low": low, "high": high}
    return {**figures, "trusted": result.trusted, "payoffs": result.n_inner}


class Runs:
    """Arrays with a row for each run, and a column for the VaR and one for the ES."""

    def __init__(self, outcomes):
        self.outcomes = outcomes
        truth, value, low, high, self.trusted, self.payoffs = (
            np.array([it[name] for it in outcomes])
            for name in ("truth", "value", "low", "high", "trusted", "payoffs")
        )
        self.errors, self.widths = value - truth, high - low
        outside = np.maximum(low - truth, truth - high) - 1e-9 * np.abs(truth)
        self.held = outside <= 0
        #: A gross miss lies outside its interval by more than half the interval's width.
        self.gross = self.trusted & (outside > self.widths / 2).any(axis=1)

    def __len__(self):
        return len(self.outcomes)

    @property
    def coverage(self):
        return self.held[self.trusted].mean(axis=0)

    @property
    def rmse(self):
        return np.sqrt(np.nanmean(self.errors**2, axis=0))

    def where(self, keep):
        return Runs([it for it in self.outcomes if keep(it)])

    def widths_over(self, others):
        """The median ratio of the widths, where the `others` of the same seeds held."""
        theirs = Runs([others[it["seed"]] for it in self.outcomes])
        counts = theirs.held & (theirs.trusted & self.trusted)[:, None] & (theirs.widths > 0)
        with np.errstate(all="ignore"):
            return np.nanmedian(np.where(counts, self.widths / theirs.widths, np.nan), axis=0)

    def cells(self, others=None):
        trusted, held = f"{100 * self.trusted.mean():.1f}", both(100 * self.coverage, ".1f")
        widths = [both(self.widths_over(others), ".2f")] if others else []
        return len(self), trusted, held, self.gross.sum(), *widths


COLUMNS = "Runs", "Trusted, %", "Held, %", "Gross misses"


def random_run(samples, seed):
    model = RandomModel(seed)
    about = {"seed": seed, "route": model.route, "traits": model.traits}
    if samples is None:
        return about | outcome(model.run(), model.truth)
    from replay import recorded

    return recorded(model, about, samples)


def threshold_run(samples, seed):
    """The exceedance and the expected excess stand in the place of the VaR and the ES."""
    model = WithThreshold(seed)
    result = model.run(thresholds=[model.threshold])
    found = result.exceedance(model.threshold), result.expected_excess(model.threshold)
    figures = {name: [getattr(it, name) for it in found] for name in ("value", "low", "high")}
    traits = [*model.traits, *["atom"] * model.has_atom]
    about = {"seed": seed, "route": model.route, "traits": traits, "truth": list(model.beyond)}
    return about | figures | {"trusted": found[1].high < np.inf, "payoffs": result.n_inner}


def tilted_run(samples, seed):
    model = Tilted(seed)
    about = {"seed": seed, "route": model.route, "traits": model.traits}
    return about | outcome(model.run(), model.truth)


KINDS = {"plain": random_run, "thresholds": threshold_run, "tilted": tilted_run}


def judge_models(runs, others):
    """Print the table and the gross misses, and give the targets that were missed."""
    heading("Route", *COLUMNS, *["Width over the earlier run's"] * bool(others))
    missed = []
    for route in ROUTES:
        own = runs.where(lambda it, route=route: it["route"] == route)
        row(route, *own.cells(others))
        if own.coverage.min() < EACH_ROUTE:
            missed.append(f"the coverage of {route}")
    row("**all**", *runs.cells(others))
    print()
    for at in np.flatnonzero(runs.gross):
        it = runs.outcomes[at]
        print(f"Gross miss: seed {it['seed']}, {it['route']}: {', '.join(it['traits'])}")
    targets = {
        "the pooled coverage": runs.coverage.min() >= POOLED,
        "the gross misses": runs.gross.mean() <= MOST_GROSS,
        "the share of trusted runs": runs.trusted.mean() >= LEAST_TRUSTED,
        "the width": not others or runs.widths_over(others).max() <= MOST_WIDTH,
    }
    return missed + [name for name, met in targets.items() if not met]


def models(flags):
    first, last = map(int, flags.seeds.split(":"))
    outcomes = over_seeds(partial(KINDS[flags.kind], flags.samples), last, first)
    if flags.save:
        flags.save.write_text("".join(json.dumps(it) + "\n" for it in outcomes))
    lines = flags.against.read_text().splitlines() if flags.against else []
    return judge_models(Runs(outcomes), {it["seed"]: it for it in map(json.loads, lines)})


def pitfall_run(name, seed):
    return outcome(*PITFALLS[name](seed))


def pitfalls(flags):
    heading("Case", *COLUMNS, "Half-width, %", "Most payoffs over the median")
    missed = []
    for name in flags.names or PITFALLS:
        runs = Runs(over_seeds(partial(pitfall_run, name), flags.seeds))
        truths = np.array([it["truth"] for it in runs.outcomes])
        halves = np.median((runs.widths / 2 / truths)[runs.trusted], axis=0)
        dear = runs.payoffs.max() / max(np.median(runs.payoffs), 1)
        row(name, *runs.cells(), both(100 * halves, ".1f"), f"{dear:.1f}" if dear else "")
        if runs.coverage.min() < EACH_PITFALL or runs.gross.any() or dear > MOST_DEAR:
            missed.append(name)
    return missed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    commands = parser.add_subparsers(required=True)
    command = commands.add_parser("models")
    command.add_argument("seeds", metavar="FIRST:LAST")
    for flag in ("--save", "--against", "--samples"):
        command.add_argument(flag, type=Path)
    command.add_argument("--kind", choices=KINDS, default="plain")
    command.set_defaults(judge=models)
    command = commands.add_parser("pitfalls")
    command.add_argument("seeds", type=int)
    command.add_argument("names", nargs="*")
    command.set_defaults(judge=pitfalls)
    arguments = parser.parse_args()
    failures = arguments.judge(arguments)
    print(f"\nMISSED: {'; '.join(failures)}." if failures else "\nEvery target is met.")
    sys.exit(bool(failures))
