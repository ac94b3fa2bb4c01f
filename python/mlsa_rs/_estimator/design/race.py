"""The end game on a given set: every scenario is valued until it is clearly placed.

It takes over once that is affordable, and needs no proxy.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from mlsa_rs._estimator.design import schedule
from mlsa_rs._estimator.design.goal import Goal, Progress
from mlsa_rs._estimator.design.plan import Plan
from mlsa_rs._estimator.design.request import Request
from mlsa_rs._inference import census
from mlsa_rs._inference.sample import Looks
from mlsa_rs._stats.order import order_variance
from mlsa_rs._types import Array, Indices

#: The lines of a visit, and the paths of a scenario's first one.
_LINES, _FIRST_PATHS = 4, 16
#: A scenario this many standard errors from the VaR is on its side of it.
_CLEARANCE = 3.5
#: Its bounds and its detours cost this multiple of what knowing the losses would.
_OVERHEAD = 3.0
#: A request multiplies the payoffs so far by a factor between these, unless requests are few.
_LEAST_GROWTH, _GROWTH = 1.1, 1.5
#: The fewest requests in which a race can do its work.
_LEAST_REQUESTS = 3
#: The cost of a race is averaged over so many quantiles of the misfit.
_MISFIT_POINTS = 50
#: A scenario gets a visit if it lacks more than one part in so many of the paths that it has.
_WORTH_A_VISIT = 4
#: So many halvings find the resolution that the funds allow to within a thousandth.
_BISECTIONS = 16
#: A request that would take this share of what is left takes it all.
_LAST_SHARE = 0.8
#: A race ends when less than one part in so many of its payoffs is left.
_NEGLIGIBLE = 200
#: The paths of a line stay far below those at which their sums would overflow.
_MOST_PATHS = 2.0**41
#: At a resolution of so many deviations of a payoff, no scenario needs more paths.
_COARSEST = 4
#: Visits that take less than one part in so many of the funds are not worth a request.
_WORTH_A_REQUEST = 4


def payoffs_left(progress: Progress, goal: Goal) -> float:
    return min(goal.max_payoffs, goal.max_cost - progress.n_outer) - progress.n_inner


def _first_paths(goal: Goal) -> int:
    return max(_FIRST_PATHS, _LINES * goal.paths)


def _precisions(plan: Plan, progress: Progress) -> Array:
    """The half-width that the proxy gives at each level: by now, or else on the whole budget."""
    if (reached := plan.aim.race_standard(plan.answer)) is not None:
        return np.asarray(reached / plan.sample.unit)
    whole = progress.n_inner + payoffs_left(progress, plan.goal)
    variances = plan.errors**2 * plan.slot.horizon / whole
    for at, (model, h) in enumerate(zip(plan.models, plan.depths[0], strict=True)):
        density = model.tail / model.scale
        hidden_sd = min(math.sqrt(model.likely_misfit_var), h)
        variances[at] += order_variance(model.law.count, density, model.tail, hidden_sd)[0]
    return np.asarray(2 * np.sqrt(variances))


def ends_a_stall(progress: Progress, goal: Goal, size: int) -> bool:
    """Whether the intervals no longer narrow, and a race can take over. It needs no smooth law."""
    first = size * _first_paths(goal)
    return (
        goal.max_requests - progress.requests >= _LEAST_REQUESTS
        and first <= min(progress.n_inner, payoffs_left(progress, goal))
        and schedule.stalled(progress, goal)
    )


def affordable(plan: Plan, progress: Progress, size: int) -> bool:
    """Whether a race would soon be as precise as the proxy is, or will be on this budget."""
    goal = plan.goal
    left = payoffs_left(progress, plan.goal)
    if goal.max_requests - progress.requests < _LEAST_REQUESTS:
        return False
    if not (funds := plan.aim.race_funds(plan.answer, progress, left)):
        return False
    cost = float(size * (first := _first_paths(goal)))
    for model, width in zip(plan.fitted, _precisions(plan, progress), strict=True):
        law = model.law
        nodes = model.misfit_sd * ndtri((np.arange(_MISFIT_POINTS) + 0.5) / _MISFIT_POINTS)
        distances = np.maximum(
            np.abs(law.values[:, None] + nodes - model.var_es[0]), width + 1e-100
        )
        paths = model.noise(law.values)[:, None] * (_CLEARANCE / distances) ** 2
        beyond = float(law.masses @ np.maximum(paths - first, 0).mean(axis=1))
        cost += _OVERHEAD * max(size, law.count) * beyond
    return cost <= funds


def _line_paths(lacking: Array, had: Array, line: int) -> Indices:
    """The paths of each line of a visit, or zero for none. Powers of two keep the calls few."""
    paths = line * 2 ** np.rint(np.log2(np.clip(lacking / _LINES / line, 1, _MOST_PATHS / line)))
    return np.where(lacking > had / _WORTH_A_VISIT, paths, 0).astype(np.intp)


def _visits(looks: Looks, masses: Array, goal: Goal, funds: float) -> Indices:
    """The visits at the finest resolution that the `funds` allow.

    A scenario needs the paths that place it, or know it to the resolution, and that the ES takes.
    """
    levels = []
    cuts = [(census.quantile(looks.mean, masses, tail), tail) for tail in goal.tails]
    cuts += [(it, max(float(masses @ (looks.mean > it)), goal.tails[-1])) for it in goal.thresholds]
    for (var, tail), served in zip(cuts, goal.served, strict=True):
        variances = census.payoff_variances(looks, var) * (masses > 0)
        gaps = looks.mean - var
        summing = served[1] * (gaps >= 0) * masses / tail
        levels.append((variances, np.abs(gaps) - np.sqrt(variances / looks.paths), summing))

    def at(resolution: float) -> Indices:
        needs = [
            variances * np.maximum(np.maximum(gaps, resolution) ** -2, summing / resolution**2)
            for variances, gaps, summing in levels
        ]
        lacking = _CLEARANCE**2 * np.max(needs, axis=0) - looks.paths
        return _line_paths(lacking, looks.paths, goal.least_line)

    coarse = float(np.ptp(looks.mean)) + _COARSEST * math.sqrt(levels[0][0].max()) + 1e-100
    fine = coarse * 1e-9
    for _ in range(_BISECTIONS):
        middle = math.sqrt(coarse * fine)
        fine, coarse = (
            (middle, coarse) if _LINES * at(middle).sum(dtype=float) > funds else (fine, middle)
        )
    # Equal scenarios need more all at once, and the limit then decides how many of them get it.
    return paths if _LINES * (paths := at(coarse)).sum() > funds / _WORTH_A_REQUEST else at(fine)


def _funds(progress: Progress, growth: float, goal: Goal, left: float) -> float:
    requests_left = goal.max_requests - progress.requests
    growth = max(growth, (1 + left / progress.n_inner) ** (1 / requests_left))
    funds = (growth - 1) * progress.n_inner
    return min(left if funds > _LAST_SHARE * left else funds, goal.largest_request)


def ask(looks: Looks, masses: Array, progress: Progress, aim: schedule.Aim) -> Request | None:
    """More paths for the scenarios that lack them, or None if the limits allow none."""
    goal = aim.goal
    left = payoffs_left(progress, goal)
    if left < progress.n_inner / _NEGLIGIBLE or progress.requests >= goal.max_requests:
        return None
    growth = float(np.clip(aim.shortfall(progress.answer), _LEAST_GROWTH, _GROWTH))
    paths = _line_paths(_FIRST_PATHS - looks.paths, looks.paths, goal.least_line)
    if looks.paths.all():
        paths = _visits(looks, masses, goal, _funds(progress, growth, goal, left))
    if not paths.any() and not (progress.answer and progress.answer.of_census):
        # The picks have valued every scenario well enough, and one visit makes that the answer.
        paths[0] = goal.least_line
    return _request(progress.requests, paths, left, aimed=growth < _GROWTH)


def _request(number: int, paths: Indices, left: float, *, aimed: bool) -> Request | None:
    """Visits with so many `paths` a line, the cheapest first, as far as is `left`."""
    rows = np.flatnonzero(paths)
    rows = rows[np.argsort(paths[rows], kind="stable")]
    rows = rows[np.cumsum(_LINES * paths[rows], dtype=np.float64) <= left].repeat(_LINES)
    return Request(number, rows, paths[rows], aimed=aimed) if len(rows) else None


def deepest(requests: Sequence[Request], left: float) -> Request | None:
    """The deepest visit that any of the variants' `requests` wants, as far as is `left`."""
    if len(requests) < 2:
        return requests[0] if requests else None
    paths = np.zeros(max(it.ids.max() for it in requests) + 1, np.intp)
    for request in requests:
        np.maximum.at(paths, request.ids, request.paths)
    return _request(requests[0].number, paths, left, aimed=any(it.aimed for it in requests))
