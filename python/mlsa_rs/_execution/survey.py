"""Surveys: the inner means of fresh scenarios, for a scheme's pilot and a model's fingerprint."""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mlsa_rs._execution.engine import Work, job
from mlsa_rs._execution.session import Purpose, Session
from mlsa_rs._types import Array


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
    engine, samples = session.engine, {}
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
