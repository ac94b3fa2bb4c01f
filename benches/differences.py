"""`compare`: how often a difference's interval holds, and its width against two separate runs'.

Arguments are KIND:PAYOFFS:SEEDS, where KIND is one of tests/support/variants.py, or "time".
"""

import sys
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import both, heading, over_seeds, race, row
from variants import CASES, changed, pair, truths

NAMES = ("1 factor", "5 factors", "10 factors, convex", "hedge error", "worst of 8", "rating code")
KINDS = ("hedged", "own seeds", "opposite", "capped")
DEFAULT = (*(f"{kind}:3e4:200" for kind in KINDS), "time")
#: The seeds of the separate runs, which only give a width.
SEPARATE = 6


def ends(result):
    values = [*result._uncertainty.values(0.95), result.mean]
    return [[it.low for it in values], [it.high for it in values]]


def compared(name, kind, payoffs, seed):
    """The lower and upper ends for VaR, ES and the mean: of each variant, and of the difference."""
    found = mlsa.compare(
        pair(name, kind), CASES[name].alpha, max_payoffs=payoffs, rng=seed, workers=1
    )
    values = vars(found.difference("variant", "today")).values()
    return [*map(ends, found.values()), [[it.low for it in values], [it.high for it in values]]]


def separate(name, kind, payoffs, seed):
    runs = (
        mlsa.estimate(
            model, CASES[name].alpha, max_payoffs=payoffs, rng=seed + 1000 * at, workers=1
        )
        for at, model in enumerate(pair(name, kind).values())
    )
    return np.hypot(*(np.diff(ends(run), axis=0)[0] for run in runs))


def cells(name, kind, payoffs, seeds):
    found, truth = (
        np.array(over_seeds(partial(compared, name, kind, payoffs), seeds)),
        truths(name, kind),
    )
    truth = np.vstack([truth, truth[1] - truth[0]])
    trusted = found[np.isfinite(found).all(axis=(1, 2, 3))]
    if not len(trusted):
        return 0, "", "", ""
    held = 100 * ((trusted[:, :, 0] <= truth) & (truth <= trusted[:, :, 1])).mean(axis=0)
    apart = np.median(over_seeds(partial(separate, name, kind, payoffs), SEPARATE), axis=0)
    width = np.median(trusted[:, 2, 1] - trusted[:, 2, 0], axis=0) / apart
    own = both(held[:2, :2].min(axis=0), ".0f")
    return f"{100 * len(trusted) / seeds:.0f}", both(held[2], ".0f"), both(width, ".2f"), own


def table(kind, payoffs, seeds):
    figures = "Trusted, %", "Difference held, %", "Width over two runs'", "Own figures held, %"
    heading(f"{kind}, {payoffs:,.0f} payoffs, {seeds} seeds", *figures)
    for name in NAMES:
        row(name, *cells(name, kind, payoffs, seeds))


def time():
    case = CASES["5 factors"]

    def run(count):
        changes = [lambda loss, y, at=at: loss - at * y[:, 0] / 100 for at in range(count)]
        models = {str(at): changed(case.model, it) for at, it in enumerate(changes)}
        return mlsa.compare(models, case.alpha, max_payoffs=3e4, rng=0)

    heading("Variants", "Time for each, over that with 2")
    times = race({count: partial(run, count) for count in (2, 5, 20)}, 2)
    for count, seconds in times.items():
        row(count, f"{seconds / count / (times[2] / 2):.2f}")


if __name__ == "__main__":
    for kind, *sizes in (each.split(":") for each in sys.argv[1:] or DEFAULT):
        time() if kind == "time" else table(kind, float(sizes[0]), int(sizes[1]))
