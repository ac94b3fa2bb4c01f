"""What the readers make of seeded tables with slips, and of tables with none.

Pass the first seed, and the number of tables of each sort.
"""

import sys
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

from harness import heading, over_seeds, row

import slips  # isort: skip

OUTCOMES = ("right", "right, and said", "refused", "wrong, and said", "wrong in silence")


def one(slip, job, seed):
    with tempfile.TemporaryDirectory() as folder:
        return slips.outcome(seed, slip, Path(folder), job=job)


def main(first="0", count="100"):
    heading("Table", "Slip", *(it.capitalize() for it in OUTCOMES))
    sorts = [(it, False) for it in slips.OF_A_RUN] + [(it, True) for it in slips.OF_A_JOB]
    for at, (slip, job) in enumerate([*sorts, ("none", False)]):
        start = int(first) + at * int(count)
        end = start + int(count) * (10 if slip == "none" else 1)
        seen = Counter(over_seeds(partial(one, slip, job), end, start))
        kind = "a job's results" if job else "a finished run"
        row(kind, slip.replace("_", " "), *(seen[it] for it in OUTCOMES))


if __name__ == "__main__":
    main(*sys.argv[1:])
