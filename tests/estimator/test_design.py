"""The design's tools, and the chances that it records."""

import numpy as np
import pytest

from mlsa_rs._estimator.design import schedule
from mlsa_rs._estimator.design.goal import Goal, Progress, Settings
from mlsa_rs._estimator.scenarios import source


def test_water_filling_spends_the_budget_under_the_ceiling():
    chances = source.water_fill(np.array([1.0, 2, 50]), np.array([10.0, 10, 10]), 16, 1.0)
    assert chances == pytest.approx([0.2, 0.4, 1])


def test_unusual_goes_by_probability_and_not_by_rows():
    rows = np.random.default_rng(0).normal(3, 1, (5000, 1))
    chances = source.unusual_chances(rows, 100, np.exp(-3 * rows[:, 0]))
    assert chances[np.abs(rows[:, 0] - 3) < 0.5].sum() > 20
    assert not source.unusual_chances(rows, 100)[np.abs(rows[:, 0] - 3) < 0.5].any()


def test_a_systematic_sample_has_its_inclusion_probabilities():
    chances, rng = np.array([0.1, 1, 0.5, 0.4]), np.random.default_rng(5)
    picks = [source.systematic(chances, np.arange(4)[::-1], rng) for _ in range(4000)]
    assert {len(pick) for pick in picks} == {2}
    assert np.bincount(np.concatenate(picks)) / 4000 == pytest.approx(chances, abs=0.032)


@pytest.mark.parametrize("requests", [2, 3, 6, np.inf])
@pytest.mark.parametrize("budget", [1000, 1e4, 1e6, 1e9])
@pytest.mark.parametrize("rtol", [0, 0.01])
def test_a_schedule_spends_its_budget_and_ends_with_follow_ups(budget, requests, rtol):
    goal = Goal((0.99,), rtol, max_payoffs=budget, max_requests=requests)
    now = Progress(0, 0, 0, 0, 0.0, None, 0)
    while slot := schedule.next_slot(now, schedule.aim_of(goal), Settings(), finite=True):
        batch = (0, 0.0) if slot.follows_up else (now.rounds + 1, now.looked + slot.payoffs)
        now = Progress(now.requests + 1, 0, now.n_inner + slot.payoffs, *batch, None, 0)
    assert 0.99 * budget <= now.n_inner <= budget
    assert now.requests <= min(requests, 3 * 14), "three a batch, which grows 2.5 times"
    assert not now.rounds
