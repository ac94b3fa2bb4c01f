"""Ridge regression, with prior variances chosen by the evidence."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from mlsa_rs._proxy.blocks import in_blocks, products
from mlsa_rs._types import Array, Indices, Mask

#: Prior precisions stay within this factor of the data's, so that the system can be solved.
_RANGE = 1e11
#: Steps toward the prior variances with the greatest evidence.
_STEPS = 8
#: The degrees of freedom of the Student prior that lets one term stand out from its group.
_PRIOR_FREEDOM = 4.0
#: The standard errors at which the losses plainly follow a guide.
_PLAINLY = 5.0
#: Where a guide plainly fits, the other terms start with so many times less variance.
_BESIDE_A_GUIDE = 100


class Ridge(NamedTuple):
    coefficients: Array
    #: The inverse of a triangular root of the posterior precision, for a unit of noise.
    root: Array
    #: The prior variances of the coefficients, and the variance of the noise.
    priors: Array
    noise: float
    #: How far the data, and not the prior, have set each coefficient: from 0 to 1.
    determined: Array


def solve(gram: Array, along: Array, priors: Array, noise: float) -> Ridge:
    """The posterior of the coefficients, given their prior variances and the noise's."""
    sizes = np.maximum(gram.diagonal(), 1e-100)
    precision = gram.copy()
    penalties = np.minimum(np.maximum(noise / priors, sizes / _RANGE), sizes * _RANGE)
    precision.flat[:: len(gram) + 1] += penalties
    lower, _ = lapack.dpotrf(precision.T, lower=1, overwrite_a=1)
    root, _ = lapack.dtrtri(lower, lower=1, overwrite_c=1)
    determined = 1 - penalties * np.einsum("ij,ij->j", root, root)
    return Ridge(root.T @ (root @ along), root, priors, noise, np.maximum(determined, 1e-12))


def leverages(root: Array, design: Array) -> Array:
    """The squared length of each column of root @ design."""

    def of(block: slice) -> Array:
        whitened = root @ design[:, block]
        return np.asarray(np.einsum("ij,ij->j", whitened, whitened))

    return np.concatenate(in_blocks(of, design.shape[1], design.size * len(root) / 2))


def first_priors(design: Array, target: Array, guiding: Mask) -> Array:
    """Where the search for the terms' prior variances starts. Some terms may be `guiding` ones.

    The search soon raises a prior that is too small, but is slow to lower one. So beside a guide
    that the losses plainly follow, and that may know all, the others start small.
    """
    variance = max(float(target @ target) / len(target), 1e-100)
    guides = design[guiding]
    followed = (guides @ target) ** 2 > _PLAINLY**2 * variance * (guides**2).sum(axis=1)
    return np.where(
        guiding | (not followed.any()), variance, variance / len(design) / _BESIDE_A_GUIDE
    )


def by_evidence(design: Array, target: Array, groups: Indices, priors: Array) -> Ridge:
    """MacKay's fixed point for each group's variance, about which a term's own may stray.

    `design` has a row for each term. The first is the constant, and has a flat prior.
    """
    gram = products(design, design)
    along = design @ target
    total = float(target @ target)
    noise = max(total / len(target), 1e-100)
    freedom = _PRIOR_FREEDOM
    shared = np.exp(np.bincount(groups, np.log(priors)) / np.bincount(groups))
    for _ in range(_STEPS):
        fit = solve(gram, along, priors, noise)
        beta, used = fit.coefficients, fit.determined
        left = max(float(total - 2 * beta @ along + beta @ gram @ beta), 1e-14 * total, 1e-100)
        noise = left / max(len(target) - used.sum(), 1)
        shared *= np.bincount(groups, beta**2 / priors) / np.bincount(groups, used)
        shared = np.minimum(np.maximum(shared, 1e-100), 1e100)
        priors = (freedom * shared[groups] + beta**2) / (freedom + used)
        priors[0] = 1e100
    return solve(gram, along, priors, noise)
