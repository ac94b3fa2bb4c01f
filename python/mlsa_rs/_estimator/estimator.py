"""The estimator's steps: it asks for means, is told them, and has an answer after each batch."""

import dataclasses
from dataclasses import dataclass, field

import numpy as np

from mlsa_rs._design import following, picking, pool, race, schedule, stopping, trials
from mlsa_rs._design.goal import Goal
from mlsa_rs._design.plan import Plan
from mlsa_rs._design.request import Request
from mlsa_rs._design.settings import Settings
from mlsa_rs._design.source import Guesses, Source
from mlsa_rs._estimator import benchmark, census, habits, opening, parts
from mlsa_rs._estimator.analysis import Analysis, analyse, crossed_guesses
from mlsa_rs._estimator.lessons import Lesson
from mlsa_rs._estimator.record import record
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import answer as answers
from mlsa_rs._inference import contributions
from mlsa_rs._inference.contributions import Split
from mlsa_rs._inference.evidence import Evidence
from mlsa_rs._proxy.proxy import Folded
from mlsa_rs._sample import Looks
from mlsa_rs._types import Array

#: Picks held at a time, on a budget and toward a tolerance, and the most numbers in their
#: scenarios. These bound the memory.
_MOST_PICKS, _MOST_NUMBERS = (2**17, 2**15), 2**22
#: So many of the first requests have a call that a resumed run repeats.
_WITNESSES = 2
#: The calls of a pilot, whose differences show paths that are shared in part.
_PILOT_CALLS = 14


@dataclass(frozen=True)
class Estimator:
    """Pure functions of a `State`. `noisy` is False for a model whose losses are exact."""

    source: Source
    goal: Goal
    seed: int
    noisy: bool = True
    settings: Settings = field(default_factory=Settings)
    #: Whether the engine draws its own paths, and so may have habits that bias its means.
    foreign: bool = False
    #: Whether a person passes the means on, so that one round may not agree with another.
    by_hand: bool = False
    lessons: tuple[Lesson, ...] = ()
    _latest: dict[bytes, Analysis] = field(default_factory=dict, repr=False, compare=False)

    def analysis(self, state: State) -> Analysis | None:
        """That of the state's sample, if it has one. The latest is remembered."""
        if (sample := state.sample) is None or state.axes is None:
            return None
        key = np.concatenate([sample.first.mean, sample.second.mean, [state.pool]]).tobytes()
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = analyse(state, self.source, self.goal, self._teachers)
        if not np.array_equal(self._latest[key].bandwidths, state.bandwidths):  # type: ignore[arg-type]
            self._latest[key] = dataclasses.replace(self._latest[key], bandwidths=state.bandwidths)
        return self._latest[key]

    @property
    def _teachers(self) -> tuple[Folded, ...]:
        return tuple(lesson.proxy for lesson in self.lessons)

    def evidence(self, state: State) -> list[Evidence]:
        """The sample's evidence at each level, or nothing if the answer does not rest on it."""
        if state.sample is None or (state.earlier and not len(state.sample.closed)):
            return []
        found = self.analysis(state)
        return found.evidence if found else []

    @property
    def _counts_all(self) -> bool:
        size, goal = self.source.size, self.goal
        return not self.noisy and size is not None and size <= min(goal.max_payoffs, goal.max_cost)

    def gave_up(self, state: State) -> bool:
        return stopping.hopeless(state.progress, self.goal, self.source.size)

    def _stops(self, state: State) -> bool:
        met = stopping.met(state.progress, self.goal, self.source.size, noisy=self.noisy)
        counted = self._counts_all and state.counted is not None
        return met or counted or state.faulty_engine or self.gave_up(state)

    def _slot(self, state: State) -> schedule.Slot | None:
        finite = self.source.size is not None
        return schedule.next_slot(state.progress, self.goal, self.settings, finite=finite)

    def done(self, state: State) -> bool:
        if state.census and not self._counts_all:
            return self._lines(state) is None
        return self._stops(state) or self._slot(state) is None

    def allows(self, state: State, request: Request) -> bool:
        """Whether a request that was made for another goal is within this one's limits."""
        payoffs, goal = state.n_inner + request.paths.sum(), self.goal
        return bool(payoffs <= min(goal.max_payoffs, goal.max_cost - state.n_outer - request.drawn))

    def _capacity(self) -> int:
        """The most picks to hold."""
        most = min(_MOST_PICKS[self.goal.has_tolerance], _MOST_NUMBERS // max(self.source.width, 1))
        return max(most, self.settings.pilot, 8 * (self.source.size or 0))

    def _full(self, state: State) -> bool:
        sample = state.sample
        return sample is not None and len(sample) > self._capacity() / 2 and not len(sample.waiting)

    def _repeats(self, state: State) -> trials.Repeats | None:
        sample, axes, goal = state.sample, state.axes, self.goal
        if not self.by_hand or sample is None or axes is None or sample.round.min():
            return None
        pilot = sample.part(sample.round == 0)
        guess = crossed_guesses(pilot, axes, goal, self._teachers)
        return trials.repeats(pilot, guess, goal, goal.max_payoffs - state.n_inner)

    def ask(self, state: State) -> Request | None:
        """What to value next, or None if the goal is met, or cannot be."""
        if self._stops(state) or state.requests >= self.goal.max_requests:
            return None
        goal, repeats = self.goal, self._repeats(state)
        if (request := self._lines(state, repeats.payoffs if repeats else 0)) is None:
            return None
        if goal.paths and not request.picked and self.noisy:
            request = request.in_lines_of(goal.paths)
        if repeats:
            paths = np.full(len(repeats.ids), repeats.paths)
            request = request.extended(repeats.ids, paths, anchors=repeats.anchors)
        return request.but(split=parts.wanted(request, goal.parts)) if goal.parts else request

    def _plan(self, state: State, slot: schedule.Slot) -> Plan | None:
        if (found := self.analysis(state)) is None:
            return None
        answer = state.answer if state.bandwidths is not None else None
        retired = state.n_inner - found.sample.payoffs(np.flatnonzero(found.sample.intensity))
        return Plan(
            found.sample,
            found.guess,
            found.models,
            answer,
            state.bandwidths,
            self.goal,
            slot,
            state.n_inner if self._full(state) else retired,
            self.source.size,
            self.settings,
        )

    def _probe_payoffs(self, batch: float) -> int:
        return trials.probe_payoffs(batch) if self.foreign and not self.goal.paths else 0

    def _race(self, state: State, looks: Looks, kept: int) -> Request | None:
        progress = state.progress
        most = self._probe_payoffs(self.goal.max_payoffs - progress.n_inner)
        progress = progress._replace(n_inner=progress.n_inner + kept + most)
        request = race.ask(looks, self.source.masses, progress, self.goal)
        if request is None or not most:
            return request
        return trials.with_probes(request, min(self._probe_payoffs(request.paths.sum()), most))

    def _follow_ups(self, state: State, plan: Plan, probes: int) -> Request:
        rng = np.random.default_rng([self.seed, state.requests])
        asked, each = following.follow_ups(plan, rng)
        ids = np.repeat(plan.sample.ids[asked.rows], asked.lines)
        request = Request(state.requests, ids, np.full(len(ids), each), follow_ups=asked)
        return trials.with_probes(request, probes) if probes else request

    def _lines(self, state: State, kept: int = 0) -> Request | None:
        """The next request, which leaves room for `kept` more payoffs."""
        goal, size, progress = self.goal, self.source.size, state.progress
        if not state.requests and goal.max_requests < 2 + bool(self.lessons):
            return self._opening(state)
        if size and self._counts_all:
            return Request(state.requests, np.arange(size), np.ones(size, np.intp))
        if state.census:
            return self._race(state, state.census.looks, kept)
        if (slot := self._slot(state)) is None:
            return None
        probes = self._probe_payoffs(slot.payoffs + progress.looked) * slot.follows_up
        probes = min(probes, slot.payoffs // 4)
        slot = slot._replace(payoffs=max(slot.payoffs - probes - kept, slot.payoffs // 2))
        plan = self._plan(state, slot)
        if (
            plan
            and size
            and parts.fit_a_census(size, goal)
            and race.affordable(plan, progress, size)
        ):
            return self._race(state, census.start(state, size, goal.parts).looks, kept)
        if plan and slot.follows_up:
            request = self._follow_ups(state, plan, probes)
        else:
            found = self.analysis(state)
            guesses = (found.proxy, found.known) if found else (None, Guesses.none())
            request = self._picks(state, slot, plan, *guesses)
        held = state.n_inner + slot.payoffs - (plan.retired if plan else 0)
        count = 0 if size else pool.size(plan, goal, slot, held, slot.scenarios - request.drawn)
        return request.but(pool=count, aimed=slot.aimed) if len(request.ids) else None

    def _opening(self, state: State) -> Request | None:
        """Picks along a guess. A job of one request has their follow-ups in it too."""
        goal, progress = dataclasses.replace(self.goal, max_requests=2), state.progress
        guessed = opening.Opening(self.source, goal, self.settings, self.lessons)
        if (slot := schedule.next_slot(progress, goal, self.settings, finite=True)) is None:
            return None
        picks = self._picks(state, slot, guessed.plan(slot), None, guessed.known)
        looked = int(picks.paths.sum())
        progress = progress._replace(requests=1, n_inner=looked, rounds=1, looked=looked)
        slot = schedule.next_slot(progress, goal, self.settings, finite=True)
        if self.goal.max_requests > 1 or slot is None or not looked:
            return picks if looked else None
        probes = min(self._probe_payoffs(goal.max_payoffs), slot.payoffs // 4)
        plan = guessed.plan(slot._replace(payoffs=slot.payoffs - probes), picks.picked)
        deep = self._follow_ups(state, plan, probes)
        deep = deep.in_lines_of(goal.paths) if goal.paths else deep
        return deep.with_picks(picks, plan.scales)

    def _picks(
        self,
        state: State,
        slot: schedule.Slot,
        plan: Plan | None,
        proxy: Folded | None,
        known: Guesses,
    ) -> Request:
        size, number, sample = self.source.size, state.requests, state.sample
        most = self._capacity() / (2 if self.goal.has_tolerance else 3)
        if plan:
            intensity, each = picking.along_proxy(plan, most)
        else:
            most = min(size or slot.scenarios / 2, most, self.settings.pilot_picks)
            intensity, each = picking.pilot(slot.payoffs, most, self.goal)
        held = sample.round[sample.intensity > 0] if sample and not self._full(state) else [number]
        picked = self.source.pick(
            proxy, known, intensity, number, int(np.min(held, initial=number))
        )
        deepens = size and (plan or not self.goal.paths)
        if deepens and 0 < 2 * each * len(picked.ids) < slot.payoffs:
            # Where a few scenarios carry most of the weight there are no more to pick.
            each *= slot.payoffs // (each * len(picked.ids))
        # A Poisson sample may come out larger than the limits allow.
        allowed = min((self.goal.max_payoffs - state.n_inner) * 0.85, 1.5 * slot.payoffs)
        picked = picked.thinned(slice(int(allowed) // each))
        lines = each // self.goal.paths if self.goal.paths else 2
        ids = np.repeat(picked.ids, lines)
        return Request(
            number,
            ids,
            np.full(len(ids), each // lines),
            picked=picked,
            witness=number < _WITNESSES,
            lines_a_pick=lines,
            calls=_PILOT_CALLS if self.foreign and not plan else 1,
        )

    def _with_room(self, state: State) -> State:
        """Memory stays flat: once the picks fill it, their answer is kept, and a few to teach."""
        if (sample := state.sample) is None or not self._full(state):
            return state
        paths, count = sample.first.paths + sample.second.paths, self._capacity() // 8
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
        state = state.but(
            requests=state.requests + 1,
            n_outer=state.n_outer + request.drawn,
            n_inner=state.n_inner + int(request.paths[~np.isnan(means)].sum()),
        )
        if self.foreign:
            state = habits.record(state, request, means)
        request, means = request.without_trials(), means[: request.own]
        if request.of_census:
            return census.tell(state, request, means, split, self.source.masses, self.goal)
        told = record(before := self._with_room(state), request, means)
        if told.sample is None or told.sample is before.sample:
            return state
        if before.sample is None and request.follow_ups and (found := self.analysis(told)):
            planned = request.follow_ups.bandwidths
            told = told.but(bandwidths=opening.bandwidths(planned, told.sample, found.models))
        if split is not None:
            told = parts.record(before, told, request, means, split)
        count = int(max(min(request.pool, self.goal.max_cost - told.n_inner - told.n_outer), 1))
        if not self.source.size:
            told = told.but(pool=count, n_outer=told.n_outer + count)
        return told if told.progress.rounds else self._concluded(told)

    def _concluded(self, state: State) -> State:
        if not (evidence := self.evidence(state)):
            return state.but(answer=state.answer or state.earlier)
        latest, goal = answers.infer(evidence), self.goal
        if goal.has_tolerance:
            latest = answers.for_stopping(latest)
        answer = answers.pooled(state.earlier, latest)
        strikes = (state.strikes + 1) * stopping.unfit(answer, goal)
        return state.answered(answer, goal.confidence_level).but(strikes=strikes)

    def finish(self, state: State) -> State:
        """The state with an answer, if need be from first looks alone, and with the figures of the
        user's own proxy, if they take a pool.
        """
        goal, state = self.goal, state if state.answer else self._concluded(state)
        if not goal.guided or self.source.size or state.sample is None or state.axes is None:
            return state
        count = int(min(state.pool, goal.max_cost - state.n_inner - state.n_outer))
        if count * (1 - goal.alphas[-1]) < pool.LEAST_IN_TAIL / 10:
            return state
        found = benchmark.of_pool(state, self.source, goal, count)
        return state.but(benchmarks=found, n_outer=state.n_outer + count)

    def splits(self, state: State) -> tuple[Split, ...]:
        """Each level's contributions, if they are wanted and anything is known of them."""
        if self.goal.parts and (valued := state.counted):
            masses = self.source.masses
            return tuple(contributions.of_census(valued, masses, 1 - at) for at in self.goal.alphas)
        if state.first_parts is None or not (evidence := self.evidence(state)):
            return state.earlier_splits
        second = state.second_parts or parts.none(self.goal.parts)
        latest = [contributions.of_sample(each, state.first_parts, second) for each in evidence]
        earlier = state.earlier_splits
        return tuple(map(contributions.pooled, earlier, latest) if earlier else latest)
