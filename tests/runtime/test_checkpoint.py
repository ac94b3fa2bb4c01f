import errno
import json
import multiprocessing
import os
import random
import sys
import threading
import time
from decimal import Decimal
from functools import partial

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
import victim
from calls import CALLS, PLAN, SWAP, digest
from cases import noisy, normals


@pytest.mark.parametrize("name", CALLS)
def test_a_call_interrupted_again_and_again_ends_the_same(name, path, units):
    expected = digest(CALLS[name](rng=1))
    interruptions, units.limit = 0, units.done // 7 + 4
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
    # A server that has imported the package starts each child at once.
    context = multiprocessing.get_context("spawn" if sys.platform == "win32" else "forkserver")
    context.set_forkserver_preload(["mlsa_rs", "victim"])
    moments, sizes = random.Random(0), set()
    for _ in range(20):
        ours, theirs = context.Pipe()
        child = context.Process(target=victim.run, args=(path, theirs))
        child.start()
        ours.recv()
        time.sleep(moments.uniform(0, 0.3))
        child.kill()
        child.join()
        sizes.add(path.stat().st_size if path.exists() else 0)
    assert len(sizes) > 1
    resumed = mlsa.estimate(SWAP, 0.85, rtol=0.002, rng=1, checkpoint=path)
    assert digest(resumed) == digest(mlsa.estimate(SWAP, 0.85, rtol=0.002, rng=1))


@pytest.mark.parametrize(
    ("name", "first", "more", "kept"),
    [
        # A built-in model's run is sized for its tolerance after the first batch.
        ("estimate swap", {"rtol": 0.002}, {"rtol": 0.0015}, 0),
        # Any other run keeps the 120,000 payoffs or more that come before it may stop.
        ("estimate given", {}, {"rtol": 0.02}, 120_000),
    ],
)
def test_a_tighter_tolerance_builds_on_the_work(name, first, more, kept, path, units):
    fresh = CALLS[name](rng=1, **more)
    whole = units.payoffs
    CALLS[name](rng=1, checkpoint=path, **first)
    units.payoffs = 0
    resumed = CALLS[name](checkpoint=path, **more)
    assert units.payoffs < whole - kept
    assert (resumed.seed, resumed.var, resumed.es) == (1, fresh.var, fresh.es)


def test_a_larger_budget_builds_on_the_work_and_the_audit_says_so(path, units):
    mlsa.estimate(SWAP, 0.99, max_payoffs=20_000, rng=1, checkpoint=path)
    assert units.payoffs <= 20_000
    result = mlsa.estimate(SWAP, 0.99, max_payoffs=60_000, target="es", checkpoint=path)
    assert 59_000 < result.n_inner <= units.payoffs < 61_000
    (earlier,) = result.to_dict()["settings"]["resumed_from"]
    assert (earlier["target"], earlier["max_payoffs"]) == ("both", 20_000)


def test_a_checkpoint_names_its_estimator_and_holds_its_result(path):
    result = CALLS["estimate budget"](rng=1, checkpoint=path)
    content = json.loads(path.read_text().splitlines()[1])
    assert content["call"]["estimator"] == "proxy first 1"
    assert content["entries"]["result"] == result.to_dict()


def test_more_runs_build_on_the_work(path, units):
    mlsa.replicate(SWAP, PLAN, 0.85, 9, rng=1, checkpoint=path)
    units.done = 0
    resumed = mlsa.replicate(SWAP, PLAN, 0.85, 11, rng=1, checkpoint=path)
    assert units.done <= 3
    assert digest(resumed) == digest(CALLS["replicate"](rng=1))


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


def test_a_changed_formula_is_another_model(path):
    def call(size):
        model = mlsa.Model(normals, noisy(lambda y: y, 1).inner, exact=lambda y: size * y)
        return partial(mlsa.run, model, mlsa.plan("asa", 0.01), 0.9, rng=1)

    call(1)(checkpoint=path)
    assert_refused(path, "other exact losses", call(100))


def set_cell(column, value):
    def change(table):
        table.loc[7, column] = value

    return change


@pytest.mark.parametrize(
    "change",
    [
        set_cell("x", 0.123),
        set_cell("name", "b"),
        set_cell("fee", Decimal(2)),
        set_cell("desk", "fx"),
        lambda table: table.insert(1, "more", 0.0),
        lambda table: table.insert(0, "fee", table.pop("fee")),
    ],
)
def test_a_table_edited_in_place_is_another_model(path, change):
    desks = pd.Categorical(["rates"] * 200, ["rates", "fx"])
    table = pd.DataFrame(
        {"x": np.linspace(0, 1, 200), "name": "a", "fee": Decimal(1), "desk": desks}
    )
    model = mlsa.Model(table, exact=lambda y: y["x"])
    call = partial(mlsa.estimate, model, 0.9, rng=1)
    call(checkpoint=path)
    change(model.outer)
    assert_refused(path, "another model", call)


def test_a_table_that_another_processor_rounded_is_the_same_model(path):
    spots = np.exp(np.linspace(0, 1, 500))
    first, second = (
        mlsa.estimate(noisy(lambda y: y, 1, each), 0.9, max_payoffs=5000, rng=1, checkpoint=path)
        for each in (spots, np.nextafter(spots, 0))
    )
    assert first.var == second.var


def test_a_second_call_on_one_file_is_refused_and_the_first_goes_on(path):
    refusals, base = [], noisy(lambda y: y, 1)

    def intrude():
        with pytest.raises(mlsa.MlsaError, match="in use") as refusal:
            CALLS["run"](checkpoint=path)
        refusals.append(refusal)

    def inner(rng, y, k):
        if not refusals:
            (thread := threading.Thread(target=intrude)).start()
            thread.join()
        return base.inner(rng, y, k)

    model = mlsa.Model(normals, inner)
    assert mlsa.estimate(model, 0.9, max_payoffs=5000, rng=1, checkpoint=path).converged
    assert refusals


@pytest.mark.skipif(sys.platform == "win32", reason="has no such modes")
def test_a_save_keeps_the_files_mode(path):
    CALLS["run"](rng=1, checkpoint=path)
    path.chmod(0o600)
    CALLS["run"](rng=1, checkpoint=path)
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_rename_that_a_reader_blocks_is_tried_again(path, monkeypatch):
    blocked, replace = [PermissionError()] * 2, os.replace

    def flaky(*paths):
        if blocked:
            raise blocked.pop()
        replace(*paths)

    monkeypatch.setattr(os, "replace", flaky)
    CALLS["run"](rng=1, checkpoint=path)
    assert path.exists()


@pytest.mark.parametrize(
    ("damage", "reason"),
    [
        (lambda data: data[: len(data) // 2], "damaged"),
        (lambda data: data.replace(b"0.85", b"0.86"), "damaged"),
        (lambda data: b"", "damaged"),
        (lambda data: b"\x80\x04some pickle", "not a checkpoint"),
        (lambda data: data.replace(b'"version": 4', b'"version": 99'), "version 99"),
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
    assert not list(path.parent.glob("*.partial"))
