"""Holds BLAS to one thread while work runs.

Its threads would compete with the workers, and their number can change the last bit of a sum.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> Any:
    return ThreadpoolController()


class _Limit:
    """The limit is the whole process's, so it lasts from the first holder to the last."""

    def __init__(self) -> None:
        self.undo = ExitStack()
        self.holders = 0
        self.renew_lock()

    def renew_lock(self) -> None:
        self.lock = threading.Lock()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.holders:
                self.undo.enter_context(_controller().limit(limits=1, user_api="blas"))
            self.holders += 1
        try:
            yield
        finally:
            with self.lock:
                self.holders -= 1
                if not self.holders:
                    self.undo.close()


one_blas_thread = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.renew_lock)
