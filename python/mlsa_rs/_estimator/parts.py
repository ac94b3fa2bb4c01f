"""Keeps the parts of some valuations, for the contributions. Memory bounds how many."""

import dataclasses

import numpy as np

from mlsa_rs._estimator.state import PartLooks, Request, State
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array, Indices


def wanted(request: Request, parts: int, settings: Settings) -> Indices:
    """The lines whose parts to keep: the first of each kind, which are in random order."""
    most = max(settings.part_numbers // parts, settings.least_part_lines)
    ends = np.cumsum(np.append(0, request.follow_ups.lines if request.follow_ups else 0))
    followed, new = ends[ends.searchsorted(most, "right") - 1], int(ends[-1])
    return np.append(
        np.arange(followed), np.arange(new, min(new + most // 2 * 2, len(request.ids)))
    )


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
    parts = (parts - state.origin / parts.shape[1]) / state.unit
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
        done_picks = ~np.isnan(means[cut::2] + means[cut + 1 :: 2])
        values = (parts[::2] + parts[1::2]) / 2
        kept = np.flatnonzero(~np.isnan(values).any(axis=1))
        rows = (len(before.picks) if before.picks else 0) + np.cumsum(done_picks)[kept] - 1
        first = _with(first, rows, values[kept], len(kept) / max(done_picks.sum(), 1))
    return dataclasses.replace(state, first_parts=first, second_parts=second)
