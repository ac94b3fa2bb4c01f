"""Turns the checkpoints of earlier releases into today's. A new run never imports this."""

import math
from typing import Any

from mlsa_rs._legacy.format2_entries import entries_of
from mlsa_rs._types import Array, Json

#: The entry that keeps the journal of an `estimate` of format 1.
LADDER = "format 1"
#: The entry that keeps the state of a job that ended as one of version 1, until it has a result.
RELEASED = "job of version 1"
#: A run asked for no more once less than this share of its limit was left, or so many payoffs.
_LEFT_OVER, _SMALLEST_RUN = 0.02, 200
#: Under `max_cost`, this share might be kept for the pool of the user's own proxy.
_KEPT_COST = 0.15
#: No run gave up on a tolerance before so many payoffs, unless its engine was at fault.
_VERDICT_PAYOFFS = 9e5
_ENGINE_CHECKS = {"number of paths", "failed lines"}
#: Without a limit of the caller's, a run gave up on a tolerance that would cost this much.
_HOPELESS_COST = 3e11


def _two_columns(output: Array) -> Array:
    """A survey had a third column, for a proxy that a scheme's pilot never used."""
    return output.reshape(-1, 3)[:, :2].ravel()


def _of_format_1(content: Json, estimator: str) -> Json:
    call = dict(content["call"])
    entries = content["entries"]
    # A digest of a table's bytes changes with a processor's rounding, so the sample vouches for it.
    if call["model"].startswith("given scenarios"):
        call["model"] = "given scenarios"
    if call["call"] == "estimate":
        call["estimator"] = estimator
        entries = {LADDER: entries}
    else:
        entries = {
            name: list(map(_two_columns, entry)) if name.startswith("pilot/") else entry
            for name, entry in entries.items()
        }
    return {"call": call, "samples": {"inner": content["sample"]}, "entries": entries}


def _of_format_2(content: Json) -> Json:
    entries = entries_of(content["entries"])
    # Averages had no control variate, so their means do not repeat. The book's digest vouches.
    if content["call"]["model"].startswith("OptionBook"):
        entries.pop("witnesses", None)
    return _of_format_3({**content, "entries": entries})


def _of_format_3(content: Json) -> Json:
    entries = content["entries"]
    if released := entries.get("job", {}).pop("released", None):
        entries[RELEASED] = released
    if "result" in entries:
        state, request, _ = entries.get("estimate", (None, None, None))
        entries["ended"] = request is None and had_ended(entries["result"], state)
    return content


def upgraded(content: Json, version: int, estimator: str) -> Json:
    """`estimator` is the name by which a checkpoint of `estimate` knows today's method."""
    if version == 1:
        return _of_format_1(content, estimator)
    return _of_format_2(content) if version == 2 else _of_format_3(content)


def _levels(result: Json) -> list[Json]:
    """The result of each variant at each level."""
    inner = result.get("results")
    if inner is None:
        return [result]
    return [
        it
        for each in (inner.values() if isinstance(inner, dict) else inner)
        for it in _levels(each)
    ]


def _is_spent(level: Json) -> bool:
    settings, payoffs = level["settings"], level["n_inner"]
    cost = (1 - _KEPT_COST) * (settings["max_cost"] or math.inf) - payoffs - level["n_outer"]
    left = min((settings["max_payoffs"] or math.inf) - payoffs, cost)
    return bool(left < max(_LEFT_OVER * payoffs, _SMALLEST_RUN))


def _was_hopeless(level: Json) -> bool:
    if level["n_inner"] < _VERDICT_PAYOFFS:
        return False
    if not level["trusted"] or "close to zero" in level["message"]:
        return True
    settings = level["settings"]
    cost = level["n_inner"] + level["n_outer"]
    for name in ("var", "es") if settings["target"] == "both" else [settings["target"]]:
        low, high = level["confidence_interval"][name]
        allowed = max(settings["atol"], settings["rtol"] * abs(level[name]))
        if (
            settings["max_payoffs"] is None
            and cost * (high - low) ** 2 > _HOPELESS_COST * 4 * allowed**2
        ):
            return True
    return False


def _had_stopped(level: Json) -> bool:
    settings = level["settings"]
    checks = level["diagnostics"]["checks"]
    if _is_spent(level) or any(it["name"] in _ENGINE_CHECKS and not it["passed"] for it in checks):
        return True
    if settings["rtol"] or settings["atol"]:
        return bool(level["converged"]) or _was_hopeless(level)
    # A census of losses with no noise has nothing to spend the rest of its budget on.
    return bool(level["trusted"] and not level["diagnostics"]["blind_spot"] and _is_exact(level))


def _is_exact(level: Json) -> bool:
    low, high = level["confidence_interval"]["es"]
    return bool(high - low <= 1e-9 * abs(high))


def had_ended(result: Json, state: Any) -> bool:
    """Whether a run of format 2 or 3, whose `state` had no request open, had ended.

    Those formats stored a `result` after every batch, and did not say whether it was the last. So
    we read that from the result, by the rules on which those releases stopped.
    """
    levels = _levels(result)
    if state is not None and state.n_inner > levels[0]["n_inner"]:
        return False
    cut_short = any("max_time=" in it["message"] for it in levels)
    return not cut_short and all(map(_had_stopped, levels))
