"""Whether the loss's density is smooth at the VaR, as a bias in powers of 1 / K needs.

Near a step in the density or in the inner noise, the bias falls only like 1 / sqrt(K), and near an
atom not at all. No weights cancel that. A histogram of the means shows such a feature if it stands
alone. A few scenarios that are valued very closely show a loss that takes only some values.
"""

import math

import numpy as np
from numpy.polynomial import polynomial
from scipy.special import factorial, ndtr

from mlsa_rs._types import Array

#: A histogram goes from so many scales below the VaR to so many above it.
WINDOW = np.array([-2.0, 3.0])
#: A smooth log density is nearly a parabola. These are the usual sizes of its third to sixth
#: derivative, with lengths in scales. A normal law has none, and a chi-square smaller ones.
_DERIVATIVES = np.array([0.12, 0.12, 0.2, 0.4])
_FIT_STEPS = 6
#: Where a feature is tried: in standard deviations of the noise from the VaR, and in scales.
_NEAR, _FAR = np.linspace(-3, 3, 25), np.linspace(WINDOW[0] - 0.5, WINDOW[1] + 0.5, 30)
#: A feature counts if its squared score is above the first number. A true kink is no pure step, so
#: it also counts if that is only the second number times the best feature's.
_EVIDENCE, _AS_GOOD = 7.0, 0.7
#: For the same reason, a feature may be this many times as large as it seems.
_MARGIN = 1.3
#: A gap is a bin within so many scales of the VaR, plainly below this share of the counts on
#: both sides of it.
_GAP_REACH, _GAP_DEPTH = 0.75, 0.25
#: Close pairs are compared with pairs that are so many times as far apart.
_FARTHER = 4.0
#: Close pairs in excess by so many standard errors show atoms.
_PLAINLY = 5.5


def _normal_density(x: Array) -> Array:
    return np.exp(-(x**2) / 2) / math.sqrt(2 * math.pi)


class Roughness:
    """The atoms and the steps that would explain a histogram better than a smooth density does.

    `counts` are of means in equal bins over the `WINDOW`. All lengths are in scales: `var` is the
    VaR's place in the window, and `noise` the standard deviation of a mean's inner noise.
    """

    def __init__(self, counts: Array, var: float, noise: float) -> None:
        self._counts, self._var = counts, var
        edges = np.linspace(WINDOW[0], WINDOW[1], len(counts) + 1)
        self._x = (edges[1:] + edges[:-1]) / 2
        places = np.append(var + _NEAR * noise, _FAR)
        self._distances = np.abs(places - var)
        scores, information = self._scores(places, math.hypot(noise, np.diff(edges)[0] / 2))
        squares = scores**2 / information
        #: The largest squared score.
        self.evidence = float(squares.max())
        counting = squares > max(_EVIDENCE, _AS_GOOD * self.evidence - 2)
        #: In rows: an atom's mass over the density; a step in the density, and one in the noise,
        #: as shares of them.
        self._sizes = np.where(counting, _MARGIN * np.abs(scores) / information, 0)

    def _scores(self, places: Array, blur: float) -> tuple[Array, Array]:
        """Score tests in a Poisson regression whose higher powers are held down by a ridge."""
        counts = self._counts
        powers = np.arange(3, 3 + len(_DERIVATIVES))
        basis = polynomial.polyvander(self._x, powers[-1])
        ridge = np.diag(np.append(np.zeros(3), factorial(powers) / _DERIVATIVES))
        expected = counts + 0.5
        response = np.log(expected)
        for _ in range(_FIT_STEPS):
            root = np.sqrt(expected)
            rows = np.vstack([basis * root[:, None], ridge])
            target = np.append(response * root, np.zeros(len(ridge)))
            coefficients = np.linalg.lstsq(rows, target, rcond=None)[0]
            fitted = np.clip(basis @ coefficients, -2, math.log(counts.max() + 1) + 1)
            expected = np.exp(fitted)
            response = fitted + (counts - expected) / np.maximum(expected, counts / 3)
        # By Tweedie's formula, the true loss behind a mean lies toward the higher density.
        true = self._x + blur**2 * polynomial.polyval(self._x, polynomial.polyder(coefficients))
        gaps = (true - places[:, None]) / blur
        root = np.sqrt(expected)
        bell = _normal_density(gaps)
        features = np.array([bell / blur, ndtr(gaps), gaps * bell]) * root
        features = np.pad(features, [(0, 0), (0, 0), (0, len(ridge))])
        smooth = np.linalg.qr(np.vstack([basis * root[:, None], ridge]))[0]
        features -= features @ smooth @ smooth.T
        residuals = np.append((counts - expected) / root, -ridge @ coefficients)
        return features @ residuals, (features**2).sum(axis=2) + 1e-9

    @property
    def has_gap(self) -> bool:
        """Whether the losses nearly stop close to the VaR, and then go on."""
        counts = self._counts
        walls = np.minimum(np.maximum.accumulate(counts), np.maximum.accumulate(counts[::-1])[::-1])
        holes = counts < _GAP_DEPTH * walls - np.sqrt(walls)
        return bool(holes[np.abs(self._x - self._var) < _GAP_REACH].any())

    def bias(self, weights: Array, noises: Array) -> Array:
        """The most that one feature adds to the VaR, in scales, and to the mean excess over it, in
        scales squared times the density.

        The figures are a sum of chains with these `weights`, whose means have these `noises`.
        """
        if not noises.all():
            return np.zeros(2)
        x = self._distances[:, None] / noises
        # What crosses the VaR is the normal tail. A step and the ES each integrate it once more.
        beyond = ndtr(-x)
        once = _normal_density(x) - x * beyond
        twice = (beyond - x * once) / 2
        of_var = [beyond, once * noises, _normal_density(x) * noises]
        of_es = [once * noises, twice * noises**2, beyond * noises**2]
        moved = np.abs(np.array([of_var, of_es]) @ weights)
        return np.asarray((self._sizes * moved).max(axis=(1, 2)))


def shows_atoms(halves: Array, resolution: float, alike: float) -> bool:
    """Whether too many scenarios have the same loss. Each has a row of two independent means.

    Losses within `resolution` may count as the same. The share `alike` of the pairs may be one
    scenario twice.
    """
    width = max(math.sqrt(np.mean(np.diff(halves) ** 2) / 2), resolution)
    means = halves.mean(axis=1)
    gaps = (means[:, None] - means)[np.triu_indices(len(means), 1)] / width

    def closeness(gaps: Array) -> Array:
        """Under a smooth density, this has a mean of nearly zero."""
        return np.asarray(_normal_density(gaps) - _normal_density(gaps / _FARTHER) / _FARTHER)

    excess = closeness(gaps).sum() - alike * len(gaps) * closeness(np.zeros(1))[0]
    return bool(excess > _PLAINLY * np.linalg.norm(closeness(gaps)))
