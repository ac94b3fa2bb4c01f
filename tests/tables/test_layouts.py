"""The page of layouts, read with the arguments that it gives."""

import re
from pathlib import Path

import pytest

import mlsa_rs as mlsa

PAGE = (Path(__file__).parents[2] / "docs" / "layouts.md").read_text("utf-8")


def blocks(section):
    text = PAGE.split(f"## {section}\n")[1].split("\n## ")[0]
    return re.findall(r'title="(.*?)"\n(.*?)```', text, re.S)


def saved(text, tmp_path, name="table.csv"):
    assert text.count("\n") == 5
    (tmp_path / name).write_text(text)
    return tmp_path / name


def options(title):
    return eval(f"dict({title.partition(': ')[2].replace('no argument', '')})")


@pytest.mark.parametrize(("title", "text"), blocks("Scenarios"))
def test_scenarios(title, text, tmp_path):
    # The last trial of a file's first lines may be cut short.
    path = saved(text, tmp_path)
    path.write_text(text.removesuffix("3,0,100.5\n"))
    frame = mlsa.read_scenarios(path, **options(title))
    assert 1 < len(frame) < 5
    assert {93.1, -2689.8} & set(frame.iloc[0])


@pytest.mark.filterwarnings("ignore::mlsa_rs.InputWarning")
@pytest.mark.parametrize(
    ("title", "text"), [it for it in blocks("A finished run") if "path" not in it[0]]
)
def test_finished_runs(title, text, tmp_path):
    run = mlsa.Valuations.read(saved(text, tmp_path), **options(title))
    assert run.means[0].mean() == pytest.approx(2040.5 if "sum_by" in title else 8.1)
    assert len(run) == (3 if "sum_by" in title or "status" in title else 4)


@pytest.mark.filterwarnings("ignore::mlsa_rs.InputWarning")
def test_books(tmp_path):
    *positions, assets = (
        saved(it[1], tmp_path, f"{at}.csv") for at, it in enumerate(blocks("An option book"))
    )
    plain, export = (
        mlsa.models.OptionBook(it, assets, rate=0.03, horizon=0.04, today="2026-12-24")
        for it in positions
    )
    assert export._positions == plain._positions[:3]
