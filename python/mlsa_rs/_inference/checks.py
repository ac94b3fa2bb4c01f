"""The tests behind `trusted`. A failed one's detail says what is wrong, and what to do."""

import math

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.state import LIGHT_TAIL, State
from mlsa_rs._inference.correction import Correction, Looks
from mlsa_rs._inference.evidence import Evidence
from mlsa_rs._inference.kernel import smooth_span
from mlsa_rs._measures.law import Law, curves
from mlsa_rs._measures.tails import tail_index
from mlsa_rs._results.diagnostics import Check
from mlsa_rs._settings import Settings

#: The checks that a larger budget mends, and those that speak of the loss itself.
SAMPLE, EVENTS, RESOLUTION = "scenarios at the VaR", "rare payoffs", "inner noise"
CONSTANT, DENSITY, TAIL = "varying loss", "density at the VaR", LIGHT_TAIL
OF_THE_LOSS = (CONSTANT, DENSITY, TAIL)
#: At an atom the blur shrinks to nothing, so ties are sought this far, in the pilot's unit.
_TIE_REACH = 1e-3


def _varying(state: State) -> Check:
    assert state.picks is not None
    picks = state.picks
    if (span := np.ptp(np.append(picks.first, picks.second[picks.second_paths > 0]))) > 1e-12:
        return Check(CONSTANT, True, f"The valuations differ by up to {state.unit * span:.3g}.")
    return Check(
        CONSTANT,
        False,
        f"The loss was constant, at {state.origin + state.unit * picks.first[0]:g}, in every "
        "scenario tried. If it truly is, that is its VaR and ES, but a rarer loss cannot be ruled "
        "out.",
    )


def repeated_paths(state: State) -> str:
    """What is wrong if a scenario's lines agree within a request, but not between requests."""
    picks = state.picks
    if picks is None or max(picks.first_noise.max(), picks.second_noise.max()) > 1e-18:
        return ""
    if not (np.abs(picks.second - picks.first)[picks.second_paths > 0] > 1e-7).any():
        return ""
    return (
        "Lines of one scenario came back equal though their seeds differ, and changed with the "
        "number of paths or the round. So the engine uses the same paths for every line, and their "
        "error never averages out. Draw each line's paths from its own seed, or from the rng; with "
        "a fixed file of paths, use that to choose rows of the file at random."
    )


def _sample(found: Correction, deep: Looks, settings: Settings) -> Check:
    slopes = found.kernel.control(deep.guess).slopes
    near = slopes / np.maximum(slopes.max(axis=1, keepdims=True, initial=0), 1e-300)
    # In a given set, a scenario that was sure to be valued leaves nothing to chance.
    count = float(np.minimum(near @ (1 / (1.001 - deep.inclusions)), 1e6).min())
    passed = count >= settings.least_effective
    return Check(
        SAMPLE,
        passed,
        f"In effect {count:,.0f} scenarios near the VaR were valued in depth"
        + ("." if passed else f", and it takes {settings.least_effective:g}."),
    )


def _events(count: float, settings: Settings) -> Check:
    passed = count >= settings.least_events
    return Check(
        EVENTS,
        passed,
        f"The error is measured on {min(count, 1e6):,.0f} valuations in effect"
        + ("." if passed else ": large payoffs or losses are too rare to show their variance."),
    )


def _resolution(bandwidth: float, scale: float, near: float, settings: Settings) -> Check:
    if bandwidth <= settings.coarsest * scale:
        return Check(
            RESOLUTION,
            True,
            f"The noise left in a deep valuation is {bandwidth / max(scale, 1e-300):.2g} of the "
            f"tail's width, and may be up to {settings.coarsest:g}.",
        )
    return Check(
        RESOLUTION,
        False,
        f"The inner noise is too large for so few payoffs to tell losses near {near:.4g} apart.",
    )


def _density(steepness: float, ties: int, near: float, settings: Settings) -> Check:
    atom = ties >= settings.most_ties
    if not atom and steepness <= settings.gap_steepness:
        return Check(
            DENSITY,
            True,
            f"The quantiles at the VaR are {steepness:.2g} times as steep as around it. A gap "
            f"would show as more than {settings.gap_steepness:g}, and an atom as equal losses.",
        )
    return Check(
        DENSITY,
        False,
        f"The loss's distribution has {'an atom' if atom else 'a gap'} at the VaR, near "
        f"{near:.4g}, as a capped or discrete loss (a count, say) has atoms with gaps between. It "
        "has no density there, so the VaR has no interval of the usual kind. Draw a set of "
        "scenarios and pass it as given, which needs none.",
    )


def _ties(looks: Looks, var: float, bandwidth: float) -> int:
    """The most picks at the VaR that have one exact loss."""
    reach = max(2 * bandwidth, _TIE_REACH)
    exact = (np.abs(looks.mean - var) < reach) & (looks.usual < (reach / 2000) ** 2)
    return int(np.unique(looks.mean[exact], return_counts=True)[1].max(initial=0))


def _tail(law: Law, deep: Looks, tail: float, var: float, blur: float, settings: Settings) -> Check:
    """The proxy's tail must be shown light, and the valued losses' must not be shown heavy."""
    limit = settings.light_tail
    gamma, error = tail_index(law, tail, law.count * tail, limit)
    # A proxy that explains nothing of the tail says nothing of its weight.
    heavy = gamma + 2 * error > limit and law.scale(tail) > blur and math.isfinite(error)
    beyond = deep.weights[deep.mean > var]
    if not heavy and len(beyond):
        rest = max(1 - deep.weights.sum(), 0)
        valued = Law.of_points(
            np.append(deep.mean, law.quantile(0.5)), np.append(deep.weights, rest)
        )
        own, error = tail_index(valued, tail, len(beyond), limit)
        if heavy := own - error > limit:
            gamma = own
    if not heavy:
        return Check(
            TAIL, True, f"The tail's index is {gamma:.2g}; below 0.5 the ES has a variance."
        )
    return Check(
        TAIL,
        False,
        f"The tail is too heavy for the ES to have {'a mean' if gamma > 0.9 else 'a variance'}: it "
        f"falls like a power, x^-{1 / gamma:.2g}. No interval for the ES can be trusted; "
        "target='var' still works.",
    )


def run(
    state: State, goal: Goal, evidence: Evidence, var: float, steepness: float, settings: Settings
) -> tuple[Check, ...]:
    """Every check of one level. A given set needs no density and no light tail."""
    found, deep, tail = evidence.fine, evidence.deep, evidence.tail
    events = evidence.error.events
    assert state.belief is not None
    law, kernel, near = state.belief.law, found.kernel, state.origin + state.unit * var
    # A tail with no width of its own, as under a cap, is still seen beside the rest of the law.
    height = settings.flat_tail * (evidence.pair[0] - law.quantile(0.5))
    blur, span = evidence.blur, max(smooth_span(law, tail, kernel.scatter), height)
    common = _sample(found, deep, settings), _events(events[goal.wanted > 0].min(), settings)
    if evidence.grain:
        # Ties leave no scale, and need none once most of the tied scenarios are valued.
        share = (
            np.average(
                deep.inclusions,
                weights=deep.weights * curves(deep.mean - var, kernel.bandwidth).density + 1e-300,
            )
            if len(deep.rows)
            else 0
        )
        spread = (
            math.inf
            if share > settings.census
            else math.sqrt(law.variance + state.belief.scatter) / 4
        )
        return *common, _resolution(blur, max(span, spread), near, settings)
    resolution = _resolution(blur, span, near, settings)
    return (
        _varying(state),
        _tail(law, deep, tail, var, kernel.scatter, settings),
        _density(
            steepness * resolution.passed,
            _ties(evidence.looks, var, kernel.bandwidth),
            near,
            settings,
        ),
        resolution,
        *common,
    )
