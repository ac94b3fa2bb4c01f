"""The exceedance and the expected excess at each of a run's thresholds."""

import math
from collections.abc import Mapping

from mlsa_rs import _checks
from mlsa_rs._report.text import Report, percent, with_interval
from mlsa_rs._stats.intervals import Uncertainty, Value
from mlsa_rs._types import Json

#: For each threshold, what is known of its two figures.
Thresholds = Mapping[float, Uncertainty]
NAMES = ("exceedance", "expected_excess")


def find(thresholds: Thresholds, x: object) -> Uncertainty | None:
    loss = _checks.real("x", x)
    return next(
        (it for at, it in thresholds.items() if math.isclose(at, loss, rel_tol=1e-13)), None
    )


def at(thresholds: Thresholds, x: object) -> Uncertainty:
    if found := find(thresholds, x):
        return found
    known = f" It has {list(thresholds)}." * bool(thresholds)
    raise ValueError(f"This run has no threshold at {x}.{known} Pass thresholds=[{x}] to the run.")


def within(value: Value, most: float) -> Value:
    """The same, cut to what lies between zero and `most`."""
    return Value(
        *(it if math.isnan(it) else min(max(it, 0.0), most) for it in vars(value).values())
    )


def values(uncertainty: Uncertainty, level: float) -> tuple[Value, Value]:
    chance, excess = uncertainty.values(level)
    return within(chance, 1.0), within(excess, math.inf)


def listed(thresholds: Thresholds, level: float) -> list[Json]:
    return [
        {
            "loss": loss,
            **{name: vars(value) for name, value in zip(NAMES, values(it, level), strict=True)},
            "covariance": it.covariance,
            "bias_allowance": it.allowance,
            "degrees_of_freedom": it.freedom,
            "skewness": it.skew,
        }
        for loss, it in thresholds.items()
    ]


def report(thresholds: Thresholds, level: float) -> Report:
    heading = f"{percent(level)} interval"
    rows = [["Threshold x", "P(loss > x)", heading, "E(loss - x)+", heading]]
    notes = []
    for loss, uncertainty in thresholds.items():
        chance, excess = values(uncertainty, level)
        cells = (cell for it in (chance, excess) for cell in with_interval(*vars(it).values()))
        rows.append([f"{loss:,.12g}", *cells])
        if chance.high - chance.low == 1 and math.isfinite(excess.high):
            notes.append(
                f"The run cannot tell which losses lie above {loss:,.12g}. The loss may have an "
                "atom there, or the payoffs are too few."
            )
    return Report(rows, notes)
