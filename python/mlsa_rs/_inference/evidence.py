"""What the picks say at one risk level: their weights, the blur, and the correction."""

import math
from dataclasses import dataclass

import numpy as np

from mlsa_rs._estimator.state import Belief, Picks, State
from mlsa_rs._inference import belief as working
from mlsa_rs._inference import correction, weights
from mlsa_rs._inference.correction import Correction, Error, Looks
from mlsa_rs._inference.kernel import FINEST, Kernel, model_pair, smooth_span
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array


def first_looks(picks: Picks, state: State, belief: Belief, centres: Array, var: float) -> Looks:
    paths = weights.first_paths(picks, state.stages)
    noise = float(belief.noise_of(np.array(var)))
    return Looks(
        np.arange(len(picks)),
        weights.first_weights(picks, state.stages, noise, belief.scatter),
        weights.inclusions(picks),
        picks.guess,
        picks.first,
        picks.first_noise / paths,
        belief.noise_of(centres) / paths,
    )


def _follow_ups(
    state: State,
    belief: Belief,
    looks: Looks,
    centres: Array,
    level: int,
    tail: float,
    var: float,
    settings: Settings,
) -> tuple[Looks, float, bool, float]:
    """The follow-ups that count, the bandwidth, whether it is resolved, and their noise."""
    picks = state.picks
    assert picks is not None
    paths, count = np.maximum(picks.second_paths, 1), len(state.stages)
    usual = belief.noise_of(centres) / paths
    planned = [stage.bandwidths[level] for stage in state.stages if stage.bandwidths is not None]
    widest = settings.widest * smooth_span(belief.law, tail, math.sqrt(belief.scatter)) + FINEST
    bandwidth, resolved, variances = widest, False, np.full(count, np.inf)
    latest = math.inf
    if planned and picks.second_paths.any():
        near = (picks.second_paths > 0) / (1 + ((centres - var) / planned[-1]) ** 2) ** 2
        total = np.bincount(picks.stage, near, count)
        np.divide(np.bincount(picks.stage, near * usual, count), total, variances, where=total > 0)
        census = near @ (looks.inclusions * picks.chance) > settings.census * near.sum()
        latest = float(variances[np.isfinite(variances)][-1])
        needed = math.sqrt(latest / settings.noise_share)
        if resolved := needed <= widest or census:
            bandwidth = max(min(planned[-1], widest), needed, FINEST)
            variances[variances > settings.most_noise_share * bandwidth**2] = np.inf
    weight = weights.second_weights(picks, belief.scatter + variances)
    rows = np.flatnonzero(weight)
    whole = Looks(
        looks.rows,
        weight,
        looks.inclusions * picks.chance,
        picks.guess,
        picks.second,
        picks.second_noise / paths,
        usual,
    )
    return Looks._make(column[rows] for column in whole), bandwidth, resolved, math.sqrt(latest)


@dataclass(frozen=True, eq=False)
class Evidence:
    belief: Belief
    tail: float
    #: The probability of a scenario near the VaR, which is zero unless they are a given set.
    grain: float
    #: The working model's VaR and ES.
    pair: Array
    looks: Looks
    deep: Looks
    #: The correction at the bandwidth, and at twice that.
    fine: Correction
    wide: Correction
    error: Error
    #: The standard error of the latest follow-ups near the VaR.
    blur: float


def gather(state: State, level: int, tail: float, settings: Settings) -> Evidence:
    """The evidence on the VaR with this `tail`, at the blur that was planned for `level`."""
    picks, belief = state.picks, state.belief
    assert picks is not None
    assert belief is not None
    law, scatter = belief.law, math.sqrt(belief.scatter)
    pair = model_pair(law, tail, scatter)
    centres, doubts = working.expected(picks, belief)
    looks = first_looks(picks, state, belief, centres, pair[0])
    deep, width, resolved, blur = _follow_ups(
        state, belief, looks, centres, level, tail, pair[0], settings
    )
    kernels = (Kernel.of(law, pair, scatter, each, resolved) for each in (width, 2 * width))
    fine, wide = (
        correction.correct(each, looks, deep, picks.chance[deep.rows]) for each in kernels
    )
    error = correction.error(fine, looks, deep, centres[deep.rows], doubts[deep.rows])
    near = looks.weights / (1 + ((picks.guess - pair[0]) / width) ** 2) ** 2 + 1e-300
    grain = law.grain or float(np.average(picks.masses, weights=near))
    return Evidence(belief, tail, grain, pair, looks, deep, fine, wide, error, blur)
