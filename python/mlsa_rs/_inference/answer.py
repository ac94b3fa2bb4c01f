"""The answer from the picks that are held, and its pooling with earlier answers."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.state import Answer, Estimate, State
from mlsa_rs._inference import belief as working
from mlsa_rs._inference import checks, errors, weights
from mlsa_rs._inference.evidence import Evidence, first_looks, gather
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array


def estimate_of(
    state: State,
    evidence: Evidence,
    fit_variance: Callable[[Array], float],
    goal: Goal,
    settings: Settings,
) -> Estimate:
    found = errors.budget(evidence, fit_variance, settings)
    unit, kernel = state.unit, evidence.fine.kernel
    known = Uncertainty(
        state.origin + unit * found.centre,
        unit**2 * (found.inner + found.outer),
        unit * found.allowance,
        found.freedom,
    )
    return Estimate(
        known,
        unit * evidence.belief.law.scale(evidence.tail, kernel.scatter),
        unit * kernel.bandwidth,
        unit**2 * np.diag(found.outer),
        unit**2 * found.noise,
        unit**2 * found.bends,
        unit * found.shown,
        checks.run(state, goal, evidence, found.centre[0], found.steepness, settings),
    )


def assess(
    state: State,
    fit_variance: Callable[[Array], float],
    goal: Goal,
    size: int | None,
    settings: Settings,
) -> Answer:
    """The answer from the picks that are held."""
    picks, belief = state.picks, state.belief
    assert picks is not None
    assert belief is not None
    levels = tuple(
        estimate_of(state, gather(state, at, 1 - alpha, settings), fit_variance, goal, settings)
        for at, alpha in enumerate(goal.alphas)
    )

    looks = first_looks(picks, state, belief, picks.guess, belief.law.mean)
    residuals = looks.mean - looks.guess
    shift = float(np.average(residuals, weights=looks.weights))
    squares = (1 - looks.inclusions) * (residuals - shift) ** 2 + looks.inclusions * looks.usual
    variance = (
        float(looks.weights**2 @ squares) + (size is None) * belief.law.variance / belief.law.count
    )

    var, scales = np.array([[at.known.centre[0] - state.origin, at.scale] for at in levels]).T
    needed = working.clearing_paths(belief, var / state.unit, scales / state.unit, settings)
    screened = sum(
        stage.share
        * min(stage.intensity.table.min(), size or math.inf)
        * np.minimum(stage.paths / np.maximum(needed, 1), 1) ** 2
        for stage in state.stages
        if stage.bandwidths is not None
    )
    payoffs = float(weights.first_paths(picks, state.stages).sum() + picks.second_paths.sum())
    mean = state.origin + state.unit * (belief.law.mean + shift)
    return Answer(levels, mean, state.unit**2 * variance, payoffs, screened)


def pooled(earlier: Answer | None, latest: Answer) -> Answer:
    """Two independent answers as one, each weighted by its payoffs, which no luck decides."""
    if earlier is None:
        return latest
    total = earlier.payoffs + latest.payoffs
    a, b = earlier.payoffs / total, latest.payoffs / total

    def both(old: Estimate, new: Estimate) -> Estimate:
        covariances = a**2 * old.known.covariance, b**2 * new.known.covariance
        parts = np.array([np.diag(each) for each in covariances])
        parts = parts / np.maximum(parts.sum(axis=0), 1e-300)
        spread = parts[0] ** 2 / old.known.freedom + parts[1] ** 2 / new.known.freedom
        known = Uncertainty(
            a * old.known.centre + b * new.known.centre,
            covariances[0] + covariances[1],
            a * old.known.allowance + b * new.known.allowance,
            1 / np.maximum(spread, 1e-9),
        )
        outer, noise = a**2 * old.outer + b**2 * new.outer, a**2 * old.noise + b**2 * new.noise
        return dataclasses.replace(new, known=known, outer=outer, noise=noise)

    # A checkpoint of format 1 knows nothing of the mean.
    c = a if math.isfinite(earlier.mean_variance) else 0.0
    return Answer(
        tuple(map(both, earlier.levels, latest.levels)),
        c * earlier.mean + (1 - c) * latest.mean,
        (c and c**2 * earlier.mean_variance) + (1 - c) ** 2 * latest.mean_variance,
        total,
        earlier.screened + latest.screened,
    )
