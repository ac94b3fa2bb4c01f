"""From a model to a `TunedPlan`: the pilot grows in stages until it resembles the run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mlsa_rs._errors import MlsaError
from mlsa_rs._estimator.design.goal import TARGETS
from mlsa_rs._inference import smoothness
from mlsa_rs._report.text import amount
from mlsa_rs._runtime.session import Session
from mlsa_rs._schemes.constants import PARTS, Constants
from mlsa_rs._schemes.pilot import PROBED, Pilot
from mlsa_rs._schemes.romberg import WEIGHTED, weightings
from mlsa_rs._schemes.sizing import Sizer, Sizes, rule
from mlsa_rs._schemes.tuned import ROUGH, TUNABLE, TunedPlan
from mlsa_rs._types import Array, Json

#: The pilot's losses in the tail: in a stage that only finds the way, and at least and at most in
#: the last one.
_FIRST_TAIL, _LEAST_TAIL, _MOST_TAIL = 50, 100, 2000
#: The pilot keeps sixteen numbers for each scenario, and works with some hundred.
_MOST_SCENARIOS = 2**20
#: Between those, it has this many times the root of the losses in the tail of a run of "rrsa". That
#: is a tenth of a run for 1%, and less of a longer one.
_TAIL_FACTOR = 5.0
#: The close look aims at this share of that run's cost.
_PROBE_SHARE = 0.02
#: Of a given cost, the stages take at most the first share, and the close look the second.
_MOST_PILOT_SHARE, _MOST_PROBE_SHARE = 0.4, 0.1
#: The last stage aims at so many scales of inner noise, and at so many for a rare payoff's effect
#: on a mean.
_NOISE, _JUMP = 0.65, 1.0
#: A stage that should be this many times deeper only finds the way, and so does the next. One that
#: is within the second factor of its aims is the last.
_BLURRED, _ALIKE = 8.0, 1.5
_MOST_STAGES, _MOST_GROWTH = 5, 8
#: The close look values a loss to within a scale over this, or better.
_SHARPNESS = 16
#: A plan aims at this share of `rtol`, because the pilot's constants have errors of their own.
_AIM = 0.85
#: A figure within so many of its standard errors of zero has no relative tolerance.
_NEAR_ZERO = 3
#: The first upward step of a paper's scheme is about a scale over this.
_FIRST_STEP = 10
#: A plan keeps so many digits, so that it is the same on processors that round differently.
_DIGITS = 7
_SHARED = (
    "The scenarios of a call share their paths, so a scheme's losses are not independent. Draw "
    "separate paths for each row, or use estimate."
)


@dataclass(frozen=True)
class Wish:
    """What the user asks of `tune`. Either `rtol` or `cost` is None."""

    alpha: float
    rtol: float | None
    cost: float | None
    scheme: str | None
    target: str
    #: As in `TunedPlan`.
    table: float

    @property
    def thin(self) -> float:
        return min(self.alpha, 1 - self.alpha)

    def units(self, constants: Constants) -> Array:
        """What the errors of the VaR and the ES are relative to."""
        sizes = np.maximum(np.abs(constants.figures), _NEAR_ZERO * constants.errors)
        return np.where(TARGETS[self.target], np.where(sizes > 0, sizes, constants.scale), np.inf)

    def best(
        self, schemes: Sequence[str], constants: Constants, spent: float
    ) -> tuple[str, Sizes] | None:
        """The cheapest of `schemes` for the tolerance, or the closest for what is left of cost."""
        found = []
        for scheme in schemes:
            sizer = Sizer(scheme, constants, self.units(constants), self.table)
            if self.cost is None:
                if sizes := sizer.for_width(_AIM * (self.rtol or 0)):
                    found.append((sizes.cost, scheme, sizes))
            elif sizes := sizer.for_cost(self.cost - spent):
                found.append((sizer.width(sizes), scheme, sizes))
        return min(found, key=lambda it: it[0])[1:] if found else None


def _depth(constants: Constants) -> float:
    """The inner draws at which a pilot sees the loss as a run will."""
    of_noise = (constants.inner_sd / (_NOISE * constants.scale)) ** 2
    return max(of_noise, constants.rare_payoff / (_JUMP * constants.scale), 1)


def _size(wish: Wish, run: Sizes | None) -> float:
    """The scenarios of the last stage before such a `run`."""
    run_tail = run.iterations[0] * wish.thin if run else 0
    tail = min(max(_TAIL_FACTOR * math.sqrt(run_tail), _LEAST_TAIL), _MOST_TAIL)
    return min(tail / wish.thin, _MOST_SCENARIOS)


def _stages(session: Session, wish: Wish, spent: int) -> tuple[Pilot, int, float]:
    """The last stage, the cost so far, and about what a run of "rrsa" would cost."""
    first = count = math.ceil(_FIRST_TAIL / wish.thin)
    draws = PARTS
    allowed = _MOST_PILOT_SHARE * (wish.cost or math.inf)
    if count > _MOST_SCENARIOS:
        raise ValueError(
            f"alpha={wish.alpha:.10g} is too far out for tune, whose pilot holds at most "
            f"{_MOST_SCENARIOS:,} scenarios. Use estimate."
        )
    if (least := spent + count * (draws + 1)) > allowed:
        raise _too_little(wish, least / _MOST_PILOT_SHARE)
    for stage in range(_MOST_STAGES):
        pilot = Pilot(session, stage, wish.alpha, count, draws)
        spent += pilot.cost
        guide = wish.best(["rrsa"], pilot.constants, spent)
        run = guide[1] if guide else None
        wanted = _depth(pilot.constants)
        deeper = PARTS * math.ceil(min(wanted, _MOST_GROWTH * draws) / PARTS)
        larger = first if wanted > _BLURRED * draws else _size(wish, run)
        larger = min(larger, (allowed - spent) / (deeper + 1))
        if larger < first or (deeper <= _ALIKE * draws and larger <= _ALIKE * count):
            break
        count = math.ceil(larger)
        draws = deeper
    return pilot, spent, run.cost if run else 0


def _too_little(wish: Wish, needed: float | None = None) -> MlsaError:
    more = f" It takes at least {amount(needed)}." if needed else ""
    return MlsaError(
        f"cost={wish.cost:.3g} is too little for a pilot and a run of {wish.scheme or 'a scheme'} "
        f"on this model.{more} Raise cost, or use estimate, which needs far fewer payoffs."
    )


def _close_look(pilot: Pilot, wish: Wish, cost: float) -> tuple[bool, int]:
    """Whether a few losses near the VaR show atoms, and the payoffs that it took to see."""
    constants = pilot.constants
    sharp = (_SHARPNESS * constants.inner_sd / constants.scale) ** 2
    draws = max(sharp, _PROBE_SHARE * cost / PROBED)
    draws = min(draws, _MOST_PROBE_SHARE * (wish.cost or math.inf) / PROBED, pilot.cost)
    draws = 2 * math.ceil(draws / 2)
    halves = pilot.probe(draws)
    # A run draws the rows of a given set again and again.
    alike = 1 / (wish.table * wish.thin) if wish.table else 0
    resolution = 1e-3 * constants.scale
    return smoothness.shows_atoms(halves, resolution, alike), len(halves) * draws


def _refuse_zero(wish: Wish, constants: Constants) -> None:
    near = np.abs(constants.figures) <= _NEAR_ZERO * constants.errors
    for name, other, counts, is_near in zip(
        ("VaR", "ES"), ("es", "var"), TARGETS[wish.target], near, strict=True
    ):
        if counts and is_near:
            raise MlsaError(
                f"The pilot cannot tell the {name} from zero, so a relative tolerance has no "
                f"meaning for it. Pass cost in place of rtol, or target={other!r}, or use estimate "
                "with atol."
            )


def _rounded(value: float) -> float:
    return float(f"{value:.{_DIGITS}g}")


def _steps(scheme: str, sizes: Sizes, constants: Constants) -> Json:
    """The step sizes of one of the paper's schemes."""
    if scheme in WEIGHTED:
        return {"beta": 1.0}
    beta, gain = rule(scheme)
    tail = 1 - constants.alpha
    gamma1 = gain * tail / constants.density * min(sizes.iterations) ** (beta - 1)
    offset = (_FIRST_STEP * gamma1 / (tail * constants.scale)) ** (1 / beta)
    return {"beta": beta, "gamma1": _rounded(gamma1), "offset": _rounded(offset)}


def _starts(scheme: str, sizes: Sizes, constants: Constants) -> tuple[tuple[float, ...], ...]:
    top = sizes.inner[-1]
    if scheme in WEIGHTED:
        levels = weightings(scheme, len(sizes.inner))
        chains = [[top * it.share / 2**at for at in range(len(it.estimate))] for it in levels]
    else:
        coarser = (sizes.inner[0] // 2, *sizes.inner)
        chains = [list(couple) for couple in zip(sizes.inner, coarser, strict=False)]
    # The digits count from the scale, for a loss may be far from zero.
    digits = _DIGITS - math.ceil(math.log10(constants.scale))
    return tuple(tuple(round(constants.quantile(it), digits) for it in own) for own in chains)


def _summary(pilot: Pilot) -> dict[str, float]:
    constants = pilot.constants
    many = 1e12
    pairs = {
        "{}": constants.figures,
        "{}_bias": many * constants.bias(np.array([many]))[0],
        "{}_variance": constants.errors**2 * len(constants.parts),
    }
    found = {
        name.format(figure): value
        for name, pair in pairs.items()
        for figure, value in zip(("var", "es"), pair, strict=True)
    }
    found["density"] = constants.density
    found["inner_sd"] = constants.inner_sd
    found["rare_payoff"] = constants.rare_payoff
    found["lattice"] = pilot.lattice
    return {name: _rounded(value) for name, value in found.items()}


def tuned_plan(session: Session, wish: Wish, doubt: str, spent: int) -> TunedPlan:
    """Run the pilot. A look at the model's habits has `spent` so much, and left this `doubt`."""
    pilot, spent, cost = _stages(session, wish, spent)
    constants = pilot.constants
    if wish.cost is None:
        _refuse_zero(wish, constants)
    has_atoms, payoffs = _close_look(pilot, wish, cost)
    spent += payoffs
    found = wish.best([wish.scheme] if wish.scheme else TUNABLE, constants, spent)
    if found is None and wish.cost is not None:
        raise _too_little(wish)
    if found is None or found[1].cost > 2**53:
        raise MlsaError(
            f"No run that could finish reaches rtol={wish.rtol:g} on this model. Loosen rtol, or "
            "use estimate."
        )
    scheme, sizes = found
    var_width, es_width = map(_rounded, sizes.half_widths)
    return TunedPlan(
        scheme,
        sizes.inner,
        sizes.iterations,
        **_steps(scheme, sizes, constants),
        alpha=wish.alpha,
        rtol=wish.rtol,
        target=wish.target,
        seed=session.seed,
        pilot_cost=spent,
        half_widths=(var_width, es_width),
        constants=_summary(pilot),
        doubt=_SHARED if pilot.shares_paths else doubt or (ROUGH if has_atoms else ""),
        starts=_starts(scheme, sizes, constants),
        table=wish.table,
    )
