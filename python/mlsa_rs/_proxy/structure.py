"""The scenarios' own structure: codes, paths and like columns, and the axes that they suggest.

It is read from a plain sample, with no loss. It is only offered to the fit, so a wrong guess costs
little.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlsa_rs._proxy.basis import Node, extended
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._types import Array

#: A column with at most so many values is a code, if each comes this often on average.
MOST_CODES, _REPEATS = 40, 4
#: Whole numbers from here on are names. Text is turned into such numbers.
NAMES = 2.0**40
#: The least steps of a path, and the least correlation of its neighbouring levels.
LEAST_STEPS, _NEIGHBOURS = 6, 0.6
#: With more columns than this, the levels of a path must stand side by side.
_MOST_UNORDERED = 2500
#: Like columns have spreads within this factor of the next one's. Neighbouring levels, the second.
_ALIKE, _NEXT_LEVEL = 1.15, 1.7
#: The most paths, groups of like columns and codes that get axes of their own.
_MOST_PATHS, _MOST_GROUPS, _MOST_CODED = 6, 4, 6
#: The most steps of a path of returns whose columns have no names to say so, and of a drawdown.
_LONGEST_GUESS, _LONGEST_DRAWDOWN = 130, 130
#: Principal components count if they have this many times the variance of one column.
_COMPONENTS, _COMPONENT_SIZE = 3, 2.5
#: So many scenarios are enough to find the principal components that matter.
_COMPONENT_ROWS = 300
#: A component's variance must be so many times the largest that chance gives (Marchenko-Pastur).
_BEYOND_CHANCE = 1.5
#: Columns in a row may be a path's returns if neighbours are correlated by less than this.
_UNRELATED = 0.1
#: A column's neighbours on a path are among so many that are most correlated with it.
_MOST_LINKS = 6


def is_code(values: Array) -> bool:
    most = min(MOST_CODES, len(values) // _REPEATS)
    return len(np.unique(values[: 2 * MOST_CODES])) <= most and 1 < len(np.unique(values)) <= most


def are_names(values: Array) -> bool:
    return bool(values.min() >= NAMES and (values == np.rint(values)).all())


def by_name(titles: Sequence[str], columns: Sequence[int]) -> list[list[int]]:
    """The paths that `read_scenarios` has named, as Equity[1], Equity[2] and so on."""
    found: dict[str, list[int]] = {}
    for at in (each for each in columns if each < len(titles) and titles[each].endswith("]")):
        found.setdefault(titles[at].rpartition("[")[0], []).append(at)
    return [path for stem, path in found.items() if stem and len(path) >= LEAST_STEPS]


def _links(z: Array) -> list[tuple[float, int, int]]:
    """Pairs of rows that could be neighbours, the most closely correlated first."""
    unit = z - z.mean(axis=1, keepdims=True)
    unit /= np.linalg.norm(unit, axis=1, keepdims=True)
    if len(z) > _MOST_UNORDERED:
        sizes = np.einsum("ij,ij->i", unit[1:], unit[:-1]).tolist()
        return sorted(((it, at, at + 1) for at, it in enumerate(sizes)), reverse=True)
    sizes = unit @ unit.T - 2 * np.eye(len(z))
    closest_first = np.argpartition(-sizes, min(_MOST_LINKS, len(z) - 1), axis=1)
    nearest = closest_first[:, :_MOST_LINKS].tolist()
    pairs = {(min(one, two), max(one, two)) for one, some in enumerate(nearest) for two in some}
    return sorted(((float(sizes[pair]), *pair) for pair in pairs), reverse=True)


def _forward(chain: list[int], spread: Array) -> list[list[int]]:
    """A path spreads out with time. Two of them may have been joined at their ends."""
    sizes = spread[chain]
    for turn in (int(sizes.argmin()), int(sizes.argmax())):
        if min(abs(math.log(sizes[end] / sizes[turn])) for end in (0, -1)) > math.log(_NEXT_LEVEL):
            return [*_forward(chain[:turn], spread), *_forward(chain[turn:], spread)]
    ratio = sizes[-1] / sizes[0]
    backward = chain[0] > chain[-1] if 1 / _ALIKE < ratio < _ALIKE else ratio < 1
    return [chain[::-1] if backward else chain]


def chains(z: Array, centre: Array, spread: Array) -> list[list[int]]:
    """Rows that are the levels of a path, in order of time: each is most like its neighbours."""
    if len(z) < LEAST_STEPS:
        return []
    ends = {at: [at] for at in range(len(z))}
    for size, one, two in itertools.takewhile(lambda link: link[0] > _NEIGHBOURS, _links(z)):
        low, high = sorted(spread[[one, two]])
        near = high < _NEXT_LEVEL * low and abs(centre[one] - centre[two]) < 2 * high
        if near and size < 1 - 1e-12 and one in ends and ends[one] is not ends.get(two, ends[one]):
            left, right = ends.pop(one), ends.pop(two)
            chain = (left if left[-1] == one else left[::-1]) + (
                right if right[0] == two else right[::-1]
            )
            ends[chain[0]] = ends[chain[-1]] = chain
    found = (chain for end, chain in ends.items() if end == chain[0] and len(chain) >= LEAST_STEPS)
    paths = [
        path for chain in found for path in _forward(chain, spread) if len(path) >= LEAST_STEPS
    ]
    # Columns that all move together are as close at the ends as side by side.
    return [it for it in paths if np.var(z[it[0]] - z[it[-1]]) > 2 * np.var(z[it[1:]] - z[it[:-1]])]


def alike(centre: Array, spread: Array) -> list[list[int]]:
    """Groups of columns that have much the same centre and spread."""
    order = np.argsort(spread, kind="stable")
    groups = np.split(order, np.flatnonzero(spread[order][1:] > _ALIKE * spread[order][:-1]) + 1)
    found = []
    for group in (each[np.argsort(centre[each], kind="stable")] for each in groups if len(each)):
        cuts = np.flatnonzero(np.diff(centre[group]) > spread[group].mean()) + 1
        found += [sorted(each.tolist()) for each in np.split(group, cuts)]
    return sorted((each for each in found if len(each) > 1), key=len, reverse=True)


class Path(NamedTuple):
    """Axes in order of time: the levels on one scale, and the steps between them."""

    levels: list[int]
    steps: list[int]


@dataclass
class Structure:
    """Axes are numbered through the factors, and then through the `nodes`."""

    #: The factors that are numbers of their own, and the relative spread of each.
    live: list[int]
    spreads: Array
    #: The factors that are proxies of the loss already.
    guides: Sequence[int]
    nodes: list[Node] = field(default_factory=list)
    #: Axes that may matter as a factor does, and pairs of them that may matter together.
    summaries: list[int] = field(default_factory=list)
    pairs: list[tuple[int, int]] = field(default_factory=list)
    paths: list[Path] = field(default_factory=list)
    #: For each code, an axis for each of its values. It is 0 there, and at least 1 away elsewhere.
    codes: list[list[int]] = field(default_factory=list)
    #: For a fit to a plain sample, the probabilities of the tails at which it needs knots.
    tails: Sequence[float] = ()


class _Builder:
    def __init__(self, found: Structure, z: Array, axes: Axes) -> None:
        self.found = found
        self.rows = list(z)
        self.axes = axes

    def add(self, node: Node) -> int:
        inputs = np.array([self.rows[at] for at in node.inputs])
        own = node._replace(inputs=tuple(range(len(inputs))))
        self.rows.append(extended(inputs, [own])[-1].copy())
        self.found.nodes.append(node)
        return len(self.rows) - 1

    def summary(self, node: Node) -> int:
        values = self.rows[at := self.add(node)]
        centre = float(values.mean())
        spread = float(values.std()) or 1.0
        self.rows[at] = (values - centre) / spread
        self.found.nodes[-1] = node.standardised(centre, spread)
        self.found.summaries.append(at)
        return at

    def on_one_scale(self, group: Sequence[int]) -> list[int]:
        """The columns in the unit of the last one."""
        centre, spread = (each[list(group)] for each in self.axes)
        sizes = zip(
            group,
            (spread / spread[-1]).tolist(),
            ((centre - centre[-1]) / spread[-1]).tolist(),
            strict=True,
        )
        return [self.add(Node((at,), (gain,), offset=shift)) for at, gain, shift in sizes]

    def extreme(self, group: Sequence[int], sign: float) -> Node:
        return Node(tuple(group), (sign,) * len(group), largest=True, gain=sign)

    def extremes(self, group: Sequence[int]) -> tuple[int, int]:
        """The largest and the least."""
        return self.summary(self.extreme(group, 1.0)), self.summary(self.extreme(group, -1.0))

    def path(self, levels: list[int]) -> None:
        count = len(levels)
        size = float(np.diff([self.rows[at] for at in levels], axis=0).std(axis=1).mean()) or 1.0
        steps = [self.add(Node(pair, (-1 / size, 1 / size))) for pair in itertools.pairwise(levels)]
        self.found.paths.append(Path(levels, steps))
        last = self.summary(Node((levels[-1],), (1.0,)))
        mean = self.summary(Node(tuple(levels), (1 / count,) * count))
        self.found.pairs += [(last, each) for each in (mean, *self.extremes(levels))]
        # The last fall from the peak, and the last rise from the trough.
        for sign in (1.0, -1.0):
            peak = self.add(self.extreme(levels, sign))
            self.summary(Node((peak, levels[-1]), (sign, -sign)))
        if count <= _LONGEST_DRAWDOWN:
            # The largest drawdown.
            peak = levels[0]
            falls = []
            for level in levels[1:]:
                peak = self.add(self.extreme([peak, level], 1.0))
                falls.append(self.add(Node((peak, level), (1.0, -1.0))))
            self.summary(self.extreme(falls, 1.0))

    def path_of_returns(self, group: list[int]) -> None:
        spread = self.axes.spread[group]
        gains = (spread / np.linalg.norm(spread)).tolist()
        levels = [self.add(Node((group[0],), (gains[0],)))]
        for at, gain in zip(group[1:], gains[1:], strict=True):
            levels.append(self.add(Node((levels[-1], at), (1.0, gain))))
        self.path(levels)

    def code(self, column: int) -> None:
        values = np.unique(self.rows[column])
        gaps = np.minimum(np.diff(values, prepend=-np.inf), np.diff(values, append=np.inf)) / 2
        nodes = (
            Node((column,), (1.0,)).standardised(*it)
            for it in zip(values.tolist(), gaps.tolist(), strict=True)
        )
        self.found.codes.append([self.add(node) for node in nodes])

    def components(self, live: list[int]) -> None:
        z = np.array([self.rows[at][:_COMPONENT_ROWS] for at in live])
        z -= z.mean(axis=1, keepdims=True)
        sizes, vectors = np.linalg.eigh(z @ z.T if len(z) <= z.shape[1] else z.T @ z)
        chance = (1 + (len(z) / z.shape[1]) ** 0.5) ** 2
        for rank in range(1, min(_COMPONENTS, len(sizes)) + 1):
            if sizes[-rank] / z.shape[1] > max(_COMPONENT_SIZE, _BEYOND_CHANCE * chance):
                weights = vectors[:, -rank] if len(z) <= z.shape[1] else z @ vectors[:, -rank]
                weights *= np.sign(weights[np.abs(weights).argmax()])
                self.summary(Node(tuple(live), tuple(weights.tolist())))


def _paths(build: _Builder, z: Array, numbers: list[int], titles: Sequence[str]) -> list[int]:
    """Add the paths among the columns of `numbers`, and give the columns that are not levels."""
    centre, spread = build.axes
    named = by_name(titles, numbers)
    walks = [it for it in named if np.corrcoef(z[it[-2]], z[it[-1]])[0, 1] > 0.5]
    free = sorted({*numbers} - {at for path in named for at in path})
    walks += [[free[at] for at in it] for it in chains(z[free], centre[free], spread[free])]
    for path in sorted(walks, key=len, reverse=True)[:_MOST_PATHS]:
        build.path(build.on_one_scale(path))
    free = sorted({*free} - {at for path in walks for at in path})
    groups = ([free[at] for at in group] for group in alike(centre[free], spread[free]))
    guessed = [
        it
        for it in groups
        if LEAST_STEPS <= len(it) <= _LONGEST_GUESS and np.mean(z[it[1:]] * z[it[:-1]]) < _UNRELATED
    ]
    for path in [*(it for it in named if it not in walks), *guessed][
        : max(_MOST_PATHS - len(walks), 0)
    ]:
        build.path_of_returns(path)
    return free


def of_guides(axes: Axes, guides: int) -> Structure:
    """That of a fit which reads only so many of the last factors. They are proxies."""
    return Structure([], axes.spread, range(len(axes.centre) - guides, len(axes.centre)))


def structure_of(factors: Array, axes: Axes, titles: Sequence[str], guides: int = 0) -> Structure:
    """That of a fit which reads all factors, from the `factors` of a plain sample."""
    found = of_guides(axes, guides)
    count = factors.shape[1] - guides
    z = ((np.clip(factors, -1e30, 1e30) - axes.centre) / axes.spread).T
    varying = np.flatnonzero(np.ptp(z[:count], axis=1) > 1e-9).tolist()
    named = {at for at in varying if are_names(factors[:, at])}
    coded = [at for at in varying if is_code(z[at])] if count > 1 or named else []
    found.live = [at for at in range(count) if at not in named]
    build = _Builder(found, z, axes)
    numbers = sorted({*varying} - named - {*coded})
    for column in sorted(coded, key=lambda at: (at not in named, -len(np.unique(z[at]))))[
        :_MOST_CODED
    ]:
        build.code(column)
    if len(numbers) < 2:
        return found
    free = _paths(build, z, numbers, titles)
    groups = [[free[at] for at in it] for it in alike(axes.centre[free], axes.spread[free])]
    for group in groups[:_MOST_GROUPS]:
        found.pairs.append(build.extremes(build.on_one_scale(group)))
    if len(free) > 1 and groups != [free]:
        build.extremes(free)
        if np.ptp(axes.centre[free]) < 2 * axes.spread[free].max():
            build.extremes(build.on_one_scale(free))
    build.components(numbers)
    return found
