"""Turns the state in a checkpoint of format 2, or a job of version 1, into today's.

That format held the estimator's classes. Its picks, with their true chances, become a sample.
"""

import math
from typing import Any

import numpy as np

from mlsa_rs._estimator.design.request import FollowUps, Request
from mlsa_rs._estimator.scenarios.source import Picked
from mlsa_rs._estimator.state import State
from mlsa_rs._inference.answer import Answer, Estimate, pooled
from mlsa_rs._inference.contributions import Split
from mlsa_rs._inference.habits import Habits
from mlsa_rs._inference.sample import Census, Looks, PartLooks, Sample
from mlsa_rs._legacy.format2_figures import as_released, opened
from mlsa_rs._proxy.proxy import Axes
from mlsa_rs._stats.intervals import Check, Uncertainty
from mlsa_rs._types import Json


def _answer(old: Any) -> Answer | None:
    if old is None:
        return None
    levels = (
        Estimate(
            Uncertainty(known.centre, known.covariance, known.allowance, known.freedom),
            level.scale,
            noise_variance=level.noise,
            checks=tuple(Check(it.name, it.passed, it.detail) for it in level.checks),
            screened=float(count),
        )
        for level, count in zip(old.levels, np.resize(old.screened, len(old.levels)), strict=True)
        for known in [level.known]
    )
    of_census = bool(np.isinf(old.screened).any())
    return Answer(tuple(levels), old.mean, old.mean_variance, old.payoffs, of_census)


def _sample(old: Any) -> Sample | None:
    """Each stage that had its follow-ups is a batch, as each pick had a chance of its own."""
    if (picks := old.picks) is None:
        return None
    facts = [
        (
            it.number,
            math.ceil(it.intensity.table.max()),
            it.paths,
            -1 if it.bandwidths is None else it.number,
        )
        for it in old.stages
    ]
    number, drawn, paths, batch = np.array(facts, np.intp)[picks.stage].T
    least = np.array([it.share * it.intensity.table.min() for it in old.stages])
    lines = picks.second_lines
    count = len(number)
    return Sample(
        old.origin,
        old.unit,
        ids=picks.ids,
        factors=picks.factors,
        mass=picks.masses,
        round=number,
        drawn=drawn * (not picks.masses.any()),
        intensity=picks.intensities[np.arange(count), picks.stage],
        least_intensity=least[picks.stage],
        first=Looks(picks.first, picks.first_noise, paths.astype(float), np.full(count, 2.0)),
        batch=batch,
        follow_up_chance=picks.chance,
        second=Looks(picks.second, picks.second_noise * (lines - 1), picks.second_paths, lines),
    )


def _census(race: Any, origin: float, unit: float) -> Census | None:
    if race is None:
        return None
    valued = race.paths > 0
    parts = race.parts
    mean = (origin + unit * race.mean) * valued
    lines = (race.freedom + 1) * valued
    if parts is not None:
        parts = np.array([origin / parts.shape[2] + unit * parts[0], unit**2 * parts[1]])
    return Census(Looks(mean, unit**2 * race.scatter, race.paths, lines), parts)


def _state(old: Any, request: Any = None) -> State:
    widths = [stage.bandwidths for stage in old.stages if stage.bandwidths is not None]
    inherited, retired = _answer(old.inherited), _answer(old.retired)
    first, second = (
        it and PartLooks(it.rows, it.values, it.shares)
        for it in (old.first_parts, old.second_parts)
    )
    return State(
        old.requests,
        old.n_outer,
        old.n_inner,
        sample=_sample(old),
        axes=old.proxy and Axes(old.proxy.centre, old.proxy.spread),
        pool=old.belief.law.count if old.belief else 0,
        bandwidths=widths[-1] if widths else None,
        first_parts=first,
        second_parts=second,
        census=_census((request and request.race) or old.race, old.origin, old.unit),
        answer=_answer(old.answer),
        earlier=pooled(inherited, retired) if retired else inherited,
        earlier_splits=tuple(
            Split(it.slopes, it.rest, it.variance, it.allowance, it.freedom, it.payoffs)
            for it in old.retired_splits
        ),
        habits=Habits(old.picks is not None and bool(old.picks.first_noise.max(initial=0) > 1e-18)),
        unfit_answers=old.strikes,
        depths=old.depths,
        history=old.history,
    )


def _request(old: Any, state: Any) -> Request | None:
    """The same lines, which the driver cuts into the same calls."""
    if old is None:
        return None
    asked, picked, stage = old.follow_ups, old.picked, old.stage
    if asked:
        asked = FollowUps(asked.chances, asked.rows, asked.lines, asked.bandwidths, by_round=True)
    if picked:
        columns = picked.ids, picked.factors, stage.share * picked.intensities, picked.masses
        picked = Picked(*columns, stage.share * float(stage.intensity.table.min()), old.drawn)
    pool = 2e6 if old.last else min(max(4 * (state.n_inner + old.paths.sum()), 1e5), 2e6)
    witness = len(state.stages) < 2 and not state.retired
    pool = int(min(pool, old.pool_limit))
    return Request(
        old.number,
        old.ids,
        old.paths,
        asked,
        picked,
        pool,
        getattr(old, "aimed", False),
        witness,
        old.split,
    )


def _is_early(state: Any) -> bool:
    """Whether the file is older than the release of its format, and so counts its screening once
    for all levels. Its stored pull is not the one that any release has shown for it.
    """
    return state.answer is not None and not np.ndim(state.answer.screened)


def entries_of(stored: Json) -> Json:
    entries: Json = opened(stored)
    if "estimate" in entries:
        state, request, outputs = entries["estimate"]
        entries["estimate"] = _state(state, request), _request(request, state), outputs
        result = entries.get("result")
        if request is None and result and result["settings"]["proxy"] and _is_early(state):
            as_released(stored["estimate"][0], result)
    if "fork" in entries:
        entries["fork"] = entries["fork"][0], _state(entries["fork"][1])
    if (job := entries.get("job")) and job["version"] == 1:
        state, request = job["state"], job["request"]
        job.update(state=_state(state, request), request=_request(request, state))
        start = (100 + job["mark"] % 900) * 10**6 + 1
        job["numbers"], job["first line"] = (
            start + np.arange(len(job["past"])),
            start + len(job["past"]),
        )
        job["last line"] = job["first line"] + len(job["means"]) - 1
        job.update(version=2, result=None, released=stored["job"]["state"] if job["done"] else None)
    return entries
