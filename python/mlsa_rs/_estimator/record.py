"""Enters the means that came back for a request among the picks."""

import dataclasses

import numpy as np

from mlsa_rs._design.source import Picked
from mlsa_rs._estimator.state import FollowUps, Picks, Request, Stage, State
from mlsa_rs._inference.kernel import FINEST
from mlsa_rs._proxy.fit import blank
from mlsa_rs._types import Array, Indices


def replicated(means: Array, lines: Indices, paths: int) -> tuple[Array, Array]:
    """Each scenario's mean over its run of `lines`, and the variance of one payoff."""
    owner = np.repeat(np.arange(len(lines)), lines)
    starts = means[np.cumsum(lines) - lines]
    gaps = means - starts[owner]
    shifts = np.bincount(owner, gaps, len(lines)) / lines
    scatter = np.bincount(owner, (gaps - shifts[owner]) ** 2, len(lines))
    # What rounding leaves of noise that has cancelled is no evidence of any.
    return starts + shifts, paths * np.where(scatter < FINEST**2, 0, scatter) / (lines - 1)


def counted(depths: Array, paths: Array) -> Array:
    """`State.depths` after valuations with these `paths`."""
    powers = np.ceil(np.log2(paths)).astype(np.intp)
    size = depths.shape[1]
    return np.array(
        [depths[0] + np.bincount(powers, None, size), depths[1] + np.bincount(powers, paths, size)]
    )


def _follow_up(state: State, asked: FollowUps, means: Array) -> State:
    picks = state.picks
    assert picks is not None
    mean, noise = replicated((means - state.origin) / state.unit, asked.lines, asked.paths)
    done = ~np.isnan(mean)
    if not done.any():
        return state
    # The lines were in random order, so those that a limit left undone are a random part.
    picks = picks.changed(state.waiting, chance=asked.chances * done.mean()).changed(
        asked.rows[done],
        second=mean[done],
        second_noise=noise[done],
        second_paths=asked.lines[done] * asked.paths,
        second_lines=asked.lines[done],
    )
    stages = tuple(
        dataclasses.replace(stage, bandwidths=asked.bandwidths)
        if stage.bandwidths is None
        else stage
        for stage in state.stages
    )
    depths = counted(state.depths, (asked.lines * asked.paths)[done].astype(np.float64))
    return dataclasses.replace(state, picks=picks, stages=stages, depths=depths)


def _intensity(stage: Stage, guesses: Array, masses: Array) -> Array:
    return stage.share * np.minimum(stage.intensity(guesses), 1 / np.maximum(masses, 1e-300))


def _add(state: State, picked: Picked, stage: Stage, means: Array) -> State:
    done = ~np.isnan(means.reshape(-1, 2).sum(axis=1))
    if not done.any():
        return state
    picked, means = picked.part(done), means[np.repeat(done, 2)]
    stage = dataclasses.replace(stage, share=stage.share * float(done.mean()))
    if state.proxy is None:
        origin = float(np.median(means))
        unit = float(np.abs(means - origin).mean()) or abs(origin) or 1.0
        state = dataclasses.replace(state, origin=origin, unit=unit, proxy=blank(picked.factors))
    assert state.proxy is not None
    count, old = len(picked.ids), state.picks
    mean, noise = replicated(
        (means - state.origin) / state.unit, np.full(count, 2), stage.paths // 2
    )
    guess, zeros = state.proxy(picked.factors), np.zeros(count)
    intensities = np.column_stack(
        [
            *(
                _intensity(each, each.proxy(picked.factors) if each.proxy else zeros, picked.masses)
                for each in state.stages
            ),
            stage.share * picked.intensities,
        ]
    )
    if old is not None:
        # A given scenario that is picked again keeps the intensities that it really had.
        _, again, before = np.intersect1d(picked.ids, old.ids, return_indices=True)
        intensities[again, :-1], guess[again] = old.intensities[before], old.guess[before]
        latest = _intensity(stage, old.guess, old.masses)
        old = dataclasses.replace(old, intensities=np.column_stack([old.intensities, latest]))
    new = Picks(
        picked.ids,
        picked.factors,
        picked.masses,
        np.full(count, len(state.stages)),
        intensities,
        guess,
        mean,
        noise,
        zeros,
        np.full(count, float(stage.paths)),
        mean,
        *[zeros] * 4,
    )
    depths = counted(state.depths, new.known_paths)
    picks = new if old is None else old.joined(new)
    return dataclasses.replace(state, picks=picks, stages=(*state.stages, stage), depths=depths)


def record(state: State, request: Request, means: Array) -> State:
    """The state with these `means`, one a line. NaN stands for a line that was not valued."""
    state = dataclasses.replace(
        state,
        requests=state.requests + 1,
        n_outer=state.n_outer + request.drawn,
        n_inner=state.n_inner + int(request.paths[~np.isnan(means)].sum()),
        stale=True,
    )
    cut = int(request.follow_ups.lines.sum()) if request.follow_ups else 0
    if request.follow_ups:
        state = _follow_up(state, request.follow_ups, means[:cut])
    if request.picked and request.stage:
        state = _add(state, request.picked, request.stage, means[cut:])
    return state
