"""The split of VaR and ES by their causes."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mlsa_rs._errors import import_extra
from mlsa_rs._report import charts
from mlsa_rs._report.text import Report, figure, percent
from mlsa_rs._types import Array, Indices

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: A table or a chart shows so many factors, and then the others together.
_SHOWN = 12
_NOTE = (
    "These are figures of the fitted proxy, with no interval. The base is its loss in the base "
    "scenario. What it leaves unexplained makes the rows add up to the VaR and the ES."
)


@dataclass(frozen=True, eq=False, repr=False)
class Drivers:
    """Each factor's or group's Shapley share in the VaR and in the ES, in the loss's unit.

    `names`, `var` and `es` have an entry for each, and then one for the "base" and one for what the
    proxy leaves "unexplained". So `var` and `es` add up to the result's own figures.
    """

    names: tuple[str, ...]
    var: Array
    es: Array
    alpha: float
    trusted: bool

    def to_frame(self) -> Any:
        """A pandas frame with a row for each name. Needs the extra `tables`."""
        pandas = import_extra("pandas", "tables")
        index = pandas.Index(self.names, name="driver")
        return pandas.DataFrame({"var": self.var, "es": self.es}, index)

    def _largest(self) -> tuple[list[str], Array]:
        """The names to show, and their VaR and ES in rows."""
        pairs = np.column_stack([self.var, self.es])
        order: Indices = np.argsort(-np.abs(pairs[:-2]).max(axis=1), kind="stable")
        shown, rest = order[:_SHOWN], order[_SHOWN:]
        names = [self.names[at] for at in shown]
        rows = [*pairs[shown]]
        if len(rest):
            names.append(f"{len(rest):,} others")
            rows.append(pairs[rest].sum(axis=0))
        return [*names, *self.names[-2:]], np.array([*rows, *pairs[-2:]])

    def _draw(self, axes: Any, column: int, unit: str = "") -> None:
        names, pairs = self._largest()
        charts.bars(axes, names, pairs[:, column])
        title = ("VaR", "ES")[column]
        axes.set_xlabel(f"Share in the {title}{f' ({unit})' * bool(unit)}", parse_math=False)

    def plot(self) -> "Figure":
        """Draw the shares as bars. Needs the extra `plot`."""
        drawn = charts.window(10, 1.5 + 0.3 * min(len(self.names), _SHOWN + 3))
        drawn.suptitle(f"Drivers at {percent(self.alpha)}, by the fitted proxy")
        for column, axes in enumerate(drawn.subplots(1, 2)):
            self._draw(axes, column)
            charts.separate_thousands(axes)
            charts.mark(axes, self.trusted)
        return drawn

    def _report(self) -> Report:
        names, pairs = self._largest()
        totals = pairs.sum(axis=0)
        error = float(np.abs(pairs).max()) / 100
        rows = [[f"Drivers at {percent(self.alpha)}", "VaR", "share", "ES", "share"]]
        for name, pair in zip([*names, "all"], [*pairs, totals], strict=True):
            shares = [
                f"{round(100 * it / total)}%" if total else "-"
                for it, total in zip(pair, totals, strict=True)
            ]
            rows.append(
                [name, figure(pair[0], error), shares[0], figure(pair[1], error), shares[1]]
            )
        return Report(rows, [_NOTE, *["NOT TRUSTED."] * (not self.trusted)])

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
