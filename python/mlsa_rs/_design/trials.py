"""Extra lines that put the engine on trial. They enter no estimate."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._design.request import Request
from mlsa_rs._inference.agreement import Anchors
from mlsa_rs._inference.habits import LONG, SHORT
from mlsa_rs._sample import Sample
from mlsa_rs._types import Array, Indices

#: Probes take this share of a batch's payoffs, and at most this many payoffs of a request.
_PROBE_SHARE, _MOST_PROBES = 0.075, 4000
#: This share of them goes to the tail, and the rest to ordinary scenarios.
_OF_THE_TAIL = 0.6
#: The most scenarios that they go to, and the paths of a long line of their own.
_PROBED, _LONG_PROBE = 40, 16
#: The anchors that show a factor of 2: with no noise, and with nothing but noise.
_QUIET_ANCHORS, _NOISY_ANCHORS = 16, 150
#: Beyond the first of those, all requests' anchors take at most this share of the budget.
_ANCHOR_SHARE = 0.1


class Repeats(NamedTuple):
    """One more line for each of some scenarios of the first round."""

    ids: Indices
    paths: int
    anchors: Anchors

    @property
    def payoffs(self) -> int:
        return len(self.ids) * self.paths


def probe_payoffs(batch: float) -> int:
    """The payoffs of the probes for a batch, or for a request of a race, of this many."""
    return int(min(_PROBE_SHARE * batch, _MOST_PROBES))


def _lines(scenarios: Indices, lengths: list[int], payoffs: int) -> tuple[Indices, Indices]:
    """The scenario and the paths of lines of these `lengths`, which share the `payoffs` evenly."""
    each = payoffs // len(lengths) // len(scenarios)
    ids = [np.repeat(scenarios, each // length) for length in lengths]
    return np.concatenate(ids), np.repeat(lengths, [len(it) for it in ids])


def _with_tail_probes(request: Request, payoffs: int) -> Request:
    """Short lines for the scenarios that the request values most deeply, to compare with its own.

    If its own lines are not long, half of the payoffs go to long ones.
    """
    _, first, place = np.unique(request.ids, return_index=True, return_inverse=True)
    depths, long = np.bincount(place, request.paths), request.paths[first] >= LONG
    own = depths[long].sum() >= 2 * payoffs
    count = min(_PROBED, payoffs // (4 * SHORT if own else 8 * _LONG_PROBE))
    count = max(count, int(payoffs >= 4 * _LONG_PROBE))
    # Among equally deep scenarios, the request's order is random.
    chosen = np.lexsort((first, -depths * (long | (not own))))[:count]
    chosen = request.ids[first[chosen[long[chosen] | (not own)]]]
    if not len(chosen):
        return request
    ids, paths = _lines(chosen, [SHORT] if own else [SHORT, _LONG_PROBE], payoffs)
    return request.extended(ids, paths, probes=len(ids))


def _with_ordinary_probes(request: Request, ordinary: Indices, payoffs: int) -> Request:
    """Short and long lines of some `ordinary` scenarios. The mean loss rests on such scenarios."""
    count = min(_PROBED, payoffs // (4 * _LONG_PROBE))
    if not len(chosen := ordinary[:: len(ordinary) // max(count, 1) + 1][:count]):
        return request
    ids, paths = _lines(chosen, [SHORT, _LONG_PROBE], payoffs)
    return request.extended(ids, paths, probes=request.probes + len(ids), ordinary_probes=len(ids))


def with_probes(request: Request, payoffs: int, ids: Indices, losses: Array) -> Request:
    """The request with probes. A plain sample of scenarios has these `ids` and `losses`."""
    of_the_tail, ordinary = (
        round(_OF_THE_TAIL * payoffs),
        np.unique(ids[losses <= np.median(losses)]),
    )
    request = _with_tail_probes(request, of_the_tail)
    return _with_ordinary_probes(request, ordinary, payoffs - of_the_tail)


def _two_means(pilot: Sample, rows: Indices) -> Array:
    """The two lines of a pick lie equally far on either side of their mean."""
    first = pilot.first
    apart = np.sqrt(first.squares / first.paths)[rows, None] * [-1, 1]
    return np.asarray(pilot.origin + pilot.unit * (first.mean[rows, None] + apart))


def repeats(
    pilot: Sample, gaps: Sequence[Sample], guess: Array, goal: Goal, left: float
) -> Repeats:
    """The `pilot`'s scenarios at both ends of a `guess` that did not see their own means.

    `gaps` are the samples of each later variant less the first, if there are variants.
    """
    first = pilot.first
    paths = int(first.paths[0]) // 2
    noise = float(first.payoff_var.mean()) / paths
    share = noise / (noise + 2 * float(np.var(guess)) + 1e-300)
    most = _ANCHOR_SHARE * goal.max_payoffs / paths / min(max(goal.max_requests - 1, 1), 10)
    count = max(min(_QUIET_ANCHORS + (_NOISY_ANCHORS - _QUIET_ANCHORS) * share, most), 12)
    count = int(min(count, len(pilot), left / 8 / paths))
    order, low = np.argsort(guess, kind="stable"), count // 3
    chosen = np.append(order[:low], order[len(pilot) - count + low :])
    means = _two_means(pilot, chosen)
    of_gaps = np.array([_two_means(it, chosen) for it in gaps]) if gaps else None
    sides = np.where(np.arange(count) < low, -1.0, 1.0)
    mixed = np.argsort(np.arange(count) * math.e % 1)
    return Repeats(pilot.ids[chosen[mixed]], paths, Anchors(means, sides, of_gaps).part(mixed))
