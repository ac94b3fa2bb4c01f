"""Pools the rounds of a run of format 1 on sampled scenarios into its VaR and ES."""

import dataclasses
import itertools
import math
from dataclasses import dataclass

import numpy as np

from mlsa_rs._legacy.format1_rounds import (
    Call,
    Pilot,
    Reading,
    Round,
    Tail,
    judge_tail,
    kink_room,
    levels,
)
from mlsa_rs._legacy.intervals import Figures
from mlsa_rs._types import Array, Json

#: A round is left out if the room to be made for it, because its threshold was far off or its
#: resolution too coarse, is more than this share of the VaR's standard error.
_TOO_FAR = 0.4
#: If the bias falls only as K^-1/2, as it does at an atom or a kink, then what the extrapolation
#: leaves is this multiple of the check: 1 / (sqrt(2) - 1).
_SLOW_DECAY = 2.42
#: A check within this many standard errors of zero is taken for chance.
_CHANCE = 2.5
#: The bias to expect for each unit by which a round's blur exceeded its plan.
_BIAS_A_BLUR = 0.2
#: A kink's room counts this much toward leaving a round out, since later ones need it too.
_KINK_REMOVED = 0.5
_NO_DENSITY = (
    "It has no density there, so the VaR has no interval of the usual kind, and the one given is "
    "only a rough guide."
)


@dataclass(frozen=True)
class Pooled:
    known: Figures
    #: The covariance before any room is made.
    covariance: Array
    density: float
    #: Relative standard errors: of the density, and of the two variances.
    density_error: float
    variance_errors: Array
    #: The density on the emptier side of the VaR, as a share of that at it.
    flank: float
    #: The cost of the rounds that count.
    cost: float

    @property
    def sighted(self) -> bool:
        """Whether the density is two standard errors from zero, so that a step may rest on it."""
        return self.density_error < 0.5


def _beyond_chance(check: Array, variance: Array) -> Array:
    return np.asarray(np.maximum(np.abs(check) - _CHANCE * np.sqrt(variance), 0))


def pool_rounds(rounds: list[Round], alpha: float, pilot: Pilot) -> Pooled | None:
    """The estimate from the rounds that were good enough, or None if they show no density."""
    pooled = _pool(rounds, alpha, pilot)
    if pooled is None:
        return None
    var = pooled.known.centre[0]
    density = pooled.density

    def room(round_: Round) -> float:
        curvature = density * (round_.threshold - var) ** 2 / (2 * min(alpha, 1 - alpha))
        shown = _beyond_chance(round_["check"], round_["check_squares"])[0] / round_.scenarios
        kink = kink_room([round_], np.ones(1), density, alpha)
        surplus = round_.resolution - round_.resolution_planned
        coarse = shown / density + _KINK_REMOVED * kink + _BIAS_A_BLUR * surplus
        return float(curvature + coarse) * round_.cost / pooled.cost

    tolerated = _TOO_FAR * math.sqrt(pooled.covariance[0, 0])
    # Rounds only get better, so a bad one takes those before it along.
    bad = [at for at, round_ in enumerate(rounds[:-1]) if room(round_) > tolerated]
    return pool_rounds(rounds[bad[-1] + 1 :], alpha, pilot) if bad else pooled


def _pool(rounds: list[Round], alpha: float, pilot: Pilot) -> Pooled | None:
    def means(name: str) -> Array:
        return np.array([round_.mean(name) for round_ in rounds])

    # Weights by cost do not depend on a round's luck, as weights by its variance would.
    costs = np.array([round_.cost for round_ in rounds])
    weights = costs / costs.sum()
    counts = np.array([[round_.scenarios] for round_ in rounds])
    thresholds, scales, resolutions = np.array(
        [(r.threshold, r.scale, r.resolution) for r in rounds]
    ).T
    densities, density_variances = np.array([round_.density for round_ in rounds]).T
    density = float(weights @ densities)
    if density <= 0:
        return None
    density_error = math.sqrt(weights**2 @ density_variances) / density
    scale = min(alpha, 1 - alpha) / density

    # What a unit of a round's mean indicator and mean hinge is in VaR and in ES.
    units = np.column_stack([np.full(len(rounds), 1 / density), scales / (1 - alpha)])
    first = means("first")
    var = float(weights @ (thresholds + (first[:, 0] - (1 - alpha)) / density))
    # The hinge at a threshold off the VaR overshoots the ES by the square of the distance.
    curvature = float(weights @ (thresholds - var) ** 2) * density / 2
    es = float(weights @ (thresholds + first[:, 1] * units[:, 1])) - curvature / (1 - alpha)

    gains = weights[:, None] * units
    variances = np.sum(gains**2 * np.maximum(means("second") - first**2, 0) / counts, axis=0)
    both = np.sum(
        gains.prod(axis=1)
        * (means("cross") - first.prod(axis=1, keepdims=True))[:, 0]
        / counts[:, 0]
    )
    covariance = np.array([[variances[0], both], [both, variances[1]]])
    relative = gains**2 / np.maximum(variances, 1e-300)
    fourth = means("fourth") - first * (
        4 * means("third") - first * (6 * means("second") - 3 * first**2)
    )
    variance_errors = np.sqrt(np.sum(relative**2 * np.maximum(fourth, 0) / counts**3, axis=0))

    # Room for a lucky variance, and for the density's noise in the variance and in the Newton step.
    # A kernel overstates a convex density, by about half its squared width.
    span = pilot.smooth_span(scale)
    blur = float(weights @ (resolutions / span) ** 2)
    room = np.sqrt(1 + variance_errors + [density_error + blur / 2, 0])
    spread = covariance * np.outer(room, room)
    spread[0, 0] += (density_error * (weights @ thresholds - var)) ** 2

    # Room for the bias: the next term of a smooth expansion, the curvature that a Newton step
    # ignores, whatever the levels' differences show beyond chance, and a kink.
    checks = gains * means("check")
    check_variances = gains**2 * means("check_squares") / counts
    shown_bias = _beyond_chance(checks.sum(axis=0), check_variances.sum(axis=0))
    smooth = 0.5 * span * float(weights @ (resolutions / span) ** 4)
    allowance = smooth + np.array([curvature / min(alpha, 1 - alpha), 0]) + _SLOW_DECAY * shown_bias
    kink = kink_room(rounds, weights, density, alpha)
    allowance[0] += kink
    known = Figures(np.array([var, es]), spread, allowance)
    flank = float(((weights / scales) @ means("flanks")).min()) / density
    return Pooled(
        known,
        covariance,
        density,
        density_error,
        variance_errors,
        flank,
        float(costs.sum()),
    )


def _pilot_verdict(pilot: Pilot) -> str:
    if pilot.constant:
        return (
            f"The loss was constant, at {pilot.var:g}, in every scenario tried. If it truly is, "
            "that is its VaR and ES, but a rarer loss cannot be ruled out."
        )
    atom = (
        "The loss has an atom at the VaR, as a constant, capped or discrete loss has: many "
        f"scenarios tie near {pilot.var:g}. {_NO_DENSITY}"
    )
    return "" if pilot.scale else atom


def _since_last_zoom(rounds: list[Round], probes: list[Round]) -> list[Round]:
    """A probe that found the density mildly off started the rounds afresh, at its resolution."""
    zooms = {probe.resolution_planned for probe in probes if probe.name.endswith(".1")}
    starts = [
        at
        for at in range(1, len(rounds))
        if rounds[at].resolution_planned in zooms - {rounds[at - 1].resolution_planned}
    ]
    return rounds[max(starts, default=0) :]


def _roughness(
    rounds: list[Round], probes: list[Round], pooled: Pooled | None, pilot: Pilot, thin: float
) -> str:
    """What the run had found at the VaR, if that ended it: "an atom" or "a gap"."""
    last = rounds[-1]
    number = int(rounds[-1].name.split()[1])
    if probes and (probe := probes[-1]).name.endswith(".1") and not probe.left:
        density = thin / probe.scale
        ratio = probe.density[0] / density
        if 0.55 < ratio < 1.6:
            ratio = probe.mean("flanks").min() / thin
            ratio = 1.0 if ratio > 0.15 else ratio
        if int(probe.name.split()[1].split(".")[0]) >> 8 == number and not 0.2 < ratio < 5:
            return "an atom" if ratio > 1 else "a gap"
    empty = sum(each.density[0] * pilot.scale < 0.02 * thin for each in rounds[-3:]) == 3
    near = thin * last.scenarios * last.resolution_planned / pilot.scale
    lost = not (pooled and pooled.sighted) and near > 400
    one_sided = pooled and len(rounds) >= 4 and pooled.flank < 0.2 - pooled.density_error
    return "a gap" if not last.left and (empty or lost or one_sided) else ""


def _had_stopped(rounds: list[Round], pooled: Pooled, tail: Tail, call: Call, thin: float) -> bool:
    wants_es = call.wants_es
    return bool(
        call.excess(pooled.known) <= 1
        and pooled.density_error <= 0.1
        and pooled.variance_errors[: 1 + wants_es].max() <= 0.2
        and thin * sum(each.scenarios for each in rounds) >= 500
        and pooled.flank >= 0.2
        and (tail.light or not wants_es)
    )


def read_rounds(entries: Json, call: Call, probed: int) -> Reading:
    """The answer in `entries`. `probed` scenarios were drawn to learn their shape."""
    if "pilot" not in entries:
        return Reading(0, 0)
    alpha = call.alpha
    pilot = Pilot(**entries["pilot"])
    thin = min(alpha, 1 - alpha)
    plans = [name for name in entries if name.startswith(("round", "probe")) and "sums" not in name]
    every = [each for name in plans if (each := Round(name, entries)).taken]
    costs = [
        entry["cost"] for entry in entries.values() if isinstance(entry, dict) and "cost" in entry
    ]
    costs += [(each.scenarios, each["payoffs"][0]) for each in every]
    n_outer, n_inner = map(int, np.sum(costs, axis=0))
    reading = Reading(n_outer + probed, n_inner, noise=pilot.noise)
    if message := _pilot_verdict(pilot):
        return dataclasses.replace(reading, known=pilot.known, finished=True, message=message)

    probes = [each for each in every if each.name.startswith("probe")]
    rounds = _since_last_zoom(list(itertools.filterfalse(probes.__contains__, every)), probes)
    if not rounds:
        return reading
    pooled = pool_rounds(rounds, alpha, pilot)
    tail = judge_tail(rounds, pilot.median)
    reading.levels = levels(rounds)
    known = pooled.known if pooled and pooled.sighted else None
    if tail.final and not tail.light and call.wants_es and not rounds[-1].left:
        reading.finished = True
        reading.message = tail.message
        known = known or pilot.known
    elif found := _roughness(rounds, probes, pooled, pilot, thin):
        centre = (known or pilot.known).centre
        allowance = pilot.known.allowance + np.abs(centre - pilot.known.centre)
        reading.finished = True
        known = dataclasses.replace(pilot.known, allowance=allowance)
        reading.message = (
            f"The loss's distribution has {found} at the VaR, near {centre[0]:.4g}, as a discrete "
            f"loss (a count, say) has atoms with gaps between them. {_NO_DENSITY}"
        )
    elif pooled and known:
        reading.finished = _had_stopped(rounds, pooled, tail, call, thin)
    if known and not tail.light and tail.gamma > 0.4 and reading.finished:
        known = dataclasses.replace(known, allowance=known.allowance + np.array([0, math.inf]))
    reading.known = known
    return reading
