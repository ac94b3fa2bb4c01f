"""One call's run of work: units go out in batches, and outputs come back in a fixed order."""

import atexit
import math
import os
import sys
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
from mlsa_rs._runtime.checkpoint import Journal, Schema
from mlsa_rs._runtime.engine import Engine, Work, job
from mlsa_rs._runtime.remote import Remote
from mlsa_rs._runtime.threads import Backend, Batch, Poll, Task, Threads, own_threads
from mlsa_rs._types import Array, Json, Rng

#: By default, a call shorter than this shows no bar.
_PATIENCE_SECONDS = 1.0
_FORMAT = "{l_bar}{bar}| [{elapsed}<{remaining}{postfix}]"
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
_EXIT_SECONDS = 10.0


def _watched() -> bool:
    return "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())


class ProgressBar:
    """A bar on standard error, or nothing."""

    def __init__(self, wanted: object, label: str) -> None:
        if wanted is not None and not isinstance(wanted, bool):
            raise TypeError(f"progress must be True, False or None, got {_checks.shown(wanted)}.")
        self._bar: Any = None
        self._done = self._total = 0.0
        if wanted or (wanted is None and _watched()):
            from tqdm.auto import tqdm

            # tqdm's monitor is a thread that would outlive the call.
            bar: Any = type("Bar", (tqdm,), {"monitor_interval": 0})
            delay = 0 if wanted else _PATIENCE_SECONDS
            # A notebook's widget takes its length once, so the bar counts shares, not payoffs.
            self._bar = bar(desc=label, total=1.0, bar_format=_FORMAT, delay=delay, miniters=0)

    def expect(self, done: float, total: float, note: str = "") -> None:
        """Set how far the call is, and how far it will probably go."""
        self._done = done
        self._total = max(total, done)
        if self._bar is not None:
            self._bar.set_postfix_str(note, refresh=False)
        self.advance(0)

    def advance(self, cost: float) -> None:
        self._done += cost
        if self._bar is not None and self._total:
            self._bar.update(min(self._done / self._total, 1) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


#: Set when the interpreter is about to exit, and the calls that are still running then.
_exiting = threading.Event()
_running: set[threading.Event] = set()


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
    """Keeps the stages' random streams apart. Zero is for the levels of a scheme, and the
    numbers between these are taken by stored runs.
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
        self, engine: Engine, seed: int, backend: Backend, journal: Journal, progress: ProgressBar
    ) -> None:
        self.engine, self.seed, self.journal, self.progress = engine, seed, journal, progress
        self.words: list[int] = np.random.SeedSequence(seed).generate_state(2, np.uint64).tolist()
        self.began = time.monotonic()
        self.deadline = math.inf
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
                cost = cost + count * part.cost
                size = size + count * part.size
                if fits < count + 1:
                    yield batch, cost
                    batch = []
                    left = left - cost
                    cost = 0.0
                    size = 0.0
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
        backend = self._backend
        left = list(tasks)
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
        skip = len(outputs)
        rest = []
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
    schema: Schema,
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
        journal = stack.enter_context(Journal.open(execution.checkpoint, schema))
        seed = _checks.seed(journal.stored_seed if execution.rng is None else execution.rng)
        progress = ProgressBar(execution.progress, call["call"])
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


@dataclass(frozen=True)
class Population:
    """Blocks of scenarios that are never stored: each visit draws them again from their key."""

    session: Session
    purpose: Purpose
    block: int
    blocks: int

    @classmethod
    def of(cls, session: Session, purpose: Purpose, count: float, cost: float) -> "Population":
        """At least `count` scenarios, in blocks sized for a visit at `cost` a scenario."""
        engine = session.engine
        blocks = math.ceil(count / max(min(engine.block, engine.unit // cost), 1))
        return cls(session, purpose, math.ceil(count / blocks), blocks)

    def visit(self, name: str, draws: int) -> Array:
        """In two rows, each scenario's mean over `draws`, and their sum of squares about it."""
        keys = {
            "outer": self.session.key(self.purpose, 0),
            "inner": self.session.key(self.purpose, 0, 1),
        }
        text = job("survey", {**keys, "scenarios": self.block, "draws": draws})
        work = Work(text, 0, self.blocks, self.block * (1 + draws), 2 * self.block)
        return np.concatenate(self.session.collect(name, [work])).reshape(-1, 2).T


def fingerprint(
    session: Session, names: Collection[str], alpha: float, whole_set: int | None = None
) -> dict[str, Array]:
    """Sums of "inner" or "exact" losses that differ between models, even if only in the tail."""
    engine = session.engine
    samples = {}
    draws = 2 if engine.has_inner else 1
    if whole_set:
        population = Population(session, Purpose.FINGERPRINT, whole_set, 1)
    else:
        population = Population.of(session, Purpose.FINGERPRINT, max(20 / (1 - alpha), 256), draws)
    for name, each in {"inner": draws, "exact": 0}.items():
        if name in names and (each or engine.has_exact):
            mean, scatter = population.visit("fingerprint/draws", each)
            session.journal.forget("fingerprint")
            parts = np.array_split(np.array([mean, np.sqrt(scatter)]), 8, axis=1)
            samples[name] = np.array([part.sum(axis=1) for part in parts])
    return samples
