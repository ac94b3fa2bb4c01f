"""Whether the loss's density is smooth at the VaR, as a bias in powers of 1 / K needs.

Near a step in the density or in the inner noise, the bias falls only like 1 / sqrt(K), and near an
atom not at all. No weights cancel that. A histogram of the means shows such a feature if it stands
alone. A few scenarios that are valued very closely show a loss that takes only some values.

Lengths are in scales, the distance over which the tail thins.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import factorial, ndtr

from mlsa_rs._types import Array

#: A histogram goes from so many scales below the pilot's VaR to so many above it.
WINDOW = np.array([-2.0, 3.0])
#: A smooth log density is nearly a parabola. These are the usual sizes of its third to sixth
#: derivative. A normal law has none, and a chi-square smaller ones.
_DERIVATIVES = np.array([0.12, 0.12, 0.2, 0.4])
_FIT_STEPS = 6
#: Where a feature is tried: in standard deviations of the noise from the VaR, and over the window.
_NEAR, _FAR = np.linspace(-3, 3, 25), np.linspace(WINDOW[0] - 0.4, WINDOW[1], 55)
#: A feature counts if its squared score is above the first number. A true kink is no pure step, so
#: it need not be the best: the second number times the best squared score, less two, is enough.
_EVIDENCE, _AS_GOOD = 7.0, 0.7
#: For the same reason, a feature may be this many times as large as it seems.
_MARGIN = 1.3
#: A feature is known to lie far off if its squared score is above the first number, and it is so
#: many standard deviations of the noise from the VaR. The bins from the third number before it on
#: are then left out, up to so many times.
_LOCATED, _FAR_OFF, _BERTH, _MOST_CUTS = 25.0, 2.5, 1.5, 4
#: The bins that hold this last share of the tail are left out, as a loss may have a bound there.
_TAIL_END = 0.05
#: The bins this near the VaR are never left out.
_LEAST_REACH = 0.4
#: A gap is a bin this near the VaR, plainly below this share of the counts on both sides of it.
_GAP_REACH, _GAP_DEPTH = 0.75, 0.25
#: The widths of three kernels, and their weights. The sum has a mean of zero for a density of
#: differences that is flat near zero, or has a cusp there, as the edges of a sample give it.
_WIDTHS, _WEIGHTS = np.array([1.0, 3.0, 6.0]), np.array([1, -5 / 3, 2 / 3])
#: Close pairs in excess by so many standard errors show atoms.
_PLAINLY = 4.5


def _normal_density(x: Array) -> Array:
    return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


def _middles(counts: Array) -> Array:
    return np.asarray(WINDOW[0] + np.ptp(WINDOW) * (np.arange(len(counts)) + 0.5) / len(counts))


class Roughness(NamedTuple):
    """The features that would explain a histogram better than a smooth density does."""

    #: The places that were tried, from the VaR.
    offsets: Array
    #: In rows: an atom's mass over the density; a step in the density, and one in the noise, as
    #: shares of them. It is zero where there is no evidence.
    sizes: Array
    #: The largest squared score, and the distance from the VaR to the nearest feature found.
    evidence: float
    distance: float

    def bias(self, weights: Array, noises: Array) -> Array:
        """The most that one feature adds to the VaR, in scales, and to the mean excess over it, in
        scales squared times the density.

        The figures are a sum of chains with these `weights`, whose means have these `noises`.
        """
        if not noises.all():
            return np.zeros(2)
        x = np.abs(self.offsets)[:, None] / noises
        # What crosses the VaR is the normal tail. A step and the ES each integrate it once more.
        beyond = ndtr(-x)
        once = _normal_density(x) - x * beyond
        twice = (beyond - x * once) / 2
        of_var = [beyond, once * noises, _normal_density(x) * noises]
        of_es = [once * noises, twice * noises**2, beyond * noises**2]
        moved = np.abs(np.array([of_var, of_es]) @ weights)
        return np.asarray((self.sizes * moved).max(axis=(1, 2)))


def _scores(x: Array, counts: Array, places: Array, blur: float) -> tuple[Array, Array]:
    """The score and the information of each kind of feature at each place.

    The smooth density is a Poisson regression whose higher powers are held down by a ridge.
    """
    powers = np.arange(3, 3 + len(_DERIVATIVES))
    basis = polynomial.polyvander(x, powers[-1])
    ridge = np.diag(np.append(np.zeros(3), factorial(powers) / _DERIVATIVES))
    expected = counts + 0.5
    response = np.log(expected)
    for _ in range(_FIT_STEPS):
        root = np.sqrt(expected)
        rows = np.vstack([basis * root[:, None], ridge])
        target = np.append(response * root, np.zeros(len(ridge)))
        coefficients = np.linalg.lstsq(rows, target, rcond=None)[0]
        # The bounds keep Newton's steps short where a bin is empty, or far from the fit.
        fitted = np.clip(basis @ coefficients, -2, math.log(counts.max() + 1) + 1)
        expected = np.exp(fitted)
        response = fitted + (counts - expected) / np.maximum(expected, counts / 3)
    # By Tweedie's formula, the true loss behind a mean lies toward the higher density.
    true = x + blur**2 * polynomial.polyval(x, polynomial.polyder(coefficients))
    gaps = (true - places[:, None]) / blur
    root = np.sqrt(expected)
    bell = _normal_density(gaps)
    features = np.array([bell / blur, ndtr(gaps), gaps * bell]) * root
    features = np.pad(features, [(0, 0), (0, 0), (0, len(ridge))])
    smooth = np.linalg.qr(np.vstack([basis * root[:, None], ridge]))[0]
    features -= features @ smooth @ smooth.T
    residuals = np.append((counts - expected) / root, -ridge @ coefficients)
    # A feature outside the bins would be a guess.
    seen = (x[0] - blur <= places) & (places <= x[-1] + blur)
    return np.where(seen, features @ residuals, 0), (features**2).sum(axis=2) + 1e-9


def roughness(counts: Array, var: float, noise: float, tail_end: float = _TAIL_END) -> Roughness:
    """From the `counts` of means in equal bins over the `WINDOW`.

    `var` is the VaR's place in that, and `noise` the standard deviation of a mean's inner noise.
    """
    var = min(max(var, WINDOW[0] + _LEAST_REACH), WINDOW[1] - _LEAST_REACH)
    x = _middles(counts)
    offsets = np.append(_NEAR * noise, _FAR - var)
    blur = math.hypot(noise, (x[1] - x[0]) / 2)
    above = np.cumsum(counts[::-1])[::-1]
    used = (above >= tail_end * np.interp(var, x, above)) | (x < var + _LEAST_REACH)
    found = np.zeros((3, len(offsets)))
    evidence, distance = 0.0, math.inf
    for _ in range(1 + _MOST_CUTS):
        scores, information = _scores(x[used], counts[used], var + offsets, blur)
        squares = scores**2 / information
        sizes = _MARGIN * np.abs(scores) / information
        best = np.unravel_index(squares.argmax(), squares.shape)
        offset = offsets[best[1]]
        evidence = max(evidence, squares[best])
        if squares[best] > _EVIDENCE:
            distance = min(distance, abs(offset))
        if squares[best] < _LOCATED or abs(offset) < max(_FAR_OFF * blur, 2 * _LEAST_REACH):
            break
        # Features near the VaR would fit a part of this one too, so they are tried without it.
        found[best] = sizes[best]
        used &= np.sign(offset) * (x - var) < max(abs(offset) - _BERTH * blur, _LEAST_REACH)
    counting = squares > max(_EVIDENCE, _AS_GOOD * squares[best] - 2)
    return Roughness(offsets, np.where(counting, sizes, found), evidence, distance)


def has_gap(counts: Array, var: float) -> bool:
    """Whether the losses nearly stop close to the VaR, and then go on."""
    walls = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
    holes = counts < _GAP_DEPTH * walls - np.sqrt(walls)
    return bool(holes[np.abs(_middles(counts) - var) < _GAP_REACH].any())


def shows_atoms(halves: Array, resolution: float, alike: float) -> bool:
    """Whether too many scenarios have the same loss. Each has a row of two independent means.

    Losses within `resolution` may count as the same. The share `alike` of the pairs may be one
    scenario twice.
    """
    width = max(math.sqrt(np.mean(np.diff(halves) ** 2) / 2), resolution)
    means = halves.mean(axis=1)
    gaps = (means[:, None] - means)[np.triu_indices(len(means), 1)] / width

    def closeness(gaps: Array) -> Array:
        return np.asarray(_normal_density(gaps[:, None] / _WIDTHS) @ (_WEIGHTS / _WIDTHS))

    excess = closeness(gaps).sum() - alike * len(gaps) * closeness(np.zeros(1))[0]
    return bool(excess > _PLAINLY * np.linalg.norm(closeness(gaps)))
