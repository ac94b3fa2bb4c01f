"""From the sample to the proxy, its law, and the working model at each level."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from mlsa_rs._estimator import record
from mlsa_rs._estimator.design import race
from mlsa_rs._estimator.design.goal import Goal, Settings
from mlsa_rs._estimator.design.request import Request
from mlsa_rs._estimator.design.schedule import Aim, aim_of
from mlsa_rs._estimator.fitting import MOST_PLAIN, PriorFit, Setting, fitted
from mlsa_rs._estimator.scenarios.source import Focus, LeftOut, Source
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import threshold
from mlsa_rs._inference.answer import Estimate, estimate_of
from mlsa_rs._inference.level import LevelSample
from mlsa_rs._inference.sample import Sample, pick_weights, units_of
from mlsa_rs._inference.working import Noise, Working, fit_noise, fit_working, tail_weights
from mlsa_rs._proxy.basis import Product, Shape
from mlsa_rs._proxy.fit import Fit, fit
from mlsa_rs._proxy.proxy import Axes, Folded, PriorProxy, Proxy, Sketch, with_prior_proxies
from mlsa_rs._stats.intervals import Uncertainty
from mlsa_rs._stats.law import Law
from mlsa_rs._stats.order import pool_variance
from mlsa_rs._types import Array

#: The folds of a proxy that an interval rests on.
FOLDS = 3
#: The fewest scenarios in which the factors' structure is sought.
_LEAST_PLAIN = 60
#: The most numbers in the scenarios of the picks that a run holds.
_MOST_NUMBERS = 2**22
#: A run may hold so many picks for each given scenario, as each round can pick it again.
_PICKS_A_GIVEN = 8


@dataclass(frozen=True, eq=False)
class Analysis:
    sample: Sample
    #: The proxy's loss at each pick, predicted without that scenario.
    proxy_value: Array
    #: The proxy's law, and the variance of one payoff along it.
    pool: Law
    noise: Noise
    tails: list[float]
    #: The bandwidths that the latest follow-ups were sized for.
    bandwidths: Array | None
    #: The fit, with one entry a scenario.
    fit: Fit
    #: The thresholds in the loss's own unit, and the least tail at which one is served.
    thresholds: Sequence[float] = ()
    least_tail: float = 0.0

    @property
    def proxy(self) -> Folded:
        return self.fit.proxy

    @property
    def left_out(self) -> LeftOut:
        return LeftOut(self.sample.ids, self.proxy_value)

    @property
    def fit_vars(self) -> Array:
        return self.fit.variances[self.sample.scenarios.place]

    def _model(self, tail: float) -> Working:
        sample, rows = self.sample, self.sample.weighed
        weights = tail_weights(sample, rows, self.proxy_value, self.pool, tail)
        units = units_of(sample, rows, self.proxy_value, weights)
        return fit_working(units, self.fit_vars, self.pool, self.noise, tail)

    @cached_property
    def models(self) -> list[Working]:
        """Those that the design follows, at each level and then at each threshold.

        They have all of the pool's tail, so picks go there.
        """
        models = list(map(self._model, self.tails))
        for loss in self.thresholds:
            x = (loss - self.sample.origin) / self.sample.unit
            model = models[0]
            # The level of x depends on the misfit, which is measured at that level.
            for _ in range(2):
                model = self._model(
                    threshold.tail_at(self.pool, model.misfit_sd, x, self.least_tail)
                )
            models.append(model)
        return models

    def _evidence(self, at: int, tail: float) -> LevelSample:
        width = np.inf if self.bandwidths is None else float(self.bandwidths[at])
        facts = self.sample, self.proxy_value, self.fit_vars, self.pool, self.noise
        return LevelSample(*facts, tail, width)

    @cached_property
    def evidence(self) -> list[LevelSample]:
        """That of each level."""
        return [self._evidence(*it) for it in enumerate(self.tails)]

    def at_thresholds(self, confidence_level: float) -> list[Estimate]:
        return [
            threshold.estimate_of(
                self._evidence(at, self.models[at].tail),
                loss,
                self.least_tail,
                confidence_level,
                estimate_of,
            )
            for at, loss in enumerate(self.thresholds, len(self.tails))
        ]


def rough_law(sample: Sample, values: Array) -> Law:
    """The law of a function with these `values` at the picks, from the picks alone."""
    rows = sample.weighed
    return Law.of_points(values[rows], pick_weights(sample, rows, np.zeros(len(rows))))


def tails_of(rough: Law, sample: Sample, goal: Goal, size: int | None) -> list[float]:
    """Those of the levels, and those that a `rough` law has beyond the thresholds."""
    least = threshold.thinnest(goal.tails[-1], size)
    losses = ((it - sample.origin) / sample.unit for it in goal.thresholds)
    return goal.tails + [threshold.tail_at(rough, 0.0, it, least) for it in losses]


def _setting(
    sample: Sample,
    axes: Axes,
    titles: Sequence[str],
    goal: Goal,
    prior_proxies: tuple[PriorProxy, ...],
) -> Setting:
    """From the first round, whose picks ignore the loss."""
    first = sample.round == sample.round.min()
    plain = sample.factors[first] if first.sum() > _LEAST_PLAIN else sample.factors
    return Setting.of(plain[:MOST_PLAIN], axes, titles, goal.guided, prior_proxies)


def crossed_values(
    sample: Sample, axes: Axes, goal: Goal, prior_proxies: tuple[PriorProxy, ...]
) -> Array:
    """Each half of the picks by a plain fit to the other half, less the mean of those guesses.

    A guess that only leaves its own pick out still ranks the picks of a flat fit by their noise.
    """
    proxy_value = np.zeros(len(sample))
    halves = (sample.part(slice(at, None, 2)) for at in (1, 0))
    setting = _setting(sample, axes, (), goal, prior_proxies)
    for at, other in enumerate(halves if len(sample) > 1 else ()):
        data = setting.data(other.ids, other.factors, other.first.mean)
        proxy = fit(data, other.first.paths, 1, searches=0).proxy
        values = proxy(with_prior_proxies(sample.factors[at::2], prior_proxies))
        proxy_value[at::2] = values - values.mean()
    return proxy_value


def with_pool(
    sample: Sample,
    proxy_fit: Fit,
    setting: Setting,
    source: Source,
    goal: Goal,
    pool: int,
) -> Analysis:
    """The analysis of a fitted proxy, whose law comes from a pool of this size."""
    row, place, looks = sample.scenarios
    proxy_value = proxy_fit.left_out[place]
    number = int(max(sample.round.max(), sample.batch.max()))
    rough = rough_law(sample, proxy_value)
    focus = Focus.of(rough, tails_of(rough, sample, goal, source.size))
    law = source.law(proxy_fit.proxy, LeftOut(sample.ids, proxy_value), focus, pool, number)
    noise = fit_noise(proxy_value[row], looks)
    facts = sample, proxy_value, law, noise
    least = threshold.thinnest(goal.tails[-1], source.size)
    return Analysis(*facts, goal.tails, None, proxy_fit, goal.thresholds, least)


def _is_small(gap: Sample, own: Sample) -> bool:
    """Whether a variant's gap from the first is easier to learn than the variant itself."""
    sizes = [
        it.unit**2 * np.array([it.first.squares.sum(), it.first.mean.var()]) for it in (gap, own)
    ]
    return bool((sizes[0] <= sizes[1] / 2).all())


def _added(one: tuple[Sample, Fit], two: tuple[Sample, Fit], own: Sample) -> Fit:
    """The sum of the fits to two samples, in the unit of a third."""
    a, b = (sample.unit / own.unit for sample, _ in (one, two))
    level = (one[0].origin + two[0].origin - own.origin) / own.unit
    first = one[1]
    second = two[1]
    pairs = zip(first.proxy.proxies, second.proxy.proxies, strict=True)
    return Fit(
        Folded(
            tuple(it.plus(a, other, b, level) for it, other in pairs), first.proxy.prior_proxies
        ),
        level + a * first.left_out + b * second.left_out,
        a**2 * first.variances + b**2 * second.variances,
    )


def analyse(
    state: State,
    source: Source,
    goal: Goal,
    prior_proxies: tuple[PriorProxy, ...],
    base: Analysis | None,
) -> Analysis:
    """The same arguments give the same analysis, so a checkpoint need not hold it.

    `base` is that of the first variant, if the state is of a later one.
    """
    sample, axes = state.sample, state.axes
    assert sample is not None
    assert axes is not None
    setting = _setting(sample, axes, source.titles, goal, prior_proxies)
    row, _, looks = sample.scenarios
    folds = 1 if len(sample.waiting) else FOLDS
    fit_to = partial(fitted, setting, sample.ids[row], sample.factors[row], folds=folds)
    gap = state.base[1].sample if state.base else None
    if base is None or gap is None or not _is_small(gap, sample):
        proxy_fit = fit_to(looks)
    elif not (gap.origin or gap.first.mean.any() or gap.second.mean.any()):
        proxy_fit = base.fit
    else:
        proxy_fit = _added((base.sample, base.fit), (gap, fit_to(gap.scenarios.looks)), sample)
    analysis = with_pool(sample, proxy_fit, setting, source, goal, state.pool)
    return dataclasses.replace(analysis, bandwidths=state.bandwidths)


def own_proxy_on_set(values: Array, masses: Array, goal: Goal) -> tuple[Uncertainty, ...]:
    law = Law.of_points(values, masses)
    return tuple(
        Uncertainty(law.measures(tail), np.zeros((2, 2)), np.zeros(2)) for tail in goal.tails
    )


def own_proxy_on_pool(
    state: State, source: Source, goal: Goal, count: int
) -> tuple[Uncertainty, ...]:
    """From a pool of its own, whose error is independent of the estimate's."""
    sample, axes = state.sample, state.axes
    assert sample is not None
    assert axes is not None
    alone: list[Product] = [(Shape(len(axes.centre) - 1, 1),)]
    own = Folded((Proxy(*axes, [], alone, np.ones(1)),))
    focus = Focus.of(rough_law(sample, own(sample.factors)), goal.tails)
    law = source.law(own, LeftOut.none(), focus, count, state.requests + 1)
    return tuple(
        Uncertainty(law.measures(tail), np.diag(pool_variance(law, tail, 0.0)), np.zeros(2)).scaled(
            axes.centre[-1], axes.spread[-1]
        )
        for tail in goal.tails
    )


@dataclass(frozen=True)
class Analyst:
    """What a run is given, and what follows from that and a `State`. All methods are pure."""

    source: Source
    goal: Goal
    seed: int
    #: False for a model whose losses are exact.
    noisy: bool = True
    settings: Settings = field(default_factory=Settings)
    #: Whether the engine draws its own paths, and so may have habits that bias its means.
    draws_own_paths: bool = False
    #: Whether a person passes the means on, so that one round may not agree with another.
    by_hand: bool = False
    prior_fits: tuple[PriorFit, ...] = ()
    sketch: Sketch | None = None
    #: Whether its figures are to be compared with another's, on the same lines.
    is_variant: bool = False
    #: That of the first variant, if this is of a later one.
    base: "Analyst | None" = None
    _latest: dict[bytes, Analysis] = field(default_factory=dict, repr=False, compare=False)

    @cached_property
    def aim(self) -> Aim:
        return aim_of(self.goal)

    def analysis(self, state: State) -> Analysis | None:
        """That of the state's sample, if it has one. The latest is remembered."""
        if (sample := state.sample) is None or state.axes is None:
            return None
        key = np.concatenate([sample.first.mean, sample.second.mean, [state.pool]]).tobytes()
        if key not in self._latest:
            base = self.base.analysis(state.base[0]) if self.base and state.base else None
            self._latest.clear()
            self._latest[key] = analyse(state, self.source, self.goal, self.prior_proxies, base)
        if not np.array_equal(self._latest[key].bandwidths, state.bandwidths):  # type: ignore[arg-type]
            self._latest[key] = dataclasses.replace(self._latest[key], bandwidths=state.bandwidths)
        return self._latest[key]

    @property
    def prior_proxies(self) -> tuple[PriorProxy, ...]:
        return *(prior.proxy for prior in self.prior_fits), *filter(None, [self.sketch])

    def members(self, state: State) -> Sequence[tuple["Analyst", State]]:
        """The estimator and the state of each variant. A single loss is its own."""
        return [(self, state)]

    def evidence(self, state: State) -> list[LevelSample]:
        """The sample's evidence at each level, or nothing if the answer does not rest on it."""
        if state.sample is None or (state.earlier and not len(state.sample.closed)):
            return []
        analysis = self.analysis(state)
        return analysis.evidence if analysis else []

    @property
    def counts_all(self) -> bool:
        size, goal = self.source.size, self.goal
        return not self.noisy and size is not None and size <= min(goal.max_payoffs, goal.max_cost)

    def must_race(self, state: State) -> bool:
        size = self.source.size
        if size is None or self.is_variant or not record.parts_fit_a_census(size, self.goal):
            return False
        return race.ends_a_stall(state.progress, self.goal, size)

    def gave_up(self, state: State) -> bool:
        return self.aim.is_hopeless(state.progress, self.source.size) and not self.must_race(state)

    def stops(self, state: State) -> bool:
        met = self.aim.is_met(state.progress, self.source.size, noisy=self.noisy)
        counted = self.counts_all and state.counted is not None
        return met or counted or state.habits.is_faulty or self.gave_up(state)

    def allows(self, state: State, request: Request) -> bool:
        """Whether a request that was made for another goal is within this one's limits."""
        payoffs = state.n_inner + request.paths.sum()
        goal = self.goal
        return bool(payoffs <= min(goal.max_payoffs, goal.max_cost - state.n_outer - request.drawn))

    @property
    def capacity(self) -> int:
        """The most picks to hold."""
        most = min(self.aim.most_picks, _MOST_NUMBERS // max(self.source.width, 1))
        return max(most, self.settings.pilot, _PICKS_A_GIVEN * (self.source.size or 0))

    def full(self, state: State) -> bool:
        sample = state.sample
        return sample is not None and len(sample) > self.capacity / 2 and not len(sample.waiting)
