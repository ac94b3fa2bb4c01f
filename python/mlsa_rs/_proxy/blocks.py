"""Heavy loops in blocks, which the call's threads share. No block depends on their number, and so
no bit does. The loops themselves are in Rust or in BLAS, and run without the GIL.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np

from mlsa_rs._types import Array

Item = TypeVar("Item")
Output = TypeVar("Output")

#: The `map` of the call's threads. Those threads see the default, so a loop in a loop is serial.
shared_map: ContextVar[Callable[..., Iterable[Any]]] = ContextVar("shared_map", default=map)
#: The multiplications that are worth waking a thread for. They take about a millisecond.
_BLOCK_WORK = 2e7
_MOST_BLOCKS, _MOST_NUMBERS = 16, 2**22
#: A block of fewer rows costs more to hand out than to work on.
_LEAST_ROWS = 256
#: A matrix product does so many multiplications in the time of one other step.
_PRODUCTS_A_STEP = 4


def each(function: Callable[[Item], Output], items: Sequence[Item], work: float) -> list[Output]:
    """The `function` of each of the `items`, which take so much `work` in all."""
    worth = len(items) > 1 and work > 2 * _BLOCK_WORK
    return list((shared_map.get() if worth else map)(function, items))


def in_blocks(function: Callable[[slice], Output], count: int, work: float) -> list[Output]:
    """The `function` of consecutive blocks of `count` rows."""
    blocks = max(min(int(work / _BLOCK_WORK), _MOST_BLOCKS, count // _LEAST_ROWS), 1)
    ends = [count * at // blocks for at in range(blocks + 1)]
    return each(function, list(map(slice, ends[:-1], ends[1:])), work)


def products(left: Array, right: Array) -> Array:
    """left @ right.T, for long rows."""
    work = left.size * len(right) / _PRODUCTS_A_STEP
    # Each block has a whole product of its own, so large products have few blocks.
    work = min(work, _BLOCK_WORK * max(_MOST_NUMBERS / max(len(left) * len(right), 1), 2.1))
    parts = in_blocks(lambda at: left[:, at] @ right[:, at].T, left.shape[1], work)
    return np.asarray(functools.reduce(np.add, parts))
