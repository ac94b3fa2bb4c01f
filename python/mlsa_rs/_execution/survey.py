"""Surveys: the inner means of single scenarios."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsa_rs._execution.engine import Work, job
from mlsa_rs._execution.session import Purpose, Session
from mlsa_rs._types import Array, Indices, Json


class Answers(NamedTuple):
    """What a survey found, one entry a scenario, and how many scenarios it had to draw."""

    mean: Array
    #: The sum of the draws' squared deviations from their mean.
    scatter: Array
    guess: Array
    factors: Array
    drawn: int


@dataclass(frozen=True)
class Population:
    """Blocks of scenarios that are never stored: each visit draws them again from their key."""

    session: Session
    purpose: Purpose
    number: int
    block: int
    blocks: int

    @classmethod
    def of(
        cls, session: Session, purpose: Purpose, number: int, count: float, cost: float
    ) -> "Population":
        """At least `count` scenarios, in blocks sized for a first visit at `cost` a scenario."""
        engine = session.engine
        blocks = math.ceil(count / max(min(engine.block, engine.unit // cost), 1))
        return cls(session, purpose, number, math.ceil(count / blocks), blocks)

    @property
    def count(self) -> int:
        return self.block * self.blocks

    def _job(
        self, visit: int, choice: Json | str, draws: int, columns: int = 0, part: int = 0
    ) -> str:
        outer = self.session.key(self.purpose, self.number)
        inner = self.session.key(self.purpose, self.number, visit + 1, part)
        fields = {"outer": outer, "inner": inner, "scenarios": self.block}
        return job("survey", {**fields, "choice": choice, "draws": draws, "columns": columns})

    def _answers(self, name: str, work: list[Work], columns: int) -> Answers:
        outputs = self.session.collect(name, work)
        table = np.concatenate(outputs).reshape(-1, 3 + columns)
        return Answers(
            table[:, 0], table[:, 1], table[:, 2], table[:, 3:], len(outputs) * self.block
        )

    def visit(
        self,
        name: str,
        draws: int,
        *,
        columns: int = 0,
        near: Json | None = None,
        share: float = 1.0,
    ) -> Answers:
        """Give `draws` to every scenario, or to the `share` or so that `near` picks."""
        text = self._job(0, {"near": near} if near else "all", draws, columns)
        size = math.ceil(share * self.block) * (3 + columns)
        work = Work(text, 0, self.blocks, self.block * (1 + share * draws), size)
        return self._answers(name, [work], columns)

    def revisit(self, name: str, visit: int, rows: Indices, draws: Indices) -> Answers:
        """Give each of the ascending `rows` its own number of fresh draws."""
        order = np.lexsort((rows // self.block, draws))
        blocks, counts = rows[order] // self.block, draws[order]
        cuts = np.flatnonzero((np.diff(blocks) != 0) | (np.diff(counts) != 0)) + 1
        work: list[Work] = []
        for group in np.split(order, cuts):
            block, count = int(rows[group[0]]) // self.block, int(draws[group[0]])
            rows_a_unit = max(self.session.engine.unit // count, 1)
            for start in range(0, len(group), rows_a_unit):
                part = (rows[group[start : start + rows_a_unit]] % self.block).astype(">u4")
                text = self._job(visit, {"rows": part.tobytes().hex()}, count, part=len(work))
                work.append(Work(text, block, block + 1, len(part) * count, 3 * len(part)))
        answers = self._answers(name, work, 0)
        back = np.argsort(order)
        return answers._replace(mean=answers.mean[back], scatter=answers.scatter[back])


def pool(bank: Array, rows: Indices, added: Indices, fresh: Answers) -> Array:
    """A bank's three rows (each scenario's draws, mean and scatter) after a revisit."""
    pooled, (draws, mean, _) = bank.copy(), bank[:, rows]
    gap, share = fresh.mean - mean, added / (draws + added)
    pooled[:, rows] += np.array([added, gap * share, fresh.scatter + gap**2 * draws * share])
    return pooled


def fingerprint(session: Session, alpha: float, given: int | None = None) -> Array:
    """A few sums that differ between models, also between those that differ only in the tail."""
    draws = 2 if session.engine.has_inner else 1
    if given:
        population = Population(session, Purpose.FINGERPRINT, 0, given, 1)
    else:
        population = Population.of(
            session, Purpose.FINGERPRINT, 0, max(20 / (1 - alpha), 256), draws
        )
    answers = population.visit("fingerprint/draws", draws)
    session.journal.forget("fingerprint")
    parts = np.array_split(np.array([answers.mean, np.sqrt(answers.scatter)]), 8, axis=1)
    return np.array([part.sum(axis=1) for part in parts])
