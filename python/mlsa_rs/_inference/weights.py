"""The weights that make the picks stand for all scenarios (method, equation 5)."""

from collections.abc import Sequence

import numpy as np

from mlsa_rs._estimator.state import Picks, Stage
from mlsa_rs._types import Array, Indices


def balance(intensities: Array, stage: Indices, precisions: Array) -> Array:
    """Veach's balance heuristic: each stage answers for a scenario as far as it informs there."""
    return np.asarray(precisions[stage] / np.maximum(intensities @ precisions, 1e-300))


def _own_intensities(picks: Picks) -> Array:
    return picks.intensities[np.arange(len(picks)), picks.stage]


def first_paths(picks: Picks, stages: Sequence[Stage]) -> Array:
    return np.array([stage.paths for stage in stages], dtype=np.float64)[picks.stage]


def first_weights(picks: Picks, stages: Sequence[Stage], noise: float, scatter: float) -> Array:
    """The weight of each first look, given the variances of a payoff and of the scatter."""
    precisions = 1 / np.array([scatter + noise / stage.paths + 1e-200 for stage in stages])
    return balance(picks.intensities, picks.stage, precisions / precisions.max())


def second_weights(picks: Picks, variances: Array) -> Array:
    """The weight of each follow-up, given each stage's variance of one. Infinity leaves one out."""
    count = len(variances)
    # A stage's chance of a follow-up counts where its picks are dense, which is near the tail.
    own = _own_intensities(picks)
    chances, total = (np.bincount(picks.stage, each, count) for each in (own * picks.chance, own))
    precisions = chances / np.maximum(total, 1e-300) / (variances + 1e-200)
    if not precisions.any():
        return np.zeros(len(picks))
    weights = balance(picks.intensities, picks.stage, precisions / precisions.max())
    return np.where(picks.second_paths > 0, weights / np.maximum(picks.chance, 1e-300), 0)


def inclusions(picks: Picks) -> Array:
    """Each pick's chance of having been picked by its stage, which is zero if it was sampled."""
    return np.minimum(_own_intensities(picks) * picks.masses, 1)
