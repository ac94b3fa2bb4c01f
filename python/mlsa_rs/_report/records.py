"""What a result keeps of how it was made, for its text, its plots and its report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from mlsa_rs import _core
from mlsa_rs._stats.intervals import Tail
from mlsa_rs._types import Array, Json

#: The version of what `to_dict` returns. Within a version, keys are only ever added.
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Level:
    """The scenarios that got a given number of inner draws.

    For a scheme, `var` and `es` are the level's terms in the estimates, and the last
    two fields their variances. `estimate` has no such terms, and leaves all four None.
    """

    inner: int
    samples: int
    cost: int
    var: float | None = None
    es: float | None = None
    var_variance: float | None = None
    es_variance: float | None = None


@dataclass(frozen=True, eq=False)
class Trace:
    """A thinned path: rows of the work done, the VaR and the ES."""

    label: str
    points: Array


@dataclass(frozen=True, eq=False)
class Once:
    """A tail that is worked out only if it is wanted, as most results' never is."""

    make: Callable[[], Tail | None]

    @cached_property
    def value(self) -> Tail | None:
        return self.make()


class Record(NamedTuple):
    """What a result of `estimate` keeps for its report."""

    #: For each answer: the payoffs, the VaR, the ES and their half-widths.
    rounds: Array
    #: In rows: some valuations, their errors, the fitted proxy's losses, and perhaps the user's.
    valuations: Array
    #: The worst of given scenarios: each one's label, its loss, and about how finely that is known.
    worst: Sequence[tuple[Any, float, float]]
    tail: Once


@dataclass(frozen=True)
class Audit:
    """How a result was made."""

    method: str
    settings: Json
    model: Json
    #: The inputs that the model does not use.
    ignored: Sequence[str] = ()
    #: What each `InputWarning` said when the inputs were read.
    warnings: Sequence[str] = ()
    version: str = _core.__version__
    #: What a reader should know beside the figures.
    remarks: Sequence[str] = ()
    #: For a book, the table of its positions as they were read.
    holdings: Callable[[], list[list[str]]] = field(default=list, compare=False)

    @property
    def valued_nothing(self) -> bool:
        """Whether the result is of a run that was over, so that it has no seed and no progress."""
        return self.method == "assess"

    def notes(self) -> list[str]:
        unused = (
            [f"Not used for the VaR and ES: {'; '.join(self.ignored)}."] if self.ignored else []
        )
        return [*self.remarks, *unused, *(f"Warning: {each}" for each in self.warnings)]

    def header(self, kind: str) -> Json:
        return {
            "format": f"mlsa-rs {kind}",
            "format_version": FORMAT_VERSION,
            "version": self.version,
            "method": self.method,
            "model": self.model,
            "settings": self.settings,
            "ignored_inputs": self.ignored,
            "input_warnings": self.warnings,
            **({"remarks": self.remarks} if self.remarks else {}),
        }
