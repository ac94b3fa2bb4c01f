import json
import re

import pytest

import mlsa_rs as mlsa
from mlsa_rs._cli import main


def test_estimate_prints_the_true_values_beside_its_own(capsys):
    assert main(["estimate", "swap", "--rng", "1"]) == 0
    assert re.search(
        r"VaR +2\.[12].*true values at 85%: VaR 2\.19217", capsys.readouterr().out, re.S
    )


def test_json_is_to_dict(capsys):
    main(["run", "option", "--scheme", "ansa", "--accuracy", "1/100", "--rng", "1", "--json"])
    result = mlsa.run(mlsa.models.QuadraticOption(), mlsa.plan("ansa", 0.01), 0.975, rng=1)
    assert json.loads(capsys.readouterr().out) == result.to_dict()


def test_a_tuned_run_goes_on_from_its_checkpoint_with_no_seed_given(tmp_path, capsys):
    command = ["run", "option", "--rtol", "0.05", "--json", "--checkpoint", str(tmp_path / "run")]
    option = mlsa.models.QuadraticOption()
    expected = mlsa.run(option, mlsa.tune(option, 0.975, 0.05, rng=1), 0.975, rng=1).to_dict()
    for seed in (["--rng", "1"], []):
        assert main([*command, *seed]) == 0
        printed = capsys.readouterr()
        assert json.loads(printed.out) == expected
        assert "A run will cost" in printed.err
    assert main([*command, "--beta", "0.8"]) == 2
    assert "--beta" in capsys.readouterr().err


def test_not_converged_is_a_failure(capsys):
    assert main(["estimate", "life", "--max-cost", "1e5"]) == 1
    assert "max_cost" in capsys.readouterr().out


def test_a_model_from_a_file(tmp_path, capsys):
    file = tmp_path / "desk.py"
    file.write_text(
        "import mlsa_rs\n"
        "good = mlsa_rs.Model(lambda rng, n: rng.random(n), exact=lambda y: y)\n"
        "bad = mlsa_rs.Model(lambda rng, n: int('x'), exact=lambda y: y)\n"
    )
    assert main(["estimate", f"{file}:good", "--alpha", "0.9", "--rng", "1", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["es"] == pytest.approx(0.95, abs=0.01)
    assert main(["estimate", f"{file}:other"]) == 2
    assert "good, bad" in capsys.readouterr().err
    with pytest.raises(ValueError, match="invalid literal"):
        main(["estimate", f"{file}:bad"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("estimate swap --alpha 99.5", "0.995"),
        ("estimate bond", "file.py:name"),
        ("run swap --beta 0.7", "(8/9, 1)"),
    ],
)
def test_bad_input_is_one_line(arguments, message, capsys):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


def test_the_papers_study(tmp_path, capsys):
    runs = 24
    assert (
        main(["paper", "--runs", str(runs), "--rng", "1", "--figure", str(tmp_path / "six.png")])
        == 0
    )
    second_table = capsys.readouterr().out.split("renormalised ES error")[1]
    monte_carlo = {
        name: float(ours) / float(printed)
        for name, ours, printed in re.findall(
            r"^(\w+) .*\) +([\d.]+) \(([\d.]+)", second_table, re.M
        )
    }
    assert list(monte_carlo.values()) == pytest.approx([1] * 6, abs=0.05)
    assert (tmp_path / "six.png").stat().st_size > 50_000
