"""The shift from the working model's VaR and ES to the loss's own (method, equations 8 and 9)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_rs._inference.belief import outliers
from mlsa_rs._inference.kernel import Kernel, Terms, top_up
from mlsa_rs._types import Array, Indices

_NEWTON_STEPS = 30


class Looks(NamedTuple):
    """Valuations of one kind, first looks or follow-ups, with one entry each."""

    rows: Indices
    weights: Array
    #: The chance of this very valuation, which matters only in a given set.
    inclusions: Array
    guess: Array
    mean: Array
    #: The mean's variance, as its replicates show it, and as its neighbours' do.
    own: Array
    usual: Array


@dataclass(frozen=True, eq=False)
class Correction:
    """Solves the estimating equations, and keeps what their variance needs. Rows are VaR and ES."""

    kernel: Kernel
    shift: Array
    #: Each pick's share of the error.
    influence: Array
    #: What a unit of shift takes from each equation.
    gains: Array
    #: The weight of the first looks in the linear part.
    blend: Array
    #: The derivative of the shift by each first look's mean, and by each follow-up's.
    first_levers: Array
    second_levers: Array


def _blend(
    kernel: Kernel, first: Array, second: Array, looks: Looks, deep: Looks, chances: Array
) -> Array:
    """The regression coefficient of the follow-ups' term on the control variate."""
    scatter = kernel.scatter**2
    linear = kernel.bandwidth**2 / (kernel.bandwidth**2 + scatter * kernel.resolved)
    shared = second**2 @ (deep.usual + (1 - chances) * scatter * linear)
    total = second**2 @ (deep.usual + (1 - chances) * scatter) + first**2 @ looks.usual
    return np.where(total > 0, shared / np.maximum(total, 1e-300), 0.0)[:, None]


def correct(kernel: Kernel, looks: Looks, deep: Looks, chances: Array) -> Correction:
    """The shifts at which the blurred losses match the blurred working model."""
    control = kernel.control(looks.guess)
    first, second = control.slopes * looks.weights, control.slopes[:, deep.rows] * deep.weights
    blend = (
        _blend(kernel, first, second, looks, deep, chances) if len(deep.rows) else np.ones((2, 1))
    )
    first, second = blend * first, blend * second
    widths = top_up(kernel.bandwidth, deep.own, deep.usual)
    wanted = Terms(*(part[:, deep.rows] for part in control))
    linear = first @ (looks.mean - looks.guess) - second @ (deep.mean - deep.guess)
    linear_gains = first.sum(axis=1) - second.sum(axis=1)
    far = outliers(
        deep.mean - deep.guess,
        kernel.scatter**2,
        deep.own,
        np.maximum(deep.usual, kernel.bandwidth**2),
    )

    shift, low, high, reach = 0.0, -np.inf, np.inf, kernel.bandwidth + kernel.scatter
    for _ in range(_NEWTON_STEPS):
        seen = kernel.surplus(wanted, deep.guess, deep.mean - shift, widths, far)
        surplus = seen.values @ deep.weights + linear - shift * linear_gains
        gains = np.maximum(seen.slopes @ deep.weights + linear_gains, 1e-3 * kernel.gains)
        step = float(np.clip(surplus[0] / gains[0], -reach, reach))
        if abs(step) < 1e-4 * kernel.bandwidth:
            break
        low, high = (shift, high) if step > 0 else (low, shift)
        shift = shift + step if low < shift + step < high else (low + high) / 2
    # At that shift, the probability beyond the hinge is the working model's, and needs no estimate.
    gains[1] = kernel.gains[1]
    shifts = shift + np.array([step, surplus[1] / gains[1]])

    scale = 1 / gains[:, None]
    influence = first * (looks.mean - looks.guess - shift)
    influence[:, deep.rows] += seen.values * deep.weights - second * (
        deep.mean - deep.guess - shift
    )
    levers = (seen.slopes * deep.weights - second) * scale
    return Correction(kernel, shifts, influence * scale, gains, blend, first * scale, levers)


class Error(NamedTuple):
    """The shifts' covariance, and the effective numbers of valuations behind its diagonal."""

    covariance: Array
    #: Those that show the inner noise, and those that show the whole variance.
    events: Array
    witnesses: Array


def effective_count(sizes: Array) -> Array:
    """Satterthwaite's (sum of sizes)^2 over their sum of squares, for each row."""
    shares = sizes / np.maximum(sizes.sum(axis=-1, keepdims=True), 1e-300)
    return np.asarray(1 / np.maximum((shares**2).sum(axis=-1), 1e-9))


def error(found: Correction, looks: Looks, deep: Looks, centres: Array, doubts: Array) -> Error:
    """The shifts' error (method, equation 10).

    Few picks show too little variance, so each is at least what the working model expects. There
    the follow-ups have the forecasts `centres`, with the variances `doubts`.
    """
    kernel, unpicked = found.kernel, 1 - looks.inclusions
    unpicked[deep.rows] = 1 - deep.inclusions
    slopes = kernel.control(deep.guess).slopes
    spreads = np.sqrt(deep.usual + (1 - deep.inclusions) * doubts)
    widths = top_up(kernel.bandwidth, deep.usual, deep.usual)
    expected = found.first_levers**2 * looks.usual
    terms = kernel.moments(deep.guess, centres, spreads, widths, found.blend)[1]
    expected[:, deep.rows] += terms * (deep.weights / found.gains[:, None]) ** 2
    # A pick that was sure to be made adds its inner noise alone.
    seen = found.influence**2 * unpicked + expected * (1 - unpicked)
    floors = expected.sum(axis=1)
    variances = np.maximum(seen.sum(axis=1), floors)
    products = found.influence @ found.influence.T
    correlation = products[0, 1] / max(np.sqrt(products[0, 0] * products[1, 1]), 1e-300)
    errors = np.sqrt(variances)
    covariance = np.outer(errors, errors) * np.array([[1, correlation], [correlation, 1]])

    levers = (1 - found.blend) * slopes * deep.weights / found.gains[:, None]
    events = effective_count(np.hstack([found.first_levers**2 * looks.own, levers**2 * deep.own]))
    share = floors / np.maximum(variances, 1e-300)
    witnesses = 1 / (share**2 / events + (1 - share) ** 2 / effective_count(seen))
    # One large weight widens the interval, but is no sign of a rare payoff.
    return Error(
        covariance,
        np.maximum(events, effective_count(slopes**2 * deep.own)) if len(deep.rows) else events,
        witnesses,
    )
