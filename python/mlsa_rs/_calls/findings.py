"""One level's figures as they are reported, with their diagnostics and the message of their run."""

import dataclasses
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsa_rs._estimator.design import schedule
from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import checks
from mlsa_rs._inference.answer import Estimate
from mlsa_rs._inference.contributions import Split, shares_of
from mlsa_rs._report.text import amount, duration
from mlsa_rs._results.contributions import Contributions
from mlsa_rs._results.diagnostics import Diagnostics, ErrorBudget, ProxyError, Shares
from mlsa_rs._stats.intervals import Check, Doubt, Uncertainty, Value
from mlsa_rs._types import Array, Json

UNKNOWN = Uncertainty(np.full(2, np.nan), np.diag([np.inf] * 2), np.full(2, np.inf))
#: The least budget that is worth trying on any model.
LEAST_BUDGET = 5000
#: A run toward a tolerance ends with this many times the payoffs that just meet it on a budget.
_OVERSHOOT = 1.8
#: Payoffs worth trying for each squared scale in the variance of one payoff.
_BUDGET_A_DEPTH = 40
_NOT_SMOOTH = "The loss seems to have an atom, a gap or a sharp kink at the VaR."
#: What it means if an allowance of each name does not fall.
_STALLS = defaultdict(
    lambda: _NOT_SMOOTH,
    unseen="The proxy has large losses in scenarios that are too rare for the run to value.",
    misfit="Much of the loss is a function of the scenario that the proxy cannot learn.",
)


def reported(level: Estimate, mean: float, target: str) -> Uncertainty:
    """An estimate whose intervals are infinite where a check that they rest on has not passed."""
    uncertainty = level.uncertainty
    unmet = {check.name for check in level.unmet("var")}
    if (
        unmet - set(checks.OF_THE_LOSS)
        and abs(uncertainty.centre[0] - mean) < uncertainty.covariance[0, 0] ** 0.5
    ):
        # The run has not told the tail from the body, so its figure would be made up.
        return UNKNOWN
    # A sample that is too small for one check may have passed the others by chance.
    scant = not all(check.assessed for check in level.bearing_on(target))
    lost = [bool(unmet) or scant, bool(level.unmet("es"))]
    return dataclasses.replace(uncertainty, allowance=np.where(lost, np.inf, uncertainty.allowance))


def unbounded(uncertainty: Uncertainty) -> Uncertainty:
    return dataclasses.replace(uncertainty, allowance=np.full(2, np.inf))


def at_threshold(level: Estimate | None, mass: float, *, sound: bool) -> Uncertainty:
    """The exceedance and the expected excess, unbounded unless they and the engine are `sound`."""
    if level is None:
        return UNKNOWN
    uncertainty = level.uncertainty.scaled(0, mass)
    return uncertainty if sound and not level.unmet("both") else unbounded(uncertainty)


def in_order(pairs: Array) -> Array:
    """Each level's VaR and ES, raised where noise has left them below those that they must pass."""
    raised = np.fmax.accumulate(np.fmax.accumulate(pairs, axis=0), axis=1)
    return np.where(np.isnan(pairs), np.nan, raised)


def _gap(uncertainty: Uncertainty, own: Uncertainty) -> Uncertainty:
    covariance = uncertainty.covariance + own.covariance
    return dataclasses.replace(
        uncertainty, centre=own.centre - uncertainty.centre, covariance=covariance
    )


def _shares(level: Estimate | None, uncertainty: Uncertainty, confidence: float) -> ErrorBudget:
    halves = uncertainty.half_widths(confidence)
    plain = dataclasses.replace(uncertainty, allowance=np.zeros(2)).half_widths(confidence)
    shares = []
    for at, half in enumerate(halves.tolist()):
        if level is None or not 0 < half < math.inf:
            shares.append(Shares(0.0, 0.0, float(half > 0)))
            continue
        chance = min(float(plain[at]) / half, 1)
        inner = min(
            float(level.noise_variance[at] / max(uncertainty.covariance[at, at], 1e-300)), 1
        )
        shares.append(Shares(chance * (1 - inner), chance * inner, 1 - chance))
    return ErrorBudget(*shares)


def _checks(state: State, level: Estimate | None, goal: Goal) -> list[Check]:
    if level is None:
        detail = f"The {state.n_inner:,} payoffs so far are too few for any answer."
        return [Check(checks.SAMPLE, False, detail, assessed=False)]
    verdicts = level.bearing_on(goal.target)
    if valued := state.counted:
        detail = f"Each of the {len(valued.looks.mean):,} scenarios was valued."
        verdicts.append(Check("every scenario", True, detail))
    return verdicts


def diagnostics(
    state: State,
    level: Estimate | None,
    uncertainty: Uncertainty,
    own: Uncertainty | None,
    goal: Goal,
    of_the_engine: Sequence[Check],
) -> Diagnostics:
    """`own` holds the figures of the user's proxy."""
    confidence, error = goal.confidence_level, None
    if goal.guided:
        gap = _gap(uncertainty, own) if own else UNKNOWN
        error = ProxyError(
            *map(Value.about, gap.centre.tolist(), gap.half_widths(confidence).tolist())
        )
    return Diagnostics(
        (*_checks(state, level, goal), *of_the_engine),
        _shares(level, uncertainty, confidence),
        level.blind_spot(confidence) if level else 1.0,
        error,
    )


def with_forecast(
    plain: Diagnostics, uncertainty: Uncertainty, goal: Goal, payoffs: int
) -> Diagnostics:
    """The diagnostics with what `payoffs_for` needs, after a run of so many `payoffs`."""
    unit = dataclasses.replace(goal, rtol=1.0, atol=0.0)
    excess = float(unit.excess(Estimate(uncertainty, 0.0), steady=True).max())
    return dataclasses.replace(
        plain,
        _unit_payoffs=math.inf if excess >= 1e100 else _OVERSHOOT * payoffs * excess**2,
        _least_payoffs=min(schedule.least_payoffs(goal) or LEAST_BUDGET, payoffs),
    )


def contributions(
    names: tuple[str, ...],
    split: Split | None,
    uncertainty: Uncertainty,
    labels: tuple[float, float, bool],
) -> Contributions:
    """The split of the reported figures. `labels` are the two levels, and whether it is trusted."""
    if split is None:
        unknown = np.full((2, len(names)), np.nan)
        endless = np.full(unknown.shape, np.inf)
        return Contributions(
            names, unknown[0], unknown[1], Doubt(endless, endless, endless), *labels
        )
    (var, es), doubt = shares_of(split, uncertainty, uncertainty.centre)
    return Contributions(names, var, es, doubt, *labels)


def _largest_bias(level: Estimate) -> str:
    return max(level.terms, key=lambda name: level.terms[name].bias.max())


def precision(level: Estimate, goal: Goal) -> str:
    """The half-widths reached, for the progress bar and for messages."""
    names, targets, uncertainty = ("VaR", "ES"), goal.wanted, level.uncertainty
    if level.targets is not None:
        names, targets = ("exceedance", "expected excess"), level.targets
        uncertainty = uncertainty.scaled(0, goal.mass)
    halves = uncertainty.half_widths(goal.confidence_level)
    return ", ".join(
        f"{name} +/-{half / abs(centre):.2%}" if half < abs(centre) else f"{name} +/-{half:.2g}"
        for name, wanted, centre, half in zip(
            names, targets, uncertainty.centre, halves, strict=True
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
        if level and level.targets is not None:
            least = max(least, 2 * self.state.n_inner)
        elif level:
            scale = max(level.scale, math.sqrt(level.uncertainty.covariance[0, 0]), 1e-150)
            depth = min(_BUDGET_A_DEPTH * self.noise / scale**2, 1e15)
            least = max(least, 2 * self.state.n_inner, depth)
        return (
            f"The intervals cannot be trusted within {self._named_limit}. {cause} The least budget "
            f"worth trying is about {amount(_rounded_up(least))} payoffs: raise {self._limit}."
        )

    def _too_wide(self, level: Estimate) -> str:
        state, goal = self.state, self.goal
        assert state.answer is not None
        reached = f"The precision reached is {precision(level, goal)}."
        if name := schedule.at_zero(state.answer, goal):
            return (
                f"{reached} The {name} is close to zero, so no run can meet a relative tolerance. "
                "Instead, pass atol, in the unit of the loss."
            )
        if self.gave_up and schedule.stalled(state.progress, goal):
            return (
                f"{reached} More payoffs no longer narrow the intervals, so the run has stopped. "
                f"{_STALLS[_largest_bias(level)]} Loosen rtol or atol."
            )
        growth = float(goal.excess(level).max()) ** 2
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
                f"The losses near {level.uncertainty.centre[0]:.4g} are too close together to be "
                "told apart under the inner noise. Most likely the loss has an atom at the VaR, as "
                "a constant, capped or discrete loss has. Draw a set of scenarios and pass it as "
                "`outer`: given scenarios need no density."
            )
        if self.gave_up and failed and failed[0].name == checks.SAMPLE:
            return f"{failed[0].detail} More payoffs no longer help. {_NOT_SMOOTH}"
        if failed and failed[0].name == checks.RATIOS:
            return failed[0].detail
        if failed:
            return (
                self._too_small(level, scant[0]) if scant and not self.gave_up else failed[0].detail
            )
        return self._too_wide(level) if self.goal.excess(level).max() > 1 else ""
