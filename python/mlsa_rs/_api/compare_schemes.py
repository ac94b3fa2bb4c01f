"""`compare_schemes`: the cost, the time and the error of each method on one model."""

import time
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from mlsa_rs import _checks
from mlsa_rs._api.estimate import estimate
from mlsa_rs._api.tune import opened, read_wish, tuned
from mlsa_rs._errors import ConvergenceWarning, MlsaError, ModelError, import_extra
from mlsa_rs._results.result import Result
from mlsa_rs._runtime.session import Population, Purpose
from mlsa_rs._schemes.calls import run
from mlsa_rs._schemes.tuned import TUNABLE, TunedPlan
from mlsa_rs._stats import order
from mlsa_rs._types import Array, Json, Rng
from mlsa_rs.models._base import BaseModel

PLAIN, ESTIMATE = "plain nesting", "estimate"
#: The most scenarios and payoffs of a whole comparison: some hours for the cheapest payoffs.
_MOST_COST = 1e13
_LEAST_COST = 1000
_MOST_COSTS = 32
#: The run that stands in for the truth costs so many times the largest cost.
_LONG_RUN = 20


class Trial(NamedTuple):
    """One run of one method, with its pilot."""

    var_es: Array
    cost: float
    #: None if the method gives no interval.
    trusted: bool | None


def _trial(result: Result, pilot_cost: int = 0) -> Trial:
    cost = pilot_cost + result.n_outer + result.n_inner
    return Trial(np.array([result.var, result.es]), cost, result.trusted)


def _plan(model: BaseModel, alpha: float, scheme: str, cost: float, seed: int) -> TunedPlan:
    return tuned(model, read_wish(model, alpha, None, cost, scheme, "both"), seed)


def _scheme(scheme: str, model: BaseModel, alpha: float, cost: float, seed: int) -> Trial:
    plan = _plan(model, alpha, scheme, cost, seed)
    return _trial(run(model, plan, alpha, max_cost=cost, rng=seed, progress=False), plan.pilot_cost)


def _plain(model: BaseModel, alpha: float, cost: float, seed: int) -> Trial:
    """A sorted sample of inner means. The best sizes for it are those of NSA."""
    plan = _plan(model, alpha, "nsa", cost, seed)
    (draws,), (count,) = plan.inner, plan.iterations
    with opened(model, seed) as session:
        scenarios = Population.of(session, Purpose.SCENARIOS, count, draws + 1)
        means = scenarios.visit("means", draws)[0, :count]
    return Trial(order.var_es(np.sort(means), alpha), plan.pilot_cost + plan.cost, None)


def _estimated(model: BaseModel, alpha: float, cost: float, seed: int) -> Result:
    return estimate(model, alpha, max_payoffs=cost, max_cost=cost, rng=seed, progress=False)


_METHODS: dict[str, Callable[[BaseModel, float, float, int], Trial]] = {
    PLAIN: _plain,
    **{scheme: partial(_scheme, scheme) for scheme in TUNABLE},
    ESTIMATE: lambda *arguments: _trial(_estimated(*arguments)),
}


def _row(trial: Callable[[int], Trial], seeds: Sequence[int], truth: Array) -> Json:
    """A method's figures over the `seeds`, or why it has none."""
    began = time.perf_counter()
    try:
        trials = [trial(seed) for seed in seeds]
    except ModelError:
        raise
    except MlsaError as error:
        return {"note": str(error)}
    errors = np.sqrt(np.mean([(it.var_es - truth) ** 2 for it in trials], axis=0))
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = np.fmax(*errors / np.abs(truth))
    return {
        "cost": np.mean([it.cost for it in trials]),
        "time": (time.perf_counter() - began) / len(seeds),
        "rmse": relative,
        "var_rmse": errors[0],
        "es_rmse": errors[1],
        "trusted": np.mean([np.nan if it.trusted is None else it.trusted for it in trials]),
        "note": "",
    }


def _costs(costs: Any, runs: int) -> list[float]:
    listed = np.iterable(costs) and not isinstance(costs, str | bytes)
    given = (
        [it for it, _ in zip(costs, range(_MOST_COSTS + 1), strict=False)] if listed else [costs]
    )
    if not 0 < len(given) <= _MOST_COSTS:
        raise ValueError(f"costs must have between 1 and {_MOST_COSTS} entries.")
    checked = sorted({_checks.real("costs", cost, least=_LEAST_COST) for cost in given})
    if (total := len(_METHODS) * runs * sum(checked)) > _MOST_COST:
        raise ValueError(
            f"{runs:,} runs of {len(_METHODS)} methods at these costs would take {total:.2g} "
            f"scenarios and payoffs, and the limit is {_MOST_COST:.0e}. Ask for fewer or less."
        )
    return checked


def _pair(truth: Any) -> Array:
    if not np.iterable(truth) or len(pair := list(truth)) != 2:
        raise TypeError(f"truth must be a pair (var, es), got {_checks.shown(truth)}.")
    return np.array([_checks.real("truth", value) for value in pair])


def compare_schemes(
    model: BaseModel,
    alpha: float,
    costs: Iterable[float],
    *,
    truth: Sequence[float] | None = None,
    runs: int = 20,
    rng: Rng = None,
) -> Any:
    """Run plain nesting, each tuned scheme and `estimate` many times at each cost.

    Each run has a pilot of its own, which counts toward its cost and its time. It needs the extra
    `tables`, and takes about 8 * runs * sum(costs) scenarios and payoffs.

    Parameters
    ----------
    costs
        The most scenarios and payoffs that one run may take.
    truth
        The true (VaR, ES). By default a run of `estimate` stands in, at 20 times the largest cost.
    runs
        Runs of each method at each cost. With 20, an RMSE is known to about 16%.

    Returns
    -------
    pandas.DataFrame
        A row for each `method` and `budget`. It has one run's mean `cost`, and `time` in seconds;
        `var_rmse` and `es_rmse`; `rmse`, the larger of those two, each over its true figure; and
        the share of runs that were `trusted`. If a budget is too small for a method, `note` says
        so. `attrs` has the "truth", its standard errors as "truth_error", and the "seed".
    """
    alpha = read_wish(model, alpha, None, None, None, "both").alpha
    runs = _checks.whole("runs", runs, most=100_000)
    budgets = _costs(costs, runs)
    pair = None if truth is None else _pair(truth)
    pandas = import_extra("pandas", "tables")
    seed = _checks.seed(rng)
    first, *seeds = np.random.SeedSequence(seed).generate_state(runs + 1, np.uint64).tolist()
    error = np.zeros(2)
    if pair is None:
        long = _estimated(model, alpha, _LONG_RUN * budgets[-1], first)
        pair = np.array([long.var, long.es])
        error = np.hypot(np.sqrt(np.diag(long.covariance)), long.bias_allowance)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        rows = [
            {"method": name, "budget": cost}
            | _row(partial(method, model, alpha, cost), seeds, pair)
            for name, method in _METHODS.items()
            for cost in budgets
        ]
    figures = ["cost", "time", "rmse", "var_rmse", "es_rmse", "trusted"]
    frame = pandas.DataFrame(rows, columns=["method", "budget", *figures, "note"])
    frame.attrs.update(truth=pair.tolist(), truth_error=error.tolist(), seed=seed)
    return frame
