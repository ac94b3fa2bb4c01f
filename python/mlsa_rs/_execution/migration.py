"""Brings the content of an older checkpoint up to today's format."""

from mlsa_rs._types import Array, Json

#: The entry that keeps the journal of an `estimate` of format 1, for `format1` to read.
LADDER = "format 1"
#: The name by which a checkpoint of `estimate` says what its state belongs to.
ESTIMATOR = "proxy first 1"


def _two_columns(output: Array) -> Array:
    """A survey had a third column, for a proxy that a scheme's pilot never used."""
    return output.reshape(-1, 3)[:, :2].ravel()


def migrate(content: Json) -> Json:
    if content["version"] > 1:
        return content
    call, entries = dict(content["call"]), content["entries"]
    # A digest of a table's bytes changes with a processor's rounding, so the sample vouches for it.
    if call["model"].startswith("given scenarios"):
        call["model"] = "given scenarios"
    if call["call"] == "estimate":
        call["estimator"], entries = ESTIMATOR, {LADDER: entries}
    else:
        entries = {
            name: list(map(_two_columns, entry)) if name.startswith("pilot/") else entry
            for name, entry in entries.items()
        }
    return {"call": call, "samples": {"inner": content["sample"]}, "entries": entries}
