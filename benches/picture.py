"""Draws the picture on the method's page, from one run on the loss `hidden`."""

from unittest import mock

import matplotlib
import numpy as np
from matplotlib import pyplot

import mlsa_rs as mlsa
from harness import CASES, FIGURES
from mlsa_rs._inference import answer

if __name__ == "__main__":
    matplotlib.use("agg")
    case = CASES["hidden"]
    with mock.patch.object(answer, "infer", wraps=answer.infer) as infer:
        result = mlsa.estimate(case.model, case.alpha, max_payoffs=100_000, rng=0)
    (evidence,) = infer.call_args.args[0]
    sample, law = evidence.sample, evidence.model.law
    deep = sample.second.paths > 0
    guess, first, second, values = (
        sample.origin + sample.unit * each
        for each in (evidence.proxy_value, sample.first.mean, sample.second.mean, law.values)
    )
    drawn, (above, below) = pyplot.subplots(
        2, sharex=True, height_ratios=[1, 3], figsize=(7, 5.5), layout="constrained"
    )
    ends = np.quantile(guess, [0.01, 1]) + np.array([0, 0.3])
    above.hist(
        values, 30, range=ends, weights=law.masses, color="0.75", density=True, label="the pool"
    )
    above.hist(guess, 30, range=ends, histtype="step", density=True, label="the picks")
    above.set(ylabel="Density", yticks=[])
    below.plot(guess[::3], first[::3], ".", markersize=2, alpha=0.5, label="first looks")
    below.plot(guess[deep], second[deep], ".", markersize=5, label="follow-ups")
    below.plot(ends, ends, "k-", linewidth=1, label="the proxy")
    below.axhline(result.var, color="k", linestyle=":", label="the VaR")
    below.set(xlabel="The proxy P", ylabel="Mean of the payoffs", xlim=ends)
    above.legend(loc="upper left")
    below.legend(loc="upper left")
    drawn.savefig(FIGURES / "method.png", dpi=100)
