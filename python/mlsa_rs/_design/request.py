"""What the design asks to have valued."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._design.source import Picked
from mlsa_rs._inference.agreement import Anchors
from mlsa_rs._types import Array, Indices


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
        counts, asked = self.paths // paths, self.follow_ups
        ids = np.repeat(self.ids, counts)
        asked = asked and asked._replace(lines=asked.lines * counts[:1])
        return self.but(ids=ids, paths=np.full(len(ids), paths), follow_ups=asked)
