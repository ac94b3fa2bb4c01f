"""The variance of one payoff, as a function of the proxy's loss."""

from typing import NamedTuple

import numpy as np

from mlsa_rs._inference.weights import effective_count
from mlsa_rs._measures.law import interpolate
from mlsa_rs._sample import FINEST, Looks
from mlsa_rs._types import Array

#: The valuations are cut into so many stretches, which are shortest at the largest losses.
_STRETCHES = 40
#: A bin is made of stretches, and has at least so many events in effect.
_EVENTS = 20
#: Neighbouring bins stay apart if their means differ by so many standard errors.
_CHANCE = 3.0


class Noise(NamedTuple):
    """Straight lines through the `variances` at some ascending `losses`."""

    losses: Array
    variances: Array
    #: How many valuations carry the noise, in effect. Rare payoffs make that few.
    events: float

    def __call__(self, losses: Array | float) -> Array:
        return interpolate(np.asarray(losses), self.losses, self.variances)


def _levelled(bins: Array) -> Array:
    """Each bin's mean, or that of its neighbours too where they differ by no more than chance."""
    groups = np.arange(len(bins))
    while len(bins) > 1:
        weight, _, size, weight_squares, products, squares = bins.T
        means = size / weight
        variances = np.maximum(squares - 2 * means * products + means**2 * weight_squares, 0)
        variances /= weight**2
        scores = np.diff(means) ** 2 / (variances[1:] + variances[:-1] + 1e-300)
        if scores[at := int(scores.argmin())] > _CHANCE**2:
            break
        bins = np.add.reduceat(bins, np.delete(np.arange(len(bins)), at + 1))
        groups[groups > at] -= 1
    return np.asarray((bins[:, 2] / bins[:, 0])[groups])


def fit_noise(guess: Array, looks: Looks) -> Noise:
    """A binned mean of each valuation's own estimate, weighted by that estimate's precision.

    The few largest losses may be far the noisiest. So from the top down, a bin ends as soon as it
    has enough events.
    """
    order = np.argsort(-guess)
    order = order[looks.lines[order] > 1] if (looks.lines > 1).any() else order
    guess, looks = guess[order], looks.part(order)
    # What rounding leaves of noise that has cancelled is no evidence of any.
    own = np.where(looks.payoff_var < FINEST**2, 0, looks.payoff_var)
    normal = 2 / np.maximum(looks.freedom, 1)
    relative = own / max(float(own.mean()), 1e-300)
    kurtosis = max(float(np.sum((relative - 1) ** 2 - normal) / np.sum(1 / looks.paths)), 0)
    weights = 1 / (normal + kurtosis / looks.paths)
    sizes = weights * own

    starts = np.unique(np.geomspace(1, len(order), _STRETCHES, endpoint=False).astype(np.intp)) - 1
    columns = [weights, weights * guess, sizes, weights**2, weights * sizes, sizes**2]
    bins = [np.zeros(len(columns))]
    for stretch in np.add.reduceat(columns, starts, axis=1).T:
        size, square = bins[-1][[2, 5]]
        if size**2 > _EVENTS * square:
            bins.append(np.zeros(len(columns)))
        bins[-1] += stretch
    ascending = np.array(bins[::-1])
    return Noise(
        ascending[:, 1] / ascending[:, 0], _levelled(ascending), float(effective_count(sizes))
    )
