"""All that the estimator knows, as plain facts. The proxy and the plan follow from them."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mlsa_rs._estimator.design.goal import Progress
from mlsa_rs._inference.answer import Answer
from mlsa_rs._inference.contributions import Split
from mlsa_rs._inference.habits import Habits
from mlsa_rs._inference.sample import Census, PartLooks, Sample
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._stats.intervals import Uncertainty
from mlsa_rs._types import Array


@dataclass(frozen=True, eq=False)
class State:
    requests: int = 0
    n_outer: int = 0
    n_inner: int = 0
    sample: Sample | None = None
    #: What standardises the factors, from the pilot.
    axes: Axes | None = None
    #: The size of the latest pool, and the bandwidths that the latest follow-ups were sized for.
    pool: int = 0
    bandwidths: Array | None = None
    #: The parts of some of the sample's first looks, and of some of its follow-ups.
    first_parts: PartLooks | None = None
    second_parts: PartLooks | None = None
    census: Census | None = None
    #: The answer from everything.
    answer: Answer | None = None
    #: The answer, and each level's split, from payoffs that are not in the sample.
    earlier: Answer | None = None
    earlier_splits: tuple[Split, ...] = ()
    #: The VaR and ES of the user's own proxy at each level, once the run has ended.
    benchmarks: tuple[Uncertainty, ...] = ()
    habits: Habits = field(default_factory=Habits)
    #: Answers in a row in which the loss looked unfit.
    unfit_answers: int = 0
    #: Scenarios valued, and their payoffs, by the power of two that their paths round up to.
    depths: Array = field(default_factory=lambda: np.zeros((2, 64)))
    #: A row for each answer, which `History` reads.
    history: tuple[Array, ...] = ()
    #: Of several variants: each one's state, and that of each later one's gap from the first. This
    #: state is then of their sum.
    variants: tuple["State", ...] = ()
    gaps: tuple["State", ...] = ()
    #: The difference of each two, from payoffs that are not in the sample.
    earlier_pairs: tuple[Answer, ...] = ()
    #: While a later variant is worked on: the first one's state, and that of its gap from it.
    base: tuple["State", "State"] | None = None

    def but(self, **fields: Any) -> "State":
        return dataclasses.replace(self, **fields)

    def with_factors(self, factors: Array | None) -> "State":
        """The state whose picks have these `factors`, or none if those are kept elsewhere."""
        if (sample := self.sample) is None:
            return self
        factors = np.empty((len(sample), 0)) if factors is None else factors
        return self.but(sample=dataclasses.replace(sample, factors=factors))

    def answered(self, answer: Answer, level: float) -> "State":
        """The state with a new answer, whose intervals go into the history at this `level`."""
        row = [
            [*each.uncertainty.centre, *each.uncertainty.half_widths(level)]
            for each in answer.levels
        ]
        history = *self.history, np.append([self.n_inner, self.n_inner + self.n_outer], row)
        return self.but(answer=answer, history=history)

    @property
    def counted(self) -> Census | None:
        """The census, if the answer rests on it."""
        return self.census if self.answer and self.answer.of_census else None

    @cached_property
    def progress(self) -> Progress:
        rounds, looked = 0, 0.0
        if (sample := self.sample) is not None and self.census is None:
            rounds = int(np.count_nonzero(np.diff(sample.round[sample.waiting], prepend=-1)))
            looked = sample.payoffs(sample.waiting)
        counts = self.requests, self.n_outer, self.n_inner
        return Progress(*counts, rounds, looked, self.answer, self.unfit_answers, self.history)
