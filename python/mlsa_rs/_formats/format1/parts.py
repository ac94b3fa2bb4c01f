"""The records that a journal of format 1 holds, and what is read from one."""

import math
from dataclasses import dataclass, field

import numpy as np

from mlsa_rs._formats.intervals import Figures
from mlsa_rs._results.parts import Level
from mlsa_rs._types import Array, Indices


@dataclass(frozen=True)
class Call:
    """What the call asks for."""

    alpha: float
    rtol: float
    atol: float
    target: str
    confidence_level: float

    @property
    def wants_es(self) -> bool:
        return self.target != "var"

    def excess(self, known: Figures) -> float:
        """The largest half-width over its tolerance. It is infinite if there is no tolerance."""
        if not (self.rtol or self.atol):
            return math.inf
        halves = known.half_widths(self.confidence_level)
        allowed = np.maximum(self.atol, self.rtol * np.abs(known.centre))
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(np.where(halves == 0, 0, halves / allowed), nan=math.inf)
        return float(ratios[[self.target != "es", self.wants_es]].max())


@dataclass(frozen=True)
class Pilot:
    var: float
    es: float
    median: float
    #: min(alpha, 1 - alpha) over the density at the VaR, or 0 if no density showed.
    scale: float
    #: The same scale, averaged over the stretch below the VaR in which the tail grows fourfold.
    scale_below: float
    noise: float
    #: Standard errors of VaR and ES, and the blur of the inner noise.
    errors: list[float]
    blur: float
    constant: bool
    cost: list[int]

    def smooth_span(self, scale: float) -> float:
        """The distance over which the density is smooth, given the tail's `scale`."""
        return scale * min(max(self.scale_below / scale, 0.4), 1) ** 2

    @property
    def known(self) -> Figures:
        allowance = np.full(2, 4 * self.blur)
        return Figures(np.array([self.var, self.es]), np.diag(np.square(self.errors)), allowance)


@dataclass
class Reading:
    """The journal's answer, if it has one, and its cost."""

    n_outer: int
    n_inner: int
    known: Figures | None = None
    #: Whether the call had ended, and if it had not converged, why not.
    finished: bool = False
    message: str = ""
    #: The variance of one payoff near the VaR.
    noise: float = math.nan
    levels: list[Level] = field(default_factory=list)
    tail_rows: Indices | None = None
    #: The best guess at each loss of a given set.
    losses: Array | None = None
