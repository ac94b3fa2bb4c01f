"""`check`: a few small calls that show what is wrong with a model before a long run does."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._calls import engine as words
from mlsa_rs._errors import ModelError
from mlsa_rs._inference import habits
from mlsa_rs._report.text import duration
from mlsa_rs._runtime import engine
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Indices, Rng
from mlsa_rs.models._base import BaseModel, check_model

_SCENARIOS = 32
#: The paths of a quick call and of a slower one.
_FEW, _MANY = 2, 16
#: A mean that moves by this many standard errors with the company it keeps depends on it.
_SURELY = 6.0
#: Of the worst scenarios, so many get so many short lines, and so many long ones of so many paths.
_PROBED, _SHORT_LINES, _LONG_LINES, _LONG = 3, 200, 16, 32
#: So do the scenarios that have these ranks, from the least loss up.
_ORDINARY = [2, 7, 12]
#: The budget for which the advice on `paths` is given.
_USUAL_BUDGET = 100_000


@dataclass(frozen=True, repr=False)
class ModelCheck:
    """What `check` found: `problems` that would spoil a run, and other findings in its text."""

    problems: tuple[str, ...]
    _findings: tuple[str, ...]

    @property
    def ok(self) -> bool:
        return not self.problems

    def __repr__(self) -> str:
        verdict = "No problem was found." if self.ok else "This model has problems:"
        return "\n".join([verdict, *(f"- {each}" for each in self.problems), *self._findings])


class Examination:
    """The calls of a check, with what they showed and what they cost."""

    def __init__(self, engine: Engine, seed: int) -> None:
        self.engine, self.calls = engine, 0
        self.key = [*np.random.SeedSequence(seed).generate_state(2, np.uint64).tolist(), 0, 0]
        self.few = engine.paths or _FEW
        self.many = engine.paths or _MANY
        self.problems: list[str] = []
        self.findings: list[str] = []
        self.cost = _SCENARIOS

    def value(self, batch: Any, rows: Any, each: int) -> tuple[engine.Watched, float]:
        self.calls += 1
        self.cost += len(rows) * each
        start = time.perf_counter()
        watched = self.engine.watched(self.key, self.calls, batch, np.asarray(rows), each)
        return watched, time.perf_counter() - start

    def alone(self, batch: Any, row: int) -> Array:
        """Two means of one scenario, each from a call of its own."""
        one = batches.take(batch, np.array([row]))
        return np.concatenate(
            [self.value(one, [0], self.engine.paths or 4 * _MANY)[0].means for _ in range(2)]
        )

    def run(self) -> None:
        if not self.engine.repeatable:
            self.problems.append(
                "outer must take all its randomness from the rng that it is given."
            )
        batch = self.engine.draw(self.key, 0, _SCENARIOS)[0]
        twice = np.arange(_SCENARIOS).repeat(2)
        some = twice[:8] if self.engine.paths else twice
        few, quick = self.value(batch, some, self.few)
        first, slow = self.value(batch, twice, self.many)
        small = len(some) * self.few
        large = len(twice) * self.many
        each = max(slow - quick, 0) / (large - small) or slow / large
        call = max(quick - each * small, 0)
        self.findings.append(
            f"A call takes about {duration(call)}, and each payoff {duration(each)} more: 100,000 "
            f"would take some {duration(30 * call + 1e5 * each)} on one worker."
        )
        second = self.value(batch, twice, self.many)[0].means
        kind = habits.diagnose(*first, lambda: second)
        if not first.used_rng and np.array_equal(first.means, second):
            exact = np.allclose(few.means, second[: len(some)], rtol=1e-9, atol=0)
            kind = kind if exact and self.engine.paths <= 1 else habits.FIXED
        if kind in habits.PROBLEMS:
            self.problems.append(habits.PROBLEMS[kind])
            return
        gaps = first.means - second
        noise = self.many * float(np.mean(gaps**2)) / 2
        if kind == habits.SHARED:
            self.findings.append(
                "The scenarios of a call share their paths. estimate allows for that by making a "
                "call for each mean, some thousands in all. With separate paths for each row, it "
                "would need about 40 calls."
            )
        elif noise and not first.used_rng:
            self.problems.append("The model does not use its rng, so no seed repeats a run.")
        means = (first.means + second).reshape(-1, 2).mean(axis=1) / 2
        self.company(batch, means, noise, shared=kind == habits.SHARED)
        if self.engine.draws_own_paths and not self.engine.paths:
            self.lengths(batch, np.argsort(means), shared=kind == habits.SHARED)
        spread = math.sqrt(max(means.var() - (kind != habits.SHARED) * noise / (4 * self.many), 0))
        self.findings.append(
            f"A payoff's noise is about {math.sqrt(noise):.3g}, and the loss's spread is about "
            f"{spread:.3g}. Both are standard deviations."
            if noise
            else "We saw no inner noise. Either the loss is exact, or payoffs that differ are "
            "rare, or the model always uses the same paths."
        )

    def company(self, batch: Any, means: Array, noise: float, *, shared: bool) -> None:
        """The extreme scenarios must have the same loss alone as among the others."""
        rows = [int(means.argmin()), int(means.argmax())]
        apart = np.array([self.alone(batch, row) for row in rows])
        noise = max(noise, 4 * self.many * float(apart.var(axis=1, ddof=1).max()))
        error = (
            math.sqrt(noise / self.many) * (1 + shared + bool(self.engine.paths))
            + 1e-9 * np.abs(means).max()
        )
        moved = np.abs(apart.mean(axis=1) - means[rows]).max() > _SURELY * error
        if moved and (noise or not apart.var(axis=1).any()):
            self.problems.append(
                "A scenario's loss depends on the others in its batch, or on its place, as it "
                "does if the batch is centred, sorted or scaled. Value each row by itself."
            )

    def lengths(self, batch: Any, ascending: Indices, *, shared: bool) -> None:
        """Short and long lines of a scenario must have the same mean, and not the same noise."""
        worst = ascending[-1:] if shared else ascending[-_PROBED:]
        rows = worst if shared else np.append(worst, ascending[_ORDINARY])
        lines = []
        for count, each in ((_SHORT_LINES // (1 + 2 * shared), habits.SHORT), (_LONG_LINES, _LONG)):
            ids = rows.repeat(count)
            calls = np.split(ids, count if shared else 1)
            means = np.concatenate([self.value(batch, call, each)[0].means for call in calls])
            lines.append((ids, np.full(len(ids), each), means))
        every = habits.Lines(*map(np.concatenate, zip(*lines, strict=True)))
        of_the_tail = np.isin(every.ids, worst)
        both = every.part(of_the_tail)
        if habits.ignores_paths(both):
            self.problems.append(words.IGNORED)
        elif (gap := habits.PathGap().plus(both)).shows:
            needed = words.enough_paths(gap, 4 * gap.long_var / gap.weight / _USUAL_BUDGET)
            self.problems.append(words.path_dependence(gap, needed))
        elif (gap := habits.PathGap().plus(every.part(~of_the_tail))).shows:
            self.problems.append(words.floored(gap))


def check(model: BaseModel, *, rng: Rng = None) -> ModelCheck:
    """Try a model on some 8,000 payoffs in nine calls, and say what would spoil a run.

    It looks at shapes, non-finite values, the use of `rng`, shared or repeated paths, dependence on
    the batch or on the number of paths, the time that a call and a payoff take, and the inner noise
    beside the loss's spread.

    Examples
    --------
    >>> from mlsa_rs import models
    >>> check(models.BachelierSwap(), rng=1).ok
    True
    """
    model = check_model(model)
    seed = _checks.seed(rng)
    try:
        examination = Examination(model._engine(), seed)
        examination.run()
    except ModelError as error:
        return ModelCheck((str(error),), ())
    except Exception as error:
        return ModelCheck((f"The model raised {type(error).__name__}: {error}",), ())
    return ModelCheck(tuple(dict.fromkeys(examination.problems)), tuple(examination.findings))
