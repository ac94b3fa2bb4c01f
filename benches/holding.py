"""How often the intervals of `estimate` hold, and what each of its steps and error terms earns.

Arguments are GROUP:GOAL:SEEDS, or "ablation:SEEDS". GROUP is a dict of tests/cases.py or
tests/shaped.py. GOAL is a budget of payoffs, or if it is below 1, an rtol. The cases in SLOW get a
quarter of the seeds, unless the arguments include "full". Runs are kept in benches/runs/: delete
them after a change to `estimate`.
"""

import sys
from functools import partial
from unittest import mock

import numpy as np

import mlsa_rs as mlsa
from harness import CASES, ROOT, both, cases, heading, over_seeds, row, shaped
from mlsa_rs._design.settings import Settings
from mlsa_rs._inference.errors import TERMS

RUNS = ROOT / "benches" / "runs"
LEVELS = (0.5, 0.8, 0.95)
SLOW = {
    *("barriers, 10 assets", "calls, 20 assets", "50 factors, noise 5", "200 factors"),
    *("ratchet", "150 loans", "80 straddles"),
}
GROUPS = ("BUDGET", "SMOOTH", "SHAPED", "ROUGH", "UNFIT", "DISGUISED")
DEFAULT = (
    "full",
    *(
        f"{group}:{goal}"
        for group in GROUPS
        for goal in ("1e4:200", "1e5:200", "1e6:100", ".02:100")
    ),
    "ablation:200",
)
STEPS = ("cross-fitting", "control variate", "damping", "variance floor", "Student", "unseen skew")
#: Each case of the ablation, with its goal.
TRIALS = {
    "swap 99.5%": 1e4,
    "50 factors, noise 5": 1e4,
    "hedge error": 1e4,
    "rating code": 1e4,
    "unlearnable": 1e5,
    "density halves at the VaR": 1e4,
    "rounded loss": 1e5,
}


def one(name, goal, without, seed):
    """In rows: the figures, whether they are trusted, and each level's lower and upper ends."""
    case, asked = CASES[name], {"max_payoffs": goal} if goal > 1 else {"rtol": goal}
    with mock.patch(
        "mlsa_rs._api.estimate.Settings", partial(Settings, without=frozenset(without))
    ):
        result = mlsa.estimate(case.model, case.alpha, rng=seed, workers=1, **asked)
    intervals = [result.confidence_interval(level) for level in LEVELS]
    ends = [end for it in intervals for end in zip(it.var, it.es, strict=True)]
    return [[result.var, result.es], [result.trusted] * 2, *ends]


class Runs:
    def __init__(self, name, goal, seeds, without=()):
        path = RUNS / f"coverage {name} {goal:g} {seeds} {' '.join(without)}.npy"
        if not path.exists():
            RUNS.mkdir(exist_ok=True)
            np.save(path, over_seeds(partial(one, name, goal, without), seeds))
        found, self.truth = np.load(path), CASES[name].truth
        self.trusted, self.errors = found[:, 1, 0] > 0, found[:, 0] - self.truth
        low, high = found[self.trusted, 2::2], found[self.trusted, 3::2]
        #: Of the trusted runs, by level: intervals that lie below the truth, and above it.
        self.below, self.above = high < self.truth, low > self.truth
        self.held, self.halves = ~(self.below | self.above), (high - low)[:, -1] / 2
        self.rmse = np.sqrt(np.nanmean(self.errors**2, axis=0))

    @property
    def outliers(self):
        return int((self.halves > 5 * np.median(self.halves, axis=0)).any(axis=1).sum())


def table(group, goal, seeds, full):
    title = f"{goal:,.0f} payoffs" if goal > 1 else f"rtol {goal:.0%}"
    held = [f"{level:.0%} held" for level in LEVELS]
    figures = "Seeds", "RMSE, %", "Bias / RMSE", "Trusted, %", *held, "Too low", "Too high"
    heading(title, *figures, "Half-width / RMSE", "Over 5 medians")
    for name in getattr(cases, group, None) or getattr(shaped, group):
        count = seeds // 4 if name in SLOW and not full else seeds
        it = Runs(name, goal, count)
        bias = np.nanmean(it.errors, axis=0) / it.rmse
        cells = [name, count, both(100 * it.rmse / np.abs(it.truth), ".2f"), both(bias, "+.2f")]
        cells.append(f"{100 * it.trusted.mean():.0f}")
        if it.trusted.any():
            cells += [both(100 * each, ".0f") for each in it.held.mean(axis=0)]
            cells += [both(side[:, -1].sum(axis=0), "d") for side in (it.below, it.above)]
            cells += [both(np.median(it.halves, axis=0) / it.rmse, ".1f"), it.outliers]
        row(*cells, *[""] * (12 - len(cells)))


def ablation(seeds, full):
    """Each cell: the lesser share of 95% intervals that held, and the RMSE against the whole's."""
    heading("Without", *TRIALS)
    counts = {name: seeds // 4 if name in SLOW and not full else seeds for name in TRIALS}
    whole = {name: Runs(name, goal, counts[name]) for name, goal in TRIALS.items()}
    for switch in ("", *STEPS, *(name for name in TERMS if name not in ("sampling", "order"))):
        cells = []
        for name, goal in TRIALS.items():
            it = Runs(name, goal, counts[name], (switch,) if switch else ())
            ratio = np.exp(np.log(it.rmse / whole[name].rmse).mean())
            cells.append(f"{100 * it.held[:, -1].mean(axis=0).min():.0f}%, {ratio:.2f}")
        row(switch or "nothing", *cells)


if __name__ == "__main__":
    arguments = sys.argv[1:] or DEFAULT
    np.seterr(all="ignore")
    for kind, *sizes in (each.split(":") for each in arguments if each != "full"):
        if kind == "ablation":
            ablation(int(sizes[0]), "full" in arguments)
        else:
            table(kind, float(sizes[0]), int(sizes[1]), "full" in arguments)
