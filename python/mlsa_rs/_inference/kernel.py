"""The smooth functions through which the loss and its proxy are compared, at one risk level."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs import _normal
from mlsa_rs._measures import order
from mlsa_rs._measures.law import Law, curves
from mlsa_rs._settings import Settings
from mlsa_rs._types import Array

#: No blur is finer than this, in the pilot's unit.
FINEST = 1e-9
#: Where the blurred laws are compared, in bandwidths from the VaR.
_OFFSETS = np.linspace(-1.5, 1.5, 7)
#: A pull toward the VaR itself, which settles the point where an atom leaves it open.
_PULL = 0.05
#: Quantiles are compared over at most this many normal scores on each side of the VaR.
_WIDEST_REACH = 0.7
_SCORES = np.linspace(-1, 1, 13)
_PARABOLA = np.linalg.pinv(np.vander(_SCORES, 3, increasing=True))
_NODES, _CHANCES = np.polynomial.hermite_e.hermegauss(5)
_CHANCES = _CHANCES / _CHANCES.sum()


class Terms(NamedTuple):
    """The blurred indicator and hinge of some losses, in two rows, and their derivatives."""

    values: Array
    slopes: Array


def top_up(bandwidth: float, own: Array, usual: Array) -> Array:
    """The width to add to each mean so that all carry the same blur (method, equation 6).

    A third of a mean's own noise, and two thirds of its neighbours', cancels the third cumulant.
    """
    return np.sqrt(np.maximum(bandwidth**2 - (own + 2 * usual) / 3, bandwidth**2 / 10))


def cut_of(law: Law, tail: float) -> float:
    """The probability above the VaR. A given set's is one scenario's loss, cut in its middle."""
    above = math.floor(order.tail_count(1 - tail, law.count))
    return (above + 0.5) * law.grain or tail


def model_pair(law: Law, tail: float, scatter: float) -> Array:
    """VaR and ES of `law` plus normal `scatter`."""
    var = law.quantile(cut_of(law, tail), scatter)
    return np.array([var, law.shortfall(tail, var, scatter)])


def smooth_span(law: Law, tail: float, scatter: float) -> float:
    """The widest stretch of losses over which a law is likely to be simple near its VaR."""
    below = law.quantile(min(4 * tail, (1 + tail) / 2), scatter)
    return max(law.scale(tail, scatter), (law.quantile(tail, scatter) - below) / math.log(4))


def _unevenness(law: Law, tail: float, within: float) -> tuple[float, float]:
    """The quantiles' relative change of slope `within` a distance of the VaR, against normal
    scores, and how far they stray from a parabola. What a pool's size explains is left out.
    """
    z, thin = -_normal.quantile(tail), min(tail, 1 - tail)
    slope = law.scale(tail) * _normal.density(z) / thin
    reach = min(within / max(slope, 1e-200), _WIDEST_REACH)
    quantiles = np.array([law.quantile(_normal.cdf(-z - at * reach)) for at in _SCORES])
    parabola = _PARABOLA @ quantiles
    rise = max(float(parabola[1]), 1e-200)
    chance = 1 / math.sqrt(2 * reach * _normal.density(z) * law.count + 1)
    bend = min(max(2 * abs(parabola[2]) / rise - 2 * chance, 0), 2)
    stray = np.abs(quantiles - np.polynomial.polynomial.polyval(_SCORES, parabola)).max()
    return bend, max(float(stray) - rise * chance, 0)


def roughness(law: Law, tail: float, scatter: float, bandwidth: float, settings: Settings) -> float:
    """The bias that the blur leaves if what bends near the VaR is a kink or a jump (equation 14).

    The proxy may round a kink off, or misplace it, by more than a fine blur's width. So a bend
    further out counts too, as far as it is not a parabola's.
    """
    bend, stray = _unevenness(law, tail, 2.5 * bandwidth)
    if (further := settings.kink_reach * law.scale(tail)) > 2.5 * bandwidth:
        far_bend, far_stray = _unevenness(law, tail, further)
        bend = max(bend, min(far_bend, settings.bend_a_stray * far_stray / further))
    # A proxy that explains next to nothing has bends that are not the loss's.
    relevance = min(4 * law.scale(tail) / max(scatter, 1e-200), 1) ** 2
    kink, jump = settings.kink_bias * bandwidth * bend, settings.jump_bias * min(stray, bandwidth)
    return relevance * math.hypot(kink, jump)


def coarse(law: Law, centre: float, width: float) -> Law:
    """The law in bins that are fine beside a blur of this `width` about `centre`, and no finer."""
    return law.merged(np.rint(12 * np.arcsinh((law.values - centre) / (3 * width))))


def matching_points(law: Law, pair: Array, scatter: float, bandwidth: float) -> Array:
    """The blurred losses at which, or above which, the loss averages the VaR, or the ES.

    That is Tweedie's formula (method, equation 7), for `law` plus the `scatter`.
    """
    width, points = math.hypot(scatter, bandwidth), pair[0] + bandwidth * _OFFSETS
    widths, gaps = np.sqrt(width**2 + law.variances), law.values - points[:, None]
    each = curves(gaps, widths)
    survival, excess, density = (np.maximum(curve @ law.masses, 1e-300) for curve in each)
    slope = (each.density * gaps / widths**2) @ law.masses
    means = points + np.array(
        [bandwidth**2 * slope / density, (excess - bandwidth**2 * density) / survival]
    )
    pulled = np.maximum.accumulate(means + _PULL * (points - pair[0]), axis=1)
    return np.array([np.interp(pair[at], pulled[at], points) for at in range(2)])


@dataclass(frozen=True, eq=False)
class Kernel:
    """The comparison at one level and bandwidth, under the working model."""

    bandwidth: float
    #: The scatter's standard deviation.
    scatter: float
    #: Where the indicator and the hinge are taken.
    points: Array
    #: What a unit shift of the loss adds to their means: a density, and a probability.
    gains: Array
    #: False if the means are too noisy for this blur. Then only its linear part is used.
    resolved: bool
    #: The probability beyond each point, over the tail's. A loss far past both counts by that.
    discounts: Array

    @classmethod
    def of(
        cls, law: Law, pair: Array, scatter: float, bandwidth: float, resolved: bool
    ) -> "Kernel":
        width = math.hypot(scatter, bandwidth)
        tail, law = float(law.at(pair[0], scatter).survival) + 1e-300, coarse(law, pair[0], width)
        points = matching_points(law, pair, scatter, bandwidth)
        found = law.at(points, width)
        gains = np.maximum([found.density[0], found.survival[1]], 1e-100)
        return cls(
            bandwidth, scatter, points, gains, resolved, np.minimum(found.survival / tail, 1)
        )

    def terms(self, losses: Array, widths: Array | float) -> Terms:
        found = curves(losses - self.points[:, None], widths)
        return Terms(
            np.array([found.survival[0], found.excess[1]]),
            np.array([found.density[0], found.survival[1]]),
        )

    def control(self, guesses: Array) -> Terms:
        """What the working model expects of a scenario with this guess."""
        return self.terms(guesses, math.hypot(self.scatter, self.bandwidth))

    def surplus(
        self,
        control: Terms,
        guesses: Array,
        means: Array,
        widths: Array | float,
        outliers: Any = False,
    ) -> Terms:
        """The terms of noisy `means`, topped up by `widths`, less their `control`.

        `outliers` marks the means that the working model cannot account for. They count in full
        even where the noise leaves others unresolved.
        """
        if self.resolved:
            seen = self.terms(means, widths)
            usual = Terms(seen.values - control.values, seen.slopes)
        else:
            usual = Terms(control.slopes * (means - guesses), control.slopes)
        if not np.any(outliers):
            return usual
        values, slopes = self.discounts[:, None] * np.array(self.terms(means, widths))
        return Terms(*np.where(outliers, (values - control.values, slopes), usual))

    def moments(
        self,
        guesses: Array,
        centres: Array,
        spreads: Array,
        widths: Array,
        blend: Array | float = 0.0,
    ) -> tuple[Array, Array]:
        """The surplus's mean and variance at normal means, less a `blend` of its line."""
        control = self.control(guesses)
        values = np.array(
            [
                self.surplus(control, guesses, centres + node * spreads, widths).values
                - blend * control.slopes * node * spreads
                for node in _NODES
            ]
        )
        mean = np.tensordot(_CHANCES, values, 1)
        return mean, np.tensordot(_CHANCES, (values - mean) ** 2, 1)
