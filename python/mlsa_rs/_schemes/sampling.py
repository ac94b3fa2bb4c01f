"""The work of a scheme: the pilot that chooses its start and its steps, and its runs.

Runs are cut into units in two ways, which give the same bits.
"""

import json
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from mlsa_rs import _core
from mlsa_rs._report.text import plain
from mlsa_rs._runtime.engine import Work, job
from mlsa_rs._runtime.session import Population, Purpose, Session
from mlsa_rs._schemes.analysis import STATE, Steps
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._schemes.tuned import TunedPlan
from mlsa_rs._stats import order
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
#: Losses that the pilot wants in the tail: enough for the density to 10%.
_TAIL_LOSSES = 100
#: Step n times n, in units of (1 - alpha) / density. One is best if the density is known; two
#: costs a third more variance, forgets the start fast, and survives a density half as large.
_GAIN = 2.0
#: The first upward step, in the same unit.
_FIRST_RISE = 0.25


class Sampler:
    """Runs a plan whose steps and starts are chosen."""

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
        """A level's states as it goes, each after its number of steps, in rows."""
        return self._session.fold(f"run {run}/level {index}", *self._recursion(run, index))

    def path_and_bins(self, index: int, ends: tuple[float, float]) -> tuple[Array, Array]:
        """The first run's `path`, and a histogram of its fine losses between the `ends`."""
        work, begun, merge = self._recursion(0, index)
        chains = 1 + bool(self._levels[index]["coarse"])

        def both(state: tuple[Array, Array], unit: int, losses: Array) -> tuple[Array, Array]:
            counts = np.histogram(losses[: len(losses) // chains], _core.TALLY_BINS, ends)[0]
            return merge(state[0], unit, losses), state[1] + counts

        nothing = begun, np.zeros(_core.TALLY_BINS)
        return self._session.fold(f"run 0/level {index}", work, nothing, both)

    def _recursion(
        self, run: int, index: int
    ) -> tuple[Work, Array, Callable[[Array, int, Array], Array]]:
        """The workers draw the losses, and the recursion, which is serial, takes them in order."""
        level = self._levels[index]
        count = level["iterations"]
        chunk = level["chunk"]
        cost = level["fine"] + 1
        unit = self._session.engine.unit // cost
        chunks = max(min(max(count // _PARTS, unit), _MOST_UNITS * unit, _MOST_LOSSES) // chunk, 1)
        size = chunks * chunk
        marks = sorted({round(mark) for mark in np.geomspace(min(count, 64), count, _MARKS)})

        def merge(path: Array, unit: int, losses: Array) -> Array:
            first = unit * size
            last = min((unit + 1) * size, count)
            passed = bisect_right(marks, first)
            stops = [*marks[passed : bisect_left(marks, last)], last]
            rows = _core.advance(path[-1].tolist(), self._steps, losses, stops)
            return np.concatenate([path[:passed], rows.reshape(len(stops), -1)])

        text = job(
            "losses", {"scheme": self._scheme, "run": run, "level": index, "chunks_a_unit": chunks}
        )
        work = Work(text, 0, math.ceil(count / size), size * cost, 2 * size)
        begun = np.append(0, _core.begin(level["start"]))[None]
        return work, begun, merge

    def states(self, runs: int) -> Array:
        """The final states of the first `runs`, as shape (runs, levels, numbers)."""
        session = self._session
        levels = len(self._levels)
        cost = self._plan.cost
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
        cost = self._plan.cost
        stops = list(zip(*(plan.iterations for plan in plans), strict=True))
        group = min(max(32 * self._session.engine.unit // cost, 1), _MOST_RUNS_A_UNIT)
        which = {"first": first, "end": end, "runs_a_unit": group, "stops": stops}
        text = job("runs", {"scheme": self._scheme, **which})
        size = group * len(stops) * len(plans) * STATE
        work = Work(text, 0, max(math.ceil((end - first) / group), 0), group * cost, size)
        for output in self._session.outputs([work]):
            yield output.reshape(len(stops), len(plans), -1, STATE).transpose(1, 2, 0, 3)


def pilot_size(plan: Plan, alpha: float) -> int:
    """Scenarios that the pilot draws for each number of inner draws, or 0 if none is needed."""
    if isinstance(plan, TunedPlan) or None not in (plan.gamma1, plan.offset, plan.start):
        return 0
    # A pilot larger than the run would be of no use to it.
    return math.ceil(
        min(max(_TAIL_LOSSES / min(alpha, 1 - alpha), 2000), max(*plan.iterations, 200))
    )


def choose_steps(session: Session, plan: Plan, alpha: float) -> Json:
    """Step sizes, each level's fine and coarse start, and what finding them cost."""
    if isinstance(plan, TunedPlan):
        steps_and_starts = {"gamma1": plan.gamma1, "offset": plan.offset, "starts": plan.starts}
        return {**plain(steps_and_starts), "n_outer": 0, "n_inner": 0}
    couples = plan._couples
    starts = {draws: plan.start for couple in couples for draws in couple}
    gamma1, offset, n_outer, n_inner = plan.gamma1, plan.offset, 0, 0
    if count := pilot_size(plan, alpha):
        finest = couples[-1][0]
        # Each level's VaR differs from the next by its bias, so each gets its own start.
        needed = {draws for draws in starts if draws and plan.start is None} | {finest}
        population = Population.of(session, Purpose.PILOT, count, finest + 1)
        for draws in sorted(needed):
            losses = np.sort(population.visit(f"pilot/{draws}", draws)[0])
            n_outer = n_outer + len(losses)
            n_inner = n_inner + len(losses) * draws
            if plan.start is None:
                starts[draws] = float(order.var_es(losses, alpha)[0])
        # With an atom at the VaR there is no density, and any scale of the loss will do.
        scale = (
            order.tail_scale(losses, alpha) or float(losses.std()) or 1e-9 * abs(losses[0]) or 1.0
        )
        thin, steps = min(alpha, 1 - alpha), min(plan.iterations)
        settled = _GAIN / (_FIRST_RISE * thin)
        if gamma1 is None:
            middle = math.sqrt(settled * (settled + steps))
            gamma1 = _GAIN * scale * (1 - alpha) / thin * middle ** (plan.beta - 1)
        if offset is None:
            offset = min(
                min(gamma1 / (_FIRST_RISE * scale * (1 - alpha)), 1e15) ** (1 / plan.beta),
                steps / 4,
            )
    return {
        "gamma1": gamma1,
        "offset": offset,
        "starts": [[starts[fine], starts[coarse] or 0.0] for fine, coarse in couples],
        "n_outer": n_outer,
        "n_inner": n_inner,
    }
