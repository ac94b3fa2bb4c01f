"""`Job`: the estimator, for an engine that is another program."""

import hashlib
import json
import math
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._api.goals import read_goal, settings_of
from mlsa_rs._api.outcome import Outcome
from mlsa_rs._errors import ConvergenceWarning, MlsaError
from mlsa_rs._estimator.estimator import Estimator
from mlsa_rs._estimator.state import State
from mlsa_rs._execution.blas import one_blas_thread
from mlsa_rs._execution.format1.parts import Reading
from mlsa_rs._execution.journal import Journal
from mlsa_rs._execution.ledger import Ledger
from mlsa_rs._execution.migration import ESTIMATOR
from mlsa_rs._results.parts import Audit
from mlsa_rs._results.result import Result
from mlsa_rs._scenarios import batches
from mlsa_rs._scenarios.given import Given
from mlsa_rs._types import Indices, Rng
from mlsa_rs.models._numpy import Model

_MOST_ROUNDS = 1000


@dataclass(frozen=True, eq=False)
class JobRequest:
    """What to value, with one entry a line. A scenario may have several lines.

    Attributes
    ----------
    rows, scenarios
        Positions in the job's table, and those rows of it.
    paths, seeds
        Each line's number of fresh inner paths, and a seed for them that no other line has.
    """

    rows: Indices
    scenarios: Any = field(repr=False)
    paths: Indices
    seeds: Indices
    _lines: Indices = field(repr=False)

    def __len__(self) -> int:
        return len(self.rows)


class Job:
    """VaR and ES of given scenarios, which your own program values in a few rounds.

    Parameters
    ----------
    scenarios
        An array, a table, or the path of a CSV or Excel file.
    max_payoffs
        The most inner paths to ask for, over all lines.
    max_rounds
        The most requests, and at least 2. More rounds give a closer answer.
    checkpoint
        A file that keeps the job. The same call, in any process or on any machine, goes on from it.

    The other parameters are those of `estimate`.

    Examples
    --------
    >>> losses = np.random.default_rng(0).standard_normal(5000)
    >>> job = Job(losses, 0.99, max_payoffs=20_000, rng=1)
    >>> while (request := job.ask()) is not None:
    ...     noise = [np.random.default_rng(seed).normal() for seed in request.seeds]
    ...     job.tell(request, request.scenarios + noise / np.sqrt(request.paths))
    >>> job.result().trusted
    True
    """

    def __init__(
        self,
        scenarios: Any,
        alpha: float,
        *,
        max_payoffs: float,
        max_rounds: int = 6,
        rtol: float | None = None,
        atol: float | None = None,
        target: str = "both",
        confidence_level: float = 0.95,
        rng: Rng = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        alphas, budget = (_checks.risk_level(alpha),), _checks.whole("max_payoffs", max_payoffs)
        rounds = _checks.whole("max_rounds", max_rounds, least=2, most=_MOST_ROUNDS)
        goal = read_goal(alphas, budget, rtol, atol, target, confidence_level, math.inf)
        if callable(scenarios):
            raise TypeError("scenarios must be a table, an array or a file, not a function.")
        table = Model(scenarios, exact=len)
        table._check_level(alphas[-1])
        self._path, self._samples = checkpoint, table._samples()
        with Journal.open(checkpoint) as journal:
            seed = _checks.seed(journal.stored_seed if rng is None else rng)
        settings = {**settings_of(goal), "max_cost": None, "max_rounds": rounds}
        self._call = {"call": "job", "estimator": ESTIMATOR, **settings, "seed": seed}
        self._given = Given(table.outer, table._factors, table._labels, seed)
        self._estimator = Estimator(self._given, replace(goal, max_requests=rounds), seed)
        self._audit = Audit(
            "estimate", settings, {"kind": "Job", "outer": table._describe()["outer"]}
        )
        name = json.dumps([self._call, batches.digest(table.outer)]).encode()
        mark = int.from_bytes(hashlib.sha256(name).digest()[:8], "little")
        self._ledger = Ledger.new(State(n_outer=self._given.size), mark)
        with self._open():
            pass

    @contextmanager
    def _open(self) -> Iterator[Ledger]:
        """The checkpoint's ledger, with its next request. It is saved if all goes well."""
        with Journal.open(self._path) as journal, one_blas_thread():
            if journal.on_disk:
                journal.claim(self._call, lambda _: self._samples)
                if "job" in journal.entries:
                    self._ledger = Ledger.from_entry(journal.entries["job"])
            self._ledger = self._ledger.asked(self._estimator)
            yield self._ledger
            journal.entries["job"] = self._ledger.entry()

    def ask(self) -> JobRequest | None:
        """The next request, which stays the same until it is told. None when the job is done."""
        with self._open() as ledger:
            if ledger.request is None:
                return None
            open_lines = np.flatnonzero(np.isnan(ledger.means))
            rows, lines = ledger.request.ids[open_lines], ledger.first_line + open_lines
            scenarios = batches.take(self._given.scenarios, rows)
            return JobRequest(
                rows, scenarios, ledger.request.paths[open_lines], ledger.seeds(lines), lines
            )

    def tell(self, request: JobRequest, means: Any) -> None:
        """Give each line's mean loss over its paths. Telling the same thing twice is harmless."""
        if not isinstance(request, JobRequest):
            raise TypeError(f"request must be what ask() returned, got {_checks.shown(request)}.")
        try:
            values = np.ma.filled(np.ma.asarray(means, dtype=np.float64), np.nan)
        except (TypeError, ValueError) as error:
            raise TypeError(f"means must be numbers: {error}") from None
        if values.shape != request.rows.shape:
            raise ValueError(
                f"means must have one number for each of the {len(request)} lines, but has shape "
                f"{values.shape}."
            )
        self._tell(request._lines, values, request.seeds)

    def _tell(self, lines: Indices, values: Any, seeds: Any = None) -> None:
        with self._open() as ledger:
            self._ledger = ledger.told(self._estimator, self._given, lines, values, seeds)

    def result(self) -> Result:
        """The answer so far. Until the job is done, it is not `converged`."""
        with self._open() as ledger:
            if ledger.request is not None and not ledger.state.requests:
                raise MlsaError("The job has no result until its first request has been told.")
            outcome = Outcome(
                self._estimator, self._given, self._audit, Reading(0, 0), time.monotonic()
            )
            result = outcome.result(self._estimator.finish(ledger.state))
        if ledger.request is not None:
            message = f"The job is not done: request {ledger.state.requests + 1} is open."
            return replace(result, converged=False, message=message)
        if result.message:
            warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
        return result
