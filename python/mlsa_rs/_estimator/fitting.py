"""Fits a proxy to valuations, each weighted by its precision.

Earlier valuations get a proxy of their own, whose loss is one more factor. They enter no
correction, so stale ones cannot bias. A run's own means decide how far it counts.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlsa_rs._estimator.record import units_for
from mlsa_rs._inference.sample import Looks, Sample
from mlsa_rs._inference.working import excess_variance, fit_noise
from mlsa_rs._proxy.fit import Data, Fit, fit
from mlsa_rs._proxy.proxy import Axes, Folded, PriorProxy, Sketch, with_prior_proxies
from mlsa_rs._proxy.structure import Structure, of_guides, structure_of
from mlsa_rs._types import Array, Indices

#: The most scenarios in which the factors' structure is sought.
MOST_PLAIN = 1000
#: Of very many valuations, a proxy learns from so many anywhere, and so many near the tail.
_ANYWHERE, _NEAR = 10_000, 25_000
#: The median of a squared standard normal, and the standard deviations past which a gain strays.
_MEDIAN_SQUARE, _STRAY = 0.455, 4.0
#: A fit is made again without such gains, at most so many times, if that leaves no more than this
#: share of its squared residuals.
_ROBUST_STEPS, _WORTH_A_REFIT = 4, 0.8
#: With more factors, distances ignore their correlations.
_MOST_CORRELATED = 100
#: Valuations that spread this much more widely than today's scenarios get axes of their own.
_WIDER = 1.5
#: A mean weighs at most so many typical ones, since its misfit does not fall with its paths.
_MOST_WEIGHT = 4
#: This variance is added in each direction, so that collinear factors give finite distances.
_RIDGE = 0.01
#: This share of today's scenarios counts as ordinary.
_ORDINARY = 0.99
#: The noise at this quantile of the proxy stands for that of the tail.
_NEAR_THE_TAIL = 0.8
#: The rows that are near the tail hold so many times its probability.
_NEAR_TAILS = 4
#: Correlations are used only with so many scenarios for each factor.
_ROWS_A_FACTOR = 10
#: No scenario weighs less than one over this, so that none drops out of the fit.
_FARTHEST = 1e6
#: A quantile of today's scenarios is read with at least so many beyond it.
_LEAST_BEYOND = 10
#: The misfit of earlier valuations is read from at least so many of them.
_LEAST_NEAR = 20


class Setting(NamedTuple):
    """What a fit knows beside the losses."""

    axes: Axes
    structure: Structure
    #: Proxies that exist already. Their losses are further factors, and come last.
    prior_proxies: tuple[PriorProxy, ...] = ()

    @classmethod
    def of(
        cls,
        plain: Array,
        axes: Axes,
        titles: Sequence[str],
        guided: bool,
        prior_proxies: tuple[PriorProxy, ...] = (),
    ) -> "Setting":
        """From the factors of a `plain` sample. If `guided`, the last is the user's proxy."""
        plain = with_prior_proxies(plain[:: len(plain) // (MOST_PLAIN + 1) + 1], prior_proxies)
        if prior_proxies:
            axes = Axes(*map(np.append, axes, Axes.of(plain[:, len(axes.centre) :])))
        guides = guided + len(prior_proxies)
        if any(isinstance(it, Sketch) for it in prior_proxies):
            # A sketch has all that the factors can tell, so a fit to them would only add noise.
            return cls(axes, of_guides(axes, guides), prior_proxies)
        return cls(axes, structure_of(plain, axes, titles, guides), prior_proxies)

    def data(self, ids: Indices, factors: Array, losses: Array) -> Data:
        return Data(
            self.axes, ids, with_prior_proxies(factors, self.prior_proxies), losses, self.structure
        )


def plain_weights(looks: Looks) -> Array:
    """Each mean's paths, capped so that a few deep ones do not decide a fit."""
    return np.asarray(np.minimum(looks.paths, _MOST_WEIGHT * np.median(looks.paths)))


def _weights(proxy_value: Array, looks: Looks) -> tuple[Array, bool]:
    """Each mean's precision about a fit, and whether the misfit holds a deep one's well down."""
    noise = fit_noise(proxy_value, looks)
    plain = plain_weights(looks)
    misfit, variance = excess_variance(proxy_value, looks, noise, plain, 0.0)
    # A quiet region counts no more than the tail does, which is where the fit matters.
    variances = (
        np.maximum(noise(proxy_value), noise(np.quantile(proxy_value, _NEAR_THE_TAIL)))
        / looks.paths
    )
    held_down = misfit > max(variances.min(), 2 * math.sqrt(variance))
    return 1 / (max(misfit, 0) + variances + 1e-30), bool(held_down)


def _without_gains(proxy_value: Array, looks: Looks) -> Array:
    """The means, with those raised that lie far below both their guess and the median.

    How large such a gain is has no bearing on the tail, but it would spoil the fit there.
    """
    residuals = looks.mean - proxy_value
    noise = np.maximum(fit_noise(proxy_value, looks)(proxy_value) / looks.paths, looks.mean_var)
    scatter = np.median(residuals**2) / _MEDIAN_SQUARE
    floors = np.minimum(proxy_value - _STRAY * np.sqrt(scatter + noise), np.median(looks.mean))
    return np.asarray(np.maximum(looks.mean, floors))


def _rough_fit(data: Data, looks: Looks, weights: Array) -> tuple[Data, Fit]:
    """A plain fit, and the losses that it was made to."""
    rough = fit(data, weights, 1, searches=0)
    for _ in range(_ROBUST_STEPS):
        raised = _without_gains(rough.left_out, looks)
        before, after = (weights @ (it - rough.left_out) ** 2 for it in (data.losses, raised))
        if after > _WORTH_A_REFIT * before:
            break
        data = dataclasses.replace(data, losses=raised)
        rough = fit(data, weights, 1, searches=0)
    return data, rough


def fitted(
    setting: Setting,
    ids: Indices,
    factors: Array,
    looks: Looks,
    folds: int,
    emphasis: Array | float = 1.0,
) -> Fit:
    """A plain fit shows the noise and the misfit, which weigh the scenarios in the full one."""
    data = setting.data(ids, factors, looks.mean)
    data, rough = _rough_fit(data, looks, plain_weights(looks) * emphasis)
    looks = looks._replace(mean=data.losses)
    weights, held_down = _weights(rough.left_out, looks)
    if folds > 1 and held_down and setting.structure.nodes:
        weights = _weights(fit(data, weights, 1).left_out, looks)[0]
    proxy_fit = fit(data, weights * emphasis, folds)
    # With its own mean left out, a pick that is unlike all others can get any guess at all.
    proxy_value = np.clip(proxy_fit.left_out, data.losses.min(), data.losses.max())
    return Fit(
        Folded(proxy_fit.proxy.proxies, setting.prior_proxies), proxy_value, proxy_fit.variances
    )


def fitted_to_many(
    setting: Setting,
    factors: Array,
    looks: Looks,
    folds: int,
    tail: float,
    emphasis: Array | None = None,
) -> tuple[Fit, int]:
    """The fit to any number of valuations, and how many it has learned from.

    Of very many, it takes some anywhere and more near the `tail`, and simply predicts the others.
    """
    count = len(factors)

    def of(rows: Indices, folds: int) -> Fit:
        some = 1.0 if emphasis is None else emphasis[rows]
        return fitted(setting, rows, factors[rows], looks.part(rows), folds, some)

    if count <= _ANYWHERE + _NEAR:
        return of(np.arange(count), folds), count
    rows, others = np.split(np.random.default_rng(0).permutation(count), [_ANYWHERE])
    proxy_value = of(rows, 1).proxy(factors)[others]
    top = proxy_value >= np.quantile(
        proxy_value, 1 - min(max(_NEAR_TAILS * tail, _NEAR / len(others)), 1)
    )
    proxy_fit = of(rows := np.sort(np.append(rows, others[top][:_NEAR])), folds)
    proxy_value = proxy_fit.proxy(factors)
    variances = np.full(count, proxy_fit.variances.mean())
    proxy_value[rows], variances[rows] = proxy_fit.left_out, proxy_fit.variances
    return Fit(proxy_fit.proxy, proxy_value, variances), len(rows)


class PriorFit(NamedTuple):
    #: The earlier loss is origin + unit * proxy. The variances are in the proxy's unit.
    proxy: Folded
    origin: float
    unit: float
    #: Near the tail: the variance of one payoff, if it is known, and of what the proxy misses.
    noise: float | None
    misfit_var: float
    #: The valuations that it was fitted to.
    size: int


def _relevance(factors: Array, plain: Array, axes: Axes) -> Array:
    """About 1 for scenarios like the `plain` ones, and less far outside them, as on a cube."""
    own, theirs = ((each - plain.mean(axis=0)) / axes.spread for each in (factors, plain))
    if plain.shape[1] <= min(_MOST_CORRELATED, len(plain) / _ROWS_A_FACTOR):
        sizes, vectors = np.linalg.eigh(theirs.T @ theirs / len(plain))
        own, theirs = (each @ (vectors / np.sqrt(np.abs(sizes) + _RIDGE)) for each in (own, theirs))
    edge = max(float(np.quantile(np.sum(theirs**2, axis=1), _ORDINARY)), 1e-100)
    return np.asarray(1 / np.clip(np.sum(own**2, axis=1) / edge, 1, _FARTHEST))


def prior_fit(
    factors: Array,
    looks: Looks,
    plain: Array,
    titles: Sequence[str],
    tail: float,
    *,
    paths_known: bool,
) -> PriorFit:
    """`plain` holds the factors of a plain sample of today's scenarios."""
    origin, unit = units_for(looks.mean)
    looks = looks.in_units(origin, unit)
    axes = Axes.of(plain)
    emphasis = _relevance(factors, plain, axes)
    own = Axes.of(factors)
    # The proxy's curves must reach as far as the valuations do.
    axes = Axes(*np.where(own.spread > _WIDER * axes.spread, own, axes))
    setting = Setting.of(plain, axes, titles, False)
    proxy_fit, count = fitted_to_many(setting, factors, looks, 1, tail, emphasis)
    proxy_value = proxy_fit.left_out
    if looks.lines.max() < 2:
        looks = looks.scattered_about(proxy_value)
    high = float(np.quantile(proxy_fit.proxy(plain), 1 - max(tail, _LEAST_BEYOND / len(plain))))
    edge = min(high, float(np.quantile(proxy_value, 1 - min(_LEAST_NEAR / len(proxy_value), 1))))
    near = (proxy_value >= edge) * emphasis * plain_weights(looks)
    noise = fit_noise(proxy_value, looks)
    misfit, variance = excess_variance(proxy_value, looks, noise, near, 0.0)
    misfit = max(misfit - variance**0.5, float(np.average(proxy_fit.variances, weights=near)))
    payoff_var = float(noise(high)) if paths_known else None
    return PriorFit(proxy_fit.proxy, origin, unit, payoff_var, misfit, count)


def agreement(prior: PriorFit, sample: Sample) -> tuple[float, float, float]:
    """The line through today's means against the earlier loss: its intercept and its slope, and
    the share of the variance of today's losses that it explains.
    """
    row, _, looks = sample.scenarios
    weights = plain_weights(looks)
    old = with_prior_proxies(sample.factors[row], [prior.proxy])[:, -1]
    (spread, shared), (_, whole) = np.cov(old, looks.mean, aweights=weights, ddof=0)
    slope = shared / max(spread, 1e-300)
    noise = np.average(looks.mean_var, weights=weights)
    explained = slope * shared
    level = np.average(looks.mean - slope * old, weights=weights)
    slope *= sample.unit / prior.unit
    intercept = sample.origin + sample.unit * level - slope * prior.origin
    return float(intercept), float(slope), float(explained / max(whole - noise, explained, 1e-300))
