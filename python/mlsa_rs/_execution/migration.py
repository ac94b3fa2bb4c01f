"""Brings the content of an older checkpoint up to today's format."""

from mlsa_rs._design.goal import Goal
from mlsa_rs._formats.format1 import given, sampled
from mlsa_rs._formats.format1.parts import Call, Reading
from mlsa_rs._formats.format2.entries import entries_of
from mlsa_rs._formats.format2.figures import as_released, losses_of
from mlsa_rs._formats.format3 import had_ended
from mlsa_rs._types import Array, Json

__all__ = ["ESTIMATOR", "Reading", "as_released", "ladder", "losses_of", "migrate"]

#: The entry that keeps the journal of an `estimate` of format 1.
_LADDER = "format 1"
#: A checkpoint of `estimate` has this in its call. A job's lines and seeds derive from it.
ESTIMATOR = "proxy first 1"


def _two_columns(output: Array) -> Array:
    """A survey had a third column, for a proxy that a scheme's pilot never used."""
    return output.reshape(-1, 3)[:, :2].ravel()


def _of_format_1(content: Json) -> Json:
    call, entries = dict(content["call"]), content["entries"]
    # A digest of a table's bytes changes with a processor's rounding, so the sample vouches for it.
    if call["model"].startswith("given scenarios"):
        call["model"] = "given scenarios"
    if call["call"] == "estimate":
        call["estimator"], entries = ESTIMATOR, {_LADDER: entries}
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
    if "result" in entries:
        state, request, _ = entries.get("estimate", (None, None, None))
        entries["ended"] = request is None and had_ended(entries["result"], state)
    return content


def migrate(content: Json) -> Json:
    steps = {1: _of_format_1, 2: _of_format_2, 3: _of_format_3}
    return steps[content["version"]](content) if content["version"] in steps else content


def ladder(
    entries: Json, goal: Goal, words: list[int] | None, probed: int, *, noisy: bool
) -> Reading:
    """What an `estimate` of format 1 had found. Only a given set has the seed's `words`."""
    journal = entries.get(_LADDER, {})
    call = Call(goal.alphas[0], goal.rtol, goal.atol, goal.target, goal.confidence_level)
    if words is None:
        reading = sampled.read(journal, call, probed)
    else:
        reading = given.read(journal, call, words, noisy=noisy)
    reading.finished &= "estimate" not in entries
    return reading
