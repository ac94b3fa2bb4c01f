"""The estimator's mathematics, piece by piece, against formulas. Numbers are the manual's."""

import math

import numpy as np
import pytest
from scipy import stats

from cases import normal_pair
from mlsa_rs import _core
from mlsa_rs._api.findings import steered
from mlsa_rs._design import allocation, race
from mlsa_rs._estimator.record import replicated
from mlsa_rs._estimator.state import Answer, Estimate
from mlsa_rs._inference import belief, correction, errors, kernel, splitting, weights
from mlsa_rs._inference.answer import pooled
from mlsa_rs._inference.correction import Looks
from mlsa_rs._measures.law import Law, interpolate
from mlsa_rs._measures.tails import tail_index
from mlsa_rs._proxy import basis, fit, ridge
from mlsa_rs._results.intervals import Uncertainty
from mlsa_rs._results.tail import Tail
from mlsa_rs._scenarios import sampled
from mlsa_rs._settings import Settings

SETTINGS = Settings()
SCORES = stats.norm.ppf((np.arange(400_000) + 0.5) / 400_000)


def law_of(values, centre=2.0, scale=0.5):
    return Law.of_histogram(_core.histogram(values, centre, scale), centre, scale)


NORMAL = law_of(SCORES)


@pytest.mark.parametrize("blur", [0, 0.05, 0.8])
def test_a_blurred_normal_law_is_normal(blur):
    pair = kernel.model_pair(NORMAL, 0.01, blur)
    assert pair == pytest.approx(normal_pair(0.99, math.hypot(1, blur)), abs=5e-4)


def test_the_quantile_of_an_atom_is_exact():
    assert law_of(np.minimum(SCORES, 1.5)).quantile(0.01) == pytest.approx(1.5, abs=1e-4)


def test_an_exponential_tail_has_its_own_scale():
    assert law_of(-3 * stats.norm.logsf(SCORES), 12, 3).scale(0.01) == pytest.approx(3, rel=0.005)


@pytest.mark.parametrize("gamma", [0.3, 0.47, 0.8])
def test_hills_index_of_a_pareto_tail(gamma):
    law = law_of(stats.norm.sf(SCORES) ** -gamma - 2**gamma, 5, 5)
    found, error = tail_index(law, 0.01, 4000, 0.47)
    # Heights are from the median, which lifts a light index, or from below, which lowers a heavy.
    assert min(gamma, 0.6) - 2 * error < found < gamma + 0.07


def test_2_hermite_polynomials_are_orthonormal_and_go_on_straight():
    values = np.array([basis.hermite(SCORES, degree) for degree in (1, 2, 3)])
    assert values @ values.T / len(SCORES) == pytest.approx(np.eye(3), abs=0.03)
    assert np.diff(basis.hermite(np.array([5.0, 7, 9]), 4), 2) == pytest.approx(0, abs=1e-9)


def test_3_the_evidence_finds_each_groups_variance():
    rng = np.random.default_rng(0)
    design, groups = rng.standard_normal((121, 3000)), np.repeat([0, 1, 2], [1, 60, 60])
    beta = np.array([0, 2, 0])[groups] * rng.standard_normal(121)
    target = beta @ design + 5 * rng.standard_normal(3000)
    found = ridge.by_evidence(design, target, groups, np.ones(121), SETTINGS)
    assert found.priors[1:61].mean() == pytest.approx(np.mean(beta[1:61] ** 2), rel=0.3)
    assert found.determined[61:].sum() < 20 < 55 < found.determined[1:61].sum()


def fitted(loss, width, noise, count=4000):
    rng = np.random.default_rng(1)
    y, fresh = 5 + 2 * rng.standard_normal((2, count, width))
    losses, found = loss(y) + noise * rng.standard_normal(count), None
    for _ in range(2):
        before = found.proxy if found else fit.blank(y)
        found = fit.fit(before, y, losses, np.ones(count), SETTINGS)
    return found, losses, np.sqrt(np.mean((found.proxy(fresh) - loss(fresh)) ** 2))


@pytest.mark.parametrize(
    ("loss", "width", "terms"),
    [
        (lambda y: y[:, 0], 1, 2),
        (lambda y: y[:, 0] * y[:, 1] / 4, 2, 4),
        (lambda y: 3 * np.maximum(1 - np.abs(y[:, 0] - 6), 0), 1, 15),
        (lambda y: y[:, 3] * y[:, 7] / 4 - y[:, 20], 30, 20),
    ],
)
def test_the_proxy_is_about_as_close_as_its_number_of_terms_allows(loss, width, terms):
    assert fitted(loss, width, 1)[2] < 2.5 * math.sqrt(terms / 4000)


def test_a_left_out_guess_owes_nothing_to_its_own_noise():
    found, losses, _ = fitted(lambda y: y @ np.cos(np.arange(100)), 100, 1, count=400)
    assert np.mean((losses - found.left_out) ** 2) == pytest.approx(400 / 299, rel=0.25)


def test_4_scatter_and_forecast_of_a_normal_model():
    rng = np.random.default_rng(2)
    residuals, noise = 1.5 * rng.standard_normal(20_000), np.full(20_000, 2.0)
    mean, variance = belief.scatter_of(residuals, noise, noise, np.ones(20_000), 0)
    assert math.sqrt(variance) == pytest.approx(2.25 * math.sqrt(2 / 20_000), rel=0.05)
    assert mean == pytest.approx(0.25, abs=4 * math.sqrt(variance))
    assert belief.forecast(1.0, 3.0, 5.0, 1.0) == pytest.approx((4, 0.75))


def test_replicates_give_one_payoffs_variance():
    mean, noise = replicated(np.array([1.0, 3, 0, 3, 6]), np.array([2, 3]), 10)
    assert (mean.tolist(), noise.tolist()) == ([2, 3], [20, 90])


def test_5_the_weights_of_all_stages_stand_for_a_scenario_once():
    intensities = np.array([[2.0, 30, 5]] * 3)
    found = weights.balance(intensities, np.arange(3), np.array([1, 0.2, 7]))
    assert found @ intensities[0] == pytest.approx(1)


def test_6_the_top_up_gives_the_blur_and_cancels_the_skew():
    rng = np.random.default_rng(3)
    lines = rng.gamma(1, 1, (1_000_000, 8)) - 1
    means, own = lines.mean(axis=1), lines.var(axis=1, ddof=1) / 8
    blurred = means + kernel.top_up(0.6, own, 1 / 8) * rng.standard_normal(len(own))
    assert blurred.std() == pytest.approx(0.6, abs=0.002)
    assert abs(np.mean(blurred**3)) < np.mean(means**3) / 10


def test_7_tweedies_point_for_a_normal_law():
    pair = np.array(normal_pair(0.99))
    points = kernel.matching_points(NORMAL, pair, 0, 0.3)
    assert points[0] == pytest.approx(pair[0] * 1.09, abs=0.015)


def corrected(loss, seed, count=3000, noise=0.01):
    """The correction for a standard normal proxy, from picks spread evenly over its tail."""
    rng = np.random.default_rng(seed)
    guess = rng.uniform(0, 5, count)
    same, weight = np.full(count, noise), 5 * stats.norm.pdf(guess) / count
    first, deep = (
        Looks(np.arange(count), weight, 0 * guess, guess, mean, same, same)
        for mean in loss(guess) + noise**0.5 * rng.standard_normal((2, count))
    )
    blur = kernel.Kernel.of(NORMAL, np.array(normal_pair(0.99)), 0, 0.3, True)
    found = correction.correct(blur, first, deep, np.ones(count))
    return found.shift, correction.error(found, first, deep, guess, 0 * guess).covariance


def test_8_the_correction_undoes_a_wrong_level_and_slope():
    shift, _ = corrected(lambda p: 0.1 + 1.05 * p, 0, 200_000)
    assert shift == pytest.approx(0.1 + 0.05 * np.array(normal_pair(0.99)), abs=0.004)


@pytest.mark.parametrize("resolved", [True, False])
def test_9_losses_far_above_the_proxy_count_under_any_noise(resolved):
    """A region of probability 1e-4 has the loss 30, which adds 1e-4 (30 - VaR) / 0.01 to the ES."""
    guess, pair = np.append(np.linspace(0, 5, 2000), 0), np.array(normal_pair(0.99))
    weight, same = np.append(stats.norm.pdf(guess[:-1]) / 400, 1e-4), np.full(2001, 1e-6)
    looks = Looks(np.arange(2001), weight, 0 * same, guess, np.append(guess[:-1], 30), same, same)
    blur = kernel.Kernel.of(NORMAL, pair, 0, 0.3, resolved)
    shift = correction.correct(blur, looks, looks, np.ones(2001)).shift
    assert shift[1] == pytest.approx(0.01 * (30 - pair[0]), rel=0.03)


def test_10_the_variance_is_that_over_repeats():
    shifts, covariances = zip(*(corrected(lambda p: p, seed) for seed in range(300)), strict=True)
    ratios = np.var(shifts, axis=0) / np.diag(np.mean(covariances, axis=0))
    assert ratios == pytest.approx([1, 1], abs=4 * math.sqrt(2 / 300))


def test_the_pools_variance_is_the_textbooks():
    covariance = errors.pool_covariance(NORMAL, 0.05, 1.6449, 0) * NORMAL.count
    slope = errors.quantile_slope(NORMAL, 0.05, 0, 1e-4)
    assert np.sqrt(np.diag(covariance)) * [slope, 1] == pytest.approx([2.113, 2.466], rel=0.01)


def test_11_the_granularity_is_that_of_a_jittered_order_statistic():
    rng = np.random.default_rng(4)
    points = rng.uniform(0, 1, (2000, 1000))
    moves = np.median(points + 0.01 * rng.standard_normal(points.shape), 1) - np.median(points, 1)
    assert errors.granularity(1000, 1, 0.5, 0.01)[0] == pytest.approx(moves.var(), rel=0.5)


def test_13_damping_is_james_and_steins():
    shifts = np.array([0.5, -4.0])
    assert shifts - errors.damping(shifts, np.ones(2)) == pytest.approx([0, -4 * (1 - 1 / 16)])


def test_14_roughness_sees_a_kink_and_not_a_line():
    var = stats.norm.ppf(0.975)
    kinked = law_of(np.maximum(SCORES, var + 2 * (SCORES - var)))
    assert kernel.roughness(NORMAL, 0.025, 0, 0.1, SETTINGS) < 1e-3
    # A normal blur of width h lifts a kink of relative size 2/3 by 0.4 h times that.
    assert kernel.roughness(kinked, 0.025, 0, 0.1, SETTINGS) > 0.4 * 0.1 * 2 / 3


def test_14_a_kink_just_beyond_a_fine_blur_counts_and_a_smooth_bend_does_not():
    near = stats.norm.ppf(0.975) + 0.08
    kinked, curved = law_of(np.maximum(SCORES, 2 * SCORES - near)), law_of(np.exp(SCORES / 2))
    assert kernel.roughness(kinked, 0.025, 0, 0.02, SETTINGS) > 0.4 * 0.02 * 2 / 3 / 2
    assert kernel.roughness(curved, 0.025, 0, 0.02, SETTINGS) < 0.4 * 0.02 / 20


def test_16_water_filling_spends_the_budget_under_the_ceiling():
    chances = allocation.water_fill(np.array([1.0, 2, 50]), np.array([10.0, 10, 10]), 16, 1.0)
    assert chances == pytest.approx([0.2, 0.4, 1])


def test_17_a_systematic_sample_has_its_inclusion_probabilities():
    chances, rng = np.array([0.1, 1, 0.5, 0.4]), np.random.default_rng(5)
    picks = [allocation.systematic(chances, np.arange(4)[::-1], rng) for _ in range(4000)]
    assert {len(pick) for pick in picks} == {2}
    assert np.bincount(np.concatenate(picks)) / 4000 == pytest.approx(chances, abs=0.032)


def test_18_the_races_bounds_hold_at_the_edge_of_a_tie():
    rng, losses = np.random.default_rng(6), np.repeat([0.0, 1], [949, 51])
    noise = np.full(1000, 0.05)
    found = [
        race.bounds(losses + noise * rng.standard_normal(1000), np.ones(1000), noise, 0.05)
        for _ in range(400)
    ]
    assert np.mean([low <= 1 <= high for low, high, _ in found]) > 0.93


def test_21_the_rest_of_a_part_is_a_weighted_mean_with_its_textbook_variance():
    rng, slopes = np.random.default_rng(0), np.array([0.75, 0.25])
    total, own = rng.normal(3, 1, 4000), rng.normal(0.2, 0.5, 4000)
    parts = np.outer(total, slopes) + np.outer(own, [1, -1])
    rest, variance, allowance, _ = splitting.rests(
        [splitting.Sample(parts[:, None], np.ones((2, 4000, 1)))], slopes
    )
    assert rest == pytest.approx([own.mean(), -own.mean()])
    assert variance == pytest.approx([stats.sem(own) ** 2] * 2)
    assert not allowance.any()


def test_22_past_its_ends_a_band_claims_only_that_the_chance_never_rises():
    centre, step = np.array([[1.0, 2.0], [0.1, 0.01]]), np.array([[0.1], [0]])
    tail = Tail(centre, centre - step, centre + step)
    assert list(vars(tail.at(1.5)).values()) == pytest.approx([0.055, 0.046, 0.064])
    assert (tail.at(1.05).high, tail.at(1.95).low) == (1, 0)


def test_23_a_figure_is_drawn_to_a_near_proxy_and_hardly_to_a_far_one():
    known = Uncertainty(np.zeros(2), np.eye(2), np.zeros(2))
    own = Uncertainty(np.array([0.5, 8]), np.zeros((2, 2)), np.zeros(2))
    assert steered(known, own, SETTINGS) == pytest.approx([0.5, 0.6 / 8])


@pytest.mark.parametrize("stratified", [False, True])
def test_a_pools_worth_is_no_more_than_its_variance_shows(stratified):
    rng, count, worths, shortfalls = np.random.default_rng(0), 2000, [], []
    for _ in range(60):
        chances = rng.random((16, count))
        values = stats.norm.ppf((np.arange(count) + chances) / count if stratified else chances)
        replicates = np.array([_core.histogram(each, 2, 0.5) for each in values])
        worths.append(sampled._worth(replicates, 0.025))
        shortfalls.append(law_of(values.ravel()).measures(0.025)[1])
    plain = errors.pool_covariance(NORMAL, 0.025, 1.96, 0)[1, 1] * len(SCORES) / (16 * count)
    assert 0.25 < np.median(worths) * np.var(shortfalls) / plain < (1 if stratified else 1.6)
    assert (np.median(worths) > 20) == stratified


def test_our_interpolation_is_numpys():
    rng = np.random.default_rng(0)
    knots, values, points = np.sort(rng.normal(size=9)), rng.random(9), rng.normal(0, 2, 1000)
    assert interpolate(points, knots, values) == pytest.approx(np.interp(points, knots, values))


def test_answers_pool_by_their_payoffs():
    def answer(value, variance, payoffs):
        known = Uncertainty(np.full(2, value), variance * np.eye(2), np.full(2, value / 10))
        level = Estimate(known, 1)
        return Answer((level,), value, variance, payoffs, 0)

    known = pooled(answer(1.0, 3.0, 100), answer(5.0, 1.0, 300)).levels[0].known
    assert (known.centre[0], known.covariance[0, 0], known.allowance[0]) == (4, 0.75, 0.4)


def test_students_t_widens_an_interval():
    known = Uncertainty(np.zeros(2), np.eye(2), np.zeros(2), np.array([4, np.inf]))
    assert known.half_widths(0.95) == pytest.approx([2.776, 1.960], abs=0.001)
