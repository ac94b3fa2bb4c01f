import dataclasses
import json

import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import mlsa_rs as mlsa
from calls import CALLS, SWAP
from mlsa_rs._report.text import figure
from mlsa_rs._stats.intervals import Region, half_width

matplotlib.use("agg")


@pytest.mark.parametrize("slack", [0, 0.5, 3, 8])
def test_a_half_width_covers_at_its_level_when_the_bias_is_at_its_bound(slack):
    half = half_width(2, 2 * slack, 0.9)
    assert np.diff(stats.norm.cdf([-half, half], 2 * slack, 2)) == pytest.approx(0.9)


def test_a_region_holds_its_share_of_a_normal_pair():
    covariance = np.array([[4, -1.5], [-1.5, 1]])
    points = np.random.default_rng(0).multivariate_normal([1, 2], covariance, 4000)
    region = Region(np.array([1, 2]), covariance, 0.8)
    assert np.mean([region.contains(*point) for point in points]) == pytest.approx(
        0.8, abs=4 * 0.4 / 4000**0.5
    )


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (5.45123, 0.049, "5.451"),
        (1234567.8, 2300, "1,234,600"),
        (2.19217e-7, 1e-9, "2.192e-07"),
        (3, 0, "3"),
    ],
)
def test_digits_match_the_precision(value, error, text):
    assert figure(value, error) == text


@pytest.mark.parametrize("name", ["estimate swap", "estimate given", "run", "replicate"])
def test_results_print_export_and_plot(name):
    result = CALLS[name](rng=1)
    assert "seed 1" in str(result)
    assert "<td>ES</td>" in result._repr_html_()
    record = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (record["format_version"], record["version"], record["seed"]) == (1, mlsa.__version__, 1)
    assert record["model"]["kind"]
    assert record["settings"]
    drawn = result.plot()
    drawn.canvas.draw()
    assert all(axes.has_data() for axes in drawn.axes)
    pyplot.close(drawn)


def test_text_stays_text_in_html():
    result = dataclasses.replace(CALLS["run"](rng=1), message="<script>")
    assert "&lt;script&gt;" in result._repr_html_()


def test_a_result_that_knows_nothing_still_shows():
    with pytest.warns(mlsa.ConvergenceWarning):
        result = mlsa.estimate(SWAP, 0.995, max_cost=100, rng=1)
    assert "NOT CONVERGED" in str(result)
    assert result.to_dict()["confidence_interval"]["var"] == [None, None]
    pyplot.close(result.plot())


def test_errors_are_renormalised_at_the_papers_rates():
    study = CALLS["replicate"](rng=1)
    assert study.errors((2, 3))[4] == pytest.approx(
        [(study.var[4] - 2) * 64, (study.es[4] - 3) * 64 ** (9 / 8)]
    )
