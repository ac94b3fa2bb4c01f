"""Chooses the picks that get a deeper valuation (method, equation 17)."""

import math

import numpy as np
from scipy.special import expit, ndtr

from mlsa_rs._design.allocation import even, systematic, water_fill
from mlsa_rs._design.design import Design
from mlsa_rs._estimator.state import FollowUps, Picks
from mlsa_rs._inference import belief as working
from mlsa_rs._inference.kernel import FINEST
from mlsa_rs._types import Array, Indices


def _suspicion(design: Design, guess: Array, mean: Array, noise: Array) -> Array:
    """The stakes of a pick if the proxy is quite wrong about it, times the chance of that."""
    var, scatter = design.pairs[0, 0], design.scatter**2
    broad = (var - guess) ** 2 + design.scales[0] ** 2 + 4 * scatter
    near, far = scatter + noise, broad + noise
    prior = design.tails[0] * (design.settings.doubt + 10 * design.belief.missed)
    odds = math.log(prior) + np.log(near / far) / 2
    wrong = expit(odds + (mean - guess) ** 2 * (1 / near - 1 / far) / 2)
    centres, doubts = working.forecast(guess, broad, mean, noise)
    beyond = ndtr((centres - var) / np.sqrt(doubts + design.kernels[0].bandwidth ** 2))
    return np.asarray(wrong * beyond * (guess < var) * design.surprise)


def _sizes(design: Design, picks: Picks, rows: Indices) -> tuple[Array, Array, Array]:
    """Each waiting pick's forecast, the paths that it needs, and its best relative chance."""
    belief, guess, mean = design.belief, picks.guess[rows], picks.known_mean[rows]
    noise = np.maximum(belief.noise_of(guess), design.noise[0] / 4) / picks.known_paths[rows]
    noise += FINEST**2
    centres, doubts = working.forecast(guess, design.scatter**2, mean, noise)
    deep = design.deep_paths(centres)
    density = picks.intensities[rows, picks.stage[rows[0]] :].sum(axis=1)
    stakes = design.stakes(guess, centres, doubts), _suspicion(design, guess, mean, noise)
    sizes, suspects = (np.sqrt(each / deep) / density for each in stakes)
    most = (design.settings.suspects + belief.missed) * (deep @ sizes)
    sizes = np.hypot(sizes, suspects * min(most / max(deep @ suspects, 1e-300), 1))
    return centres, deep, sizes / max(sizes.max(), 1e-300) + 1e-100


def _contradictions(design: Design, picks: Picks, rows: Indices) -> Array:
    """1 for each pick that both of its lines put in the tail, far above where the proxy has it."""
    guess, mean, paths = picks.guess[rows], picks.known_mean[rows], picks.known_paths[rows]
    own, usual = picks.first_noise[rows] / paths, design.belief.noise_of(guess) / paths
    far = working.outliers(mean - guess, design.scatter**2, own / 4, usual)
    return np.asarray(far & (guess < design.pairs[0, 0]) & (mean > design.pairs[0, 0]), np.float64)


def follow_ups(design: Design, picks: Picks, rng: np.random.Generator) -> FollowUps:
    """Follow-ups of the waiting picks that spend the slot's payoffs."""
    settings, rows, budget = design.settings, design.state.waiting, design.slot.follow_up
    centres, deep, sizes = _sizes(design, picks, rows)
    # Payoffs beyond what it takes to follow up all that matter go to depth.
    matter = float(deep @ np.minimum(3 * sizes * sizes.sum() / (sizes @ sizes), 1))
    depth = max(budget / matter, 1)
    typical = min(depth * design.deep_paths(design.pairs[:, 0]).min(), budget / 2)
    each = even(typical / settings.replicates)
    if not design.belief.noise.any():
        # Equal lines may come of one fixed set of paths, which another number of paths gives away.
        each = max(each, min(design.state.stages[-1].paths // 2 + 2, even(budget / 8)))
    most = max(min(8 * settings.replicates, budget // (4 * each)), 2)
    lines = np.clip(np.rint(depth * deep / each), 2, most)
    chances = water_fill(sizes, lines * each, budget, 1.0)
    sure = _contradictions(design, picks, rows)
    sure *= min(settings.contradictions * budget / max(sure @ lines * each, 1), 2)
    floored = np.maximum(np.maximum(chances, sure), settings.least_chance * chances.mean())
    chances = water_fill(floored, lines * each, budget, 1.0)
    chosen = systematic(chances, np.argsort(centres), rng)
    kept = min(len(chosen), budget // (2 * each))
    chances, chosen = chances * (kept / max(len(chosen), 1) or 1), chosen[:kept]
    # What the rounding leaves, or lacks, is shared out by whole lines.
    spare = lines[chosen] - 2.0 + 1e-3
    extra = np.rint(np.cumsum(spare) / max(spare.sum(), 1e-9) * (budget // each - 2 * kept))
    shared = 2 + np.diff(extra, prepend=0).astype(np.intp)
    bandwidths = design.depths[0] / (math.sqrt(depth) if design.size else 1)
    return FollowUps(chances, rows[chosen], shared, each, bandwidths)
