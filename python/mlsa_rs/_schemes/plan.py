"""What a scheme will do: its levels, iterations and step sizes."""

import itertools
import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._schemes.romberg import WEIGHTED

SCHEMES = ("sa", "asa", "nsa", "ansa", "mlsa", "amlsa")
#: For each of AMLSA's allocations, the range of beta for which its rate is proven.
ALLOCATIONS = {"clt": "(8/9, 1)", "bias": "(1/2, 2/3]", "remainder": "[2/3, 1)"}
_IN_RANGE = {
    "(1/2, 1]": lambda beta: 1 / 2 < beta <= 1,
    "(1/2, 1)": lambda beta: 1 / 2 < beta < 1,
    "(8/9, 1)": lambda beta: 8 / 9 < beta < 1,
    "(1/2, 2/3]": lambda beta: 1 / 2 < beta <= 2 / 3,
    "[2/3, 1)": lambda beta: 2 / 3 <= beta < 1,
}
#: Level 0's inner draws in the paper's case study, and about what `plan` gives it by default.
_BASE_DRAWS = 32
#: Counts above this no longer fit a float.
_MOST = 2**53


def _check_rate(scheme: str, allocation: object, beta: object) -> tuple[str, float]:
    allocation = _checks.choice("allocation", allocation, ALLOCATIONS)
    beta = _checks.real("beta", beta)
    if scheme == "amlsa":
        proven = ALLOCATIONS[allocation]
        name = f"amlsa with the allocation {allocation!r}"
    elif allocation != "clt":
        raise ValueError(f"allocation={allocation!r} is for amlsa only, not for {scheme}.")
    else:
        proven = "(1/2, 1)" if scheme.startswith("a") else "(1/2, 1]"
        name = scheme
    if not _IN_RANGE[proven](beta):
        raise ValueError(f"beta must lie in {proven}, the proven range of {name}, got {beta}.")
    return allocation, beta


def _check_scheme(scheme: object, known: tuple[str, ...]) -> str:
    if isinstance(scheme, str) and scheme.lower() in set(WEIGHTED) - set(known):
        raise ValueError(
            f"The paper has no sizes for {scheme.lower()}. A pilot finds them: "
            f"tune(model, alpha, rtol, scheme={scheme.lower()!r})."
        )
    return _checks.choice("scheme", scheme, known)


def _counts(name: str, value: Any) -> tuple[int, ...]:
    listed = np.iterable(value) and not isinstance(value, str | bytes)
    counts = tuple(itertools.islice(value, 65)) if listed else (value,)
    if len(counts) > 64:
        raise ValueError(f"{name} must have at most 64 levels.")
    return tuple(_checks.whole(name, count, most=_MOST) for count in counts)


@dataclass(frozen=True)
class Plan:
    """One of the paper's schemes, fully sized. `plan` and `tune` make one.

    Parameters
    ----------
    scheme
        "sa", "asa", "nsa", "ansa", "mlsa" or "amlsa".
    inner, iterations
        Inner draws (1 / h) and steps (N), one entry a level. `inner` is () for "sa" and "asa".
    beta, gamma1, offset
        Step n has the size gamma1 * (offset + n) ** -beta.
    start
        The first VaR iterate. A pilot chooses whichever of gamma1, offset and start is None.
    allocation
        For "amlsa", the result of the paper that the plan rests on, which sets beta's range.
    """

    _SCHEMES: ClassVar[tuple[str, ...]] = SCHEMES

    scheme: str
    inner: tuple[int, ...]
    iterations: tuple[int, ...]
    _: KW_ONLY
    beta: float = 0.9
    gamma1: float | None = None
    offset: float | None = None
    start: float | None = None
    allocation: str = "clt"

    def __post_init__(self) -> None:
        scheme = _check_scheme(self.scheme, self._SCHEMES)
        allocation, beta = _check_rate(scheme, self.allocation, self.beta)
        inner, iterations = _counts("inner", self.inner), _counts("iterations", self.iterations)
        if scheme in ("sa", "asa") and (inner or len(iterations) != 1):
            raise ValueError(
                f"{scheme} has no nesting: it takes inner=() and one entry in iterations."
            )
        if scheme in ("nsa", "ansa") and (len(inner), len(iterations)) != (1, 1):
            raise ValueError(f"{scheme} has one level: inner and iterations take one entry each.")
        if scheme in ("mlsa", "amlsa", "ml2r") and not 0 < len(inner) == len(iterations):
            raise ValueError(
                f"inner and iterations need one entry a level, got {len(inner)} and "
                f"{len(iterations)}."
            )
        if any(coarse >= fine for coarse, fine in itertools.pairwise(inner)):
            raise ValueError(f"inner must grow from each level to the next, got {inner}.")
        checked = {
            "scheme": scheme,
            "inner": inner,
            "iterations": iterations,
            "beta": beta,
            "allocation": allocation,
        }
        for name, least in (("gamma1", 1e-100), ("offset", 0), ("start", -1e100)):
            if (value := getattr(self, name)) is not None:
                checked[name] = _checks.real(name, value, least=least, most=1e100)
        vars(self).update(checked)

    @property
    def cost(self) -> int:
        """Scenarios drawn plus payoffs evaluated in one run, without the pilot."""
        return sum(
            steps * (1 + draws) for steps, draws in zip(self.iterations, self._draws, strict=True)
        )

    @property
    def _draws(self) -> tuple[int, ...]:
        """Each level's inner draws. All chains of "rrsa" share those of its one level."""
        return self.inner[-len(self.iterations) :] or (0,)

    @property
    def _averaged(self) -> bool:
        return self.scheme.startswith("a")

    @property
    def _couples(self) -> list[tuple[int, int]]:
        """Each level's fine and coarse inner draws.

        A lone level gets a coarse twin on half of its draws, which serves only to gauge the bias.
        """
        if len(self.inner) <= 1:
            return [(sum(self.inner), sum(self.inner) // 2)]
        return list(zip(self.inner, (0, *self.inner), strict=False))


def _ceil(value: float) -> int:
    """Round up, but not for the last bit of a power that is whole."""
    return max(math.ceil(value * (1 - 1e-13)), 1)


def _ladder(accuracy: float, h0: object, ratio: int) -> list[int]:
    """Each level's inner draws, up to the first whose h is within `accuracy`."""
    if h0 is None:
        levels = max(round(math.log(1 / (accuracy * _BASE_DRAWS), ratio)), 1)
        first = _ceil(1 / (accuracy * ratio**levels))
    else:
        h0 = _checks.real("h0", h0, least=1e-15, most=1)
        first = round(1 / h0)
        if abs(first * h0 - 1) > 1e-6:
            raise ValueError(f"h0 must be one over a whole number of inner draws, got {h0}.")
        if h0 <= accuracy:
            raise ValueError(f"h0 must be above the accuracy {accuracy:g}, got {h0:g}.")
        levels = _ceil(math.log(1 / (first * accuracy), ratio))
    return [first * ratio**level for level in range(levels + 1)]


def _allocate(
    scheme: str, allocation: str, accuracy: float, beta: float, inner: list[int]
) -> list[float]:
    """The paper's N_l. Each allocation is (sum of h^(b - 1) / e)^a * h^b, for its own a, b, e."""
    finest = 1 / inner[-1]
    if scheme == "mlsa":
        outer = 1 / beta
        power = 3 / (2 * (1 + beta))
        error = finest**2
    elif allocation == "clt":
        outer = 1
        power = 3 / 4
        error = finest**2
    elif allocation == "bias":
        outer = 2 / beta
        power = 4 / (2 + beta)
        error = accuracy
    else:
        outer = 2 / (2 - beta)
        power = 2 / (4 - beta)
        error = accuracy
    total = sum(draws ** (1 - power) for draws in inner)
    return [(total / error) ** outer * draws**-power for draws in inner]


def plan(
    scheme: str,
    accuracy: float,
    *,
    beta: float = 0.9,
    h0: float | None = None,
    ratio: int = 2,
    scale: float = 1.0,
    allocation: str = "clt",
    gamma1: float | None = None,
    offset: float | None = None,
    start: float | None = None,
) -> Plan:
    """Size a scheme as the paper's complexity theorems do.

    Parameters
    ----------
    accuracy
        The paper's epsilon. The error is of that order, times a constant of the model's.
    h0, ratio
        For "mlsa" and "amlsa": one over level 0's inner draws (by default about 32), and the
        factor M by which they grow.
    scale
        Multiplies the iterations. It stands for the constants in the paper's formulas.
    allocation
        For "amlsa": "clt" is that of its limit theorem. "bias" and "remainder" are the first and
        second of the paper's last appendix, for beta in (1/2, 2/3] and [2/3, 1).
    scheme, beta, gamma1, offset, start
        As in `Plan`.

    Examples
    --------
    >>> plan("amlsa", 1 / 256).iterations
    (61231, 36408, 21649, 12873)
    """
    scheme = _check_scheme(scheme, SCHEMES)
    allocation, beta = _check_rate(scheme, allocation, beta)
    accuracy = _checks.real("accuracy", accuracy, least=1e-12, below=1)
    ratio = _checks.whole("ratio", ratio, least=2, most=1024)
    scale = _checks.real("scale", scale, above=0, most=1e12)
    if scheme in ("mlsa", "amlsa"):
        inner = _ladder(accuracy, h0, ratio)
        steps = _allocate(scheme, allocation, accuracy, beta, inner)
    elif h0 is not None:
        raise ValueError(f"h0 is for mlsa and amlsa only, not for {scheme}.")
    else:
        draws = _ceil(accuracy ** (-1 if scheme.startswith("a") else -1 / beta))
        inner = [draws] if scheme.endswith("nsa") else []
        steps = [draws**2]
    if max(*inner, scale * max(steps), 1) > _MOST:
        raise ValueError(
            f"accuracy={accuracy:g} and scale={scale:g} give a cost of over "
            f"{scale * max(steps):.2g} iterations, which no run can finish."
        )
    iterations = tuple(_ceil(scale * count) for count in steps)
    return Plan(
        scheme,
        tuple(inner),
        iterations,
        beta=beta,
        gamma1=gamma1,
        offset=offset,
        start=start,
        allocation=allocation,
    )
