"""Whether the run in a checkpoint of format 2 or 3 had ended.

Those formats stored a result after every batch, and did not say whether it was the last. So we
read that from the result, by the rules on which those releases stopped.
"""

import math
from typing import Any

from mlsa_rs._types import Json

#: A run asked for no more once less than this share of its limit was left, or so many payoffs.
_LEFT_OVER, _SMALLEST_RUN = 0.02, 200
#: Under `max_cost`, this share might be kept for the pool of the user's own proxy.
_KEPT_COST = 0.15
#: No run gave up on a tolerance before so many payoffs, unless its engine was at fault.
_VERDICT_PAYOFFS = 9e5
_ENGINE_CHECKS = {"number of paths", "failed lines"}
#: Without a limit of the caller's, a run gave up on a tolerance that would cost this much.
_HOPELESS_COST = 3e11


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
    settings, cost = level["settings"], level["n_inner"] + level["n_outer"]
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
    settings, checks = level["settings"], level["diagnostics"]["checks"]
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
    """For the stored `result`, and the stored `state`, which had no request open."""
    levels = _levels(result)
    if state is not None and state.n_inner > levels[0]["n_inner"]:
        return False
    cut_short = any("max_time=" in it["message"] for it in levels)
    return not cut_short and all(map(_had_stopped, levels))
