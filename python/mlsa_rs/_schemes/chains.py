"""Reads the state that the engine's recursion leaves."""

import numpy as np

from mlsa_rs import _core
from mlsa_rs._types import Array

_WIDTH = len(_core.CHAIN_FIELDS)
#: Numbers in one level's state.
STATE = 2 * _WIDTH + len(_core.CROSS_FIELDS)


def cross_sum(states: Array, name: str) -> Array:
    """One of the sums that tie a level's two chains, for each run."""
    return states[:, 2 * _WIDTH + _core.CROSS_FIELDS.index(name)]


class Chain:
    """The fine or the coarse chain of one level, after `steps`. Arrays have one entry a run."""

    def __init__(
        self, states: Array, steps: int | Array, tail: float, *, coarse: bool = False
    ) -> None:
        self.steps, self.tail = steps, tail
        self._sums = states[:, _WIDTH * coarse :]

    def __getitem__(self, name: str) -> Array:
        return self._sums[:, _core.CHAIN_FIELDS.index(name)]

    def mean(self, name: str) -> Array:
        return self[name] / self.steps

    def estimates(self, averaged: bool) -> Array:
        """The VaR and the ES, as shape (runs, 2)."""
        start, last = self["start"], self["var"]
        average = start + (self["drift"] + (last - start)) / self.steps
        es = start + (self["drift"] + self["excess"] / self.tail) / self.steps
        return np.column_stack([average if averaged else last, es])

    @property
    def density(self) -> Array:
        """A box-kernel estimate of the loss's density at the VaR."""
        # The window was last sized at the largest power of two within the steps.
        recent = self.steps - 2 ** np.floor(np.log2(self.steps))
        exposure = self["exposure"] + 2 * self["window"] * recent
        return np.asarray(np.maximum(self["near"], 0.5) / np.maximum(exposure, 1e-150))

    @property
    def pull(self) -> Array:
        """The paper's V'': how hard the iterate is drawn to the VaR, for a unit step."""
        return self.density / self.tail

    @property
    def wander(self) -> Array:
        """The mean squared distance of the iterates from where they ended up."""
        end = self["var"] - self["start"]
        return self.mean("drift_squares") - 2 * end * self.mean("drift") + end**2

    @property
    def excess_variance(self) -> Array:
        return np.maximum(self.mean("excess_squares") - self.mean("excess") ** 2, 0)
