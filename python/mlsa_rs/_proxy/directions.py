"""Directions among the axes along which the loss rises, or bends."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack, solve_triangular

from mlsa_rs._blocks import products
from mlsa_rs._proxy import basis, ridge
from mlsa_rs._proxy.nodes import Node
from mlsa_rs._types import Array

#: The directions of a bend that are tried.
_BENDS = 3
#: The shares of the losses' variance that a wide plane is tried with.
_SHARES = (0.02, 0.2, 0.9)
#: The most products in its gram, which take some seconds.
_MOST_WORK = 6e10


def _node(axes: Sequence[int], slopes: Array, z: Array, weights: Array) -> Node:
    """The direction with these `slopes`, scaled to a spread of 1. It is zero if it has none."""
    slopes = np.where(np.abs(slopes) < 0.01 * np.abs(slopes).max(initial=0), 0, slopes)
    spread = math.sqrt(np.cov(slopes @ z[list(axes)], aweights=weights, ddof=0))
    kept = np.flatnonzero(slopes * (spread > 1e-9))
    return Node(tuple(axes[at] for at in kept.tolist()), tuple((slopes[kept] / spread).tolist()))


def plane(
    z: Array, axes: Sequence[int], guides: Sequence[int], target: Array, root: Array
) -> tuple[Node, float]:
    """The direction of the best plane, and that plane's degrees of freedom.

    It takes in the `guides`, so that what they know already is not learned again from noise.
    """
    terms = [*basis.plane(axes), *(basis.term(f"guide {at}", basis.Shape(at, 1)) for at in guides)]
    design, groups = basis.columns(terms, z, root), basis.groups(terms)
    found = ridge.by_evidence(
        design, target, groups, ridge.first_priors(design, target, basis.guiding(terms))
    )
    own, shared, guided = np.split(found.coefficients[1:], [len(axes), len(axes) + 1])
    return _node([*axes, *guides], np.append(own + shared, guided), z, root**2), float(
        found.determined.sum()
    )


def of_fit(z: Array, axes: Sequence[int], fitted: Array, weights: Array) -> list[Node]:
    """The plane of a fit, and its principal Hessian directions (Li, 1992)."""
    shares = weights / weights.sum()
    centred = z[list(axes)] - (z[list(axes)] @ shares)[:, None]
    sizes, vectors = np.linalg.eigh((centred * shares) @ centred.T)
    kept = sizes > 1e-4 * sizes[-1]
    whitener = vectors[:, kept] / np.sqrt(sizes[kept])
    white, gaps = whitener.T @ centred, fitted - fitted @ shares
    slopes = white @ (shares * gaps)
    bends, turns = np.linalg.eigh((white * shares * (gaps - slopes @ white)) @ white.T)
    found = [slopes, *turns.T[np.argsort(-np.abs(bends), kind="stable")[:_BENDS]]]
    signed = (
        each * np.sign(each[np.abs(each).argmax()]) for each in (whitener @ it for it in found)
    )
    return [node for each in signed if (node := _node(axes, each, z, weights)).inputs]


def _penalised(gram: Array, along: Array, target: Array, *, dual: bool) -> tuple[float, Array]:
    """The penalty with the greatest evidence, and the inverse of the root of the gram with that."""
    tried = []
    for share in _SHARES:
        penalty = np.trace(gram) / len(target) * (1 - share) / share + 1e-100
        lower = lapack.dpotrf(gram + penalty * np.eye(len(gram)), lower=1)[0]
        half = solve_triangular(lower, along, lower=True, check_finite=False)
        left = penalty * half @ half if dual else target @ target - half @ half
        size = 2 * np.log(np.diag(lower)).sum() - len(gram) * math.log(penalty)
        tried.append((len(target) * math.log(max(left, 1e-300)) + size, penalty, lower))
    _, penalty, lower = min(tried, key=lambda each: each[0])
    return penalty, lapack.dtrtri(lower, lower=1)[0]


def wide_plane(z: Array, axes: Sequence[int], losses: Array) -> tuple[Node, Array]:
    """A ridge regression on very many factors, and each row's value without its own loss.

    The rows that it has no time for are only predicted.
    """
    every = z[list(axes)]
    count = int(max(_MOST_WORK / len(axes) ** 2, math.sqrt(_MOST_WORK / len(axes))))
    used = slice(None, None, math.ceil(len(losses) / count))
    every -= (centre := every[:, used].mean(axis=1))[:, None]
    design, target = np.ascontiguousarray(every[:, used]), losses[used] - losses[used].mean()
    dual = len(axes) > len(target)
    gram = products(design.T, design.T) if dual else products(design, design)
    along = target if dual else design @ target
    penalty, inverse = _penalised(gram, along, target, dual=dual)
    solved = inverse.T @ (inverse @ along)
    slopes = design @ solved if dual else solved
    free = penalty * (inverse**2).sum(axis=0) if dual else 1 - ridge.leverages(inverse, design)
    left_out = slopes @ every
    left_out[used] = target - (target - left_out[used]) / np.maximum(free, 1e-6)
    spread = float(left_out.std()) or 1.0
    node = Node(tuple(axes), tuple(slopes.tolist())).standardised(float(slopes @ centre), spread)
    return node, left_out / spread
