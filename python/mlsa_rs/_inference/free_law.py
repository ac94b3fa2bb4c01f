"""A misfit whose law is left free, and is learned from noisy residuals by EM.

The law is a set of chances for narrow normals on a grid (Kiefer and Wolfowitz, 1956). EM starts
from a smooth law and stops early, so the law changes only where the residuals call for that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mlsa_rs._inference.sample import FINEST
from mlsa_rs._inference.working import Noise
from mlsa_rs._types import Array, Indices

_CELLS = 96
#: A normal's standard deviation, as a share of its cell's width. Their sum is then smooth.
_SMOOTH = 0.45
#: The chance that a start spreads evenly over all cells, so that EM can find any of them.
_ANYWHERE = 1e-4
#: So many standard errors in a cell's growth may be chance.
_CHANCE = 1.5
#: Likelihoods are worked out for so many scenarios at a time, which bounds the memory.
_BLOCK = 2**13
#: The forecasts of all scenarios together have about so many normals, and each at most so many.
_NORMALS, _MOST_EACH = 200_000, 24
_GOLDEN = (5**0.5 - 1) / 2
#: A squared score is cut here, so that no likelihood is rounded to zero.
_MOST_SQUARE = 200


@dataclass(frozen=True, eq=False)
class Residuals:
    """Each scenario's proxy and mean. Its mean's variance is `scales` times `noise` of its loss."""

    proxy_value: Array
    mean: Array
    noise: Noise
    scales: Array
    #: The variance is at least this, as the mean's own lines show it.
    least_var: Array
    #: The cells are finest within about this distance of the proxy.
    core: float

    @cached_property
    def _edges(self) -> Array:
        residuals = self.mean - self.proxy_value
        ends = np.arcsinh(np.array([residuals.min(), residuals.max()]) / self.core + [-1, 1])
        # One cell has its middle at zero, for a proxy that misses nothing.
        step = (ends[1] - ends[0]) / (_CELLS - 2)
        places = np.floor(ends[0] / step) - 0.5 + np.arange(_CELLS + 1)
        return np.asarray(self.core * np.sinh(step * places))

    @cached_property
    def _centres(self) -> Array:
        return (self._edges[1:] + self._edges[:-1]) / 2

    @cached_property
    def _cell_vars(self) -> Array:
        return (_SMOOTH * np.diff(self._edges)) ** 2

    def start(self, mixture: Array) -> Array:
        """The cells' chances for a mixture of normals: rows of means, variances and chances."""
        means, variances, chances = mixture
        below = ndtr((self._edges[:, None] - means) / np.sqrt(variances + FINEST**4)) @ chances
        cell_chances = np.diff(below) + _ANYWHERE / _CELLS
        return np.asarray(cell_chances / cell_chances.sum())

    def _cells(self, rows: Indices) -> tuple[Array, Array]:
        """For each of the `rows` and each cell: the mean's likelihood, and its noise's variance."""
        losses = self.proxy_value[rows, None] + self._centres
        gaps = self.mean[rows, None] - losses
        noise = np.maximum(self.scales[rows, None] * self.noise(losses), self.least_var[rows, None])
        squares = gaps**2 / (noise + self._cell_vars)
        squares -= squares.min(axis=1, keepdims=True)
        heights = np.exp(-np.minimum(squares, _MOST_SQUARE) / 2)
        return heights / np.sqrt(noise + self._cell_vars), noise

    def learned(self, starts: Array, rows: Indices, weights: Array, steps: int) -> Array:
        """The laws after so many `steps` of EM on these `rows`.

        Each law is a row of `starts`, and has a row of `weights`.
        """
        likelihoods = self._cells(rows)[0]
        laws = starts.T
        shares = weights.T / weights.sum(axis=1)
        squares = likelihoods**2
        counts = 1 / (shares**2).sum(axis=0)
        for _ in range(steps):
            each = shares / (likelihoods @ laws)
            growth = likelihoods.T @ each
            # A cell that holds less than one scenario grows only on more than chance.
            errors = np.sqrt(np.maximum(squares.T @ each**2 - growth**2 / counts, 0))
            doubt = _CHANCE * errors / (1 + counts * laws)
            laws = laws * np.maximum(growth - doubt, np.minimum(growth, 1))
            # No cell is ever quite ruled out, since not all scenarios have been read.
            laws = laws / laws.sum(axis=0) + _ANYWHERE / _CELLS / 10
        return np.asarray((laws / laws.sum(axis=0)).T)

    def _posterior(self, rows: Indices) -> tuple[Array, Array, Array, Array]:
        """For each of the `rows` and each cell: the mean's likelihood and noise, and the mean and
        the variance of the loss if its misfit is from that cell.
        """
        likelihoods, noise = self._cells(rows)
        kept = noise / (noise + self._cell_vars)
        gaps = self.mean[rows, None] - self.proxy_value[rows, None] - self._centres
        return likelihoods, noise, self.mean[rows, None] - kept * gaps, kept * self._cell_vars

    def on_proxy(self, law: Array, rows: Indices) -> Array:
        """How far the forecasts of these `rows` follow the proxy, and not their own means."""
        likelihoods, noise, centres, variances = self._posterior(rows)
        chances = likelihoods * law
        chances /= chances.sum(axis=1, keepdims=True)
        gaps = centres - (chances * centres).sum(axis=1, keepdims=True)
        return np.asarray(1 - (chances * (gaps**2 + variances) / noise).sum(axis=1))

    def _blocks(self) -> Iterator[Indices]:
        yield from np.array_split(np.arange(len(self.mean)), len(self.mean) // _BLOCK + 1)

    def forecasts(self, laws: Array) -> list["Forecasts"]:
        """What each of the `laws` makes of every scenario's loss, given its mean."""
        count = int(np.clip(_NORMALS // len(self.mean), 2, _MOST_EACH))
        of_laws = [Forecasts.empty(len(self.mean), count) for _ in laws]
        for rows in self._blocks():
            likelihoods, _, centres, variances = self._posterior(rows)
            places = (np.arange(count) + (rows[:, None] * _GOLDEN) % 1) / count
            offsets = np.arange(len(rows))[:, None]
            for law, it in zip(laws, of_laws, strict=True):
                chances = likelihoods * law
                chances /= chances.sum(axis=1, keepdims=True)
                it.expected[rows] = np.einsum("ij,ij->i", chances, centres)
                cells = (
                    (np.cumsum(chances, axis=1) + offsets).ravel().searchsorted(places + offsets)
                )
                cells = np.minimum(cells, (offsets + 1) * _CELLS - 1)
                it.centres[rows] = centres.take(cells)
                it.variances[rows] = variances.take(cells)
        return of_laws


@dataclass(frozen=True, eq=False)
class Forecasts:
    """Each scenario's loss: its `expected` value, and a row of equally likely normals."""

    expected: Array
    centres: Array
    variances: Array

    @classmethod
    def empty(cls, scenarios: int, each: int) -> "Forecasts":
        return cls(np.empty(scenarios), *np.empty((2, scenarios, each)))

    def drawn(self, rows: Indices, rng: np.random.Generator) -> Array:
        """One loss for each of these scenarios."""
        which = rng.integers(self.centres.shape[1], size=len(rows))
        return rng.normal(self.centres[rows, which], np.sqrt(self.variances[rows, which]))
