"""Inference for a run that is over: one valuation of every scenario, and no follow-ups.

Each scenario's loss is forecast from its proxy and its mean, under a misfit of any law. The figures
are those of all the forecasts together.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from mlsa_rs._inference import answer, checks, rough
from mlsa_rs._inference.answer import Answer, Estimate
from mlsa_rs._inference.errors import ErrorTerm
from mlsa_rs._inference.free_law import Forecasts, Residuals
from mlsa_rs._inference.kernel import FAR, Kernel
from mlsa_rs._inference.sample import FINEST, Sample, Units, effective_count
from mlsa_rs._inference.working import (
    Noise,
    Working,
    cut_of,
    fit_noise,
    fit_working,
    forecast,
    skewed_misfits,
)
from mlsa_rs._stats.intervals import Check
from mlsa_rs._stats.law import Law, curves
from mlsa_rs._stats.order import order_variance
from mlsa_rs._types import Array

#: A mean's variance borrows so many degrees of freedom from like scenarios. Its own goes with the
#: mean itself, if the payoffs are skewed.
_BORROWED = 50
#: But it is at least this share of its own, since one large payoff can move a mean far.
_OWN_SHARE = 0.5
#: The steps of EM: for the estimate, and for a law that is as sharp as the residuals allow.
_STEPS, _SHARP_STEPS = 50, 250
#: EM is slow to sharpen a law, so the sharpest one may move a figure this many times as far.
_SHARPEST = 2.0
#: So many standard errors may be chance.
_CHANCE = 2.0
#: A single scenario's misfit cannot be seen below this share of its mean's standard error.
_UNSEEN = 0.5
#: The law is learned again so many times, with each scenario's weight moved up or down by half.
_REPLICATES = 8
#: All the losses are drawn from their forecasts so many times, if that takes at most so many draws.
_DRAWS, _MOST_NUMBERS = 200, 2**20
#: EM reads at most so many scenarios. One that is far from the VaR counts for this share.
_MOST_READ, _FAR_SHARE = 6000, 0.03
#: The misfit is learned mostly from so many times the tail's scenarios.
_NEAR_TAILS = 6
#: The VaR's mean residual is taken over at least so many scenarios.
_LEAST_NEAR = 5
#: A feature of more than so many standard errors of a mean shows in the means themselves.
_HIDDEN = 4
#: EM finds part of a hidden step, and leaves up to this share of it.
_UNRESOLVED = 0.4
#: A mean counts as at most so many times the usual paths, so that a few deep ones cannot rule.
_MOST_PATHS = 4
#: The emphasis is interpolated between so many quantiles.
_EMPHASIS_KNOTS = 8
#: The factor of the bandwidth's rule, as in a run of `estimate`.
_BANDWIDTH = 1.5
#: The finest cells of the misfit's law cover at least a scale, or a mean's error, over this.
_CELLS_A_SCALE = 4
#: A very large set gets as few as one part in so many of the draws.
_FEWEST_DIVISOR = 10


def mixture_risk(centres: Array, sds: Array, masses: Array, tail: float, cut: float) -> Array:
    """VaR and ES of a mixture of normals. The VaR has the probability `cut` above it."""
    least = Law.of_points(centres - FAR * sds, masses).quantile(cut)
    near = centres + FAR * sds >= least
    centres = centres[near]
    sds = sds[near] + 1e-100
    masses = masses[near]
    ends = least - FINEST, float(np.max(centres + FAR * sds)) + FINEST
    var = brentq(
        lambda x: float(masses @ curves(centres - x, sds).survival) - cut, *ends, xtol=1e-12
    )
    return np.array([var, var + masses @ curves(centres - var, sds).excess / tail])


@dataclass(frozen=True, eq=False)
class Finished:
    """What a valuation of every scenario says at one risk level. Rows are VaR and ES."""

    sample: Sample
    #: The proxy's loss in each scenario, predicted without it, and its variance.
    proxy_value: Array
    fit_vars: Array
    pool: Law
    noise: Noise
    tail: float

    def at(self, tail: float) -> "Finished":
        return dataclasses.replace(self, tail=tail)

    def _working(self, emphasis: Array | float) -> Working:
        looks = self.sample.first
        count = len(self.sample)
        # A squared residual's precision goes with the square of its paths.
        weights = emphasis * np.minimum(looks.paths, _MOST_PATHS * np.median(looks.paths)) ** 2
        nothing = self.sample.follow_up_chance, self.sample.second
        units = Units(np.arange(count), self.proxy_value, weights, np.zeros(count), looks, *nothing)
        return fit_working(units, self.fit_vars, self.pool, self.noise, self.tail)

    @cached_property
    def _emphasis(self) -> Array:
        """1 in and near the tail, and less below it, so that the body cannot outvote the tail."""
        tails = np.geomspace(0.5, min(_NEAR_TAILS * self.tail, 0.5), _EMPHASIS_KNOTS)
        width = self._working(1).misfit_sd
        losses = [self.pool.quantile(each, width) for each in tails]
        return np.asarray(np.interp(self.proxy_value, losses, tails[-1] / tails))

    @cached_property
    def model(self) -> Working:
        """Its t^2 is where EM starts."""
        return self._working(self._emphasis)

    @cached_property
    def mean_vars(self) -> Array:
        """The usual variance of each mean."""
        return self.noise(self.proxy_value) / self.sample.first.paths + FINEST**4

    @cached_property
    def bandwidth(self) -> float:
        """The distance from the VaR within which the proxy's level is measured."""
        model = self.model
        in_tail = self.pool.count * self.tail
        noise = float(self.noise(model.var_es[0]) / np.mean(self.sample.first.paths))
        error = math.sqrt((noise + model.misfit_var) / in_tail) / model.scale
        return model.scale * min(max(_BANDWIDTH * error ** (1 / 3), _LEAST_NEAR / in_tail), 1)

    @cached_property
    def sensitivities(self) -> Array:
        """Each scenario's weight in the mean residual near the VaR, and in that beyond it."""
        model, paths = self.model, self.sample.first.paths
        precisions = 1 / (model.misfit_var + model.noise(model.var_es[0]) / paths + FINEST**2)
        slopes = Kernel.of(model, self.bandwidth).expected(self.proxy_value).slopes + 1e-300
        weights = slopes * self.sample.mass * precisions / precisions.max()
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    @cached_property
    def noise_share(self) -> Array:
        """The noise's share in a residual's variance, near the VaR and beyond it."""
        return self.sensitivities @ (self.mean_vars / (self.model.misfit_var + self.mean_vars))

    @cached_property
    def on_proxy(self) -> Array:
        """The share of a forecast that rests on the proxy there."""
        # If the misfit is mostly gains, the largest losses follow the proxy more than most do.
        count = min(math.ceil(2 * self.tail * len(self.sample)), _MOST_READ)
        largest = np.argsort(self.forecasts[0].expected)[-count:]
        return np.asarray(
            np.maximum(self.noise_share, np.median(self.residuals.on_proxy(self._laws[0], largest)))
        )

    @cached_property
    def residuals(self) -> Residuals:
        """The noise is a function of the loss, which the proxy and the mean show together.

        A mean counts only for a misfit that is sure, since skewed noise moves it with its variance.
        """
        looks, model = self.sample.first, self.model
        sure = max(model.misfit_var - _CHANCE * model.misfit_var_error, 0)
        losses = forecast(self.proxy_value, sure, looks.mean, self.mean_vars)[0]
        noise = fit_noise(losses, looks)
        own = looks.squares / np.maximum(noise(losses), 1e-100)
        scales = (own + _BORROWED) / (looks.freedom + _BORROWED) / looks.paths
        core = max(
            model.misfit_sd / 2, min(model.scale, math.sqrt(self.mean_vars.mean())) / _CELLS_A_SCALE
        )
        least_var = _OWN_SHARE * looks.mean_var + FINEST**4
        return Residuals(self.proxy_value, looks.mean, noise, scales, least_var, max(core, FINEST))

    @cached_property
    def _laws(self) -> Array:
        """The misfit's law, others that are not ruled out, a plain normal, and the replicates."""
        model, residuals = self.model, self.residuals
        # Noise alone often shows some misfit, and EM is slow to take that away.
        certain = max(model.misfit_var - model.misfit_var_error, model.fit_var)
        larger = certain + _CHANCE * model.misfit_var_error
        normals = [np.array([[0], [it], [1]]) for it in (certain, larger)]
        mixtures = [*normals, *skewed_misfits(larger)]
        starts = np.array([residuals.start(each) for each in mixtures])
        weights = np.maximum(model.near(self.proxy_value), _FAR_SHARE) * self._emphasis
        # Of very many scenarios, each is read with a chance that goes with its weight.
        chances = np.minimum(weights * _MOST_READ / weights.sum(), 1)
        rows = np.flatnonzero(np.diff(np.floor(np.cumsum(chances) + 0.5), prepend=0))
        weights = weights[rows] / chances[rows]
        moved = np.random.default_rng(0).choice([0.5, 1.5], (_REPLICATES, len(rows)))
        every = np.vstack([moved, np.ones((len(starts), len(rows)))]) * weights
        starts = np.vstack([starts[[0] * _REPLICATES], starts])
        replicates, laws = np.split(residuals.learned(starts, rows, every, _STEPS), [_REPLICATES])
        sharp = residuals.learned(laws[:1], rows, weights[None], _SHARP_STEPS)
        plain = residuals.start(np.array([[0], [model.misfit_var], [1]]))
        return np.vstack([laws, sharp, plain, replicates])

    @cached_property
    def forecasts(self) -> list[Forecasts]:
        return self.residuals.forecasts(self._laws)

    def _influence(self, forecasts: Forecasts) -> Array:
        """Each scenario's weighted noise, as its forecast leaves it. Its mean should be zero."""
        return np.asarray(self.sensitivities * (self.sample.first.mean - forecasts.expected))

    def _mixture(self, forecasts: Forecasts) -> Array:
        masses = self.sample.mass.repeat(each := forecasts.centres.shape[1]) / each
        normals = forecasts.centres.ravel(), np.sqrt(forecasts.variances.ravel()), masses
        return mixture_risk(*normals, self.tail, cut_of(self.pool, self.tail))

    @cached_property
    def mixtures(self) -> Array:
        """The VaR and the ES of all the forecasts together, in a row for each law."""
        return np.array([self._mixture(it) for it in self.forecasts])

    @cached_property
    def corrected(self) -> Array:
        """The same, with the proxy's level corrected."""
        shifts = [self._influence(it).sum(axis=1) for it in self.forecasts]
        return np.asarray(self.mixtures + shifts)

    @property
    def var_es(self) -> Array:
        """The estimates, which are those of the first law."""
        return np.maximum.accumulate(self.corrected[0])

    @cached_property
    def influence(self) -> Array:
        return self._influence(self.forecasts[0])

    @property
    def noise_sd(self) -> float:
        """The standard error of a mean near the VaR."""
        return math.sqrt(self.sensitivities[0] @ self.mean_vars)

    @property
    def hidden(self) -> float:
        """The largest feature of the loss that this noise could hide."""
        return _HIDDEN * self.noise_sd


def sampling_error(run: Finished) -> ErrorTerm:
    """The variance of the proxy's level, and that of the misfit's law."""
    expected = run.on_proxy**2 * (run.sensitivities**2 @ (run.model.misfit_var + run.mean_vars))
    of_level = np.maximum((run.influence**2).sum(axis=1), expected)
    # Weights that move by half show a quarter of the variance.
    of_law = 4 * np.mean((run.corrected[-_REPLICATES:] - run.corrected[0]) ** 2, axis=0)
    return ErrorTerm.of(variance=of_level + of_law)


def order_error(run: Finished) -> ErrorTerm:
    """What the forecasts leave unknown of the scenarios' own losses, by drawing from them."""
    forecasts = run.forecasts[0]
    masses = run.sample.mass
    rng = np.random.default_rng(0)
    reach = FAR / 2 * np.sqrt(forecasts.variances)
    lowest = Law.of_points((forecasts.centres - reach).min(axis=1), masses).quantile(run.tail)
    rows = np.flatnonzero((forecasts.centres + reach).max(axis=1) >= lowest)
    # The other scenarios stand as one, below these.
    weights = np.append(masses[rows], max(1 - masses[rows].sum(), 0))
    squares = []
    for _ in range(int(np.clip(_MOST_NUMBERS / len(rows), _DRAWS / _FEWEST_DIVISOR, _DRAWS))):
        losses = forecasts.drawn(rows, rng)
        law = Law.of_points(np.append(losses, losses.min()), weights)
        squares.append((law.measures(run.tail) - run.mixtures[0]) ** 2)
    density = min(run.tail, 1 - run.tail) / run.model.scale
    least = order_variance(run.pool.count, density, run.tail, _UNSEEN * run.noise_sd)
    return ErrorTerm.of(variance=np.maximum(np.mean(squares, axis=0), least))


def misfit_error(run: Finished) -> ErrorTerm:
    """How far another law of the misfit moves the figures.

    The other starts lie two standard errors from the first. That EM stops early is a bias.
    Where the noise outweighs the misfit, the shape that EM finds may be the noise's own.
    """
    *others, sharper, plain = np.abs(run.corrected[1:-_REPLICATES] - run.corrected[0])
    squares = np.max(others, axis=0) ** 2 + (run.noise_share * plain) ** 2
    return ErrorTerm(squares / _CHANCE**2, _SHARPEST * sharper)


def level_bias(run: Finished) -> ErrorTerm:
    """A level that needed correcting shows that the misfit's law changes along the tail."""
    squares = run.influence.sum(axis=1) ** 2 - _CHANCE**2 * (run.influence**2).sum(axis=1)
    return ErrorTerm.of(bias=np.full(2, math.sqrt(max(squares.max(), 0)) / 2))


def rough_bias(run: Finished) -> ErrorTerm:
    """A kink, a jump or a cap that the fit has rounded off, as far as the noise hides it."""
    bias = run.on_proxy * rough.allowance(run.model, run.bandwidth)
    return ErrorTerm.of(bias=np.minimum(bias, run.hidden))


def _unresolved_step(run: Finished) -> float:
    """As far as the loss is all misfit, it may take a few values that the noise hides.

    No sample rules that out. The proxy's own spread smooths such steps away.
    """
    # With a flat proxy, only the loss itself tells how large the noise is at the VaR.
    noise_var = float(run.residuals.noise(run.var_es[0]) / np.mean(run.sample.first.paths))
    step = min(_HIDDEN * math.sqrt(noise_var), 2 * run.model.misfit_sd) + FINEST
    smoothing = math.exp(-((2 * math.pi / step) ** 2) * run.pool.variance / 2)
    return _UNRESOLVED * step * smoothing


def steps_bias(run: Finished) -> ErrorTerm:
    """The largest rounding error, for steps that the noise hides."""
    looks = run.sample.first
    seen = rough.step_of(run.proxy_value, looks, looks, run.model, run.bandwidth)
    step = max(min(seen, run.hidden), _unresolved_step(run))
    return ErrorTerm.of(bias=rough.rounding(step, run.model.scale))


TERMS: dict[str, Callable[[Finished], ErrorTerm]] = {
    "sampling": sampling_error,
    "order": order_error,
    "misfit": misfit_error,
    "level": level_bias,
    "rough": rough_bias,
    "steps": steps_bias,
}


def estimate_of(run: Finished) -> Estimate:
    model, unit = run.model, run.sample.unit
    terms = {name: term(run) for name, term in TERMS.items()}
    counts = effective_count(run.sensitivities)
    uncertainty = answer.summed(run.var_es, terms, run.influence)
    verdicts: tuple[Check, ...] = (checks.rare_payoffs(model.noise, len(run.sample)),)
    if run.on_proxy.max() > 0.5:
        verdicts = (checks.enough_near(float(counts.min()), "valued"), *verdicts)
    return Estimate(
        uncertainty.scaled(run.sample.origin, unit),
        unit * model.scale,
        {name: it.scaled(unit) for name, it in terms.items()},
        unit**2 * np.diag(uncertainty.covariance),
        verdicts,
        len(run.sample) * answer.clearing_share(float(np.median(run.sample.first.paths)), model),
    )


def infer(levels: Sequence[Finished]) -> Answer:
    sample = levels[0].sample
    mean = sample.origin + sample.unit * float(sample.mass @ sample.first.mean)
    variance = sample.unit**2 * float(sample.mass**2 @ sample.first.mean_var)
    return Answer(tuple(map(estimate_of, levels)), mean, variance, float(sample.first.paths.sum()))


def spanning(noisy: Estimate, exact: Array, count: int, *, has_factors: bool) -> Estimate:
    """For `count` means alone: from their `exact` reading to the one where all scatter is noise.

    The estimate is midway. With no factor nothing speaks for noise, and it is the exact reading.
    """
    uncertainty = noisy.uncertainty
    centre = (exact + uncertainty.centre) / 2 if has_factors else exact
    gap = np.abs(centre - uncertainty.centre)
    both = dataclasses.replace(uncertainty, centre=centre, allowance=uncertainty.allowance + gap)
    terms = {**noisy.terms, "readings": ErrorTerm.of(bias=gap)}
    return dataclasses.replace(noisy, uncertainty=both, terms=terms, screened=count)
