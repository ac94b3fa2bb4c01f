"""A job's books: which lines were asked for, and what has come back."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlsa_rs._design.request import Request
from mlsa_rs._errors import MlsaError
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.state import State
from mlsa_rs._scenarios.given import Given
from mlsa_rs._types import Array, Indices, Json

#: The version of a job's entry in its checkpoint.
VERSION = 2
#: The names in that entry, in the order of the ledger's fields.
_STORED = ("state", "mark", "past", "request", "means", "parts", "done", "result", "released")
#: A prime, for which x^5 is a permutation.
_PRIME = 2**31 - 1
#: Two tellings of a line agree if they do to about the digits that a spreadsheet shows.
_DIGITS = 1e-6
_UNCHANGED = "Nothing was changed."


@dataclass(frozen=True, eq=False)
class Ledger:
    """Lines are numbered through all requests, from a start that differs between jobs."""

    state: State
    mark: int
    #: The means of earlier requests.
    past: Array
    request: Request | None
    #: The open request's means, with NaN where none has come.
    means: Array
    #: The parts of those of its lines that it wants split.
    parts: Array
    done: bool = False
    #: The result as a dict, once the job is done and has been asked for it.
    result: Json | None = None
    #: Until then, the stored state of a job that ended as one of version 1.
    released: Json | None = None

    @classmethod
    def new(cls, state: State, mark: int) -> "Ledger":
        return cls(state, mark, np.empty(0), None, np.empty(0), np.empty((0, 0)))

    @classmethod
    def from_entry(cls, entry: Json) -> "Ledger":
        if entry["version"] != VERSION:
            raise MlsaError(
                f"This job has version {entry['version']}; this release reads up to {VERSION}."
            )
        return cls(*(entry[name] for name in _STORED))

    def entry(self) -> Json:
        return {"version": VERSION, **dict(zip(_STORED, vars(self).values(), strict=True))}

    @property
    def _start(self) -> int:
        return (100 + self.mark % 900) * 10**6 + 1

    @property
    def first_line(self) -> int:
        return self._start + len(self.past)

    def seeds(self, lines: Indices) -> Indices:
        """Distinct, and in no pattern that a simple generator could echo."""
        base = (lines.astype(np.int64) + self.mark % _PRIME) % _PRIME
        square = base * base % _PRIME
        return np.asarray(square * square % _PRIME * base % _PRIME + 1, dtype=np.intp)

    def asked(self, estimator: Estimator) -> "Ledger":
        """The ledger with a request open, unless the job is done."""
        if self.request is not None or self.done:
            return self
        request = estimator.ask(self.state)
        means = np.full(0 if request is None else len(request.ids), np.nan)
        parts = np.full(
            (0 if request is None else len(request.split), estimator.goal.parts), np.nan
        )
        return replace(self, request=request, means=means, parts=parts, done=request is None)

    def _entered(self, lines: Indices, values: Array, seeds: Any) -> Array:
        """All means so far, with these among them."""
        known, places = np.append(self.past, self.means), lines - self._start
        if (strange := (places < 0) | (places >= len(known))).any():
            raise ValueError(
                f"Line {lines[strange][0]} is not one that this job has asked for, which are "
                f"{self._start} to {self._start + len(known) - 1}. Is it from another job? "
                + _UNCHANGED
            )
        if seeds is not None and (wrong := seeds != self.seeds(lines)).any():
            raise ValueError(f"Line {lines[wrong][0]} has another job's seed. {_UNCHANGED}")
        if (bad := ~(np.abs(values) < 1e100)).any():
            raise ValueError(
                f"The mean of line {lines[bad][0]}, number {np.argmax(bad) + 1} of those given, is "
                f"{values[bad][0]}. It must be a finite number. {_UNCHANGED}"
            )
        fresh = np.isnan(known[places])
        known[places[fresh]] = values[fresh]
        if (other := ~np.isclose(values, known[places], rtol=_DIGITS, atol=0)).any():
            at = int(np.argmax(other))
            when = "in an earlier round" if places[at] < len(self.past) else "already"
            raise ValueError(
                f"Line {lines[at]} was told {when} as {known[places[at]]:g}, and now as "
                f"{values[at]:g}. {_UNCHANGED}"
            )
        return known

    def _with_parts(self, lines: Indices, values: Array) -> Array:
        if self.request is None:
            return self.parts
        parts, wanted = self.parts.copy(), np.isin(lines - self.first_line, self.request.split)
        places, values = (
            self.request.split.searchsorted(lines[wanted] - self.first_line),
            values[wanted],
        )
        fresh = np.isnan(parts[places, 0])
        parts[places[fresh]] = values[fresh]
        if (other := ~np.isclose(values, parts[places], rtol=_DIGITS, atol=0).all(axis=1)).any():
            raise ValueError(
                f"Line {lines[wanted][other][0]} was told already, with other parts. {_UNCHANGED}"
            )
        return parts

    def _refuse_other_quantity(self, estimator: Estimator, given: Given, means: Array) -> None:
        """Values in place of losses show as another sign or level than earlier rounds had."""
        state, request, rows = self.state, self.request, np.flatnonzero(~np.isnan(means))
        if request is None or len(rows) < 30 or (found := estimator.analysis(state)) is None:
            return
        origin, unit, model = found.sample.origin, found.sample.unit, found.models[0]
        guesses = origin + unit * found.proxy.mean(given.factors[request.ids[rows]])
        spread = unit * math.sqrt(model.law.variance + model.likely_misfit_var)
        gaps = means[rows] - guesses
        shift, flipped = abs(gaps.mean()), abs(np.mean(-means[rows] - guesses))
        noise = unit * math.sqrt(model.noise.variances.max() / min(state.n_inner / 100, len(rows)))
        if shift > 4 * noise + (2 if flipped < shift / 5 else 10) * spread > 0:
            raise ValueError(
                f"These means average {means[rows].mean():.4g}, where earlier rounds lead one to "
                f"expect {guesses.mean():.4g}. Are they values, where losses were meant? A loss is "
                f"today's value less the scenario's, and is positive. {_UNCHANGED}"
            )

    def told(
        self, estimator: Estimator, given: Given, lines: Indices, values: Array, seeds: Any
    ) -> "Ledger":
        """`values` has one mean for each of `lines`, or a row of them for its parts."""
        with np.errstate(all="ignore"):
            totals = values.sum(axis=1) if values.ndim > 1 else values
        means, request = self._entered(lines, totals, seeds)[len(self.past) :], self.request
        fresh = np.where(np.isnan(self.means), means, np.nan)
        self._refuse_other_quantity(estimator, given, fresh)
        parts = self._with_parts(lines, values) if values.ndim > 1 else self.parts
        if request is None or np.isnan(means).any():
            return replace(self, means=means, parts=parts)
        state = estimator.tell(self.state, request, means, parts if len(parts) else None)
        past = np.append(self.past, means)
        return replace(self, state=state, past=past, request=None).asked(estimator)
