"""Reads the rounds of a run on sampled scenarios."""

import dataclasses
import itertools
import math

import numpy as np

from mlsa_rs._formats.format1.parts import Call, Pilot, Reading
from mlsa_rs._formats.format1.pooling import Pooled, pool_rounds
from mlsa_rs._formats.format1.rounds import Round, levels
from mlsa_rs._formats.format1.tails import Tail, judge_tail
from mlsa_rs._types import Json

_NO_DENSITY = (
    "It has no density there, so the VaR has no interval of the usual kind, and the one given is "
    "only a rough guide."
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
    last, number = rounds[-1], int(rounds[-1].name.split()[1])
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


def read(entries: Json, call: Call, probed: int) -> Reading:
    """The answer in `entries`. `probed` scenarios were drawn to learn their shape."""
    if "pilot" not in entries:
        return Reading(0, 0)
    alpha, pilot = call.alpha, Pilot(**entries["pilot"])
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
    pooled, tail = pool_rounds(rounds, alpha, pilot), judge_tail(rounds, pilot.median)
    reading.levels = levels(rounds)
    known = pooled.known if pooled and pooled.sighted else None
    if tail.final and not tail.light and call.wants_es and not rounds[-1].left:
        reading.finished, reading.message, known = True, tail.message, known or pilot.known
    elif found := _roughness(rounds, probes, pooled, pilot, thin):
        centre = (known or pilot.known).centre
        allowance = pilot.known.allowance + np.abs(centre - pilot.known.centre)
        reading.finished, known = True, dataclasses.replace(pilot.known, allowance=allowance)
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
