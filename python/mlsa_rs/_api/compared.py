"""Turns the state of several variants into a `Comparison`."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mlsa_rs._api.findings import UNKNOWN
from mlsa_rs._api.outcome import Outcome
from mlsa_rs._estimator.joint import Joint
from mlsa_rs._estimator.state import State
from mlsa_rs._results.comparison import Comparison, Paired
from mlsa_rs._results.diagnostics import Check
from mlsa_rs._results.parts import Audit
from mlsa_rs._results.stored import comparison_of
from mlsa_rs._types import Json
from mlsa_rs.models._variants import Variants


@dataclass(frozen=True)
class Compared:
    """What an `Outcome` is for one loss. `whole` is that of the variants' sum."""

    whole: Outcome
    joint: Joint
    names: Sequence[str]
    #: Each variant's own.
    audits: Sequence[Audit]
    parts: Sequence[tuple[str, ...]]

    @classmethod
    def of(
        cls, whole: Outcome, joint: Joint, variants: Variants, parts: Sequence[tuple[str, ...]]
    ) -> "Compared":
        audits = [
            dataclasses.replace(
                whole.audit,
                model=it._describe(),
                ignored=[*it._ignored(), *whole.audit.ignored],
                warnings=[*it._warnings(), *whole.audit.warnings],
            )
            for it in variants.models
        ]
        return cls(whole, joint, variants.names, audits, parts)

    @cached_property
    def _outcomes(self) -> list[Outcome]:
        return [
            dataclasses.replace(self.whole, estimator=estimator, audit=audit, parts=parts)
            for estimator, audit, parts in zip(
                self.joint.variants, self.audits, self.parts, strict=True
            )
        ]

    def _each(self, state: State) -> list[tuple[Outcome, State]]:
        return [
            (it, own)
            for it, (_, own) in zip(self._outcomes, self.joint.members(state), strict=True)
        ]

    def expected(self, state: State) -> float:
        return max(outcome.expected(own) for outcome, own in self._each(state))

    def precision(self, state: State) -> str:
        outcome, own = max(self._each(state), key=lambda it: it[0].expected(it[1]))
        return outcome.precision(own)

    def result(
        self, state: State, *, late: bool = False, defect: str = "", more: Sequence[Check] = ()
    ) -> Comparison:
        results = [
            it.result(own, late=late, defect=defect, more=more) for it, own in self._each(state)
        ]
        keys, unknown = (
            itertools.combinations(self.names, 2),
            [UNKNOWN] * len(self.joint.goal.alphas),
        )
        pairs = {
            (later, earlier): Paired([it.known for it in found.levels], found.mean_variance)
            if found
            else Paired(unknown, math.inf)
            for (earlier, later), found in itertools.zip_longest(
                keys, self.joint.differences(state)
            )
        }
        return Comparison(dict(zip(self.names, results, strict=True)), pairs)

    def as_stored(self, stored: Json, state: State) -> Comparison:
        """The `stored` comparison of a call that has ended in this `state`."""
        results = {
            name: outcome.as_stored(stored["results"][name], own)
            for name, (outcome, own) in zip(self.names, self._each(state), strict=True)
        }
        return comparison_of(stored, results)
