"""The estimator's steps: it asks for means, is told them, and has an answer after each batch."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from mlsa_rs._estimator import analysis, asking, record
from mlsa_rs._estimator.analysis import Analyst
from mlsa_rs._estimator.asking import Asking
from mlsa_rs._estimator.design import picking, schedule
from mlsa_rs._estimator.design.request import Request
from mlsa_rs._estimator.record import record_means
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import answer as answers
from mlsa_rs._inference import contributions
from mlsa_rs._inference.contributions import Split
from mlsa_rs._types import Array

#: Once memory is full, one part in so many of it keeps picks that teach the proxy.
_KEPT_DIVISOR = 8


@dataclass(frozen=True)
class Estimator(Analyst):
    """Pure functions that take a `State` forward."""

    def done(self, state: State) -> bool:
        if state.census and not self.counts_all:
            return self.ask(state) is None
        return Asking(self, state).slot is None

    def ask(self, state: State) -> Request | None:
        """What to value next, or None if the goal is met, or cannot be."""
        request = Asking(self, state).request()
        count = self.goal.parts
        return (
            request.but(split=record.lines_to_split(request, count))
            if request and count
            else request
        )

    def _with_room(self, state: State) -> State:
        """Memory stays flat: once the picks fill it, their answer is kept, and a few to teach."""
        if (sample := state.sample) is None or not self.full(state):
            return state
        paths = sample.first.paths + sample.second.paths
        count = self.capacity // _KEPT_DIVISOR
        # Half of those kept have the most paths, and half are spread over all.
        deepest = np.argsort(-paths, kind="stable")[: count // 2]
        rows = np.union1d(deepest, np.arange(0, len(sample), 2 * len(sample) // count))
        return state.but(
            sample=dataclasses.replace(sample.part(rows), intensity=np.zeros(len(rows))),
            earlier=state.answer,
            earlier_splits=self.splits(state),
            first_parts=None,
            second_parts=None,
        )

    def tell(
        self, state: State, request: Request, means: Array, split: Array | None = None
    ) -> State:
        """The state after `request`, given one mean a line, or NaN for a line left undone.

        `split` has a row of parts for each of the lines that the request names.
        """
        told = self.entered(state, request, means, split)
        return told if told.sample is state.sample else self.concluded(told, request)

    def entered(
        self, state: State, request: Request, means: Array, split: Array | None = None
    ) -> State:
        """The first half of `tell`: the state with the new facts, and with nothing fitted."""
        state = state.but(
            requests=state.requests + 1,
            n_outer=state.n_outer + request.drawn,
            n_inner=state.n_inner + int(request.paths[~np.isnan(means)].sum()),
        )
        if self.draws_own_paths:
            state = record.record_habits(state, request, means)
        request, means = request.without_trials(), means[: request.own]
        if request.of_census:
            return record.record_census(state, request, means, split, self.source.masses, self.goal)
        told = record_means(before := self._with_room(state), request, means)
        if told.sample is None or told.sample is before.sample:
            return state
        if split is not None:
            told = record.record_parts(before, told, request, means, split)
        count = int(max(min(request.pool, self.goal.max_cost - told.n_inner - told.n_outer), 1))
        if not self.source.size:
            told = told.but(pool=count, n_outer=told.n_outer + count)
        return told

    def concluded(self, state: State, request: Request) -> State:
        """The second half: the state with a new answer, if the `request` has ended a batch."""
        if request.follow_ups and not request.number and (latest := self.analysis(state)):
            planned = request.follow_ups.bandwidths
            state = state.but(
                bandwidths=asking.opening_bandwidths(planned, latest.sample, latest.models)
            )
        return state if state.progress.rounds else self._answered(state)

    def _answered(self, state: State) -> State:
        if not (evidence := self.evidence(state)):
            return state.but(answer=state.answer or state.earlier)
        goal = self.goal
        latest = answers.infer(evidence, shrunk=self.aim.shrinks and not self.is_variant)
        if fitted := self.analysis(state):
            latest = latest.with_thresholds(fitted.at_thresholds(goal.confidence_level))
        answer = answers.pooled(state.earlier, latest)
        unfit_answers = (state.unfit_answers + 1) * schedule.unfit(answer, goal)
        return state.answered(answer, goal.confidence_level).but(unfit_answers=unfit_answers)

    def finish(self, state: State) -> State:
        """The state with an answer, if need be from first looks alone, and with the figures of the
        user's own proxy, if they take a pool.
        """
        goal = self.goal
        state = state if state.answer else self._answered(state)
        if not goal.guided or self.source.size or state.sample is None or state.axes is None:
            return state
        count = int(min(state.pool, goal.max_cost - state.n_inner - state.n_outer))
        if count * goal.tails[-1] < picking.LEAST_IN_TAIL / 10:
            return state
        benchmarks = analysis.own_proxy_on_pool(state, self.source, goal, count)
        return state.but(benchmarks=benchmarks, n_outer=state.n_outer + count)

    def splits(self, state: State) -> tuple[Split, ...]:
        """Each level's contributions, if they are wanted and anything is known of them."""
        if self.goal.parts and (valued := state.counted):
            masses = self.source.masses
            return tuple(contributions.of_census(valued, masses, it) for it in self.goal.tails)
        if state.first_parts is None or not (evidence := self.evidence(state)):
            return state.earlier_splits
        second = state.second_parts or record.no_parts(self.goal.parts)
        latest = [contributions.of_sample(each, state.first_parts, second) for each in evidence]
        earlier = state.earlier_splits
        return tuple(map(contributions.pooled, earlier, latest) if earlier else latest)
