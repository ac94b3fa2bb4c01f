"""`tune`: a pilot that sizes a scheme for one model."""

from contextlib import AbstractContextManager

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._api.check import Examination
from mlsa_rs._estimator.design.goal import TARGETS
from mlsa_rs._runtime.session import Execution, Session, open_session
from mlsa_rs._schemes.calls import check_fit
from mlsa_rs._schemes.tuned import TUNABLE, TunedPlan
from mlsa_rs._schemes.tuning import Wish, tuned_plan
from mlsa_rs._stored import SCHEMA
from mlsa_rs._types import Rng
from mlsa_rs.models._base import BaseModel
from mlsa_rs.models._numpy import Model

_DEFAULT_RTOL = 0.01


def _table(model: BaseModel) -> float:
    """What a model's given scenarios are worth in equally likely ones, or zero if it has none."""
    if not isinstance(model, Model) or not model._given:
        return 0
    return model._given if model._masses is None else float(1 / np.sum(model._masses**2))


def read_wish(
    model: BaseModel, alpha: object, rtol: object, cost: object, scheme: object, target: object
) -> Wish:
    """The checked arguments of `tune`."""
    level = _checks.risk_level(alpha)
    check_fit(model, level)
    if rtol is not None and cost is not None:
        raise ValueError("Pass rtol or cost, not both: each decides the other.")
    if cost is None and rtol is None:
        rtol = _DEFAULT_RTOL
    return Wish(
        level,
        None if rtol is None else _checks.real("rtol", rtol, least=1e-6, below=1),
        None if cost is None else _checks.real("cost", cost, least=1, most=2**53),
        None if scheme is None else _checks.choice("scheme", scheme, TUNABLE),
        _checks.choice("target", target, TARGETS),
        _table(model),
    )


def _habits(session: Session) -> tuple[str, int]:
    """Why a user's functions would spoil a scheme, if they would, and the cost of finding out."""
    if not session.engine.draws_own_paths:
        return "", 0
    examination = Examination(session.engine, session.seed)
    examination.run()
    return next(iter(examination.problems), ""), session.engine.probed + examination.cost


def opened(
    model: BaseModel, rng: Rng, workers: int | None = None
) -> AbstractContextManager[Session]:
    """A session on threads, which keeps nothing."""
    execution = Execution(rng, workers, None, None, False)
    return open_session(model._for_schemes, execution, SCHEMA, {"call": "tune"}, lambda *_: {})


def tuned(model: BaseModel, wish: Wish, rng: Rng, workers: int | None = None) -> TunedPlan:
    """Run the pilot for a `wish`."""
    with opened(model, rng, workers) as session:
        if not session.engine.has_inner:
            raise ValueError(
                "tune sizes the nested schemes, and this model has no inner. For an exact loss, "
                "use plan('asa', accuracy), or estimate."
            )
        return tuned_plan(session, wish, *_habits(session))


def tune(
    model: BaseModel,
    alpha: float,
    rtol: float | None = None,
    *,
    cost: float | None = None,
    scheme: str | None = None,
    target: str = "both",
    rng: Rng = None,
) -> TunedPlan:
    """Size a scheme for one model, by a pilot. `run` and `replicate` take the plan.

    The plan's `cost` is what one run will take, and its `pilot_cost` what the pilot took. Its
    `constants` are what the pilot found, and its `half_widths` what it expects of the intervals.

    Parameters
    ----------
    model, alpha
        As in `estimate`, with one level.
    rtol
        The half-width of the 95% intervals, over the figure. By default 0.01.
    cost
        In place of `rtol`: the scenarios and payoffs for the pilot and one run together.
    scheme
        "nsa", "ansa", "mlsa" or "amlsa" of the paper, or "ml2r" or "rrsa", which extend it. By
        default, the cheapest for this model.
    target
        Which figures count: "both", "var" or "es".
    rng
        The pilot's seed. A run draws other numbers, even from the same seed.

    Examples
    --------
    >>> from mlsa_rs import models, run
    >>> plan = tune(models.BachelierSwap(), 0.85, rtol=0.02, rng=1)
    >>> plan.scheme, run(models.BachelierSwap(), plan, 0.85, rng=1).converged
    ('rrsa', True)
    """
    return tuned(model, read_wish(model, alpha, rtol, cost, scheme, target), rng)
