"""What a method of estimation hands back."""

from dataclasses import dataclass, field

import numpy as np

from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._results.parts import Level
from mlsa_rs._types import Array, Indices


@dataclass
class Answer:
    """The best result so far."""

    known: Uncertainty = field(
        default_factory=lambda: Uncertainty(np.zeros(2), np.zeros((2, 2)), np.full(2, np.inf))
    )
    #: Why the result is not converged, or nothing.
    message: str = ""
    levels: list[Level] = field(default_factory=list)
    #: The cost, VaR and ES at each look.
    path: list[tuple[float, float, float]] = field(default_factory=list)
    tail_rows: Indices | None = None
    scenario_error: tuple[float, float] | None = None

    def update(self, known: Uncertainty, spent: float) -> None:
        self.known = known
        self.path.append((spent, known.centre[0], known.centre[1]))


def levels_by_draws(draws: Array) -> list[Level]:
    """A table of scenarios by their inner draws, rounded up to a power of two."""
    powers = np.ceil(np.log2(draws)).astype(int)
    samples, costs = np.bincount(powers), np.bincount(powers, draws)
    return [Level(2 ** int(at), int(samples[at]), int(costs[at])) for at in np.flatnonzero(samples)]
