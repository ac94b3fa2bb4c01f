"""Sharing payoffs out, and sampling with unequal probabilities."""

import numpy as np

from mlsa_rs._types import Array, Indices


def whole_lines(paths: float, line: int) -> int:
    """The nearest multiple of a `line`'s paths, and at least one line."""
    return line * max(round(min(paths, 2.0**44) / line), 1)


def water_fill(sizes: Array, costs: Array, budget: float, ceiling: Array | float) -> Array:
    """min(c * sizes, ceiling) for the c at which `costs` times that spends the `budget`."""
    ceilings = np.broadcast_to(ceiling, sizes.shape)
    order = np.argsort(ceilings / sizes)
    full = np.append(0, np.cumsum((costs * ceilings)[order]))[:-1]
    rest = np.cumsum((costs * sizes)[order][::-1])[::-1]
    gain = float(np.max((budget - full) / np.maximum(rest, 1e-200)))
    return np.asarray(np.minimum(gain * sizes, ceilings))


def systematic(chances: Array, order: Indices, rng: np.random.Generator) -> Indices:
    """A sample with these inclusion probabilities, spread evenly along `order`, and shuffled."""
    edges = np.cumsum(chances[order])
    return rng.permutation(np.unique(order[edges.searchsorted(np.arange(rng.random(), edges[-1]))]))
