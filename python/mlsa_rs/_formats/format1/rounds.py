"""A round of the ladder: its plan, and the sums that it has returned."""

import itertools
import math

import numpy as np

from mlsa_rs._results.parts import Level
from mlsa_rs._types import Array, Json

#: A round's sums, in the order in which they were stored.
_FIELDS = (
    ("scenarios", 1),
    ("payoffs", 1),
    ("sure_payoffs", 1),
    ("reached", 48),
    ("first", 2),
    ("second", 2),
    ("third", 2),
    ("fourth", 2),
    ("cross", 1),
    ("density", 2),
    ("flanks", 2),
    ("flank_squares", 2),
    ("check", 2),
    ("check_squares", 2),
    ("plain_squares", 2),
    ("missed", 2),
    ("noise", 2),
    ("uneven", 1),
    ("histogram", 96),
    ("witnesses", 96),
)
_ENDS = list(itertools.accumulate(length for _, length in _FIELDS))
_PARTS = {
    name: slice(end - length, end) for (name, length), end in zip(_FIELDS, _ENDS, strict=True)
}


class Round:
    """Sums by name, over the slices taken so far, in units of the round's own scale."""

    def __init__(self, name: str, entries: Json) -> None:
        self.name, self.plan = name, entries[name]
        belief = self.plan["belief"]
        self.threshold, self.scale = float(belief["threshold"]), float(belief["scale"])
        self.resolution_planned = float(belief["resolution"])
        done, sums = entries.get(f"{name} sums", (0, np.zeros((0, _ENDS[-1]))))
        self.taken: int = done // self.plan["units"]
        self._sums: Array = sums[: self.taken].sum(axis=0)

    def __getitem__(self, name: str) -> Array:
        return self._sums[_PARTS[name]]

    def mean(self, name: str) -> Array:
        return self[name] / self.scenarios

    @property
    def scenarios(self) -> float:
        return float(self["scenarios"][0])

    @property
    def cost(self) -> float:
        return self.scenarios + float(self["payoffs"][0])

    @property
    def left(self) -> int:
        """Slices not yet taken."""
        return int(self.plan["slices"]) - self.taken

    def _variance_of_mean(self, mean: float, mean_square: float) -> float:
        return max(mean_square - mean**2, 0) / self.scenarios

    @property
    def density(self) -> tuple[float, float]:
        """The loss's density at the threshold, and the variance of that estimate."""
        first, second = self.mean("density")
        variance = self._variance_of_mean(first, second)
        return first / self.scale, variance / self.scale**2

    @property
    def noise(self) -> float | None:
        """The variance of one payoff near the threshold, if any scenario came near it."""
        weighted, kernel = self["noise"]
        return weighted / kernel if kernel > 0 else None

    def _blur(self, noise: float) -> float:
        plan = self.plan["round"]
        square = plan["bandwidth"] ** 2 + noise / (plan["first"] << plan["doublings"])
        return math.sqrt(square) * self.scale

    @property
    def resolution(self) -> float:
        """The top rung's blur, which is more than planned if the payoffs proved noisier."""
        return max(self.resolution_planned, self._blur(self.noise or 0))

    @property
    def flank_distance(self) -> float:
        """How far from the threshold the `flanks` are taken."""
        return 2 * self._blur(self.plan["round"]["prior"]["noise"])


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
