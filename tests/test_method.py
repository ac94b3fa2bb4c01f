"""Inference against formulas, equation by equation. The numbers are those of docs/method.md."""

import dataclasses
import math

import numpy as np
import pytest
from scipy import stats

from cases import normal_pair
from laws import NORMAL, SCORES, law_of
from mlsa_rs._inference import answer, census, contributions, errors, weights, working
from mlsa_rs._inference.answer import Answer, Estimate, pooled
from mlsa_rs._inference.evidence import Evidence
from mlsa_rs._inference.kernel import Kernel
from mlsa_rs._inference.lattice import is_lattice, sawtooth_step
from mlsa_rs._inference.noise import Noise, fit_noise
from mlsa_rs._inference.working import Working
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._results.tail import Tail
from mlsa_rs._sample import Census, Looks, Sample

TAIL, PAIR = 0.01, np.array(normal_pair(0.99))
UNIT_NOISE = Noise(np.zeros(1), np.ones(1), 100)


def looks(rng, losses, paths, lines):
    means = losses.repeat(lines) + rng.standard_normal(len(losses) * lines) * (lines / paths) ** 0.5
    each = Looks.of_lines(means, np.full(len(means), paths / lines))
    return each.pooled(np.arange(len(losses)).repeat(lines), len(losses))


def evidence(loss, seed=0, count=4000, bandwidth=0.25, chance=0.25, **model):
    """The proxy is a standard normal, the picks are spread evenly, and a payoff's noise is 1."""
    rng = np.random.default_rng(seed)
    guess = rng.uniform(-4, 6, rng.poisson(count))
    losses, size = loss(guess, rng), len(guess)
    followed = rng.random(size) < chance
    second = Looks(*(column * followed for column in looks(rng, losses, 64, 8)))
    zeros, intensity = np.zeros(size, np.intp), count / 10 / stats.norm.pdf(guess)
    sample = Sample(
        *(0.0, 1.0, np.arange(size), guess[:, None], np.zeros(size), zeros, zeros),
        *(intensity, np.full(size, count / 4.0), looks(rng, losses, 8, 2)),
        *(zeros, np.full(size, chance), second),
    )
    found = working.fit_working(sample, guess, np.zeros(size), NORMAL, UNIT_NOISE, TAIL)
    return Evidence(sample, guess, dataclasses.replace(found, **model), bandwidth)


def exact(guess, rng):
    return guess


def scattered(guess, rng):
    return guess + 0.5 * rng.standard_normal(len(guess))


def skewed(guess, rng):
    return guess + 0.5 * (rng.exponential(size=len(guess)) - 1)


def skewed_pair():
    law = stats.exponnorm(0.5, -0.5)
    return law.isf(TAIL), law.expect(lb=law.isf(TAIL), conditional=True)


def test_1_a_skewed_misfit_is_measured_and_not_assumed_away():
    found = evidence(skewed, count=400_000, bandwidth=0.2)
    assert found.pair == pytest.approx(skewed_pair(), abs=0.025)
    assert skewed_pair()[1] - found.model.pair[1] > 0.1, "the working model alone is too low"


def test_2_the_working_model_and_its_forecast_are_a_normals():
    assert Working(NORMAL, UNIT_NOISE, TAIL, 3.0).pair == pytest.approx(2 * PAIR, abs=1e-3)
    assert working.forecast(1.0, 3.0, 5.0, 1.0) == pytest.approx((4, 0.75))


def test_4_the_weights_of_all_rounds_stand_for_a_scenario_once():
    sample = evidence(exact, count=50).sample.part(np.arange(3))
    intensity, least = np.array([2.0, 30, 5]), np.array([2.0, 1, 4])
    sample = dataclasses.replace(
        sample, round=np.arange(3), intensity=intensity, least_intensity=least
    )
    for score in (-5.0, 0.0, 3.0):
        found = weights.pick_weights(sample, np.arange(3), np.full(3, score))
        assert found @ intensity == pytest.approx(1)


def test_5_the_misfit_and_the_noise_are_told_apart():
    found = evidence(scattered, count=40_000)
    model = found.model
    assert model.misfit_var == pytest.approx(0.25, abs=3 * model.misfit_var_error)
    assert model.misfit_var_error < 0.02
    assert fit_noise(found.guess, found.sample.first).variances == pytest.approx(1, abs=0.12)


def test_lines_give_one_payoffs_variance():
    lines = Looks.of_lines(np.array([1.0, 3, 0, 3, 6]), np.full(5, 10))
    found = lines.pooled(np.array([0, 0, 1, 1, 1]), 2)
    assert (found.mean.tolist(), found.payoff_var.tolist()) == ([2, 3], [20, 90])


@pytest.mark.parametrize("loss", [1.8, 2.4, 3.0])
def test_6_a_noisy_mean_estimates_the_blurred_loss_though_its_usual_noise_is_off(loss):
    rng, kernel = np.random.default_rng(3), Kernel(2.4, 0.5, 0.0, np.ones(2))
    found, guess = looks(rng, np.full(500_000, loss), 8, 8), np.full(500_000, 2.0)
    true, usual = kernel.terms(np.array([loss]), 0.25).values[:, 0], np.full(500_000, 0.09)
    mended, plain = (
        kernel.observed(guess, found.mean, own, usual).mean(axis=1) - true
        for own in (found.mean_var, usual)
    )
    assert np.abs(mended).max() < min(0.003, np.abs(plain).max() / 4)


def test_7_a_tempered_mean_is_still_unbiased_under_the_working_model():
    rng, kernel = np.random.default_rng(4), Kernel(2.4, 0.3, 0.04, np.ones(2))
    guess, usual = np.full(1_000_000, 2.2), np.full(1_000_000, 0.5)
    means = guess + math.sqrt(0.54) * rng.standard_normal(len(guess))
    assert kernel.tempering(0.5) < 0.5
    found = kernel.observed(guess, means, usual, usual).mean(axis=1)
    assert found == pytest.approx(kernel.expected(guess[:1]).values[:, 0], abs=0.004)


@pytest.mark.parametrize("misfit_var", [0.0, 0.25, 0.6])
def test_8_the_terms_are_unbiased_whatever_the_working_model(misfit_var):
    found = evidence(scattered, count=400_000, misfit_var=misfit_var)
    kernel, width = found.kernel, math.sqrt(1 + 0.25**2)
    chances = [
        stats.norm.sf(kernel.threshold / math.hypot(width, t)) for t in (0.5, misfit_var**0.5)
    ]
    assert found.undamped.surplus(0.0)[0] == pytest.approx(chances[0] - chances[1], abs=6e-4)


def test_9_first_looks_count_by_their_share_of_the_paths():
    assert evidence(exact, misfit_var=0.0).undamped.beta[1] == pytest.approx(8 / 24, abs=0.03)


def test_10_the_shifts_undo_a_wrong_level():
    found = evidence(lambda guess, rng: guess + 0.3, count=200_000, misfit_var=0.0)
    assert found.pair == pytest.approx(PAIR + 0.3, abs=0.01)


def test_11_the_curved_part_counts_in_full_once_it_is_measured_well():
    few, many = (evidence(skewed, count=count).damping for count in (300, 100_000))
    assert (1 - many.weight < (1 - few.weight) / 10).all()
    assert many.error[1] < 0.01 < few.error[1]


def test_11_losses_far_above_the_proxy_count():
    """In 1% of the scenarios with a proxy below zero the loss is 30."""
    found = evidence(
        lambda guess, rng: np.where((guess < 0) & (rng.random(len(guess)) < 0.01), 30, guess),
        count=400_000,
        misfit_var=0.0,
    )
    var = stats.norm.isf(0.005)
    assert found.pair[1] == pytest.approx((0.005 * 30 + stats.norm.pdf(var)) / TAIL, rel=0.15)


def test_12_the_variance_is_that_over_repeats():
    found = [evidence(exact, seed, 2000, misfit_var=0.0) for seed in range(200)]
    variances = [
        errors.sampling_error(each).variance + errors.damping_error(each).variance for each in found
    ]
    ratios = np.mean([(each.pair - PAIR) ** 2 for each in found], axis=0) / np.mean(variances, 0)
    assert ratios == pytest.approx([1, 1], abs=4 * math.sqrt(2 / 200))


def test_13_the_pools_variance_is_the_textbooks():
    variances = errors.pool_variance(NORMAL, 0.05, 0) * NORMAL.count
    assert np.sqrt(variances) == pytest.approx([2.113, 2.466], rel=0.02)


def test_14_the_order_term_is_that_of_a_jittered_order_statistic():
    rng = np.random.default_rng(4)
    points = rng.uniform(0, 1, (2000, 1000))
    moves = np.median(points + 0.01 * rng.standard_normal(points.shape), 1) - np.median(points, 1)
    assert errors.order_variance(1000, 1, 0.5, 0.01)[0] == pytest.approx(moves.var(), rel=0.5)


def test_15_the_misfit_term_is_about_what_a_blur_hides_of_a_skewed_misfit():
    found = evidence(skewed, count=400_000, bandwidth=0.8)
    hidden, bound = skewed_pair()[1] - found.pair[1], errors.misfit_bias(found).bias[1]
    assert hidden > 0.02
    assert bound == pytest.approx(hidden, rel=0.25), "the skewed mixture is not quite this misfit"


@pytest.mark.parametrize(
    ("loss", "least", "most"),
    [
        (lambda gap: gap, 0, 0.002),
        (lambda gap: 2 * np.expm1(gap / 2), 0, 0.005),
        # A blur of width h lifts a kink whose slopes are 1 and 2 by about 0.4 h times 2/3.
        (lambda gap: np.maximum(gap, 2 * gap), 0.4 * 0.1 * 2 / 3, 0.1),
        (lambda gap: gap + 0.2 * (gap > 0), 0.1, 0.6),
    ],
)
def test_16_detail_sees_a_kink_and_a_jump_and_not_a_smooth_bend(loss, least, most):
    model = Working(law_of(2 + loss(SCORES - PAIR[0])), UNIT_NOISE, TAIL, 0.0)
    assert least <= errors.detail(model, 0.1)[0] < most


def test_16a_the_proxys_error_is_allowed_for_where_the_tail_is_flat():
    plain = evidence(exact, misfit_var=0.01)
    capped = dataclasses.replace(plain.model, law=law_of(np.minimum(SCORES, 2)))
    true_bias = capped.pair - 2
    assert (errors.cap_bias(dataclasses.replace(plain, model=capped)).bias > true_bias).all()
    assert errors.cap_bias(plain).bias.max() < 1e-3
    flat = law_of(np.minimum(SCORES, 1.3 + (SCORES - 1.3) / 4))
    known = dataclasses.replace(plain.model, law=flat, misfit_var=1e-5, fit_var=1e-5)
    assert errors.cap_bias(dataclasses.replace(plain, model=known)).bias.max() < 1e-4


def test_17_a_second_bandwidth_shows_a_kink_that_the_proxy_lacks():
    def kinked(guess, rng):
        return np.maximum(guess, 2 * guess - PAIR[0])

    found, smooth = (evidence(it, count=400_000, misfit_var=0.0) for it in (kinked, exact))
    assert errors.blur_bias(found).bias[0] > 0.01
    assert errors.blur_bias(smooth).bias[0] < 0.002


def test_18_intervals_are_as_wide_as_they_say():
    known = [answer.estimate_of(evidence(exact, seed, 2000)).known for seed in range(200)]
    for level in (0.5, 0.8, 0.95):
        pairs = [(it.var, it.es) for it in (each.intervals(level) for each in known)]
        low, high = np.array(pairs).transpose(2, 0, 1)
        held = np.mean((low < PAIR) & (high > PAIR), axis=0)
        assert held == pytest.approx(level, abs=4 * math.sqrt(level * (1 - level) / 200))


def test_18_students_t_and_a_skew_widen_an_interval():
    known = Uncertainty(np.zeros(2), np.eye(2), np.zeros(2), np.array([4, np.inf]))
    assert known.half_widths(0.95) == pytest.approx([2.776, 1.960], abs=0.001)
    # A Poisson count of 4 has the error 2 and the skewness 1/2. Its score interval ends at 10.29.
    count = Uncertainty(np.full(2, 4.0), 4 * np.eye(2), np.zeros(2), skew=np.full(2, 0.5))
    assert count.intervals(0.95).es.high == pytest.approx(10.286, abs=0.001)


def test_19_the_periodogram_finds_a_count_under_noise_and_not_a_density():
    rng, variances = np.random.default_rng(5), np.full(400, 0.03)
    found = [
        [
            is_lattice(each + 0.03**0.5 * rng.standard_normal(400), variances, 0, 1)
            for each in (np.rint(losses), losses)
        ]
        for losses in rng.normal(0, 2, (100, 400))
    ]
    assert np.mean(found, axis=0) == pytest.approx([1, 0], abs=0.02)


def test_19a_the_residuals_show_a_rounding_that_the_noise_hides():
    rng, steps = np.random.default_rng(7), []
    for gaps in rng.standard_normal((200, 4000)):
        # The sawtooth is then 4.6 standard errors high, and the bound is 3.
        noise = rng.standard_normal(4000)
        kinds = np.rint(2 * gaps) / 2 - gaps, 0
        steps.append([sawtooth_step(gaps, each + noise, np.ones(4000)) for each in kinds])
    rounded, smooth = np.transpose(steps)
    assert np.mean(np.abs(rounded - 0.5) < 0.05) > 0.95
    assert np.mean(smooth > 0) <= 0.015


def test_20_the_blind_spot_is_the_rule_of_three_with_its_margin():
    found = evidence(exact)
    assert answer.screened(found) == 1000, "8 paths clear an ordinary scenario"
    assert answer.estimate_of(found).blind_spot(0.95) == pytest.approx(1.5 * 3 / 1000, rel=0.002)
    noisy = dataclasses.replace(found.model, noise=Noise(np.zeros(1), np.full(1, 100.0), 100))
    assert answer.screened(dataclasses.replace(found, model=noisy)) < 10


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_21_the_bounds_of_a_census_hold_at_the_edge_of_a_tie(level):
    rng, losses = np.random.default_rng(6), np.repeat([0.0, 1], [949, 51])
    noise = np.full(1000, 0.05)
    found = [
        census.bounds(losses + noise * rng.standard_normal(1000), np.ones(1000), noise, 0.05, level)
        for _ in range(400)
    ]
    assert level - 0.02 < np.mean([low <= 1 <= high for low, high, _ in found]) < level + 0.17


def test_22_the_lift_bounds_what_noise_adds_to_the_es_of_a_census():
    rng, losses, masses = np.random.default_rng(7), SCORES[50::100], np.full(4000, 1 / 4000)
    means = losses + 0.2 * rng.standard_normal((50, 4000))
    added = np.sort(means)[:, -200:].mean() - losses[-200:].mean()
    bound = census.lift(means[0] - np.sort(means[0])[-201], masses, np.full(4000, 0.2), 0.05)
    assert 0.03 < added < bound < 4 * added


def test_23_the_rest_of_a_part_is_a_weighted_mean_with_its_textbook_variance():
    rng, slopes = np.random.default_rng(0), np.array([0.75, 0.25])
    total, own = rng.normal(3, 1, 4000), rng.normal(0.2, 0.5, 4000)
    parts = np.outer(total, slopes) + np.outer(own, [1, -1])
    rest, variance, allowance, _ = contributions.rests(
        [contributions.Weighted(parts[:, None], np.ones((2, 4000, 1)))], slopes
    )
    assert rest == pytest.approx([own.mean(), -own.mean()])
    assert variance == pytest.approx([stats.sem(own) ** 2] * 2)
    assert not allowance.any()


def test_24_an_exact_census_gives_eulers_contributions():
    parts = np.column_stack([np.arange(100.0), np.arange(100.0) % 2 / 4])
    valued = Census(Looks.of_lines(parts.sum(axis=1), np.ones(100)), np.array([parts, 0 * parts]))
    split = contributions.of_census(valued, np.full(100, 0.01), 0.1)
    es = split.rest[1] + split.slopes * parts[90:].sum(axis=1).mean()
    assert es == pytest.approx([94.5, 0.125])


def test_25_past_its_ends_a_band_claims_only_that_the_chance_never_rises():
    centre, step = np.array([[1.0, 2.0], [0.1, 0.01]]), np.array([[0.1], [0]])
    tail = Tail(centre, centre - step, centre + step)
    assert list(vars(tail.at(1.5)).values()) == pytest.approx([0.055, 0.046, 0.064])
    assert (tail.at(1.05).high, tail.at(1.95).low) == (1, 0)


def test_answers_pool_by_their_payoffs():
    def answer(value, variance, payoffs):
        known = Uncertainty(np.full(2, value), variance * np.eye(2), np.full(2, value / 10))
        level = Estimate(known, 1)
        return Answer((level,), value, variance, payoffs)

    known = pooled(answer(1.0, 3.0, 100), answer(5.0, 1.0, 300)).levels[0].known
    assert (known.centre[0], known.covariance[0, 0], known.allowance[0]) == (4, 0.75, 0.4)
