"""Inference against formulas, equation by equation. The numbers are those of docs/method.md."""

import dataclasses
import math
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import samples
from cases import normal_pair
from laws import NORMAL, SCORES, law_of
from mlsa_rs._inference import answer, errors, level, rough, working
from mlsa_rs._inference import sample as weights
from mlsa_rs._inference.correction import Correction
from mlsa_rs._inference.kernel import Kernel
from mlsa_rs._inference.level import LevelSample
from mlsa_rs._inference.sample import Looks, Sample
from mlsa_rs._inference.working import Noise, Working, fit_noise
from mlsa_rs._stats import order
from mlsa_rs._stats.intervals import Uncertainty
from plain import Plain

ROOT = Path(__file__).parents[2]
TAIL, PAIR = 0.01, np.array(normal_pair(0.99))
UNIT_NOISE = Noise(np.zeros(1), np.ones(1), 100)


def looks(rng, losses, paths, lines):
    means = losses.repeat(lines) + rng.standard_normal(len(losses) * lines) * (lines / paths) ** 0.5
    each = Looks.of_lines(means, np.full(len(means), paths / lines))
    return each.pooled(np.arange(len(losses)).repeat(lines), len(losses))


def evidence(loss, seed=0, count=4000, bandwidth=0.25, chance=0.25):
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
    return LevelSample(sample, guess, np.zeros(size), NORMAL, UNIT_NOISE, TAIL, bandwidth)


def exact(guess, rng):
    return guess


def scattered(guess, rng):
    return guess + 0.5 * rng.standard_normal(len(guess))


def skewed(guess, rng):
    return guess + 0.5 * (rng.exponential(size=len(guess)) - 1)


def skewed_pair():
    law = stats.exponnorm(0.5, -0.5)
    return law.isf(TAIL), law.expect(lb=law.isf(TAIL), conditional=True)


@pytest.mark.parametrize("name", samples.NAMES)
@pytest.mark.parametrize("shrunk", [False, True])
def test_the_package_does_what_the_page_says(name, shrunk):
    stored = samples.load(name)
    ours = answer.estimate_of(samples.evidence_of(stored), shrunk=shrunk)
    plain = Plain(stored).estimate(shrunk)
    intervals, unit = ours.uncertainty.intervals(0.95), stored.unit
    close = {"abs": 0.02 * math.sqrt(ours.uncertainty.covariance.diagonal().min()), "rel": 0}
    assert ours.uncertainty.centre == pytest.approx(stored.origin + unit * plain.figures, **close)
    ends = np.array([intervals.var, intervals.es])
    assert ends == pytest.approx(stored.origin + unit * plain.ends, **close)
    assert ours.terms.keys() == plain.terms.keys()
    for term, (variance, bias) in ours.terms.items():
        size = pytest.approx(unit * plain.terms[term], abs=close["abs"], rel=0.01)
        assert np.sqrt(variance) + bias == size, term


def test_the_worked_example_has_the_figures_of_its_sample():
    stored = samples.load("example")
    found, page = samples.evidence_of(stored), (ROOT / "docs" / "method.md").read_text("utf-8")
    estimate, unit = answer.estimate_of(found, shrunk=True), stored.unit
    figures = [
        *(stored.origin + unit * found.model.var_es),
        *unit * np.array([found.model.misfit_sd, found.model.scale, found.bandwidth]),
        *found.damping[:, 0],
        *(stored.origin + unit * found.var_es),
        *estimate.uncertainty.centre,
        *np.sqrt(estimate.uncertainty.covariance.diagonal()),
        *estimate.uncertainty.allowance,
        *estimate.uncertainty.skew,
        *estimate.uncertainty.intervals(0.95).var,
        *estimate.uncertainty.intervals(0.95).es,
    ]
    example = page[page.index("## A worked example") : page.index("## The checks")]
    printed = np.array(re.findall(r"\d+\.\d{3}", example), float)
    assert np.abs(np.subtract.outer(figures, printed)).min(axis=1).max() < 0.001


def test_the_page_stays_short():
    parts = (ROOT / "docs" / "method.md").read_text("utf-8").split("$$")
    prose, equations = parts[::2], parts[1::2]
    assert len(equations) <= 12
    assert sum(any(map(str.isalnum, it)) for it in " ".join(prose).split()) <= 2500


def test_1_a_skewed_misfit_is_measured_and_not_assumed_away():
    found = evidence(skewed, count=400_000, bandwidth=0.2)
    assert found.var_es == pytest.approx(skewed_pair(), abs=0.025)
    assert skewed_pair()[1] - found.model.var_es[1] > 0.1, "the working model alone is too low"


def test_1_the_working_model_and_its_forecast_are_a_normals():
    assert Working(NORMAL, UNIT_NOISE, TAIL, 3.0).var_es == pytest.approx(2 * PAIR, abs=1e-3)
    assert working.forecast(1.0, 3.0, 5.0, 1.0) == pytest.approx((4, 0.75))


def test_3_the_weights_of_all_rounds_stand_for_a_scenario_once():
    sample = evidence(exact, count=50).sample.part(np.arange(3))
    intensity, least = np.array([2.0, 30, 5]), np.array([2.0, 1, 4])
    sample = dataclasses.replace(
        sample, round=np.arange(3), intensity=intensity, least_intensity=least
    )
    for score in (-5.0, 0.0, 3.0):
        found = weights.pick_weights(sample, np.arange(3), np.full(3, score))
        assert found @ intensity == pytest.approx(1)


def test_4_a_tail_that_no_pick_bears_out_is_lowered_and_allowed_for():
    sound = evidence(exact)
    # The proxy runs wild in one scenario of 500, and no pick is among those.
    wild = dataclasses.replace(sound, pool=law_of(np.where(np.arange(400_000) % 500, SCORES, 1e3)))
    assert wild.pool.measures(TAIL)[1] > 200
    known = answer.estimate_of(wild).uncertainty
    assert known.centre[1] < 4
    assert known.intervals(0.95).es.low < PAIR[1] < 200 < known.intervals(0.95).es.high
    kept = level.supported(NORMAL, sound.units.proxy_value, sound.units.weight, TAIL)
    assert kept.measures(TAIL) == pytest.approx(PAIR, abs=1e-3)


def test_5_rare_large_gains_leave_the_tail_and_its_interval_alone():
    def with_gains(guess, rng):
        return np.where(rng.random(len(guess)) < 0.005, -300, guess)

    known, plain = (answer.estimate_of(evidence(it)).uncertainty for it in (with_gains, exact))
    assert known.centre == pytest.approx(normal_pair(1 - TAIL / 0.995), abs=0.05)
    assert (known.half_widths(0.95) < 2 * plain.half_widths(0.95)).all()


def test_5_the_noise_is_followed_where_it_grows_with_the_loss():
    rng, losses = np.random.default_rng(0), np.exp(SCORES[100::200])
    each = Looks(losses, 99 * losses**2 * rng.chisquare(99, 2000) / 99, *np.full((2, 2000), 100.0))
    assert fit_noise(losses, each)(np.array([1.0, 4, 9])) == pytest.approx([1, 16, 81], rel=0.2)


def test_5_the_misfit_and_the_noise_are_told_apart():
    found = evidence(scattered, count=40_000)
    model = found.model
    assert model.misfit_var == pytest.approx(0.25, abs=3 * model.misfit_var_error)
    assert model.misfit_var_error < 0.02
    assert fit_noise(found.proxy_value, found.sample.first).variances == pytest.approx(1, abs=0.12)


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


def test_6_a_tempered_mean_is_still_unbiased_under_the_working_model():
    rng, kernel = np.random.default_rng(4), Kernel(2.4, 0.3, 0.04, np.ones(2))
    guess, usual = np.full(1_000_000, 2.2), np.full(1_000_000, 0.5)
    means = guess + math.sqrt(0.54) * rng.standard_normal(len(guess))
    assert kernel.tempering(0.5) < 0.5
    found = kernel.observed(guess, means, usual, usual).mean(axis=1)
    assert found == pytest.approx(kernel.expected(guess[:1]).values[:, 0], abs=0.004)


@pytest.mark.parametrize("misfit_var", [0.0, 0.25, 0.6])
def test_7_the_terms_are_unbiased_whatever_the_working_model(misfit_var):
    found = evidence(scattered, count=400_000)
    model = dataclasses.replace(found.model, misfit_var=misfit_var)
    kernel, width = Kernel.of(model, 0.25), math.sqrt(1 + 0.25**2)
    chances = [
        stats.norm.sf(kernel.threshold / math.hypot(width, t)) for t in (0.5, misfit_var**0.5)
    ]
    surplus = Correction(model, kernel, found.units).surplus(0.0)
    assert surplus == pytest.approx(chances[0] - chances[1], abs=6e-4)


def test_7_first_looks_count_by_their_share_of_the_paths():
    assert evidence(exact).correction.beta[1] == pytest.approx(8 / 24, abs=0.04)


def test_7_the_shifts_undo_a_wrong_level():
    found = evidence(lambda guess, rng: guess + 0.3, count=200_000)
    assert found.var_es == pytest.approx(PAIR + 0.3, abs=0.01)


def test_7_losses_far_above_the_proxy_count():
    """In 1% of the scenarios with a proxy below zero the loss is 30."""
    found = evidence(
        lambda guess, rng: np.where((guess < 0) & (rng.random(len(guess)) < 0.01), 30, guess),
        count=400_000,
    )
    var = stats.norm.isf(0.005)
    assert found.var_es[1] == pytest.approx((0.005 * 30 + stats.norm.pdf(var)) / TAIL, rel=0.15)


def _with_one(found, loss, paths, chance):
    """One pick near the VaR, or far below it with no follow-up, has this loss."""
    sample, second = found.sample, found.sample.second
    wanted = (second.paths > 0) if paths == "second" else (second.paths == 0)
    at = np.argmin(np.abs(found.proxy_value - (PAIR[0] if paths == "second" else 0)) + 99 * ~wanted)
    getattr(sample, paths).mean[at] = loss
    sample.first.squares[at] = 0
    sample.follow_up_chance[at] = chance
    return dataclasses.replace(found)


def test_7_one_unlikely_follow_up_does_not_carry_the_answer():
    found = _with_one(evidence(exact), PAIR[0] - 0.3, "second", 1e-5)
    known, plain = (answer.estimate_of(it).uncertainty for it in (found, evidence(exact)))
    assert known.centre == pytest.approx(PAIR, abs=0.05)
    assert (known.half_widths(0.95) < 2 * plain.half_widths(0.95)).all()


def test_9_a_first_look_that_is_nearly_a_stray_widens_the_interval():
    """Its weight is a tenth of the tail, and its noise is as wide as the way to the VaR."""
    sound = dataclasses.replace(evidence(exact), noise=Noise(np.zeros(1), np.full(1, 8.0), 100))
    plain = answer.estimate_of(sound).uncertainty.half_widths(0.95)[1]
    found = _with_one(sound, 4.3, "first", 0.25)
    assert not found.correction.first_strays.any()
    assert answer.estimate_of(found).uncertainty.half_widths(0.95)[1] > 1.3 * plain


def test_9_a_stray_just_below_the_var_widens_the_interval():
    plain = answer.estimate_of(evidence(exact)).uncertainty.half_widths(0.95)
    found = _with_one(evidence(exact), PAIR[0] - 0.5, "first", 0.25)
    assert found.correction.strays.any()
    assert (answer.estimate_of(found).uncertainty.half_widths(0.95) > 1.15 * plain).all()


def test_8_the_curved_part_counts_in_full_once_it_is_measured_well():
    few, many = (evidence(skewed, count=count).damping for count in (300, 100_000))
    assert (1 - many < (1 - few) / 10).all()


def test_9_the_variance_is_that_over_repeats():
    found = [evidence(exact, seed, 2000) for seed in range(200)]
    variances = [errors.sampling_error(each).variance for each in found]
    ratios = np.mean([(each.var_es - PAIR) ** 2 for each in found], axis=0) / np.mean(variances, 0)
    assert ratios == pytest.approx([1, 1], abs=4 * math.sqrt(2 / 200))


def test_9_the_pools_variance_is_the_textbooks():
    variances = order.pool_variance(NORMAL, 0.05, 0) * NORMAL.count
    assert np.sqrt(variances) == pytest.approx([2.113, 2.466], rel=0.02)


def test_9_the_order_term_is_that_of_a_jittered_order_statistic():
    rng = np.random.default_rng(4)
    points = rng.uniform(0, 1, (2000, 1000))
    moves = np.median(points + 0.01 * rng.standard_normal(points.shape), 1) - np.median(points, 1)
    assert order.order_variance(1000, 1, 0.5, 0.01)[0] == pytest.approx(moves.var(), rel=0.5)


def test_10_the_misfit_term_is_about_what_a_blur_hides_of_a_skewed_misfit():
    found = evidence(skewed, count=400_000, bandwidth=0.8)
    hidden, bound = skewed_pair()[1] - found.var_es[1], errors.misfit_error(found).bias[1]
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
def test_10_rough_sees_a_kink_and_a_jump_and_not_a_smooth_bend(loss, least, most):
    model = Working(law_of(2 + loss(SCORES - PAIR[0])), UNIT_NOISE, TAIL, 0.0)
    assert least <= rough.kink_or_jump(model, 0.1)[0] < most


def test_10_the_proxys_error_is_allowed_for_where_the_tail_is_flat():
    plain = Working(NORMAL, UNIT_NOISE, TAIL, 0.01)
    capped = dataclasses.replace(plain, law=law_of(np.minimum(SCORES, 2)))
    assert (rough.cap(capped) > capped.var_es - 2).all()
    assert rough.cap(plain).max() < 1e-3
    flat = law_of(np.minimum(SCORES, 1.3 + (SCORES - 1.3) / 4))
    assert rough.cap(Working(flat, UNIT_NOISE, TAIL, 1e-5, fit_var=1e-5)).max() < 1e-4


def test_10_a_second_bandwidth_shows_a_kink_that_the_proxy_lacks():
    def kinked(guess, rng):
        return np.maximum(guess, 2 * guess - PAIR[0])

    found, smooth = (evidence(it, count=400_000) for it in (kinked, exact))
    assert errors.blur_bias(found).bias[0] > 0.01
    assert errors.blur_bias(smooth).bias[0] < 0.002


def test_10_the_allowance_falls_with_the_bandwidth_as_it_does_with_more_payoffs():
    wide, fine = (evidence(skewed, count=256_000, bandwidth=it) for it in (0.32, 0.16))
    before, after = (answer.estimate_of(it).uncertainty.allowance for it in (wide, fine))
    assert (after < before / 2).all()


def test_12_intervals_are_as_wide_as_they_say():
    known = [answer.estimate_of(evidence(exact, seed, 2000)).uncertainty for seed in range(200)]
    for chance in (0.5, 0.8, 0.95):
        pairs = [(it.var, it.es) for it in (each.intervals(chance) for each in known)]
        low, high = np.array(pairs).transpose(2, 0, 1)
        held = np.mean((low < PAIR) & (high > PAIR), axis=0)
        assert held == pytest.approx(chance, abs=4 * math.sqrt(chance * (1 - chance) / 200))


def test_12_students_t_and_a_skew_widen_an_interval():
    known = Uncertainty(np.zeros(2), np.eye(2), np.zeros(2), np.array([4, np.inf]))
    assert known.half_widths(0.95) == pytest.approx([2.776, 1.960], abs=0.001)
    # A Poisson count of 4 has the error 2 and the skewness 1/2. Its score interval ends at 10.29.
    count = Uncertainty(np.full(2, 4.0), 4 * np.eye(2), np.zeros(2), skew=np.full(2, 0.5))
    assert count.intervals(0.95).es.high == pytest.approx(10.286, abs=0.001)


@pytest.mark.parametrize(("noise", "count"), [(0.08, 400), (0.6, 6000)], ids=["sharp", "noisy"])
def test_11_steps_are_found_and_a_smooth_loss_shows_none(noise, count):
    rng, found = np.random.default_rng(7), []
    law, usual = law_of(3 * SCORES, 0.0, 2.0), Noise(np.zeros(1), np.full(1, noise**2), 100)
    for guess in 2 * rng.standard_normal((100, count)):
        for losses, misfit_var in ((np.rint(guess), 1 / 12), (guess, 0.0)):
            means = Looks.of_lines(losses + noise * rng.standard_normal(count), np.ones(count))
            found.append(
                rough.step_of(guess, means, means, Working(law, usual, 0.3, misfit_var), 1)
            )
    rounded, smooth = np.reshape(found, (100, 2)).T
    assert np.mean(np.abs(rounded - 1) < 0.1) > 0.95
    assert np.mean(smooth > 0) <= 0.03


def test_11_a_misfit_in_one_place_is_no_step():
    rng = np.random.default_rng(8)
    guess = np.append(rng.standard_normal(600), 0.5 + 0.01 * rng.standard_normal(600))
    misfits = np.append(np.zeros(600), 8 * (0.5 - guess[600:]))
    means = Looks.of_lines(guess + misfits + 0.1 * rng.standard_normal(1200), np.ones(1200))
    model = Working(NORMAL, Noise(np.zeros(1), np.full(1, 0.01), 100), 0.3, 0.001)
    assert rough.step_of(guess, means, means, model, 1) == 0


def test_12_a_sample_with_few_misfits_has_a_longer_upper_arm():
    known = answer.estimate_of(evidence(scattered, count=600)).uncertainty
    below, above = known.arms(0.95)
    assert (above > 1.15 * below).all()


def test_the_blind_spot_is_the_rule_of_three_with_its_margin():
    found = evidence(exact)
    assert answer.screened(found) == 1000, "8 paths clear an ordinary scenario"
    assert answer.estimate_of(found).blind_spot(0.95) == pytest.approx(1.5 * 3 / 1000, rel=0.002)
    noisy = dataclasses.replace(found, noise=Noise(np.zeros(1), np.full(1, 100.0), 100))
    assert answer.screened(noisy) < 10
