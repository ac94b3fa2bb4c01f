"""`estimate` against the best of its peers, on the same payoffs.

Arguments are GROUP:PAYOFFS:SEEDS:PEER_SEEDS, where GROUP is a dict of cases.py or
shaped.py, or "figure:SEEDS". The peers' runs are kept in benches/runs/. Ours are always new.
"""

import sys
from functools import partial

import matplotlib
import numpy as np
from matplotlib import pyplot

import learners
import lsmc
from harness import CASES, FIGURES, ROOT, both, cases, heading, over_seeds, row, shaped
from known import runs_of

BUDGETS = (10**4, 10**5, 10**6)
GROUPS = ("BUDGET", "SMOOTH", "SHAPED")
DEFAULT = (*(f"{it}:{size}:200:100" for size in BUDGETS[:2] for it in GROUPS), "figure:200")
#: Every peer runs so many seeds. Those within this factor of the best one go on.
TRIAL, CLOSE = 3, 1.5
#: With more factors, the polynomial of least squares has too many terms.
MOST_FACTORS = 20


def kept(peer, name, payoffs, seeds):
    """A peer's runs of so many seeds. Only those that have not been kept are made."""
    path = ROOT / "benches" / "runs" / f"{peer.__name__} {name} {payoffs:g}.npy"
    runs = list(np.load(path)) if path.exists() else []
    if len(runs) < seeds:
        runs += over_seeds(partial(peer, name, payoffs), seeds, len(runs))
        path.parent.mkdir(exist_ok=True)
        np.save(path, runs)
    return np.array(runs[:seeds])


def least_squares(name, payoffs, seed):
    return lsmc.least_squares(CASES[name], int(payoffs), seed)


def nested(name, payoffs, seed):
    return lsmc.nested(CASES[name], payoffs, seed)


def stepwise(*run):
    return learners.risk("stepwise", *run)


def net(*run):
    return learners.risk("net", *run)


def trees(*run):
    return learners.risk("trees", *run)


def process(*run):
    return learners.risk("process", *run)


def rmse(pairs, name):
    """Over the runs that gave a figure. For a peer, with its best setting for each of the two."""
    errors = np.sqrt(np.nanmean((pairs - CASES[name].truth) ** 2, axis=0))
    return errors.reshape(-1, 2).min(axis=0)


def best_peer(name, payoffs, seeds):
    """The least RMSE of any peer, for the VaR and for the ES, and the peers that have them."""
    few = CASES[name].model._engine().factors <= MOST_FACTORS
    peers = [stepwise, net, trees, process, *[least_squares] * few]
    trial = np.array([rmse(kept(it, name, payoffs, TRIAL), name) for it in peers])
    close = (trial <= CLOSE * trial.min(axis=0)).any(axis=1)
    peers = [it for it, goes_on in zip(peers, close, strict=True) if goes_on]
    errors = np.array([rmse(kept(it, name, payoffs, seeds), name) for it in peers])
    return errors.min(axis=0), [peers[at].__name__ for at in errors.argmin(axis=0)]


def table(group, payoffs, seeds, peer_seeds):
    heading(f"{payoffs:,} payoffs", "Best peer", "Its RMSE, %", "Our RMSE over its")
    ratios = []
    for name in getattr(cases, group, None) or getattr(shaped, group):
        errors, peers = best_peer(name, payoffs, peer_seeds)
        ratios.append(runs_of(name, payoffs, seeds).rmse / errors)
        named = " / ".join(dict.fromkeys(peers)).replace("_", " ")
        row(name, named, both(100 * errors / CASES[name].truth, ".2f"), both(ratios[-1], ".2f"))
    mean = np.exp(np.log(ratios).mean())
    row("**all**", "", "", f"mean {mean:.2f}, worst {np.max(ratios):.2f}")


def figure(count, names=("swap 99.5%", "life"), budgets=BUDGETS):
    matplotlib.use("agg")
    drawn, panels = pyplot.subplots(1, len(names), figsize=(9, 3.8), layout="constrained")

    def of_peer(peer, seeds):
        return lambda name, payoffs: rmse(kept(peer, name, payoffs, seeds), name)

    methods = {
        "plain nesting, best split": of_peer(nested, 20),
        "least squares, best degree": of_peer(least_squares, count),
        "mlsa-rs": lambda name, payoffs: runs_of(name, payoffs, count).rmse,
    }
    for axes, name in zip(panels, names, strict=True):
        for (label, method), marker in zip(methods.items(), "s^o", strict=True):
            errors = [method(name, each)[0] for each in budgets]
            axes.loglog(
                budgets, 100 * np.array(errors) / CASES[name].var, f"{marker}-", label=label
            )
        axes.set(title=name, xlabel="Payoffs", ylabel="Root-mean-square error of the VaR")
        axes.yaxis.set_major_formatter("{x:g}%")
        axes.grid(alpha=0.3)
    drawn.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    drawn.savefig(FIGURES / "budget.png", dpi=100)


if __name__ == "__main__":
    for argument in sys.argv[1:] or DEFAULT:
        if argument.startswith("figure:"):
            figure(int(argument.split(":")[1]))
        else:
            group, *sizes = argument.split(":")
            table(group, *(int(float(each)) for each in sizes))
