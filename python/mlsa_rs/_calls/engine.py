"""The checks of a user's engine, in words that say what to do."""

import math

import numpy as np

from mlsa_rs._estimator.analysis import Analysis
from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.design.picking import FREE_POOL
from mlsa_rs._estimator.design.plan import POOL_A_PAYOFF
from mlsa_rs._estimator.design.schedule import Aim
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import habits
from mlsa_rs._inference.sample import FINEST
from mlsa_rs._report.text import amount
from mlsa_rs._stats.intervals import Check

FRESH, PATHS, FAILED = "fresh paths", "number of paths", "failed lines"
IGNORED = (
    "Means of many paths scatter as much as means of 2 paths, so the engine seems to ignore the "
    "number of paths that it is asked for. If it always runs k paths, pass paths=k."
)
_SAME_PATHS = (
    "So the engine seems to use the same paths for every line, and their error never averages out. "
    "Draw each line's paths from its own seed, or from the rng; with a fixed file of paths, use "
    "that to choose rows of the file at random."
)
_IF_EXACT = "If its losses are exact, pass paths=1."
#: A bias of this many standard errors leaves a 95% interval a coverage of 93%.
_HARMLESS = 0.4
#: The fewest lines with which a run is likely to be trusted.
_LEAST_LINES = 150
#: The most scenarios in which to look for stored errors.
_NEIGHBOURS = 1500


def path_dependence(gap: habits.PathGap, paths: float, advice: str = "") -> str:
    """What is wrong if the gap shows. A line needs so many `paths`."""
    return (
        "The engine's mean depends on its number of paths. With 2 paths it is too "
        f"{'high' if gap.gap > 0 else 'low'}, by about {abs(gap.bias) / 2:.2g}. Matching the "
        "moments of the draws, or rescaling them to the forward, does that. "
        f"Switch that off, or pass paths={paths:.0f}, so that every mean has enough paths{advice}. "
        "The figures then keep whatever bias a mean of so many paths has."
    )


def floored(gap: habits.PathGap) -> str:
    """What is wrong if the gap shows in scenarios with small losses."""
    return (
        "In scenarios with small losses, the engine's mean depends on its number of paths: with 2 "
        f"paths it is too {'high' if gap.gap > 0 else 'low'}, by about {abs(gap.bias) / 2:.2g}. "
        "A floor on the mean does that, as in max(mean, 0). Return the plain mean instead."
    )


def remarks(state: State, goal: Goal) -> list[str]:
    """What a reader should know of the engine, though the VaR and the ES are trusted."""
    notes = []
    if state.habits.may_be_floored:
        notes.append(f"The mean loss has no interval. {floored(state.habits.ordinary_gap)}")
    if goal.paths > 1:
        notes.append(
            f"Every mean has {goal.paths:,} paths. If such a mean has a bias, as it does when the "
            "engine calibrates on its own paths, the figures keep that bias and the intervals "
            "leave it out. To see its size, run again with twice the paths."
        )
    return notes


def enough_paths(gap: habits.PathGap, variance: float) -> int:
    """The paths at which a bias that falls as 1 / paths is small beside this `variance`."""
    paths = abs(gap.bias) / (_HARMLESS * max(math.sqrt(variance), 1e-5 * abs(gap.bias)))
    step = 10 ** max(math.floor(math.log10(max(paths, 1))) - 1, 1)
    return int(step * max(math.ceil(paths / step), 2))


def _path_advice(state: State, aim: Aim) -> str:
    goal = aim.goal
    gap = state.habits.path_gap
    level = state.answer and state.answer.levels[len(goal.alphas) - 1]
    payoffs = aim.final_payoffs(state.n_inner)
    variance = 4 * gap.long_var / gap.weight / payoffs
    if level:
        variance += level.scale**2 / goal.tails[-1] / max(FREE_POOL, POOL_A_PAYOFF * payoffs)
        if tolerance := float(goal.tolerances(level.uncertainty.centre).min()):
            variance = min(variance, (tolerance / 2) ** 2)
    # The bias at 2 paths gives its law only roughly, so twice the paths are better where they fit.
    least, better = enough_paths(gap, variance), enough_paths(gap, variance / 4)
    paths = better if _LEAST_LINES * better <= goal.max_payoffs else least
    more = f", with max_payoffs of at least {amount(_LEAST_LINES * paths)}"
    return path_dependence(gap, paths, more * (_LEAST_LINES * paths > goal.max_payoffs))


def _stored_errors(analysis: Analysis) -> bool:
    """Whether the losses follow the proxy, and scatter about it as only noise would."""
    row, _, looks = analysis.sample.scenarios
    kept = slice(None, None, len(row) // _NEIGHBOURS + 1)
    proxy_value = analysis.proxy_value[row[kept]]
    means = looks.mean[kept]
    residuals = means - proxy_value
    upper = proxy_value >= np.median(proxy_value)
    scale = analysis.models[len(analysis.tails) - 1].scale
    if np.median(np.abs(residuals[upper])) < scale / 15 or not np.ptp(proxy_value):
        return False
    follows = np.corrcoef(proxy_value, means)[0, 1] > 4 / math.sqrt(len(proxy_value))
    return bool(follows) and habits.is_white(analysis.sample.factors[row[kept]], residuals, upper)


def _without_noise(state: State, analysis: Analysis, goal: Goal) -> str:
    """What is wrong with an engine whose lines of one scenario are equal within each request."""
    if analysis.sample.scenarios.looks.payoff_var.max() > 1e-14 or _noisy_census(state):
        return (
            "Lines of one scenario came back equal though their seeds differ, and changed with the "
            f"number of paths or the round. {_SAME_PATHS}"
        )
    if goal.paths > 1:
        equal = f"Means of {goal.paths} paths came back equal for each scenario, whatever the seed."
        return f"{equal} {_SAME_PATHS} {_IF_EXACT}"
    if goal.paths or not _stored_errors(analysis):
        return ""
    return (
        "Lines of one scenario came back equal, with no fresh noise, yet neighbouring scenarios "
        "differ as if by noise. So the engine seems to look up one stored mean for each scenario, "
        f"whose error raises the VaR and the ES. Value each line on fresh paths. {_IF_EXACT}"
    )


def _noisy_census(state: State) -> bool:
    assert state.sample is not None
    finest = 1e-14 * state.sample.unit**2
    return state.census is not None and bool(state.census.looks.payoff_var.max() > finest)


def _varying_census(state: State) -> bool:
    return state.census is not None and bool(state.census.looks.mean.any())


def _fresh_paths(state: State, estimator: Estimator, defect: str) -> Check:
    detail = f"Nothing in the {state.requests} requests shows that the same paths come back."
    if not defect and estimator.draws_own_paths and not state.habits.noise_seen:
        analysis = estimator.analysis(state)
        if analysis and np.ptp(analysis.sample.first.mean) > FINEST:
            defect = _without_noise(state, analysis, estimator.goal)
        elif (
            analysis
            and estimator.by_hand
            and not analysis.sample.origin
            and not _varying_census(state)
        ):
            defect = "Every mean came back as zero. Did the engine value the lines?"
        detail = "Lines of one scenario showed no noise, so the losses are taken to be exact."
    return Check(FRESH, not defect, defect or detail)


def checks(state: State, estimator: Estimator, defect: str) -> list[Check]:
    """`defect` is what the engine's first calls showed to be wrong, if anything."""
    verdicts = [_fresh_paths(state, estimator, defect)]
    gap = state.habits.path_gap
    if state.habits.ignores_paths:
        verdicts.append(Check(PATHS, False, IGNORED))
    elif state.habits.depends_on_paths:
        verdicts.append(Check(PATHS, False, _path_advice(state, estimator.aim)))
    elif gap.weight:
        detail = (
            f"Means of 2 paths agree with longer ones (the gap is {abs(gap.score):.1f} standard "
            "errors)."
        )
        verdicts.append(Check(PATHS, True, detail))
    if state.habits.placeholder is not None:
        detail = (
            f"Many lines came back as exactly {state.habits.placeholder:g}, far from the other "
            "lines of their scenarios. That seems to stand for a valuation that failed. Value such "
            "lines again; in a file, leave them empty or mark them in a status column."
        )
        verdicts.append(Check(FAILED, False, detail))
    elif gap.weight or (estimator.goal.paths and state.answer):
        detail = f"In {state.requests} requests, no single value came back suspiciously often."
        verdicts.append(Check(FAILED, True, detail))
    return [check for check in verdicts if state.answer or not check.passed]
