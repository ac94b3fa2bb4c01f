"""What `estimate` was asked for, and what it may spend."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mlsa_rs._execution.session import OutOfTime, Session
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._results.report import amount
from mlsa_rs._types import Array, Json

TARGETS = {"both": (True, True), "var": (True, False), "es": (False, True)}
_NAMES = ("VaR", "ES")
#: A tolerance is plainly out of reach when even a hopeful projection is this far past a limit.
_PLAINLY = 3.0


class OutOfBudget(Exception):
    """The next piece of work would go past `max_cost`."""


def limit_behind(reason: OutOfBudget | OutOfTime) -> str:
    """The argument whose limit was reached."""
    return "max_cost" if isinstance(reason, OutOfBudget) else "max_time"


@dataclass(frozen=True)
class Goal:
    alpha: float
    rtol: float
    atol: float
    target: str
    confidence_level: float
    max_cost: float
    max_time: float | None

    @property
    def tail(self) -> float:
        return 1 - self.alpha

    @property
    def thin(self) -> float:
        """The smaller of the two sides of the VaR."""
        return min(self.alpha, self.tail)

    def wants(self, name: str) -> bool:
        return self.target in ("both", name)

    def shortfall(self, known: Uncertainty, *, hopeful: bool = False) -> Array:
        """Each half-width over its tolerance, and zero for what is not a target."""
        half = known.half_widths(self.confidence_level)
        size = np.abs(known.centre) + (half if hopeful else 0)
        with np.errstate(all="ignore"):
            ratio = np.where(half == 0, 0, half / np.maximum(self.atol, self.rtol * size))
        return np.where(TARGETS[self.target], np.nan_to_num(ratio, nan=np.inf, posinf=np.inf), 0)

    def hopeful_shortfall(self, known: Uncertainty) -> float:
        """The worse shortfall, were the values as large as their intervals allow."""
        return min(float(self.shortfall(known, hopeful=True).max()), 1e100)

    def precision(self, known: Uncertainty) -> str:
        """The half-widths reached, for the progress bar and for messages."""
        parts = zip(
            _NAMES,
            TARGETS[self.target],
            known.centre,
            known.half_widths(self.confidence_level),
            strict=True,
        )
        return ", ".join(
            f"{name} +/-{half / abs(centre):.2%}" if half < abs(centre) else f"{name} +/-{half:.2g}"
            for name, wanted, centre, half in parts
            if wanted
        )


@dataclass
class Budget:
    """The cost so far, against the limits."""

    goal: Goal
    n_outer: int = 0
    n_inner: int = 0
    began: float = field(default_factory=time.monotonic)

    @property
    def spent(self) -> int:
        return self.n_outer + self.n_inner

    @property
    def left(self) -> float:
        return self.goal.max_cost - self.spent

    @property
    def deadline(self) -> float:
        return self.began + (self.goal.max_time or math.inf)

    def charge(self, scenarios: float, payoffs: float) -> None:
        self.n_outer += int(scenarios)
        self.n_inner += int(payoffs)

    def step(self, session: Session, name: str, compute: Callable[[], Json]) -> Json:
        """`Session.step` for work that charges this budget, as its record will do in its place."""
        outer, inner = self.n_outer, self.n_inner

        def record() -> Json:
            outcome = compute()
            return {**outcome, "cost": [self.n_outer - outer, self.n_inner - inner]}

        outcome = dict(session.step(name, record))
        scenarios, payoffs = outcome.pop("cost")
        self.n_outer, self.n_inner = outer + scenarios, inner + payoffs
        return outcome

    def require(self, cost: float) -> None:
        if cost > self.left:
            raise OutOfBudget

    def _seconds_for(self, cost: float) -> float:
        return (time.monotonic() - self.began) * cost / max(self.spent, 1)

    def out_of_reach(self, cost: float) -> str:
        """The limit that a total of `cost` would plainly pass, or nothing."""
        if cost > _PLAINLY * self.goal.max_cost:
            return "max_cost"
        # The first moments go mostly to start-up, so they say little of the pace.
        now, limit = time.monotonic(), self.goal.max_time or math.inf
        settled = now - self.began > min(0.2 * limit, 2.0)
        return "max_time" if settled and self._seconds_for(cost) > _PLAINLY * limit else ""

    def explain(self, limit: str, known: Uncertainty, needed: float | None) -> str:
        """Why a run stopped at `limit`, and what it would take to finish."""
        goal = self.goal
        message = (
            f"The tolerance cannot be met within {limit}={getattr(goal, limit):g}. The precision "
            f"reached is {goal.precision(known)}."
        )
        shortfall, half = goal.shortfall(known), known.half_widths(goal.confidence_level)
        for name, short, centre, width in zip(_NAMES, shortfall, known.centre, half, strict=True):
            if short > 1 and abs(centre) <= 2 * width < math.inf:
                return (
                    f"{message} The {name} is close to zero, where rtol asks for endless "
                    "precision: pass atol, in the unit of the loss."
                )
        if shortfall.max() <= 1:
            return (
                f"The intervals are narrow enough, but {limit}={getattr(goal, limit):g} was "
                f"reached before there were samples enough to trust them: raise {limit}."
            )
        if needed is None or not math.isfinite(needed):
            return (
                f"{message} The run had not got past its first, rough look at the loss: raise "
                f"{limit}."
            )
        return (
            f"{message} It would take a cost of about {amount(needed)}, or some "
            f"{self._seconds_for(needed):.2g} s: "
            f"raise {limit}, or loosen rtol or atol."
        )
