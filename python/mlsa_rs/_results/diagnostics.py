"""The evidence behind a result."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Check:
    """One of the tests behind `trusted`. If it failed, `detail` says what to do."""

    name: str
    passed: bool
    detail: str
