"""What the layout of the code promises, beyond what import-linter holds."""

import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parent.parent
NEW_RUNS = """
import sys
import numpy as np
import mlsa_rs as mlsa
import mlsa_rs._cli

swap = mlsa.models.BachelierSwap()
for _ in range(2):
    mlsa.estimate(swap, 0.9, max_payoffs=10_000, rng=1, checkpoint="run")
    mlsa.Job(np.arange(500.0), 0.9, max_payoffs=10_000, rng=1, checkpoint="job").ask()
    mlsa.run(swap, mlsa.plan("asa", 1 / 32), 0.9, rng=1, checkpoint="scheme")
print(*sys.modules)
"""


def output_of(code, folder):
    return subprocess.check_output([sys.executable, "-c", code], cwd=folder, text=True)


def test_a_new_run_reads_no_old_format(tmp_path):
    modules = output_of(NEW_RUNS, tmp_path).split()
    assert "mlsa_rs._stored" in modules
    assert not [name for name in modules if name.startswith("mlsa_rs._legacy")]


def test_the_benchmarks_can_be_imported():
    names = {path.stem for path in (ROOT / "benches").glob("*.py")}
    code = f"import harness, {', '.join(sorted(names))}; print('imported')"
    assert output_of(code, ROOT / "benches").split() == ["imported"]
