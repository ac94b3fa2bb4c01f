"""A round of the adaptive sampler: its plan, and the sums that it has returned."""

import itertools
import math

import numpy as np

from mlsa_rs import _core
from mlsa_rs._estimate.design import Belief
from mlsa_rs._estimate.goal import Budget
from mlsa_rs._execution.engine import Work, job
from mlsa_rs._execution.session import Session
from mlsa_rs._results.parts import Level
from mlsa_rs._types import Array, Json

_ENDS = list(itertools.accumulate(length for _, length in _core.TALLY_FIELDS))
_PARTS = {
    name: slice(end - length, end)
    for (name, length), end in zip(_core.TALLY_FIELDS, _ENDS, strict=True)
}
#: Until a round has shown its cost, allow for this multiple of what was planned.
_COST_MARGIN = 2.5
#: Standard errors that rule out chance.
_SURELY = 4.0


def _cost(sums: Array) -> float:
    """The scenarios and payoffs in one tally, or in rows of them."""
    return float(sums[..., _PARTS["scenarios"]].sum() + sums[..., _PARTS["payoffs"]].sum())


class Round:
    """Sums by name, over the slices taken so far, in units of the round's own scale."""

    def __init__(self, name: str, plan: Json) -> None:
        self.name, self.plan, self.belief = name, plan, Belief(**plan["belief"])
        self.taken = 0
        self._sums = np.zeros(_ENDS[-1])

    def __getitem__(self, name: str) -> Array:
        return self._sums[_PARTS[name]]

    def mean(self, name: str) -> Array:
        return self[name] / self.scenarios

    @property
    def scenarios(self) -> float:
        return float(self["scenarios"][0])

    @property
    def cost(self) -> float:
        return _cost(self._sums)

    @property
    def left(self) -> int:
        """Slices not yet taken."""
        return int(self.plan["slices"]) - self.taken

    @property
    def slice_cost(self) -> float:
        return self.cost / self.taken if self.taken else float(self.plan["slice_cost"])

    def _variance_of_mean(self, mean: float, mean_square: float) -> float:
        return max(mean_square - mean**2, 0) / self.scenarios

    @property
    def density(self) -> tuple[float, float]:
        """The loss's density at the threshold, and the variance of that estimate."""
        first, second = self.mean("density")
        variance = self._variance_of_mean(first, second)
        return first / self.belief.scale, variance / self.belief.scale**2

    @property
    def noise(self) -> float | None:
        """The variance of one payoff near the threshold, if any scenario came near it."""
        weighted, kernel = self["noise"]
        return weighted / kernel if kernel > 0 else None

    def _blur(self, noise: float) -> float:
        plan = self.plan["round"]
        square = plan["bandwidth"] ** 2 + noise / (plan["first"] << plan["doublings"])
        return math.sqrt(square) * self.belief.scale

    @property
    def resolution(self) -> float:
        """The top rung's blur, which is more than planned if the payoffs proved noisier."""
        return max(self.belief.resolution, self._blur(self.noise or 0))

    @property
    def flank_distance(self) -> float:
        """How far from the threshold the `flanks` are taken."""
        return 2 * self._blur(self.plan["round"]["prior"]["noise"])

    def side(self, tail: float) -> int:
        """1 if the VaR is surely above the threshold, -1 if surely below, and else 0."""
        above = self.mean("first")[0]
        error = math.sqrt(self._variance_of_mean(above, self.mean("second")[0]))
        return int(np.sign(above - tail)) if abs(above - tail) > _SURELY * error else 0

    def take(self, session: Session, budget: Budget, slices: int) -> None:
        """Run up to `slices` more, as many as the budget allows, and at least one."""
        each = self.slice_cost * (1.25 if self.taken else _COST_MARGIN)
        budget.require(each)
        end, units = (
            self.taken + int(min(slices, self.left, budget.left / each)),
            self.plan["units"],
        )

        def merge(sums: Array, unit: int, output: Array) -> Array:
            sums = sums.copy()
            sums[unit // units] += output
            # A slice can cost far more than was planned.
            budget.require(_cost(sums) - self.cost)
            return sums

        work = Work(
            job("round", self.plan["round"]),
            0,
            end * units,
            self.plan["slice_cost"] / units,
            _ENDS[-1],
        )
        empty = np.zeros((self.plan["slices"], _ENDS[-1]))
        name = f"{self.name} sums"
        try:
            session.fold(name, work, empty, merge)
        finally:
            # Whole slices count even if time or the budget ran out.
            done, sums = session.journal.entries.get(name, (0, empty))
            before = self.scenarios, self["payoffs"][0]
            self.taken = min(done // units, end)
            self._sums = sums[: self.taken].sum(axis=0)
            budget.charge(self.scenarios - before[0], self["payoffs"][0] - before[1])


def levels(rounds: list[Round]) -> list[Level]:
    """How many scenarios got to each number of draws, and what that rung cost."""
    samples, costs = np.zeros((2, len(rounds[0]["reached"])), dtype=np.int64)
    draws = 2 ** np.arange(len(samples))
    for round_ in rounds:
        reached = round_["reached"].astype(np.int64)
        samples += reached
        costs += reached * np.where(draws == round_.plan["round"]["first"], draws, draws // 2)
    return [
        Level(int(draws[at]), int(samples[at]), int(costs[at])) for at in np.flatnonzero(samples)
    ]
