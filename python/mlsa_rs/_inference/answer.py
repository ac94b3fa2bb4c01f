"""From the evidence to VaR and ES with their intervals, and the pooling of such answers."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mlsa_rs._inference import checks, errors
from mlsa_rs._inference.errors import ErrorTerm
from mlsa_rs._inference.level import LevelSample
from mlsa_rs._inference.sample import FINEST, Units, pick_weights, units_of
from mlsa_rs._inference.working import Working
from mlsa_rs._stats.intervals import Check, Uncertainty
from mlsa_rs._types import Array

#: A misfit adds to the tail by its square, whose skewness is 2.8 if the misfit is normal, and 6.6
#: if it is exponential.
_SQUARE_SKEW = 4.5
#: A first look clears an ordinary scenario if it puts it this many standard errors below the VaR.
_CLEARANCE = 3.0
#: Of so many first looks at large losses, one at least is taken to lead to a follow-up.
_BLIND_MARGIN = 1.5


@dataclass(frozen=True, eq=False)
class Estimate:
    """VaR and ES at one level, in the loss's own unit. At a threshold x: P(X > x) and E(X - x)+."""

    uncertainty: Uncertainty
    #: The distance over which the tail's probability falls by a factor e.
    scale: float
    #: The error by its named terms, and the part of the variance that is inner noise.
    terms: dict[str, ErrorTerm] = field(default_factory=dict)
    noise_variance: Array = field(default_factory=lambda: np.zeros(2))
    checks: tuple[Check, ...] = ()
    #: Scenarios picked without the proxy whose first look could show a loss as large as the VaR.
    screened: float = 0.0
    #: At a threshold: 1 for each figure that a tolerance applies to, whatever the call's target.
    targets: Array | None = None

    def blind_spot(self, confidence_level: float) -> float:
        """The probability of a region that the screening misses as often as the level allows."""
        return min(-math.log1p(-confidence_level) * _BLIND_MARGIN / max(self.screened, 1e-300), 1)

    def bearing_on(self, target: str) -> list[Check]:
        """The checks that matter for `target`. The VaR needs no light tail."""
        needs_tail = target != "var" or self.targets is not None
        return [check for check in self.checks if needs_tail or check.name != checks.TAIL]

    def unmet(self, target: str) -> list[Check]:
        """Those among them that failed, or could not be assessed."""
        return [check for check in self.bearing_on(target) if not check.passed]


@dataclass(frozen=True, eq=False)
class Answer:
    """An estimate for each level, then for each threshold, the expected loss, and the payoffs."""

    levels: tuple[Estimate, ...]
    mean: float
    mean_variance: float
    payoffs: float
    #: Whether it rests on a valuation of every scenario of a given set.
    of_census: bool = False

    def with_thresholds(self, estimates: Iterable[Estimate]) -> "Answer":
        """Whether the tail is light shows best at the highest level, so they take its check."""
        tail = [it for it in self.levels[-1].checks if it.name == checks.TAIL]
        more = (dataclasses.replace(it, checks=(*it.checks, *tail)) for it in estimates)
        return dataclasses.replace(self, levels=(*self.levels, *more))


def clearing_paths(model: Working) -> float:
    """The paths that tell an ordinary scenario's loss from one at the VaR."""
    median = model.law.quantile(0.5)
    var = model.var_es[0]
    noise = float(model.noise(median) + model.noise(var)) / 2
    return _CLEARANCE**2 * noise / max(var - median, 2 * model.scale, FINEST) ** 2


def clearing_share(paths: Any, model: Working) -> Any:
    """How far a first look of so many `paths` counts as a screening."""
    return np.minimum(paths / max(clearing_paths(model), 1), 1) ** 2


def screened(evidence: LevelSample) -> float:
    """The count n of the blind spot. A first look with too few paths counts in part."""
    sample = evidence.sample
    rows = sample.closed[np.unique(sample.round[sample.closed], return_index=True)[1]]
    shares = clearing_share(sample.first.paths[rows], evidence.model)
    return float(sample.least_intensity[rows] @ shares)


def summed(centre: Array, terms: dict[str, ErrorTerm], effects: Array) -> Uncertainty:
    """The terms added up, with the correlation and the skewness of the picks' `effects`."""
    errors_ = np.sqrt(np.sum([term.variance for term in terms.values()], axis=0))
    bias = np.sqrt(np.sum([term.bias**2 for term in terms.values()], axis=0))
    scores = effects / np.maximum(errors_[:, None], 1e-150)
    products = scores @ scores.T
    correlation = products[0, 1] / max(math.sqrt(products[0, 0] * products[1, 1]), 1e-300)
    covariance = np.outer(errors_, errors_) * np.array([[1, correlation], [correlation, 1]])
    skew = np.clip((scores * scores * scores).sum(axis=1), -1, 1)
    return Uncertainty(centre, covariance, bias, skew=skew)


def skewness(seen: Array, misfit_share: Array, counts: Array) -> Array:
    """The skewness of equation 12. The misfit has this share in the variance of the figures.

    A sample that has met none of the large misfits shows no skew, and is too low.
    """
    unseen = np.minimum(_SQUARE_SKEW * misfit_share**1.5 / np.sqrt(np.maximum(counts, 1)), 1)
    return np.where(seen < -unseen, seen, np.maximum(seen, unseen))


def shrinkage(evidence: LevelSample) -> Array:
    """The part of each figure's correction that is likely to be noise."""
    shifts = evidence.var_es - evidence.model.var_es
    variances = (evidence.effects**2).sum(axis=1)
    return np.asarray(shifts * variances / (shifts**2 + variances + 1e-300))


def estimate_of(evidence: LevelSample, *, shrunk: bool = False) -> Estimate:
    """The estimate at one level, with its error terms and its checks.

    If it is `shrunk` toward the working model, it is closer on average, and its interval wider.
    """
    sample, correction, model = evidence.sample, evidence.correction, evidence.model
    terms = {name: term(evidence) for name, term in errors.TERMS.items()}
    centre = evidence.var_es
    if shrunk:
        centre = np.maximum.accumulate(centre - shrinkage(evidence))
        terms["shrinkage"] = ErrorTerm.of(bias=np.abs(centre - evidence.var_es))
    uncertainty = summed(centre, terms, evidence.effects)
    sampling = terms["sampling"].variance
    # Noise and misfit share the variance as they do in a follow-up.
    of_misfit = np.maximum(sampling - errors.sure_variance(correction), 0)
    of_misfit *= model.misfit_var / (model.misfit_var + correction.typical_var + 1e-300)
    # The fit's own errors are normal, and hide no large misfit.
    skewed = of_misfit * (1 - model.fit_var / max(model.misfit_var, 1e-300))
    share = skewed / np.maximum(np.diag(uncertainty.covariance), 1e-300)
    uncertainty = dataclasses.replace(
        uncertainty, skew=skewness(uncertainty.skew, share, correction.counts)
    )
    return Estimate(
        uncertainty.scaled(sample.origin, sample.unit),
        sample.unit * model.scale,
        {name: it.scaled(sample.unit) for name, it in terms.items()},
        sample.unit**2 * (sampling - of_misfit),
        checks.run(evidence),
        screened(evidence),
    )


def _whole(evidence: LevelSample) -> tuple[Units, float]:
    sample, rows = evidence.sample, evidence.sample.counted
    weights = pick_weights(sample, rows)
    units = units_of(sample, rows, evidence.proxy_value, weights)
    return units, float(np.average(units.first.mean - units.proxy_value, weights=units.weight))


def residuals_of(evidence: LevelSample) -> tuple[Units, Array]:
    """The units with their weights for a mean, and their first looks' residuals about theirs."""
    units, shift = _whole(evidence)
    return units, units.first.mean - units.proxy_value - shift


def expected_loss(evidence: LevelSample) -> tuple[float, float]:
    """The proxy's mean plus the first looks' weighted mean residual, and its variance."""
    sample = evidence.sample
    law = evidence.pool
    units, shift = _whole(evidence)
    # No pick bears out a proxy beyond the range of the picks' own.
    values = np.clip(law.values, units.proxy_value.min(), units.proxy_value.max())
    mean = float(law.masses @ values)
    of_pool = 0.0 if evidence.is_given else float(law.masses @ (values - mean) ** 2) / law.count
    residuals = units.first.mean - units.proxy_value
    noise = evidence.model.noise(units.proxy_value) / units.first.paths
    squares = units.unsampled * (residuals - shift) ** 2 + (1 - units.unsampled) * noise
    variance = float(units.weight**2 @ squares) + of_pool
    return sample.origin + sample.unit * (mean + shift), sample.unit**2 * variance


def infer(levels: Sequence[LevelSample], *, shrunk: bool = False) -> Answer:
    """The answer that one sample gives, from its evidence at each level."""
    sample = levels[0].sample
    estimates = tuple(estimate_of(it, shrunk=shrunk) for it in levels)
    return Answer(estimates, *expected_loss(levels[0]), sample.payoffs(sample.counted))


def _both(old: Estimate, new: Estimate, a: float, b: float) -> Estimate:
    covariances = a**2 * old.uncertainty.covariance, b**2 * new.uncertainty.covariance
    parts = np.array([np.diag(each) for each in covariances])
    parts = parts / np.maximum(parts.sum(axis=0), 1e-300)
    uncertainty = Uncertainty(
        a * old.uncertainty.centre + b * new.uncertainty.centre,
        covariances[0] + covariances[1],
        a * old.uncertainty.allowance + b * new.uncertainty.allowance,
        skew=parts[0] ** 1.5 * old.uncertainty.skew + parts[1] ** 1.5 * new.uncertainty.skew,
    )
    terms = {
        name: ErrorTerm(a**2 * one.variance + b**2 * two.variance, a * one.bias + b * two.bias)
        for name, two in new.terms.items()
        for one in [old.terms.get(name, ErrorTerm.of())]
    }
    noise = a**2 * old.noise_variance + b**2 * new.noise_variance
    count = old.screened + new.screened
    return dataclasses.replace(
        new, uncertainty=uncertainty, terms=terms, noise_variance=noise, screened=count
    )


def pooled(earlier: Answer | None, latest: Answer) -> Answer:
    """Two independent answers as one, each weighted by its payoffs, which no luck decides."""
    if earlier is None:
        return latest
    total = earlier.payoffs + latest.payoffs
    a = earlier.payoffs / total
    b = latest.payoffs / total
    # An answer may know nothing of the mean.
    c = a if math.isfinite(earlier.mean_variance) else 0.0
    return Answer(
        tuple(_both(*var_es, a, b) for var_es in zip(earlier.levels, latest.levels, strict=True)),
        c * earlier.mean + (1 - c) * latest.mean,
        (c and c**2 * earlier.mean_variance) + (1 - c) ** 2 * latest.mean_variance,
        total,
    )
