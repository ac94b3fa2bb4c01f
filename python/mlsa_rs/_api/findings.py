"""One level's figures as they are reported, with their diagnostics and their split."""

import dataclasses
import math

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.state import Estimate, Split, State
from mlsa_rs._inference import checks
from mlsa_rs._inference.errors import damping
from mlsa_rs._results.contributions import Contributions, Doubt
from mlsa_rs._results.diagnostics import Check, Diagnostics, ErrorBudget, ProxyError, Shares
from mlsa_rs._results.intervals import Uncertainty, Value
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array

UNKNOWN = Uncertainty(np.full(2, np.nan), np.diag([np.inf] * 2), np.full(2, np.inf))


def reported(level: Estimate, mean: float, *, final: bool) -> Uncertainty:
    """An estimate whose intervals are infinite where a failed check leaves them no footing."""
    known, failed = level.known, {check.name for check in level.checks if not check.passed}
    blind = not final and bool(failed - set(checks.OF_THE_LOSS))
    if blind and abs(known.centre[0] - mean) < math.sqrt(known.covariance[0, 0]):
        # The run has not told the tail from the body, so its figure would be made up.
        return UNKNOWN
    unbounded = [blind, blind or checks.TAIL in failed]
    return dataclasses.replace(known, allowance=np.where(unbounded, np.inf, known.allowance))


def in_order(pairs: Array) -> Array:
    """Each level's VaR and ES, raised where noise has left them below those that they must pass."""
    raised = np.fmax.accumulate(np.fmax.accumulate(pairs, axis=0), axis=1)
    return np.where(np.isnan(pairs), np.nan, raised)


def _gap(known: Uncertainty, own: Uncertainty) -> Uncertainty:
    covariance = known.covariance + own.covariance
    return dataclasses.replace(known, centre=own.centre - known.centre, covariance=covariance)


def steered(known: Uncertainty, own: Uncertainty | None, settings: Settings) -> Array:
    """The figures, drawn toward those of the user's proxy as far as the gap looks like noise
    (method, equation 23). Their intervals stay where they are.
    """
    if own is None or not np.isfinite(known.allowance).all():
        return known.centre
    gap = own.centre - known.centre
    variance = np.maximum(np.diag(known.covariance - own.covariance), 0)
    return known.centre + damping(gap, settings.deference * variance)


def _shares(level: Estimate | None, known: Uncertainty, confidence: float) -> ErrorBudget:
    halves = known.half_widths(confidence)
    plain = dataclasses.replace(known, allowance=np.zeros(2)).half_widths(confidence)
    found = []
    for at, half in enumerate(halves.tolist()):
        if level is None or not 0 < half < math.inf:
            found.append(Shares(0.0, 0.0, float(half > 0)))
            continue
        chance = min(float(plain[at]) / half, 1)
        inner = min(float(level.noise[at] / max(known.covariance[at, at], 1e-300)), 1)
        found.append(Shares(chance * (1 - inner), chance * inner, 1 - chance))
    return ErrorBudget(*found)


def _checks(state: State, level: Estimate | None, goal: Goal, defect: str) -> tuple[Check, ...]:
    if level is None:
        detail = f"The {state.n_inner:,} payoffs so far are too few for any answer."
        return (Check(checks.SAMPLE, False, detail),)
    found = level.bearing_on(goal.target)
    if state.race and state.counted:
        detail = f"Each of the {len(state.race.mean):,} scenarios was valued."
        found.append(Check("every scenario", True, detail))
    detail = f"Nothing in the {state.requests} requests shows that the same paths come back."
    return (*found, Check("fresh paths", not defect, defect or detail))


def diagnostics(
    state: State,
    level: Estimate | None,
    known: Uncertainty,
    own: Uncertainty | None,
    goal: Goal,
    defect: str,
    settings: Settings,
) -> Diagnostics:
    """`own` holds the figures of the user's proxy, and `defect` what is wrong with the paths."""
    confidence, error = goal.confidence_level, None
    if goal.guided:
        gap = _gap(known, own) if own else UNKNOWN
        error = ProxyError(
            *map(Value.about, gap.centre.tolist(), gap.half_widths(confidence).tolist())
        )
    screened = 0.0
    if level and (answer := state.answer):
        counts = np.broadcast_to(answer.screened, len(answer.levels))
        screened = float(counts[answer.levels.index(level)]) / settings.blind_margin
    blind_spot = min(-math.log1p(-confidence) / max(screened, 1e-300), 1.0)
    # An allowance comes and goes from run to run, so it counts by half.
    steady = dataclasses.replace(known, allowance=known.allowance / 2)
    excess = float(dataclasses.replace(goal, rtol=1.0, atol=0.0).excess(steady).max())
    payoffs = math.inf if excess >= 1e100 else settings.overshoot * state.n_inner * excess**2
    least = settings.thorough_payoffs if math.isinf(goal.max_payoffs) else settings.least_budget
    return Diagnostics(
        _checks(state, level, goal, defect),
        _shares(level, known, confidence),
        blind_spot,
        error,
        payoffs,
        min(least, state.n_inner),
    )


def contributions(
    names: tuple[str, ...],
    split: Split | None,
    known: Uncertainty,
    pair: Array,
    labels: tuple[float, float, bool],
) -> Contributions:
    """The split of the reported `pair`. `labels` are the two levels, and whether it is trusted."""
    if split is None:
        unknown = np.full((2, len(names)), np.nan)
        endless = np.full(unknown.shape, np.inf)
        return Contributions(
            names, unknown[0], unknown[1], Doubt(endless, endless, endless), *labels
        )
    var, es = split.rest + np.outer(pair, split.slopes)
    sizes = np.abs(split.slopes) + 1e-100
    own, shared = np.sqrt(split.variance), np.outer(np.sqrt(np.diag(known.covariance)), sizes)
    # The two errors come of the same payoffs, so they are taken to go together.
    errors = own + shared
    with np.errstate(invalid="ignore"):
        share = np.nan_to_num(own / errors)
    freedom = 1 / np.maximum(
        share**2 / split.freedom + (1 - share) ** 2 / known.freedom[:, None], 1e-9
    )
    moved = np.nan_to_num(np.abs(pair - known.centre))
    rounding = 1e-12 * np.abs([var, es]).sum(axis=1, keepdims=True)
    allowances = np.maximum(split.allowance + np.outer(known.allowance + moved, sizes), rounding)
    return Contributions(names, var, es, Doubt(errors, allowances, freedom), *labels)
