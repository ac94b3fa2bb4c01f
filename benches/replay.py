"""Today's inference on stored samples, so that a change to it is tried with no new run.

    python benches/verdict.py models 10000:10800 --samples benches/runs/samples
    python benches/replay.py benches/runs/samples [ablation]

A sample is what an `Evidence` is made of. Runs of `assess`, censuses and runs that outgrew their
memory leave none. A change to the design or to the proxy needs new samples.
"""

import dataclasses
import pickle
import sys
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np

from harness import heading, over_seeds, row
from mechanisms import OF_INFERENCE
from mlsa_rs._inference import answer
from mlsa_rs._inference.level import LevelSample
from verdict import COLUMNS, Runs, outcome


def fields_of(evidence):
    return {it.name: getattr(evidence, it.name) for it in dataclasses.fields(evidence)}


def recorded(model, about, folder):
    """Run a random model, and store the sample of its last answer in the `folder`."""
    with mock.patch.object(answer, "infer", wraps=answer.infer) as infer:
        result = model.run()
    found = about | outcome(result, model.truth)
    if infer.called and result.diagnostics.blind_spot:
        (evidence,) = infer.call_args.args[0]
        fields = fields_of(evidence)
        found["shrunk"] = infer.call_args.kwargs["shrunk"]
        sample = evidence.sample
        fields["sample"] = dataclasses.replace(sample, factors=np.empty((len(sample), 0)))
        if sample.intensity.all():
            folder.mkdir(parents=True, exist_ok=True)
            (folder / f"{model.seed}.pickle").write_bytes(pickle.dumps((found, fields)))
    return found


def outcomes_without(found, fields, without):
    """The outcome of a sample, and of the same without each of some mechanisms."""
    outcomes = []
    for switch in (nullcontext(), *(OF_INFERENCE[name] for name in without)):
        with switch:
            level = answer.estimate_of(LevelSample(**fields), shrunk=found["shrunk"])
        value, low, high = zip(
            *(vars(it).values() for it in level.uncertainty.values(0.95)), strict=True
        )
        trusted = not level.unmet("both")
        outcomes.append(found | {"value": value, "low": low, "high": high, "trusted": trusted})
    return outcomes


def replayed(paths, without, at):
    return outcomes_without(*pickle.loads(paths[at].read_bytes()), without)


def error_over(runs, whole):
    """The RMSE over that of the `whole` method. Each model's error counts in its own width."""
    kept = whole.trusted & (whole.widths > 0).all(axis=1)
    ours, theirs = (np.minimum(np.abs(it.errors / whole.widths), 2)[kept] for it in (runs, whole))
    return np.sqrt(np.mean(ours**2) / np.mean(theirs**2))


if __name__ == "__main__":
    paths = sorted(Path(sys.argv[1]).glob("*.pickle"))
    without = list(OF_INFERENCE) if sys.argv[2:] == ["ablation"] else []
    every = zip(*over_seeds(partial(replayed, paths, without), len(paths)), strict=True)
    whole, *others = (Runs(it) for it in every)
    by_seed = {it["seed"]: it for it in whole.outcomes}
    heading("Without", *COLUMNS, "Width", "RMSE")
    for name, runs in zip(["nothing", *without], [whole, *others], strict=True):
        row(name, *runs.cells(by_seed), f"{error_over(runs, whole):.2f}")
