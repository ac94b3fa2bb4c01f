"""The results of several variants from one run, and their differences."""

import dataclasses
import itertools
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import import_extra
from mlsa_rs._report import charts, page
from mlsa_rs._report.text import Report, percent, plain, with_interval
from mlsa_rs._results.profile import Profile, levels_of
from mlsa_rs._results.result import Result, notes_of
from mlsa_rs._stats import law
from mlsa_rs._stats.intervals import Uncertainty, Value, flat
from mlsa_rs._types import Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


#: With more variants than this, a table shows each one against the first only.
_ALL_PAIRS = 4


@dataclass(frozen=True)
class Difference:
    """One variant's `var`, `es` and `mean` less another's, each with `value`, `low` and `high`."""

    var: Value
    es: Value
    mean: Value


class Paired(NamedTuple):
    """The errors of a difference: of VaR and ES at each level, and of the mean."""

    levels: Sequence[Uncertainty]
    mean_variance: float
    #: The difference at each level, if it was stored.
    stored: Sequence[Difference] = ()


def _negated(difference: Difference) -> Difference:
    return Difference(*(Value(-it.value, -it.high, -it.low) for it in vars(difference).values()))


def _finding(value: Value) -> str:
    if math.isinf(value.high - value.low):
        return "not trusted"
    if value.low > 0 or value.high < 0:
        return f"{'higher' if value.low > 0 else 'lower'}, beyond chance"
    return "within chance" if value.low < value.high else "the same"


class Comparison(Mapping[str, Any]):
    """A read-only mapping from each variant's name to its `Result`, or its `Profile`.

    The variants' errors go together, so take a difference's interval from `difference`, and not
    from their own intervals.
    """

    def __init__(
        self, results: Mapping[str, Result | Profile], pairs: Mapping[tuple[str, str], Paired]
    ) -> None:
        self._results, self._pairs = dict(results), dict(pairs)

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str) or name not in self._results:
            raise KeyError(f"{_checks.shown(name)} is none of the variants, {list(self)}.")
        return self._results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def _levels(self, name: str) -> list[Result]:
        return levels_of(self[name])

    @property
    def _first(self) -> list[Result]:
        return self._levels(next(iter(self)))

    @property
    def trusted(self) -> bool:
        """Whether every variant is."""
        return all(result.trusted for result in self._results.values())

    @property
    def converged(self) -> bool:
        """Whether every variant did."""
        return all(result.converged for result in self._results.values())

    @property
    def _message(self) -> str:
        name = min(self, key=lambda it: (self[it].trusted, self[it].converged))
        return self[name]._message and f"{name}: {self[name]._message}"

    def _place(self, alpha: float | None) -> int:
        alphas = [result.alpha for result in self._first]
        if alpha is None and len(alphas) > 1:
            raise ValueError(f"This comparison has several levels, so pass alpha: one of {alphas}.")
        wanted = alphas[0] if alpha is None else _checks.real("alpha", alpha)
        for at, each in enumerate(alphas):
            if math.isclose(each, wanted, rel_tol=1e-13):
                return at
        raise ValueError(f"alpha={wanted:g} is none of this comparison's levels, {alphas}.")

    def difference(self, a: str, b: str, alpha: float | None = None) -> Difference:
        """The figures of `a` minus those of `b`, with intervals at the call's confidence level.

        An interval is infinite if that figure of either variant is not trusted.
        """
        at = self._place(alpha)
        none = Uncertainty(np.zeros(2), np.zeros((2, 2)), np.zeros(2))
        one = self._levels(a)[at]
        two = self._levels(b)[at]
        side = 1 if (a, b) in self._pairs else -1
        pair = (
            Paired([none] * (at + 1), 0.0)
            if a == b
            else self._pairs[(a, b) if side > 0 else (b, a)]
        )
        if pair.stored:
            return pair.stored[at] if side > 0 else _negated(pair.stored[at])
        uncertainty = pair.levels[at]
        level = one._level(None)
        lost = np.isinf(one.bias_allowance + two.bias_allowance)
        uncertainty = dataclasses.replace(
            uncertainty,
            centre=np.array([one.var - two.var, one.es - two.es]),
            allowance=np.where(lost, np.inf, uncertainty.allowance),
            skew=side * uncertainty.skew,
        )
        assert one.mean is not None
        assert two.mean is not None
        half = law.normal_quantile((1 + level) / 2) * math.sqrt(pair.mean_variance)
        if a != b and math.isinf(one.mean.high + two.mean.high):
            half = math.inf
        return Difference(
            *uncertainty.values(level), Value.about(one.mean.value - two.mean.value, half)
        )

    def _changes(self, alpha: float | None) -> dict[str, Difference]:
        pairs = itertools.pairwise(self)
        return {later: self.difference(later, earlier, alpha) for earlier, later in pairs}

    def changes(self, alpha: float | None = None) -> Any:
        """A pandas frame with a row for each variant but the first: it less the one before.

        The columns are `var`, `es` and `mean`, each with its `_low` and `_high`. They add up to the
        last variant less the first. Needs the extra `tables`.
        """
        rows = {name: flat(vars(it)) for name, it in self._changes(alpha).items()}
        frame = import_extra("pandas", "tables").DataFrame.from_dict(rows, orient="index")
        return frame.rename_axis("variant")

    def _steps(self, alpha: float) -> dict[str, list[tuple[str, Value]]]:
        """For each measure: the first variant's figure, each change, and the last one's figure."""
        first, *_, last = self
        changes = self._changes(alpha)
        ends = (self._levels(name)[self._place(alpha)] for name in (first, last))
        start, end = (it._uncertainty.values(it._level(None)) for it in ends)
        return {
            title: [
                (first, start[at]),
                *((name, (it.var, it.es)[at]) for name, it in changes.items()),
                (last, end[at]),
            ]
            for at, title in enumerate(("VaR", "ES"))
        }

    def _shown(self) -> list[tuple[str, str]]:
        first = next(iter(self))
        return [it for it in self._pairs if len(self) <= _ALL_PAIRS or it[1] == first]

    def to_frame(self) -> Any:
        """A pandas frame with a row for each variant and level. Needs the extra `tables`.

        Beside its own figures, a row has their differences from the first variant's.
        """
        rows = []
        first = next(iter(self))
        for name in self:
            for result in self._levels(name):
                own = result._uncertainty.values(result._level(None))
                gaps = self.difference(name, first, result.alpha)
                values = {"var": own[0], "es": own[1], "mean": result.mean}
                values |= {f"{key}_difference": it for key, it in vars(gaps).items()}
                row = flat(values)
                flags = {"trusted": result.trusted, "converged": result.converged}
                rows.append({"variant": name, "alpha": result.alpha, **row, **flags})
        index = ["variant", "alpha"] if isinstance(self[first], Profile) else "variant"
        return import_extra("pandas", "tables").DataFrame(rows).set_index(index)

    def to_dict(self) -> Json:
        """Each variant's result, and the difference of each two, ready for JSON."""
        differences = []
        for (a, b), pair in self._pairs.items():
            levels = [
                {
                    "alpha": result.alpha,
                    **dataclasses.asdict(self.difference(a, b, result.alpha)),
                    "covariance": uncertainty.covariance,
                    "bias_allowance": uncertainty.allowance,
                    "degrees_of_freedom": uncertainty.freedom,
                    "skewness": uncertainty.skew,
                }
                for result, uncertainty in zip(self._first, pair.levels, strict=True)
            ]
            differences.append(
                {"a": a, "b": b, "levels": levels, "mean_variance": pair.mean_variance}
            )
        header = self._first[0]._audit.header("comparison")
        kept = ("format", "format_version", "version", "method", "settings")
        own = {"trusted": self.trusted, "converged": self.converged, "differences": differences}
        results = {name: result.to_dict() for name, result in self._results.items()}
        return {**plain({**{key: header[key] for key in kept}, **own}), "results": results}

    def plot(self) -> "Figure":
        """Draw the variants' tails, and a waterfall of the changes at the highest level.

        Needs the extra `plot`.
        """
        figure = charts.window(13, 4.5)
        figure.suptitle("The tails of the variants, and the changes from each to the next")
        tails, *falls = figure.subplots(1, 3)
        page.draw_tails(tails, {name: self._levels(name) for name in self})
        alpha = self._first[-1].alpha
        for axes, (title, steps) in zip(falls, self._steps(alpha).items(), strict=True):
            charts.waterfall(axes, steps, f"{title} at {percent(alpha)}")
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
        """Write the differences, and each variant's evidence, as one HTML file."""
        differences, figures = self._reports()
        results = {name: self._levels(name) for name in self}
        steps = {it.alpha: self._steps(it.alpha) for it in self._first}
        cover = page.Cover.of(title, as_of, unit)
        page.write_comparison(differences, figures, results, steps, path, cover)

    def _reports(self) -> tuple[Report, Report]:
        heading = f"{percent(self._first[0]._level(None))} interval"
        last = self._first[-1]
        gaps = [["Difference", "Measure", "Estimate", heading, "Finding"]]
        for a, b in self._shown():
            differences = {it.alpha: self.difference(a, b, it.alpha) for it in self._first}
            values = [
                (f"{title} at {percent(alpha)}", value)
                for alpha, it in differences.items()
                for title, value in (("VaR", it.var), ("ES", it.es))
            ]
            for title, it in [*values, ("mean", differences[last.alpha].mean)]:
                gaps.append(
                    [f"{a} minus {b}", title, *with_interval(*vars(it).values()), _finding(it)]
                )
        rows = [["Variant", "Level", "VaR", heading, "ES", heading]]
        for name in self:
            for result in self._levels(name):
                own = result._uncertainty.values(result._level(None))
                cells = (cell for it in own for cell in with_interval(*vars(it).values()))
                rows.append([name, percent(result.alpha), *cells])
        highest = [self._levels(name)[-1] for name in self]
        notes = notes_of(highest)
        status = f"{last._status(self.trusted, self.converged)}. The counts are for each variant."
        return Report(gaps), Report(rows, [status, *notes, *filter(None, [self._message])])

    def __repr__(self) -> str:
        return "\n\n".join(report.text() for report in self._reports())

    def _repr_html_(self) -> str:
        return "".join(report.html() for report in self._reports())
