"""Inference for a run that is over: one valuation of every scenario, and no follow-ups.

This is equation 8 with first looks alone, and so with no need of a blur (equations 29 to 31).
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logit, logsumexp, softmax, stdtrit

from mlsa_rs._inference import answer, checks, errors
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._inference.errors import ErrorTerm
from mlsa_rs._inference.kernel import Kernel
from mlsa_rs._inference.weights import effective_count
from mlsa_rs._inference.working import SKEWED, Working, cut_of
from mlsa_rs._measures.law import Law, curves
from mlsa_rs._results.diagnostics import Check
from mlsa_rs._sample import FINEST, Sample
from mlsa_rs._types import Array

#: A mean's variance borrows so many degrees of freedom from like scenarios. Its own goes with the
#: mean itself, if the payoffs are skewed.
_BORROWED = 50
#: A residual is surely no noise if Student's t gives it this chance, and may be none from so many
#: standard errors on.
_RARE, _SUSPECT = 1e-4, 4.5
#: Where some such residuals show, as many again may be hidden in the noise.
_STRAYS = 2.0
#: A loss lies within this many deviations of its forecast.
_REACH = 7.0
#: Misfits of variance 1, as means, variances and chances: a normal one, and one skewed each way.
_SHAPES = np.array([[0.0], [1.0], [1.0]]), SKEWED, SKEWED * [[-1], [1], [1]]
#: Their shares start from so many scenarios each, and take so many steps of EM.
_PRIOR, _STEPS = np.array([2.0, 0.5, 0.5]), 50


def mixture_risk(centres: Array, sds: Array, masses: Array, tail: float, cut: float) -> Array:
    """VaR and ES of a mixture of normals. The VaR has the probability `cut` above it."""
    least = Law.of_points(centres - _REACH * sds, masses).quantile(cut)
    near = centres + _REACH * sds >= least
    centres, sds, masses = centres[near], sds[near] + 1e-100, masses[near]
    ends = least - FINEST, float(np.max(centres + _REACH * sds)) + FINEST
    var = brentq(
        lambda x: float(masses @ curves(centres - x, sds).survival) - cut, *ends, xtol=1e-12
    )
    return np.array([var, var + masses @ curves(centres - var, sds).excess / tail])


@dataclass(frozen=True, eq=False)
class Finished:
    """What a valuation of every scenario says at one risk level. Rows are VaR and ES."""

    sample: Sample
    #: The proxy's loss in each scenario, predicted without it.
    guess: Array
    model: Working
    bandwidth: float

    @cached_property
    def residuals(self) -> Array:
        return self.sample.first.mean - self.guess

    @cached_property
    def noise(self) -> Array:
        """The variance v of each mean."""
        looks = self.sample.first
        usual = _BORROWED * self.model.noise(self.guess)
        return (looks.squares + usual) / (looks.freedom + _BORROWED) / looks.paths + FINEST**4

    @cached_property
    def limits(self) -> Array:
        """The standard errors past which a residual is surely no noise: fewer with more paths."""
        kinds, places = np.unique(np.maximum(self.sample.first.freedom, 1), return_inverse=True)
        return np.asarray(-stdtrit(kinds, _RARE)[places], np.float64)

    @cached_property
    def levers(self) -> Array:
        """Each scenario's weight in the mean residual near the VaR, and in that beyond it."""
        model, paths = self.model, self.sample.first.paths
        precisions = 1 / (model.misfit_var + model.noise(model.pair[0]) / paths + FINEST**2)
        slopes = Kernel.of(model, self.bandwidth).expected(self.guess).slopes + 1e-300
        weights = slopes * self.sample.mass * precisions / precisions.max()
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    @cached_property
    def shifts(self) -> Array:
        """The D of equation 29."""
        return np.asarray(self.levers @ self.residuals)

    @property
    def hidden(self) -> float:
        """The largest feature of the loss that the noise of a mean near the VaR could hide."""
        return 4 * math.sqrt(self.levers[0] @ self.noise)

    def left(self, misfit_var: float) -> Array:
        """The share of a forecast that rests on the proxy, near the VaR and beyond it."""
        return np.asarray(self.levers @ (self.noise / (misfit_var + self.noise)))

    def _parts(self, shift: float, size: float, misfit: Array) -> tuple[Array, Array, Array]:
        """For each normal of a misfit and each scenario: the residual about it, that residual's
        variance, and the logarithm of its density times the normal's chance.
        """
        offsets, variances, chances = (it[:, None] for it in misfit * [[size**0.5], [size], [1]])
        gaps, whole = self.residuals - shift - offsets, variances + self.noise
        return gaps, whole, np.log(chances) - (gaps**2 / whole + np.log(whole)) / 2

    @cached_property
    def misfit(self) -> Array:
        """The mix of the three `_SHAPES` under which the residuals near the tail are likeliest."""
        weights = self.levers.mean(axis=0)
        weights, rows = weights * effective_count(weights), weights > 1e-3 * weights.max()
        parts = (self._parts(self.shifts[0], self.model.misfit_var, it)[2] for it in _SHAPES)
        likelihoods = softmax([logsumexp(it[:, rows], axis=0) for it in parts], axis=0)
        shares = np.full(3, 1 / 3)
        for _ in range(_STEPS):
            shares = shares * (likelihoods @ (weights[rows] / (shares @ likelihoods))) + _PRIOR
            shares /= shares.sum()
        return np.hstack([it * [[1], [1], [at]] for it, at in zip(_SHAPES, shares, strict=True)])

    def _risk_at(self, shift: float, size: float, misfit: Array, limit: float) -> Array:
        (gaps, whole, logs), noise, looks = (
            self._parts(shift, size, misfit),
            self.noise,
            self.sample.first,
        )
        most = np.minimum(self.limits, limit) ** 2 * (size + np.maximum(noise, looks.mean_var))
        # Where the proxy is plainly wrong, a scenario has only its own mean.
        shrunk = noise / whole * ((self.residuals - shift) ** 2 < most)
        centres, sds = looks.mean - shrunk * gaps, np.sqrt(noise * (1 - shrunk))
        masses, tail = softmax(logs, axis=0) * self.sample.mass, self.model.tail
        cut = cut_of(self.model.law, tail)
        return mixture_risk(centres.ravel(), sds.ravel(), masses.ravel(), tail, cut)

    def risk(self, size: float, misfit: Array, limit: float = math.inf) -> Array:
        """The risk of all the scenarios' forecasts together (equation 30).

        The `misfit` is a mixture of normals, which is scaled to the variance `size`.
        """
        found = [self._risk_at(shift, size, misfit, limit) for shift in self.shifts]
        return np.array([found[0][0], found[1][1]])

    @cached_property
    def pair(self) -> Array:
        return self.risk(self.model.misfit_var, self.misfit)

    @cached_property
    def influence(self) -> Array:
        """Each scenario's effect on the figures, through the shifts."""
        gaps = self.residuals - self.shifts[:, None]
        return self.left(self.model.misfit_var)[:, None] * self.levers * gaps


def sampling_error(run: Finished) -> ErrorTerm:
    """The variance of the shifts, at least as the working model expects it (equation 12)."""
    size = run.model.measured_var
    expected = run.left(size) ** 2 * (run.levers**2 @ (size + run.noise))
    return ErrorTerm.of(variance=np.maximum((run.influence**2).sum(axis=1), expected))


def order_error(run: Finished) -> ErrorTerm:
    """What the forecasts leave unknown of the scenarios' own losses (equations 14 and 31)."""
    model, size, masses = run.model, run.model.likely_misfit_var, run.sample.mass
    doubts, grains = run.left(size) * size, run.levers @ masses
    density = min(model.tail, 1 - model.tail) / model.scale
    variance = errors.order_variance(1 / grains[0], density, model.tail, math.sqrt(doubts[0]))
    if not model.law.grain:
        # With unequal weights, the VaR may be the loss on either side of the cut.
        variance[0] += min((grains[0] / density) ** 2 / 2, doubts[0])
    variance[1] += doubts[1] * grains[1] / model.tail
    return ErrorTerm.of(variance=variance)


def shape_error(run: Finished) -> ErrorTerm:
    """The move if the misfit's variance is larger by its standard error (equation 31)."""
    larger = run.model.measured_var + run.model.misfit_var_error
    return ErrorTerm.of(variance=(run.risk(larger, run.misfit) - run.pair) ** 2)


def misfit_bias(run: Finished) -> ErrorTerm:
    """The most that a skew of the misfit moves the figures (equation 31)."""
    normal, *skewed = (run.risk(run.model.measured_var, shape) for shape in _SHAPES)
    return ErrorTerm.of(bias=np.abs(np.array(skewed) - normal).max(axis=0))


def stray_bias(run: Finished) -> ErrorTerm:
    """The move if the proxy is wrong wherever a residual is suspect (equation 31)."""
    believed = run.risk(run.model.misfit_var, run.misfit, _SUSPECT)
    return ErrorTerm.of(bias=_STRAYS * np.abs(believed - run.pair))


def detail_bias(run: Finished) -> ErrorTerm:
    """How far a fit rounds off a kink at the VaR, by the slopes beside it (equations 16 and 31)."""
    law, tail = run.model.law, run.model.tail
    tails = expit(logit(tail) + np.array([1, 0, -1]))
    # A kink that has been rounded off shows about half of its size.
    kink = 2 * abs(float(np.diff([law.quantile(it, run.model.misfit_sd) for it in tails], 2)[0]))
    rounded = np.cbrt(kink * sampling_error(run).variance[0])
    of_es = run.left(run.model.misfit_var)[1] * errors.detail(run.model, run.bandwidth)[1]
    return ErrorTerm.of(bias=np.minimum([min(rounded, kink / 2), of_es], run.hidden))


def lattice_bias(run: Finished) -> ErrorTerm:
    """Equation 19a, for the share of the figures that the noise hides."""
    step = errors.sawtooth(run.sample, run.guess, run.model)
    return ErrorTerm.of(bias=errors.rounding(min(step, run.hidden), run.model.scale))


TERMS: dict[str, Callable[[Finished], ErrorTerm]] = {
    "sampling": sampling_error,
    "order": order_error,
    "shape": shape_error,
    "misfit": misfit_bias,
    "strays": stray_bias,
    "detail": detail_bias,
    "lattice": lattice_bias,
}


def estimate_of(run: Finished) -> Estimate:
    model, unit = run.model, run.sample.unit
    terms = {name: term(run) for name, term in TERMS.items()}
    counts = effective_count(run.levers)
    known = answer.summed(np.maximum.accumulate(run.pair), terms, run.influence)
    found: tuple[Check, ...] = (checks.rare_payoffs(model.noise, len(run.sample)),)
    if run.left(model.misfit_var).max() > 0.5:
        found = (checks.enough_near(float(counts.min()), "valued"), *found)
    return Estimate(
        known.scaled(run.sample.origin, unit),
        unit * model.scale,
        {name: it.scaled(unit) for name, it in terms.items()},
        unit**2 * np.diag(known.covariance),
        found,
        len(run.sample) * answer.clearing_share(float(np.median(run.sample.first.paths)), model),
    )


def infer(levels: Sequence[Finished]) -> Answer:
    sample = levels[0].sample
    mean = sample.origin + sample.unit * float(sample.mass @ sample.first.mean)
    variance = sample.unit**2 * float(sample.mass**2 @ sample.first.mean_var)
    return Answer(tuple(map(estimate_of, levels)), mean, variance, float(sample.first.paths.sum()))


def spanning(noisy: Estimate, exact: Array, count: int) -> Estimate:
    """For `count` means alone: from their `exact` reading to the one where all scatter is noise."""
    known = noisy.known
    gap = np.abs(exact - known.centre) / 2
    both = dataclasses.replace(
        known, centre=(exact + known.centre) / 2, allowance=known.allowance + gap
    )
    terms = {**noisy.terms, "readings": ErrorTerm.of(bias=gap)}
    return dataclasses.replace(noisy, known=both, terms=terms, screened=count)
