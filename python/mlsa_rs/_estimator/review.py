"""From a run that is over to its sample, its proxy and its answer."""

import dataclasses
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from mlsa_rs._estimator import fitting
from mlsa_rs._estimator.analysis import FOLDS, Analysis, with_pool
from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.record import census_answer, counted, whole_set
from mlsa_rs._estimator.scenarios.source import Source
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import census, finished, threshold
from mlsa_rs._inference.finished import Finished
from mlsa_rs._inference.sample import Census, Looks
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._stats.law import Law
from mlsa_rs._types import Array

#: The most scenarios from which the factors are standardised.
_MOST_PLAIN = 20_000
#: The proxy gets a hinge only at tail probabilities below this.
_LARGEST_TAIL = 0.3
#: The proxy may bend where the tail's probability is so many times that of the level,
_LOWEST_KNOT = 3
#: and from there up to where it is so many times smaller,
_HIGHEST_KNOT = 2.5
#: at so many places for one level.
_KNOTS = 5


@dataclass(frozen=True)
class Reviewer(Estimator):
    """An estimator that asks for nothing, and has its one analysis."""

    only_analysis: Analysis | None = field(default=None, repr=False)

    def analysis(self, state: State) -> Analysis | None:
        return self.only_analysis

    @cached_property
    def runs(self) -> list[Finished]:
        it = self.only_analysis
        assert it is not None
        return [
            Finished(it.sample, it.proxy_value, it.fit_vars, it.pool, it.noise, at)
            for at in it.tails
        ]


def review(
    source: Source, factors: Array, looks: Looks, goal: Goal, *, alone: bool
) -> tuple[Reviewer, State]:
    """If the means are `alone`, with no errors, the answer spans two readings of them."""
    masses = source.masses
    tails = goal.tails
    level = goal.confidence_level
    state = State(n_outer=len(masses), n_inner=int(looks.paths.sum()))
    state = state.but(depths=counted(state.depths, looks.paths))
    if len(masses) == 1 or not (alone or looks.squares.any()):
        answer = census_answer(looks, masses, goal)
        return Reviewer(source, goal, 0), state.but(census=Census(looks)).answered(answer, level)
    # A scenario that cannot happen has nothing to tell of the others.
    sample = whole_set(factors, masses, looks).part(np.flatnonzero(masses))
    plain = sample.factors[:: len(sample) // _MOST_PLAIN + 1]
    setting = fitting.Setting.of(plain, Axes.of(plain), source.titles, goal.guided)
    knots = np.geomspace(
        _LOWEST_KNOT * tails[0], tails[-1] / _HIGHEST_KNOT, _KNOTS + 2 * (len(tails) > 1)
    )
    setting.structure.tails = knots[knots < _LARGEST_TAIL].tolist()
    proxy_fit = fitting.fitted_to_many(setting, sample.factors, sample.first, FOLDS, tails[0])[0]
    if alone:
        sample = dataclasses.replace(sample, first=sample.first.scattered_about(proxy_fit.left_out))
    analysis = with_pool(sample, proxy_fit, setting, source, goal, 0)
    reviewer = Reviewer(source, goal, 0, only_analysis=analysis)
    answer = finished.infer(reviewer.runs).with_thresholds(
        threshold.estimate_of(
            reviewer.runs[0].at(analysis.models[at].tail),
            loss,
            analysis.least_tail,
            level,
            finished.estimate_of,
        )
        for at, loss in enumerate(goal.thresholds, len(tails))
    )
    if alone:
        exact = [*map(Law.of_points(looks.mean, masses).measures, tails)]
        exact += [census.beyond(looks.mean, masses, it) for it in goal.thresholds]
        has_factors = bool(np.ptp(sample.factors, axis=0).any())
        spanning = partial(finished.spanning, count=len(sample), has_factors=has_factors)
        answer = dataclasses.replace(answer, levels=tuple(map(spanning, answer.levels, exact)))
    return reviewer, state.but(sample=sample).answered(answer, level)
