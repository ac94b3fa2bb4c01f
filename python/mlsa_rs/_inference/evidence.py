"""What the sample says at one risk level."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlsa_rs._inference.correction import Correction
from mlsa_rs._inference.damping import Damping, damping
from mlsa_rs._inference.kernel import Kernel
from mlsa_rs._inference.lattice import is_lattice
from mlsa_rs._inference.weights import Units, pick_weights, units_of
from mlsa_rs._inference.working import Working
from mlsa_rs._sample import Sample
from mlsa_rs._types import Array


@dataclass(frozen=True, eq=False)
class Evidence:
    sample: Sample
    #: The proxy's loss at each pick, predicted without that scenario.
    guess: Array
    model: Working
    bandwidth: float
    #: The names of the steps and error terms that a benchmark has switched off.
    without: frozenset[str] = frozenset()

    @cached_property
    def kernel(self) -> Kernel:
        return Kernel.of(self.model, self.bandwidth)

    @cached_property
    def weights(self) -> Array:
        """The weight of each pick, which is zero unless it counts."""
        rows, weights = self.sample.counted, np.zeros(len(self.sample))
        scores = (self.guess[rows] - self.kernel.threshold) / self.kernel.width
        weights[rows] = pick_weights(self.sample, rows, scores)
        return weights

    @cached_property
    def units(self) -> Units:
        rows = self.sample.counted
        return units_of(self.sample, rows, self.guess, self.weights[rows])

    @cached_property
    def undamped(self) -> Correction:
        return Correction(self.model, self.kernel, self.units)

    @cached_property
    def damping(self) -> Damping:
        if "damping" in self.without:
            return Damping(np.ones(2), np.zeros(2))
        return damping(self.undamped, self.follow_up_var)

    def correction_at(self, bandwidth: float) -> Correction:
        kernel, controlled = Kernel.of(self.model, bandwidth), "control variate" not in self.without
        return Correction(self.model, kernel, self.units, controlled, self.damping.weight[:, None])

    @cached_property
    def correction(self) -> Correction:
        return self.correction_at(self.bandwidth)

    @cached_property
    def pair(self) -> Array:
        """The estimates of VaR and ES (equation 1)."""
        return np.maximum.accumulate(self.model.pair + self.correction.shifts)

    @cached_property
    def follow_up_var(self) -> float:
        """The variance of a typical follow-up near the VaR. Infinite if there is none."""
        found, rows = self.undamped, self.units.followed
        if not len(rows):
            return math.inf
        gaps = (found.forecast()[0][rows] - self.kernel.threshold) / self.kernel.width
        weights = self.units.follow_up_weight / (1 + gaps**2) ** 3 + 1e-300
        return float(np.average(found.second_var, weights=weights))

    @cached_property
    def on_lattice(self) -> bool:
        """Whether the follow-ups show that the loss takes separate values."""
        found = self.correction
        variances = np.maximum(found.second_var, found.second.mean_var)
        # Steps that the proxy has smoothed away are as wide as the misfit, however fine the blur.
        # But follow-ups that all lie near the VaR would pass for one step, in a wider window.
        spread = float(np.median(np.abs(found.second.mean - self.pair[0]))) if len(variances) else 0
        widths = {self.bandwidth, max(self.bandwidth, min(self.model.misfit_sd, spread))}
        return any(is_lattice(found.second.mean, variances, self.pair[0], it) for it in widths)

    @cached_property
    def grain(self) -> float:
        """The probability of a scenario near the VaR, which is zero unless they are a given set."""
        near = (
            self.weights / (1 + ((self.guess - self.model.pair[0]) / self.kernel.width) ** 2) ** 2
        )
        return self.model.law.grain or float(np.average(self.sample.mass, weights=near + 1e-300))
