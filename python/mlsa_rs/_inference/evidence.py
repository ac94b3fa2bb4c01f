"""What the sample says at one risk level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs._inference import balance, damping, steps
from mlsa_rs._inference.correction import Correction
from mlsa_rs._inference.kernel import Kernel
from mlsa_rs._inference.noise import Noise
from mlsa_rs._inference.weights import Units, units_of
from mlsa_rs._inference.working import Doubts, Working, fit_working, tail_weights
from mlsa_rs._measures.law import Law
from mlsa_rs._sample import Sample
from mlsa_rs._types import Array


@dataclass(frozen=True, eq=False)
class Evidence:
    """The fields are all that an estimate and its interval rest on."""

    sample: Sample
    #: The proxy's loss at each pick, predicted without that scenario, and its variance.
    guess: Array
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

    @cached_property
    def weights(self) -> Array:
        """The weight of each pick, which is zero unless it counts."""
        rows, weights = self.sample.counted, np.zeros(len(self.sample))
        weights[rows] = tail_weights(self.sample, rows, self.guess, self.pool, self.tail)
        return weights

    @cached_property
    def _drawn(self) -> Units:
        rows = self.sample.counted
        return units_of(self.sample, rows, self.guess, self.weights[rows])

    @cached_property
    def model(self) -> Working:
        law = balance.supported(self.pool, self._drawn.guess, self._drawn.weight, self.tail)
        return fit_working(self._drawn, self.fit_vars, law, self.noise, self.tail)

    @property
    def bandwidth(self) -> float:
        return min(self.planned_bandwidth, self.model.scale)

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel.of(self.model, self.bandwidth)

    @cached_property
    def doubts(self) -> Doubts:
        guess, first = self._drawn.guess, self._drawn.first
        noise = np.maximum(self.noise(guess) / first.paths, first.mean_var)
        return self.model.doubts(guess, first.mean, noise)

    @cached_property
    def units(self) -> Units:
        """Those drawn, with the weights of their follow-ups trimmed by their likely effects."""
        units, kernel, doubts = self._drawn, self.kernel, self.doubts
        if_right = kernel.width * kernel.expected(units.guess).slopes
        if_wrong = kernel.terms(doubts.centres, kernel.bandwidth**2 + doubts.variances).values
        sizes = units.weight * ((1 / kernel.gains) @ (if_right + doubts.chances * if_wrong))
        return units._replace(follow_up_chance=balance.trimmed(units.follow_up_chance, sizes))

    @cached_property
    def damping(self) -> Array:
        return damping.weight_of(Correction(self.model, self.kernel, self.units))

    def correction_at(self, bandwidth: float) -> Correction:
        return Correction(self.model, Kernel.of(self.model, bandwidth), self.units, self.damping)

    @cached_property
    def correction(self) -> Correction:
        return self.correction_at(self.bandwidth)

    @cached_property
    def pair(self) -> Array:
        """The estimates of VaR and ES (equation 1)."""
        return np.maximum.accumulate(self.model.pair + self.correction.shifts)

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
        return steps.step_of(self.guess[counts][row], first, every, self.model, self.bandwidth)
