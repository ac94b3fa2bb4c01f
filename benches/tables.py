"""Time and memory to read a file of scenarios with 50 factors."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import polars as pl

from harness import heading, row

READ = """
import sys, time, pandas, mlsa_rs
start = time.process_time()
mlsa_rs.Model(sys.argv[1], exact=len)
status = open("/proc/self/status").read()
print(time.process_time() - start, status.split("VmHWM:")[1].split()[0])
"""

if __name__ == "__main__":
    heading("Rows of 50 factors", "File", "Processor time", "Peak memory")
    with tempfile.TemporaryDirectory() as folder:
        for rows in (100_000, 1_000_000):
            path, rng = Path(folder) / "scenarios.csv", np.random.default_rng(0)
            pl.DataFrame(rng.standard_normal((rows, 50))).write_csv(path, float_precision=6)
            seconds, kilobytes = subprocess.check_output([sys.executable, "-c", READ, path]).split()
            sizes = f"{path.stat().st_size / 1e6:,.0f} MB", f"{int(kilobytes) / 1e3:,.0f} MB"
            row(f"{rows:,}", sizes[0], f"{float(seconds):.1f} s", sizes[1])
