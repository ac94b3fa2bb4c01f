"""Makes the next request, for one loss or for several variants together."""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs._estimator import record
from mlsa_rs._estimator.analysis import Analyst, crossed_values, tails_of
from mlsa_rs._estimator.design import blend, following, picking, race, schedule
from mlsa_rs._estimator.design import request as trials
from mlsa_rs._estimator.design.goal import Settings
from mlsa_rs._estimator.design.plan import PLANNED_NOISE_SHARE, Plan
from mlsa_rs._estimator.design.request import Request
from mlsa_rs._estimator.fitting import PriorFit
from mlsa_rs._estimator.record import whole_set
from mlsa_rs._estimator.scenarios.source import Focus, Guide, Intensity, LeftOut, Picked, Source
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.sample import FINEST, Looks, Sample
from mlsa_rs._inference.working import Noise, Working, scale_below
from mlsa_rs._proxy.proxy import with_prior_proxies
from mlsa_rs._stats.law import Law
from mlsa_rs._types import Array

#: The loss may have moved from the guess by a misfit of so many scales.
_DRIFT = 0.25
#: Where the noise is unknown, it is taken to be such that so many follow-ups fit in the budget.
_FOLLOWED = 150
#: So many of the first requests have a call that a resumed run repeats.
_WITNESSES = 2
#: The calls of a pilot, whose differences show paths that are shared in part.
_PILOT_CALLS = 14
#: The paths of a guess that stands for a mean, so that it weighs next to nothing.
_NO_PATHS = 1e-6
#: A guess with a flat tail is planned for as if its deviation were at most so many scales.
_SCALES_A_SD = 10
#: Probes take at most one part in so many of the follow-ups' payoffs.
_PROBE_DIVISOR = 4
#: A round's picks leave the rest of the remaining payoffs for their follow-ups.
_SHARE_OF_THE_REST = 0.85
#: A round may come out at most so many times as large as was planned.
_OVERRUN = 1.5
#: A constant guess has no scale. This one is in the sample's units, whose spread is about 1.
_LEAST_SCALE = 1e-3


@dataclass(frozen=True, eq=False)
class Opening:
    """The first request of a job that has too few rounds for a pilot.

    It is planned on a guess at every loss, from earlier valuations or the user's own proxy. A wrong
    guess wastes payoffs. The chances are recorded as they were, so it cannot bias.
    """

    source: Source
    aim: schedule.Aim
    settings: Settings
    prior_fits: Sequence[PriorFit]

    @cached_property
    def _prior(self) -> PriorFit | None:
        """The one that misses least."""
        return min(self.prior_fits, key=lambda it: it.misfit_var, default=None)

    @cached_property
    def _guessed(self) -> Sample:
        """The whole set, as if each guess were a mean of next to no paths."""
        ids = np.arange(self.source.size or 0)
        prior = self._prior
        factors = self.source.factors_at(ids, {})
        proxy_value = with_prior_proxies(factors, [prior.proxy] if prior else [])[:, -1]
        proxy_value = prior.origin + prior.unit * proxy_value if prior else proxy_value
        return whole_set(
            factors, self.source.masses, Looks.of_lines(proxy_value, np.full(len(ids), _NO_PATHS))
        )

    @cached_property
    def left_out(self) -> LeftOut:
        return LeftOut(self._guessed.ids, self._guessed.first.mean)

    @cached_property
    def models(self) -> list[Working]:
        goal, prior = self.aim.goal, self._prior
        rough = Law.of_points(self.left_out.values, self.source.masses)
        tails = tails_of(rough, self._guessed, goal, self.source.size)
        law = self.source.law(None, self.left_out, Focus.of(rough, tails), 0, 0)
        models = []
        square = (prior.unit / self._guessed.unit) ** 2 if prior else 0.0
        for tail in tails:
            scale = max(law.scale(tail), math.sqrt(law.variance) / _SCALES_A_SD, _LEAST_SCALE)
            misfit = (_DRIFT * scale) ** 2 + (square * prior.misfit_var if prior else 0)
            noise = (
                PLANNED_NOISE_SHARE
                * scale**2
                * schedule.FOLLOW_UP_SHARE
                * goal.max_payoffs
                / _FOLLOWED
            )
            noise = square * prior.noise if prior and prior.noise else noise / 2
            flat = Noise(np.zeros(1), np.array([noise]), math.inf)
            models.append(Working(law, flat, tail, misfit, 0.0, misfit))
        return models

    def plan(self, slot: schedule.Slot, picked: Picked | None = None) -> Plan:
        """That of the picks, or of the follow-ups of those that were `picked`."""
        sample = self._guessed
        if picked is not None:
            sample = dataclasses.replace(
                sample.part(picked.ids),
                intensity=picked.intensities,
                least_intensity=np.full(len(picked.ids), picked.least_intensity),
                batch=np.full(len(picked.ids), -1),
            )
        facts = sample, sample.first.mean, self.models, None, None
        return Plan(*facts, self.aim, slot, 0, self.source.size, self.settings)


def opening_bandwidths(planned: Array, sample: Sample, models: Sequence[Working]) -> Array:
    """Those `planned`, which are in scales, or wider if the follow-ups turn out to need that.

    The scale is that below the VaR. A new, long tail would stretch the blur over the whole law.
    """
    paths = float(np.median(sample.second.paths[sample.second.paths > 0]))
    noise = np.array([it.noise(it.var_es[0]) for it in models]) / paths
    scales = [max(scale_below(it.law, it.tail, it.misfit_sd), FINEST) for it in models]
    return np.asarray(np.maximum(planned * scales, np.sqrt(noise / PLANNED_NOISE_SHARE)))


@dataclass(frozen=True, eq=False)
class Asking:
    estimator: Analyst
    state: State

    @cached_property
    def _members(self) -> Sequence[tuple[Analyst, State]]:
        return self.estimator.members(self.state)

    @cached_property
    def _going(self) -> Sequence[tuple[Analyst, State]]:
        """The variants that want more. The others go along, as the differences need them."""
        return [(it, state) for it, state in self._members if not it.stops(state)]

    @cached_property
    def slot(self) -> schedule.Slot | None:
        """That of the variant which wants most."""
        it = self.estimator
        finite = self.estimator.source.size is not None
        slots = (
            schedule.next_slot(state.progress, it.aim, it.settings, finite=finite)
            for _, state in self._going
        )
        return max(filter(None, slots), key=lambda slot: slot.horizon, default=None)

    def _repeats(self) -> trials.Repeats | None:
        it, sample, axes = self.estimator, self.state.sample, self.state.axes
        if not it.by_hand or sample is None or axes is None or sample.round.min():
            return None
        pilot = sample.part(sample.round == 0)
        proxy_value = crossed_values(pilot, axes, it.goal, it.prior_proxies)
        gaps = [gap.sample for gap in self.state.gaps if gap.sample]
        return trials.repeats(
            pilot, gaps, proxy_value, it.goal, it.goal.max_payoffs - self.state.n_inner
        )

    def request(self) -> Request | None:
        """What to value next, or None if the goal is met, or cannot be."""
        goal = self.estimator.goal
        if not self._going or self.state.requests >= goal.max_requests:
            return None
        repeats = self._repeats()
        if (request := self._lines(repeats.payoffs if repeats else 0)) is None:
            return None
        if goal.paths and not request.picked and self.estimator.noisy:
            request = request.in_lines_of(goal.paths)
        if repeats:
            paths = np.full(len(repeats.ids), repeats.paths)
            request = request.extended(repeats.ids, paths, anchors=repeats.anchors)
        return request

    def _plans(self, slot: schedule.Slot) -> list[Plan]:
        plans = []
        for it, state in self._members:
            if (analysis := it.analysis(state)) is None:
                return []
            answer = state.answer if state.bandwidths is not None else None
            held = 0 if it.full(state) else analysis.sample.payoffs(analysis.sample.weighed)
            facts = analysis.sample, analysis.proxy_value, analysis.models, answer, state.bandwidths
            plans.append(
                Plan(*facts, it.aim, slot, state.n_inner - held, it.source.size, it.settings)
            )
        return blend.crowded(plans)

    def _probe_payoffs(self, batch: float) -> int:
        it = self.estimator
        return trials.probe_payoffs(batch) if it.draws_own_paths and not it.goal.paths else 0

    def _race(self, kept: int) -> Request | None:
        goal = self.estimator.goal
        source = self.estimator.source
        wanted = []
        most = self._probe_payoffs(goal.max_payoffs - self.state.n_inner)
        for it, state in self._going:
            looks = (
                state.census or record.new_census(state, source.size or 0, it.goal.parts)
            ).looks
            progress = state.progress._replace(n_inner=state.n_inner + kept + most)
            wanted.append(race.ask(looks, source.masses, progress, it.aim))
        request = race.deepest([*filter(None, wanted)], race.payoffs_left(progress, goal))
        if request is None or not most:
            return request
        payoffs = min(self._probe_payoffs(request.paths.sum()), most)
        return trials.with_probes(request, payoffs, np.arange(len(looks.mean)), looks.mean)

    def _races(self, plans: list[Plan]) -> bool:
        size = self.estimator.source.size
        if any(it.must_race(state) for it, state in self._members):
            return True
        return bool(plans and size) and all(
            record.parts_fit_a_census(size or 0, it.goal)
            and race.affordable(plan, state.progress, size or 0)
            for plan, (it, state) in zip(plans, self._members, strict=True)
        )

    def _follow_ups(self, plans: list[Plan], probes: int, *, blind: bool = False) -> Request:
        rng = np.random.default_rng([self.estimator.seed, self.state.requests])
        asked, each = following.follow_ups(plans, rng, blind=blind)
        ids = np.repeat(plans[0].sample.ids[asked.rows], asked.lines)
        request = Request(self.state.requests, ids, np.full(len(ids), each), follow_ups=asked)
        sample = plans[0].sample
        rows = plans[0].sample.waiting
        plain = rows[sample.intensity[rows] <= 2 * sample.least_intensity[rows]]
        plain = plain if len(plain) else rows
        if not probes:
            return request
        return trials.with_probes(request, probes, sample.ids[plain], plans[0].proxy_value[plain])

    def _lines(self, kept: int) -> Request | None:
        """The next request, which leaves room for `kept` more payoffs."""
        it, state = self.estimator, self.state
        goal, size = it.goal, it.source.size
        if not state.requests and goal.max_requests < 2 + bool(it.prior_fits):
            return self._opening()
        if size and it.counts_all:
            return Request(state.requests, np.arange(size), np.ones(size, np.intp))
        if state.census or size == 1:
            return self._race(kept)
        if (slot := self.slot) is None:
            return None
        probes = self._probe_payoffs(slot.payoffs + state.progress.looked) * slot.follows_up
        probes = min(probes, slot.payoffs // _PROBE_DIVISOR)
        slot = slot._replace(payoffs=max(slot.payoffs - probes - kept, slot.payoffs // 2))
        if self._races(plans := self._plans(slot)):
            return self._race(kept)
        if plans and slot.follows_up:
            request = self._follow_ups(plans, probes)
        else:
            request = self._planned_picks(slot, plans) if plans else self._pilot(slot)
        held = state.n_inner + slot.payoffs - (plans[0].retired if plans else 0)
        limit = slot.scenarios - request.drawn
        planned: Sequence[Plan | None] = [*plans] or [None]
        counts = (
            0 if size else picking.pool_size(plan, goal, slot, held, limit) for plan in planned
        )
        aimed = slot.aimed or any(plan.aimed for plan in plans)
        return request.but(pool=max(counts), aimed=aimed) if len(request.ids) else None

    def _opening(self) -> Request | None:
        """Picks along a guess. A job of one request has their follow-ups in it too."""
        it, progress = self.estimator, self.state.progress
        goal = dataclasses.replace(it.goal, max_requests=2)
        aim = dataclasses.replace(it.aim, goal=goal)
        guessed = Opening(it.source, aim, it.settings, it.prior_fits)
        if (slot := schedule.next_slot(progress, aim, it.settings, finite=True)) is None:
            return None
        wanted = picking.along_proxy(guessed.plan(slot), self._most_picks, first=True)
        picks = self._picks(slot, *wanted, None, guessed.left_out)
        looked = int(picks.paths.sum())
        progress = progress._replace(requests=1, n_inner=looked, rounds=1, looked=looked)
        slot = schedule.next_slot(progress, aim, it.settings, finite=True)
        if it.goal.max_requests > 1 or slot is None or not looked:
            return picks if looked else None
        probes = min(self._probe_payoffs(goal.max_payoffs), slot.payoffs // _PROBE_DIVISOR)
        plan = guessed.plan(slot._replace(payoffs=slot.payoffs - probes), picks.picked)
        deep = self._follow_ups([plan], probes, blind=True)
        deep = deep.in_lines_of(goal.paths) if goal.paths else deep
        return deep.with_picks(picks, plan.scales)

    @property
    def _most_picks(self) -> float:
        return self.estimator.capacity / self.estimator.aim.rounds_held

    def _pilot(self, slot: schedule.Slot) -> Request:
        it = self.estimator
        most = min(it.source.size or slot.scenarios / 2, self._most_picks, it.settings.pilot_picks)
        wanted = picking.pilot(slot, most, it.goal, it.source)
        request = self._picks(slot, *wanted, None, LeftOut.none(), deepens=not it.goal.paths)
        return request.but(calls=_PILOT_CALLS) if it.draws_own_paths else request

    def _planned_picks(self, slot: schedule.Slot, plans: list[Plan]) -> Request:
        analyses = [each for it, state in self._members if (each := it.analysis(state))]
        wanted = [picking.along_proxy(plan, self._most_picks) for plan in plans]
        proxies = [it.proxy for it in analyses]
        left_out = [it.left_out for it in analyses]
        return self._picks(slot, *blend.picks(wanted, proxies, left_out))

    def _picks(
        self,
        slot: schedule.Slot,
        intensity: Intensity,
        each: int,
        proxy: Guide | None,
        left_out: LeftOut,
        *,
        deepens: bool = True,
    ) -> Request:
        it, state, goal = self.estimator, self.state, self.estimator.goal
        number, sample = state.requests, state.sample
        held = sample.round[sample.intensity > 0] if sample and not it.full(state) else [number]
        picked = it.source.pick(
            proxy, left_out, intensity, number, int(np.min(held, initial=number))
        )
        if deepens and it.source.size and 0 < 2 * each * len(picked.ids) < slot.payoffs:
            # Where a few scenarios carry most of the weight there are no more to pick.
            each *= slot.payoffs // (each * len(picked.ids))
        # A Poisson sample may come out larger than the limits allow.
        allowed = min(
            (goal.max_payoffs - state.n_inner) * _SHARE_OF_THE_REST, _OVERRUN * slot.payoffs
        )
        picked = picked.thinned(slice(int(allowed) // each))
        lines = each // goal.paths if goal.paths else 2
        ids = np.repeat(picked.ids, lines)
        witness = number < _WITNESSES
        paths = np.full(len(ids), each // lines)
        return Request(number, ids, paths, picked=picked, witness=witness, lines_a_pick=lines)
