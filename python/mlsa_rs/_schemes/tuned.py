"""A plan that a pilot has sized for one model, and what that adds to the verdict on its run."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mlsa_rs._estimator.design.goal import TARGETS
from mlsa_rs._inference import smoothness
from mlsa_rs._report.text import amount, percent
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._schemes.romberg import WEIGHTED, romberg
from mlsa_rs._stats import order
from mlsa_rs._stats.intervals import Uncertainty
from mlsa_rs._types import Array, Json

#: The schemes that `tune` sizes.
TUNABLE = ("nsa", "ansa", "mlsa", "amlsa", *WEIGHTED)
#: A run cannot adapt its size. So it has converged if it is within this factor of the tolerance.
_LEEWAY = 1.25
#: One atom or step is too crude a picture to widen an interval by more than this many times.
_MOST_ROUGH = 3.0
#: Only a VaR within so many scales of the pilot's has its histogram around it.
_FARTHEST = 1.0
#: The ES's skewness over its relative error and the excess's dispersion. This is right for an
#: exponential tail, whose dispersion is 2, and grows as a heavier one needs.
_SKEW = 0.75
ASTRAY = (
    "The VaR is not where the pilot found it. Either the plan was tuned for another model, or the "
    "loss has an atom or a gap at the VaR. Tune again, or use estimate."
)
ROUGH = (
    "The loss has an atom, a gap or a kink near the VaR, so its nested bias is no series in 1 / K. "
    "Use estimate."
)


@dataclass(frozen=True, repr=False, kw_only=True)
class TunedPlan(Plan):
    """What `tune` returns: a `Plan` for one model and one level.

    Attributes
    ----------
    cost, pilot_cost
        The scenarios and payoffs that one run will take, and those that the pilot took.
    half_widths
        What the pilot expects of the 95% intervals of the VaR and the ES.
    constants
        What the pilot found: "var" and "es"; the "density" at the VaR; "inner_sd", one payoff's
        standard deviation there; "var_bias" and "es_bias", the c of a bias c / K; "var_variance"
        and "es_variance", those of one scenario; "rare_payoff", the size of such payoffs; and
        "lattice", the step between a payoff's values if it has one, as a digital does.
    doubt
        Why no run of this plan will be trusted. Empty if the pilot saw no reason.
    alpha, rtol, target, seed
        As in the call of `tune`. `rtol` is None if that asked for a cost.
    """

    _SCHEMES: ClassVar[tuple[str, ...]] = TUNABLE

    alpha: float
    rtol: float | None
    target: str
    seed: int
    pilot_cost: int
    half_widths: tuple[float, float]
    constants: Mapping[str, float]
    doubt: str
    #: For each level, each chain's first VaR iterate, the finest first.
    starts: tuple[tuple[float, ...], ...]
    #: What the scenarios are worth in equally likely ones, if they are a given set. Or else zero.
    table: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.starts) != len(self.iterations):
            raise ValueError("A tuned plan keeps the levels that it was tuned for.")

    def __hash__(self) -> int:
        return hash((self.scheme, self.inner, self.iterations, self.seed))

    def __repr__(self) -> str:
        var, es = self.half_widths
        lines = [
            f"{self.scheme} at {percent(self.alpha)}: inner draws {self.inner}, iterations "
            f"{self.iterations}",
            f"A run will cost {amount(self.cost)} scenarios and payoffs. The pilot took "
            f"{amount(self.pilot_cost)}.",
            f"Expected half-widths at 95%: {var:.2g} for the VaR, and {es:.2g} for the ES.",
        ]
        return "\n".join([*lines, f"NOT TRUSTED: {self.doubt}"] if self.doubt else lines)

    @property
    def _scale(self) -> float:
        return min(self.alpha, 1 - self.alpha) / self.constants["density"]

    @property
    def _ends(self) -> tuple[float, float]:
        """The range of the histogram of the top level's means."""
        low, high = (self.starts[-1][0] + smoothness.WINDOW * self._scale).tolist()
        return low, high

    @property
    def _chains(self) -> tuple[Array, Array]:
        """The weights and the draws of the chains in the intervals' centre, the finest first."""
        if self.scheme in WEIGHTED:
            return romberg(len(self.inner)), np.array(self.inner[::-1], np.float64)
        fine, coarse = self._couples[-1]
        return np.array([fine, -coarse]) / (fine - coarse), np.array([fine, coarse], np.float64)


@dataclass(frozen=True)
class Verdict:
    """What is known of a run's error. `message` is empty if the run has converged."""

    uncertainty: Uncertainty
    trusted: bool
    message: str

    @property
    def fields(self) -> Json:
        """What this is in a `Result`."""
        return {
            "_uncertainty": self.uncertainty,
            "bias_allowance": self.uncertainty.allowance,
            "trusted": self.trusted,
            "converged": not self.message,
            "message": self.message,
        }


def _too_wide(plan: TunedPlan, uncertainty: Uncertainty) -> str:
    reached = uncertainty.half_widths(0.95)
    for name, counts, half, centre in zip(
        ("VaR", "ES"), TARGETS[plan.target], reached, np.abs(uncertainty.centre), strict=True
    ):
        if plan.rtol and counts and half > _LEEWAY * plan.rtol * centre:
            return (
                f"The {name}'s half-width is {half:.2g}, and rtol={plan.rtol:g} asks for "
                f"{plan.rtol * centre:.2g}. The run met more noise or bias than the pilot did. "
                "Tune for a smaller rtol, or use estimate."
            )
    return ""


def _skew(plan: TunedPlan, own: Uncertainty) -> Array:
    """The skewness of the errors. A run that missed the rare large losses has a small ES and a
    small variance, so the ES needs more room above.
    """
    var, es = own.centre
    if not es > var:
        return np.zeros(2)
    relative_error = math.sqrt(max(own.covariance[1, 1], 0)) / (es - var)
    dispersion = plan.iterations[0] * (1 - plan.alpha) * relative_error**2
    return np.array([0, min(_SKEW * dispersion * relative_error, 1)])


def judge(plan: TunedPlan, own: Uncertainty, fault: str, bins: Array) -> Verdict:
    """Add to a scheme's `own` uncertainty and `fault` what its pilot and its histogram show."""
    tail = 1 - plan.alpha
    density = plan.constants["density"]
    scale = plan._scale
    weights, draws = plan._chains
    noises = plan.constants["inner_sd"] / np.sqrt(draws)
    if plan.table:
        of_order = order.order_variance(plan.table, density, tail, noises[0])
        own = replace(own, covariance=own.covariance + np.diag(of_order))
    place = (own.centre[0] - plan.starts[-1][0]) / scale
    roughness = smoothness.roughness(bins, place, noises[0] / scale)
    rough = roughness.bias(weights, noises / scale) * [scale, scale**2 * density / tail]
    too_rough = (
        smoothness.has_gap(bins, place) or (rough > _MOST_ROUGH * own.half_widths(0.95)).any()
    )
    if abs(place) > _FARTHEST:
        fault = fault or ASTRAY
    fault = plan.doubt or fault or (ROUGH if too_rough else "")
    uncertainty = replace(own, allowance=own.allowance + rough, skew=_skew(plan, own))
    return Verdict(uncertainty, not fault, fault or _too_wide(plan, uncertainty))
