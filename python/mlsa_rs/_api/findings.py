"""One level's figures as they are reported, with their diagnostics and their split."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from mlsa_rs._design import stopping
from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import checks
from mlsa_rs._inference.answer import Estimate
from mlsa_rs._inference.contributions import Split, shares_of
from mlsa_rs._results.contributions import Contributions, Doubt
from mlsa_rs._results.diagnostics import Check, Diagnostics, ErrorBudget, ProxyError, Shares
from mlsa_rs._results.intervals import Uncertainty, Value
from mlsa_rs._types import Array

UNKNOWN = Uncertainty(np.full(2, np.nan), np.diag([np.inf] * 2), np.full(2, np.inf))
#: The least budget that is worth trying on any model.
LEAST_BUDGET = 5000
#: A run toward a tolerance ends with this many times the payoffs that just meet it on a budget.
_OVERSHOOT = 1.8


def reported(level: Estimate, mean: float, target: str) -> Uncertainty:
    """An estimate whose intervals are infinite where a check that they rest on has not passed."""
    known, unmet = level.known, {check.name for check in level.unmet("var")}
    if (
        unmet - set(checks.OF_THE_LOSS)
        and abs(known.centre[0] - mean) < known.covariance[0, 0] ** 0.5
    ):
        # The run has not told the tail from the body, so its figure would be made up.
        return UNKNOWN
    # A sample that is too small for one check may have passed the others by chance.
    scant = not all(check.assessed for check in level.bearing_on(target))
    lost = [bool(unmet) or scant, bool(level.unmet("es"))]
    return dataclasses.replace(known, allowance=np.where(lost, np.inf, known.allowance))


def unbounded(known: Uncertainty) -> Uncertainty:
    return dataclasses.replace(known, allowance=np.full(2, np.inf))


def in_order(pairs: Array) -> Array:
    """Each level's VaR and ES, raised where noise has left them below those that they must pass."""
    raised = np.fmax.accumulate(np.fmax.accumulate(pairs, axis=0), axis=1)
    return np.where(np.isnan(pairs), np.nan, raised)


def _gap(known: Uncertainty, own: Uncertainty) -> Uncertainty:
    covariance = known.covariance + own.covariance
    return dataclasses.replace(known, centre=own.centre - known.centre, covariance=covariance)


def _shares(level: Estimate | None, known: Uncertainty, confidence: float) -> ErrorBudget:
    halves = known.half_widths(confidence)
    plain = dataclasses.replace(known, allowance=np.zeros(2)).half_widths(confidence)
    found = []
    for at, half in enumerate(halves.tolist()):
        if level is None or not 0 < half < math.inf:
            found.append(Shares(0.0, 0.0, float(half > 0)))
            continue
        chance = min(float(plain[at]) / half, 1)
        inner = min(float(level.noise_variance[at] / max(known.covariance[at, at], 1e-300)), 1)
        found.append(Shares(chance * (1 - inner), chance * inner, 1 - chance))
    return ErrorBudget(*found)


def _checks(state: State, level: Estimate | None, goal: Goal) -> list[Check]:
    if level is None:
        detail = f"The {state.n_inner:,} payoffs so far are too few for any answer."
        return [Check(checks.SAMPLE, False, detail, assessed=False)]
    found = level.bearing_on(goal.target)
    if valued := state.counted:
        detail = f"Each of the {len(valued.looks.mean):,} scenarios was valued."
        found.append(Check("every scenario", True, detail))
    return found


def diagnostics(
    state: State,
    level: Estimate | None,
    known: Uncertainty,
    own: Uncertainty | None,
    goal: Goal,
    of_the_engine: Sequence[Check],
) -> Diagnostics:
    """`own` holds the figures of the user's proxy."""
    confidence, error = goal.confidence_level, None
    if goal.guided:
        gap = _gap(known, own) if own else UNKNOWN
        error = ProxyError(
            *map(Value.about, gap.centre.tolist(), gap.half_widths(confidence).tolist())
        )
    return Diagnostics(
        (*_checks(state, level, goal), *of_the_engine),
        _shares(level, known, confidence),
        level.blind_spot(confidence) if level else 1.0,
        error,
    )


def with_forecast(found: Diagnostics, known: Uncertainty, goal: Goal, payoffs: int) -> Diagnostics:
    """The diagnostics with what `payoffs_for` needs, after a run of so many `payoffs`."""
    excess = float(dataclasses.replace(goal, rtol=1.0, atol=0.0).excess(known.steady).max())
    return dataclasses.replace(
        found,
        _unit_payoffs=math.inf if excess >= 1e100 else _OVERSHOOT * payoffs * excess**2,
        _least_payoffs=min(stopping.floor(goal) or LEAST_BUDGET, payoffs),
    )


def contributions(
    names: tuple[str, ...],
    split: Split | None,
    known: Uncertainty,
    labels: tuple[float, float, bool],
) -> Contributions:
    """The split of the reported figures. `labels` are the two levels, and whether it is trusted."""
    if split is None:
        unknown = np.full((2, len(names)), np.nan)
        endless = np.full(unknown.shape, np.inf)
        return Contributions(
            names, unknown[0], unknown[1], Doubt(endless, endless, endless), *labels
        )
    (var, es), doubt = shares_of(split, known, known.centre)
    return Contributions(names, var, es, doubt, *labels)
