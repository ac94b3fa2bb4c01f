"""`estimate`, the front door, and `compare`, which is the same for several variants."""

import os
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, cast, overload

from mlsa_rs._api.running import Call, run
from mlsa_rs._calls.arguments import read_goal, read_levels
from mlsa_rs._calls.valuations import Valuations
from mlsa_rs._errors import ConvergenceWarning
from mlsa_rs._estimator.design.goal import DEFAULT_MAX_COST
from mlsa_rs._results.comparison import Comparison
from mlsa_rs._results.profile import Profile
from mlsa_rs._results.result import Result
from mlsa_rs._runtime.session import Execution
from mlsa_rs._types import Array, Rng
from mlsa_rs.models._base import BaseModel, check_model
from mlsa_rs.models._variants import Variants


@overload
def estimate(model: BaseModel, alpha: float, **options: Any) -> Result: ...


@overload
def estimate(model: BaseModel, alpha: Iterable[float], **options: Any) -> Profile: ...


def estimate(  # type: ignore[misc]
    model: BaseModel,
    alpha: float | Iterable[float],
    *,
    max_payoffs: float | None = None,
    thresholds: Iterable[float] | float | None = None,
    contributions: bool | str = False,
    proxy: Callable[[Any], Any] | str | Array | None = None,
    earlier: Valuations | Sequence[Valuations] | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    target: str = "both",
    confidence_level: float = 0.95,
    max_cost: float = DEFAULT_MAX_COST,
    max_time: float | None = None,
    rng: Rng = None,
    workers: int | None = None,
    executor: object = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result | Profile:
    """Estimate VaR and ES on a budget of payoffs, or to a tolerance.

    If the goal is not reached, the best result so far comes back with `converged=False`, and a
    `ConvergenceWarning` says why. `trusted` then tells whether its intervals still hold.

    Parameters
    ----------
    model
        A `Model`, a function under `jit`, or one of `mlsa_rs.models`. Losses are positive.
    alpha
        The risk level, such as 0.995. A list of levels gives a `Profile` of them from one run.
    max_payoffs
        The most payoffs (inner paths) to ask of the model. Without a tolerance, the goal is to
        spend them well. With one, the run stops at whichever comes first.
    thresholds
        Losses x at which the result is to give `exceedance(x)` and `expected_excess(x)`. Each gets
        payoffs as a level does. A tolerance applies to its expected excess.
    contributions
        True, to split VaR and ES over the model's parts or a book's positions. For a book it may be
        a column of the positions to group them by. The tolerance is still on the totals.
    proxy
        Your own function from scenarios to approximate losses, to be tested: see
        `Diagnostics.proxy_error`. It steers the run, and the intervals hold however wrong it is.
        For given scenarios it may be its values, or the name of their column.
    earlier
        `Valuations` of scenarios with the same columns, or a list of them: last quarter's
        `result.valuations`, or a fitting set. They only help the proxy, and cannot bias the answer.
    rtol, atol
        Each interval's half-width is to be at most max(atol, rtol * |value|). Without
        `max_payoffs`, `rtol` is 0.01 by default.
    target
        Which of the two matter: "both", "var" or "es".
    confidence_level
        The level of the intervals.
    max_cost, max_time
        Limits on scenarios drawn plus payoffs evaluated, and on seconds. Calls of the model that
        are under way at `max_time` are waited for, and used.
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
        tighter tolerance or a larger budget.
    progress
        Whether to show a bar. By default, long runs in a terminal or a notebook do.

    Notes
    -----
    A regression P of the loss on the scenario gives a first answer, and the payoffs measure the
    error of that answer. With N a standard normal and risk the pair (VaR, ES)::

        risk(X)  ~  risk(W)  +  risk(X + hN) - risk(W + hN),    W = P + tN

    t is the size of what P misses. The first term comes from a large pool of scenarios, and the
    difference from an importance sample along P. The manual's page on the method has the equations
    and the assumptions.

    References
    ----------
    Crépey, Frikha, Louzi and Pagès, "Asymptotic Error Analysis of Multilevel Stochastic
    Approximations for the Value-at-Risk and Expected Shortfall", arXiv 2311.15333.

    Examples
    --------
    >>> from mlsa_rs import models
    >>> result = estimate(models.BachelierSwap(), alpha=0.995, max_payoffs=100_000, rng=1)
    >>> round(result.es), result.trusted
    (6, True)
    """
    levels = read_levels(alpha)
    goal = read_goal(
        levels, max_payoffs, rtol, atol, target, confidence_level, max_cost, thresholds
    )
    check_model(model)._check_level(goal.alphas[-1])
    call = Call.of(
        model,
        levels,
        goal,
        contributions=contributions,
        proxy=proxy,
        earlier=earlier,
        max_time=max_time,
    )
    result: Result | Profile = run(call, Execution(rng, workers, executor, checkpoint, progress))
    if result._message:
        caller = 3 if isinstance(model, Variants) else 2
        warnings.warn(result._message, ConvergenceWarning, stacklevel=caller)
    return result


def compare(
    models: Mapping[str, BaseModel], alpha: float | Iterable[float], **options: Any
) -> Comparison:
    """Estimate VaR and ES of several variants together, with intervals for their differences.

    All variants are valued on matching scenarios and the same seeds, so most of their errors cancel
    in a difference. For that, let each draw its inner paths from the `rng` in the same way.

    Parameters
    ----------
    models
        From 2 to 20 models, by name. Their scenarios may differ, as under a stress, if they match
        row by row: tables of one length and the same weights, or `outer`s that use their generator
        alike.
    alpha, options
        As for `estimate`. `max_payoffs` is for each model, and a tolerance applies to each one's
        own figures. The run goes on until all have met it.

    Examples
    --------
    >>> from mlsa_rs import Model
    >>> def holding(size):
    ...     def inner(rng, y, k):
    ...         return size * (y[:, None] + rng.standard_normal((len(y), k)))
    ...     return Model(lambda rng, n: rng.standard_normal(n), inner)
    >>> both = compare({"today": holding(1), "hedged": holding(0.9)}, 0.99, max_payoffs=2e4, rng=1)
    >>> round(both.difference("hedged", "today").var.value, 1)
    -0.2
    """
    return cast(Comparison, estimate(Variants(models), alpha, **options))
