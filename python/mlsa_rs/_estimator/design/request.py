"""What the design asks to have valued, with the extra lines that put the engine on trial."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.scenarios.source import Picked
from mlsa_rs._inference.agreement import Anchors
from mlsa_rs._inference.habits import LONG, SHORT
from mlsa_rs._inference.sample import Sample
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
#: The anchors' share of the budget is divided among at most so many requests.
_MOST_SHARERS = 10
#: With fewer anchors, not even a wrong sign could be told from chance.
_LEAST_ANCHORS = 12
#: Anchors take at most one part in so many of the payoffs that are left.
_ANCHOR_DIVISOR = 8
#: One anchor in so many has a low loss, which shows a wrong sign. The others are in the tail.
_LOW_DIVISOR = 3


class FollowUps(NamedTuple):
    """Deeper valuations of some of the waiting picks. They end the batch."""

    #: The chance of each waiting pick, and the places in the sample of those chosen.
    chances: Array
    rows: Indices
    #: The number of lines of each one chosen.
    lines: Indices
    #: The bandwidth that they were sized for, at each level, and perhaps for each variant.
    bandwidths: Array
    #: Whether a scenario that waits in several rounds has a chance in each, and not one for all.
    by_round: bool = False


@dataclass(frozen=True, eq=False)
class Request:
    """A mean over `paths` fresh paths is wanted of each line's scenario.

    The lines of `follow_ups` come first, and then those of the `picked`. A request with neither is
    for a census. Those are its own lines. Then come the `probes`, and last the `anchors`.
    """

    number: int
    ids: Indices
    paths: Indices
    follow_ups: FollowUps | None = None
    picked: Picked | None = None
    #: The scenarios of the pool that is drawn once the means have come.
    pool: int = 0
    #: Whether a tighter tolerance would have led to another request.
    aimed: bool = False
    #: Whether a checkpoint keeps its first call, by which a resumed run knows the model.
    witness: bool = False
    #: The lines whose parts are wanted.
    split: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    lines_a_pick: int = 2
    #: The number of lines that test whether a mean depends on its paths.
    probes: int = 0
    #: So many of them, the last, are of ordinary scenarios and not of the tail.
    ordinary_probes: int = 0
    anchors: Anchors | None = None
    #: The fewest calls to cut it into, so that they can be compared.
    calls: int = 1

    @property
    def of_census(self) -> bool:
        return self.follow_ups is None and self.picked is None

    @property
    def drawn(self) -> int:
        """The scenarios that were drawn to make the picks."""
        return self.picked.drawn if self.picked else 0

    @property
    def first_anchor(self) -> int:
        """The place at which the anchors start, and so the number of all other lines."""
        return len(self.ids) - (len(self.anchors.sides) if self.anchors else 0)

    @property
    def own(self) -> int:
        """The number of lines that enter the estimate."""
        return self.first_anchor - self.probes

    @property
    def first_new(self) -> int:
        """The place of the first line of the picks."""
        return self.own - (self.lines_a_pick * len(self.picked.ids) if self.picked else 0)

    def but(self, **fields: Any) -> "Request":
        return dataclasses.replace(self, **fields)

    def extended(self, ids: Indices, paths: Indices, **fields: Any) -> "Request":
        return self.but(ids=np.append(self.ids, ids), paths=np.append(self.paths, paths), **fields)

    def with_picks(self, picks: "Request", scales: Array) -> "Request":
        """These follow-ups in one request with the `picks` that they follow up.

        The sample has no unit yet, so the bandwidths are given in the plan's `scales`.
        """
        assert self.follow_ups is not None
        ids, paths = (
            np.concatenate([own[: self.own], theirs, own[self.own :]])
            for own, theirs in ((self.ids, picks.ids), (self.paths, picks.paths))
        )
        asked = self.follow_ups._replace(bandwidths=self.follow_ups.bandwidths / scales)
        probes = {"probes": self.probes, "ordinary_probes": self.ordinary_probes}
        return picks.but(ids=ids, paths=paths, follow_ups=asked, **probes)

    def without_trials(self) -> "Request":
        own = slice(self.own)
        return self.but(
            ids=self.ids[own], paths=self.paths[own], probes=0, ordinary_probes=0, anchors=None
        )

    def in_lines_of(self, paths: int) -> "Request":
        """The same follow-ups or visits, as more lines of exactly so many `paths`."""
        counts = self.paths // paths
        asked = self.follow_ups
        ids = np.repeat(self.ids, counts)
        asked = asked and asked._replace(lines=asked.lines * counts[:1])
        return self.but(ids=ids, paths=np.full(len(ids), paths), follow_ups=asked)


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
    depths = np.bincount(place, request.paths)
    long = request.paths[first] >= LONG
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
    of_the_tail = round(_OF_THE_TAIL * payoffs)
    ordinary = np.unique(ids[losses <= np.median(losses)])
    request = _with_tail_probes(request, of_the_tail)
    return _with_ordinary_probes(request, ordinary, payoffs - of_the_tail)


def _two_means(pilot: Sample, rows: Indices) -> Array:
    """The two lines of a pick lie equally far on either side of their mean."""
    first = pilot.first
    apart = np.sqrt(first.squares / first.paths)[rows, None] * [-1, 1]
    return np.asarray(pilot.origin + pilot.unit * (first.mean[rows, None] + apart))


def repeats(
    pilot: Sample, gaps: Sequence[Sample], proxy_value: Array, goal: Goal, left: float
) -> Repeats:
    """The `pilot`'s scenarios at both ends of a `proxy_value` that did not see their own means.

    `gaps` are the samples of each later variant less the first, if there are variants.
    """
    first = pilot.first
    paths = int(first.paths[0]) // 2
    noise = float(first.payoff_var.mean()) / paths
    share = noise / (noise + 2 * float(np.var(proxy_value)) + 1e-300)
    most = (
        _ANCHOR_SHARE * goal.max_payoffs / paths / min(max(goal.max_requests - 1, 1), _MOST_SHARERS)
    )
    count = max(
        min(_QUIET_ANCHORS + (_NOISY_ANCHORS - _QUIET_ANCHORS) * share, most), _LEAST_ANCHORS
    )
    count = int(min(count, len(pilot), left / _ANCHOR_DIVISOR / paths))
    order = np.argsort(proxy_value, kind="stable")
    low = count // _LOW_DIVISOR
    chosen = np.append(order[:low], order[len(pilot) - count + low :])
    means = _two_means(pilot, chosen)
    of_gaps = np.array([_two_means(it, chosen) for it in gaps]) if gaps else None
    sides = np.where(np.arange(count) < low, -1.0, 1.0)
    mixed = np.argsort(np.arange(count) * math.e % 1)
    return Repeats(pilot.ids[chosen[mixed]], paths, Anchors(means, sides, of_gaps).part(mixed))
