"""A census, contributions, the tail's band and pooled answers, against formulas."""

import numpy as np
import pytest
from scipy import stats

from laws import SCORES
from mlsa_rs._inference import census, contributions
from mlsa_rs._inference.answer import Answer, Estimate, pooled
from mlsa_rs._inference.sample import Census, Looks
from mlsa_rs._stats.intervals import Tail, Uncertainty


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_the_bounds_of_a_census_hold_at_the_edge_of_a_tie(level):
    rng, losses = np.random.default_rng(6), np.repeat([0.0, 1], [949, 51])
    noise = np.full(1000, 0.05)
    found = [
        census.bounds(losses + noise * rng.standard_normal(1000), np.ones(1000), noise, 0.05, level)
        for _ in range(400)
    ]
    assert level - 0.02 < np.mean([low <= 1 <= high for low, high, _ in found]) < level + 0.17


def test_the_lift_bounds_what_noise_adds_to_the_es_of_a_census():
    rng, losses, masses = np.random.default_rng(7), SCORES[50::100], np.full(4000, 1 / 4000)
    means = losses + 0.2 * rng.standard_normal((50, 4000))
    added = np.sort(means)[:, -200:].mean() - losses[-200:].mean()
    bound = census.lift(means[0] - np.sort(means[0])[-201], masses, np.full(4000, 0.2), 0.05)
    assert 0.03 < added < bound < 4 * added


def test_the_rest_of_a_part_is_a_weighted_mean_with_its_textbook_variance():
    rng, slopes = np.random.default_rng(0), np.array([0.75, 0.25])
    total, own = rng.normal(3, 1, 4000), rng.normal(0.2, 0.5, 4000)
    parts = np.outer(total, slopes) + np.outer(own, [1, -1])
    rest, variance, allowance, _ = contributions.rests(
        [contributions.Weighted(parts[:, None], np.ones((2, 4000, 1)))], slopes
    )
    assert rest == pytest.approx([own.mean(), -own.mean()])
    assert variance == pytest.approx([stats.sem(own) ** 2] * 2)
    assert not allowance.any()


def test_an_exact_census_gives_eulers_contributions():
    parts = np.column_stack([np.arange(100.0), np.arange(100.0) % 2 / 4])
    valued = Census(Looks.of_lines(parts.sum(axis=1), np.ones(100)), np.array([parts, 0 * parts]))
    split = contributions.of_census(valued, np.full(100, 0.01), 0.1)
    es = split.rest[1] + split.slopes * parts[90:].sum(axis=1).mean()
    assert es == pytest.approx([94.5, 0.125])


def test_past_its_ends_a_band_claims_only_that_the_chance_never_rises():
    centre, step = np.array([[1.0, 2.0], [0.1, 0.01]]), np.array([[0.1], [0]])
    tail = Tail(centre, centre - step, centre + step)
    assert list(vars(tail.at(1.5)).values()) == pytest.approx([0.055, 0.046, 0.064])
    assert (tail.at(1.05).high, tail.at(1.95).low) == (1, 0)


def test_answers_pool_by_their_payoffs():
    def answer(value, variance, payoffs):
        known = Uncertainty(np.full(2, value), variance * np.eye(2), np.full(2, value / 10))
        level = Estimate(known, 1)
        return Answer((level,), value, variance, payoffs)

    known = pooled(answer(1.0, 3.0, 100), answer(5.0, 1.0, 300)).levels[0].uncertainty
    assert (known.centre[0], known.covariance[0, 0], known.allowance[0]) == (4, 0.75, 0.4)
