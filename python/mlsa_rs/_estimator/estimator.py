"""The estimator's steps: it asks for means, is told them, and can conclude at any time."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mlsa_rs._design import following, picking, race, schedule
from mlsa_rs._design.design import Design
from mlsa_rs._design.goal import Goal
from mlsa_rs._design.source import Guesses, Source
from mlsa_rs._estimator import benchmark, census, parts
from mlsa_rs._estimator.conclusion import conclude
from mlsa_rs._estimator.record import record
from mlsa_rs._estimator.state import Request, Split, Stage, State
from mlsa_rs._inference import belief as working
from mlsa_rs._inference import splitting
from mlsa_rs._proxy.proxy import Proxy
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array


@dataclass(frozen=True)
class Estimator:
    """Pure functions of a `State`. `noisy` is False for a model whose losses are exact."""

    source: Source
    goal: Goal
    seed: int
    noisy: bool = True
    settings: Settings = dataclasses.field(default_factory=Settings)

    @property
    def _counts_all(self) -> bool:
        size, goal = self.source.size, self.goal
        return not self.noisy and size is not None and size <= min(goal.max_payoffs, goal.max_cost)

    def _slot(self, state: State) -> schedule.Slot | None:
        goal, settings, size = self.goal, self.settings, self.source.size
        met = schedule.met(state, goal, size, settings, noisy=self.noisy)
        if met or (self._counts_all and state.counted) or self.gave_up(state):
            return None
        return schedule.next_slot(state, goal, settings, finite=size is not None)

    def gave_up(self, state: State) -> bool:
        return schedule.hopeless(state, self.goal, self.source.size, self.settings)

    def done(self, state: State) -> bool:
        return self._slot(state) is None

    def allows(self, state: State, request: Request) -> bool:
        """Whether a request that was made for another goal is within this one's limits."""
        payoffs, goal = state.n_inner + request.paths.sum(), self.goal
        return bool(payoffs <= min(goal.max_payoffs, goal.max_cost - state.n_outer - request.drawn))

    def _capacity(self) -> int:
        """The most picks to hold."""
        most = self.settings.most_picks[self.goal.has_tolerance]
        most = min(most, self.settings.most_numbers // max(self.source.width, 1))
        return max(most, self.settings.pilot, 8 * (self.source.size or 0))

    def ask(self, state: State) -> Request | None:
        """What to value next, or None if the goal is met, or cannot be."""
        request = self._lines(state)
        if request is None or not self.goal.parts:
            return request
        split = np.arange(len(request.ids))
        if request.picked or request.follow_ups:
            split = parts.wanted(request, self.goal.parts, self.settings)
        return dataclasses.replace(request, split=split)

    def _lines(self, state: State) -> Request | None:
        goal, settings, size = self.goal, self.settings, self.source.size
        if size and self._counts_all and not state.requests:
            return census.ask(size)
        if (slot := self._slot(state := self._with_room(state, ()))) is None:
            return None
        if state.race or (size and race.affordable(state, goal, size, settings)):
            running = state.race or race.start(state, goal, self.source.masses)
            return race.ask(state, running, goal, settings)
        design = None
        if state.belief and state.own:
            design = Design(state, state.belief, state.own, goal, slot, size, settings)
        request = Request.empty(state.requests, slot.scenarios, last=slot.last)
        if design and state.picks is not None and slot.follow_up:
            rng = np.random.default_rng([self.seed, state.requests])
            asked = following.follow_ups(design, state.picks, rng)
            ids = np.repeat(state.picks.ids[asked.rows], asked.lines)
            request = request.extended(ids, asked.paths, follow_ups=asked)
        if slot.new and not (request.follow_ups and self._full(state)):
            request = self._with_picks(request, state, slot, design)
        return dataclasses.replace(request, aimed=slot.aimed) if len(request.ids) else None

    def _with_picks(
        self, request: Request, state: State, slot: schedule.Slot, design: Design | None
    ) -> Request:
        size, most = self.source.size, self._capacity() / 2
        if design:
            intensity, each = picking.along_proxy(design, slot.new, most)
        else:
            intensity, each = picking.pilot(
                slot.new, min(size or slot.scenarios / 2, most, self.settings.pilot_picks)
            )
        picked = self.source.pick(state.proxy, state.guesses, intensity, state.requests)
        if size and 0 < 2 * each * len(picked.ids) < slot.new:
            # Where a few scenarios carry most of the weight there are no more to pick.
            each *= slot.new // (each * len(picked.ids))
        # A Poisson sample may come out larger than the limits allow.
        allowed = min(self.goal.max_payoffs - state.n_inner - slot.follow_up, 1.5 * slot.new)
        kept = min(len(picked.ids), int(allowed) // each)
        stage = Stage(state.requests, state.proxy, intensity, each, kept / max(len(picked.ids), 1))
        picked, drawn = picked.part(slice(kept)), 0 if size else intensity.greatest
        ids, left = np.repeat(picked.ids, 2), slot.scenarios - drawn
        return request.extended(
            ids, each // 2, picked=picked, stage=stage, drawn=drawn, pool_limit=left
        )

    def _full(self, state: State) -> bool:
        return state.picks is not None and len(state.picks) > self._capacity() / 2

    def _with_room(self, state: State, splits: tuple[Split, ...] | None = None) -> State:
        """Memory stays flat: once the picks fill it, only their answer and the proxy are kept."""
        if not self._full(state) or len(state.waiting):
            return state
        return dataclasses.replace(
            state,
            retired=state.own,
            retired_splits=self.splits(state) if splits is None else splits,
            picks=None,
            stages=(),
            first_parts=None,
            second_parts=None,
        )

    def tell(
        self, state: State, request: Request, means: Array, split: Array | None = None
    ) -> State:
        """The state after `request`, given one mean a line, or NaN for a line left undone.

        `split` has a row of parts for each of the lines that the request names.
        """
        if request.race:
            return race.tell(state, request, request.race, means, split, self.goal)
        if request.picked is None and request.follow_ups is None:
            return census.tell(state, self.goal, self.source.masses, means, split)
        state = record(before := self._with_room(state), request, means)
        if split is not None:
            state = parts.record(before, state, request, means, split)
        if state.picks is None:
            return state
        pooled = working.by_scenario(state.picks, state.stages)
        if len(rows := state.waiting):
            at = pooled.place[rows]
            picks = state.picks.changed(
                rows, known_paths=pooled.paths[at], known_mean=pooled.mean[at]
            )
            state = dataclasses.replace(state, picks=picks)
        if request.follow_ups is None and state.belief and self.goal.has_tolerance:
            return state
        # The answer from picks that are about to go is final too, and needs as large a pool.
        final = self._full(state) and not len(state.waiting) and not self.goal.has_tolerance
        last = request.last or final
        return conclude(state, self.source, self.goal, self.settings, request.pool_limit, last=last)

    def finish(self, state: State) -> State:
        """The state with an answer from everything that it has been told."""
        source, goal = self.source, self.goal
        if state.stale and state.picks is not None:
            limit = schedule.cost_left(state, goal, finite=source.size is not None)
            state = conclude(state, source, goal, self.settings, limit, last=False)
        if not goal.guided or source.size or state.belief is None or state.picks is None:
            return state
        count = int(min(state.belief.law.count, goal.max_cost - state.n_inner - state.n_outer))
        if count * (1 - goal.alphas[-1]) < self.settings.pool_tail / 10:
            return state
        found = benchmark.of_pool(state, source, goal, count)
        return dataclasses.replace(state, benchmarks=found, n_outer=state.n_outer + count)

    def splits(self, state: State) -> tuple[Split, ...]:
        """Each level's contributions, if they are wanted and anything is known of them."""
        if self.goal.parts and state.race and state.race.paths.all():
            return tuple(splitting.of_race(state, state.race, 1 - at) for at in self.goal.alphas)
        return splitting.of_picks(state, self.goal, self.settings)

    def losses(self, state: State, guesses: Callable[[Proxy | None, Guesses], Array]) -> Array:
        """The best guess at each loss of a given set, whose proxy `guesses` evaluates."""
        if state.race and state.race.paths.all():
            return state.origin + state.unit * state.race.mean
        values = guesses(state.proxy, state.guesses)
        if state.picks is not None and (belief := state.belief) is not None:
            pooled = working.by_scenario(state.picks, state.stages)
            guess = state.picks.guess[pooled.row]
            noise = belief.noise_of(guess) / pooled.paths
            scatter = belief.scatter + belief.scatter_error / 2
            values[state.picks.ids[pooled.row]] = working.forecast(
                guess, scatter, pooled.mean, noise
            )[0]
        return state.origin + state.unit * values
