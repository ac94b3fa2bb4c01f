"""Whether scenarios that were drawn from another law stand for the tail of the true one."""

from mlsa_rs._inference.checks import RATIOS
from mlsa_rs._stats.intervals import Check
from mlsa_rs._stats.law import Law, curves

#: The fewest scenarios that carry the tail, in effect. Fewer would not show the tail's variance.
_LEAST_EFFECTIVE = 50
#: In a small set, it is enough if the ratios leave this share of the tail's scenarios.
_EVEN_SHARE = 0.5
#: The mean of true ratios is at most 1, up to so many standard errors and this much rounding.
_CHANCE, _ROUNDING = 5.0, 1e-3


def check(law: Law, tail: float, width: float) -> Check:
    """Of the `tail` of a `law` with likelihood ratios, plus a normal of this `width`."""
    assert law.tilt is not None
    ratios, mean, error = law.tilt
    if mean > 1 + _CHANCE * error + _ROUNDING:
        detail = (
            f"The likelihood ratios average {mean:.4g}, and true ones average at most 1. Each must "
            "be the true density over the density that the scenarios were drawn from, with all "
            "constant factors."
        )
        return Check(RATIOS, False, detail)
    gaps = law.values - law.quantile(tail, width)
    beyond = law.masses * curves(gaps, (width**2 + law.variances + 1e-200) ** 0.5).survival
    effective = law.count * beyond.sum() ** 2 / max(beyond**2 @ (ratios / law.masses), 1e-300)
    drawn = law.count * max(float(beyond @ (1 / (ratios + 1e-300))), tail)
    least = min(_LEAST_EFFECTIVE, _EVEN_SHARE * drawn)
    detail = (
        f"The tail rests on about {effective:,.0f} scenarios, in effect (the least is {least:.0f})."
    )
    if effective >= least and mean > tail:
        return Check(RATIOS, True, detail)
    detail += (
        " The likelihood ratios there are too uneven. Draw more scenarios, or shift them so that "
        "about half lie beyond this loss."
    )
    return Check(RATIOS, False, detail)
