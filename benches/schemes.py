"""Coverage of the six schemes' intervals and regions, and their predicted variances.

Each run has its own pilot. Pass a number of runs, and scheme names, to do less than all.
"""

import sys
from functools import partial

import numpy as np

import mlsa_rs as mlsa
from harness import CASES, heading, over_seeds, row


def one_run(name, scheme, seed):
    case = CASES[name]
    result = mlsa.run(case.model, mlsa.plan(scheme, 1 / 256), case.alpha, rng=seed, workers=1)
    in_region = result.confidence_region().contains(*case.truth)
    return [
        *case.covered(result),
        in_region,
        result.converged,
        result.var,
        result.es,
        *np.diag(result.covariance),
    ]


def main(runs="1000", *schemes):
    heading(
        "Model",
        "Scheme",
        "VaR",
        "ES",
        "Region",
        "Converged",
        "Variance predicted / seen: VaR",
        "ES",
    )
    for scheme in schemes or ("sa", "asa", "amlsa", "ansa", "mlsa", "nsa"):
        for name in ("swap 85%", "option"):
            table = np.array(over_seeds(partial(one_run, name, scheme), int(runs)))
            ratios = table[:, 6:].mean(axis=0) / table[:, 4:6].var(axis=0, ddof=1)
            shares = table[:, :4].mean(axis=0)
            row(
                name,
                scheme.upper(),
                *(f"{share:.1%}" for share in shares),
                *(f"{ratio:.2f}" for ratio in ratios),
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
