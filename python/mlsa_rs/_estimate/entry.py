"""`estimate`, the front door."""

import math
import os
import warnings
from functools import partial

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._errors import ConvergenceWarning
from mlsa_rs._estimate.given import estimate_given
from mlsa_rs._estimate.goal import TARGETS, Budget, Goal
from mlsa_rs._estimate.sampled import estimate_sampled
from mlsa_rs._execution.session import Execution, open_session
from mlsa_rs._execution.survey import fingerprint
from mlsa_rs._results.parts import Audit, Trace
from mlsa_rs._results.result import Result
from mlsa_rs._types import Rng
from mlsa_rs.models import _batches
from mlsa_rs.models._base import BaseModel, check_model
from mlsa_rs.models._numpy import Model


def estimate(
    model: BaseModel,
    alpha: float,
    *,
    rtol: float = 0.01,
    atol: float = 0.0,
    target: str = "both",
    confidence_level: float = 0.95,
    max_cost: float = 1e11,
    max_time: float | None = None,
    rng: Rng = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Estimate VaR and ES until each interval's half-width is at most max(atol, rtol * |value|).

    If that cannot be done, the best result so far comes back with `converged=False`, and a
    `ConvergenceWarning` says why.

    Parameters
    ----------
    model
        A `Model`, a function under `jit`, or one of `mlsa_rs.models`. Losses are positive.
    alpha
        The risk level, such as 0.995.
    rtol, atol
        The relative and the absolute tolerance.
    target
        Which of the two must meet the tolerance: "both", "var" or "es".
    confidence_level
        The level of the intervals.
    max_cost, max_time
        Limits on scenarios drawn plus payoffs evaluated, and on seconds.
    rng
        None, an int, a `SeedSequence` or a `Generator`. One seed gives the same bits with any
        `workers` or `executor`, and after a resume.
    workers
        Threads to use, by default one for each core that the process may use. With an executor,
        how many of its workers to keep busy.
    executor
        A `concurrent.futures.Executor` or a Dask `Client`, to do the work in place of threads.
    checkpoint
        A file that keeps the work done. The same call goes on from it, and so does one with a
        tighter tolerance.
    progress
        Whether to show a bar. By default, long runs in a terminal or a notebook do.

    Examples
    --------
    >>> from mlsa_rs import models
    >>> result = estimate(models.BachelierSwap(), alpha=0.995, rtol=0.01, rng=1)
    >>> round(result.var), round(result.es)
    (5, 6)
    """
    goal = Goal(
        alpha=_checks.risk_level(alpha),
        rtol=_checks.real("rtol", rtol, least=0, below=1),
        atol=_checks.real("atol", atol, least=0),
        target=_checks.choice("target", target, TARGETS),
        confidence_level=_checks.probability("confidence_level", confidence_level),
        max_cost=_checks.real("max_cost", max_cost, least=1, most=math.inf),
        max_time=None
        if max_time is None
        else _checks.real("max_time", max_time, above=0, most=math.inf),
    )
    if goal.rtol == goal.atol == 0:
        raise ValueError("rtol and atol cannot both be zero.")
    check_model(model)._check_level(goal.alpha)
    scenarios = model.outer if isinstance(model, Model) and model._given else None
    given = None if scenarios is None else len(scenarios)
    recipe = (
        partial(model._engine, whole_set=True)
        if isinstance(model, Model) and given
        else model._engine
    )
    identity = {"call": "estimate", "model": model._identity(), "alpha": goal.alpha}
    execution = Execution(rng, workers, executor, checkpoint, progress)
    with open_session(
        recipe, execution, identity, partial(fingerprint, alpha=goal.alpha, given=given)
    ) as session:
        budget = Budget(goal, n_outer=session.engine.probed)
        answer = (
            estimate_given(session, goal, budget, given)
            if given
            else estimate_sampled(session, goal, budget)
        )
        session.progress.expect(budget.spent, budget.spent, goal.precision(answer.known))
    if answer.message:
        warnings.warn(answer.message, ConvergenceWarning, stacklevel=2)
    var, es = answer.known.centre.tolist()
    return Result(
        var=var,
        es=es,
        alpha=goal.alpha,
        covariance=answer.known.covariance,
        # Whatever bias could be estimated has been taken out.
        bias=np.zeros(2),
        converged=not answer.message,
        message=answer.message,
        n_outer=budget.n_outer,
        n_inner=budget.n_inner,
        levels=tuple(answer.levels),
        seed=session.seed,
        tail_rows=None
        if answer.tail_rows is None
        else _batches.labels(scenarios, answer.tail_rows),
        scenario_error=answer.scenario_error,
        _uncertainty=answer.known,
        _traces=(Trace("estimate so far", np.array(answer.path)),),
        _audit=Audit("estimate", dict(vars(goal)), model._describe()),
    )
