"""Keeps a valuation of every scenario of a given set, for a race or for losses that are exact."""

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._design.request import Request
from mlsa_rs._estimator.record import counted
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import census
from mlsa_rs._sample import Census, Looks
from mlsa_rs._types import Array, Indices


def start(state: State, size: int, parts: int) -> Census:
    """A census that begins from all that the picks have shown, unless it needs their parts too."""
    if (sample := state.sample) is None or parts:
        return Census(Looks.none(size), np.zeros((2, size, parts)) if parts else None)
    row, _, looks = sample.scenarios
    own = sample.origin + sample.unit * looks.mean, sample.unit**2 * looks.squares
    return Census(Looks(*own, looks.paths, looks.lines).pooled(sample.ids[row], size))


def _merged(held: Looks, rows: Indices, means: Array, paths: Indices) -> Looks:
    size = len(held.mean)
    return held.joined(Looks.of_lines(means, paths)).pooled(np.append(np.arange(size), rows), size)


def tell(
    state: State, request: Request, means: Array, parts: Array | None, masses: Array, goal: Goal
) -> State:
    """Pool the visits that came back whole, and answer once every scenario has had one."""
    before = state.census or start(state, len(masses), goal.parts)
    done = ~np.isin(request.ids, request.ids[np.isnan(means)])
    rows, paths, held = request.ids[done], request.paths[done], before.parts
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
    tails, level = [1 - alpha for alpha in goal.alphas], goal.confidence_level
    return state.answered(census.infer(looks, masses, tails, level), level)
