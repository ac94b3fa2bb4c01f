"""The `Result` and the `Study` of "ml2r" and "rrsa"."""

from collections import Counter

import numpy as np

from mlsa_rs._report.records import Audit, Level, Trace
from mlsa_rs._results.result import Result
from mlsa_rs._results.study import Study
from mlsa_rs._runtime.session import Session
from mlsa_rs._schemes.tuned import TunedPlan
from mlsa_rs._schemes.weighted import Batches, groups
from mlsa_rs._types import Array, Json


def _shared(session: Session, plan: TunedPlan, audit: Audit, runs: int) -> Json:
    scenarios = sum(plan.iterations)
    return {
        "alpha": plan.alpha,
        "n_outer": runs * scenarios,
        "n_inner": runs * (plan.cost - scenarios),
        "seed": session.seed,
        "_audit": audit,
    }


def _trace(level: Batches, draws: int, chain: int) -> Trace:
    steps = [level.so_far(batches + 1) for batches in range(len(level.counts))]
    points = [[step.count, *step.figures[:, chain]] for step in steps]
    return Trace(f"{draws >> chain:,} inner draws", np.array(points))


def result(session: Session, plan: TunedPlan, audit: Audit) -> Result:
    """Make the first run."""
    session.progress.expect(0, plan.cost)
    ((run,),) = groups(session, plan, 0, 1)
    verdict = run.verdict()
    levels = [
        Level(draws, count, count * (1 + draws), *term.tolist(), *np.diag(covariance).tolist())
        for draws, count, term, covariance in zip(
            plan._draws, plan.iterations, *run.terms, strict=True
        )
    ]
    traces = [
        _trace(level, draws, chain)
        for level, draws in zip(run.levels, plan._draws, strict=True)
        for chain in reversed(range(level.chains - 1))
    ]
    var, es = verdict.uncertainty.centre.tolist()
    return Result(
        var=var,
        es=es,
        covariance=verdict.uncertainty.covariance,
        bias=np.zeros(2),
        levels=tuple(levels),
        _traces=tuple(traces),
        **verdict.fields,
        **_shared(session, plan, audit, 1),
    )


def study(session: Session, plan: TunedPlan, audit: Audit, runs: int) -> Study:
    """Make the first `runs`. Of each, the journal keeps the figures, their covariance, and why it
    did not converge.
    """
    kept: list[tuple[Array, list[str]]] = session.journal.entries.setdefault("runs", [])
    done = sum(len(figures) for figures, _ in kept)
    session.progress.expect(min(done, runs) * plan.cost, runs * plan.cost)
    for group in groups(session, plan, done, runs):
        figures = [np.append(*(it.sum(axis=0) for it in run.terms)) for run in group]
        kept.append((np.array(figures), [run.verdict().message for run in group]))
        session.journal.forget("group")
    table = np.concatenate([figures for figures, _ in kept])[:runs]
    faults = list(filter(None, [it for _, messages in kept for it in messages][:runs]))
    message = Counter(faults).most_common(1)[0][0] if len(faults) > runs / 2 else ""
    covariance = table[:, 2:].mean(axis=0).reshape(2, 2)
    return Study(
        var=table[:, 0].copy(),
        es=table[:, 1].copy(),
        predicted_covariance=covariance,
        rates=np.full(2, np.sqrt(plan.iterations[0])),
        es_variance=float(covariance[1, 1] * plan.iterations[0]),
        converged=not message,
        message=message,
        **_shared(session, plan, audit, runs),
    )
