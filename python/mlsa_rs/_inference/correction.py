"""The correction: the shift from the working model's VaR and ES to those of the loss."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import brentq

from mlsa_rs._inference.kernel import FAR, Kernel, Terms
from mlsa_rs._inference.weights import Units, effective_count
from mlsa_rs._inference.working import Working, forecast
from mlsa_rs._sample import Looks
from mlsa_rs._types import Array

#: The search for the shift doubles its step at most this many times.
_DOUBLINGS = 40
#: With this many follow-ups, the sample and the working model count alike in the surplus's fall.
_MODEL_COUNT = 40


class Moments(NamedTuple):
    """Given a first look: the slope of a follow-up's term on its mean, the variance of that mean,
    and the term's variance about the line.
    """

    slopes: Array
    spread: Array
    curved: Array


@dataclass(frozen=True, eq=False)
class Correction:
    """Compares the `units` with the working model at one bandwidth. Rows are VaR and ES."""

    model: Working
    kernel: Kernel
    units: Units
    #: Whether the first looks serve as a control variate.
    controlled: bool = True
    #: The weight of the curved part of each term, as a column (see `damping`).
    damping: Array | float = 1.0

    @cached_property
    def second(self) -> Looks:
        return self.units.second.part(self.units.followed)

    @cached_property
    def expected(self) -> Terms:
        return self.kernel.expected(self.units.guess)

    @cached_property
    def first_var(self) -> Array:
        """The usual variance of each first look."""
        return self.model.noise(self.units.guess) / self.units.first.paths

    def forecast(self, shift: float = 0.0) -> tuple[Array, Array]:
        """The mean and variance of each unit's loss, less the `shift`, after its first look."""
        units = self.units
        return forecast(
            units.guess, self.model.misfit_var, units.first.mean - shift, self.first_var
        )

    @cached_property
    def second_var(self) -> Array:
        """The usual variance of each follow-up."""
        return self.model.noise(self.forecast()[0][self.units.followed]) / self.second.paths

    def moments(self, rows: Any, second_var: Array | float, misfit_var: float) -> Moments:
        """Of the terms that follow-ups of some `rows` would have, under a normal misfit."""
        units, kernel = self.units, self.kernel
        guess, base = units.guess[rows], self.expected.slopes[:, rows]
        centres, variances = forecast(
            guess, misfit_var, units.first.mean[rows], self.first_var[rows]
        )
        rho, spread = kernel.tempering(second_var), variances + second_var
        total = kernel.width**2 - rho**2 * (kernel.misfit_var - variances)
        slopes, curved = kernel.spread(guess + rho * (centres - guess), rho**2 * spread, total)
        return Moments(
            base + self.damping * (slopes - base) / rho, spread, self.damping**2 * curved / rho**4
        )

    @cached_property
    def second_moments(self) -> Moments:
        return self.moments(self.units.followed, self.second_var, self.model.misfit_var)

    @cached_property
    def beta(self) -> Array:
        """The coefficient of the control variate that gives the least variance (equation 9)."""
        units, base = self.units, self.expected.slopes
        if not len(rows := units.followed):
            return np.ones((2, 1))
        (slopes, spread, _), left = self.second_moments, self.forecast()[1]
        first, second = units.weight**2, units.follow_up_weight**2 * spread
        shared = (base[:, rows] * slopes) @ second - base**2 @ (first * left)
        total = base[:, rows] ** 2 @ second + base**2 @ (first * (self.first_var - left))
        return np.clip(shared / np.maximum(total, 1e-300), 0, 1)[:, None] * self.controlled

    def curved(self, shift: float) -> tuple[Array, Array]:
        """The part of each term that is not linear in the means: of first looks, and follow-ups."""
        units, kernel, second, rows = self.units, self.kernel, self.second, self.units.followed
        (centres, variances), mean, base = self.forecast(shift), second.mean - shift, self.expected
        seen = kernel.terms(centres, kernel.bandwidth**2 + variances).values
        deep = kernel.observed(units.guess[rows], mean, second.mean_var, self.second_var)
        return (
            seen - base.values - base.slopes * (centres - units.guess),
            deep - seen[:, rows] - base.slopes[:, rows] * (mean - centres[rows]),
        )

    def phases(self, shift: float) -> tuple[Array, Array]:
        """The weighted terms of equation 8: those of the first looks, and of the follow-ups."""
        units, slopes, rows = self.units, self.expected.slopes, self.units.followed
        centres, (first, second) = self.forecast(shift)[0], self.curved(shift)
        plain = slopes * (centres - units.guess + self.beta * (units.first.mean - shift - centres))
        deep = slopes[:, rows] * (1 - self.beta) * (self.second.mean - shift - centres[rows])
        return (
            (plain + self.damping * first) * units.weight,
            (deep + self.damping * second) * units.follow_up_weight,
        )

    @cached_property
    def _near(self) -> "Correction":
        """The same, without the units whose terms are zero at any shift within its reach."""
        units, kernel = self.units, self.kernel
        highest = np.maximum(units.guess, self.forecast()[0])
        near = (highest > kernel.threshold - (FAR + 1) * kernel.width) | (units.second.paths > 0)
        return dataclasses.replace(self, units=units.part(np.flatnonzero(near)))

    def surplus(self, shift: float) -> Array:
        """The estimate of E G(X - shift, h) - E G(W, h)."""
        first, second = (self._near if shift >= -2 * self.kernel.width else self).phases(shift)
        return np.asarray(first.sum(axis=1) + second.sum(axis=1))

    @cached_property
    def counts(self) -> Array:
        """The effective number of follow-ups that bear on the VaR, and on the ES."""
        units, rows = self.units, self.units.followed
        centres, variances = (each[rows] for each in self.forecast())
        slopes = self.kernel.terms(centres, self.kernel.bandwidth**2 + variances).slopes
        # In a given set, a scenario that was sure to be valued leaves nothing to chance.
        return effective_count(units.follow_up_weight * slopes, units.unfollowed[rows] + 1e-3)

    @cached_property
    def _at_zero(self) -> float:
        return float(self.surplus(0.0)[0])

    def steadied(self, shift: float) -> float:
        """The first surplus, which falls with the shift as the sample or the working model has it.

        Few follow-ups show that fall poorly. The model's is steeper than a line, which keeps one
        large term from going far.
        """
        own, (density, tail) = (
            1 / (1 + (_MODEL_COUNT / max(self.counts[0], 1e-9)) ** 2),
            self.kernel.gains,
        )
        fall = tail * math.sinh(min(max(shift * density / tail, -50), 50))
        return float(own * self.surplus(shift)[0] + (1 - own) * (self._at_zero - fall))

    @cached_property
    def shifts(self) -> Array:
        """The shift D at which the first surplus is zero, and the ES's shift (equation 10)."""
        kernel, near, at_zero = self.kernel, 0.0, self._at_zero
        shift = float(np.clip(1.5 * at_zero / kernel.gains[0], -kernel.width, kernel.width))
        for _ in range(_DOUBLINGS):
            if at_zero * self.steadied(shift) <= 0:
                tolerance = 1e-3 * abs(shift) + 1e-300
                shift = brentq(self.steadied, near, shift, xtol=tolerance)
                break
            near, shift = shift, 2 * shift
        else:
            shift = 0.0
        return np.array([shift, shift + self.surplus(shift)[1] / kernel.gains[1]])

    @cached_property
    def gains(self) -> Array:
        """What a unit of shift takes from each surplus: a density, and a probability."""
        shift, step = self.shifts[0], self.kernel.bandwidth / 2
        density = (self.steadied(shift - step) - self.steadied(shift + step)) / (2 * step)
        return np.array([max(density, 1e-3 * self.kernel.gains[0]), self.kernel.gains[1]])

    @cached_property
    def effects(self) -> tuple[Array, Array]:
        """The effect on the shifts of each first look, and of each follow-up."""
        first, second = self.phases(self.shifts[0])
        return first / self.gains[:, None], second / self.gains[:, None]

    @cached_property
    def influence(self) -> Array:
        """Each unit's whole effect on the shifts."""
        whole = self.effects[0].copy()
        whole[:, self.units.followed] += self.effects[1]
        return whole

    @cached_property
    def levers(self) -> tuple[Array, Array]:
        """The slopes of the shifts on each first look's mean, and on each follow-up's."""
        units, scale = self.units, 1 / self.gains[:, None]
        control = self.beta * self.expected.slopes
        second = self.second_moments[0] - control[:, units.followed]
        return control * units.weight * scale, second * units.follow_up_weight * scale
