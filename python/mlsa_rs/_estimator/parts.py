"""Keeps the parts of some valuations, for the contributions. Memory bounds how many."""

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._design.request import Request
from mlsa_rs._estimator.state import State
from mlsa_rs._sample import PartLooks
from mlsa_rs._types import Array, Indices

#: Numbers kept of a request's lines, and the lines that are kept however many parts there are.
_NUMBERS, _LEAST_LINES = 2**21, 256


def fit_a_census(size: int, goal: Goal) -> bool:
    return size * goal.parts <= 4 * _NUMBERS


def none(parts: int) -> PartLooks:
    """The parts of no follow-ups."""
    return PartLooks(np.empty(0, np.intp), np.empty((0, 2, parts)), np.empty(0))


def wanted(request: Request, parts: int) -> Indices:
    """The lines whose parts to keep: all of a census, or else the first, as the order is random."""
    most, each = max(_NUMBERS // parts, _LEAST_LINES), request.lines_a_pick
    most = request.own if request.of_census else max(most // each, 1) * each
    if request.follow_ups:
        ends = np.cumsum(np.append(0, request.follow_ups.lines))
        deep = ends[ends.searchsorted(most, "right") - 1]
        most = deep + (most - deep) // each * each * (deep == ends[-1])
    return np.arange(min(most, request.own))


def _with(held: PartLooks | None, rows: Indices, values: Array, share: float) -> PartLooks | None:
    if not len(rows):
        return held
    new = PartLooks(rows, values, np.full(len(rows), share))
    if held is None:
        return new
    return PartLooks._make(map(np.concatenate, zip(held, new, strict=True)))


def record(before: State, state: State, request: Request, means: Array, parts: Array) -> State:
    """The `state` that has recorded these `means`, with the `parts` of the lines in `split`.

    A valuation's share is that of its kind in this request whose parts were kept.
    """
    assert state.sample is not None
    parts = (parts - state.sample.origin / parts.shape[1]) / state.sample.unit
    first, second, cut = state.first_parts, state.second_parts, 0
    if asked := request.follow_ups:
        starts, cut = np.cumsum(asked.lines) - asked.lines, int(asked.lines.sum())
        count = int(request.split.searchsorted(cut))
        lines = asked.lines[starts < count]
        halves = np.column_stack([lines // 2, lines - lines // 2])
        if count:
            sums = np.add.reduceat(parts[:count], np.cumsum(halves) - halves.ravel())
            values = sums.reshape(len(lines), 2, -1) / halves[..., None]
            kept = np.flatnonzero(~np.isnan(values).any(axis=(1, 2)))
            done = int(np.isfinite(np.add.reduceat(means[:cut], starts)).sum())
            second = _with(second, asked.rows[kept], values[kept], len(kept) / max(done, 1))
        parts = parts[count:]
    if request.picked and len(parts):
        done_picks = ~np.isnan(means[cut:].reshape(-1, request.lines_a_pick)).any(axis=1)
        values = parts.reshape(-1, request.lines_a_pick, parts.shape[1]).mean(axis=1)
        kept = np.flatnonzero(~np.isnan(values).any(axis=1))
        rows = len(before.sample or ()) + np.cumsum(done_picks)[kept] - 1
        first = _with(first, rows, values[kept], len(kept) / max(done_picks.sum(), 1))
    return state.but(first_parts=first, second_parts=second)
