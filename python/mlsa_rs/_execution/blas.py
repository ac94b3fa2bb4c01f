"""Holds BLAS to one thread while work runs, and gives the fit threads of its own.

BLAS's threads would compete with the workers, and their number can change the last bit of a sum.
"""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from mlsa_rs._blocks import shared_map
from mlsa_rs._execution.cores import usable_cores


@cache
def _controller() -> Any:
    return ThreadpoolController()


def _limited() -> Any:
    return _controller().limit(limits=1, user_api="blas")


class _Limit:
    """OpenBLAS's limit is the whole process's, so it lasts from the first holder to the last.

    threadpoolctl lets only the thread that set it lift it. That is a thread of its own here, since
    the first holder need not be the last.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._lock, self._holders = threading.Lock(), 0

    def _start(self) -> None:
        held, self._released = threading.Event(), threading.Event()

        def keep(released: threading.Event) -> None:
            try:
                with _limited():
                    held.set()
                    released.wait()
            finally:
                held.set()

        self._keeper = threading.Thread(target=keep, args=(self._released,), daemon=True)
        self._keeper.start()
        held.wait()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._start()
            self._holders += 1
        try:
            # Other libraries have a limit for each thread.
            with _limited():
                yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._released.set()
                    self._keeper.join()


one_blas_thread = _Limit()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=one_blas_thread.reset)


@contextmanager
def own_threads(workers: int | None = None) -> Iterator[None]:
    """Share the blocks of heavy loops among so many threads, and at most one for each core."""
    count = min(workers or usable_cores(), usable_cores())
    with one_blas_thread(), ThreadPoolExecutor(count, "mlsa-fit", _limited) as threads:
        token = shared_map.set(threads.map if count > 1 else map)
        try:
            yield
        finally:
            shared_map.reset(token)
