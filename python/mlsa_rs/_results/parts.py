"""Small records that results are made of."""

from collections.abc import Sequence
from dataclasses import dataclass

from mlsa_rs import _core
from mlsa_rs._types import Array, Json

#: The version of what `to_dict` returns. Within a version, keys are only ever added.
FORMAT_VERSION = 1


@dataclass(frozen=True)
class Level:
    """The scenarios that got a given number of inner draws.

    For the paper's schemes, `var` and `es` are the level's terms in the estimates, and the last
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


@dataclass(frozen=True)
class Audit:
    """How a result was made."""

    method: str
    settings: Json
    model: Json
    #: The inputs that the model does not use.
    ignored: Sequence[str] = ()
    version: str = _core.__version__

    def notes(self) -> list[str]:
        return [f"Not used: {'; '.join(self.ignored)}."] if self.ignored else []

    def header(self, kind: str) -> Json:
        return {
            "format": f"mlsa-rs {kind}",
            "format_version": FORMAT_VERSION,
            "version": self.version,
            "method": self.method,
            "model": self.model,
            "settings": self.settings,
            "ignored_inputs": self.ignored,
        }
