"""How much each scenario counts: probabilities, or likelihood ratios."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mlsa_rs._errors import ModelError, warn_of_input
from mlsa_rs._tables import batches
from mlsa_rs._types import Array

#: Small weights with a sum up to this may be frequencies.
_MOST_EVENTS = 50
#: Weights look like likelihood ratios if their mean square is so many times their squared mean,
_UNEVEN = 3
#: and their mean is 1 within so many standard errors. A few large ratios carry that mean, so it
#: may be off by up to the second factor. With fewer scenarios than the third, nothing shows.
_CHANCE, _LOWEST_MEAN, _LEAST_SCENARIOS = 4, 0.05, 200
_LARGEST_RATIO = 1e100
_WHAT = "the true density over the density that the scenario was drawn from"


def _doubt_sum(values: Array, title: str | None) -> None:
    """Probabilities that fall short of 1 usually leave out the scenarios that have no loss."""
    whole = 100 if "%" in (title or "") else 1
    if (total := float(values.sum())) < 0.99 * whole:
        warn_of_input(
            f"weights sum to {total:.4g}, and are scaled to sum to {whole}. If they are "
            "probabilities, and scenarios with no loss were left out, add one scenario for those, "
            f"with the weight {whole - total:.4g}."
        )
    elif (
        1.01 * whole < total < min(_MOST_EVENTS, len(values) / 10) * whole and values.max() < whole
    ):
        warn_of_input(
            f"weights sum to {total:.4g}, and are scaled to sum to {whole}. If they are the yearly "
            "frequencies of events, the figures are for one event, and not for a year."
        )


def _look_like_ratios(values: Array) -> bool:
    mean = float(values.mean())
    if len(values) < _LEAST_SCENARIOS or not _LOWEST_MEAN < mean < 1 / _LOWEST_MEAN:
        return False
    spread = float(np.std(values / mean))
    is_near = 1 - 1 / mean < _CHANCE * spread / math.sqrt(len(values))
    is_percent = abs(values.sum() - 100) < 1e-2
    return 1 + spread**2 > _UNEVEN and is_near and bool((values % 1).any()) and not is_percent


def probabilities(source: Any, table: Any, labels: Any) -> tuple[Array, str | None]:
    """Probabilities that sum to one."""
    values, title = batches.read_column("weights", source, table, labels)
    if (values < 0).any():
        row = int(np.argmax(values < 0))
        raise ValueError(
            f"weights is negative, {values[row]:g}, in row {batches.label(labels, row)}."
        )
    if not values.any():
        raise ValueError("weights are all zero, so no scenario can happen.")
    if _look_like_ratios(values):
        warn_of_input(
            "weights are very uneven and average about 1, as likelihood ratios do. Weights are "
            "divided by their sum, which spoils an importance sample. If that is what these "
            "scenarios are, pass likelihood_ratio= or --likelihood-ratio instead."
        )
    else:
        _doubt_sum(values, title)
    values /= values.max()
    return values / values.sum(), title


def _first_fault(ratios: Array) -> tuple[int, str] | None:
    """The first row that holds no ratio, and what to say of it."""
    if (fits := (ratios >= 0) & (ratios < _LARGEST_RATIO)).all():
        return None
    row = int(np.argmin(fits))
    advice = ", and not its logarithm" * bool(ratios[row] < 0)
    return row, f"It must be {_WHAT}{advice}."


def ratios_by(function: Callable[[Any], Any], batch: Any) -> Array:
    """The likelihood ratios that a user's `function` gives a `batch`."""
    ratios = np.array(batches.one_for_each("likelihood_ratio", "ratio", function, batch))
    if fault := _first_fault(ratios):
        raise ModelError(
            f"likelihood_ratio returned {ratios[fault[0]]} for the scenario "
            f"{batches.show(batch, fault[0])}. {fault[1]}"
        )
    return ratios


def ratios_of(source: Any, table: Any, labels: Any) -> tuple[Array, str | None]:
    """The likelihood ratios of given scenarios, and the title of their column if they are one."""
    if callable(source):
        ratios, title = ratios_by(source, table), None
    else:
        ratios, title = batches.read_column("likelihood_ratio", source, table, labels)
    if fault := _first_fault(ratios):
        row = batches.label(labels, fault[0])
        raise ValueError(f"likelihood_ratio is {ratios[fault[0]]:g} in row {row}. {fault[1]}")
    if not ratios.any():
        raise ValueError("likelihood_ratio is zero in every row, so no scenario can happen.")
    if len(ratios) > 1 and abs(ratios.sum() - 1) < 1e-6:
        raise ValueError(
            f"likelihood_ratio sums to 1, so it seems to be divided by its sum. Each must be "
            f"{_WHAT}. If these are the scenarios' probabilities, pass them as weights."
        )
    return ratios, title


def doubt_ratios(ratios: Array) -> None:
    if abs(ratios.mean() - 1) < 1e-9 and ratios.std() > 1:
        warn_of_input(
            "likelihood_ratio averages exactly 1, so it seems to be divided by its mean. That adds "
            f"an error which the result cannot show. Each should be {_WHAT}."
        )
