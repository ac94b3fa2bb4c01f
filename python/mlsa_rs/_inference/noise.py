"""The variance of one payoff, as a function of the proxy's loss."""

from typing import NamedTuple

import numpy as np

from mlsa_rs._inference.weights import effective_count
from mlsa_rs._measures.law import interpolate, runs
from mlsa_rs._sample import FINEST, Looks, sums
from mlsa_rs._types import Array

#: The noise is averaged in at most this many bins, each with at least this many events in effect.
_BINS, _EVENTS = 16, 40
#: A plain sample is cut into so many stretches, of which its bins are made.
_STRETCHES = 40


class Noise(NamedTuple):
    """Straight lines through the `variances` at some ascending `losses`."""

    losses: Array
    variances: Array
    #: How many valuations carry the noise, in effect. Rare payoffs make that few.
    events: float

    def __call__(self, losses: Array | float) -> Array:
        return interpolate(np.asarray(losses), self.losses, self.variances)


def fit_noise(guess: Array, looks: Looks) -> Noise:
    """A binned mean of each valuation's own estimate, weighted by that estimate's precision."""
    order = np.argsort(guess)
    order = order[looks.lines[order] > 1] if (looks.lines > 1).any() else order
    guess, looks = guess[order], looks.part(order)
    # What rounding leaves of noise that has cancelled is no evidence of any.
    own = np.where(looks.payoff_var < FINEST**2, 0, looks.payoff_var)
    normal = 2 / np.maximum(looks.freedom, 1)
    relative = own / max(float(own.mean()), 1e-300)
    kurtosis = max(float(np.sum((relative - 1) ** 2 - normal) / np.sum(1 / looks.paths)), 0)
    weights = 1 / (normal + kurtosis / looks.paths)
    events = float(effective_count(weights * own))
    # Half by weight and half by noise, so that no bin's mean rests on a few rare payoffs.
    size = weights / weights.sum() + weights * own / max(float(weights @ own), 1e-300)
    count = int(np.clip(events / _EVENTS, 1, _BINS))
    bins = runs((count * (np.cumsum(size) - size) / size.sum()).astype(np.intp))
    total = sums(bins, weights)
    return Noise(sums(bins, weights * guess) / total, sums(bins, weights * own) / total, events)


def fit_growing_noise(losses: Array, looks: Looks) -> Noise:
    """The same for a plain sample, in which the few largest losses may be far the noisiest.

    From the top down, a bin ends as soon as it has enough events.
    """
    order = np.argsort(-losses)
    weights = np.maximum(looks.freedom[order], 1e-9)
    sizes = weights * looks.payoff_var[order]
    columns = np.array([weights, weights * losses[order], sizes, sizes**2])
    starts = np.unique(np.geomspace(1, len(order), _STRETCHES, endpoint=False).astype(np.intp)) - 1
    bins = [np.zeros(4)]
    for stretch in np.add.reduceat(columns, starts, axis=1).T:
        _, _, size, square = bins[-1]
        if size**2 > _EVENTS / 2 * square:
            bins.append(np.zeros(4))
        bins[-1] += stretch
    weight, place, size, _ = np.transpose(bins[::-1])
    return Noise(place / weight, size / weight, float(effective_count(sizes)))
