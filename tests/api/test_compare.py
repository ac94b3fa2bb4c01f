"""`compare`, a job's variants, and books against each other."""

import dataclasses
import json
import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from cases import noisy, normal_pair
from judges import assert_covers, assert_holds, half_widths
from mlsa_rs._cli import main
from mlsa_rs._estimator.design.schedule import Tolerance
from mlsa_rs._inference import pairs
from nested import own_pair, weighted_pair

Y = np.random.default_rng(24).standard_normal((20_000, 2))
SLOPES = {"today": np.array([1, 1]), "hedged": np.array([0.9, 1]), "other": np.array([-1, 0.5])}


def outer(rng, n):
    return rng.standard_normal((n, 2))


def models(names=("today", "hedged"), scenarios=outer, noise=2, **options):
    def model(slopes):
        plain = noisy(lambda y: y @ slopes, noise * slopes[0], scenarios)
        return dataclasses.replace(plain, **options)

    return {name: model(SLOPES[name]) for name in names}


def true(name, alpha=0.98):
    return np.array([*normal_pair(alpha, np.linalg.norm(SLOPES[name])), 0])


def inside(difference, truth, slack=1):
    """With a `slack` of 2, a 95% interval is one of 99.99%."""
    return [
        it.value - slack * (it.value - it.low) <= at <= it.value + slack * (it.high - it.value)
        for it, at in zip(vars(difference).values(), truth, strict=False)
    ]


def test_the_size_of_a_difference_of_errors():
    a, b = np.random.default_rng(0).multivariate_normal([0, 0], [[4, 1.6], [1.6, 1]], 10**5).T
    found = pairs.paired(np.array(2.0), np.array(1.0), pairs.correlation(a, b))
    assert found == pytest.approx(np.std(a - b), rel=4 / (2e5) ** 0.5)


def test_differences_hold_and_a_small_one_is_narrow():
    runs = [mlsa.compare(models(SLOPES), 0.98, max_payoffs=1e4, rng=seed) for seed in range(30)]
    for name in ("hedged", "other"):
        assert_covers(
            inside(run.difference(name, "today"), true(name) - true("today")) for run in runs
        )
    apart = [
        [half_widths(mlsa.estimate(it, 0.98, max_payoffs=1e4, rng=seed))[0] for seed in range(5)]
        for it in models().values()
    ]
    gaps = [run.difference("hedged", "today") for run in runs]
    assert np.median([it.var.high - it.var.low for it in gaps]) / 2 < 0.3 * np.hypot(
        *np.median(apart, axis=1)
    )
    assert max(run["other"].n_inner for run in runs) <= 1e4


@pytest.mark.parametrize("scenarios", [outer, Y, Y[:200]], ids=["sampled", "given", "census"])
def test_a_model_does_not_differ_from_itself(scenarios):
    one, two = models(("hedged", "today"), scenarios).values()
    found = mlsa.compare({"a": one, "b": two, "c": two, "d": one}, 0.95, max_payoffs=6e4, rng=1)
    for a, b in ("bc", "da", "aa"):
        assert {
            end for it in vars(found.difference(a, b)).values() for end in vars(it).values()
        } == {0}
    truth = true("today", 0.95) - true("hedged", 0.95)
    if not callable(scenarios):
        truth = np.subtract(*(own_pair(it.exact(scenarios), 0.95) for it in (two, one)))
    assert all(inside(found.difference("b", "a"), truth, 2))


def test_levels_weights_frames_and_the_report(tmp_path):
    weights = np.exp(Y[:, 1] / 3)
    named = dict(
        zip(["<b>$x$</b>", "_hedged"], models(scenarios=Y, weights=weights).values(), strict=True)
    )
    found = pickle.loads(pickle.dumps(mlsa.compare(named, [0.9, 0.98], max_payoffs=3e4, rng=1)))
    for alpha in (0.9, 0.98):
        a, b = (weighted_pair(it.exact(Y), weights, alpha) for it in named.values())
        assert all(inside(found.difference(*named, alpha), a - b, 2))
        assert_holds(found["_hedged"][alpha], *b)
    gap, back = found.difference("_hedged", "<b>$x$</b>", 0.9), found.difference(*named, 0.9)
    assert (gap.es.low, gap.es.high) == (-back.es.high, -back.es.low)
    assert found.to_frame().loc[("_hedged", 0.9), "es_difference_low"] == gap.es.low
    assert json.loads(json.dumps(found.to_dict()))["differences"][0]["levels"][0]["es"] == vars(
        gap.es
    )
    with pytest.raises(ValueError, match="pass alpha"):
        found.difference(*named)
    found.report(page := tmp_path / "both.html")
    text = page.read_text("utf-8")
    assert "<b>$x$" not in text
    assert text.index("lower, beyond chance") < text.index("own figures") < text.index("The checks")


def test_a_tolerance_is_met_by_each_also_when_memory_is_full(monkeypatch):
    monkeypatch.setattr(Tolerance, "most_picks", 4000)
    found = mlsa.compare(models(SLOPES), 0.98, rtol=0.015, rng=1)
    picks = sum(level.samples for level in found["today"].levels)
    assert len(found["today"].valuations) < picks / 2, "most picks were let go"
    assert found.converged
    for name in ("hedged", "other"):
        assert (
            half_widths(found[name]) <= 0.015 * np.array([found[name].var, found[name].es])
        ).all()
        assert all(inside(found.difference(name, "today"), true(name) - true("today"), 2))


def test_the_bits_repeat_after_a_resume_and_on_an_executor(path, units):
    def run(**options):
        return mlsa.compare(models(), 0.98, max_payoffs=2e4, rng=1, **options).to_dict()

    whole = run(workers=1)
    units.done, units.limit = 0, units.done - 2
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=path)
    assert run(checkpoint=path) == run(checkpoint=path) == whole
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert run(executor=executor) == whole
    with pytest.raises(mlsa.MlsaError, match="another model"):
        mlsa.compare(models(noise=3), 0.98, max_payoffs=2e4, rng=1, checkpoint=path)


def test_contributions_and_built_in_models():
    def split(slopes):
        def inner(rng, y, k):
            return (y * slopes)[:, None] + rng.standard_normal((len(y), k, 2))

        return mlsa.Model(outer, inner, parts=["equity", "rate"])

    both = {name: split(SLOPES[name]) for name in ("today", "hedged")}
    found = mlsa.compare(both, 0.98, max_payoffs=3e4, contributions=True, rng=1)
    shares = found["hedged"].contributions.es / found["hedged"].es
    assert shares == pytest.approx([0.81 / 1.81, 1 / 1.81], abs=0.05)
    built = {"swap": mlsa.models.BachelierSwap(), "option": mlsa.models.QuadraticOption()}
    found = mlsa.compare(built, 0.975, max_payoffs=3e4, rng=1)
    truth = np.subtract(*(it.reference(0.975) for it in built.values()))
    assert all(inside(found.difference(*built), truth, 2))


def test_a_variant_that_is_not_trusted_has_no_differences():
    capped = noisy(lambda y: np.minimum(y.sum(axis=1), 2), 0, outer)
    with pytest.warns(mlsa.ConvergenceWarning, match="capped: .*atom"):
        found = mlsa.compare(models() | {"capped": capped}, 0.98, max_payoffs=2e4, rng=1)
    assert not found.trusted
    assert found.difference("capped", "today").var.high == np.inf
    assert all(inside(found.difference("hedged", "today"), true("hedged") - true("today"), 2))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({}, {"scenarios": lambda rng, n: outer(rng, 2 * n)[::-2]}, "draw different ones"),
        ({}, {"scenarios": Y}, "20,000 given scenarios"),
        (
            {"scenarios": pd.DataFrame(Y)},
            {"scenarios": pd.DataFrame(Y)[::-1]},
            "in another order",
        ),
        ({"scenarios": Y}, {"scenarios": Y, "weights": np.exp(Y[:, 0])}, "weights differ"),
        ({}, {"paths": 10}, "paths=10"),
    ],
)
def test_models_that_do_not_share_their_scenarios_are_refused(first, second, cause):
    with pytest.raises(ValueError, match=f"'today' and 'hedged' do not share.*{cause}"):
        mlsa.compare(models(["today"], **first) | models(["hedged"], **second), 0.98)


def test_a_sure_gain_is_found_to_rounding():
    both = {"a": noisy(lambda y: y, 1), "b": noisy(lambda y: y - 1, 1)}
    gap = mlsa.compare(both, 0.98, max_payoffs=1e4, rng=1).difference("a", "b")
    assert all(inside(gap, [1, 1, 1]))
    assert gap.es.high - gap.es.low < 0.002


def test_an_error_names_its_variant():
    with pytest.raises(mlsa.ModelError, match="In the variant 'b', inner returned NaN"):
        mlsa.compare({"a": noisy(lambda y: y, 1), "b": noisy(lambda y: y * np.nan, 1)}, 0.98)


@pytest.mark.parametrize("count", [1, 21])
def test_the_number_of_variants(count):
    with pytest.raises(ValueError, match="from 2 to 20"):
        mlsa.compare(dict.fromkeys(map(str, range(count)), models()["today"]), 0.98)


def means_of(scenarios, paths, seed):
    noise = np.random.default_rng(seed).standard_normal(len(paths)) / np.sqrt(paths)
    return {name: scenarios @ SLOPES[name] + 2 * noise for name in ("hedged", "today")}


@pytest.mark.parametrize("rounds", [1, 6])
def test_a_job(path, rounds):
    def job():
        options = {"max_rounds": rounds, "proxy": Y.sum(axis=1), "checkpoint": path, "rng": 1}
        return mlsa.Job(Y, 0.98, max_payoffs=2e4, variants=["today", "hedged"], **options)

    while (request := job().ask()) is not None:
        means = means_of(request.scenarios, request.paths, request.seeds)
        job().tell(request, pd.DataFrame(means))
        job().undo()
        job().tell(request, means)
        assert job().result().converged == (job().ask() is None)
    truth = own_pair(Y @ SLOPES["hedged"], 0.98) - own_pair(Y @ SLOPES["today"], 0.98)
    assert all(inside(gap := job().result().difference("hedged", "today"), truth, 2))
    assert gap.var.high < 0


@pytest.mark.parametrize("slip", [("today", "hedged"), ("today", "today")], ids=["swap", "copy"])
def test_variants_that_change_places_in_a_later_request_are_refused(slip):
    job = mlsa.Job(Y, 0.98, max_payoffs=2e4, max_rounds=2, variants=["today", "hedged"], rng=1)
    job.tell(request := job.ask(), means_of(request.scenarios, request.paths, request.seeds))
    request = job.ask()
    means = means_of(request.scenarios, request.paths, request.seeds)
    with pytest.raises(ValueError, match="Were two variants swapped"):
        job.tell(request, {"hedged": means[slip[0]], "today": means[slip[1]]})
    job.tell(request, {name: it.round(2) for name, it in means.items()})
    assert job.result().difference("hedged", "today").es.high < 0


def test_a_job_through_files(tmp_path, capsys):
    pd.DataFrame(Y[:5000], columns=["a", "b"]).to_csv(file := tmp_path / "s.csv", index=False)
    folder, goal = (
        tmp_path / "job",
        ["--alpha", "0.9", "--max-payoffs", "9000", "--max-rounds", "2", "--seed", "1"],
    )
    main(
        [
            "job",
            "start",
            str(folder),
            "--scenarios",
            str(file),
            *goal,
            "--variants",
            "today",
            "hedged",
        ]
    )
    for number in (1, 2):
        lines = pd.read_csv(folder / f"request-{number}.csv")
        means = means_of(lines[["a", "b"]].to_numpy(), lines["paths"], number)
        lines[["line"]].assign(**means).to_csv(file, index=False)
        assert main(["job", "tell", str(folder), str(file)]) == 0
    assert "hedged minus today" in capsys.readouterr().out
    assert json.loads((folder / "result.json").read_text())["format"] == "mlsa-rs comparison"
    assert "Differences between" in (folder / "report.html").read_text("utf-8")


def test_books_against_each_other(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    book = "asset,kind,strike,maturity,quantity,fixings,barrier\nA,asian_call,100,1,-10,4,\n"
    hedge = "B,down_and_out_put,100,1,3,,80\nA,stock,,,1,,\n"
    for name, text in {"book": book, "hedged": book + hedge, "copy": book}.items():
        (tmp_path / f"{name}.csv").write_text(text)
    (tmp_path / "assets.csv").write_text("asset,spot,volatility,drift\nA,100,0.3,0\nB,100,0.2,0\n")
    flags = "assets.csv --rate 0.02 --horizon 0.1 --alpha 0.95 --max-payoffs 3e4 --seed 1 --json"
    assert main(["book", "book.csv", *flags.split(), "--against", "hedged.csv", "copy.csv"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["differences"][1]["levels"][0]["es"] == {"value": 0, "low": 0, "high": 0}
    market = {"assets": "assets.csv", "rate": 0.02, "horizon": 0.1}
    for name in ("book", "hedged"):
        alone = mlsa.estimate(mlsa.models.OptionBook(f"{name}.csv", **market), 0.95, rng=2)
        assert found["results"][name]["es"] == pytest.approx(alone.es, rel=0.03)
    books = [mlsa.models.OptionBook("book.csv", **market | {"rate": it}) for it in (0.02, 0.03)]
    with pytest.raises(ValueError, match="their rates differ"):
        mlsa.compare(dict(zip("ab", books, strict=True)), 0.95)
