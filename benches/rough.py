"""What the allowances for a rough loss earn, on losses that few random models have.

    python benches/rough.py SEEDS

Each run's sample is read again with one allowance switched off.
"""

import sys
from functools import partial
from unittest import mock

import mlsa_rs as mlsa
from harness import CASES, heading, over_seeds, row
from mlsa_rs._inference import answer
from replay import fields_of, outcomes_without
from verdict import Runs, outcome

#: Each allowance, with a case that needs it and its payoffs.
NEEDS = {
    "kink": ("density triples at the VaR", 100_000),
    "jump": ("narrow gap", 100_000),
    "cap": ("noisy capped", 10_000),
    "steps": ("rounded under noise 1", 10_000),
}


def with_and_without(name, seed):
    case, payoffs = CASES[NEEDS[name][0]], NEEDS[name][1]
    with mock.patch.object(answer, "infer", wraps=answer.infer) as infer:
        result = mlsa.estimate(case.model, case.alpha, max_payoffs=payoffs, rng=seed, workers=1)
    found = outcome(result, (case.var, case.es))
    return outcomes_without(found, fields_of(*infer.call_args.args[0]), [name])


if __name__ == "__main__":
    heading("Allowance", "Case", "Payoffs", "Trusted and missed, with it", "Without it")
    for name, (case, payoffs) in NEEDS.items():
        outcomes = over_seeds(partial(with_and_without, name), int(sys.argv[1]))
        runs = map(Runs, zip(*outcomes, strict=True))
        row(name, case, f"{payoffs:,}", *((it.trusted & ~it.held.all(axis=1)).sum() for it in runs))
