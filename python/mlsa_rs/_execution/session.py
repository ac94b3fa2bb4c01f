"""One call's run of work: units go out in batches, and outputs come back in a fixed order."""

import atexit
import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._execution.backends import Backend, Batch, Poll, Task, Threads
from mlsa_rs._execution.blas import own_threads
from mlsa_rs._execution.engine import Engine, Work
from mlsa_rs._execution.journal import Journal
from mlsa_rs._execution.progress import Progress
from mlsa_rs._execution.remote import Remote
from mlsa_rs._types import Array, Json, Rng

T = TypeVar("T")

#: The longest wait before Python gets to see a Ctrl-C or a deadline.
_POLL_SECONDS = 0.05
#: The most numbers that a batch of several units returns (2 MB).
_BATCH_NUMBERS = 2**18
#: The last batches of some work are up to this many times smaller than the first.
_SHRINKAGE = 8
_MOST_WORKERS = 1024
#: The most tasks that go to a remote worker together.
_TASKS_AN_ERRAND = 32
#: Past the deadline, remote work is waited for this long: in seconds, and as a share of the run.
_GRACE = (1.0, 0.25)


#: Set when the interpreter is about to exit, and the calls that are still running then.
_exiting = threading.Event()
_running: set[threading.Event] = set()
_EXIT_SECONDS = 10.0


@atexit.register
def _stop_calls() -> None:
    """End calls on daemon threads, which would abort the process if Python ended under them."""
    _exiting.set()
    for ended in list(_running):
        ended.wait(_EXIT_SECONDS)
    _exiting.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_running.clear)


class Purpose(IntEnum):
    """Keeps the stages' random streams apart. Zero is for the levels of a scheme, and the gaps
    are what checkpoints of format 1 used.
    """

    PILOT = 1
    FINGERPRINT = 6
    SCENARIOS = 7
    PATHS = 8


class OutOfTime(Exception):
    """Remote workers had not answered well after the deadline."""


@dataclass(frozen=True)
class Execution:
    """The keywords that every entry point shares, as the user gave them."""

    rng: Rng
    workers: int | None
    executor: object
    checkpoint: object
    progress: bool | None


class Session:
    """Hands out work, and records what comes back."""

    def __init__(
        self, engine: Engine, seed: int, backend: Backend, journal: Journal, progress: Progress
    ) -> None:
        self.engine, self.seed, self.journal, self.progress = engine, seed, journal, progress
        self.words: list[int] = np.random.SeedSequence(seed).generate_state(2, np.uint64).tolist()
        self.began, self.deadline = time.monotonic(), math.inf
        #: Changes the streams of the inner paths.
        self.salt = 0
        self._backend = backend

    def key(self, purpose: Purpose, number: int, visit: int = 0, part: int = 0) -> list[int]:
        """The name of a family of random streams."""
        return [*self.words, purpose << 32 | number, visit << 32 | part]

    def _batches(self, work: Sequence[Work]) -> Iterator[tuple[Batch, float]]:
        left = sum((part.stop - part.start) * part.cost for part in work)
        slots = self._backend.slots
        least = min(self._backend.capacity / _SHRINKAGE, left / slots)
        batch: Batch = []
        cost = size = 0.0
        for part in work:
            start = part.start
            while start < part.stop:
                # Batches shrink toward the end, so that all workers finish together.
                room = min(self._backend.capacity, max(left / (1.5 * slots), least)) - cost
                fits = min(room / part.cost, (_BATCH_NUMBERS - size) / part.size)
                count = min(max(int(fits), 1), part.stop - start)
                batch.append((part.job, start, start + count))
                start += count
                cost, size = cost + count * part.cost, size + count * part.size
                if fits < count + 1:
                    yield batch, cost
                    batch, left, cost, size = [], left - cost, 0.0, 0.0
        if batch:
            yield batch, cost

    def _wait(self, poll: Poll, cost: float) -> Iterator[Array]:
        yield from self._await(poll)
        self.progress.advance(cost)
        self.journal.save_if_due()

    @property
    def late(self) -> bool:
        return time.monotonic() > self.deadline

    def _await(self, poll: Poll) -> list[Any]:
        grace = max(_GRACE[0], _GRACE[1] * (self.deadline - self.began))
        patience = max(self.deadline, time.monotonic()) + grace
        while not _exiting.is_set():
            if (outputs := poll(_POLL_SECONDS)) is not None:
                return outputs
            if not self._backend.local and time.monotonic() > patience:
                raise OutOfTime
        raise SystemExit

    def run(self, tasks: Iterable[Task], *, timed: bool = False) -> Iterator[Any]:
        """Each task's output, in order. If `timed`, one past the deadline gives None."""
        backend, left = self._backend, list(tasks)
        if timed and backend.local:
            left = [partial(Session._unless_late, self, task) for task in left]
        # A remote worker has its next errand waiting, unless that could run past a deadline.
        ahead = 4 if backend.local else 1 + math.isinf(self.deadline)
        waiting: deque[Poll] = deque()
        start = 0
        while start < len(left) and not (timed and self.late):
            # Errands shrink toward the end, so that all workers finish together.
            share = (len(left) - start) // (3 * backend.slots)
            size = 1 if backend.local else min(max(share, 1), _TASKS_AN_ERRAND)
            waiting.append(backend.call(left[start : start + size], len(left)))
            start += size
            while len(waiting) > ahead * backend.slots + 1:
                yield from self._await(waiting.popleft())
        while waiting:
            yield from self._await(waiting.popleft())

    def _unless_late(self, task: Task, engine: Engine) -> Any:
        return None if self.late else task(engine)

    def outputs(self, work: Sequence[Work]) -> Iterator[Array]:
        """Each unit's output, in order. Only a few batches are under way at a time."""
        waiting: deque[tuple[Poll, float]] = deque()
        for batch, cost in self._batches(work):
            waiting.append((self._backend.submit(batch, cost), cost))
            if len(waiting) > 3 * self._backend.slots:
                yield from self._wait(*waiting.popleft())
        while waiting:
            yield from self._wait(*waiting.popleft())

    def step(self, name: str, compute: Callable[[], Json]) -> Json:
        """The recorded outcome of a step, computed first if need be."""
        if name not in self.journal.entries:
            self.journal.entries[name] = compute()
            self.journal.forget(name)
        outcome: Json = self.journal.entries[name]
        return outcome

    def collect(self, name: str, work: Sequence[Work]) -> list[Array]:
        """Every unit's output, recorded as it comes."""
        outputs: list[Array] = self.journal.entries.setdefault(name, [])
        skip, rest = len(outputs), []
        for part in work:
            rest.append(part._replace(start=min(part.start + skip, part.stop)))
            skip = max(skip - (part.stop - part.start), 0)
        for output in self.outputs(rest):
            outputs.append(output)
        return outputs

    def fold(self, name: str, work: Work, state: T, merge: Callable[[T, int, Array], T]) -> T:
        """Merge each unit's index and output into a new state, recorded as it changes."""
        done, state = self.journal.entries.get(name, (0, state))
        for output in self.outputs([work._replace(start=min(done, work.stop))]):
            done, state = self.journal.entries[name] = done + 1, merge(state, done, output)
        return state


@contextmanager
def open_session(
    recipe: Callable[[], Engine],
    execution: Execution,
    call: dict[str, Any],
    fingerprint: Callable[[Session, Collection[str] | None], dict[str, Array]],
) -> Iterator[Session]:
    """Start workers for a `call`. On the way out, stop them and save the checkpoint.

    `recipe` builds the engine, here and on remote workers. A checkpoint must be from the same
    `call` and seed, and from a model with the same `fingerprint`.
    """
    workers = execution.workers
    if workers is not None:
        workers = _checks.whole("workers", workers, most=_MOST_WORKERS)
    with ExitStack() as stack:
        _running.add(ended := threading.Event())
        stack.callback(_running.discard, ended)
        stack.callback(ended.set)
        journal = stack.enter_context(Journal.open(execution.checkpoint))
        seed = _checks.seed(journal.stored_seed if execution.rng is None else execution.rng)
        progress = Progress(execution.progress, call["call"])
        stack.callback(progress.close)
        stack.enter_context(own_threads(workers))
        engine = recipe()
        backend: Backend
        if execution.executor is None:
            backend = Threads(engine, workers)
        else:
            backend = Remote(engine, recipe, execution.executor, workers)
        stack.callback(backend.close)
        session = Session(engine, seed, backend, journal, progress)
        if journal.on_disk:
            journal.claim({**call, "seed": seed}, partial(fingerprint, session))
        yield session
