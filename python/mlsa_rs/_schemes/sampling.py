"""Cuts runs of a scheme into units of work. Both ways of cutting give the same bits."""

import json
import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from mlsa_rs import _core
from mlsa_rs._execution.engine import Work, job
from mlsa_rs._execution.session import Session
from mlsa_rs._schemes.chains import STATE
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._schemes.weights import Steps
from mlsa_rs._types import Array, Json

#: Points kept of a level's path.
_MARKS = 120
#: Runs that cost more than this many units are shared out in pieces, not whole.
_LONG_RUN = 512
#: Cheap runs go up to this many to a unit, where they share vector lanes and step sizes.
_MOST_RUNS_A_UNIT = 64
#: The most iterations whose losses one unit returns.
_MOST_LOSSES = 2**16
#: Each unit of losses wakes the caller. So a level that has enough for this many parts gets units
#: of up to `_MOST_UNITS` times the usual cost.
_PARTS = 24
_MOST_UNITS = 8


class Sampler:
    """Runs a tuned plan."""

    def __init__(
        self, session: Session, plan: Plan, steps: Steps, starts: list[list[float]]
    ) -> None:
        self._session, self._plan = session, plan
        engine = session.engine
        self._levels: list[Json] = [
            {
                "fine": fine,
                "coarse": coarse,
                "iterations": count,
                "chunk": max(min(engine.block, engine.unit // (fine + 1)), 1),
                "start": start,
            }
            for (fine, coarse), count, start in zip(
                plan._couples, plan.iterations, starts, strict=True
            )
        ]
        self._steps = json.dumps(steps._asdict())
        self._scheme = {"seed": session.words, "steps": steps._asdict(), "levels": self._levels}

    def path(self, run: int, index: int) -> Array:
        """A level's states as it goes, each after its number of steps, in rows.

        The workers draw the losses, and the recursion, which is serial, takes them in order here.
        """
        level = self._levels[index]
        count, chunk, cost = level["iterations"], level["chunk"], level["fine"] + 1
        unit = self._session.engine.unit // cost
        chunks = max(min(max(count // _PARTS, unit), _MOST_UNITS * unit, _MOST_LOSSES) // chunk, 1)
        size = chunks * chunk
        marks = sorted({round(mark) for mark in np.geomspace(min(count, 64), count, _MARKS)})

        def merge(path: Array, unit: int, losses: Array) -> Array:
            first, last = unit * size, min((unit + 1) * size, count)
            passed = bisect_right(marks, first)
            stops = [*marks[passed : bisect_left(marks, last)], last]
            rows = _core.advance(path[-1].tolist(), self._steps, losses, stops)
            return np.concatenate([path[:passed], rows.reshape(len(stops), -1)])

        text = job(
            "losses", {"scheme": self._scheme, "run": run, "level": index, "chunks_a_unit": chunks}
        )
        work = Work(text, 0, math.ceil(count / size), size * cost, 2 * size)
        begun = np.append(0, _core.begin(level["start"]))[None]
        return self._session.fold(f"run {run}/level {index}", work, begun, merge)

    def states(self, runs: int) -> Array:
        """The final states of the first `runs`, as shape (runs, levels, numbers)."""
        session, levels, cost = self._session, len(self._levels), self._plan.cost
        parts: list[Array] = session.journal.entries.setdefault("runs", [])
        done = sum(map(len, parts))
        session.progress.expect(min(done, runs) * cost, runs * cost)
        if cost > _LONG_RUN * session.engine.unit:
            for run in range(done, runs):
                parts.append(np.array([[self.path(run, level)[-1, 1:] for level in range(levels)]]))
                session.journal.forget(f"run {run}")
        else:
            for states in self.whole_runs(done, runs, [self._plan]):
                parts.append(states[0])
        return np.concatenate(parts)[:runs]

    def whole_runs(self, first: int, end: int, plans: Sequence[Plan]) -> Iterator[Array]:
        """Some runs' final states at a time, as shape (plans, runs, levels, numbers).

        The `plans` are this one, or others that stop earlier on the same losses.
        """
        cost, stops = self._plan.cost, list(zip(*(plan.iterations for plan in plans), strict=True))
        group = min(max(32 * self._session.engine.unit // cost, 1), _MOST_RUNS_A_UNIT)
        which = {"first": first, "end": end, "runs_a_unit": group, "stops": stops}
        text = job("runs", {"scheme": self._scheme, **which})
        size = group * len(stops) * len(plans) * STATE
        work = Work(text, 0, max(math.ceil((end - first) / group), 0), group * cost, size)
        for output in self._session.outputs([work]):
            yield output.reshape(len(stops), len(plans), -1, STATE).transpose(1, 2, 0, 3)
