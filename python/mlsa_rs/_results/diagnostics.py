"""The evidence behind a result."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._report.text import Report, amount
from mlsa_rs._stats.intervals import Check, Value
from mlsa_rs._types import Json

#: A region of scenarios with this probability is too common to be overlooked.
_WIDE_BLIND_SPOT = 0.05


@dataclass(frozen=True)
class Shares:
    """An interval's width by its source. The shares sum to one, unless it has no width.

    Attributes
    ----------
    scenarios
        The limited number of scenarios that were drawn and valued.
    inner
        The noise of the inner paths.
    bias
        The allowance for a bias that could not be measured.
    """

    scenarios: float
    inner: float
    bias: float


@dataclass(frozen=True)
class ErrorBudget:
    """The `Shares` of the VaR's interval, and of the ES's."""

    var: Shares
    es: Shares


@dataclass(frozen=True)
class ProxyError:
    """The `var` and `es` of a proxy, or of sorted means, minus the true ones, each a `Value`."""

    var: Value
    es: Value


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """Why a result can be trusted, or cannot, and what it may have missed.

    Attributes
    ----------
    checks
        Every test behind `trusted`, each with `name`, `passed`, `assessed` and `detail`.
    error_budget
        Where the width of each interval comes from.
    blind_spot
        The probability of the largest set of scenarios that look ordinary, have losses well past
        the VaR, and could have gone unseen, at the call's confidence level.
    proxy_error
        If the call had a `proxy`: by how much that proxy's own figures are too high.
    nested_error
        From `assess`: by how much the figures of the sorted means are too high.
    """

    checks: tuple[Check, ...]
    error_budget: ErrorBudget
    blind_spot: float
    proxy_error: ProxyError | None
    #: The payoffs at which the wider relative half-width would be one, and the least of any run.
    _unit_payoffs: float = math.inf
    _least_payoffs: float = 0.0
    nested_error: ProxyError | None = None

    def payoffs_for(self, rtol: float) -> float:
        """The payoffs that a run to this tolerance is likely to take, in all.

        It is good to a factor of 2 for a tolerance up to three times tighter than this result's
        own, and infinite if this result's intervals are.
        """
        rtol = _checks.real("rtol", rtol, above=0, below=1)
        payoffs = max(self._unit_payoffs / rtol / rtol, self._least_payoffs)
        return math.ceil(payoffs) if math.isfinite(payoffs) else math.inf

    def _dict(self) -> Json:
        found = {name: it for name, it in dataclasses.asdict(self).items() if name[0] != "_"}
        return {name: it for name, it in found.items() if it or name != "nested_error"}

    def _errors(self) -> list[tuple[str, ProxyError]]:
        """The figures that were put to the test, each with its name."""
        named = ("The sorted means", self.nested_error), ("Your proxy", self.proxy_error)
        return [(name, error) for name, error in named if error]

    def _blind_spot_text(self) -> str:
        if not self.blind_spot:
            return "Every scenario was valued, so none with a large loss can have been missed."
        if self.blind_spot >= 1:
            return (
                "The run could have missed large losses in any scenarios that look ordinary. "
                "Too few of those were valued with enough paths."
            )
        odds = amount(float(f"{1 / self.blind_spot:.2g}"))
        return (
            "The run could have missed scenarios that look ordinary but lose more than the VaR, "
            f"if their total probability is below 1 in {odds}."
        )

    def _blind_spot_warning(self, alpha: float) -> list[str]:
        """A note for the top of a result, if the blind spot could hold the whole tail, and more.

        Nearly every small run has one that is larger than the tail, so that alone is no news.
        """
        if self.blind_spot <= max(1 - alpha, _WIDE_BLIND_SPOT):
            return []
        return [f"The blind spot is larger than the tail. {self._blind_spot_text()}"]

    def _report(self) -> Report:
        rows = [["Share of the interval", "scenarios", "inner noise", "bias"]]
        for name, shares in (("VaR", self.error_budget.var), ("ES", self.error_budget.es)):
            cells = [f"{np.nan_to_num(each):.0%}" for each in vars(shares).values()]
            # An infinite interval has no shares to speak of.
            endless = shares.bias == 1 and not all(it.passed for it in self.checks)
            rows.append([name, *(["-"] * 3 if endless else cells)])
        notes = [f"{it._verdict}, {it.name}: {it.detail}" for it in self.checks]
        return Report(rows, [*notes, self._blind_spot_text()])

    def __repr__(self) -> str:
        return self._report().text()

    def _repr_html_(self) -> str:
        return self._report().html()
