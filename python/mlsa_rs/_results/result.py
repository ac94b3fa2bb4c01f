"""The result of one run."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import MlsaError
from mlsa_rs._report import charts, page
from mlsa_rs._report.records import Audit, Level, Record, Trace
from mlsa_rs._report.text import Report, amount, figure, percent, plain, with_interval
from mlsa_rs._results import thresholds
from mlsa_rs._results.contributions import Contributions
from mlsa_rs._results.diagnostics import Diagnostics
from mlsa_rs._results.drivers import Drivers
from mlsa_rs._results.thresholds import Thresholds
from mlsa_rs._stats.intervals import Intervals, Region, Tail, Uncertainty, Value
from mlsa_rs._types import Array, Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_PRINTED_PARTS = 5


class Causes(Protocol):
    """What a result keeps of its scenarios."""

    def drivers(
        self, alpha: float, var_es: Sequence[float], trusted: bool, groups: Any, base: Any
    ) -> Drivers: ...

    def critical_scenario(self, alpha: float) -> dict[str, Any]: ...


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Result:
    """VaR and ES from one run, with what is known of their error.

    Attributes
    ----------
    var, es, alpha
        The estimates, and their risk level.
    covariance
        The 2x2 covariance of the estimates' statistical error.
    bias
        The nested bias that a scheme measured in `var` and `es`, and took out of their intervals.
        Zero for `estimate`, "ml2r" and "rrsa", which correct the figures themselves.
    bias_allowance
        The largest further bias, of either sign, for which the intervals leave room.
    mean
        The expected loss, as `value`, `low` and `high`. None for a scheme.
    trusted
        Whether the intervals can be relied on, however wide they are.
    converged
        Whether they are trusted, and as narrow as was asked.
    message
        Why the run did not converge, and what to change. Empty if it did.
    n_outer, n_inner
        Scenarios drawn and payoffs evaluated, pilot included unless it was that of `tune`. `assess`
        evaluates none.
    levels
        A table of where the inner draws went, with a `Level` for each row.
    seed
        Repeats the call when passed as `rng`.
    tail_rows
        For a given scenario set, the rows that make the ES, worst first: index labels for a pandas
        frame, and otherwise positions. Rows close to the VaR may be on the wrong side of it.
    scenario_error
        For a given scenario set, the standard errors of VaR and ES that come from the limited
        number of scenarios. The intervals are for the set itself, so they leave these out. None
        if the scenarios have `weights`, as those are no sample.
    contributions
        The split of VaR and ES over the model's parts, if it was asked for.
    diagnostics
        The checks, the error budget and more of the evidence. None for a scheme.
    proxy
        The fitted regression, as a `Proxy`. None if the run needed none.
    valuations
        What the run valued, as `Valuations` for a later run's `earlier`. Of more than 65,536
        scenarios, or 4 million numbers, it has those with the most paths.
    """

    var: float
    es: float
    alpha: float
    covariance: Array
    bias: Array
    bias_allowance: Array
    mean: Value | None = None
    trusted: bool
    converged: bool
    message: str
    n_outer: int
    n_inner: int
    levels: tuple[Level, ...]
    seed: int
    tail_rows: list[Any] | None = None
    scenario_error: tuple[float, float] | None = None
    contributions: Contributions | None = None
    diagnostics: Diagnostics | None = None
    proxy: Any = None
    valuations: Any = None
    _evidence: Record | None = None
    _causes: Causes | None = None
    _thresholds: Thresholds = dataclasses.field(default_factory=dict)
    _uncertainty: Uncertainty
    _traces: tuple[Trace, ...]
    _audit: Audit

    @classmethod
    def _of(cls, uncertainty: Uncertainty, *, message: str, **fields: Any) -> "Result":
        """A result of `estimate`, which has taken out whatever bias it could measure."""
        var, es = uncertainty.centre.tolist()
        return cls(
            var=var,
            es=es,
            covariance=uncertainty.covariance,
            bias=np.zeros(2),
            bias_allowance=uncertainty.allowance,
            converged=not message,
            message=message,
            _uncertainty=uncertainty,
            **fields,
        )

    @property
    def _message(self) -> str:
        return self.message

    @property
    def _tail(self) -> Tail | None:
        return self._evidence.tail.value if self._evidence else None

    def _level(self, confidence_level: float | None) -> float:
        if confidence_level is None:
            return float(self._audit.settings.get("confidence_level", 0.95))
        return _checks.probability("confidence_level", confidence_level)

    def confidence_interval(self, confidence_level: float | None = None) -> Intervals:
        """Intervals for the true VaR and ES, by default at the call's level, or else at 95%."""
        return self._uncertainty.intervals(self._level(confidence_level))

    def confidence_region(self, confidence_level: float | None = None) -> Region:
        """An ellipse for the true VaR and ES together."""
        return self._uncertainty.region(self._level(confidence_level))

    def exceedance(self, x: float) -> Value:
        """P(loss > x) at one of the call's `thresholds`, as `.value`, `.low` and `.high`."""
        return thresholds.values(thresholds.at(self._thresholds, x), self._level(None))[0]

    def expected_excess(self, x: float) -> Value:
        """E max(loss - x, 0) at one of the call's `thresholds`, in the same form."""
        return thresholds.values(thresholds.at(self._thresholds, x), self._level(None))[1]

    def _known_causes(self) -> Causes:
        if self._causes is None:
            raise MlsaError(
                "This result has no scenarios to explain it by. A scheme keeps none, and nor does "
                "a run that ended before its first valuations. Use estimate, assess or a job."
            )
        return self._causes

    def drivers(
        self, groups: Mapping[str, Iterable[str | int]] | None = None, base: Any = None
    ) -> Drivers:
        """Split the VaR and the ES by cause: each factor's Shapley share, by the fitted proxy.

        Parameters
        ----------
        groups
            Factors that count as one, by a name for each group. The columns of a path, such as
            `Equity[1]` and `Equity[2]`, are one group unless you put them in others.
        base
            The scenario that the shares are measured from, by default the mean one. In a dict, a
            factor that you leave out keeps its mean.
        """
        pair = self.var, self.es
        return self._known_causes().drivers(self.alpha, pair, self.trusted, groups, base)

    def critical_scenario(self) -> dict[str, Any]:
        """Each factor's mean in the scenarios near the VaR. For a code, its most common value.

        An `InputWarning` says if the proxy's loss in this scenario is far from the VaR, as it is
        with a tail on two sides.
        """
        return self._known_causes().critical_scenario(self.alpha)

    def to_dict(self) -> Json:
        """The result and how it was made, ready for JSON. The same call gives the same dict."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        public["levels"] = [dataclasses.asdict(level) for level in self.levels]
        public["mean"] = self.mean and vars(self.mean)
        public["contributions"] = self.contributions and self.contributions._dict()
        public["diagnostics"] = self.diagnostics and self.diagnostics._dict()
        del public["proxy"], public["valuations"]
        public["degrees_of_freedom"] = self._uncertainty.freedom
        public["skewness"] = self._uncertainty.skew
        public["confidence_interval"] = vars(self.confidence_interval())
        if self._thresholds:
            public["thresholds"] = thresholds.listed(self._thresholds, self._level(None))
        return dict(plain({**self._audit.header("result"), **public}))

    def plot(self) -> "Figure":
        """Draw the path of the estimates, the levels and the region. Needs the extra `plot`."""
        work = "Cost" if self.diagnostics or self._audit.method == "estimate" else "Iteration"
        title = f"VaR and ES at {percent(self.alpha)}, by {self._audit.method}"
        region = self.confidence_region()
        pair = (self.var, self.es)
        return charts.result_figure(
            title, work, self._traces, self.levels, region, pair, self.trusted
        )

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        title: str | None = None,
        as_of: object = None,
        unit: str | None = None,
    ) -> None:
        """Write the figures and the evidence as one HTML file. Needs the extra `report`.

        Its head shows the `title`, the date that the figures are `as_of`, and their `unit`.
        """
        page.write([self], path, page.Cover.of(title, as_of, unit))

    def _status(self, trusted: bool, converged: bool) -> str:
        state = "converged" if converged else "NOT CONVERGED"
        if not converged:
            state += ", but trusted" if trusted else ", NOT TRUSTED"
        work = f"{amount(self.n_outer)} scenarios, {amount(self.n_inner)} payoffs"
        if self._audit.valued_nothing:
            return f"{'trusted' if trusted else 'NOT TRUSTED'}: {amount(self.n_outer)} scenarios"
        scheme = self._audit.settings.get("plan", {}).get("scheme")
        return f"{state}: {work}{f' by {scheme}' if scheme else ''}, seed {self.seed}"

    def _notes(self) -> list[str]:
        blind = self.diagnostics._blind_spot_warning(self.alpha) if self.diagnostics else []
        return [*self._audit.notes(), *(blind if self.trusted else [])]

    def _report(self) -> Report:
        intervals = self.confidence_interval()
        heading = f"{percent(intervals.confidence_level)} interval"
        rows = [[f"VaR and ES at {percent(self.alpha)}", "estimate", heading]]
        pairs = (("VaR", self.var, intervals.var), ("ES", self.es, intervals.es))
        for i, (name, value, (low, high)) in enumerate(pairs):
            rows.append([name, *with_interval(value, low, high)])
            if self._audit.method != "estimate" and self.bias.any():
                rows[-1].append(figure(self.bias[i], (high - low) / 2))
        if len(rows[-1]) > len(rows[0]):
            rows[0].append("nested bias")
        notes = [self._status(self.trusted, self.converged), *self._notes()]
        if self.scenario_error:
            var, es = (figure(error, error) for error in self.scenario_error)
            notes.append(
                "The intervals are for the given scenarios. If those are a sample, their limited "
                f"number adds a standard error of {var} to the VaR and {es} to the ES."
            )
        return Report(rows, [*notes, self.message] if self.message else notes)

    def _threshold_report(self) -> Report | None:
        return thresholds.report(self._thresholds, self._level(None)) if self._thresholds else None

    def _more_reports(self) -> list[Report]:
        """The thresholds, the errors of the figures under test, and the largest contributions."""
        reports = [*filter(None, [self._threshold_report()])]
        at = f"at {percent(self.alpha)}"
        for tested, error in self.diagnostics._errors() if self.diagnostics else ():
            rows = [
                [
                    f"{tested} minus the true value, {at}",
                    "estimate",
                    f"{percent(self._level(None))} interval",
                ]
            ]
            for name, it in (("VaR", error.var), ("ES", error.es)):
                rows.append([name, *with_interval(it.value, it.low, it.high)])
            reports.append(Report(rows))
        return reports + (
            [self.contributions._report(_PRINTED_PARTS)] if self.contributions else []
        )

    def __repr__(self) -> str:
        return "\n\n".join(each.text() for each in (self._report(), *self._more_reports()))

    def _repr_html_(self) -> str:
        return "".join(each.html() for each in (self._report(), *self._more_reports()))


def notes_of(results: Sequence[Result]) -> list[str]:
    """Each note of several results once, and that of the largest blind spot."""
    blindest = max(results, key=lambda it: it.diagnostics.blind_spot if it.diagnostics else 0)
    own = (note for it in results for note in it._audit.notes())
    return list(dict.fromkeys([*own, *blindest._notes()]))
