"""`estimate` for scenarios that can be drawn without end: rounds, until the stopping rule holds."""

import dataclasses
import itertools
import math
from functools import partial

import numpy as np

from mlsa_rs._errors import ModelError
from mlsa_rs._estimate.answer import Answer
from mlsa_rs._estimate.goal import Budget, Goal, OutOfBudget, limit_behind
from mlsa_rs._estimate.pilot import Pilot, run_pilot
from mlsa_rs._estimate.pooling import Pooled, pool_rounds
from mlsa_rs._estimate.probe import Sighting, probe
from mlsa_rs._estimate.rounds import Round, levels
from mlsa_rs._estimate.steering import Steering
from mlsa_rs._estimate.tails import Tail, judge_tail
from mlsa_rs._execution.session import OutOfTime, Session

#: No run stops before its density, and the variance of each target, are known this well.
_DENSITY_ERROR = 0.1
_VARIANCE_ERROR = 0.2
#: Nor before this many scenarios are expected in the tail.
_LEAST_TAIL = 500
#: Nor, if there are inner draws, before this many: a rare payoff shows nothing at first.
_LEAST_PAYOFFS = 250_000
#: Nor while the density on one side of the VaR is below this share of that at it. The VaR may then
#: be at the edge of a gap, and the true one at its other edge.
_LEAST_FLANK = 0.2
#: A round that expects this many scenarios within its resolution finds the density, if any.
_AMPLE = 400
#: There is none if three rounds in a row see less than this share of the pilot's.
_EMPTY = 0.02
#: The probe may cost this share of the run, and at least this many units of work.
_PROBE_SHARE = 0.2
_PROBE_UNITS = 3
#: The probe needs to resolve no more than this share of the VaR's standard error.
_PROBE_FINEST = 0.5
#: A density that changes by less than this factor under the probe is worth starting again for, at
#: the finer resolution, up to this many times.
_MILD = 5.0
_MOST_ZOOMS = 3
#: A Newton step of more than this many resolutions goes where the density has not been measured.
_ASTRAY = 2.0
#: An empty side may be a steep slope that is not yet resolved. It counts as a gap after this many
#: rounds, or two more if the threshold has yet to arrive.
_PATIENCE = 4
#: A value that cannot be told from zero at this precision, in tail scales, is taken to be zero.
_AT_ZERO = 0.02

_NO_DENSITY = (
    "so the VaR has no interval of the usual kind, and the one given is only a rough guide."
)


class _GiveUp(Exception):
    """The run cannot converge, for the reason given."""


class _Run:
    def __init__(self, session: Session, goal: Goal, budget: Budget) -> None:
        self.session, self.goal, self.budget, self.answer = session, goal, budget, Answer()
        #: The rounds that count, which are those since the last zoom.
        self.rounds: list[Round] = []
        self.pooled: Pooled | None = None
        self.tail: Tail | None = None
        self.zooms = 0

    def start(self) -> None:
        session, budget = self.session, self.budget
        look = partial(run_pilot, session, self.goal, budget, self.answer)
        self.pilot = Pilot(**budget.step(session, "pilot", look))
        session.deadline = budget.deadline
        self.answer = Answer()
        self.answer.update(self.pilot.known, budget.spent)
        if self.pilot.constant:
            raise _GiveUp(
                f"The loss was constant, at {self.pilot.var:g}, in every scenario tried. If it "
                "truly is, that is its VaR and ES, but a rarer loss cannot be ruled out."
            )
        if not self.pilot.scale:
            reason = (
                "The loss has an atom at the VaR, as a constant, capped or discrete loss has: many "
                f"scenarios tie near {self.pilot.var:g}. It has no density there, {_NO_DENSITY}"
            )
            if self.pilot.noise:
                reason += " Or else the inner noise is too large to see through within max_cost."
                # A call with a larger max_cost must look again.
                del session.journal.entries["pilot"]
            raise _GiveUp(reason)
        self.steering = Steering(session, self.goal, budget, self.pilot)

    def look(self) -> None:
        """Pool the rounds so far."""
        taken = [round_ for round_ in self.rounds if round_.taken]
        if not taken:
            return
        self.answer.levels = levels(taken)
        self.pooled = pool_rounds(taken, self.goal, self.pilot)
        self.tail = judge_tail(taken, self.pilot.median)
        if self.pooled and self.pooled.sighted:
            self.answer.update(self.pooled.known, self.budget.spent)
        total = self.budget.spent + min(self.still_needed(), self.budget.left)
        self.session.progress.expect(
            self.budget.spent, total, self.goal.precision(self.answer.known)
        )

    def shortfall(self) -> float:
        """By what factor the rounds' cost must still grow. At most 1 if they can stop."""
        pooled, goal = self.pooled, self.goal
        if pooled is None or self.tail is None:
            return math.inf
        variance_error = max(pooled.variance_errors[: 1 + goal.wants("es")])
        in_tail = goal.thin * sum(round_.scenarios for round_ in self.rounds)
        ratios = [
            goal.shortfall(self.answer.known).max(),
            pooled.density_error / _DENSITY_ERROR,
            variance_error / _VARIANCE_ERROR,
        ]
        unsure = pooled.flank < _LEAST_FLANK or (goal.wants("es") and not self.tail.light)
        unseen = _LEAST_PAYOFFS * self.session.engine.has_inner / self.budget.n_inner
        precise = min(float(max(ratios)), 1e100) ** 2
        return max(precise, _LEAST_TAIL / in_tail, unseen, 1.5 * unsure)

    def still_needed(self) -> float:
        return self.pooled.cost * max(self.shortfall() - 1, 0) if self.pooled else math.inf

    def check_smooth(self, number: int) -> bool:
        """Probe the density. If it changes mildly, start again more finely and return False."""
        belief, centre = self.steering.belief, self.answer.known.centre[0]
        if self.pooled and self.pooled.sighted:
            belief = dataclasses.replace(
                belief, threshold=centre, scale=self.goal.thin / self.pooled.density
            )
        finest = _PROBE_FINEST * math.sqrt(self.answer.known.covariance[0, 0])
        allowance = max(_PROBE_SHARE * self.budget.spent, _PROBE_UNITS * self.session.engine.unit)
        if self.steering.discrete:
            allowance = max(allowance, self.budget.left / 20)
        seen = probe(
            self.session,
            self.goal,
            self.budget,
            number,
            belief,
            min(finest, belief.resolution / 3),
            allowance,
        )
        if seen is None:
            return True
        if self.zooms == _MOST_ZOOMS or not 1 / _MILD < seen.ratio < _MILD:
            raise self.rough(seen)
        self.zooms, self.rounds, self.pooled = self.zooms + 1, [], None
        self.steering.zoom(belief.threshold, belief.scale / seen.ratio, seen.resolution)
        return False

    def rough(self, seen: Sighting) -> _GiveUp:
        centre = self.answer.known.centre[0]
        blur = np.abs(self.answer.known.centre - self.pilot.known.centre)
        self.answer.known = dataclasses.replace(
            self.pilot.known, slack=self.pilot.known.slack + blur
        )
        found = "an atom" if seen.ratio > 1 else "a gap"
        return _GiveUp(
            f"The loss's distribution has {found} at the VaR, near {centre:.4g}, as a discrete "
            "loss (a count, say) has atoms with gaps between them. It has no density there, "
            + _NO_DENSITY
        )

    def check_fit(self) -> None:
        """After a whole round, give up if the tail is too heavy or no density shows."""
        last, goal, pooled = self.rounds[-1], self.goal, self.pooled
        if self.tail and self.tail.final and not self.tail.light and goal.wants("es"):
            raise _GiveUp(self.tail.message)
        empty = [r.density[0] * self.pilot.scale < _EMPTY * goal.thin for r in self.rounds[-3:]]
        near = goal.thin * last.scenarios * last.belief.resolution / self.pilot.scale
        lost = not (pooled and pooled.sighted) and near > _AMPLE
        one_sided = False
        if pooled and len(self.rounds) >= _PATIENCE + 2 * bool(last.side(goal.tail)):
            one_sided = pooled.flank < _LEAST_FLANK - pooled.density_error
        if sum(empty) == 3 or lost or one_sided:
            raise self.rough(Sighting(0.0, last.belief.resolution))

    def at_zero(self) -> bool:
        """Whether a target that falls short is as good as zero, with no `atol` to go by."""
        known, goal = self.answer.known, self.goal
        half = known.half_widths(goal.confidence_level)
        zero = (np.abs(known.centre) < 1.5 * half) & (half < _AT_ZERO * self.steering.belief.scale)
        return not goal.atol and bool((zero & (goal.shortfall(known) > 1)).any())

    def limit_in_the_way(self, number: int) -> str:
        """After a whole round, the limit within which the goal plainly cannot be met, if any."""
        if self.pooled is None or len(self.rounds) < 2:
            return ""
        belief = self.rounds[-1].belief
        step = abs(self.pooled.known.centre[0] - belief.threshold)
        if step > _ASTRAY * belief.resolution and len(self.rounds) < _PATIENCE + 2:
            return ""
        if self.at_zero() and self.still_needed() > self.budget.left:
            return "max_cost"
        # The room for bias may shrink far faster than the noise does.
        noise = dataclasses.replace(self.answer.known, slack=np.zeros(2))
        limit = self.budget.out_of_reach(self.pooled.cost * self.goal.hopeful_shortfall(noise) ** 2)
        # Probe now and then, so as not to run for long on a law that has no density.
        vague = len(self.rounds) % 2 == 0 and self.pooled.density_error > 3 * _DENSITY_ERROR
        if (limit or vague) and not self.check_smooth(number):
            return ""
        return limit

    def iterate(self) -> str:
        """Take rounds until the goal is met, or return the limit that is in the way."""
        for number in itertools.count():
            round_ = self.steering.next_round(number, self.rounds)
            self.rounds.append(round_)
            while self.rounds and round_.left:
                slices = min(self.still_needed() / round_.slice_cost, round_.left)
                round_.take(self.session, self.budget, max(math.ceil(slices), 1))
                self.look()
                if self.shortfall() <= 1 and self.check_smooth(number << 8 | round_.taken):
                    return ""
            # A zoom, here or in the next check, starts the rounds afresh.
            if not self.rounds:
                continue
            self.check_fit()
            if limit := self.limit_in_the_way(number << 8):
                return limit
            if self.rounds:
                self.steering.learn(round_, self.pooled)
        raise AssertionError("unreachable")


def estimate_sampled(session: Session, goal: Goal, budget: Budget) -> Answer:
    if not session.engine.repeatable:
        raise ModelError(
            "outer gave different scenarios for the same generator. It must take all its "
            "randomness from the rng that it is given, not from np.random or a state of its own."
        )
    run = _Run(session, goal, budget)
    try:
        run.start()
        limit = run.iterate()
    except _GiveUp as reason:
        run.answer.message, limit = str(reason), ""
    except (OutOfBudget, OutOfTime) as reason:
        run.look()
        limit = limit_behind(reason)
    answer, tail = run.answer, run.tail
    if limit:
        needed = (1 + _PROBE_SHARE) * (budget.spent + run.still_needed())
        answer.message = budget.explain(limit, answer.known, needed)
    if tail and not tail.light and tail.gamma > 0.4:
        answer.known = dataclasses.replace(
            answer.known, slack=answer.known.slack + np.array([0, np.inf])
        )
        if limit and goal.wants("es"):
            answer.message = f"{tail.message} {answer.message}"
    return answer
