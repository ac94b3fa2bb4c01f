"""The tests behind `trusted`. Unless one passes, its detail says what is wrong, and what to do."""

import math

import numpy as np

from mlsa_rs._inference.level import LevelSample
from mlsa_rs._inference.sample import FINEST, effective_count
from mlsa_rs._inference.working import Noise
from mlsa_rs._stats.intervals import Check
from mlsa_rs._stats.law import Law, hill

#: The checks that a larger budget mends, and those that speak of the loss itself.
SAMPLE, EVENTS, RESOLUTION = "scenarios at the VaR", "rare payoffs", "inner noise"
CONSTANT, DENSITY, TAIL = "varying loss", "density at the VaR", "light tail"
RATIOS = "likelihood ratios"
OF_THE_LOSS = (CONSTANT, DENSITY, TAIL, RATIOS)

#: The fewest follow-ups near the VaR, and the fewest valuations that carry the noise, in effect.
_LEAST_NEAR, _LEAST_EVENTS = 2.0, 4.0
#: So many first looks can stand in for each of those follow-ups.
_LOOKS_A_FOLLOW_UP = 15
#: The most noise in a follow-up, in scales, through which the tail can still be seen.
_COARSEST = 2.5
#: For that, the scale counts as at least this share of the way from the median to the VaR.
_FLAT_TAIL = 0.02
#: Steps of so many of a follow-up's standard errors are atoms that the run can tell apart.
_RESOLVED_STEP = 5.0
#: So many equal losses are an atom, if they are this share of the follow-ups.
_LEAST_TIES, _TIED_SHARE = 10, 0.05
#: The ES has a variance if the tail index is below this.
_HEAVY = 0.5
#: Hill's estimate reads this many of the pool's largest losses, and no fewer picks than the second.
_POOL_EXTREMES, _LEAST_EXTREMES = 100, 10
_LONG_LINE = 50
#: In a given set, whose tail may be one scenario, a scale is at least the deviation over this.
_SCALES_A_SD = 4
#: Ties farther than so many scales from the VaR have no bearing on it.
_NEAR_SCALES = 3
#: Hill's index reads at least so many times the losses of the law's last bin.
_LAST_BINS = 30
#: An index above this cannot be told from 1, where the tail has no mean.
_NO_MEAN = 0.9


def _near(evidence: LevelSample) -> str:
    return f"{evidence.sample.origin + evidence.sample.unit * evidence.var_es[0]:.4g}"


def varying_loss(evidence: LevelSample) -> Check:
    sample = evidence.sample
    if (span := np.ptp(sample.scenarios.looks.mean)) > 1e-12:
        return Check(CONSTANT, True, f"The valuations differ by up to {sample.unit * span:.3g}.")
    return Check(
        CONSTANT,
        False,
        f"The loss was constant, at {_near(evidence)}, in every scenario tried. If it is always "
        "so, that is the VaR and the ES. We cannot rule out a rare, larger loss.",
    )


def enough_near(count: float, valued: str) -> Check:
    passed = count >= _LEAST_NEAR
    count = count if passed else count // 1
    return Check(
        SAMPLE,
        passed,
        f"About {count:,.0f} scenarios near the VaR were {valued} (the least is {_LEAST_NEAR:g}).",
    )


def scenarios_at_the_var(evidence: LevelSample) -> Check:
    if not len(evidence.units.followed):
        return Check(SAMPLE, False, "No scenario has had a follow-up yet.", assessed=False)
    units, correction = evidence.units, evidence.correction
    looked = effective_count(units.weight * correction.expected.slopes, units.unsampled + 1e-3)
    counts = np.maximum(correction.counts, np.minimum(looked / _LOOKS_A_FOLLOW_UP, _LEAST_NEAR))
    return enough_near(float(counts.min()), "valued with many paths, in effect")


def rare_payoffs(noise: Noise, count: int) -> Check:
    if not noise.variances.any():
        return Check(EVENTS, True, f"None of the {count:,} valuations showed noise.")
    passed = noise.events >= _LEAST_EVENTS
    return Check(
        EVENTS,
        passed,
        f"About {noise.events:,.0f} valuations show the size of the inner noise "
        f"(the least is {_LEAST_EVENTS:g})."
        + ("" if passed else " Large payoffs are too rare for their variance to be measured."),
    )


def inner_noise(evidence: LevelSample) -> Check:
    model = evidence.model
    noise_sd = math.sqrt(evidence.correction.typical_var)
    if math.isinf(noise_sd):
        detail = "No scenario has had a follow-up yet, so the noise may still hide the tail."
        return Check(RESOLUTION, False, detail, assessed=False)
    # A tail with no width of its own, as under a cap, is still seen beside the rest of the law.
    scale = max(model.scale, _FLAT_TAIL * (model.var_es[0] - model.law.quantile(0.5)))
    if evidence.is_given:
        scale = max(scale, math.sqrt(model.law.variance + model.misfit_var) / _SCALES_A_SD)
    if noise_sd <= _COARSEST * scale:
        return Check(
            RESOLUTION,
            True,
            f"A follow-up's standard error is {noise_sd / scale:.2g} times the tail's scale "
            f"(the limit is {_COARSEST:g}).",
        )
    return Check(
        RESOLUTION,
        False,
        "The inner noise is too large: with so few payoffs, we cannot tell which losses near "
        f"{_near(evidence)} are the larger ones.",
    )


def _has_ties(evidence: LevelSample) -> bool:
    """Whether many scenarios have exactly the loss that lies nearest to the VaR."""
    second = evidence.correction.second
    gaps = second.mean[second.squares == 0] - evidence.var_es[0]
    near = gaps[np.abs(gaps) < _NEAR_SCALES * evidence.model.scale]
    if not len(near):
        return False
    ties = np.count_nonzero(np.abs(near - near[np.abs(near).argmin()]) < FINEST)
    return bool(ties >= max(_LEAST_TIES, _TIED_SHARE * len(second.mean)))


def density(evidence: LevelSample, *, resolved: bool) -> Check:
    atom = _has_ties(evidence)
    if not atom and not resolved:
        detail = "The inner noise hides whether the loss has an atom or a gap at the VaR."
        return Check(DENSITY, False, detail, assessed=False)
    if not atom and evidence.step <= _RESOLVED_STEP * math.sqrt(evidence.correction.typical_var):
        count = len(evidence.units.followed)
        return Check(DENSITY, True, f"The {count:,} follow-ups show no atoms near the VaR.")
    return Check(
        DENSITY,
        False,
        f"The loss's distribution has an atom at the VaR, near {_near(evidence)}. A capped or "
        "discrete loss, such as a count, has atoms with gaps between them. The interval of the "
        "VaR needs a density there. Draw a set of scenarios and pass it as `outer`: given "
        "scenarios need no density.",
    )


def tail_indices(evidence: LevelSample) -> list[tuple[float, float]]:
    """Hill's index, and the number of losses that it reads: of the misfit, and of the proxy."""
    sample, model, law = evidence.sample, evidence.model, evidence.pool
    row, _, looks = sample.scenarios
    proxy_value = evidence.proxy_value[row]
    median = law.quantile(0.5)
    noise = np.maximum(model.noise(proxy_value) / looks.paths, looks.mean_var)
    # Each residual is scaled to the misfit's own variance, however deep its valuation.
    misfits = (looks.mean - proxy_value) * np.sqrt(
        model.misfit_var / (model.misfit_var + noise + 1e-200)
    )
    misfits -= np.median(misfits)
    # A misfit counts by what it adds to a loss at the VaR.
    height = max(law.quantile(model.tail) - median, float(np.median(np.abs(misfits))))
    # Long lines leave few picks, but each one is valued closely.
    close = np.median(noise) < model.scale**2 and np.median(looks.paths) > _LONG_LINE
    count = max(math.sqrt(len(row)), min(_LEAST_EXTREMES, len(row) / 4) * close)
    misfit_law = Law.of_points(misfits, np.ones(len(row)))
    indices = [(hill(misfit_law, count / len(row), -height), count)]
    if not evidence.is_given:
        # The last bin of the law has no upper end, so the estimate must reach well below it.
        count = min(max(_POOL_EXTREMES, _LAST_BINS * law.masses[-1] * law.count), law.count / 4)
        origin = min(median, model.var_es[0] - 2 * model.scale) - 2 * model.misfit_sd
        indices.append((hill(law, count / law.count, origin), count))
    return indices


def light_tail(evidence: LevelSample, *, resolved: bool) -> Check:
    """Passed if each index is two standard errors below 1/2, and failed if one is above 1/2."""
    indices = tail_indices(evidence)
    gamma = max(index for index, _ in indices)
    bound = max(index * (1 + 2 / math.sqrt(count)) for index, count in indices)
    enough = min(count for _, count in indices) >= _LEAST_EXTREMES
    if enough and bound < _HEAVY:
        detail = (
            f"The tail is light enough for the ES (index {gamma:.2g}; the limit is {_HEAVY:g})."
        )
        return Check(TAIL, True, detail)
    if not enough or not resolved or gamma < _HEAVY:
        return Check(
            TAIL,
            False,
            "Too few large losses were seen to tell whether the tail is too heavy for the ES "
            f"(index about {gamma:.2g}; the limit is {_HEAVY:g}). If you need only the VaR, pass "
            "target='var'.",
            assessed=False,
        )
    lacking = "a mean" if gamma > _NO_MEAN else "a variance"
    return Check(
        TAIL,
        False,
        f"The tail is too heavy for the ES to have {lacking}: it "
        f"falls like a power, x^-{1 / gamma:.2g}. No interval for the ES can be trusted. "
        "For the VaR alone, pass target='var'.",
    )


def run(evidence: LevelSample) -> tuple[Check, ...]:
    """Every check of one level. A given set may be constant, and needs no density."""
    resolution = inner_noise(evidence)
    events = rare_payoffs(evidence.model.noise, len(evidence.sample))
    common = resolution, scenarios_at_the_var(evidence), events
    light = light_tail(evidence, resolved=resolution.passed)
    if evidence.is_given:
        return light, *common
    smooth = density(evidence, resolved=resolution.passed)
    return varying_loss(evidence), light, smooth, *common
