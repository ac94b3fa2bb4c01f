"""Enters the means that came back for a request in the sample."""

import dataclasses
from typing import Any

import numpy as np

from mlsa_rs._design.request import FollowUps, Request
from mlsa_rs._design.source import Picked
from mlsa_rs._estimator.state import State
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._sample import FINEST, Looks, Sample
from mlsa_rs._types import Array, Indices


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
    (origin, unit), count = units_for(looks.mean), len(masses)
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
    waiting, looks = sample.waiting, looks.part(done)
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
    picked, kept = picked.thinned(done), done.repeat(lines)
    means, paths = means[kept], paths[kept]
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


def record(state: State, request: Request, means: Array) -> State:
    """The state with these `means`, one a line. NaN stands for a line that was not valued."""
    cut, number, paths = request.first_new, request.number, request.paths
    picked, asked = request.picked, request.follow_ups
    if picked and state.sample is None:
        # The follow-ups of a first request are of its own picks.
        state, picked = _add(state, number, picked, means[cut:], paths[cut:]), None
    if asked:
        state = _follow_up(state, number, asked, means[:cut], paths[:cut])
    return _add(state, number, picked, means[cut:], paths[cut:]) if picked else state
