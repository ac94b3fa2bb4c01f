"""Splits the proxy's rise from the mean loss to the tail over the factors and their summaries."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mlsa_rs._proxy.basis import extended
from mlsa_rs._proxy.proxy import Folded, Proxy, Sketch, with_prior_proxies
from mlsa_rs._types import Array

#: The most that are shown, and the least share of each.
_SHOWN, _LEAST_SHARE = 8, 0.02


def _parts(proxy: Proxy, labels: Sequence[str], factors: Array, change: Array) -> dict[str, float]:
    """Each label's part of the proxy's sum over the scenarios, with the weights `change`.

    A product's part goes equally to its axes. A fitted direction has no label, and passes its part
    on to its inputs, by how far each moves it.
    """
    z = extended(((factors - proxy.centre) / proxy.spread).T, proxy.nodes)
    parts = np.zeros(len(z))
    for size, product in zip(proxy.coefficients, proxy.products, strict=True):
        if product:
            part = size * float(np.prod([it.of(z[it.axis]) for it in product], axis=0) @ change)
            np.add.at(parts, [shape.axis for shape in product], part / len(product))
    for axis in range(len(z) - 1, len(labels) - 1, -1):
        node = proxy.nodes[axis - len(proxy.centre)]
        moves = np.array(node.weights) * (z[list(node.inputs)] @ change)
        # A direction that the tail lies on both sides of has no move to share out.
        shares = moves if abs(moves.sum()) > np.abs(moves).sum() / 2 else np.square(node.weights)
        np.add.at(parts, list(node.inputs), parts[axis] * shares / (shares.sum() or 1))
    found: dict[str, float] = defaultdict(float)
    for label, part in zip(labels, parts.tolist(), strict=False):
        found[label] += part
    return found


def largest_drivers(
    proxy: Folded, labels: Sequence[str], factors: Array, change: Array
) -> list[tuple[str, float]]:
    """The labels with the largest shares of that sum, and then all the others together."""
    every = with_prior_proxies(factors, proxy.prior_proxies)
    folds = [_parts(each, labels, every, change) for each in proxy.proxies]
    parts = {label: sum(fold[label] for fold in folds) for label in folds[0]}
    for label, teacher in zip(labels[proxy.width :], proxy.prior_proxies, strict=False):
        # A teacher passes its part on to the factors that move it.
        width = teacher.width
        if isinstance(teacher, Sketch):
            own = dict(zip(labels, (teacher.curves(factors) @ change).tolist(), strict=False))
        else:
            own = _parts(teacher.proxies[0], labels[:width], factors[:, :width], change)
        share = parts.pop(label) / (sum(own.values()) or np.inf)
        parts |= {name: parts[name] + share * part for name, part in own.items()}
    if (total := sum(parts.values())) <= 0:
        return []
    shares = sorted(
        ((label, it / total) for label, it in parts.items()), key=lambda it: -abs(it[1])
    )
    shown = [each for each in shares[:_SHOWN] if abs(each[1]) >= _LEAST_SHARE]
    rest = 1 - sum(share for _, share in shown)
    return shown + [("all others", rest)] * (abs(rest) >= _LEAST_SHARE)
