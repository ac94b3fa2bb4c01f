"""From the state of a run to the `Causes` that its result keeps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs._calls.arguments import Reader
from mlsa_rs._calls.causes import Causes, Population, names_among, typical
from mlsa_rs._calls.proxy import Function, Inputs
from mlsa_rs._estimator.analysis import Analysis
from mlsa_rs._estimator.scenarios.given import Given
from mlsa_rs._estimator.scenarios.sampled import Sampled
from mlsa_rs._inference.sample import pick_weights
from mlsa_rs._tables import batches
from mlsa_rs._types import Array, Indices


class Seen(NamedTuple):
    """The scenarios of a given set, or the picks of a run that draws them."""

    ids: Indices
    factors: Array
    losses: Array
    #: Their probabilities, as they are best known in the tail, and overall.
    masses: Array
    plain_masses: Array
    #: Whether they have likelihood ratios. The masses then sum to what they do, and not to 1.
    tilted: bool

    @classmethod
    def of_set(cls, given: Given, losses: Array) -> "Seen":
        masses = given.masses if given.ratios is None else given.ratios / given.size
        return cls(np.arange(given.size), given.factors, losses, masses, masses, given.tilted)

    @classmethod
    def of_picks(cls, analysis: Analysis) -> "Seen":
        sample = analysis.sample
        rows = sample.weighed
        losses = sample.origin + sample.unit * analysis.proxy_value[rows]
        masses = pick_weights(sample, rows, np.zeros(len(rows)))
        plain, tilted = pick_weights(sample, rows), analysis.pool.tilt is not None
        return cls(sample.ids[rows], sample.factors[rows], losses, masses, plain, tilted)

    def population(self, tail: float, width: int) -> Population:
        total = 1.0 if self.tilted else self.masses.sum()
        return Population.of(self.losses, self.masses / total, tail, width)


def _inputs(
    titles: Sequence[str], learned: Array, batch: Any, identifiers: Sequence[int]
) -> Inputs:
    """`learned` has the factors that were valued, and `batch` some of those scenarios."""
    width = learned.shape[1]
    names = list(titles) if len(titles) == width else [f"factor {at}" for at in range(width)]
    texts = {}
    if batch is not None and (found := set(batches.text_names(batch)) & set(names)):
        columns = dict(batches.named_columns(batch))
        texts = {
            name: sorted({it if isinstance(it, str) else "" for it in columns[name].tolist()})
            for name in names
            if name in found
        }
    ranges = np.array([learned.min(axis=0), learned.max(axis=0)])
    return Inputs(names, ranges, texts, [names[at] for at in identifiers if at < width])


def of_run(
    seen: Seen,
    analysis: Analysis | None,
    source: Given | Sampled,
    reader: Reader,
    tail: float,
    batch: Any,
) -> Causes:
    """`batch` has some of the scenarios as the user knows them."""
    guided = reader.guide is not None
    width = seen.factors.shape[1] - guided
    factors = seen.factors[:, :width]
    population = seen.population(tail, width)
    learned = analysis.sample.factors[:, :width] if analysis else factors
    own = None
    if analysis and not guided:
        own = Function(analysis.proxy, analysis.sample.origin, analysis.sample.unit)
    return Causes(
        _inputs(source.titles, learned, batch, reader.identifiers),
        population,
        factors[population.rows],
        seen.losses[population.rows],
        typical(factors, seen.plain_masses, names_among(factors)),
        own,
        analysis.proxy.prior_proxies if analysis else (),
    )


def of_variant(seen: Seen, fetch: Any, tail: float) -> Causes:
    """For a variant with scenarios of its own, which `fetch` gives for some ascending ids.

    The run's proxy reads the first variant's scenarios, so this one gets a fit of its own.
    """
    population = seen.population(tail, seen.factors.shape[1])
    ids, places = np.unique(seen.ids[population.rows], return_inverse=True)
    batch = fetch(ids)
    factors = batches.factors(batch)[places]
    titles = batches.factor_names(batch)
    mean = typical(factors, population.masses, names_among(factors))
    inputs = _inputs(titles, factors, batch, ())
    return Causes(inputs, population, factors, seen.losses[population.rows], mean, None, ())
