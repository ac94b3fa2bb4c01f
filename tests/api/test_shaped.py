"""Intervals on losses whose proxy is poor, or whose tail is in disguise."""

import numpy as np
import pytest

import mlsa_rs as mlsa
from judges import assert_covers, assert_holds
from shaped import DISGUISED, GIVEN, SHAPED
from stored_calls import job_means


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("name", ["hedge error", "rating code"])
def test_a_poor_proxy_widens_the_interval(name):
    case = SHAPED[name]
    runs = [mlsa.estimate(case.model, case.alpha, max_payoffs=1e4, rng=seed) for seed in range(25)]
    assert sum(result.trusted for result in runs) >= 20
    assert_covers(case.covered(result) for result in runs if result.trusted)


@pytest.mark.parametrize("seed", range(5))
def test_a_heavy_tail_that_no_proxy_sees_is_not_trusted(seed):
    case = DISGUISED["hidden heavy tail"]
    with pytest.warns(mlsa.ConvergenceWarning):
        result = mlsa.estimate(case.model, case.alpha, max_payoffs=1e4, rng=seed)
    assert not result.trusted
    assert result.confidence_interval().es == (-np.inf, np.inf)


def test_a_job_on_a_small_set_with_little_noise_is_trusted():
    losses = np.random.default_rng(0).lognormal(3, 0.8, 2000)
    job = mlsa.Job(losses, 0.995, max_payoffs=100_000, rng=1)
    while (request := job.ask()) is not None:
        job.tell(request, job_means(request))
    assert job.result().trusted
    assert_holds(job.result(), np.sort(losses)[-11], np.sort(losses)[-10:].mean())


def test_the_interval_spans_a_step_of_a_rounded_loss_on_a_given_set():
    case = GIVEN["given, rounded"]
    runs = [mlsa.estimate(case.model, case.alpha, max_payoffs=1e5, rng=seed) for seed in range(25)]
    assert sum(result.trusted for result in runs) >= 20
    assert_covers(case.covered(result) for result in runs if result.trusted)
