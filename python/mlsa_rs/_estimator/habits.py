"""Enters what a request's lines show of the engine's habits."""

from mlsa_rs._design.request import Request
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import habits
from mlsa_rs._types import Array


def record(state: State, request: Request, means: Array) -> State:
    """A habit that has shown once is never forgotten."""
    lines, end = habits.Lines(request.ids, request.paths, means), request.first_anchor
    if not state.noise_seen:
        state = state.but(noise_seen=habits.shows_noise(lines))
    deep, probes = (lines.part(it) for it in (slice(request.first_new), slice(request.own, end)))
    if state.placeholder is None:
        state = state.but(placeholder=habits.placeholder(deep, probes))
    if not request.probes:
        return state
    cut = end - request.ordinary_probes
    of_the_tail, ordinary = lines.part(slice(cut)), lines.part(slice(cut, end))
    return state.but(
        path_gap=state.path_gap.plus(of_the_tail),
        ordinary_gap=state.ordinary_gap.plus(ordinary),
        ignores_paths=state.ignores_paths or habits.ignores_paths(of_the_tail),
    )
