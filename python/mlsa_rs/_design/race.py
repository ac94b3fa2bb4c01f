"""The end game on a given set: every scenario is valued until it is clearly placed.

It takes over once that is affordable, and needs no proxy, no density and no distinct losses
(method, equations 18 and 19).
"""

import dataclasses
import math

import numpy as np
from scipy.special import ndtri

from mlsa_rs._design.goal import Goal
from mlsa_rs._estimator.record import counted
from mlsa_rs._estimator.state import Answer, Estimate, Race, Request, State
from mlsa_rs._inference import belief as working
from mlsa_rs._measures.law import Law, curves
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array

#: The means in a visit, and the paths of a scenario's first one.
_LINES = 4
_FIRST_PATHS = 16
#: A scenario's variance is pooled with this many degrees of freedom of the others'.
_BORROWED = 4
#: With this many paths, a scenario is taken to be about as noisy as those at the VaR.
_SETTLED = 256


def _precision(level: Estimate, goal: Goal) -> float:
    """The wider half-width. An answer that cannot be trusted is no finer than its blur."""
    half = float(level.known.half_widths(0.95).max())
    return max(half, 4 * level.bandwidth, 4 * half) if level.failed(goal.target) else half


def affordable(state: State, goal: Goal, size: int, settings: Settings) -> bool:
    """Whether a race would soon be as precise as the proxy is, or will be on this budget."""
    belief, answer = state.belief, state.own
    if belief is None or answer is None or state.stale or math.isfinite(goal.max_requests):
        return False
    if size * goal.parts > 4 * settings.part_numbers:
        return False
    left = min(goal.max_payoffs, goal.max_cost - size) - state.n_inner
    funds = min(settings.race_funds * state.n_inner, left) if goal.has_tolerance else left / 2
    shrink = 1 if goal.has_tolerance else math.sqrt(state.n_inner / (state.n_inner + left))
    nodes = math.sqrt(belief.scatter) * ndtri((np.arange(50) + 0.5) / 50)
    cost = 0.0
    for level in answer.levels:
        var = (level.known.centre[0] - state.origin) / state.unit
        width = shrink * _precision(level, goal) / state.unit + 1e-100
        distances = np.maximum(np.abs(belief.law.values[:, None] + nodes - var), width)
        paths = (
            belief.noise_of(belief.law.values)[:, None] * (settings.race_clearance / distances) ** 2
        )
        beyond = float(belief.law.masses @ np.maximum(paths - _FIRST_PATHS, 0).mean(axis=1))
        cost += max(size, belief.law.count) * beyond
    cost += size * _FIRST_PATHS
    return cost <= funds


def start(state: State, goal: Goal, masses: Array) -> Race:
    """A race that begins from all that the picks have shown, unless it needs their parts too."""
    bank, picks = np.zeros((4, len(masses))), state.picks
    assert state.own is not None
    if picks is not None and not goal.parts:
        pooled = working.by_scenario(picks, state.stages)
        freedom = np.maximum(picks.second_lines, 1)
        scatter = picks.first_noise + (freedom - 1) * picks.second_noise
        sums = [np.bincount(pooled.place, each) for each in (scatter, freedom)]
        bank[:, picks.ids[pooled.row]] = [pooled.paths, pooled.mean, *sums]
    width = min(_precision(level, goal) for level in state.own.levels)
    parts = np.zeros((2, len(masses), goal.parts)) if goal.parts else None
    return Race(masses, bank[0], bank[1], bank[2], bank[3], max(width / state.unit, 1e-12), parts)


def _variances(race: Race, var: float) -> Array:
    """One payoff's. A rare payoff shows no noise at first, so none is believed quiet too soon."""
    closest = np.argsort(np.abs(race.mean - var), kind="stable")[: max(len(race.mean) // 100, 8)]
    near = race.scatter[closest].sum() / max(race.freedom[closest].sum(), 1)
    overall = race.scatter.sum() / max(race.freedom.sum(), 1)
    prior = near + max(overall - near, 0) * _SETTLED / (_SETTLED + race.paths)
    return np.asarray(
        np.maximum((race.scatter + _BORROWED * prior) / (race.freedom + _BORROWED), prior)
    )


def errors(race: Race, var: float) -> Array:
    """The standard error of each mean."""
    return np.sqrt(_variances(race, var) / race.paths)


def _quantile(values: Array, masses: Array, tail: float) -> float:
    return Law.of_points(values, masses).quantile(tail)


def _needs(race: Race, goal: Goal, settings: Settings) -> Array:
    """The paths that place each scenario, or know it to the resolution, and that the ES takes."""
    needs = np.full(len(race.mean), float(_FIRST_PATHS))
    for alpha in goal.alphas if race.paths.all() else ():
        var = _quantile(race.mean, race.masses, 1 - alpha)
        variances, gaps = _variances(race, var), race.mean - var
        placing = (settings.race_clearance / np.maximum(np.abs(gaps), race.resolution)) ** 2
        summing = (
            goal.wanted[1] * (gaps >= 0) * (3 / race.resolution) ** 2 * race.masses / (1 - alpha)
        )
        placing *= race.masses > 0
        needs = np.maximum(needs, variances * np.maximum(placing, summing))
    return needs


def ask(state: State, race: Race, goal: Goal, settings: Settings) -> Request | None:
    """More paths for those that lack them, at the first resolution at which some do."""
    left = min(goal.max_payoffs, goal.max_cost - state.n_outer) - state.n_inner
    for _ in range(200):
        lacking = _needs(race, goal, settings) - race.paths
        rows = np.flatnonzero(lacking > race.paths / 4)
        if lacking[rows].sum() > race.paths.sum() / 20 or not race.paths.all():
            break
        race = dataclasses.replace(race, resolution=race.resolution / settings.race_step)
    added = np.minimum(lacking[rows], np.maximum(3 * race.paths[rows], _FIRST_PATHS))
    # Near the limit, rounding must go down.
    added *= min(left / max(1.42 * added.sum(), 1), 1)
    # Powers of two keep the calls few.
    paths = (2 ** np.rint(np.log2(np.clip(added / _LINES, 2, 2.0**42)))).astype(np.intp)
    order = np.argsort(paths, kind="stable")
    order = order[np.cumsum(_LINES * paths[order]) <= left]
    if not len(order) or left < state.n_inner / 200:
        return None
    ids, paths = np.repeat(rows[order], _LINES), np.repeat(paths[order], _LINES)
    return Request.empty(state.requests).extended(ids, paths, race=race)


def bounds(means: Array, masses: Array, errors: Array, tail: float) -> tuple[float, float, float]:
    """Bounds on the VaR that hold at 95% whatever the ties, and the errors that they lie out."""
    var = _quantile(means, masses, tail)
    close = int(np.sum(np.abs(means - var) <= 3 * errors))
    z = float(-ndtri(0.025 / max(close, 1)))
    low, high = (_quantile(means + side * errors, masses, tail) for side in (-z, z))
    return low, high, z


def lift(race: Race, var: float, errors: Array, tail: float, most: float = math.inf) -> float:
    """What noise may add to the ES: where it crosses the VaR, which adds at `most` that much, and
    where a mean was left alone for being high.
    """
    gaps = race.mean - var
    crossing = race.masses @ curves(-np.abs(gaps), errors + 1e-200).excess / tail
    stopped = errors**2 / np.maximum(gaps, 2 * errors + 1e-200)
    return min(float(crossing), most) + float(
        np.average(stopped, weights=race.masses * (gaps >= 0))
    )


def _estimate(state: State, race: Race, tail: float) -> Estimate:
    law = Law.of_points(race.mean, race.masses)
    var = law.quantile(tail)
    each, beyond = errors(race, var), race.masses * (race.mean >= var)
    low, high, z = bounds(race.mean, race.masses, each, tail)
    error = (high - low) / (2 * z)
    lifted = lift(race, var, each, tail, z * error)
    es_variance = float(np.average(race.masses * each**2, weights=beyond)) / tail
    es = law.shortfall(tail, var) - lifted / 2
    centre = np.array([(low + high) / 2, max((low + high) / 2, es)])
    known = Uncertainty(
        state.origin + state.unit * centre,
        state.unit**2 * np.diag([error**2, es_variance]),
        state.unit * np.array([(z - 1.645) * error, lifted / 2 + centre[1] - es]),
    )
    return Estimate(known, state.unit * law.scale(tail), noise=np.diag(known.covariance))


def _merged(mean: Array, scatter: Array, paths: Array, lines: Array, each: Array) -> Array:
    """A mean and a scatter of some `paths`, with `lines` (on axis 1) of `each` paths more."""
    added, gaps = _LINES * each, lines.mean(axis=1) - mean
    share = added / (paths + added)
    more = added * lines.var(axis=1) + gaps**2 * paths * share
    return np.array([mean + gaps * share, scatter + more])


def tell(
    state: State, request: Request, race: Race, means: Array, parts: Array | None, goal: Goal
) -> State:
    """Pool the visits that came back whole, and answer once every scenario has had one."""
    spent = int(request.paths[~np.isnan(means)].sum())
    lines = ((means - state.origin) / state.unit).reshape(-1, _LINES)
    done = ~np.isnan(lines).any(axis=1)
    rows, each = request.ids[::_LINES][done], request.paths[::_LINES][done].astype(np.float64)
    paths, mean, scatter, freedom = (
        getattr(race, name).copy() for name in ("paths", "mean", "scatter", "freedom")
    )
    mean[rows], scatter[rows] = _merged(mean[rows], scatter[rows], paths[rows], lines[done], each)
    if (held := race.parts) is not None and parts is not None:
        split = ((parts - state.origin / goal.parts) / state.unit).reshape(-1, _LINES, goal.parts)
        held = held.copy()
        so_far = held[0, rows], held[1, rows], paths[rows, None]
        held[:, rows] = _merged(*so_far, split[done], each[:, None])
    freedom[rows] += _LINES - (paths[rows] == 0)
    paths[rows] += _LINES * each
    race = Race(race.masses, paths, mean, scatter, freedom, race.resolution, held)
    depths = counted(0 * state.depths, paths[paths > 0])
    state = dataclasses.replace(
        state, race=race, depths=depths, requests=state.requests + 1, n_inner=state.n_inner + spent
    )
    if not paths.all():
        return state
    levels = tuple(_estimate(state, race, 1 - alpha) for alpha in goal.alphas)
    variance = float(race.masses**2 @ errors(race, float(np.median(mean))) ** 2)
    answer = Answer(
        levels,
        state.origin + state.unit * float(race.masses @ mean),
        state.unit**2 * variance,
        paths.sum(),
        math.inf,
    )
    # Until the race has caught up, the proxy's answer stands if it could be trusted.
    if (before := state.answer) and not any(level.failed(goal.target) for level in before.levels):
        widths = [
            sum(goal.wanted @ each.known.half_widths(0.95) for each in it.levels)
            for it in (before, answer)
        ]
        if widths[0] < widths[1] and before.levels[0].checks:
            return state
    return state.answered(answer, goal.confidence_level)
