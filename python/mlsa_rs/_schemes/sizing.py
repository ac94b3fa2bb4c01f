"""The inner draws and the iterations of a scheme that reach a tolerance at the least cost."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlsa_rs._schemes.constants import Constants
from mlsa_rs._schemes.romberg import WEIGHTED, weightings
from mlsa_rs._stats import order
from mlsa_rs._types import Array

#: The top level's inner draws that are tried. Multiples of eight fill the engine's vector lanes.
_DRAWS = np.union1d([2, 4, 6], 8 * np.round(np.geomspace(1, 2**21, 145)))
_MOST_LEVELS = 6
#: Each level gets at least this many losses in the tail, so that it forgets its start.
_LEAST_TAIL = 200
#: The finest chain's inner noise is at most this many scales. A wider blur would hide a kink in the
#: density, and with it a bias that the weights do not cancel.
_MOST_NOISE = 0.55
#: Where the pilot has seen such a feature, the noise is at most this share of its distance. But no
#: more is asked than the second number of scales.
_CLEARANCE, _LEAST_NOISE = 0.13, 0.2
#: A rare payoff moves a mean of the coarsest chain that counts by at most this many scales.
_MOST_JUMP = 2.0
#: What a weighted scheme's interval leaves for bias, over the bias that the pilot expects.
_BIAS_MARGIN = 1.25
#: The mean of |Z|, for a standard normal Z.
_MEAN_SIZE = math.sqrt(2 / math.pi)
#: An interval's half-width at 95%, in standard errors.
_Z = 1.96
_BISECTIONS = 24


class Rule(NamedTuple):
    """Step n has about the size gain * (1 - alpha) / (density * n)."""

    beta: float
    gain: float

    @property
    def excess(self) -> float:
        """The variance of the VaR over that of a sorted sample."""
        if self.beta == 1:
            return self.gain**2 / (2 * self.gain - 1)
        return 2 * self.gain / (2 * self.gain - 1)


def rule(scheme: str) -> Rule:
    """A gain of one is best for the last iterate, and a little more is safer. An average gets
    better as the gain grows, until the iterates' wandering biases it.
    """
    return Rule(0.9, 4.0) if scheme.startswith("a") else Rule(1.0, 1.15)


class Designs(NamedTuple):
    """Choices of inner draws, one in each row. Levels that a choice lacks have zeros."""

    #: Shape (choices, levels), coarsest first.
    draws: Array
    #: One scenario's variance in the estimates, and in the centres of their intervals, as shape
    #: (choices, levels, 2).
    variance: Array
    centre_variance: Array
    #: Shape (choices, 2): the estimates' bias, and the squared error that `run` allows for.
    bias: Array
    #: The draws of the coarsest chain that the intervals rest on.
    coarsest: Array
    #: How many chains `Plan.inner` names.
    order: Array


class Sizes(NamedTuple):
    inner: tuple[int, ...]
    iterations: tuple[int, ...]
    cost: float
    #: For the VaR and the ES, the larger of the interval's half-width and 1.96 times the RMSE.
    half_widths: Array


def _designs(
    draws: list[Array],
    variances: list[Array],
    centre_variances: list[Array],
    bias: Array,
    coarsest: Array,
    chains: int,
) -> Designs:
    """From lists that have an entry for each level."""

    def padded(levels: list[Array]) -> Array:
        return np.stack(levels + [np.zeros_like(levels[0])] * (_MOST_LEVELS - len(levels)), axis=1)

    order = np.full(len(coarsest), chains)
    return Designs(
        padded(draws), padded(variances), padded(centre_variances), bias, coarsest, order
    )


def _weighted(scheme: str, constants: Constants) -> Iterator[Designs]:
    for chains in (2, 3):
        top = _DRAWS[_DRAWS % 2**chains == 0]
        levels = weightings(scheme, chains)
        draws = [top * level.share for level in levels]
        variances = [
            constants.variance(level.estimate, own)
            for level, own in zip(levels, draws, strict=True)
        ]
        bias = _BIAS_MARGIN * constants.bias_left(chains, top)
        yield _designs(draws, variances, variances, bias, top / 2 ** (chains - 1), chains)


def _papers(scheme: str, constants: Constants) -> Iterator[Designs]:
    excess = np.array([rule(scheme).excess, 1])

    def coupled(fine: Array, coarse: Array) -> Array:
        """The variance of the difference between two chains."""
        gap = constants.inner_sd * np.sqrt(1 / coarse - 1 / fine)
        pair = _MEAN_SIZE * gap / constants.density, gap**2 / (1 - constants.alpha)
        return np.asarray(excess * np.column_stack(pair))

    alone = excess * constants.variance(np.ones(1), _DRAWS)
    if scheme.endswith("nsa"):
        centre = alone + 2 * coupled(_DRAWS, _DRAWS / 2)
        yield _designs([_DRAWS], [alone], [centre], constants.bias(_DRAWS), _DRAWS / 2, 1)
        return
    for ratio in (2, 4, 8):
        for count in range(2, _MOST_LEVELS + 1):
            draws = [_DRAWS * ratio**level for level in range(count)]
            variances = [alone, *map(coupled, draws[1:], draws)]
            centres = [*variances[:-1], variances[-1] * (ratio / (ratio - 1)) ** 2]
            yield _designs(draws, variances, centres, constants.bias(draws[-1]), draws[-2], count)


class Sizer:
    """Sizes one scheme. An error counts in `units`, one for the VaR and one for the ES.

    `table` is the number of scenarios, if they are a given set.
    """

    def __init__(self, scheme: str, constants: Constants, units: Array, table: float) -> None:
        self._scheme, self._units = scheme, units
        self._least = _LEAST_TAIL / min(constants.alpha, 1 - constants.alpha)
        families = (_weighted if scheme in WEIGHTED else _papers)(scheme, constants)
        designs = Designs(*map(np.concatenate, zip(*families, strict=True)))
        top = designs.draws.max(axis=1)
        measured = np.isfinite(designs.variance).all(axis=(1, 2))
        # Where no choice is sound, the run will say so, and the deepest is the least unsound.
        sound = top == top[measured].max()
        most_noise = min(max(_CLEARANCE * constants.smooth_reach, _LEAST_NOISE), _MOST_NOISE)
        sharp = constants.inner_sd <= most_noise * constants.scale * np.sqrt(top)
        sound |= sharp & (constants.rare_payoff <= _MOST_JUMP * constants.scale * designs.coarsest)
        self._designs = Designs(*(column[measured & sound] for column in designs))
        self._floor = self._designs.bias**2
        if table:
            blur = constants.inner_sd / np.sqrt(top[measured & sound])
            self._floor += order.order_variance(
                table, constants.density, 1 - constants.alpha, blur
            ).T

    def _for_error(self, error: float) -> Sizes | None:
        """The cheapest sizes whose RMSE is within `error` units, if there are any."""
        room = (error * self._units) ** 2 - self._floor
        rows = np.flatnonzero((room > 0).all(axis=1))
        if not len(rows):
            return None
        designs = self._designs
        used = designs.draws[rows] > 0
        price = designs.draws[rows] + 1
        need = designs.variance[rows] / room[rows, None]
        # Each level's count goes as the root of its variance over its price.
        shares = np.sqrt(need.max(axis=2) / price) + 1e-100
        counts = shares * (need / shares[..., None]).sum(axis=1).max(axis=1, keepdims=True)
        counts = np.ceil(np.maximum(counts, self._least))
        costs = (counts * price * used).sum(axis=1)
        best = costs.argmin()
        row = rows[best]
        of_estimate = (designs.variance[row].T / counts[best]).sum(axis=1) + self._floor[row]
        of_centre = (designs.centre_variance[row].T / counts[best]).sum(axis=1)
        inner = designs.draws[row][used[best]]
        if self._scheme == "rrsa":
            inner = inner / 2 ** np.arange(designs.order[row])[::-1]
        return Sizes(
            tuple(map(int, inner)),
            tuple(map(int, counts[best][used[best]])),
            float(costs[best]),
            _Z * np.sqrt(np.maximum(of_estimate, of_centre)),
        )

    def width(self, sizes: Sizes) -> float:
        """The larger half-width, in units."""
        return float((sizes.half_widths / self._units).max())

    def for_width(self, width: float) -> Sizes | None:
        """The cheapest sizes whose half-widths are within so many units, if there are any."""
        low, high = width / _Z / 8, width / _Z
        found = None
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            sizes = self._for_error(middle)
            if sizes is None or self.width(sizes) <= width:
                low = middle
                found = sizes or found
            else:
                high = middle
        return found

    def for_cost(self, cost: float) -> Sizes | None:
        """The closest sizes within a cost, if there are any."""
        low, high = 1e-9, 1e9
        found = None
        for _ in range(_BISECTIONS):
            middle = math.sqrt(low * high)
            sizes = self._for_error(middle)
            if sizes is None or sizes.cost > cost:
                low = middle
            else:
                high = middle
                found = sizes
        return found
