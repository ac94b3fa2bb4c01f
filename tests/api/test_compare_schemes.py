import json

import numpy as np
import pytest

import mlsa_rs as mlsa
from cases import STANDARD
from mlsa_rs._cli import main

SWAP, OPTION = STANDARD["swap 85%"], STANDARD["option"]
METHODS = ["plain nesting", "nsa", "ansa", "mlsa", "amlsa", "ml2r", "rrsa", "estimate"]


def test_each_method_gets_a_row_at_each_cost_or_the_reason_why_not():
    frame = mlsa.compare_schemes(SWAP.model, 0.85, [1.5e6, 1e4], runs=2, rng=1)
    small, large = (rows.set_index("method") for _, rows in frame.groupby("budget"))
    assert list(large.index) == METHODS
    assert large["cost"].between(1e6, 1.5e6).all()
    assert large["rmse"].between(1e-4, 0.15).all()
    assert (large["time"] > 0).all()
    assert small["note"].drop("estimate").str.contains("too little").all()
    assert small["rmse"].drop("estimate").isna().all()
    gaps = np.subtract(frame.attrs["truth"], SWAP.truth)
    assert (np.abs(gaps) < 4 * np.array(frame.attrs["truth_error"])).all()


def test_the_command_measures_against_the_truth_that_it_is_given(tmp_path, capsys):
    command = ["schemes", "option", "--cost", "2e6", "--runs", "1", "--rng", "1"]
    assert main([*command, "--json", "--truth", "100", "200"]) == 0
    rows = json.loads(capsys.readouterr().out)["rows"]
    assert [row["es_rmse"] for row in rows] == pytest.approx([200 - OPTION.es] * 8, abs=0.3)
    assert main([*command, "--figure", str(tmp_path / "methods.png")]) == 0
    printed = capsys.readouterr().out
    assert all(method in printed for method in METHODS)
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")
    assert main([*command, "--figure", str(tmp_path / "methods.txt")]) == 2


@pytest.mark.parametrize(
    ("costs", "options", "message"),
    [
        ([], {}, "between 1 and"),
        ("1e6", {}, "must be a number"),
        ([1e6, -1], {}, "costs"),
        ([1e12], {}, "the limit is"),
        ([1e6], {"truth": 2.0}, "a pair"),
        ([1e6], {"runs": 0}, "runs"),
    ],
)
def test_bad_arguments_are_refused_before_any_run(costs, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        mlsa.compare_schemes(OPTION.model, 0.9, costs, **options)
