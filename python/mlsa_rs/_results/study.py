"""The result of many runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._report import charts
from mlsa_rs._report.records import Audit
from mlsa_rs._report.text import Report, amount, figure, percent, plain
from mlsa_rs._stats.intervals import Region
from mlsa_rs._types import Array, Json

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Study:
    """Independent runs of one scheme.

    Attributes
    ----------
    var, es
        The estimates, one entry a run.
    predicted_covariance
        What single runs say of their own 2x2 covariance, averaged. For the paper's schemes, that
        is over the first 256.
    rates
        The factors by which the paper's limit theorems multiply the errors of VaR and ES. For
        "ml2r" and "rrsa", the root of the first level's iterations.
    es_variance
        The paper's Monte Carlo estimate of the limit variance of the renormalised ES error,
        averaged over the runs. For "ml2r" and "rrsa", the variance that the runs predict for it.
    converged
        False if the typical run did not converge. `message` then says why.
    alpha, n_outer, n_inner, seed
        As in `Result`, with the counts summed over the runs.
    """

    var: Array
    es: Array
    alpha: float
    predicted_covariance: Array
    rates: Array
    es_variance: float
    converged: bool
    message: str
    n_outer: int
    n_inner: int
    seed: int
    _audit: Audit

    @property
    def mean(self) -> Array:
        """The mean of (VaR, ES) over the runs."""
        return np.array([self.var.mean(), self.es.mean()])

    @property
    def covariance(self) -> Array:
        """The 2x2 covariance of (VaR, ES) over the runs, or NaN if there is only one."""
        return np.cov(self.var, self.es) if len(self.var) > 1 else np.full((2, 2), np.nan)

    def errors(self, reference: Sequence[float] | Array) -> Array:
        """Each run's (VaR, ES) less `reference`, times `rates`, as shape (runs, 2)."""
        if not np.iterable(reference) or len(pair := list(reference)) != 2:
            raise TypeError(f"reference must be a pair (var, es), got {_checks.shown(reference)}.")
        centre = [_checks.real("reference", value, least=-1e100, most=1e100) for value in pair]
        return np.asarray((np.column_stack([self.var, self.es]) - centre) * self.rates)

    def ellipse(self, reference: Sequence[float] | Array, confidence_level: float = 0.95) -> Region:
        """The Gaussian fitted to `errors(reference)`: its `centre`, `covariance` and ellipse."""
        level = _checks.probability("confidence_level", confidence_level)
        covariance = self.covariance * np.outer(self.rates, self.rates)
        return Region(self.errors(reference).mean(axis=0), covariance, level)

    def to_dict(self) -> Json:
        """The study and how it was made, ready for JSON."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        moments = {"mean": self.mean, "covariance": self.covariance}
        return dict(plain({**self._audit.header("study"), **public, **moments}))

    def plot(self, reference: Sequence[float] | Array | None = None) -> "Figure":
        """Draw the errors about `reference`, or about their mean. Needs the extra `plot`."""
        return charts.study_figure([self._panel(self.mean if reference is None else reference)])

    def _panel(self, reference: Sequence[float] | Array) -> charts.Panel:
        title = f"{self._audit.method.upper()}, {len(self.var):,} runs"
        return charts.Panel(
            title, self.errors(reference), self.ellipse(reference), self.es_variance
        )

    def _report(self) -> Report:
        title = f"{len(self.var):,} runs of {self._audit.method.upper()} at {percent(self.alpha)}"
        rows = [[title, "mean", "variance seen", "variance predicted"]]
        for i, name in enumerate(("VaR", "ES")):
            seen = self.covariance[i, i]
            predicted = self.predicted_covariance[i, i]
            mean = figure(self.mean[i], np.sqrt(seen / len(self.var)))
            rows.append([name, mean, f"{seen:.3g}", f"{predicted:.3g}"])
        notes = [
            f"{amount(self.n_outer)} scenarios, {amount(self.n_inner)} payoffs, seed {self.seed}"
        ]
        notes += self._audit.notes()
        return Report(rows, notes if self.converged else [*notes, f"NOT CONVERGED: {self.message}"])

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
