"""A switch for each mechanism of the inference, for the ablation. The product has none.

    python benches/mechanisms.py

runs the method's tests without each in turn, and fails unless a test then turns red.
"""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np

from mlsa_rs._estimator.design import picking
from mlsa_rs._inference import answer, correction, errors, level, rough, working


def _without_term(name):
    return mock.patch.dict(errors.TERMS, {name: lambda evidence: errors.ErrorTerm.of()})


def _nothing(*_):
    return np.zeros(2)


#: Those that a replay can switch off.
OF_INFERENCE = {
    "balance": mock.patch.object(level, "supported", lambda pool, *_: pool),
    "trimming": mock.patch.object(level, "trimmed", lambda chances, _: chances),
    "doubt": mock.patch.object(errors, "doubted_variance", _nothing),
    "near misses": mock.patch.object(errors, "near_miss_variance", _nothing),
    "strays": mock.patch.object(working, "STRAY", np.inf),
    "first looks as a control": mock.patch.object(correction.Correction, "beta", np.zeros((2, 1))),
    "damping": mock.patch.object(correction, "damping_weights", return_value=np.ones((2, 1))),
    "variance floor": mock.patch.object(errors, "expected_variance", _nothing),
    "shrinkage": mock.patch.object(answer, "shrinkage", _nothing),
    "skew": mock.patch.object(answer, "skewness", _nothing),
    **{name: _without_term(name) for name in ("pool", "unseen", "misfit", "blur")},
    "steps": mock.patch.object(rough, "step_of", return_value=0.0),
    **{name: mock.patch.object(rough, name, _nothing) for name in ("kink", "jump", "cap")},
}
OF_THE_DESIGN = {
    "unusual picks": mock.patch.multiple(picking, _UNUSUAL=0.0, _UNUSUAL_AT_FIRST=0.0),
    "a short job's doubt": mock.patch.multiple(picking, _OPENING_PICKS=1, _OPENING_DEFENSIVE=0.2),
}
SWITCHES = OF_INFERENCE | OF_THE_DESIGN


def pytest_configure():
    """This module is also the plug-in that throws a switch."""
    SWITCHES[os.environ["WITHOUT"]].start()


def _a_test_fails(name):
    here = Path(__file__).resolve().parent
    tests = [
        here.parent / "tests" / it for it in ("inference/test_method.py", "api/test_pitfalls.py")
    ]
    command = [sys.executable, "-m", "pytest", "-q", "-x", "-p", "mechanisms", *tests]
    more = {"WITHOUT": name, "PYTHONPATH": str(here)}
    run = subprocess.run(command, env=os.environ | more, capture_output=True, text=True)
    failed = [line.split()[1] for line in run.stdout.splitlines() if line.startswith("FAILED")]
    print(f"Without {name}: {failed[0] if failed else 'NO TEST FAILS'}", flush=True)
    return bool(failed)


if __name__ == "__main__":
    verdicts = [_a_test_fails(name) for name in sys.argv[1:] or SWITCHES]
    sys.exit(not all(verdicts))
