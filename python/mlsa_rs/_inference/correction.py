"""The correction: the shift from the working model's VaR and ES to those of the loss.

Its linear part moves the working model by the mean residual, and always counts in full. Its curved
part tells how the misfit differs from the model's. Few follow-ups measure that badly, so it is
damped.
"""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from mlsa_rs._inference.kernel import FAR, Kernel, Terms
from mlsa_rs._inference.sample import Looks, Units, effective_count
from mlsa_rs._inference.working import Working, risk
from mlsa_rs._types import Array, Mask

#: A search along the shift doubles its step at most this many times.
_DOUBLINGS = 40
#: The slope of the surplus is read over so many standard errors at least, as its interval spans.
_SPAN = 4.0
#: The search steps so many times as far as a straight line says, so as to pass the root.
_OVERSTEP = 1.5
#: A surplus that never falls counts as having this share of the working model's density.
_FLAT = 1e-3


class Moments(NamedTuple):
    """What the working model expects of each unit's follow-up, given its first look."""

    #: The variance of its mean.
    mean_var: Array
    #: The slope of its curved part on that mean, and the part's variance about that line.
    slopes: Array
    scatter: Array


@dataclass(frozen=True, eq=False)
class Correction:
    """Compares the `units` with the working model at one bandwidth. Rows are VaR and ES."""

    model: Working
    kernel: Kernel
    units: Units
    #: The weight of the curved parts, as a column (see `damping_weights`).
    damping: Array | float = 1.0
    #: The first looks' weight in the linear parts, if it is not to come from these units.
    given_beta: Array | None = None

    @cached_property
    def second(self) -> Looks:
        return self.units.second.part(self.units.followed)

    @cached_property
    def expected(self) -> Terms:
        return self.kernel.expected(self.units.proxy_value)

    @cached_property
    def first_var(self) -> Array:
        """The usual variance of each first look."""
        return self.model.noise(self.units.proxy_value) / self.units.first.paths

    @cached_property
    def first_strays(self) -> Mask:
        return self.model.strays(self.units.proxy_value, self.units.first)

    @cached_property
    def strays(self) -> Mask:
        """The units whose first look or follow-up is a stray."""
        strays = self.first_strays.copy()
        rows = self.units.followed
        strays[rows] |= self.model.strays(self.units.proxy_value[rows], self.second)
        return strays

    @cached_property
    def _shares(self) -> Array:
        """The first look's weight in each unit's forecast. A stray is taken at its own value."""
        misfit_var = self.model.misfit_var
        return np.where(self.first_strays, 1, misfit_var / (misfit_var + self.first_var + 1e-200))

    def forecast(self, shift: float = 0.0) -> Array:
        """The mean of each unit's loss, less the `shift`, after its first look."""
        units = self.units
        return units.proxy_value + self._shares * (units.first.mean - shift - units.proxy_value)

    @cached_property
    def forecast_var(self) -> Array:
        return self._shares * self.first_var

    @cached_property
    def second_var(self) -> Array:
        """The usual variance of each follow-up."""
        return self.model.noise(self.forecast()[self.units.followed]) / self.second.paths

    @cached_property
    def typical_var(self) -> float:
        """The variance of a typical follow-up near the VaR. Infinite if there is none."""
        if not len(rows := self.units.followed):
            return np.inf
        gaps = (self.forecast()[rows] - self.kernel.threshold) / self.kernel.width
        weights = self.units.follow_up_weight / (1 + gaps**2) ** 3 + 1e-300
        return float(np.average(self.second_var, weights=weights))

    @cached_property
    def moments(self) -> Moments:
        """For a typical follow-up of every unit. With no follow-ups, there is nothing to expect."""
        kernel, proxy_value = self.kernel, self.units.proxy_value
        if not len(self.units.followed):
            return Moments(np.zeros(len(proxy_value)), *np.zeros((2, 2, len(proxy_value))))
        rho = kernel.tempering(self.typical_var)
        mean_var = self.forecast_var + self.typical_var
        total_var = kernel.width**2 - rho**2 * (kernel.misfit_var - self.forecast_var)
        centres = proxy_value + rho * (self.forecast() - proxy_value)
        slopes, scatter = kernel.spread(centres, rho**2 * mean_var, total_var)
        return Moments(mean_var, (slopes - self.expected.slopes) / rho, scatter / rho**4)

    @cached_property
    def beta(self) -> Array:
        """The first looks' weight that gives the surplus the least variance, as a column."""
        units, slopes, rows = self.units, self.expected.slopes, self.units.followed
        if self.given_beta is not None or not len(rows):
            return np.ones((2, 1)) if self.given_beta is None else self.given_beta
        deep = units.follow_up_weight**2 * (self.second_var + self.forecast_var[rows])
        whole_slopes = slopes + self.damping * self.moments.slopes
        unknown = slopes**2 @ (units.weight**2 * self.forecast_var)
        shared = (slopes * whole_slopes)[:, rows] @ deep - unknown
        total = (
            slopes[:, rows] ** 2 @ deep - unknown + slopes**2 @ (units.weight**2 * self.first_var)
        )
        return np.clip(shared / np.maximum(total, 1e-300), 0, 1)[:, None]

    def parts(self, shift: float) -> tuple[Array, Array]:
        """Each unit's weighted term in two parts: one counts in full, and one is damped.

        The first is linear in the means, and the second is curved. A stray counts in full. Each
        part has the shape (first look and follow-up, VaR and ES, units).
        """
        units, kernel, rows, base = self.units, self.kernel, self.units.followed, self.expected
        centres = self.forecast(shift)
        deep_mean = self.second.mean - shift
        seen = kernel.terms(centres, kernel.bandwidth**2 + self.forecast_var).values
        deep = kernel.observed(
            units.proxy_value[rows], deep_mean, self.second.mean_var, self.second_var
        )
        first_step = base.slopes * (centres - units.proxy_value)
        second_step = base.slopes[:, rows] * (deep_mean - centres[rows])
        unused = base.slopes * (units.first.mean - shift - centres)

        linear, curved = np.zeros((2, 2, *seen.shape))
        linear[0] = units.weight * (first_step + self.beta * unused)
        linear[1][:, rows] = units.follow_up_weight * (1 - self.beta) * second_step
        curved[0] = units.weight * (seen - base.values - first_step)
        curved[1][:, rows] = units.follow_up_weight * (deep - seen[:, rows] - second_step)
        return linear + np.where(self.strays, curved, 0), np.where(self.strays, 0, curved)

    def terms(self, shift: float) -> Array:
        """The terms of the surplus (equation 7), in the shape of the `parts`."""
        whole, curved = self.parts(shift)
        return np.asarray(whole + self.damping * curved)

    @cached_property
    def _near(self) -> "Correction":
        """The same, without the units whose terms are zero at any shift within its reach."""
        units, kernel = self.units, self.kernel
        highest = np.maximum(units.proxy_value, self.forecast())
        lowest = kernel.threshold - (FAR + 2) * np.sqrt(kernel.width**2 + self.forecast_var)
        near = np.flatnonzero((highest > lowest) | (units.second.paths > 0))
        return dataclasses.replace(self, units=units.part(near), given_beta=self.beta)

    def surplus(self, shift: float) -> float:
        """The estimate of P(X - shift + hN > x) - P(W + hN > x)."""
        bearing = self._near if shift >= -2 * self.kernel.width else self
        return float(bearing.terms(shift)[:, 0].sum())

    @cached_property
    def counts(self) -> Array:
        """The effective number of follow-ups that bear on the VaR, and on the ES."""
        units, rows = self.units, self.units.followed
        variances = self.kernel.bandwidth**2 + self.forecast_var[rows]
        slopes = self.kernel.terms(self.forecast()[rows], variances).slopes
        # In a given set, a scenario that was sure to be valued leaves nothing to chance.
        return effective_count(units.follow_up_weight * slopes, units.unfollowed[rows] + 1e-3)

    @cached_property
    def var_shift(self) -> float:
        """The shift D nearest to zero at which the surplus is zero."""
        kernel = self.kernel
        near = 0.0
        surplus = self.surplus(0.0)
        for reach in 2.0 ** np.arange(_DOUBLINGS):
            step = reach * float(
                np.clip(_OVERSTEP * surplus / kernel.gains[0], -kernel.width, kernel.width)
            )
            if surplus * (beyond := self.surplus(near + step)) <= 0:
                return float(
                    brentq(self.surplus, near, near + step, xtol=1e-3 * abs(step) + 1e-300)
                )
            near = near + step
            surplus = beyond
        return 0.0

    @cached_property
    def _terms(self) -> Array:
        return self.terms(self.var_shift)

    @cached_property
    def gains(self) -> Array:
        """What a unit of shift takes from each surplus, as a column: a density, and a probability.

        The density is the sample's, or the working model's if that is less. The surplus may be flat
        about D, so the span grows until the surplus falls by more than chance (Woodruff, 1952).
        """
        error = np.linalg.norm(self.units.by_chance(self._terms[:, 0]))
        density, tail = self.kernel.gains
        for span in self.kernel.width * 2.0 ** np.arange(_DOUBLINGS):
            fall = self.surplus(self.var_shift - span / 2) - self.surplus(self.var_shift + span / 2)
            if fall > _SPAN * error:
                return np.array([[min(fall / span, density)], [tail]])
        return np.array([[_FLAT * density], [tail]])

    @cached_property
    def influence(self) -> Array:
        """The effect of each first look and each follow-up on the VaR and on the ES."""
        return self._terms / self.gains

    @cached_property
    def shifts(self) -> Array:
        return np.array([self.var_shift, self.var_shift + self.influence[:, 1].sum()])


def misfit_changes(model: Working, blur_var: float = 0.0) -> Array:
    """How far each of the other misfits moves the VaR and the ES, under a blur."""
    own = risk(model.law, model.tail, math.sqrt(model.misfit_var + blur_var))
    others = [risk(law, model.tail, math.sqrt(it + blur_var)) for law, it in model.others]
    return np.asarray(others - own)


def damping_weights(correction: Correction) -> Array:
    """The weight B^2 / (B^2 + V) for the VaR and for the ES, as a column (equation 8).

    V is the curved part's variance, and B its likely size: the most that another misfit would
    change, or what the part itself shows beyond V.
    """
    units = correction.units
    moments = correction.moments
    gains = correction.kernel.gains[:, None]
    if not len(units.followed):
        return np.zeros((2, 1))
    curved = correction.parts(0.0)[1] / gains
    expected = (moments.slopes**2 * moments.mean_var + moments.scatter) / gains**2
    seen = (units.by_chance(curved) ** 2).sum(axis=1)
    variance = np.maximum(seen, expected @ units.follow_up_odds)
    likely = np.max(misfit_changes(correction.model) ** 2, axis=0)
    square = np.maximum(likely, curved.sum(axis=(0, 2)) ** 2 - variance)
    return np.asarray(square / (square + variance + 1e-300))[:, None]
