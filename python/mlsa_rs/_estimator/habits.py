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
    lines = lines.part(slice(end))
    ignored = state.ignores_paths or habits.ignores_paths(lines)
    return state.but(path_gap=state.path_gap.plus(lines), ignores_paths=ignored)
