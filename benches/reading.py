"""Time and memory to read files of scenarios, against pandas on the same file."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from harness import heading, row

READ = """
import sys, time, pandas, mlsa_rs
path, start = sys.argv[1], time.process_time()
{}
status = open("/proc/self/status").read()
print(time.process_time() - start, status.split("VmHWM:")[1].split()[0])
"""
WIDE, LONG = (
    "mlsa_rs.read_scenarios(path)",
    "mlsa_rs.read_scenarios(path, key='Trial', step='Month', at=12)",
)
RNG = np.random.default_rng(0)


def long_table(trials):
    labels = {"Trial": np.arange(trials).repeat(360), "Month": np.tile(np.arange(1, 361), trials)}
    return pl.DataFrame(
        {**labels, **{f"x{at}": RNG.standard_normal(360 * trials) for at in range(20)}}
    )


FILES = {
    "100,000 rows of 50 factors": (lambda: pl.DataFrame(RNG.standard_normal((10**5, 50))), WIDE),
    "1,000,000 rows of 50 factors": (lambda: pl.DataFrame(RNG.standard_normal((10**6, 50))), WIDE),
    "1,000 trials, 360 months, 20 variables; one step": (lambda: long_table(1000), LONG),
    "10,000 trials of the same; one step": (lambda: long_table(10_000), LONG),
    "100 rows of 20,000 factors": (lambda: pl.DataFrame(RNG.standard_normal((100, 20_000))), WIDE),
}


def measured(call, path):
    return map(
        float, subprocess.check_output([sys.executable, "-c", READ.format(call), path]).split()
    )


if __name__ == "__main__":
    heading("CSV file", "Size", "Processor time", "Over that of pandas", "Peak memory")
    with tempfile.TemporaryDirectory() as folder:
        for name, (table, call) in FILES.items():
            table().write_csv(path := Path(folder) / "table.csv", float_precision=6)
            (seconds, kilobytes), (peer, _) = (
                measured(it, path) for it in (call, "pandas.read_csv(path)")
            )
            sizes = f"{path.stat().st_size / 1e6:,.0f} MB", f"{kilobytes / 1e3:,.0f} MB"
            row(name, sizes[0], f"{seconds:.2g} s", f"{seconds / peer:.1f}", sizes[1])
