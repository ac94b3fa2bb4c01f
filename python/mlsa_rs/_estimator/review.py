"""From a run that is over to its sample, its proxy and its answer."""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mlsa_rs._design.following import WITHIN
from mlsa_rs._design.goal import Goal
from mlsa_rs._design.plan import bandwidths_for
from mlsa_rs._design.source import Source
from mlsa_rs._estimator import fitting
from mlsa_rs._estimator.analysis import FOLDS, Analysis, with_models
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.record import counted, whole_set
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import census, finished
from mlsa_rs._inference.finished import Finished
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._sample import Census, Looks
from mlsa_rs._types import Array


@dataclass(frozen=True)
class Reviewer(Estimator):
    """An estimator that asks for nothing, and has its one analysis."""

    found: Analysis | None = field(default=None, repr=False)

    def analysis(self, state: State) -> Analysis | None:
        return self.found

    def runs(self) -> list[Finished]:
        assert self.found is not None
        sample, runs = self.found.sample, []
        for model in self.found.models:
            noise = float(model.noise(model.pair[0]) / np.mean(sample.first.paths))
            error = math.sqrt((noise + model.misfit_var) / model.law.count / model.tail)
            width = bandwidths_for(np.array(error + 1e-9 * model.scale), np.array(model.scale))
            several = model.scale * min(WITHIN / model.law.count / model.tail, 1)
            runs.append(Finished(sample, self.found.guess, model, max(float(width), several)))
        return runs


def review(
    source: Source, factors: Array, looks: Looks, goal: Goal, *, alone: bool
) -> tuple[Reviewer, State]:
    """If the means are `alone`, with no errors, the answer spans two readings of them."""
    masses, tails, level = source.masses, [1 - it for it in goal.alphas], goal.confidence_level
    state = State(n_outer=len(masses), n_inner=int(looks.paths.sum()))
    state = state.but(depths=counted(state.depths, looks.paths))
    if not alone and not looks.squares.any():
        answer = census.infer(looks, masses, tails, level)
        return Reviewer(source, goal, 0), state.but(census=Census(looks)).answered(answer, level)
    sample, plain = whole_set(factors, masses, looks), factors[:: len(factors) // 20_000 + 1]
    setting = fitting.Setting.of(plain, Axes.of(plain), source.titles, goal.guided)
    knots = np.geomspace(3 * tails[0], tails[-1] / 2.5, 5 + 2 * (len(tails) > 1))
    setting.structure.tails = knots[knots < 0.3].tolist()
    found = fitting.fitted_to_many(setting, factors, sample.first, FOLDS, tails[0])[0]
    if alone:
        sample = dataclasses.replace(sample, first=sample.first.scattered_about(found.left_out))
    # A squared residual's precision goes with the square of its paths.
    emphasis = fitting.plain_weights(looks) ** 2
    analysis = with_models(sample, found, setting, source, goal, 0, emphasis)
    reviewer = Reviewer(source, goal, 0, found=analysis)
    answer = finished.infer(reviewer.runs())
    if alone:
        sorted_ = map(Law.of_points(looks.mean, masses).measures, tails)
        levels = map(partial(finished.spanning, count=len(sample)), answer.levels, sorted_)
        answer = dataclasses.replace(answer, levels=tuple(levels))
    return reviewer, state.but(sample=sample).answered(answer, level)
