"""The results at each of several dates."""

import math
import numbers
import os
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import import_extra
from mlsa_rs._report import charts, page
from mlsa_rs._report.records import Audit
from mlsa_rs._report.text import Report, amount, percent, plain, with_interval
from mlsa_rs._results import thresholds
from mlsa_rs._results.profile import Profile, levels_of
from mlsa_rs._results.result import Result, notes_of
from mlsa_rs._stats.intervals import Uncertainty, Value, flat
from mlsa_rs._types import Array, Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def _name(key: Any) -> str:
    if isinstance(key, numbers.Real):
        return f"{float(key):.6g}"
    return key if isinstance(key, str) else str(key)[:10]


def _is_same(key: Any, time: Any) -> bool:
    """Numbers may differ by rounding, and a date may be written in another type."""
    if isinstance(key, numbers.Real) and isinstance(time, numbers.Real):
        return math.isclose(key, time, rel_tol=1e-10)
    return not isinstance(key, numbers.Real) and _name(key) == _name(time)


class Timeline(Mapping[Any, Any]):
    """A read-only mapping from each time, in ascending order, to its `Result`, or its `Profile`.

    Each interval is for one date alone. Of 20 dates, expect one to miss at 95%.
    """

    def __init__(
        self, results: Mapping[Any, Result | Profile], years: Sequence[float], audit: Audit
    ) -> None:
        self._results, self._years, self._audit = dict(results), np.array(years), audit

    def __getitem__(self, time: Any) -> Any:
        for key in [time] if time in self._results else self._results:
            if _is_same(key, time):
                return self._results[key]
        raise KeyError(f"{_checks.shown(time)} is none of the times, {_checks.shown(list(self))}.")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    @cached_property
    def _levels(self) -> list[list[Result]]:
        """For each date, the result at each level."""
        return list(map(levels_of, self._results.values()))

    @property
    def _confidence(self) -> float:
        return float(self._audit.settings["confidence_level"])

    @property
    def _losses(self) -> list[float]:
        return list(self._levels[0][0]._thresholds)

    @property
    def n_inner(self) -> int:
        """The payoffs of all dates."""
        return sum(it.n_inner for it in self._results.values())

    @property
    def trusted(self) -> bool:
        """Whether every date is, and has an interval for each expected excess."""
        bounded = (
            it[0].expected_excess(x).high < math.inf for it in self._levels for x in self._losses
        )
        return all(it.trusted for it in self._results.values()) and all(bounded)

    @property
    def converged(self) -> bool:
        """Whether every date did."""
        return all(it.converged for it in self._results.values())

    @property
    def _message(self) -> str:
        """What is wrong with the first date that is not trusted, or else did not converge."""
        key, worst = min(self._results.items(), key=lambda it: (it[1].trusted, it[1].converged))
        others = sum(not it.converged for it in self._results.values()) - 1
        more = f" {others} of the other dates have a message too." * (others > 0)
        more += " A limit that is named here is that date's share." * (" max_" in worst._message)
        more += "".join(f" {it}" for it in self._audit.remarks)
        return worst._message and f"At {_name(key)}: {worst._message}{more}"

    @cached_property
    def _weights(self) -> Array:
        """Each date stands for the time since the one before, or else since today."""
        spans = np.diff(self._years, prepend=0)
        return np.asarray(spans / spans.sum() if spans.any() else np.ones(1))

    def mean_excess(self, x: float = 0) -> Value:
        """The time-weighted mean of the expected excess over `x`, as `.value`, `.low` and `.high`.

        Each date counts by the time since the date before it. For exposures and x = 0, this is the
        expected positive exposure (EPE) up to the last date, with no discounting.
        """
        counted = np.flatnonzero(self._weights)
        results = [self._levels[at][0] for at in counted]
        every = [thresholds.at(it._thresholds, x) for it in results]
        weights = self._weights[counted]
        errors = weights * np.sqrt([it.covariance[1, 1] for it in every])
        # A run that is over may have used the same inner paths at all its dates.
        shared = np.array([it._audit.valued_nothing for it in results])
        variance = errors[shared].sum() ** 2 + errors[~shared] @ errors[~shared]
        centre = weights @ [it.expected_excess(x).value for it in results]
        allowance = weights @ [it.allowance[1] for it in every]
        shares = (
            np.nan_to_num(errors / (math.sqrt(variance) or 1))
            if variance < math.inf
            else 0 * weights
        )
        skew = shares**3 @ [it.skew[1] for it in every]
        twice = np.ones(2)
        whole = Uncertainty(
            centre * twice, np.diag([variance] * 2), allowance * twice, skew=skew * twice
        )
        return thresholds.values(whole, self._confidence)[1]

    def _curves(self, at: int) -> dict[str, list[Value]]:
        """The figures at one level, and those at the thresholds, for each date."""
        results = [levels[at] for levels in self._levels]
        var, es = zip(*(it._uncertainty.values(self._confidence) for it in results), strict=True)
        curves = {"var": list(var), "es": list(es)}
        for x in self._losses:
            end = f"_{x:.12g}" * (len(self._losses) > 1)
            curves[f"expected_excess{end}"] = [it.expected_excess(x) for it in results]
            curves[f"exceedance{end}"] = [it.exceedance(x) for it in results]
        return curves

    def to_frame(self) -> Any:
        """A pandas frame with a row for each time and level. Needs the extra `tables`.

        Its figures are `var`, `es`, `expected_excess` and `exceedance`, each with `_low` and
        `_high`. With several thresholds, the last two have the threshold in their names.
        """
        curves = list(map(self._curves, range(len(self._levels[0]))))
        rows = [
            {"time": key, "alpha": result.alpha}
            | flat({name: values[row] for name, values in own.items()})
            | {name: getattr(result, name) for name in ("n_inner", "trusted", "converged")}
            for row, (key, levels) in enumerate(zip(self, self._levels, strict=True))
            for result, own in zip(levels, curves, strict=True)
        ]
        index = ["time", "alpha"] if isinstance(self._audit.settings["alpha"], list) else "time"
        return import_extra("pandas", "tables").DataFrame(rows).set_index(index)

    def to_dict(self) -> Json:
        """Each date's result, and the time-weighted means, ready for JSON."""
        own = {
            "times": [float(it) if isinstance(it, numbers.Real) else _name(it) for it in self],
            "years": self._years,
            "weights": self._weights,
            "mean_excess": [{"loss": x, **vars(self.mean_excess(x))} for x in self._losses],
            **{name: getattr(self, name) for name in ("trusted", "converged", "n_inner")},
        }
        results = [it.to_dict() for it in self._results.values()]
        return {**plain(self._audit.header("timeline") | own), "results": results}

    def _shown(self) -> tuple[dict[str, list[Value]], dict[str, list[Value]]]:
        """By their titles: the VaR at each level, and the expected excess over each threshold."""
        levels = {
            f"VaR at {percent(it.alpha)}": self._curves(at)["var"]
            for at, it in enumerate(self._levels[0])
        }
        excesses = {
            f"Expected excess over {x:,.12g}": [it[0].expected_excess(x) for it in self._levels]
            for x in self._losses
        }
        return levels, excesses

    def _draw(self, axes: Any, curves: Mapping[str, Sequence[Value]], unit: str = "") -> None:
        first = next(iter(self))
        is_number = isinstance(first, numbers.Real)
        label = "Years from today" if is_number else f"Years from {_name(first)}"
        charts.bands(axes, self._years, curves, label, unit, percent(self._confidence))

    def plot(self) -> "Figure":
        """Draw the VaR and the expected excess against time, with their bands.

        Needs the extra `plot`.
        """
        figure = charts.window(8, 5)
        figure.suptitle("The VaR and the expected excess through time")
        levels, excesses = self._shown()
        self._draw(axes := figure.subplots(), levels | excesses)
        charts.separate_thousands(axes)
        charts.mark(axes, self.trusted)
        return figure

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        as_of: object = None,
        unit: str | None = None,
    ) -> None:
        """Write the curves, their figures and each date's checks as one HTML file."""
        cover = page.Cover.of(title, as_of, unit)
        draws = [partial(self._draw, curves=it, unit=cover.unit) for it in self._shown() if it]
        dates = list(zip(map(_name, self), self._levels, strict=True))
        page.write_timeline(self._reports(), draws, dates, self._audit, self.trusted, path, cover)

    def _reports(self) -> list[Report]:
        """The figures at each date, and the means over time if there are any."""
        heading = f"{percent(self._confidence)} interval"
        levels, excesses = self._shown()
        curves = levels | excesses
        rows = [["Time", *(cell for title in curves for cell in (title, heading))]]
        for row, key in enumerate(self):
            cells = (with_interval(*vars(it[row]).values()) for it in curves.values())
            rows.append([_name(key), *(cell for pair in cells for cell in pair)])
        state = "converged" if self.converged else "NOT CONVERGED, but trusted"
        work = f"{len(self):,} dates" if len(self) > 1 else "1 date"
        if "rng" in self._audit.settings:
            work += f", {amount(self.n_inner)} payoffs, seed {self._audit.settings['rng']}"
        status = f"{state if self.trusted else 'NOT TRUSTED'}: {work}"
        highest = [it[-1] for it in self._levels]
        notes = notes_of(highest)
        reports = [Report(rows, [status, *notes, *filter(None, [self._message])])]
        means = [
            [title, *with_interval(*vars(self.mean_excess(x)).values())]
            for title, x in zip(excesses, self._losses, strict=True)
        ]
        note = "Each date counts by the time since the date before it."
        if not self._years[0]:
            note += f" The first, {_name(next(iter(self)))}, is today."
        return reports + [Report([["Mean over time", "estimate", heading], *means], [note])] * bool(
            means
        )

    def __repr__(self) -> str:
        return "\n\n".join(report.text() for report in self._reports())

    def _repr_html_(self) -> str:
        return "".join(report.html() for report in self._reports())
