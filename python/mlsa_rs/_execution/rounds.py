"""A job's round: the order of its lines, whether it agrees with the first, and its stored state."""

from collections.abc import Sequence

import numpy as np

from mlsa_rs._design.request import Request
from mlsa_rs._estimator.state import State
from mlsa_rs._inference import agreement
from mlsa_rs._types import Array, Indices


def order(request: Request) -> Indices:
    """The anchors stand evenly among the other lines, so that each part of a file has some."""
    others = request.first_anchor
    anchors = len(request.ids) - others
    places = np.append(np.arange(others), (np.arange(anchors) + 0.5) * others / max(anchors, 1))
    return np.argsort(places, kind="stable")


def slip(request: Request, means: Array, parts: Array, groups: Sequence[Indices]) -> str:
    """How the `means` differ from the first round's, if they do in any of the `groups` of lines.

    If the job has variants, `parts` has a row of them for each line.
    """
    if (anchors := request.anchors) is None:
        return ""
    start = request.first_anchor
    distinct = {tuple(np.unique(group[group >= start]).tolist()): None for group in groups}
    for group in (np.array(each, np.intp) for each in distinct if each):
        variants = parts[:0] if anchors.gaps is None else parts[group]
        false_alarm = agreement.FALSE_ALARM / len(distinct)
        if found := agreement.slip(
            anchors.part(group - start), means[group], variants, false_alarm
        ):
            return found
    return ""


def with_factors(state: State, factors: Array) -> State:
    """The state whose picks have these `factors` of a given set."""
    return state.with_factors(factors[state.sample.ids]) if state.sample else state
