"""Plans each round from what the earlier ones found.

No plan depends on the tolerance, which decides only when to stop. So a run with a tighter one goes
through the same rounds, and can build on a checkpoint of a looser one.
"""

import dataclasses
import math
from functools import partial

import numpy as np

from mlsa_rs._estimate.design import LEAST_DOUBT, Belief, design, ladder, worth
from mlsa_rs._estimate.goal import Budget, Goal
from mlsa_rs._estimate.pilot import Pilot
from mlsa_rs._estimate.pooling import Pooled
from mlsa_rs._estimate.rounds import Round
from mlsa_rs._estimate.training import rows_wanted, train
from mlsa_rs._execution.session import Purpose, Session
from mlsa_rs._types import Array, Json

#: Each round multiplies the cost of all rounds by this.
_GROWTH = 3.0
#: Scenarios that the first round wants in the tail, and how many times more with a proxy.
_FIRST_TAIL = 100
_WITH_PROXY = 3
#: The resolution is this times the cube root of the VaR's standard error, both in smooth spans.
#: The bias left is then about a tenth of that error, and the top rung sees ever more scenarios.
_RESOLUTION = 0.9
_COARSEST = 0.35
#: Where a bias shows, the resolution gets finer by a factor in this range. A finer one leaves fewer
#: scenarios for the density, so the factor is at most what would bring its error up to this.
_FINER = (1.2, 3.0)
_DENSITY_ERROR = 0.12
#: A resolution that is this many times finer than wanted grows by as much.
_TOO_FINE = 1.5
#: The share of a round's cost that goes to refitting the proxy before it.
_TRAINING_SHARE = 0.1
#: The share of the effort for the VaR: with one target, and at the least and the most with both.
_VAR_SHARES = {"var": 0.98, "es": 0.1, "both": 0.6}
_SHARE_RANGE = (0.1, 0.9)
#: Whether to fit a proxy at all. The benchmarks turn this off to measure what it saves.
USE_PROXY = True


class Steering:
    """Holds the belief about the loss, and turns it into the next round."""

    def __init__(self, session: Session, goal: Goal, budget: Budget, pilot: Pilot) -> None:
        self._session, self._goal, self._budget, self._pilot = session, goal, budget, pilot
        self.belief = Belief(
            threshold=pilot.var,
            median=pilot.median,
            scale=pilot.scale,
            noise=pilot.noise,
            resolution=_COARSEST * pilot.smooth_span(pilot.scale),
            hinge_variance=2 * goal.tail * (pilot.es - pilot.var) ** 2,
            var_share=_VAR_SHARES[goal.target],
        )
        #: Whether the scenarios were seen to repeat, which makes the loss discrete.
        self.discrete = False
        self._fits = 0
        #: Whether the resolution was ever found too coarse. If so, it never grows again.
        self._refined = False
        #: The VaR is known to lie between these two.
        self._low, self._high = -math.inf, math.inf

    def _change(self, **fields: object) -> None:
        self.belief = dataclasses.replace(self.belief, **fields)  # type: ignore[arg-type]

    def learn(self, last: Round, pooled: Pooled | None) -> None:
        """Take in a finished round."""
        goal, old = self._goal, self.belief
        if (noise := last.noise) is not None:
            self._change(noise=max(noise * old.scale**2, old.noise / 2))
        squares = last["plain_squares"]
        if squares.all():
            # Plain sampling's variance is noisy here, but it is never far below the round's own.
            plain, own = (
                np.array([squares[1], last["second"][1]]) / last.scenarios
                - last.mean("first")[1] ** 2
            )
            hinge_variance = float(max(plain, own / 10))
            self._change(hinge_variance=hinge_variance * old.scale**2)
            self._update_doubt(last["missed"] / squares)
        if pooled is None or not pooled.sighted:
            # Without a density, step as if the scale were right.
            step = np.clip(last.mean("first")[0] - goal.tail, -goal.thin, goal.thin) / goal.thin
            self._move(last, float(step) * old.scale)
            return
        step = np.clip(pooled.known.centre[0] - old.threshold, -1.5 * old.scale, 1.5 * old.scale)
        self._move(last, float(step))
        self._change(scale=float(np.clip(goal.thin / pooled.density, old.scale / 2, 2 * old.scale)))
        self._update_resolution(pooled)
        shortfall = goal.shortfall(pooled.known)
        if goal.target == "both" and 0 < shortfall.min() <= shortfall.max() < math.inf:
            odds = (
                old.var_share
                / (1 - old.var_share)
                * float(np.clip(shortfall[0] / shortfall[1], 0.3, 3)) ** 2
            )
            self._change(var_share=float(np.clip(odds / (1 + odds), *_SHARE_RANGE)))

    def zoom(self, threshold: float, scale: float, resolution: float) -> None:
        """Go on at a finer resolution, at which the density proved different."""
        self._refined, self._low, self._high = True, -math.inf, math.inf
        self._change(threshold=threshold, scale=scale, resolution=resolution)

    def _move(self, last: Round, step: float) -> None:
        """Step the threshold, or bisect if that would pass a point known to be beyond the VaR.

        Newton's steps alone can circle for ever where the density has valleys.
        """
        threshold, side = last.belief.threshold, last.side(self._goal.tail)
        if side > 0:
            self._low = threshold - 2 * last.resolution
        elif side < 0:
            self._high = threshold + 2 * last.resolution
        inside = self._low < threshold + step < self._high or math.isinf(self._high - self._low)
        self._change(threshold=threshold + step if inside else (self._low + self._high) / 2)

    def _update_resolution(self, pooled: Pooled) -> None:
        old, errors = self.belief.resolution, np.sqrt(np.diag(pooled.covariance) / _GROWTH)
        span = self._pilot.smooth_span(self.belief.scale)
        wanted = span * min(_RESOLUTION * (errors[0] / span) ** (1 / 3), _COARSEST)
        grows = wanted > _TOO_FINE * old and not self._refined
        resolution = min(max(wanted, old / 2), old * (_TOO_FINE if grows else 1))
        if (excess := np.max(pooled.shown_bias / np.maximum(0.2 * errors, 1e-300))) > 1:
            finer = np.clip(min(excess, _DENSITY_ERROR / pooled.density_error), *_FINER)
            resolution, self._refined = min(resolution, old / finer), True
        self._change(resolution=float(resolution))

    def _update_doubt(self, missed: Array) -> None:
        """Doubt the proxy by twice the share of the tail that it missed. At 1 it is set aside."""
        if (doubt := self.belief.doubt) < 1:
            worst = float(missed[: 1 + self._goal.wants("es")].max())
            self._change(doubt=min(max(2 * worst, doubt / 2, LEAST_DOUBT), 1.0))

    def _refit(self, allowance: float, *, proven: bool = False) -> None:
        """Fit a new proxy. A `proven` one, which has served a round well, outlasts a failure."""
        session, budget, name = self._session, self._budget, f"proxy {self._fits}"
        fit = partial(train, session, self._goal, budget, name, self._fits, self.belief, allowance)
        found = budget.step(session, name, fit)
        self._fits += 1
        self.discrete |= found["discrete"]
        if proven and not found["proxy"]:
            return
        doubt = (self.belief.doubt if self.belief.proxy else LEAST_DOUBT) if found["proxy"] else 1.0
        self._change(proxy=found["proxy"], misfit=found["misfit"], doubt=doubt)

    def _train(self, number: int, cost: float) -> None:
        """Refit the proxy before round `number`, if the round's `cost` makes that worthwhile."""
        engine, belief = self._session.engine, self.belief
        if not (USE_PROXY and engine.has_inner and engine.factors):
            return
        allowance = _TRAINING_SHARE * cost
        if belief.proxy is None:
            # A first fit needs draws enough to tell the scenarios apart. Where one has failed,
            # the next is tried only every other round.
            least = rows_wanted(engine.factors) * max(
                belief.noise / belief.blind_law(self._goal)[1], 2
            )
            if least > 5 * allowance or (self._fits and number % 2):
                return
            self._refit(max(least, allowance / 2))
        if self.belief.proxy and self.belief.doubt < 1:
            self._refit(allowance, proven=belief.proxy is not None)

    def next_round(self, number: int, rounds: list[Round]) -> Round:
        """Round `number`, sized to follow `rounds`."""
        session, goal, engine = self._session, self._goal, self._session.engine
        depth = self.belief.noise / self.belief.scale**2
        if rounds:
            last = rounds[-1]
            cost = (_GROWTH - 1) * sum(round_.cost for round_ in rounds)
            cost_each, sure_cost = last.cost / last.scenarios, float(last.mean("sure_payoffs")[0])
            scenarios = cost / cost_each
        else:
            sure_cost = 5 * goal.thin * depth
            cost_each = 1 + 2 * ladder(self.belief, goal, engine)[0] + 6 * sure_cost
            scenarios = _FIRST_TAIL / goal.thin
        self._train(number, scenarios * cost_each)
        guided = self.belief.doubt < 1
        if guided != (bool(rounds) and rounds[-1].belief.doubt < 1):
            change = _WITH_PROXY if guided else 1 / _WITH_PROXY
            scenarios, cost_each, sure_cost = (
                scenarios * change,
                cost_each / change,
                sure_cost / change,
            )

        def plan() -> Json:
            prices = worth(self.belief, goal, ladder(self.belief, goal, engine)[0], sure_cost)
            key = session.key(Purpose.ROUND, number)
            return design(self.belief, goal, engine, key, prices, scenarios, cost_each)

        round_ = Round(f"round {number}", session.step(f"round {number}", plan))
        self.belief = round_.belief
        return round_
