"""Enters what came back for a request in the state: in the sample or the census, with its parts."""

import dataclasses
from typing import Any

import numpy as np

from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.design.request import FollowUps, Request
from mlsa_rs._estimator.scenarios.source import Picked
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import census, habits
from mlsa_rs._inference.answer import Answer
from mlsa_rs._inference.sample import FINEST, Census, Looks, PartLooks, Sample
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._types import Array, Indices

#: Numbers kept of a request's lines, and the lines that are kept however many parts there are.
_NUMBERS, _LEAST_LINES = 2**21, 256
#: A census keeps its parts in place of several requests', so it gets so many times the room.
_CENSUS_ROOM = 4


def looks_of(means: Array, paths: Indices, lines: Indices) -> Looks:
    """A valuation from each run of so many `lines`. Its mean is NaN unless they all came back."""
    looks = Looks.of_lines(means, paths).pooled(np.repeat(np.arange(len(lines)), lines), len(lines))
    # What rounding leaves of noise that has cancelled is no evidence of any.
    return looks._replace(
        squares=np.where(looks.squares < FINEST**2 * looks.paths, 0, looks.squares)
    )


def units_for(means: Array) -> tuple[float, float]:
    """An origin and a unit that bring these `means` near to zero and one."""
    origin = float(np.median(means))
    return origin, float(np.abs(means - origin).mean()) or abs(origin) or 1.0


def whole_set(factors: Array, masses: Array, looks: Looks) -> Sample:
    """Every scenario was sure to be picked, and none had a chance of a follow-up."""
    origin, unit = units_for(looks.mean)
    count = len(masses)
    zeros = np.zeros(count, np.intp)
    return Sample(
        origin,
        unit,
        ids=np.arange(count),
        factors=factors,
        mass=masses,
        round=zeros,
        drawn=zeros,
        intensity=np.where(masses > 0, 1 / np.maximum(masses, 1e-100), 0),
        least_intensity=np.full(count, float(count)),
        first=looks.in_units(origin, unit),
        batch=zeros,
        follow_up_chance=np.zeros(count),
        second=Looks.none(count),
    )


def counted(depths: Array, paths: Array) -> Array:
    """`State.depths` after valuations with these `paths`."""
    powers = np.ceil(np.log2(paths)).astype(np.intp)
    size = depths.shape[1]
    return np.array(
        [depths[0] + np.bincount(powers, None, size), depths[1] + np.bincount(powers, paths, size)]
    )


def _with(column: Array | Indices, rows: Indices, values: Array | Indices | int) -> Any:
    copy = column.copy()
    copy[rows] = values
    return copy


def _follow_up(state: State, number: int, asked: FollowUps, means: Array, paths: Indices) -> State:
    sample = state.sample
    assert sample is not None
    looks = looks_of((means - sample.origin) / sample.unit, paths, asked.lines)
    if not (done := ~np.isnan(looks.mean)).any():
        return state
    waiting = sample.waiting
    looks = looks.part(done)
    second = (
        _with(old, asked.rows[done], new) for old, new in zip(sample.second, looks, strict=True)
    )
    sample = dataclasses.replace(
        sample,
        batch=_with(sample.batch, waiting, sample.round[waiting] if asked.by_round else number),
        # The lines were in random order, so those that a limit left undone are a random part.
        follow_up_chance=_with(sample.follow_up_chance, waiting, asked.chances * done.mean()),
        second=Looks(*second),
    )
    depths = counted(state.depths, looks.paths)
    return state.but(sample=sample, bandwidths=asked.bandwidths, depths=depths)


def _add(state: State, number: int, picked: Picked, means: Array, paths: Indices) -> State:
    lines = len(means) // max(len(picked.ids), 1) or 1
    if not (done := ~np.isnan(means.reshape(-1, lines)).any(axis=1)).any():
        return state
    picked = picked.thinned(done)
    kept = done.repeat(lines)
    means = means[kept]
    paths = paths[kept]
    origin, unit = (old.origin, old.unit) if (old := state.sample) else units_for(means)
    count = len(picked.ids)
    new = Sample(
        origin,
        unit,
        ids=picked.ids,
        factors=picked.factors,
        mass=picked.masses,
        round=np.full(count, number),
        drawn=np.full(count, picked.drawn),
        intensity=picked.intensities,
        least_intensity=np.full(count, picked.least_intensity),
        first=looks_of((means - origin) / unit, paths, np.full(count, lines)),
        batch=np.full(count, -1),
        follow_up_chance=np.zeros(count),
        second=Looks.none(count),
    )
    return state.but(
        sample=new if old is None else old.joined(new),
        axes=state.axes or Axes.of(picked.factors),
        depths=counted(state.depths, new.first.paths),
    )


def record_means(state: State, request: Request, means: Array) -> State:
    """The state with these `means`, one a line. NaN stands for a line that was not valued."""
    cut, number, paths = request.first_new, request.number, request.paths
    picked, asked = request.picked, request.follow_ups
    if picked and state.sample is None:
        # The follow-ups of a first request are of its own picks.
        state = _add(state, number, picked, means[cut:], paths[cut:])
        picked = None
    if asked:
        state = _follow_up(state, number, asked, means[:cut], paths[:cut])
    return _add(state, number, picked, means[cut:], paths[cut:]) if picked else state


def new_census(state: State, size: int, parts: int) -> Census:
    """A census that begins from all that the picks have shown, unless it needs their parts too."""
    if (sample := state.sample) is None or parts:
        return Census(Looks.none(size), np.zeros((2, size, parts)) if parts else None)
    row, _, looks = sample.scenarios
    own = sample.origin + sample.unit * looks.mean, sample.unit**2 * looks.squares
    return Census(Looks(*own, looks.paths, looks.lines).pooled(sample.ids[row], size))


def _merged(held: Looks, rows: Indices, means: Array, paths: Indices) -> Looks:
    size = len(held.mean)
    return held.joined(Looks.of_lines(means, paths)).pooled(np.append(np.arange(size), rows), size)


def census_answer(looks: Looks, masses: Array, goal: Goal) -> Answer:
    level = goal.confidence_level
    beyond = (census.at_threshold(looks, masses, it, level) for it in goal.thresholds)
    return census.infer(looks, masses, goal.tails, level).with_thresholds(beyond)


def record_census(
    state: State, request: Request, means: Array, parts: Array | None, masses: Array, goal: Goal
) -> State:
    """Pool the visits that came back whole, and answer once every scenario has had one."""
    before = state.census or new_census(state, len(masses), goal.parts)
    done = ~np.isin(request.ids, request.ids[np.isnan(means)])
    rows = request.ids[done]
    paths = request.paths[done]
    held = before.parts
    looks = _merged(before.looks, rows, means[done], paths)
    if held is not None and parts is not None:
        split = (
            _merged(Looks(mean, squares, *before.looks[2:]), rows, part, paths)[:2]
            for mean, squares, part in zip(held[0].T, held[1].T, parts[done].T, strict=True)
        )
        held = np.stack([np.array(each) for each in split], axis=2)
    now = Census(looks, held)
    state = state.but(census=now, depths=counted(0 * state.depths, looks.paths[looks.paths > 0]))
    if not now.complete:
        return state
    return state.answered(census_answer(looks, masses, goal), goal.confidence_level)


def parts_fit_a_census(size: int, goal: Goal) -> bool:
    return size * goal.parts <= _CENSUS_ROOM * _NUMBERS


def no_parts(parts: int) -> PartLooks:
    """The parts of no follow-ups."""
    return PartLooks(np.empty(0, np.intp), np.empty((0, 2, parts)), np.empty(0))


def lines_to_split(request: Request, parts: int) -> Indices:
    """The lines whose parts to keep: all of a census, or else the first, as the order is random."""
    most = max(_NUMBERS // parts, _LEAST_LINES)
    each = request.lines_a_pick
    most = request.own if request.of_census else max(most // each, 1) * each
    if request.follow_ups:
        ends = np.cumsum(np.append(0, request.follow_ups.lines))
        deep = ends[ends.searchsorted(most, "right") - 1]
        most = deep + (most - deep) // each * each * (deep == ends[-1])
    return np.arange(min(most, request.own))


def _with_parts(
    held: PartLooks | None, rows: Indices, values: Array, share: float
) -> PartLooks | None:
    if not len(rows):
        return held
    new = PartLooks(rows, values, np.full(len(rows), share))
    if held is None:
        return new
    return PartLooks._make(map(np.concatenate, zip(held, new, strict=True)))


def record_parts(
    before: State, state: State, request: Request, means: Array, parts: Array
) -> State:
    """The `state` that has recorded these `means`, with the `parts` of the lines in `split`.

    A valuation's share is that of its kind in this request whose parts were kept.
    """
    assert state.sample is not None
    parts = (parts - state.sample.origin / parts.shape[1]) / state.sample.unit
    first, second, cut = state.first_parts, state.second_parts, 0
    if asked := request.follow_ups:
        starts = np.cumsum(asked.lines) - asked.lines
        cut = int(asked.lines.sum())
        count = int(request.split.searchsorted(cut))
        lines = asked.lines[starts < count]
        halves = np.column_stack([lines // 2, lines - lines // 2])
        if count:
            sums = np.add.reduceat(parts[:count], np.cumsum(halves) - halves.ravel())
            values = sums.reshape(len(lines), 2, -1) / halves[..., None]
            kept = np.flatnonzero(~np.isnan(values).any(axis=(1, 2)))
            done = int(np.isfinite(np.add.reduceat(means[:cut], starts)).sum())
            second = _with_parts(second, asked.rows[kept], values[kept], len(kept) / max(done, 1))
        parts = parts[count:]
    if request.picked and len(parts):
        done_picks = ~np.isnan(means[cut:].reshape(-1, request.lines_a_pick)).any(axis=1)
        values = parts.reshape(-1, request.lines_a_pick, parts.shape[1]).mean(axis=1)
        kept = np.flatnonzero(~np.isnan(values).any(axis=1))
        rows = len(before.sample or ()) + np.cumsum(done_picks)[kept] - 1
        first = _with_parts(first, rows, values[kept], len(kept) / max(done_picks.sum(), 1))
    return state.but(first_parts=first, second_parts=second)


def record_habits(state: State, request: Request, means: Array) -> State:
    lines = habits.Lines(request.ids, request.paths, means)
    follow_ups = slice(request.first_new)
    probes = slice(request.own, request.first_anchor)
    return state.but(habits=state.habits.after(lines, follow_ups, probes, request.ordinary_probes))
