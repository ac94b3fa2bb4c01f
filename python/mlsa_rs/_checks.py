"""Checks of arguments. Each error names the argument."""

import math
import numbers
import reprlib
import secrets
import warnings
from collections.abc import Collection

import numpy as np

from mlsa_rs._types import Rng

#: The thinnest tail. A pilot holds some tens of scenarios for each one in the tail.
LEAST_TAIL = 1e-5
#: Drawn seeds stay below 2^53, so that any reader of JSON keeps them whole.
_SEED_BITS = 53


def shown(value: object) -> str:
    """A short form of a user's value, for a message."""
    if isinstance(value, int) and value.bit_length() > 200:
        return "a huge integer"
    return reprlib.repr(value.item() if isinstance(value, np.generic) else value)


def real(
    name: str,
    value: object,
    *,
    above: float | None = None,
    least: float | None = None,
    below: float | None = None,
    most: float | None = None,
) -> float:
    """A float within the bounds. It is finite unless `most` is infinite."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {shown(value)}.")
    try:
        number = float(value)
    except OverflowError:
        number = math.nan
    if not math.isfinite(number) and number != most:
        raise ValueError(f"{name} must be a finite number, got {shown(value)}.")
    for words, bound, broken in (
        ("above", above, number.__le__),
        ("at least", least, number.__lt__),
        ("below", below, number.__ge__),
        ("at most", most, number.__gt__),
    ):
        if bound is not None and broken(bound):
            raise ValueError(f"{name} must be {words} {bound:g}, got {shown(value)}.")
    return number


def whole(name: str, value: object, *, least: int = 1, most: int = 2**53) -> int:
    """An int within the bounds. A float such as 1e6 will do."""
    number = real(name, value, least=least, most=most)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, got {shown(value)}.")
    return int(number)


def choice(name: str, value: object, options: Collection[str]) -> str:
    """One of `options`, in any letter case."""
    problem = f"{name} must be one of {', '.join(map(repr, options))}, got {shown(value)}."
    if not isinstance(value, str):
        raise TypeError(problem)
    if value.lower() not in options:
        raise ValueError(problem)
    return value.lower()


def probability(name: str, value: object) -> float:
    """A number strictly between 0 and 1, with a hint for one given in percent."""
    number = real(name, value)
    if 0 < number < 1:
        return number
    problem = f"{name} must lie between 0 and 1, got {shown(value)}."
    if 1 < number < 100:
        problem += f" For the {number:g}% level, pass {name}={number / 100:.10g}."
    raise ValueError(problem)


def risk_level(value: object, depth: int = 0) -> float:
    """The `alpha` of a public call `depth` further up, whose caller gets the warning."""
    alpha = probability("alpha", value)
    if min(alpha, 1 - alpha) < LEAST_TAIL * (1 - 1e-9):
        raise ValueError(
            f"alpha must lie between {LEAST_TAIL:g} and {1 - LEAST_TAIL}, got {alpha}."
        )
    if alpha < 0.5:
        warnings.warn(
            f"alpha={alpha:g} asks for a loss that is exceeded {100 * (1 - alpha):g}% of the time. "
            f"Losses are positive here, so the loss level alpha={1 - alpha:g} was probably meant.",
            stacklevel=3 + depth,
        )
    return alpha


def seed(rng: Rng) -> int:
    """The int that stands for `rng`, and gives the same run when passed in its place."""
    if rng is None:
        return secrets.randbits(_SEED_BITS)
    if isinstance(rng, np.random.SeedSequence):
        rng = np.random.default_rng(rng)
    if isinstance(rng, np.random.Generator):
        return int(rng.integers(2**_SEED_BITS))
    if isinstance(rng, bool) or not isinstance(rng, int | np.integer):
        raise TypeError(
            f"rng must be None, an int, a SeedSequence or a Generator, got {shown(rng)}."
        )
    if not 0 <= int(rng) < 2**256:
        raise ValueError(f"rng must be at least 0 and below 2**256, got {shown(rng)}.")
    return int(rng)
