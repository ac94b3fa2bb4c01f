"""Reads `earlier=`, and gives a run's own valuations for a later one."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._estimator import fitting
from mlsa_rs._estimator.design.goal import Goal
from mlsa_rs._estimator.fitting import PriorFit
from mlsa_rs._estimator.scenarios.given import Given
from mlsa_rs._estimator.scenarios.sampled import Sampled
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.sample import Sample
from mlsa_rs._tables import batches, cells
from mlsa_rs._types import Array, Indices, Json

_MOST_SETS, _LEAST_VALUATIONS = 20, 10
#: A result keeps at most so many valuations, and so many numbers of their scenarios.
_MOST_KEPT, _MOST_NUMBERS = 2**16, 2**22
#: The scenarios that show what today's are like.
PLAIN = 4000


@dataclass(frozen=True)
class Earlier:
    sets: tuple[Valuations, ...]

    @classmethod
    def of(cls, earlier: Any) -> "Earlier":
        several = isinstance(earlier, list | tuple)
        sets = () if earlier is None else tuple(earlier) if several else (earlier,)
        for each in sets:
            if not isinstance(each, Valuations):
                raise TypeError(
                    "earlier must be Valuations, or a list of them, such as result.valuations or "
                    f"Valuations.read(path). Got {_checks.shown(each)}."
                )
            if len(each) < _LEAST_VALUATIONS:
                raise ValueError(
                    f"earlier has a set of {len(each)} valuations, and it takes at least "
                    f"{_LEAST_VALUATIONS} to teach the proxy."
                )
        if len(sets) > _MOST_SETS:
            raise ValueError(f"earlier has {len(sets)} sets, and may have at most {_MOST_SETS}.")
        return cls(sets)

    @property
    def sizes(self) -> list[int] | None:
        """What a checkpoint knows them by, beside their `samples`."""
        return [len(each) for each in self.sets] or None

    def samples(self) -> dict[str, Array]:
        signatures = [batches.signature(each.means) for each in self.sets]
        return {"earlier": np.concatenate(signatures)} if signatures else {}

    @property
    def salt(self) -> int:
        """Keeps today's paths apart from those of an earlier run with the same seed."""
        counts = [(len(each), int(each._looks.paths.sum())) for each in self.sets]
        return zlib.crc32(repr(counts).encode()) if counts else 0

    def warnings(self) -> list[str]:
        return [note for each in self.sets for note in each._notes]

    @property
    def settings(self) -> Json:
        sets = [{"valuations": len(it), "sha256": batches.digest(it.means)} for it in self.sets]
        return {"earlier": sets} if sets else {}

    def fitted(
        self, today: Callable[[], Array], titles: Sequence[str], goal: Goal
    ) -> tuple[tuple[PriorFit, ...], list[str]]:
        """The lessons for scenarios with factors like `today`'s, and the unused columns."""
        if not self.sets:
            return (), []
        every = today()
        fits = []
        unused = []
        tail = goal.tails[0]
        plain = every[:: len(every) // (5 * PLAIN) + 1, : every.shape[1] - goal.guided]
        for each in self.sets:
            factors, extra = _factors(each, plain, titles)
            has_paths = each.paths is not None
            fits.append(
                fitting.prior_fit(factors, each._looks, plain, titles, tail, paths_known=has_paths)
            )
            unused += [
                f"earlier: {name}" for name in extra + ["weights"] * (each.weights is not None)
            ]
        return tuple(fits), unused


def _factors(earlier: Valuations, plain: Array, titles: Sequence[str]) -> tuple[Array, list[str]]:
    """Its scenarios' factors in today's order, by name if both have names, and the names left."""
    table = earlier.scenarios
    own = batches.factors(table)
    names = batches.factor_names(table)
    if not plain.shape[1] or not own.shape[1]:
        raise ValueError(
            "earlier cannot be used: the scenarios have no factor for a proxy to read."
        )
    if not titles or not names or names[0] == "factor 0":
        kept = [
            at for at in range(own.shape[1]) if not (names and cells.names_scenarios(names[at]))
        ]
        varying = np.flatnonzero(np.ptp(plain, axis=0))
        for theirs in (range(own.shape[1]), kept):
            for ours in (np.arange(plain.shape[1]), varying):
                if len(theirs) == len(ours):
                    factors = np.repeat(plain[:1], len(own), axis=0)
                    factors[:, ours] = own[:, list(theirs)]
                    return factors, []
        raise ValueError(
            f"The scenarios of earlier have {own.shape[1]} factors, and today's have "
            f"{plain.shape[1]}. They must have the same columns."
        )
    places = {cells.tidy(name): at for at, name in enumerate(names)}
    places |= {name: at for at, name in enumerate(names)}
    factors = np.repeat(plain[:1], len(own), axis=0)
    left = set(range(len(names)))
    for at, title in enumerate(titles):
        place = places.get(title, places.get(cells.tidy(title)))
        left.discard(place)
        if not np.ptp(plain[:, at]) or (place is None and title in earlier._titles):
            continue
        if place is None:
            raise ValueError(
                f"The scenarios of earlier have no column {title!r}, which today's have. "
                f"Theirs are {', '.join(map(repr, names[:12]))}."
            )
        factors[:, at] = own[:, place]
    return factors, [names[at] for at in sorted(left) if not cells.names_scenarios(names[at])]


def described(fitted: Sequence[PriorFit], sample: Sample | None) -> list[str]:
    """How well each set of earlier valuations fits this run's."""
    remarks = []
    for at, prior in enumerate(fitted if sample is not None and len(sample) > 2 else ()):
        assert sample is not None
        intercept, slope, share = fitting.agreement(prior, sample)
        which = f" of set {at + 1}" * (len(fitted) > 1)
        remarks.append(
            f"A proxy fitted to {prior.size:,} earlier valuations{which} explains {share:.0%} of "
            f"the variance of today's losses. Today's loss is about {intercept:.3g} "
            f"{'-' if slope < 0 else '+'} {abs(slope):.3g} times the earlier one. That narrows the "
            "intervals only as far as this run could not have learned the same by itself."
            + " Are the earlier ones values, where losses were meant?"
            * (slope < 0 and share > 0.5)
        )
    return remarks


def _deepest(paths: Array, width: int) -> Indices:
    most = max(min(_MOST_KEPT, _MOST_NUMBERS // max(width, 1)), 1)
    return np.sort(np.argsort(-paths, kind="stable")[: min(most, np.count_nonzero(paths))])


def of_run(state: State, scenarios: Given | Sampled, variant: int) -> Valuations | None:
    """What a run has valued, or of that the scenarios with the most paths."""
    if state.census is not None and isinstance(scenarios, Given):
        ids = kept = _deepest((looks := state.census.looks).paths, scenarios.width)
        origin = 0.0
        unit = 1.0
        factors = None
        drawn = {}
    elif state.sample is not None:
        sample, (row, _, looks) = state.sample, state.sample.scenarios
        kept = _deepest(looks.paths * (sample.intensity[row] > 0), scenarios.width)
        origin, unit = (sample.origin, sample.unit)
        ids = sample.ids[row[kept]]
        factors = sample.factors[row[kept]]
        drawn = sample.drawn_by_round
    else:
        return None
    if not len(ids):
        return None
    looks = looks.part(kept)
    batch = batches.of_variant(scenarios.valued(ids, drawn, factors), variant)
    # One line does not show its own noise, so it gets the others'.
    usual = looks.squares.sum() / max(looks.freedom.sum(), 1)
    errors = np.sqrt(np.where(looks.lines > 1, looks.payoff_var, usual) / looks.paths)
    return Valuations._of_run(batch, origin + unit * looks.mean, looks.paths, unit * errors)
