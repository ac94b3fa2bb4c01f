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
from mlsa_rs._schemes import weighted_outcome
from mlsa_rs._schemes.analysis import Steps
from mlsa_rs._schemes.outcome import Setting
from mlsa_rs._schemes.plan import Plan
from mlsa_rs._schemes.romberg import WEIGHTED
from mlsa_rs._schemes.sampling import Sampler, choose_steps, pilot_size
from mlsa_rs._schemes.tuned import TunedPlan, judge
from mlsa_rs._stored import SCHEMA
from mlsa_rs._types import Array, Rng
from mlsa_rs.models._base import BaseModel, check_model
from mlsa_rs.models._numpy import Model

#: A study keeps some thirty numbers for each level of each run.
_MOST_STATES = 10**6


def check_fit(model: object, alpha: float) -> None:
    """Refuse a model that no scheme can run."""
    check_model(model)._check_level(alpha)
    if isinstance(model, Model) and model.paths:
        raise ValueError(
            "A scheme chooses the number of paths on each level, and this model has a fixed "
            f"paths={model.paths}. Use estimate."
        )


def _check(model: object, plan: object, alpha: float, runs: int, max_cost: object) -> None:
    check_fit(model, alpha)
    if not isinstance(plan, Plan):
        raise TypeError(
            f"plan must be a Plan, such as plan('amlsa', 1 / 256), got {_checks.shown(plan)}."
        )
    if isinstance(plan, TunedPlan) and not math.isclose(1 - plan.alpha, 1 - alpha):
        raise ValueError(
            f"This plan was tuned for alpha={plan.alpha:g}, not {alpha:g}. Tune again."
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
def _opened(
    call: str, model: BaseModel, plan: Plan, alpha: float, execution: Execution
) -> Iterator[tuple[Session, Audit]]:
    description = model._describe()
    fields = plain(dataclasses.asdict(plan))
    identity = {"call": call, "model": model._identity(), "alpha": alpha, "plan": fields}

    def samples(session: Session, names: Collection[str] | None) -> dict[str, Array]:
        return fingerprint(session, names or ("inner", "exact"), alpha) | model._samples()

    with open_session(model._for_schemes, execution, SCHEMA, identity, samples) as session:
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
        ignored = model._ignored()
        yield (
            session,
            Audit(plan.scheme, {"plan": fields}, description, ignored, holdings=model._held),
        )


@contextmanager
def prepared(
    call: str, model: BaseModel, plan: Plan, alpha: float, execution: Execution, runs: int
) -> Iterator[tuple[Sampler, Setting]]:
    """Open a session for one of the paper's schemes, and let its pilot fill in the plan."""
    with _opened(call, model, plan, alpha, execution) as (session, audit):
        chosen = session.step("pilot", partial(choose_steps, session, plan, alpha))
        steps = Steps(1 - alpha, chosen["gamma1"], chosen["offset"], plan.beta)
        used = {name: chosen[name] for name in ("gamma1", "offset", "starts")}
        audit = dataclasses.replace(audit, settings={**audit.settings, "used": used})
        session.progress.expect(0, runs * plan.cost)
        setting = Setting(
            plan, alpha, steps, session.seed, chosen["n_outer"], chosen["n_inner"], audit
        )
        yield Sampler(session, plan, steps, chosen["starts"]), setting


def _run_once(model: BaseModel, plan: Plan, alpha: float, execution: Execution) -> Result:
    if isinstance(plan, TunedPlan) and plan.scheme in WEIGHTED:
        with _opened("run", model, plan, alpha, execution) as (session, audit):
            return weighted_outcome.result(session, plan, audit)
    top = len(plan.iterations) - 1
    with prepared("run", model, plan, alpha, execution, 1) as (sampler, setting):
        lower = [sampler.path(0, level) for level in range(top)]
        if not isinstance(plan, TunedPlan):
            return setting.result([*lower, sampler.path(0, top)])
        path, bins = sampler.path_and_bins(top, plan._ends)
    own = setting.result([*lower, path])
    verdict = judge(plan, own._uncertainty, own.message, bins)
    return dataclasses.replace(own, **verdict.fields)


def _run_many(model: BaseModel, plan: Plan, alpha: float, execution: Execution, runs: int) -> Study:
    if isinstance(plan, TunedPlan) and plan.scheme in WEIGHTED:
        with _opened("replicate", model, plan, alpha, execution) as (session, audit):
            return weighted_outcome.study(session, plan, audit, runs)
    with prepared("replicate", model, plan, alpha, execution, runs) as (sampler, setting):
        study = setting.study(sampler.states(runs))
    if isinstance(plan, TunedPlan) and plan.doubt:
        return dataclasses.replace(study, converged=False, message=plan.doubt)
    return study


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
    """Run a scheme once, by a plan from `tune` or `plan`.

    For the paper's schemes, `var` and `es` are the scheme's own estimates, nested bias included.
    The intervals take that bias out, so they need not hold the estimates. "ml2r" and "rrsa" take it
    out of the estimates too. A plan that costs more than `max_cost` is refused at once. The other
    keywords are those of `estimate`.

    Examples
    --------
    >>> from mlsa_rs import models, plan
    >>> run(models.BachelierSwap(), plan("amlsa", 1 / 256), alpha=0.85, rng=1).converged
    True
    """
    alpha = _checks.risk_level(alpha)
    _check(model, plan, alpha, 1, max_cost)
    execution = Execution(rng, workers, executor, checkpoint, progress)
    result = _run_once(model, plan, alpha, execution)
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
    study = _run_many(model, plan, alpha, execution, runs)
    if not study.converged:
        warnings.warn(study.message, ConvergenceWarning, stacklevel=2)
    return study
