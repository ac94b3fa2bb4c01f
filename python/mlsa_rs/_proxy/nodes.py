"""Axes that derive from others: a weighted sum of them, or their largest."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlsa_rs._types import Array


class Node(NamedTuple):
    """offset + gain * (the sum, or the largest, of weights * inputs), for earlier axes."""

    inputs: tuple[int, ...]
    weights: tuple[float, ...]
    largest: bool = False
    gain: float = 1.0
    offset: float = 0.0

    @classmethod
    def along(cls, weights: Array) -> "Node":
        used = np.flatnonzero(weights)
        return cls(tuple(used.tolist()), tuple(weights[used].tolist()))

    def of(self, axes: Array) -> Array:
        if not self.inputs:
            return np.full(axes.shape[1], self.offset)
        weights, inputs = np.array(self.weights), axes[list(self.inputs)]
        value = (weights[:, None] * inputs).max(axis=0) if self.largest else weights @ inputs
        return np.asarray(self.offset + self.gain * value)

    def standardised(self, centre: float, spread: float) -> "Node":
        return self._replace(gain=self.gain / spread, offset=(self.offset - centre) / spread)


def extended(axes: Array, nodes: Sequence[Node]) -> Array:
    """The `axes`, one in each row, and below them the `nodes`."""
    if not nodes and axes.flags.c_contiguous:
        return axes
    every = np.empty((len(axes) + len(nodes), axes.shape[1]))
    every[: len(axes)] = axes
    for at, node in enumerate(nodes, len(axes)):
        every[at] = node.of(every)
    return every
