"""One design for several variants, each of which has a plan of its own."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsa_rs._estimator.design.plan import Plan
from mlsa_rs._estimator.scenarios.source import Guide, Intensity, LeftOut
from mlsa_rs._types import Array


def crowded(plans: Sequence[Plan]) -> list[Plan]:
    """The plans, each for its share of the payoffs. Tails that lie apart share none."""
    if len(plans) < 2:
        return list(plans)
    sample = plans[0].sample
    rows = np.flatnonzero(plans[0].sample.intensity)
    tails = np.array([it.proxy_value[rows] > it.var_es[0, 0] - it.scales[0] for it in plans])
    masses = 1 / sample.intensity[rows]
    crowd = float(masses @ tails.any(axis=0)) / max(float(np.mean(tails @ masses)), 1e-300)
    return [dataclasses.replace(plan, crowd=max(crowd, 1.0)) for plan in plans]


@dataclass(frozen=True, eq=False)
class _Mean:
    """The mean of some intensities, each along its own proxy."""

    proxies: Sequence[Guide]
    intensities: Sequence[Intensity]

    def of(self, proxy_values: Sequence[Array]) -> Array:
        pairs = zip(self.intensities, proxy_values, strict=True)
        return np.asarray(
            np.mean([intensity(proxy_value) for intensity, proxy_value in pairs], axis=0)
        )

    def __call__(self, factors: Array) -> Array:
        return self.of([proxy(factors) for proxy in self.proxies])


def picks(
    wanted: Sequence[tuple[Intensity, int]], proxies: Sequence[Guide], left_out: Sequence[LeftOut]
) -> tuple[Intensity, int, Guide, LeftOut]:
    """The mean of the `wanted` intensities, at the deepest of their paths, and what it reads."""
    if len(wanted) == 1:
        return *wanted[0], proxies[0], left_out[0]
    each = max(paths for _, paths in wanted)
    thinned = [dataclasses.replace(it, table=it.table * paths / each) for it, paths in wanted]
    mean = _Mean(proxies, thinned)
    low, high = np.mean([[it.table.min(), it.table.max()] for it in thinned], axis=0).tolist()
    step = max(high - low, 1e-9 * high)
    unusual = float(np.mean([it.unusual * paths / each for it, paths in wanted]))
    table = np.array([low, low, high, high])
    drawn = wanted[0][0].least_drawn
    ratio = max(it.ratio for it in thinned)
    same = Intensity(low - step, step, table, unusual, drawn, ratio)
    return same, each, mean, LeftOut(left_out[0].ids, mean.of([it.values for it in left_out]))
