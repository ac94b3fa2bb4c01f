"""Writes the tests' samples: what some estimates rest on, for the comparison with plain.py."""

import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np

import mlsa_rs as mlsa
from mlsa_rs._inference import answer

TESTS = Path(__file__).resolve().parent.parent / "tests" / "support"
sys.path.insert(0, str(TESTS))

from cases import ROUGH, UNFIT, noisy  # noqa: E402
from samples import save  # noqa: E402
from shaped import DISGUISED, GIVEN  # noqa: E402

_ROWS = np.random.default_rng(0).standard_normal(3000)
_WEIGHTED = mlsa.Model(_ROWS + 1, noisy(lambda y: y, 2).inner, weights=np.exp(5 - _ROWS))
#: Each sample's model and level. Together they bring every mechanism into play.
RUNS = {
    "example": (noisy(lambda y: y, 3), 0.99),
    "kink": ROUGH["density halves at the VaR"][:2],
    "gap": UNFIT["gap"][0][:2],
    "cap": UNFIT["noisy capped"][0][:2],
    "steps": DISGUISED["rounded under noise 1"][:2],
    "hidden kink": DISGUISED["hidden kink"][:2],
    "strays": (noisy(lambda y: np.where(1e6 * y % 1 < 0.01, 6, y), 1), 0.95),
    "given": GIVEN["given, with a misfit"][:2],
    "weights": (_WEIGHTED, 0.99),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore", mlsa.ConvergenceWarning)
    for name, (model, alpha) in RUNS.items():
        with mock.patch.object(answer, "infer", wraps=answer.infer) as infer:
            mlsa.estimate(model, alpha, max_payoffs=10_000, rng=1)
        save(name, infer.call_args.args[0][0])
