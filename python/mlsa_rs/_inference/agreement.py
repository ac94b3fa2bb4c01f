"""Tests across valuations: that a round agrees with the first, and that no paths are shared.

A round values some scenarios of the first round again, with as many paths. The new mean and the
two old ones are then exchangeable, whatever the law of the payoffs, so that test is exact.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtrc

from mlsa_rs._inference.habits import FALSE_ALARM
from mlsa_rs._inference.sample import Looks
from mlsa_rs._types import Array

#: A bound on the chance that one side of one statistic refuses right means. The true chance is
#: some ten times smaller.
ROUND_FALSE_ALARM = 1e-4
#: A new mean this close to an old one, in units of their spread, is that one with fewer digits.
_ROUNDING = 0.01
_TILTS = np.geomspace(0.05, 100, 40)
#: Residuals may fall short of the stated errors by this share of the variance, and by so many
#: standard errors, before that counts.
_SHORTFALL, _ERRORS = 0.1, 4.0
#: Means that differ by this share are equal: an engine may work in single precision.
_SINGLE_PRECISION = 1e-6
#: A floor holds so many times the means that any other value does.
_PILED = 10


class Anchors(NamedTuple):
    """Scenarios of the first round: their two `means`, and +1 or -1 for a high or a low proxy."""

    means: Array
    sides: Array
    #: Of several variants: the same two means of each later one's gap from the first.
    gaps: Array | None = None

    def part(self, rows: Any) -> "Anchors":
        gaps = None if self.gaps is None else self.gaps[:, rows]
        return Anchors(self.means[rows], self.sides[rows], gaps)

    @property
    def rounding(self) -> float:
        """What a mean may lose by being written with fewer digits."""
        return float(_ROUNDING * np.abs(self.means - np.median(self.means)).mean())


def _chance(values: Array) -> float:
    """Chernoff's bound on the chance that a random one of each row sums as far out as the first."""
    gaps = values - values.mean(axis=1, keepdims=True)
    sizes = gaps.std(axis=1)
    if not (varies := sizes > 1e-12 * np.abs(values).max(axis=1)).any():
        return 1.0
    # No row counts for much more than a typical one, so a rare payoff cannot hide a slip.
    gaps = gaps[varies] / (sizes[varies] + np.median(sizes[varies]))[:, None]
    gaps = (gaps - gaps[:, :1]) * np.sign(gaps[:, 0].sum())
    logs = np.log(np.exp(_TILTS[:, None, None] * gaps).mean(axis=2)).sum(axis=1)
    return float(np.exp(min(logs.min(), 0)))


def chance(anchors: Anchors, new: Array, rounding: float | None = None) -> float:
    """The least of the bounds for the means' level, their slope along the proxy, their size, and
    their distance from the other two, which shows results in the wrong rows.
    """
    if not len(new):
        return 1.0
    old = anchors.means
    nearest = old[np.arange(len(new)), np.abs(old - new[:, None]).argmin(axis=1)]
    lost = (anchors.rounding if rounding is None else rounding) + _SINGLE_PRECISION * np.abs(
        nearest
    )
    values = np.column_stack([np.where(np.abs(new - nearest) <= lost, nearest, new), old])
    apart = np.abs(values - values.mean(axis=1, keepdims=True))
    return min(map(_chance, (values, values * anchors.sides[:, None], np.abs(values), apart)))


def described(anchors: Anchors, new: Array) -> str:
    """How the new means differ from the old ones."""
    old, sides = anchors.means, anchors.sides
    groups = [
        f"{new[rows].mean():.4g} in place of {old[rows].mean():.4g} on the {name} scenarios"
        for name, rows in (("bad", sides > 0), ("good", sides < 0))
        if rows.any()
    ]
    return (
        f"{len(new)} lines repeat scenarios of the first request. Their means average "
        f"{', and '.join(groups)}. Their standard deviation is {new.std():.3g} in place of "
        f"{old.std():.3g}."
    )


def slip(anchors: Anchors, new: Array, variants: Array, false_alarm: float) -> str:
    """How the `new` means differ from the old ones, or nothing if they agree.

    `variants` has a column for each variant. Their sum does not show that two have changed places.
    """
    if chance(anchors, new) < false_alarm:
        return described(anchors, new)
    every = () if anchors.gaps is None else anchors.gaps
    for at, gaps in enumerate(every, 1):
        old = Anchors(gaps, anchors.sides)
        now = variants[:, at] - variants[:, 0]
        if chance(old, now, anchors.rounding / variants.shape[1]) < false_alarm / len(every):
            return (
                f"Variant {at + 1} less variant 1 is not what it was. Were two variants swapped, "
                f"or was one copied into another? For that difference: {described(old, now)}"
            )
    return ""


def scatter_ratio(looks: Looks, proxy_value: Array) -> tuple[float, bool]:
    """The squared residuals over the squared errors, and whether that is plainly below one.

    Independent noise cannot be fitted, so it is all in the residuals.
    """
    stated = looks.paths * looks.mean_var
    squares = looks.paths * (looks.mean - proxy_value) ** 2
    ratio = float(squares.sum() / max(stated.sum(), 1e-300))
    # One large payoff makes both a residual and an error, and so shows too little variance.
    variance = max(np.sum((squares - ratio * stated) ** 2), 2 * ratio**2 * np.sum(stated**2))
    error = math.sqrt(variance) / max(stated.sum(), 1e-300)
    return ratio, ratio < 1 - max(_SHORTFALL, _ERRORS * error)


def move_together(replicates: Array) -> bool:
    """Whether a replicate is high or low in all its scenarios at once: the F test of columns."""
    gaps = replicates - replicates.mean(axis=1, keepdims=True)
    sizes = np.sqrt((gaps**2).sum(axis=1, keepdims=True))
    gaps = (gaps / np.maximum(sizes, 1e-300))[sizes[:, 0] > 1e-12 * np.abs(replicates).max(axis=1)]
    rows, columns = gaps.shape
    if rows < 2:
        return False
    between = rows * float(np.sum(gaps.mean(axis=0) ** 2))
    ratio = between * (rows - 1) / max(rows - between, 1e-300)
    return bool(fdtrc(columns - 1, (rows - 1) * (columns - 1), ratio) < FALSE_ALARM)


def has_copies(replicates: Array) -> bool:
    """Whether two replicates are equal in every scenario."""
    return len({column.tobytes() for column in replicates.T}) < len(replicates.T)


def has_floor(looks: Looks) -> bool:
    """Whether noisy means pile up at the least of them, and at no other value, as steps would."""
    counts = np.unique(looks.mean[looks.squares > 0], return_counts=True)[1]
    return len(counts) > 1 and bool(counts[0] > _PILED * counts[1:].max())
