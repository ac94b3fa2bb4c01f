"""Joins the estimator to a model: cuts each request into calls, and has the workers make them."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from mlsa_rs._errors import ModelError
from mlsa_rs._estimator.design.request import Request
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import habits
from mlsa_rs._runtime.checkpoint import DIFFERENCES, alike
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._runtime.session import OutOfTime, Purpose, Session
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Indices, Json

#: A call holds at most this share of all payoffs so far. That keeps calls few, yet gives several
#: workers something to do, and bounds what a time limit waits for.
_CALL_SHARE = 1 / 8
#: A witness is a call of at most this many lines. A resumed run repeats it, to know that it has
#: the same model.
_WITNESS_LINES = 48
#: The index of the stream with which the first call is made again.
_AGAIN = 2**31


class Fetcher(Protocol):
    def fetch(self, ids: Indices, drawn: Mapping[int, int]) -> Any: ...


class Call(NamedTuple):
    """Lines of a request that have equal paths, and are valued together."""

    start: int
    stop: int
    witness: bool = False
    split: bool = False


def cut(request: Request, size: int) -> list[Call]:
    """Calls of at most `size` payoffs that keep a pick's lines together, unless it has more."""
    ids, paths, first_new = request.ids, request.paths, request.first_new
    starts = np.diff(ids, prepend=-1, append=-1) != 0
    starts[first_new] = True
    edges = np.flatnonzero(starts)
    calls = []
    split = np.zeros(len(ids), bool)
    split[request.split] = True
    changes = np.flatnonzero((np.diff(paths) != 0) | np.diff(split)) + 1
    ends = np.union1d(changes, [0, first_new, len(ids)]).tolist()
    for start, end in itertools.pairwise(ends):
        while start < end:
            is_witness = request.witness and start == first_new
            lines = min(max(size // int(paths[start]), 1), _WITNESS_LINES if is_witness else end)
            stop = int(edges[edges.searchsorted(min(start + lines, end), "right") - 1])
            stop = stop if stop > start else min(start + lines, end)
            calls.append(Call(start, stop, is_witness, bool(split[start])))
            start = calls[-1].stop
    return calls


def _value(
    key: list[int], index: int, batch: Any, rows: Indices, paths: int, split: bool, engine: Engine
) -> Array:
    return (engine.split if split else engine.means)(key, index, batch, rows, paths)


def _value_apart(
    key: list[int], index: int, batch: Any, rows: Indices, paths: int, split: bool, engine: Engine
) -> Array:
    """One call a line, so that no two lines share paths."""
    calls = (
        _value(key, index << 32 | at, batch, rows[at : at + 1], paths, split, engine)
        for at in range(len(rows))
    )
    return np.concatenate(list(calls))


def _totals(output: Array) -> Array:
    return output if output.ndim == 1 else output.sum(axis=1)


def _watch(
    key: list[int], index: int, batch: Any, rows: Indices, paths: int, split: bool, engine: Engine
) -> Any:
    return engine.watched(key, index, batch, rows, paths)


def _of_variant(how: Callable[..., Any], variant: int, *arguments: Any) -> Any:
    key, index, batch, *call, engine = arguments
    with (own := (engine.variants or [engine])[variant]).blamed():
        return how(key, index, batches.of_variant(batch, variant), *call, own)


@dataclasses.dataclass
class Driver:
    """The journal's entry "estimate" holds the state, the open request and its calls' outputs."""

    session: Session
    estimator: Estimator
    scenarios: Fetcher
    #: Is shown each new state.
    watch: Callable[[State], None]

    @property
    def drawing(self) -> str:
        """How the model draws its paths, once that is known."""
        return str(self.session.journal.entries.get("paths", ""))

    def _task(
        self,
        number: int,
        index: int,
        batch: Any,
        rows: Indices,
        paths: int,
        split: bool = False,
        how: Any = None,
    ) -> Any:
        how = how or (_value_apart if self.drawing == habits.SHARED else _value)
        wanted, rows = np.unique(rows, return_inverse=True)
        key = self.session.key(Purpose.PATHS, number, self.session.salt)
        return partial(how, key, index, batches.take(batch, wanted), rows, paths, split)

    def _check_witnesses(self) -> None:
        journal = self.session.journal
        for seen in journal.entries.get("witnesses", {}).values() if journal.is_inherited else ():
            ids, rows = np.unique(seen["ids"], return_inverse=True)
            batch = self.scenarios.fetch(ids, {seen["number"]: seen["drawn"]})
            split = seen["means"].ndim > 1
            task = self._task(seen["number"], seen["index"], batch, rows, seen["paths"], split)
            if not alike(seen["means"], next(self.session.run([task]))):
                raise journal.refuse(f"is from another model: {DIFFERENCES['inner']}")

    def _calls(self, state: State, request: Request) -> list[Call]:
        engine = self.session.engine
        share = max(int(_CALL_SHARE * (state.n_inner + request.paths.sum())), 256)
        if request.calls > 1:
            share = max(int(request.paths.sum()) // request.calls, 8 * int(request.paths[0]))
        size = engine.call_size or 4 * engine.unit
        size = size if engine.fill_calls else min(size, share)
        return cut(request, size)

    def _means(self, state: State, request: Request, outputs: Json, *, work: bool) -> Array:
        """A mean for each line, or NaN where there was no time, or no `work` is to be done."""
        session = self.session
        calls = self._calls(state, request)
        undone = [at for at in range(len(calls)) if work and str(at) not in outputs]
        if undone:
            ids, rows = np.unique(request.ids, return_inverse=True)
            drawn = state.sample.drawn_by_round if state.sample else {}
            batch = self.scenarios.fetch(ids, {**drawn, request.number: request.drawn})
            tasks = [
                self._task(
                    request.number, at, batch, rows[start:stop], int(request.paths[start]), split
                )
                for at in undone
                for start, stop, _, split in [calls[at]]
            ]
            for at, output in zip(undone, session.run(tasks, timed=True), strict=False):
                if output is not None:
                    self._keep(request, at, calls[at], output, outputs)
        means = np.full(len(request.ids), np.nan)
        for name, output in outputs.items():
            # A stored call may hold more means than it has lines.
            start, stop, *_ = calls[int(name)]
            means[start:stop] = _totals(output)[: stop - start]
        return means

    def _parts(self, state: State, request: Request, outputs: Json) -> Array | None:
        """The parts of the lines that were to be split, or NaN where none came."""
        if not len(request.split):
            return None
        parts = np.full((len(request.split), len(self.session.engine.parts)), np.nan)
        for at, call in enumerate(self._calls(state, request)):
            if np.ndim(output := outputs.get(str(at), ())) > 1:
                start = request.split.searchsorted(call.start)
                parts[start : start + len(output)] = output
        return parts

    def _keep(self, request: Request, at: int, call: Call, means: Array, outputs: Json) -> None:
        journal = self.session.journal
        paths = int(request.paths[call.start])
        if call.witness:
            journal.entries.setdefault("witnesses", {})[str(request.number)] = {
                "number": request.number,
                "index": at,
                "drawn": request.drawn,
                "ids": request.ids[call.start : call.stop],
                "paths": paths,
                "means": means,
            }
        outputs[str(at)] = means
        self.session.progress.advance(paths * len(means))
        journal.save_if_due()

    def _examine(self, state: State, request: Request, outputs: Json) -> State:
        """Make the pilot's first call, and learn from it how each variant draws its paths."""
        session = self.session
        call = self._calls(state, request)[0]
        ids, rows = np.unique(request.ids[: call.stop], return_inverse=True)
        batch = self.scenarios.fetch(ids, {request.number: request.drawn})
        paths = int(request.paths[0])
        variants = session.engine.variants
        made = {0}
        seen = set()

        def valued(index: int, how: Any, variant: int) -> Any:
            made.add(index)
            how = partial(_of_variant, how, variant)
            return next(
                session.run([self._task(request.number, index, batch, rows, paths, how=how)])
            )

        for variant in range(len(variants) or 1):
            first = valued(0, _watch, variant)
            seen.add(
                habits.diagnose(
                    first.means,
                    first.used_rng,
                    first.flat,
                    partial(valued, _AGAIN, _value, variant),
                )
            )
        worst = next(it for it in habits.WORST_FIRST if it in seen)
        if worst == habits.REPEATED:
            raise ModelError(habits.PROBLEMS[worst])
        if worst != habits.SHARED and not variants:
            self._keep(request, 0, call, first.means, outputs)
            made.remove(0)
        state = state.but(n_inner=state.n_inner + len(made) * paths * len(rows))
        session.journal.entries.update(estimate=(state, request, outputs), paths=worst)
        return state

    def _pilot(self, state: State, request: Request, outputs: Json) -> State:
        """Value the pilot of a user's function, and again if its calls prove to share paths."""
        entries = self.session.journal.entries
        if not self.drawing:
            state = self._examine(state, request, outputs)
        means = self._means(state, request, outputs, work=self.estimator.allows(state, request))
        spent = state.but(n_inner=state.n_inner + int(request.paths.sum()))
        suspect = self.drawing == habits.OWN and not np.isnan(means).any()
        if (
            suspect
            and habits.calls_differ(list(map(_totals, outputs.values())))
            and self.estimator.allows(spent, request)
        ):
            outputs.clear()
            entries.update(estimate=(spent, request, outputs), paths=habits.SHARED, witnesses={})
            return spent
        return state

    @property
    def _fork(self) -> list[float] | None:
        """The tolerance, unless payoffs are too dear for `_rewind` to give any up."""
        goal = self.estimator.goal
        return [goal.rtol, goal.atol] if math.isinf(goal.max_payoffs) else None

    def _rewind(self) -> None:
        """Under a tighter tolerance, go back to before the rounds that were aimed at the old one.

        The result is then that of a fresh run, which its seed alone repeats.
        """
        entries = self.session.journal.entries
        before, state = entries.get("fork", (self._fork, None))
        if before != self._fork and not self.estimator.done(entries["estimate"][0]):
            if self._fork is not None:
                entries["estimate"] = state, None, {}
            del entries["fork"]

    def last_state(self, start: State) -> State:
        """The journal's, once the model has shown itself to be the same."""
        self._check_witnesses()
        state: State = self.session.journal.entries.get("estimate", [start])[0]
        return state

    def run(self, start: State) -> tuple[State, bool]:
        """The last state, from the journal's or else from `start`, and whether time ran out."""
        session, estimator, entries = self.session, self.estimator, self.session.journal.entries
        self._rewind()
        state, request, outputs = entries.get("estimate", (start, None, {}))
        examined = session.engine.draws_own_paths
        try:
            self._check_witnesses()
            while request is not None or not session.late:
                if request is None and (request := estimator.ask(state)) is None:
                    return estimator.finish(state), False
                entries["estimate"] = state, request, outputs
                if request.aimed and self._fork is not None and session.journal.on_disk:
                    entries.setdefault("fork", (self._fork, state))
                if examined and request.picked and len(request.ids) and not state.requests:
                    state = self._pilot(state, request, outputs)
                means = self._means(state, request, outputs, work=estimator.allows(state, request))
                told = estimator.tell(state, request, means, self._parts(state, request, outputs))
                if session.late and np.isnan(means).any():
                    # The journal keeps the request open, so that a resumed run has the same bits.
                    return estimator.finish(told), True
                state, request, outputs = entries["estimate"] = told, None, {}
                self.watch(state)
            return estimator.finish(state), not estimator.done(state)
        except OutOfTime:
            return state, True
