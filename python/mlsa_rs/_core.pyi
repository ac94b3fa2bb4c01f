from collections.abc import Sequence
from typing import final

from mlsa_rs._types import Array

__version__: str
VECTOR_PATH: str
VECTOR_PATHS: list[str]
CHAIN_FIELDS: list[str]
CROSS_FIELDS: list[str]
NARROW: float
SAME_DATE: float
TALLY_FIELDS: list[tuple[str, int]]
BINS_AN_OCTAVE: int
BINS_BELOW_ONE: int

@final
class Model:
    @staticmethod
    def builtin(name: str, parameters: str) -> Model: ...
    @staticmethod
    def interpreted(adapter: object, batch: int) -> Model: ...
    @staticmethod
    def compiled(adapter: object) -> Model: ...

@final
class Task:
    def poll(self, seconds: float) -> list[Array] | None: ...

@final
class Pool:
    def __new__(cls, workers: int) -> Pool: ...
    def submit(self, model: Model, work: Sequence[tuple[str, int, int]]) -> Task: ...
    def cancel(self) -> None: ...
    def close(self) -> None: ...

def compute(model: Model, work: Sequence[tuple[str, int, int]]) -> list[Array]: ...
def begin(start: Sequence[float]) -> Array: ...
def advance(row: Sequence[float], steps: str, losses: Array, stops: Sequence[int]) -> Array: ...
