"""A job's books: which lines were asked for, what has come back, and how to take that back."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._errors import MlsaError
from mlsa_rs._estimator.design.request import Request
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import agreement
from mlsa_rs._types import Array, Indices, Json

#: The version of a job's entry in its checkpoint.
VERSION = 2
#: The names in that entry, and the ledger's field for each.
_STORED = {
    **{name: name for name in ("state", "mark", "past", "numbers", "request", "means", "parts")},
    **{name: name for name in ("done", "result", "accepted", "unused", "withdrawn")},
    "first line": "first_line",
    "last line": "last_line",
    "earlier tells": "before",
}
#: What a tell changes, and so what `undone` puts back.
_CHANGED = ("state", "request", "means", "parts", "accepted", "unused", "first line")
_MOST_UNDOS = 20
#: A prime, for which x^5 is a permutation.
_PRIME = 2**31 - 1
#: Two tellings of a line agree if they do to about the digits that a spreadsheet shows.
_DIGITS = 1e-6
_UNCHANGED = "Nothing was changed."


def line_order(request: Request) -> Indices:
    """The anchors stand evenly among the other lines, so that each part of a file has some."""
    others = request.first_anchor
    anchors = len(request.ids) - others
    places = np.append(np.arange(others), (np.arange(anchors) + 0.5) * others / max(anchors, 1))
    return np.argsort(places, kind="stable")


def round_slip(request: Request, means: Array, parts: Array, groups: Sequence[Indices]) -> str:
    """How the `means` differ from the first round's, if they do in any of the `groups` of lines.

    If the job has variants, `parts` has a row of them for each line.
    """
    if (anchors := request.anchors) is None:
        return ""
    start = request.first_anchor
    distinct = {tuple(np.unique(group[group >= start]).tolist()): None for group in groups}
    for group in (np.array(each, np.intp) for each in distinct if each):
        variants = parts[:0] if anchors.gaps is None else parts[group]
        false_alarm = agreement.ROUND_FALSE_ALARM / len(distinct)
        if slip := agreement.slip(anchors.part(group - start), means[group], variants, false_alarm):
            return slip
    return ""


def with_factors(state: State, factors: Array) -> State:
    """The state whose picks have these `factors` of a given set."""
    return state.with_factors(factors[state.sample.ids]) if state.sample else state


class Told(NamedTuple):
    """Results for some `lines`: one mean each, or a row of them for its parts."""

    lines: Indices
    values: Array
    #: The seed and the paths that came back with each, or NaN.
    seeds: Any
    paths: Any = np.nan
    #: The number of the file that each came in, and the columns of those that were not used.
    files: Any = 0
    unused: Sequence[str] = ()


@dataclass(frozen=True, eq=False)
class Ledger:
    """Lines are numbered through all requests, from a start that differs between jobs.

    No number is used for two lines, so the results of a request that was taken back are known.
    """

    state: State
    mark: int
    #: The number of the open request's first line, and the highest that a line has had.
    first_line: int
    last_line: int = 0
    #: The means of earlier requests, and their lines' numbers.
    past: Array = field(default_factory=lambda: np.empty(0))
    numbers: Indices = field(default_factory=lambda: np.empty(0, np.intp))
    request: Request | None = None
    #: The open request's means in its own order, with NaN where none has come.
    means: Array = field(default_factory=lambda: np.empty(0))
    #: The parts of those of its lines that it wants split.
    parts: Array = field(default_factory=lambda: np.empty((0, 0)))
    done: bool = False
    #: The result as a dict, once the job is done and has been asked for it.
    result: Json | None = None
    #: For each request whose means were accepted though they looked like a slip, how they differed.
    accepted: dict[str, str] = field(default_factory=dict)
    #: The columns of the results that were not used.
    unused: tuple[str, ...] = ()
    #: The first line of each request that was taken back, by its digest.
    withdrawn: dict[str, int] = field(default_factory=dict)
    #: What each of the last tells changed.
    before: tuple[Json, ...] = ()

    @classmethod
    def new(cls, state: State, mark: int) -> "Ledger":
        """Numbers of six digits survive a spreadsheet, and a program that prints with %g."""
        return cls(state, mark, 10_001 + mark % 400_000)

    @classmethod
    def from_entry(cls, entry: Json) -> "Ledger":
        if entry["version"] != VERSION:
            raise MlsaError(
                f"This job has version {entry['version']}; this release reads up to {VERSION}."
            )
        return cls(**{own: entry[name] for name, own in _STORED.items() if name in entry})

    def entry(self) -> Json:
        return {"version": VERSION, **{name: getattr(self, own) for name, own in _STORED.items()}}

    @property
    def order(self) -> Indices:
        """The place in the open request of each of its lines, by their numbers."""
        return line_order(self.request) if self.request else np.empty(0, np.intp)

    def seeds(self, counts: Indices) -> Indices:
        """For the lines that are so far into the job. Distinct, and in no pattern."""
        start = (100 + self.mark % 900) * 10**6 + 1 + self.mark % _PRIME
        base = (counts.astype(np.int64) + start) % _PRIME
        square = base * base % _PRIME
        return np.asarray(square * square % _PRIME * base % _PRIME + 1, dtype=np.intp)

    def _digest(self) -> str:
        assert self.request is not None
        numbers = np.concatenate([self.numbers[-1:], self.request.ids, self.request.paths])
        return hashlib.sha256(numbers.astype("<i8").tobytes()).hexdigest()

    def asked(self, estimator: Estimator) -> "Ledger":
        """The ledger with a request open, unless the job is done."""
        if self.request is not None or self.done:
            return self
        request = estimator.ask(self.state)
        count, split = (len(request.ids), len(request.split)) if request else (0, 0)
        means, parts = np.full(count, np.nan), np.full((split, estimator.goal.parts), np.nan)
        opened = replace(self, request=request, means=means, parts=parts, done=request is None)
        first = max(self.first_line, self.last_line + 1)
        first = self.withdrawn.get(opened._digest(), first) if request else first
        return replace(opened, first_line=first, last_line=max(self.last_line, first + count - 1))

    def counts_of(self, lines: Indices) -> Indices:
        """How far into the job each of these lines is."""
        numbers = np.append(self.numbers, self.first_line + np.arange(len(self.means)))
        counts = np.minimum(numbers.searchsorted(lines), len(numbers) - 1)
        if (strange := lines[numbers[counts] != lines]).size:
            if numbers[0] < strange[0] <= self.last_line:
                raise ValueError(
                    f"Line {strange[0]} is from a request that undo took back. Value the open "
                    f"request instead. {_UNCHANGED}"
                )
            raise ValueError(
                f"Line {strange[0]} is not one that this job has asked for, which are {numbers[0]} "
                f"to {numbers[-1]}. Is it from another job, or was it rounded? {_UNCHANGED}"
            )
        return counts

    def rows_of(self, lines: Indices) -> Indices:
        """The scenario of each of these lines, or -1 if it is of an earlier request."""
        return self._of_lines("ids", lines)

    def paths_of(self, lines: Indices) -> Indices:
        """The paths of each of these lines, or -1 if it is of an earlier request."""
        return self._of_lines("paths", lines)

    def _of_lines(self, name: str, lines: Indices) -> Indices:
        own = getattr(self.request, name)[self.order] if self.request else self.order
        return np.append(np.full(len(self.past), -1), own)[self.counts_of(lines)]

    def corrected_by(self, later: "Ledger") -> int:
        """How many lines of the open request have another mean after one more tell."""
        closed = len(later.past) > len(self.past)
        now = later.past[len(self.past) :] if closed else later.means[later.order]
        return int((np.abs(now - self.means[self.order]) > 0).sum())

    def _refuse_bad(self, told: Told, totals: Array, counts: Indices) -> None:
        lines = told.lines
        seeds = self.seeds(counts)
        past = counts < len(self.past)
        # A seed may have been printed with six digits.
        if (wrong := np.abs(told.seeds - seeds) > 1e-5 * seeds).any():
            raise ValueError(f"Line {lines[wrong][0]} has another job's seed. {_UNCHANGED}")
        if (bad := ~(np.abs(totals) < 1e100)).any():
            raise ValueError(
                f"The mean of line {lines[bad][0]}, number {np.argmax(bad) + 1} of those given, is "
                f"{totals[bad][0]}. It must be a finite number. {_UNCHANGED}"
            )
        _, first, place = np.unique(lines, return_index=True, return_inverse=True)
        before = np.where(
            past, np.append(self.past, 0)[np.minimum(counts, len(self.past))], totals[first][place]
        )
        if (other := ~np.isclose(totals, before, rtol=_DIGITS, atol=0)).any():
            at = int(np.argmax(other))
            when = "in an earlier round" if past[at] else "already"
            advice = " To correct that round, take it back with undo, and tell it again."
            raise ValueError(
                f"Line {lines[at]} was told {when} as {before[at]:g}, and now as {totals[at]:g}."
                f"{advice * bool(past[at])} {_UNCHANGED}"
            )

    def _refuse_other_paths(self, told: Told, places: Indices, now: Any) -> None:
        assert self.request is not None
        paths = np.broadcast_to(told.paths, now.shape)[now]
        asked = self.request.paths[places]
        if (wrong := np.abs(paths - asked) > 1e-5 * asked).any():
            at = int(np.argmax(wrong))
            raise ValueError(
                f"Line {told.lines[now][at]} asks for {asked[at]} paths, and came back with "
                f"{paths[at]:g}. If the engine always runs that many, start the job with --paths "
                f"{paths[at]:g}. {_UNCHANGED}"
            )

    def _entered(self, places: Indices, totals: Array, values: Array) -> tuple["Ledger", Indices]:
        """The ledger with these results for the open request, and the places that they change."""
        assert self.request is not None
        changed = ~np.isclose(totals, self.means[places], rtol=_DIGITS, atol=0)
        means = self.means.copy()
        parts = self.parts.copy()
        split = self.request.split
        if values.ndim > 1:
            rows = split.searchsorted(places[wanted := np.isin(places, split)])
            changed[wanted] |= ~np.isclose(values[wanted], parts[rows], _DIGITS, 0).all(axis=1)
            parts[rows[changed[wanted]]] = values[wanted & changed]
        means[places[changed]] = totals[changed]
        return replace(self, means=means, parts=parts), np.flatnonzero(changed)

    def _vetted(self, entered: "Ledger", places: Indices, files: Any, accept: bool) -> "Ledger":
        """`entered`, unless its means at these `places` do not agree with the first round."""
        assert self.request is not None
        name = str(self.state.requests + 1)
        corrects = ~np.isnan(self.means[places]).all()
        accepted = {key: it for key, it in self.accepted.items() if key != name or not corrects}
        groups = [places[files == each] for each in np.unique(files)]
        if name not in accepted and not np.isnan(entered.means).all():
            groups.append(np.flatnonzero(~np.isnan(entered.means)))
        if slip := round_slip(self.request, entered.means, entered.parts, groups):
            if not accept:
                raise ValueError(
                    f"These means do not agree with those of the first request. {slip} Are they in "
                    "another unit, in another order, or are they values and not losses? A loss is "
                    "today's value minus the scenario's. If the first request was the wrong one, "
                    f"take it back with undo. To take them as they are, pass accept. {_UNCHANGED}"
                )
            accepted[name] = slip
        return replace(entered, accepted=accepted)

    def told(self, estimator: Estimator, told: Told, *, accept: bool) -> "Ledger":
        """A line of the open request that is told again is corrected."""
        with np.errstate(all="ignore"):
            totals = told.values.sum(axis=1) if told.values.ndim > 1 else told.values
        self._refuse_bad(told, totals, counts := self.counts_of(told.lines))
        if (request := self.request) is None:
            return self
        places = self.order[counts[now := counts >= len(self.past)] - len(self.past)]
        self._refuse_other_paths(told, places, now)
        entered, changed = self._entered(places, totals[now], told.values[now])
        if not len(changed):
            return self
        files = np.broadcast_to(told.files, now.shape)[now]
        entered = self._vetted(entered, places[changed], files[changed], accept)
        step = {name: it for name, it in self.entry().items() if name in _CHANGED}
        # A state that is kept only for `undo` need not hold what the scenarios do.
        step |= {"state": self.state.with_factors(None), "lines": len(self.past)}
        entered = replace(
            entered,
            unused=tuple(dict.fromkeys([*self.unused, *told.unused])),
            before=(*self.before[1 - _MOST_UNDOS :], step),
        )
        if np.isnan(means := entered.means).any():
            return entered
        parts = entered.parts if len(entered.parts) else None
        return replace(
            entered,
            state=estimator.tell(self.state, request, means, parts),
            past=np.append(self.past, means[self.order]),
            numbers=np.append(self.numbers, self.first_line + np.arange(len(means))),
            first_line=self.first_line + len(means),
            request=None,
        ).asked(estimator)

    def undone(self, factors: Array) -> "Ledger":
        """The ledger as it was before the last tell, for scenarios with these `factors`."""
        if not self.before:
            raise MlsaError("The job has no tell to take back.")
        step = self.before[-1]
        withdrawn = dict(self.withdrawn)
        if self.request is not None and step["lines"] < len(self.past):
            withdrawn[self._digest()] = self.first_line
        fields = {_STORED[name]: step[name] for name in _CHANGED}
        return replace(
            self,
            **{**fields, "state": with_factors(step["state"], factors)},
            past=self.past[: step["lines"]],
            numbers=self.numbers[: step["lines"]],
            done=False,
            result=None,
            withdrawn=withdrawn,
            before=self.before[:-1],
        )
