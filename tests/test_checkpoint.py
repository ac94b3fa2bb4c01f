import errno
import json
import os
import random
import shutil
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import mlsa_rs as mlsa
from calls import CALLS, PLAN, SWAP, digest
from cases import noisy
from mlsa_rs._estimate import pilot
from mlsa_rs._execution.session import Session
from stored_calls import FINISHED

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "work.json"


@pytest.fixture
def units(monkeypatch):
    """Counts the units done, and interrupts the call when the count reaches `units.limit`."""
    outputs = Session.outputs

    def counted(self, work):
        for output in outputs(self, work):
            counted.done += 1
            if counted.done == counted.limit:
                raise KeyboardInterrupt
            yield output

    counted.done, counted.limit = 0, None
    monkeypatch.setattr(Session, "outputs", counted)
    return counted


@pytest.mark.parametrize("name", CALLS)
def test_a_call_interrupted_again_and_again_ends_the_same(name, path, units):
    expected = digest(CALLS[name](rng=1))
    interruptions, units.limit = 0, units.done // 7 + 3
    while True:
        units.done = 0
        try:
            result = CALLS[name](rng=1, checkpoint=path)
            break
        except KeyboardInterrupt:
            interruptions += 1
            assert interruptions < 20
    assert interruptions > 0
    assert digest(result) == expected


def test_sigkill_at_twenty_random_moments(path):
    arguments = "mlsa.models.BachelierSwap(), 0.85, rtol=0.001, rng=1"
    # Saving after every batch makes it likely that some kills land in the middle of a save.
    code = f"""
import mlsa_rs as mlsa
from mlsa_rs._estimate import pilot
from mlsa_rs._execution import journal
journal._SAVE_EVERY, journal._SAVING_SHARE = 0, 1
print(flush=True)
mlsa.estimate({arguments}, checkpoint={str(path)!r})
"""
    moments, sizes = random.Random(0), set()
    for _ in range(20):
        with subprocess.Popen([sys.executable, "-c", code], stdout=subprocess.PIPE) as child:
            child.stdout.readline()
            time.sleep(moments.uniform(0, 0.2))
            child.kill()
        sizes.add(path.stat().st_size if path.exists() else 0)
    assert len(sizes) > 1
    resumed = mlsa.estimate(SWAP, 0.85, rtol=0.001, rng=1, checkpoint=path)
    assert digest(resumed) == digest(mlsa.estimate(SWAP, 0.85, rtol=0.001, rng=1))


@pytest.mark.parametrize(
    ("name", "more"),
    [("estimate swap", {"rtol": 0.015}), ("estimate given", {"rtol": 0.02})],
)
def test_a_tighter_tolerance_builds_on_the_work(name, more, path, units):
    fresh = CALLS[name](rng=1, **more)
    whole = units.done
    CALLS[name](rng=1, checkpoint=path)
    units.done = 0
    resumed = CALLS[name](checkpoint=path, **more)
    assert units.done < 0.8 * whole
    assert (resumed.seed, resumed.var, resumed.es) == (1, fresh.var, fresh.es)


def test_more_runs_build_on_the_work(path, units):
    mlsa.replicate(SWAP, PLAN, 0.85, 9, rng=1, checkpoint=path)
    units.done = 0
    resumed = mlsa.replicate(SWAP, PLAN, 0.85, 11, rng=1, checkpoint=path)
    assert units.done <= 3
    assert digest(resumed) == digest(CALLS["replicate"](rng=1))


def test_a_larger_max_cost_looks_again_where_the_pilot_gave_up(path, monkeypatch):
    monkeypatch.setattr(pilot, "_MOST_COST", 1e5)
    call = partial(mlsa.estimate, noisy(lambda y: y, 10), 0.9, rtol=0.1, rng=1, checkpoint=path)
    with pytest.warns(mlsa.ConvergenceWarning, match="inner noise is too large"):
        call(max_cost=1e6)
    assert call().converged


def assert_refused(path, reason, call):
    before = path.read_bytes()
    with pytest.raises(mlsa.MlsaError, match=reason):
        call(checkpoint=path)
    assert path.read_bytes() == before


def test_another_calls_checkpoint_is_refused(path):
    def call(model=None, alpha=0.95, rng=1):
        return lambda checkpoint: mlsa.estimate(
            model or noisy(lambda y: y, 1), alpha, rtol=0.05, rng=rng, checkpoint=checkpoint
        )

    call()(path)
    assert_refused(path, "another alpha", call(alpha=0.9))
    assert_refused(path, "another seed", call(rng=2))
    assert_refused(path, "another model", call(SWAP))
    assert_refused(path, "another model", call(noisy(lambda y: np.minimum(y, 2), 1)))
    assert_refused(path, "another call", CALLS["run"])


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data.replace(b"0.85", b"0.86"), "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: b"\x80\x04some pickle", "not a checkpoint"),
        (lambda data: data.replace(b'"version": 1', b'"version": 99'), "version 99"),
    ],
)
def test_a_damaged_checkpoint_is_refused(path, damage, reason):
    CALLS["run"](rng=1, checkpoint=path)
    path.write_bytes(damage(path.read_bytes()))
    assert_refused(path, reason, CALLS["run"])


def test_a_full_disk_keeps_the_last_good_checkpoint(path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    CALLS["run"](rng=1, checkpoint=path)
    monkeypatch.setattr(os, "fsync", full)
    assert_refused(path, "No space left", CALLS["run"])
    assert list(path.parent.iterdir()) == [path]


def assert_kept(stored, now):
    """Everything in a stored result is still there, to within another machine's rounding."""
    if isinstance(stored, dict):
        for key in stored.keys() - {"version", "sha256"}:
            assert_kept(stored[key], now[key])
    elif isinstance(stored, list):
        for pair in zip(stored, now, strict=True):
            assert_kept(*pair)
    else:
        assert now == (pytest.approx(stored, rel=1e-6) if isinstance(stored, float) else stored)


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("name", FINISHED)
def test_stored_files_of_format_1_still_open_whole(name, path, units):
    stem = HERE / "stored" / name.replace(" ", "-")
    shutil.copy(stem.with_suffix(".checkpoint"), path)
    result = FINISHED[name](checkpoint=path)
    assert units.done == 1, "only the model's fingerprint should need drawing"
    assert_kept(json.loads(stem.with_suffix(".json").read_text()), result.to_dict())
