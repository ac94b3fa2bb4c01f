"""Who contributes the risk."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import import_extra
from mlsa_rs._report import charts
from mlsa_rs._report.text import Report, percent, with_interval
from mlsa_rs._stats.intervals import Doubt, half_widths
from mlsa_rs._types import Array, Indices, Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Bounds(NamedTuple):
    low: Array
    high: Array


@dataclass(frozen=True, eq=False)
class PartIntervals:
    """For each part, an interval for its true contribution to the VaR, and one for the ES."""

    var: Bounds
    es: Bounds
    confidence_level: float


@dataclass(frozen=True, eq=False, repr=False)
class Contributions:
    """Euler's contributions: each part's expected loss at the VaR, and beyond it.

    Attributes
    ----------
    names
        The parts, in the model's order.
    var, es
        Arrays that sum to the result's VaR and ES. A hedge is negative.
    """

    names: tuple[str, ...]
    var: Array
    es: Array
    _doubt: Doubt
    _alpha: float
    _confidence_level: float
    _trusted: bool
    #: Those of a stored result, at its own confidence level.
    _stored: PartIntervals | None = None

    def confidence_interval(self, confidence_level: float | None = None) -> PartIntervals:
        """Intervals that hold one at a time, as arrays in `.var.low`, `.es.high` and so on."""
        level = self._confidence_level
        if confidence_level is not None:
            level = _checks.probability("confidence_level", confidence_level)
        if self._stored and level == self._stored.confidence_level:
            return self._stored
        halves = half_widths(*self._doubt, level)
        centres = np.where(np.isinf(halves), 0, [self.var, self.es])
        var, es = map(Bounds, centres - halves, centres + halves)
        return PartIntervals(var, es, level)

    def _columns(self) -> dict[str, Array]:
        intervals = self.confidence_interval()
        columns = dict[str, Array]()
        for name, values, bounds in (
            ("var", self.var, intervals.var),
            ("es", self.es, intervals.es),
        ):
            columns |= {name: values, f"{name}_low": bounds.low, f"{name}_high": bounds.high}
        return columns

    def _dict(self) -> Json:
        intervals = vars(self.confidence_interval())
        return {
            "names": self.names,
            "var": self.var,
            "es": self.es,
            "confidence_interval": intervals,
        }

    def to_frame(self) -> Any:
        """A pandas frame with a row for each part, in the order of `names`.

        Needs the extra `tables`. The printed table and the plot are sorted by the ES instead.
        """
        pandas = import_extra("pandas", "tables")
        return pandas.DataFrame(self._columns(), index=pandas.Index(self.names, name="part"))

    def _largest(self, count: int) -> Indices:
        """The parts that matter most to the ES, either way, from the greatest loss down."""
        largest = np.argsort(-np.abs(self.es), kind="stable")[:count]
        return largest[np.argsort(-self.es[largest], kind="stable")]

    def _draw(self, axes: Any, measure: str) -> None:
        rows = self._largest(charts.MOST_BARS)
        columns = self._columns()
        values, low, high = (columns[measure + end][rows] for end in ("", "_low", "_high"))
        charts.bars(axes, [self.names[at] for at in rows], values, (low, high))
        axes.set_xlabel(f"Contribution to the {'ES' if measure == 'es' else 'VaR'}")
        if len(rows) < len(self.names):
            others = columns[measure].sum() - values.sum()
            axes.set_title(f"The other {len(self.names) - len(rows):,} add {others:,.4g}", size=9)
        charts.mark(axes, self._trusted)

    def plot(self) -> "Figure":
        """Draw the largest contributions as sorted bars with intervals. Needs the extra `plot`."""
        drawn = charts.window(10, 1.8 + 0.26 * min(len(self.names), charts.MOST_BARS))
        drawn.suptitle(f"Contributions at {percent(self._alpha)}")
        for axes, measure in zip(drawn.subplots(1, 2, sharey=True), ("var", "es"), strict=True):
            self._draw(axes, measure)
        return drawn

    def _report(self, count: int) -> Report:
        columns = self._columns()
        shown = self._largest(count)
        heading = f"{percent(self._confidence_level)} interval"
        rows = [[f"Contributions at {percent(self._alpha)}, by ES", "VaR", heading, "ES", heading]]
        for at in shown:
            rows.append([" ".join(self.names[at].split())])
            for name in ("var", "es"):
                rows[-1] += with_interval(
                    *(columns[name + end][at] for end in ("", "_low", "_high"))
                )
        if left := len(self.names) - len(shown):
            var, es = (f"{each.sum() - each[shown].sum():,.4g}" for each in (self.var, self.es))
            rows.append([f"the other {left:,}", var, "", es, ""])
        return Report(rows)

    def __repr__(self) -> str:
        return self._report(charts.MOST_BARS).text()

    def _repr_html_(self) -> str:
        return self._report(charts.MOST_BARS).html()
