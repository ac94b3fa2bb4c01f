"""The results of one run at several levels."""

import math
import numbers
import os
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from mlsa_rs import _checks
from mlsa_rs._errors import import_extra
from mlsa_rs._report import charts, page
from mlsa_rs._report.text import Report, percent, plain, with_interval
from mlsa_rs._results import thresholds
from mlsa_rs._results.result import Result
from mlsa_rs._stats.intervals import Value
from mlsa_rs._types import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Profile(Mapping[float, Result]):
    """A read-only mapping from each risk level, in ascending order, to its `Result`.

    The results share one proxy and one set of payoffs, so their errors are not independent. VaR and
    ES never fall as the level rises.
    """

    def __init__(self, results: tuple[Result, ...]) -> None:
        self._results = results

    def __getitem__(self, alpha: float) -> Result:
        for result in self._results:
            if isinstance(alpha, numbers.Real) and math.isclose(alpha, result.alpha, rel_tol=1e-13):
                return result
        raise KeyError(f"{_checks.shown(alpha)} is none of this run's levels, {list(self)}.")

    def __iter__(self) -> Iterator[float]:
        return (result.alpha for result in self._results)

    def __len__(self) -> int:
        return len(self._results)

    @property
    def n_inner(self) -> int:
        """The payoffs of the whole run."""
        return self._results[0].n_inner

    @property
    def n_outer(self) -> int:
        """The scenarios of the whole run."""
        return self._results[0].n_outer

    @property
    def converged(self) -> bool:
        """Whether every level did."""
        return all(result.converged for result in self._results)

    @property
    def trusted(self) -> bool:
        """Whether every level is."""
        return all(result.trusted for result in self._results)

    @property
    def _message(self) -> str:
        """What is wrong with the highest level that is not trusted, or else did not converge."""
        worst = min(self._results[::-1], key=lambda result: (result.trusted, result.converged))
        return worst.message and f"At {percent(worst.alpha)}: {worst.message}"

    def exceedance(self, x: float) -> Value:
        """The chance of losing more than `x`, as `.value`, `.low` and `.high`.

        The interval is at the call's confidence level, for one `x` at a time. An `x` far outside
        the levels' VaRs raises `ValueError`, unless it is one of the call's `thresholds`.
        """
        x = _checks.real("x", x)
        if thresholds.find(self._results[0]._thresholds, x):
            return self._results[0].exceedance(x)
        tail = self._results[0]._tail
        if tail is None:
            return Value(math.nan, 0.0, 1.0)
        low, high = tail.reach()
        if not low <= x <= high:
            raise ValueError(
                f"This run knows the tail from a loss of {low:.4g} to {high:.4g}, and x is {x:g}. "
                f"Add a {'lower' if x < low else 'higher'} level to alpha, or x to thresholds."
            )
        return tail.at(x)

    def expected_excess(self, x: float) -> Value:
        """E max(loss - x, 0) at one of the call's `thresholds`, in the same form."""
        return self._results[0].expected_excess(x)

    def to_frame(self) -> Any:
        """A pandas frame with a row for each level. Needs the extra `tables`."""
        rows = []
        for result in self._results:
            var = (intervals := result.confidence_interval()).var
            es = intervals.es
            rows.append(
                [result.alpha, result.var, *var, result.es, *es, result.trusted, result.converged]
            )
        names = [
            "alpha",
            "var",
            "var_low",
            "var_high",
            "es",
            "es_low",
            "es_high",
            "trusted",
            "converged",
        ]
        return import_extra("pandas", "tables").DataFrame(rows, columns=names).set_index("alpha")

    def to_dict(self) -> Json:
        """Every level's result, and the tail's three curves, ready for JSON."""
        first = self._results[0]
        tail = first._tail and {
            name: dict(zip(("loss", "chance"), getattr(first._tail, name), strict=True))
            for name in ("centre", "low", "high")
        }
        shared = {
            name: getattr(self, name) for name in ("trusted", "converged", "n_outer", "n_inner")
        }
        own = {"alphas": list(self), **shared, "seed": first.seed, "tail": tail}
        results = [result.to_dict() for result in self._results]
        return {**plain({**first._audit.header("profile"), **own}), "results": results}

    def plot(self) -> "Figure":
        """Draw the loss's tail with its band, and the levels on it. Needs the extra `plot`."""
        figure = charts.window(8, 5)
        figure.suptitle("The tail of the loss")
        page.draw_tail(figure.subplots(), self._results)
        return figure

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        as_of: object = None,
        unit: str | None = None,
    ) -> None:
        """Write the evidence for all levels as one HTML file. Needs the extra `report`."""
        page.write(self._results, path, page.Cover.of(title, as_of, unit))

    def _reports(self) -> list[Report]:
        last = self._results[-1]
        heading = f"{percent(last._level(None))} interval"
        rows = [["Level", "VaR", heading, "ES", heading]]
        for result in self._results:
            intervals = result.confidence_interval()
            cells = (
                *with_interval(result.var, *intervals.var),
                *with_interval(result.es, *intervals.es),
            )
            rows.append([percent(result.alpha), *cells])
        notes = [last._status(self.trusted, self.converged), *last._notes()]
        return [Report(rows, [*notes, *filter(None, [self._message])]), *last._more_reports()]

    def __repr__(self) -> str:
        return "\n\n".join(report.text() for report in self._reports())

    def _repr_html_(self) -> str:
        return "".join(report.html() for report in self._reports())


def levels_of(result: Result | Profile) -> list[Result]:
    return list(result.values()) if isinstance(result, Profile) else [result]
