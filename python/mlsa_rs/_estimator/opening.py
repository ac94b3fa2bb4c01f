"""The first request of a job that has too few rounds for a pilot.

It is planned on a guess at every scenario's loss, from earlier valuations or the user's own proxy.
A wrong guess wastes payoffs. The chances are recorded as they were, so it cannot bias.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs._design import schedule
from mlsa_rs._design.goal import Goal
from mlsa_rs._design.plan import NOISE_SHARE, Plan
from mlsa_rs._design.settings import Settings
from mlsa_rs._design.source import Focus, Guesses, Picked, Source
from mlsa_rs._estimator.lessons import Lesson
from mlsa_rs._estimator.record import whole_set
from mlsa_rs._inference.noise import Noise
from mlsa_rs._inference.working import Working, scale_below
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.proxy import with_teachers
from mlsa_rs._sample import FINEST, Looks, Sample
from mlsa_rs._types import Array

#: The loss may have moved from the guess by a misfit of so many scales.
_DRIFT = 0.25
#: Where the noise is unknown, it is taken to be such that so many follow-ups fit in the budget.
_FOLLOWED = 150


@dataclass(frozen=True, eq=False)
class Opening:
    source: Source
    goal: Goal
    settings: Settings
    lessons: Sequence[Lesson]

    @cached_property
    def _lesson(self) -> Lesson | None:
        """The one that misses least."""
        return min(self.lessons, key=lambda it: it.misfit_var, default=None)

    @cached_property
    def _guessed(self) -> Sample:
        """The whole set, as if each guess were a mean of next to no paths."""
        ids, lesson = np.arange(self.source.size or 0), self._lesson
        factors = self.source.factors_at(ids, {})
        guess = with_teachers(factors, [lesson.proxy] if lesson else [])[:, -1]
        guess = lesson.origin + lesson.unit * guess if lesson else guess
        return whole_set(
            factors, self.source.masses, Looks.of_lines(guess, np.full(len(ids), 1e-6))
        )

    @cached_property
    def known(self) -> Guesses:
        return Guesses(self._guessed.ids, self._guessed.first.mean)

    @cached_property
    def models(self) -> list[Working]:
        goal, lesson = self.goal, self._lesson
        focus = Focus.of(Law.of_points(self.known.values, self.source.masses), goal.alphas)
        law, models = self.source.law(None, self.known, focus, 0, 0), []
        square = (lesson.unit / self._guessed.unit) ** 2 if lesson else 0.0
        for tail in (1 - alpha for alpha in goal.alphas):
            scale = max(law.scale(tail), math.sqrt(law.variance) / 10, 1e-3)
            misfit = (_DRIFT * scale) ** 2 + (square * lesson.misfit_var if lesson else 0)
            noise = NOISE_SHARE * scale**2 * schedule.FOLLOW_UP_SHARE * goal.max_payoffs / _FOLLOWED
            noise = square * lesson.noise if lesson and lesson.noise else noise / 2
            flat = Noise(np.zeros(1), np.array([noise]), math.inf)
            models.append(Working(law, flat, tail, misfit, 0.0, misfit))
        return models

    def plan(self, slot: schedule.Slot, picked: Picked | None = None) -> Plan:
        """That of the picks, or of the follow-ups of those that were `picked`."""
        sample = self._guessed
        if picked is not None:
            sample = dataclasses.replace(
                sample.part(picked.ids),
                intensity=picked.intensities,
                least_intensity=np.full(len(picked.ids), picked.least_intensity),
                batch=np.full(len(picked.ids), -1),
            )
        known = sample, sample.first.mean, self.models, None, None
        return Plan(*known, self.goal, slot, 0, self.source.size, self.settings)


def bandwidths(planned: Array, sample: Sample, models: Sequence[Working]) -> Array:
    """Those `planned`, which are in scales, or wider if the follow-ups turn out to need that.

    The scale is that below the VaR. A new, long tail would stretch the blur over the whole law.
    """
    paths = float(np.median(sample.second.paths[sample.second.paths > 0]))
    noise = np.array([it.noise(it.pair[0]) for it in models]) / paths
    scales = [max(scale_below(it.law, it.tail, it.misfit_sd), FINEST) for it in models]
    return np.asarray(np.maximum(planned * scales, np.sqrt(noise / NOISE_SHARE)))
