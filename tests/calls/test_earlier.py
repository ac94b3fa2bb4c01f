"""`earlier=`, a job of one request, and the valuations that a result keeps."""

import re

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from cases import Case, noisy, normal_pair
from judges import assert_covers, assert_holds, half_widths
from nested import finish, own_pair

RNG = np.random.default_rng(7)
WEIGHTS = np.cos(np.arange(30)) / np.linalg.norm(np.cos(np.arange(30)))
WIDE = noisy(lambda y: y @ WEIGHTS, 4, lambda rng, n: rng.standard_normal((n, 30)))
POINTS, Y = RNG.standard_normal((2000, 30)), RNG.standard_normal((10_000, 2))
TRUTH = own_pair(Y.sum(axis=1), 0.98)
LAST = mlsa.Valuations(Y[:1500], 0.95 * Y[:1500].sum(axis=1) + RNG.normal(0, 1, 1500), paths=9)


def engine(rng, y, k):
    return y.sum(axis=1) + rng.normal(0, 3 / k**0.5, len(y))


def test_earlier_valuations_narrow_the_interval_in_any_unit_and_sign():
    earlier = mlsa.Valuations(POINTS, 500 - 1000 * POINTS @ WEIGHTS, errors=0)
    cold, taught = (
        [mlsa.estimate(WIDE, 0.99, max_payoffs=1e4, earlier=it, rng=seed) for seed in range(9)]
        for it in (None, earlier)
    )
    assert np.median([*map(half_widths, taught)]) < 0.75 * np.median([*map(half_widths, cold)])
    assert_holds(taught[0], *normal_pair(0.99))
    share, slope = re.search(r"explains (\d+)%.* - (\S+) times", repr(taught[0])).groups()
    assert int(share) > 70
    assert float(slope) == pytest.approx(0.001, rel=0.2)
    assert "values, where losses were meant" in repr(taught[0])


def test_one_request_covers():
    jobs = (
        mlsa.Job(Y, 0.98, max_payoffs=1e4, max_rounds=1, earlier=LAST, rng=seed)
        for seed in range(25)
    )
    results = [finish(job, engine) for job in jobs]
    assert_covers(Case(None, 0.98, *TRUTH).covered(result) for result in results)
    assert max(result.n_inner for result in results) <= 1e4
    assert np.median([*map(half_widths, results)]) < 0.06 * TRUTH[0]


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize("proxy", [Y[:, 0], -Y.sum(axis=1), np.zeros(len(Y))])
def test_one_request_along_a_wrong_proxy_holds_or_is_not_trusted(proxy):
    job = mlsa.Job(Y, 0.98, max_payoffs=2e4, max_rounds=1, proxy=proxy, rng=1)
    assert_holds(finish(job, engine), *TRUTH)


def test_one_request_with_fixed_paths_parts_and_a_checkpoint(path):
    def job():
        options = {"parts": ["a", "b"], "paths": 10, "checkpoint": path}
        return mlsa.Job(Y, 0.98, max_payoffs=3e4, max_rounds=1, earlier=LAST, rng=1, **options)

    request = job().ask()
    assert set(request.paths) == {10}
    job().tell(request, request.scenarios + RNG.normal(0, 0.5, (len(request), 2)))
    assert job().ask() is None
    assert_holds(result := job().result(), *TRUTH)
    assert result.contributions.es == pytest.approx([TRUTH[1] / 2] * 2, rel=0.15)


def test_a_checkpoint_knows_its_earlier_valuations(path):
    mlsa.Job(Y, 0.98, max_payoffs=1e4, earlier=LAST, checkpoint=path)
    for other in (None, mlsa.Valuations(LAST.scenarios, LAST.means[::-1], paths=9)):
        with pytest.raises(mlsa.MlsaError, match="earlier"):
            mlsa.Job(Y, 0.98, max_payoffs=1e4, earlier=other, checkpoint=path)


def frames(rng, n):
    return pd.DataFrame({"a": rng.standard_normal(n), "kind": rng.choice(["x", "y"], n)})


def loss_of(y):
    return y["a"].to_numpy() + (y["kind"] == "x").to_numpy()


@pytest.mark.parametrize("outer", [frames, frames(RNG, 5000)], ids=["sampled", "given"])
def test_a_result_keeps_what_it_valued_for_the_next_run(outer, tmp_path):
    model = noisy(loss_of, 1, outer)
    first = mlsa.estimate(model, 0.95, max_payoffs=8000, rng=1)
    kept = first.valuations
    scores = (kept.means - loss_of(kept.scenarios)) * np.sqrt(kept.paths)
    assert scores.std() == pytest.approx(1, abs=4 / (2 * len(kept)) ** 0.5)
    assert np.mean(kept.errors**2 * kept.paths) == pytest.approx(1, abs=4 * (2 / len(kept)) ** 0.5)
    assert 0.9 * first.n_inner < kept.paths.sum() <= first.n_inner
    kept.save(tmp_path / "q.csv")
    pd.read_csv(tmp_path / "q.csv").iloc[:, ::-1].assign(more=1.5).to_csv(
        tmp_path / "q.csv", index=False
    )
    earlier = mlsa.Valuations.read(tmp_path / "q.csv")
    second = mlsa.estimate(model, 0.95, max_payoffs=8000, earlier=earlier, rng=1)
    assert re.search(r"explains (9\d|100)%", repr(second))
    assert "earlier: more" in repr(second)
    assert not np.isin(second.valuations.means, kept.means).any()
    second.report(tmp_path / "q.html")
    assert "earlier valuations explains" in (tmp_path / "q.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("scenarios", "options", "cause"),
    [
        (Y, {"max_rounds": 1}, "unless earlier or proxy"),
        (Y, {"earlier": "q3.csv"}, "Valuations.read"),
        (Y[:, 0], {"earlier": LAST}, "have 2 factors, and today's have 1"),
        ({"b": Y[:, 0]}, {"earlier": mlsa.Valuations({"a": Y[:50, 0]}, 1.0)}, "no column 'b'"),
    ],
)
def test_bad_arguments(scenarios, options, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        mlsa.Job(scenarios, 0.98, max_payoffs=1e4, **options)


def test_one_request_on_a_small_set_values_enough_scenarios_to_be_trusted():
    rng = np.random.default_rng(0)
    y = rng.standard_normal((1000, 2))
    earlier = mlsa.Valuations(y, y[:, 0] + rng.normal(0, 0.1, 1000), paths=100)
    job = mlsa.Job(y, 0.99, max_payoffs=8000, max_rounds=1, earlier=earlier, rng=1)
    request = job.ask()
    noise = rng.standard_normal(len(request)) / np.sqrt(request.paths)
    job.tell(request, request.scenarios[:, 0] + noise)
    worst = np.sort(y[:, 0])[-11:]
    assert job.result().trusted
    assert job.result().confidence_region(0.9999).contains(worst[0], worst[1:].mean())
