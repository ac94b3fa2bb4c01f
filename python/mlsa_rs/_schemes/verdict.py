"""Whether a run's intervals can be trusted, and if not, what to change."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from mlsa_rs import _core
from mlsa_rs._schemes.analysis import Analysis
from mlsa_rs._schemes.chains import Chain
from mlsa_rs._schemes.weights import Steps, Weights

#: Fewer losses beyond the VaR make neither a normal error nor a density.
_LEAST_HITS = 25
#: Standard errors past which a count is not chance.
_SIGNIFICANT = 4.0
#: The most that may be left of the start in the last iterate.
_MOST_MEMORY = 0.1
#: The largest last upward step, and the largest bias, in units of (1 - alpha) / density.
_MOST_RISE = 0.25
_MOST_BIAS = 0.5
#: The excess's mean square over its squared mean: 2 for an exponential tail, 4 for Student's t(3).
_MOST_DISPERSION = 7.0

_PILOT = "Leave start, gamma1 and offset to the pilot, or raise the iterations."
_Finding = tuple[NDArray[np.bool_], str]


def _chain_findings(chain: Chain, weights: Weights, steps: Steps) -> Iterator[_Finding]:
    tail, hits, count = steps.tail, chain["hits"], int(chain.steps)
    yield (
        np.full(len(hits), count * min(tail, 1 - tail) < _LEAST_HITS),
        f"{count} iterations put fewer than {_LEAST_HITS} losses in the tail. Raise the "
        "iterations, by a smaller accuracy or a larger scale.",
    )
    yield (
        np.abs(hits - count * tail) > _SIGNIFICANT * np.sqrt(count * tail * (1 - tail)),
        f"The VaR iterate has not arrived: {np.median(hits) / count:.2%} of the losses were above "
        f"it, not {tail:.2%}. {_PILOT}",
    )
    expected = chain["near"] * _core.NARROW
    uneven = np.abs(chain["nearer"] - expected) > np.maximum(
        _SIGNIFICANT * np.sqrt(expected), 0.7 * expected
    )
    # At the edge of a gap, the losses near the iterate are all on one side of it.
    lean = np.abs(2 * chain["near_above"] - chain["near"])
    uneven |= lean > np.maximum(_SIGNIFICANT * np.sqrt(chain["near"]), 0.6 * chain["near"])
    yield (
        uneven | (chain.pull * steps.size(count) > _MOST_RISE * min(tail, 1 - tail)),
        "The loss shows no smooth density at the VaR: it has an atom or a gap there, which these "
        "schemes cannot handle, or else gamma1 is far too large.",
    )
    yield (
        weights.remembered > _MOST_MEMORY,
        f"The start is not forgotten: {np.median(weights.remembered):.0%} of its error is still "
        f"in the last iterate, so gamma1 is too small or offset too large. {_PILOT}",
    )
    yield (
        chain["excess_squares"] * hits > _MOST_DISPERSION * chain["excess"] ** 2,
        "A few losses dominate the ES, whose variance may be infinite. Use estimate, with "
        "target='var' if the tail is that heavy.",
    )


def _findings(analysis: Analysis) -> Iterator[_Finding]:
    for level in reversed(analysis.levels):
        for chain, weights in zip(level.chains, level.weights, strict=True):
            yield from _chain_findings(chain, weights, analysis.steps)
    yield (
        np.isinf(analysis.slack[:, 0]),
        "One inner draw leaves the nested bias unknown. Use at least two.",
    )
    sure_bias = np.abs(analysis.bias) - 2 * np.sqrt(np.maximum(analysis.bias_variance, 0))
    yield (
        sure_bias.max(axis=1) > _MOST_BIAS * analysis.scale,
        "The inner noise is wider than the tail, so the nested bias cannot be taken out. Use "
        "more inner draws, by a smaller accuracy, or use estimate.",
    )


def verdict(analysis: Analysis) -> str:
    """The first fault that most of the runs have, or nothing."""
    return next((message for found, message in _findings(analysis) if found.mean() > 0.5), "")
