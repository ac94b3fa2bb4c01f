"""What the sample says at one risk level, once its weights are balanced.

The last proxy is fitted after the picks and the follow-ups were chosen. It may put a tail where
there is no pick, and nothing would correct that. So the picks must be shown to stand for the pool
(equation 4), and the follow-ups for the picks.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs._inference import correction, rough
from mlsa_rs._inference.correction import Correction
from mlsa_rs._inference.kernel import Kernel
from mlsa_rs._inference.sample import FINEST, Sample, Units, units_of
from mlsa_rs._inference.working import Doubts, Noise, Working, fit_working, tail_weights, wider_tail
from mlsa_rs._stats.law import Law
from mlsa_rs._types import Array

#: The pool may exceed the picks' estimate by so many standard errors.
_CHANCE = 3.0
#: A bin of the pool's law reaches at most so many of its standard deviations below its mean.
_BIN_REACH = 3.0
#: A group of picks that expects fewer follow-ups than this does not get their full weight.
_UNLIKELY = 0.25


def _from_the_top(values: Array) -> Array:
    """The sum of each value and all after it, and last a zero."""
    return np.append(np.cumsum(values[::-1])[::-1], 0)


def supported(pool: Law, proxy_value: Array, weights: Array, tail: float) -> Law:
    """The `pool` with its tail lowered to what picks with these `weights` show at the most."""
    values = pool.values
    order = np.argsort(proxy_value)
    halfway = np.append(-np.inf, (values[1:] + values[:-1]) / 2)
    reach = _BIN_REACH * np.sqrt(pool.variances) + FINEST * (1 + np.abs(values))
    first = proxy_value[order].searchsorted(np.maximum(values - reach, halfway))
    seen, squares = (_from_the_top(it[order])[first] for it in (weights, weights**2))
    claimed = _from_the_top(pool.masses)[:-1]
    borne_out = np.minimum(claimed, seen + _CHANCE * np.sqrt(squares))
    above = np.where(claimed < wider_tail(tail), borne_out, claimed)
    masses = -np.diff(above, append=0)
    return pool.with_masses(masses, masses > 1e-14 * claimed)


def trimmed(chances: Array, sizes: Array) -> Array:
    """The `chances` of follow-ups, raised so that none stands for far more than the picks like it.

    A follow-up stands for its size over its chance. We cut that at a bound, so that the picks
    above the bound together expect a quarter of a follow-up.
    """
    stands_for = sizes / np.maximum(chances, 1e-100)
    order = np.argsort(-stands_for)
    bound = np.minimum(stands_for[order], np.cumsum(sizes[order]) / _UNLIKELY).max()
    return np.asarray(np.maximum(chances, sizes / max(bound, 1e-300)))


@dataclass(frozen=True, eq=False)
class LevelSample:
    """The fields are all that an estimate and its interval rest on."""

    sample: Sample
    #: The proxy's loss at each pick, predicted without that scenario, and its variance.
    proxy_value: Array
    fit_vars: Array
    #: The proxy's law on the pool, or on the whole of a given set.
    pool: Law
    noise: Noise
    tail: float
    #: The bandwidth that the follow-ups were sized for.
    planned_bandwidth: float = np.inf

    @property
    def is_given(self) -> bool:
        return bool(self.sample.mass.any())

    def at(self, tail: float) -> "LevelSample":
        return dataclasses.replace(self, tail=tail)

    @cached_property
    def weights(self) -> Array:
        """The weight of each pick, which is zero unless it counts."""
        rows = self.sample.counted
        weights = np.zeros(len(self.sample))
        weights[rows] = tail_weights(self.sample, rows, self.proxy_value, self.pool, self.tail)
        return weights

    @cached_property
    def _drawn(self) -> Units:
        rows = self.sample.counted
        return units_of(self.sample, rows, self.proxy_value, self.weights[rows])

    @cached_property
    def model(self) -> Working:
        law = supported(self.pool, self._drawn.proxy_value, self._drawn.weight, self.tail)
        return fit_working(self._drawn, self.fit_vars, law, self.noise, self.tail)

    @property
    def bandwidth(self) -> float:
        return min(self.planned_bandwidth, self.model.scale)

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel.of(self.model, self.bandwidth)

    @cached_property
    def doubts(self) -> Doubts:
        proxy_value, first = self._drawn.proxy_value, self._drawn.first
        noise = np.maximum(self.noise(proxy_value) / first.paths, first.mean_var)
        return self.model.doubts(proxy_value, first.mean, noise)

    @cached_property
    def units(self) -> Units:
        """Those drawn, with the weights of their follow-ups trimmed by their likely effects."""
        units, kernel, doubts = self._drawn, self.kernel, self.doubts
        if_right = kernel.width * kernel.expected(units.proxy_value).slopes
        if_wrong = kernel.terms(doubts.centres, kernel.bandwidth**2 + doubts.variances).values
        sizes = units.weight * ((1 / kernel.gains) @ (if_right + doubts.chances * if_wrong))
        return units._replace(follow_up_chance=trimmed(units.follow_up_chance, sizes))

    @cached_property
    def damping(self) -> Array:
        return correction.damping_weights(Correction(self.model, self.kernel, self.units))

    def correction_at(self, bandwidth: float) -> Correction:
        return Correction(self.model, Kernel.of(self.model, bandwidth), self.units, self.damping)

    @cached_property
    def correction(self) -> Correction:
        return self.correction_at(self.bandwidth)

    @cached_property
    def var_es(self) -> Array:
        """The estimates of VaR and ES (equation 1)."""
        return np.maximum.accumulate(self.model.var_es + self.correction.shifts)

    @cached_property
    def effects(self) -> Array:
        """Each unit's effect on them, as far as it was a matter of chance that it was valued."""
        return self.units.by_chance(self.correction.influence)

    @cached_property
    def step(self) -> float:
        """The size of the steps that the loss shows near the VaR, or zero."""
        # Picks that were kept only to teach the proxy crowd at the VaR.
        counts = self.sample.intensity > 0
        sample = self.sample.part(counts)
        row, place, every = sample.scenarios
        first = sample.first.pooled(place, len(row))
        return rough.step_of(
            self.proxy_value[counts][row], first, every, self.model, self.bandwidth
        )
