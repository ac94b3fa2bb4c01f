"""Why a run of `estimate` did not converge, and what would mend that."""

import math
from collections import defaultdict
from dataclasses import dataclass

from mlsa_rs._api.findings import LEAST_BUDGET
from mlsa_rs._design import stopping
from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import checks
from mlsa_rs._inference.answer import Estimate
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._results.report import amount, duration
from mlsa_rs._types import Json

#: Payoffs worth trying for each squared scale in the variance of one payoff.
_BUDGET_A_DEPTH = 40
_NOT_SMOOTH = "The loss seems to have an atom, a gap or a sharp kink at the VaR."
#: What it means if an allowance of each name does not fall.
_STALLS = defaultdict(
    lambda: _NOT_SMOOTH,
    unseen="The proxy has large losses in scenarios that are too rare for the run to value.",
    misfit="Much of the loss is a function of the scenario that the proxy cannot learn.",
)


def _largest_bias(level: Estimate) -> str:
    return max(level.terms, key=lambda name: level.terms[name].bias.max())


def precision(known: Uncertainty, goal: Goal) -> str:
    """The half-widths reached, for the progress bar and for messages."""
    halves = known.half_widths(goal.confidence_level)
    return ", ".join(
        f"{name} +/-{half / abs(centre):.2%}" if half < abs(centre) else f"{name} +/-{half:.2g}"
        for name, wanted, centre, half in zip(
            ("VaR", "ES"), goal.wanted, known.centre, halves, strict=True
        )
        if wanted
    )


def _rounded_up(count: float) -> float:
    """The next of 1, 2 and 5 times a power of ten."""
    power = 10.0 ** math.floor(math.log10(count))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= count)


@dataclass(frozen=True)
class Ending:
    """A run that has stopped, after some `seconds`. `asked` holds the call's own arguments."""

    state: State
    goal: Goal
    asked: Json
    #: The variance of one payoff near the VaR, in the loss's own unit.
    noise: float
    seconds: float
    late: bool
    gave_up: bool

    @property
    def _limit(self) -> str:
        """The argument that ended the run."""
        if self.late:
            return "max_time"
        by_payoffs = self.goal.max_payoffs < self.goal.max_cost - self.state.n_outer
        return "max_payoffs" if by_payoffs else "max_cost"

    @property
    def _named_limit(self) -> str:
        return f"{self._limit}={self.asked[self._limit]:g}"

    def _too_small(self, level: Estimate | None, cause: str) -> str:
        least = float(LEAST_BUDGET)
        if level:
            scale = max(level.scale, math.sqrt(level.known.covariance[0, 0]), 1e-150)
            depth = min(_BUDGET_A_DEPTH * self.noise / scale**2, 1e15)
            least = max(least, 2 * self.state.n_inner, depth)
        return (
            f"The intervals cannot be trusted within {self._named_limit}. {cause} The least budget "
            f"worth trying is about {amount(_rounded_up(least))} payoffs: raise {self._limit}."
        )

    def _too_wide(self, level: Estimate) -> str:
        state, goal = self.state, self.goal
        assert state.answer is not None
        reached = f"The precision reached is {precision(level.known, goal)}."
        if name := stopping.at_zero(state.answer, goal):
            return (
                f"{reached} The {name} is close to zero, so no run can meet a relative tolerance. "
                "Instead, pass atol, in the unit of the loss."
            )
        if self.gave_up and stopping.stalled(state.progress, goal):
            return (
                f"{reached} More payoffs no longer narrow the intervals, so the run has stopped. "
                f"{_STALLS[_largest_bias(level)]} Loosen rtol or atol."
            )
        growth = float(goal.excess(level.known).max()) ** 2
        time = f", or some {duration(self.seconds * growth)}" if self.late else ""
        return (
            f"The tolerance cannot be met within {self._named_limit}. {reached} It would take a "
            f"cost of about {amount((state.n_inner + state.n_outer) * growth)}, including "
            f"{amount(state.n_inner * growth)} payoffs{time}: raise {self._limit}, or loosen rtol "
            "or atol."
        )

    def message(self, level: Estimate | None) -> str:
        """Nothing if the run converged at this level."""
        if level is None:
            return self._too_small(None, "Too few scenarios were valued to say anything.")
        failed = sorted(level.unmet(self.goal.target), key=lambda check: not check.assessed)
        scant = [it.detail for it in failed if it.name not in checks.OF_THE_LOSS or not it.assessed]
        if self.gave_up and failed and failed[0].name == checks.RESOLUTION:
            return (
                f"The losses near {level.known.centre[0]:.4g} are too close together to be told "
                "apart under the inner noise. Most likely the loss has an atom at the VaR, as a "
                "constant, capped or discrete loss has. Draw a set of scenarios and pass it as "
                "`outer`: given scenarios need no density."
            )
        if failed:
            return (
                self._too_small(level, scant[0]) if scant and not self.gave_up else failed[0].detail
            )
        return self._too_wide(level) if self.goal.excess(level.known).max() > 1 else ""
