"""`run` and `replicate`."""

import dataclasses
import math
import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import partial

from mlsa_rs import _checks
from mlsa_rs._errors import ConvergenceWarning, MlsaError
from mlsa_rs._report.records import Audit
from mlsa_rs._report.text import plain
from mlsa_rs._results.result import Result
from mlsa_rs._results.study import Study
from mlsa_rs._runtime.session import Execution, Session, fingerprint, open_session
from mlsa_rs._schemes.analysis import Steps
from mlsa_rs._schemes.outcome import Setting
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._schemes.sampling import Sampler, pilot_size, tune
from mlsa_rs._stored import SCHEMA
from mlsa_rs._types import Array, Rng
from mlsa_rs.models._base import BaseModel, check_model
from mlsa_rs.models._numpy import Model

#: A study keeps some thirty numbers for each level of each run.
_MOST_STATES = 10**6


def _check(model: object, plan: object, alpha: float, runs: int, max_cost: object) -> None:
    check_model(model)._check_level(alpha)
    if isinstance(model, Model) and model.paths:
        raise ValueError(
            "A scheme chooses the number of paths on each level, and this model has a fixed "
            f"paths={model.paths}. Use estimate."
        )
    if not isinstance(plan, Plan):
        raise TypeError(
            f"plan must be a Plan, such as plan('amlsa', 1 / 256), got {_checks.shown(plan)}."
        )
    limit = _checks.real("max_cost", max_cost, above=0, most=math.inf)
    if (cost := runs * plan.cost + pilot_size(plan, alpha) * sum(plan.inner)) > limit:
        raise MlsaError(
            f"{runs:,} run{'s' * (runs > 1)} of this plan would cost {cost:.3g} scenarios and "
            f"payoffs, past max_cost={limit:.3g}. Ask for less accuracy or fewer runs, or raise "
            "max_cost."
        )
    if runs * len(plan.iterations) > _MOST_STATES:
        raise ValueError(f"runs times levels must be at most {_MOST_STATES:,}, got runs={runs}.")


@contextmanager
def prepared(
    call: str, model: BaseModel, plan: Plan, alpha: float, execution: Execution, runs: int
) -> Iterator[tuple[Sampler, Setting]]:
    """Open a session, and let the pilot fill in the plan."""
    description = model._describe()
    fields = plain(dataclasses.asdict(plan))
    identity = {"call": call, "model": model._identity(), "alpha": alpha, "plan": fields}

    def samples(session: Session, names: Collection[str] | None) -> dict[str, Array]:
        return fingerprint(session, names or ("inner", "exact"), alpha) | model._samples()

    with open_session(model._engine, execution, SCHEMA, identity, samples) as session:
        if plan.inner and not session.engine.has_inner:
            raise ValueError(
                f"The scheme {plan.scheme} needs inner draws, and this model has no inner. Use "
                "'sa' or 'asa'."
            )
        if not plan.inner and not session.engine.has_exact:
            raise ValueError(
                f"The scheme {plan.scheme} needs the exact loss, and this model has none: it can "
                "only be had by nested simulation. Use 'nsa', 'ansa', 'mlsa' or 'amlsa', or give a "
                "Model its exact(y)."
            )
        tuned = session.step("pilot", partial(tune, session, plan, alpha))
        steps = Steps(1 - alpha, tuned["gamma1"], tuned["offset"], plan.beta)
        used = {name: tuned[name] for name in ("gamma1", "offset", "starts")}
        audit = Audit(plan.scheme, {"plan": fields, "used": used}, description, model._ignored())
        session.progress.expect(0, runs * plan.cost)
        setting = Setting(
            plan, alpha, steps, session.seed, tuned["n_outer"], tuned["n_inner"], audit
        )
        yield Sampler(session, plan, steps, tuned["starts"]), setting


def run(
    model: BaseModel,
    plan: Plan,
    alpha: float,
    *,
    max_cost: float = 1e11,
    rng: Rng = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Run one of the paper's schemes once.

    `var` and `es` are the scheme's own estimates, nested bias included. The intervals take that
    bias out, so they need not hold the estimates. A plan that costs more than `max_cost` is
    refused at once. The other keywords are those of `estimate`.

    Examples
    --------
    >>> from mlsa_rs import models, plan
    >>> run(models.BachelierSwap(), plan("amlsa", 1 / 256), alpha=0.85, rng=1).converged
    True
    """
    alpha = _checks.risk_level(alpha)
    _check(model, plan, alpha, 1, max_cost)
    execution = Execution(rng, workers, executor, checkpoint, progress)
    with prepared("run", model, plan, alpha, execution, 1) as (sampler, setting):
        result = setting.result([sampler.path(0, level) for level in range(len(plan.iterations))])
    if not result.converged:
        warnings.warn(result.message, ConvergenceWarning, stacklevel=2)
    return result


def replicate(
    model: BaseModel,
    plan: Plan,
    alpha: float,
    runs: int,
    *,
    max_cost: float = 1e12,
    rng: Rng = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Study:
    """Run a scheme many times, independently but for one shared pilot.

    The first run is the one that `run` gives for the same seed, and more runs leave the earlier
    ones as they were. `max_cost` bounds all runs together. The other keywords are those of
    `estimate`.

    Examples
    --------
    >>> from mlsa_rs import models, plan
    >>> replicate(models.BachelierSwap(), plan("asa", 1 / 256), 0.85, runs=100, rng=1).var.shape
    (100,)
    """
    alpha = _checks.risk_level(alpha)
    runs = _checks.whole("runs", runs)
    _check(model, plan, alpha, runs, max_cost)
    execution = Execution(rng, workers, executor, checkpoint, progress)
    with prepared("replicate", model, plan, alpha, execution, runs) as (sampler, setting):
        study = setting.study(sampler.states(runs))
    if not study.converged:
        warnings.warn(study.message, ConvergenceWarning, stacklevel=2)
    return study
