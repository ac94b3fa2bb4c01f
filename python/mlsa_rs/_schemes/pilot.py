"""The draws of `tune`'s pilot: a sample of scenarios, and a close look at a few near the VaR."""

import dataclasses
import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mlsa_rs._inference.agreement import move_together
from mlsa_rs._runtime.engine import Engine
from mlsa_rs._runtime.session import Population, Purpose, Session
from mlsa_rs._schemes.constants import PARTS, Constants, near_var
from mlsa_rs._tables import batches
from mlsa_rs._types import Array

#: The scenarios that get a close look.
PROBED = 48
#: They are picked among the first scenarios of the sample, so many that this many are in the tail.
_KEPT_TAIL = 100
#: The stream of the close look is this far from its stage's.
_PROBE_STREAM = 1 << 16
#: A lattice is looked for in so many scenarios. Its step is above these shares of the largest mean,
#: and of the widest range within a scenario.
_LATTICE_ROWS, _ROUNDING, _FINEST = 4096, 1e-9, 1e-3


def _means(
    key: Sequence[int], index: int, batch: Any, count: int, parts: int, draws: int, engine: Engine
) -> Array:
    """A column for each part. Each has a call of its own, and its paths are not paired."""
    plain = dataclasses.replace(engine, mirrored=False)
    rows = np.arange(count)
    calls = range(index * parts, (index + 1) * parts)
    return np.column_stack([plain.means(key, call, batch, rows, draws // parts) for call in calls])


def _block(
    keys: Sequence[Sequence[int]], index: int, count: int, draws: int, keep: bool, engine: Engine
) -> tuple[Array, Any]:
    batch = engine.draw(keys[0], index, count)[0]
    return _means(keys[1], index, batch, count, PARTS, draws, engine), batch if keep else None


def _step(means: Array) -> float:
    """The step between the values of noisy `means`, if they lie on a lattice. Or else zero."""
    some = means[:_LATTICE_ROWS]
    noise = float(np.ptp(some, axis=1).max())
    gaps = np.diff(np.sort(some, axis=None))
    gaps = gaps[gaps > _ROUNDING * np.abs(some).max()]
    step = float(gaps.min(initial=math.inf))
    return step if _FINEST * noise < step <= noise else 0.0


class Pilot:
    """One stage of the pilot: about `count` scenarios, each with so many inner `draws`."""

    def __init__(self, session: Session, stage: int, alpha: float, count: int, draws: int) -> None:
        self._session, self._stage = session, stage
        # A part is a call, so a block is sized for the draws of one part.
        blocks = Population.of(session, Purpose.PILOT, count, draws / PARTS + 1)
        kept = math.ceil(_KEPT_TAIL / min(alpha, 1 - alpha) / blocks.block)
        keys = [session.key(Purpose.PILOT, stage, visit) for visit in (0, 1)]
        tasks = [
            partial(_block, keys, index, blocks.block, draws, index < kept)
            for index in range(blocks.blocks)
        ]
        parts, drawn = zip(*session.run(tasks), strict=True)
        self._kept = drawn[:kept]
        self._block = blocks.block
        means = np.concatenate(parts)
        step = _step(means)
        if step:
            # As in a run, each mean is spread evenly over its step.
            means += step * (np.random.default_rng(keys[1]).random(means.shape) - 0.5)
        self.lattice = step * draws / PARTS
        self.constants = Constants(means, draws, alpha)
        self.cost = blocks.block * blocks.blocks * (draws + 1)

    @property
    def shares_paths(self) -> bool:
        """Whether the scenarios of the first call of each part are high or low all at once."""
        engine = self._session.engine
        rows = min((engine.call_size or 0) * PARTS // self.constants.draws, self._block)
        return rows > 1 and move_together(self.constants.parts[:rows])

    def probe(self, draws: int) -> Array:
        """Two means of `draws` / 2 payoffs for each of `PROBED` scenarios near the VaR, in rows."""
        means = self.constants.means[: len(self._kept) * self._block]
        low, high = near_var(means, self.constants.alpha)
        picks = np.flatnonzero((low <= means) & (means <= high))[:PROBED]
        key = self._session.key(Purpose.PILOT, self._stage + _PROBE_STREAM)
        tasks = []
        for pick in picks.tolist():
            block, row = divmod(pick, self._block)
            scenario = batches.take(self._kept[block], np.array([row]))
            tasks.append(partial(_means, key, pick, scenario, 1, 2, draws))
        return np.concatenate(list(self._session.run(tasks)))
