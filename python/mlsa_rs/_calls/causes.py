"""What a result keeps of its scenarios, and from that its drivers and its critical scenario."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from mlsa_rs import _checks
from mlsa_rs._calls.proxy import Function, Inputs, Proxy
from mlsa_rs._errors import MlsaError, warn_of_input
from mlsa_rs._estimator import fitting
from mlsa_rs._estimator.record import units_for
from mlsa_rs._inference.sample import Looks
from mlsa_rs._proxy import shapley
from mlsa_rs._proxy.proxy import Axes, Folded, PriorProxy
from mlsa_rs._proxy.structure import MOST_CODES, NAMES
from mlsa_rs._results.drivers import Drivers
from mlsa_rs._runtime.threads import own_threads
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Indices

#: A result keeps about so many numbers of the tail's scenarios, and as many of the others. That is
#: within these numbers of scenarios.
_KEPT_NUMBERS, _LEAST_KEPT, _MOST_KEPT = 2**19, 500, 4000
#: Scenarios near the VaR are weighed by a normal kernel in the log odds of a larger loss. This is
#: its standard deviation, and how many of those it reaches.
_WIDTH, _REACH = 0.6, 2.5
#: The numbers that the proxy reads for a split, and the fewest scenarios that it is made of.
_WORK, _LEAST_SCENARIOS = 2**25, 50
#: The critical scenario stands for the tail if its loss is within this share of the way from the
#: mean loss to the VaR.
_MOST_MISS = 0.25
_STEP = re.compile(r"(?<=.)\[[^\]]*\]$")


class Population(NamedTuple):
    """Scenarios that stand for all, the worst first."""

    #: Each one's place among those that they were taken from.
    rows: Indices
    masses: Array
    #: The chance of a larger loss than each one's.
    beyond: Array

    @property
    def shares(self) -> Array:
        return np.asarray(self.masses / self.masses.sum())

    @classmethod
    def of(cls, losses: Array, masses: Array, tail: float, width: int) -> "Population":
        """A part of them, with half of its scenarios near the `tail`, if there are that many."""
        order = np.argsort(-losses, kind="stable")
        order = order[masses[order] > 0]
        every = masses[order]
        beyond = np.minimum(np.cumsum(every) - every / 2, 1 - 1e-12)
        near = max(int(logit(beyond).searchsorted(logit(tail) + _WIDTH * _REACH)), 1)
        most = min(max(_KEPT_NUMBERS // max(width, 1), _LEAST_KEPT), _MOST_KEPT)
        steps = [-(-count // most) or 1 for count in (near, len(order) - near)]
        firsts = np.append(np.arange(0, near, steps[0]), np.arange(near, len(order), steps[1]))
        ends = np.append(firsts[1:], len(order))
        # Each stands for its neighbours in loss.
        kept = (firsts + ends) // 2
        return cls(order[kept], np.add.reduceat(every, firsts), beyond[kept])


def typical(factors: Array, weights: Array, codes: Iterable[int]) -> Array:
    """The weighted mean of each factor. Of the columns of `codes`, the most common value."""
    found = np.asarray(weights @ factors / weights.sum())
    for at in codes:
        values, places = np.unique(factors[:, at], return_inverse=True)
        found[at] = values[np.bincount(places, weights).argmax()]
    return found


def names_among(factors: Array) -> list[int]:
    """The columns whose numbers are names, as those of texts are."""
    first = factors[0]
    return [
        at
        for at in np.flatnonzero(first >= NAMES).tolist()
        if first[at] < 2 * NAMES and first[at] % 1 == 0
    ]


@dataclass(frozen=True, eq=False)
class Causes:
    inputs: Inputs
    population: Population
    #: The population's factors, and the run's best guess at their losses.
    factors: Array
    losses: Array
    mean_scenario: Array
    #: The run's own proxy, if that reads these factors alone. Or else what a new fit may build on.
    own: Function | None
    prior_proxies: tuple[PriorProxy, ...]

    @cached_property
    def _function(self) -> Function:
        """Where the run's proxy reads more than the factors, one that is fitted to its losses."""
        if self.own:
            return self.own
        origin, unit = units_for(self.losses)
        count = len(self.losses)
        rng = np.random.default_rng(0)
        plain = self.factors[rng.choice(count, fitting.MOST_PLAIN, p=self.population.shares)]
        looks = Looks.of_lines((self.losses - origin) / unit, np.ones(count))
        with own_threads():
            setting = fitting.Setting.of(
                plain, Axes.of(plain), self.inputs.names, False, self.prior_proxies
            )
            folds: Folded = fitting.fitted(setting, np.arange(count), self.factors, looks, 1).proxy
        return Function(folds, origin, unit)

    def function(self) -> Function:
        return self._function

    @property
    def proxy(self) -> Proxy:
        return Proxy(self.inputs, self.own.itself if self.own else self.function)

    def _near(self, alpha: float, rows: Indices) -> tuple[Array, Array]:
        """Weights of the `rows` near the VaR, and the same tilted so that their mean loss is it."""
        gaps = (logit(self.population.beyond[rows]) - logit(1 - alpha)) / _WIDTH
        kernel = self.population.masses[rows] * np.exp(-(gaps**2 - (gaps**2).min()) / 2)
        kernel /= kernel.sum()
        losses = self.losses[rows]
        at_level = np.interp(0, gaps, losses)
        mean = kernel @ losses
        variance = kernel @ (losses - mean) ** 2
        # A line through the losses is trusted no further than their own spread.
        shift = np.clip(at_level - mean, -np.sqrt(variance), np.sqrt(variance))
        return kernel, kernel * (1 + shift * (losses - mean) / (variance or 1))

    def _rows(self, alpha: float, most: int) -> Indices:
        """Up to so many of the scenarios in the tail and near the VaR."""
        edge = logit(self.population.beyond).searchsorted(logit(1 - alpha) + _WIDTH * _REACH)
        count = max(int(edge), 1)
        return np.arange(0, count, -(-count // most))

    def _groups(self, groups: Any) -> tuple[list[str], Indices]:
        """The groups' names, and each factor's group. A path's columns are one unless told."""
        names = list(self.inputs.names)
        own = {name: _STEP.sub("", name) for name in names}
        if groups is not None and not isinstance(groups, Mapping):
            raise TypeError(
                f"groups must be a dict of lists of factors, got {_checks.shown(groups)}."
            )
        told: dict[str, str] = {}
        for group, members in (groups or {}).items():
            for member in [members] if isinstance(members, str | int) else members:
                if isinstance(member, int | np.integer) and 0 <= member < len(names):
                    found = [names[member]]
                else:
                    found = [it for it in names if member in (it, own[it])]
                if not found:
                    raise ValueError(
                        f"groups has {member!r}, which is no factor. The factors are "
                        f"{_checks.shown(list(dict.fromkeys(own.values())))}."
                    )
                if twice := [it for it in found if told.setdefault(it, str(group)) != str(group)]:
                    raise ValueError(
                        f"{twice[0]!r} is in two groups, {told[twice[0]]!r} and {group!r}."
                    )
        if clash := set(told.values()) & {own[it] for it in names if it not in told}:
            raise ValueError(
                f"The group {min(clash)!r} has the name of a factor that is not in it."
            )
        labels = {it: told.get(it, own[it]) for it in names if it not in self.inputs.identifiers}
        listed = list(dict.fromkeys([*told.values(), *labels.values()]))
        places = {name: at for at, name in enumerate(listed)}
        return listed, np.array([places.get(labels.get(it, ""), 0) for it in names])

    def _base(self, base: Any) -> Array:
        """A factor that the user's scenario does not name keeps its mean."""
        if base is None:
            return self.mean_scenario
        is_named = isinstance(base, Mapping) or hasattr(base, "index") or hasattr(base, "columns")
        is_named &= not isinstance(base, list | tuple)
        columns = self.inputs.by_name(base if is_named else np.reshape(base, (1, -1)))
        if isinstance(base, Mapping) and (
            unknown := [it for it in columns if it not in self.inputs.names]
        ):
            raise ValueError(f"base has {unknown[0]!r}, which is no factor.")
        if any(len(values) != 1 or not np.isfinite(values[0]) for values in columns.values()):
            raise ValueError("base must be one scenario, with no missing number.")
        columns |= dict.fromkeys(self.inputs.identifiers, np.zeros(1))
        pairs = zip(self.inputs.names, self.mean_scenario, strict=True)
        point = np.array([columns[name][0] if name in columns else mean for name, mean in pairs])
        self.inputs.warn_outside(point[None])
        return point

    def _refuse_no_factor(self) -> None:
        if not self.proxy.factors:
            raise MlsaError("The scenarios have no factor that the proxy reads.")

    def drivers(
        self, alpha: float, var_es: Sequence[float], trusted: bool, groups: Any, base: Any
    ) -> Drivers:
        self._refuse_no_factor()
        names, group_of = self._groups(groups)
        point = self._base(base)
        each = shapley.points_a_scenario(len(names)) * len(point)
        rows = self._rows(alpha, max(_WORK // each, _LEAST_SCENARIOS))
        masses = self.population.masses[rows]
        beyond = self.population.beyond[rows]
        # The scenario that lies across the VaR counts in part.
        in_tail = masses * np.clip((1 - alpha - beyond) / masses + 0.5, 0, 1)
        in_tail[0] = in_tail[0] or 1
        function = self._function
        with own_threads():
            values = shapley.shapley_values(function, self.factors[rows], point, group_of)
        shares = np.array([self._near(alpha, rows)[1], in_tail / in_tail.sum()]) @ values
        shares = np.column_stack([shares, np.full(2, function(point[None])[0])])
        var, es = np.column_stack([shares, np.array(var_es) - shares.sum(axis=1)])
        return Drivers((*names, "base", "unexplained"), var, es, alpha, trusted)

    def critical_scenario(self, alpha: float) -> dict[str, Any]:
        self._refuse_no_factor()
        rows = self._rows(alpha, len(self.losses))
        kernel, tilted = self._near(alpha, rows)
        factors = self.factors[rows]
        whole = np.flatnonzero((self.factors % 1 == 0).all(axis=0)).tolist()
        codes = [at for at in whole if len(np.unique(self.factors[:, at])) <= MOST_CODES]
        codes = sorted({*codes, *names_among(factors)})
        point = typical(factors, tilted, ())
        point[codes] = typical(factors, kernel, codes)[codes]
        function = self._function
        near, there = tilted @ function(factors), function(point[None])[0]
        if abs(there - near) > _MOST_MISS * abs(near - self.population.shares @ self.losses):
            warn_of_input(
                f"In the critical scenario the proxy's loss is {there:.4g}, and near the VaR it is "
                f"{near:.4g}. So the tail has several causes, or lies on two sides, and its mean "
                "scenario does not stand for it. Look at drivers() instead."
            )
        found: dict[str, Any] = dict(zip(self.inputs.names, point.tolist(), strict=True))
        for name, texts in self.inputs.texts.items():
            meanings = zip(batches.codes(np.array(texts, object)).tolist(), texts, strict=True)
            found[name] = dict(meanings).get(found[name])
        return {name: found[name] for name in self.proxy.factors}
