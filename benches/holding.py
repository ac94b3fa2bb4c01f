"""How often the intervals of `estimate` hold, and what each of its steps and error terms earns.

Arguments are GROUP:GOAL:SEEDS, or "ablation:SEEDS". GROUP is a dict of tests/cases.py or
tests/shaped.py. GOAL is a budget of payoffs, or if it is below 1, an rtol. The cases in SLOW get a
quarter of the seeds, unless the arguments include "full". Runs are kept in benches/runs/: delete
them after a change to `estimate`.
"""

import sys
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np

import mlsa_rs as mlsa
from harness import CASES, ROOT, both, cases, heading, over_seeds, row, shaped
from mlsa_rs._estimator import analysis
from mlsa_rs._inference import answer
from mlsa_rs._inference.errors import TERMS

RUNS = ROOT / "benches" / "runs"
LEVELS = (0.5, 0.8, 0.95)
SLOW = {
    *("barriers, 10 assets", "calls, 20 assets", "50 factors, noise 5", "200 factors"),
    *("150 loans", "80 straddles"),
}
GROUPS = ("BUDGET", "SMOOTH", "SHAPED", "ROUGH", "UNFIT", "DISGUISED", "GIVEN")
GOALS = ("1e4:200", "1e5:200", "1e6:100", ".02:100")
DEFAULT = ("full", *(f"{group}:{goal}" for goal in GOALS for group in GROUPS), "ablation:200")
STEPS = ("control variate", "damping", "variance floor", "Student", "skew", "unseen skew")
SWITCHES = ("nothing", *STEPS, *(name for name in TERMS if name != "sampling"))
#: Each case of the ablation, with its budget.
TRIALS = {
    "swap 99.5%": 1e4,
    "no noise": 1e4,
    "20 noisy factors": 1e4,
    "hedge error": 1e4,
    "rating code": 1e5,
    "density halves at the VaR": 1e4,
    "exponential misfit": 1e4,
    "hidden kink": 1e5,
    "noisy capped": 1e4,
    "rounded loss": 1e5,
    "given, with a misfit": 1e5,
    "given, rounded": 1e5,
}


def estimated(name, goal, seed):
    case, asked = CASES[name], {"max_payoffs": goal} if goal > 1 else {"rtol": goal}
    return mlsa.estimate(case.model, case.alpha, rng=seed, workers=1, **asked)


def rows_of(known, trusted):
    """The figures, whether they are trusted, and each level's lower and upper ends."""
    intervals = [known.intervals(level) for level in LEVELS]
    ends = [end for it in intervals for end in zip(it.var, it.es, strict=True)]
    return [known.centre, [trusted] * 2, *ends]


def plain(name, goal, seed):
    result = estimated(name, goal, seed)
    return rows_of(result._uncertainty, result.trusted)


def switched(name, goal, seed):
    """The rows of one sample under each of the SWITCHES, and then of a run with a single fold."""
    with mock.patch.object(answer, "infer", wraps=answer.infer) as infer:
        estimated(name, goal, seed)
    (evidence,) = infer.call_args.args[0]
    found = [answer.estimate_of(replace(evidence, without=frozenset([it]))) for it in SWITCHES]
    with mock.patch.object(analysis, "FOLDS", 1):
        single = plain(name, goal, seed)
    return [*(rows_of(it.known, not it.unmet("both")) for it in found), single]


def kept(function, name, goal, seeds):
    """The runs of so many seeds. Only those that have not been kept are made."""
    path = RUNS / f"{function.__name__} {name} {goal:g}.npy"
    runs = list(np.load(path)) if path.exists() else []
    if len(runs) < seeds:
        runs += over_seeds(partial(function, name, goal), seeds, len(runs))
        RUNS.mkdir(exist_ok=True)
        np.save(path, runs)
    return np.array(runs[:seeds])


class Runs:
    def __init__(self, found, truth):
        self.truth, self.trusted, self.errors = truth, found[:, 1, 0] > 0, found[:, 0] - truth
        low, high = found[self.trusted, 2::2], found[self.trusted, 3::2]
        #: Of the trusted runs, by level: intervals that lie below the truth, and above it.
        self.below, self.above = high < truth, low > truth
        self.held, self.halves = ~(self.below | self.above), (high - low)[:, -1] / 2
        self.rmse = np.sqrt(np.nanmean(self.errors**2, axis=0))

    @property
    def outliers(self):
        return int((self.halves > 5 * np.median(self.halves, axis=0)).any(axis=1).sum())


def table(group, goal, seeds, full):
    title = f"{goal:,.0f} payoffs" if goal > 1 else f"rtol {100 * goal:g}%"
    held = [f"{level:.0%} held" for level in LEVELS]
    figures = "Seeds", "RMSE, %", "Bias / RMSE", "Trusted, %", *held, "Too low", "Too high"
    heading(title, *figures, "Half-width / RMSE", "Over 5 medians")
    for name in getattr(cases, group, None) or getattr(shaped, group):
        count = seeds // 4 if name in SLOW and not full else seeds
        it = Runs(kept(plain, name, goal, count), CASES[name].truth)
        bias = np.nanmean(it.errors, axis=0) / it.rmse
        cells = [name, count, both(100 * it.rmse / np.abs(it.truth), ".2f"), both(bias, "+.2f")]
        cells.append(f"{100 * it.trusted.mean():.0f}")
        if it.trusted.any():
            cells += [both(100 * each, ".0f") for each in it.held.mean(axis=0)]
            cells += [both(side[:, -1].sum(axis=0), "d") for side in (it.below, it.above)]
            cells += [both(np.median(it.halves, axis=0) / it.rmse, ".1f"), it.outliers]
        row(*cells, *[""] * (12 - len(cells)))


def ablation(seeds):
    """Each cell: the lesser share of 95% intervals that held, and the RMSE against the whole's."""
    heading("Without", *TRIALS)
    found = {name: kept(switched, name, goal, seeds) for name, goal in TRIALS.items()}
    for at, switch in enumerate((*SWITCHES, "cross-fitting")):
        cells = []
        for name, each in found.items():
            whole, it = (Runs(each[:, place], CASES[name].truth) for place in (0, at))
            ratio = np.exp(np.log(it.rmse / whole.rmse).mean())
            cells.append(f"{100 * it.held[:, -1].mean(axis=0).min():.0f}%, {ratio:.2f}")
        row(switch, *cells)


if __name__ == "__main__":
    arguments = sys.argv[1:] or DEFAULT
    np.seterr(all="ignore")
    for kind, *sizes in (each.split(":") for each in arguments if each != "full"):
        if kind == "ablation":
            ablation(int(sizes[0]))
        else:
            table(kind, float(sizes[0]), int(sizes[1]), "full" in arguments)
