"""From the sample to the proxy, its law, and the working model at each level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs._design.goal import Goal
from mlsa_rs._design.source import Focus, Guesses, Source
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.evidence import Evidence
from mlsa_rs._inference.noise import fit_noise
from mlsa_rs._inference.weights import pick_weights
from mlsa_rs._inference.working import Working, excess_variance, fit_working
from mlsa_rs._measures.law import Law
from mlsa_rs._proxy.fit import Data, Fit, fit
from mlsa_rs._proxy.proxy import Axes, Folded
from mlsa_rs._proxy.structure import Structure, structure_of
from mlsa_rs._sample import Looks, Sample
from mlsa_rs._types import Array

#: The folds of a proxy that an interval rests on.
FOLDS = 3
#: The fewest and the most scenarios in which the factors' structure is sought.
_LEAST_PLAIN, _MOST_PLAIN = 60, 1000


@dataclass(frozen=True, eq=False)
class Analysis:
    sample: Sample
    proxy: Folded
    #: The proxy's loss at each pick, predicted without that scenario.
    guess: Array
    models: list[Working]
    #: The bandwidths that the latest follow-ups were sized for.
    bandwidths: Array | None
    #: What a reader is told of each of the proxy's axes, but for its fitted directions.
    labels: list[str]

    @property
    def known(self) -> Guesses:
        return Guesses(self.sample.ids, self.guess)

    @cached_property
    def evidence(self) -> list[Evidence]:
        """That of each level. The bandwidth is the one planned, or at most the tail's scale."""
        widths = np.array([model.scale for model in self.models])
        widths = widths if self.bandwidths is None else np.minimum(widths, self.bandwidths)
        return [
            Evidence(self.sample, self.guess, model, float(width))
            for model, width in zip(self.models, widths, strict=True)
        ]


def rough_law(sample: Sample, values: Array) -> Law:
    """The law of a function with these `values` at the picks, from the picks alone."""
    rows = np.flatnonzero(sample.intensity)
    return Law.of_points(values[rows], pick_weights(sample, rows, np.zeros(len(rows))))


def _structure(sample: Sample, axes: Axes, titles: Sequence[str], *, guided: bool) -> Structure:
    """That of the first round, whose picks ignore the loss."""
    first = sample.round == sample.round.min()
    plain = sample.factors[first] if first.sum() > _LEAST_PLAIN else sample.factors
    return structure_of(plain[:_MOST_PLAIN], axes, titles, guided=guided)


def _plain_weights(looks: Looks) -> Array:
    """Each mean's paths, capped so that a few deep ones do not decide a fit."""
    return np.asarray(np.minimum(looks.paths, 4 * np.median(looks.paths)))


def _weights(guess: Array, looks: Looks) -> tuple[Array, bool]:
    """Each mean's precision about a fit, and whether the misfit holds a deep one's well down."""
    noise, plain = fit_noise(guess, looks), _plain_weights(looks)
    misfit, variance = excess_variance(guess, looks, noise, plain, 0.0)
    # A quiet region counts no more than the tail does, which is where the fit matters.
    variances = np.maximum(noise(guess), noise(np.quantile(guess, 0.8))) / looks.paths
    held_down = misfit > max(variances.min(), 2 * math.sqrt(variance))
    return 1 / (max(misfit, 0) + variances + 1e-30), bool(held_down)


def _fit(sample: Sample, axes: Axes, structure: Structure, folds: int, *, guided: bool) -> Fit:
    """A plain fit shows the noise and the misfit, which weigh the scenarios in the full one."""
    row, _, looks = sample.scenarios
    data = Data(axes, sample.ids[row], sample.factors[row], looks.mean, guided, structure)
    plain = _plain_weights(looks)
    weights, held_down = _weights(fit(data, plain, 1, searches=0).left_out, looks)
    if folds > 1 and held_down and structure.nodes:
        weights = _weights(fit(data, weights, 1).left_out, looks)[0]
    return fit(data, weights, folds)


def crossed_guesses(sample: Sample, axes: Axes, *, guided: bool) -> Array:
    """Each half of the picks by a plain fit to the other half, less the mean of those guesses.

    A guess that only leaves its own pick out still ranks the picks of a flat fit by their noise.
    """
    guess, halves = np.zeros(len(sample)), (sample.part(slice(at, None, 2)) for at in (1, 0))
    structure = _structure(sample, axes, (), guided=guided)
    for at, other in enumerate(halves if len(sample) > 1 else ()):
        data = Data(axes, other.ids, other.factors, other.first.mean, guided, structure)
        found = fit(data, other.first.paths, 1, searches=0).proxy(sample.factors[at::2])
        guess[at::2] = found - found.mean()
    return guess


def analyse(state: State, source: Source, goal: Goal) -> Analysis:
    """The same arguments give the same analysis, so a checkpoint need not hold it."""
    sample, axes, pool = state.sample, state.axes, state.pool
    assert sample is not None
    assert axes is not None
    folds = 1 if len(sample.waiting) else FOLDS
    structure = _structure(sample, axes, source.titles, guided=goal.guided)
    found = _fit(sample, axes, structure, folds, guided=goal.guided)
    row, place, looks = sample.scenarios
    guess, number = found.left_out[place], int(max(sample.round.max(), sample.batch.max()))
    focus = Focus.of(rough_law(sample, guess), goal.alphas)
    law = source.law(found.proxy, Guesses(sample.ids, guess), focus, pool, number)
    noise = fit_noise(guess[row], looks)
    fit_vars = found.variances[place]
    models = [fit_working(sample, guess, fit_vars, law, noise, 1 - alpha) for alpha in goal.alphas]
    return Analysis(sample, found.proxy, guess, models, state.bandwidths, structure.labels)
