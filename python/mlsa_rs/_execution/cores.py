"""How many cores this process may use."""

import math
import os
import sys
from pathlib import Path

#: The files of a container's CPU quota and its period, under cgroups 2 and 1.
_QUOTAS = (("cpu.max",), ("cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"))


def _quota(root: Path) -> float:
    for names in _QUOTAS:
        try:
            quota, period = map(int, " ".join((root / name).read_text() for name in names).split())
        except (OSError, ValueError):
            continue
        if quota > 0 and period > 0:
            return math.ceil(quota / period)
    return math.inf


def usable_cores(cgroup: Path = Path("/sys/fs/cgroup")) -> int:
    """Those that it is scheduled on, within a container's quota."""
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    return int(min(cores, _quota(cgroup)))
