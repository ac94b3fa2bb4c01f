"""Weighs the families that a fit is offered, by what each would add to its evidence."""

from collections.abc import Sequence

import numpy as np

from mlsa_rs._blocks import products
from mlsa_rs._proxy.families import Family
from mlsa_rs._proxy.ridge import Ridge
from mlsa_rs._types import Array, Indices

#: The prior variances that a family is tried with, over the variance of its best-known direction.
_RATIOS = np.geomspace(0.1, 1e7, 17)[:, None]


class Offers:
    """Some families, with their `columns` in rows. It keeps their products with a fit's design."""

    def __init__(self, families: Sequence[Family], columns: Array, design: Array) -> None:
        ends = np.cumsum([len(family) for family in families]).tolist()
        self.open = {
            slice(end - len(it), end).indices(end): it
            for it, end in zip(families, ends, strict=True)
        }
        self._columns, self._cross = columns, products(columns, design)
        self._grams = {key: (own := columns[slice(*key)]) @ own.T for key in self.open}

    def follow(self, kept: Indices, new: Array) -> None:
        """The design has kept some of its rows, and has these `new` ones."""
        self._cross = np.hstack([self._cross[:, kept], products(self._columns, new)])

    def gains(
        self, fit: Ridge, residuals: Array
    ) -> list[tuple[float, float, tuple[int, int, int]]]:
        """For each open family: its gain in the logarithm of the evidence, the prior variance that
        gives that, and its key (Tipping and Faul, 2003).
        """
        shared, along, found = self._cross @ fit.root.T, self._columns @ residuals, []
        for key in self.open:
            own, gram = shared[slice(*key)], self._grams[key]
            sizes, turns = np.linalg.eigh(gram - own @ own.T)
            if sizes[-1] > 1e-9 * np.trace(gram):
                squares, tried = (
                    (turns.T @ along[slice(*key)]) ** 2 / fit.noise,
                    _RATIOS / sizes[-1],
                )
                ratios = tried * np.maximum(sizes, 0)
                logs = (squares * tried / (1 + ratios) - np.log1p(ratios)).sum(axis=1) / 2
                found.append((float(logs.max()), fit.noise * float(tried[logs.argmax(), 0]), key))
        return found
