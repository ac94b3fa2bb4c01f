"""The estimator with several targets: variants of a loss, valued on the same lines and seeds.

Its own state records their sum, and has a state for each variant. Those share its factors.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mlsa_rs._estimator import record
from mlsa_rs._estimator.asking import Asking
from mlsa_rs._estimator.design.request import Request
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import answer, pairs
from mlsa_rs._inference.answer import Answer
from mlsa_rs._types import Array


def _fields(estimator: Estimator, parts: int) -> dict[str, Any]:
    own = {it.name: getattr(estimator, it.name) for it in dataclasses.fields(Estimator)}
    return own | {"goal": dataclasses.replace(estimator.goal, parts=parts), "_latest": {}}


def _stored(state: State) -> State:
    return state.with_factors(None).but(base=None, axes=None)


@dataclass(frozen=True)
class Joint(Estimator):
    """A line has a column for each variant, or for each part of each: `goal.parts` in all."""

    #: The parts of each variant, or zero if they are not wanted.
    widths: tuple[int, ...] = ()

    @classmethod
    def of(cls, estimator: Estimator, widths: tuple[int, ...]) -> "Joint":
        return cls(**_fields(estimator, sum(max(it, 1) for it in widths)), widths=widths)

    def _single(self, parts: int, **fields: Any) -> Estimator:
        return Estimator(**_fields(self, parts) | fields)

    @cached_property
    def variants(self) -> list[Estimator]:
        first = self._single(self.widths[0], is_variant=True)
        others = (self._single(it, is_variant=True, base=first) for it in self.widths[1:])
        return [first, *others]

    @cached_property
    def _recorder(self) -> Estimator:
        return self._single(0, draws_own_paths=False)

    def _shared(self, state: State, stored: tuple[State, ...], count: int) -> list[State]:
        factors = state.sample.factors if state.sample else None
        counts = {name: getattr(state, name) for name in ("requests", "n_outer", "n_inner", "axes")}
        return [it.with_factors(factors).but(**counts) for it in stored or [State()] * count]

    def members(self, state: State) -> list[tuple[Estimator, State]]:
        first, *others = self._shared(state, state.variants, len(self.widths))
        gaps = self._shared(state, state.gaps, len(others))
        others = [it.but(base=(first, gap)) for it, gap in zip(others, gaps, strict=True)]
        return list(zip(self.variants, [first, *others], strict=True))

    def ask(self, state: State) -> Request | None:
        request = Asking(self, state).request()
        return request and request.but(split=np.arange(len(request.ids)))

    def tell(
        self, state: State, request: Request, means: Array, split: Array | None = None
    ) -> State:
        assert split is not None
        members = self.members(state)
        earlier = state.earlier_pairs
        if self.full(state) and not request.of_census:
            earlier = self.differences(state)
        columns = np.split(split, np.cumsum([max(it, 1) for it in self.widths])[:-1], axis=1)
        totals = [it.sum(axis=1) for it in columns]
        requests = self._requests(request, members)
        entered = [
            it.entered(own, asked, total, some[asked.split] if it.goal.parts else None)
            for (it, own), asked, total, some in zip(
                members, requests, totals, columns, strict=True
            )
        ]
        gaps = self._shared(state, state.gaps, len(members) - 1)
        if not request.of_census:
            pairs_ = zip(gaps, totals[1:], strict=True)
            gaps = [self._recorder.entered(it, request, own - totals[0]) for it, own in pairs_]
        told = self._recorder.entered(state, request, means).but(
            variants=tuple(map(_stored, entered)),
            gaps=tuple(map(_stored, gaps)),
            earlier_pairs=earlier,
            bandwidths=None,
        )
        if told.sample is state.sample:
            return told
        steps = zip(self.members(told), requests, strict=True)
        return told.but(
            variants=tuple(_stored(it.concluded(own, asked)) for (it, own), asked in steps)
        )

    def _requests(self, request: Request, members: list[tuple[Estimator, State]]) -> list[Request]:
        """Each variant's view of a request, with its own bandwidths and the parts that it keeps."""
        views = []
        for at, (it, _) in enumerate(members):
            own, asked = request, request.follow_ups
            if asked and asked.bandwidths.ndim > 1:
                own = own.but(follow_ups=asked._replace(bandwidths=asked.bandwidths[at]))
            views.append(
                own.but(split=record.lines_to_split(own, it.goal.parts)) if it.goal.parts else own
            )
        return views

    def finish(self, state: State) -> State:
        finished = [it.finish(own) for it, own in self.members(state)]
        return state.but(variants=tuple(map(_stored, finished)), n_outer=finished[0].n_outer)

    def differences(self, state: State) -> tuple[Answer, ...]:
        """For each two variants, in the order of `itertools.combinations`: the later less the
        earlier. There are none until every variant has an answer.
        """
        members = self.members(state)
        if not all(own_answers := [own.answer for _, own in members]):
            return ()
        if counts := [own.counted for _, own in members if own.counted]:
            both = itertools.combinations(zip(filter(None, own_answers), counts, strict=True), 2)
            return tuple(pairs.of_census(*later, *earlier) for earlier, later in both)
        if not all(evidence := [it.evidence(own) for it, own in members]):
            return state.earlier_pairs
        sides = list(map(pairs.Side.of, evidence))
        latest = [pairs.difference(b, a) for a, b in itertools.combinations(sides, 2)]
        return tuple(map(answer.pooled, state.earlier_pairs or [None] * len(latest), latest))
