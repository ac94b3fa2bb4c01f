"""The examples, and the code in the manual and the docstrings, all run."""

import doctest
import importlib
import pkgutil
import runpy
import sys
from pathlib import Path

import pytest

import mlsa_rs as mlsa
import outputs

ROOT = Path(__file__).parent.parent
#: Arguments that make an example quick.
SMALL = {
    "lifelib_capital.py": ["5000", "means"],
    "lifelib_job.py": ["10000"],
    "quantlib_job.py": ["6000"],
}
PAGES = [
    page
    for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize(
    "script",
    sorted(set(ROOT.glob("examples/*.py")) - set(ROOT.glob("examples/*_engine.py"))),
    ids=lambda path: path.name,
)
def test_examples(script, monkeypatch):
    monkeypatch.setattr(sys, "argv", [str(script), *SMALL.get(script.name, ())])
    assert runpy.run_path(str(script), run_name="__main__")["result"].converged


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_the_manual(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    text, tutorial = page.read_text("utf-8"), page.parent.name == "tutorials"
    fresh = outputs.with_outputs(text, names, commands=tutorial)
    assert not tutorial or fresh.count(outputs.OUTPUT) == text.count(outputs.OUTPUT) > 0
    assert not tutorial or not outputs.stale_lines(text, fresh), "run make tutorials"
    assert names["result"].converged


def test_the_readme_has_the_manuals_figures():
    readme = (ROOT / "README.md").read_text("utf-8")
    assert outputs.with_headlines(readme) == readme, "run make tutorials"
    assert outputs.with_headlines(readme.replace("| 10,000 |", "| 1 |")) == readme


def test_a_stale_output_is_noticed():
    def page(line):
        return f"{outputs.OUTPUT}{line}\n```\n"

    assert not outputs.stale_lines(page("VaR  2.31 trusted"), page("VaR   2.296 trusted"))
    for now in ("VaR 3.31 trusted", "VaR 2.31 NOT TRUSTED", "VaR 2.31 trusted\nA new note."):
        assert outputs.stale_lines(page("VaR 2.31 trusted"), page(now))


def test_docstrings():
    modules = [info.name for info in pkgutil.walk_packages(mlsa.__path__, "mlsa_rs.")]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in modules]
    assert sum(outcome.attempted for outcome in outcomes) > 5
    assert not any(outcome.failed for outcome in outcomes)


def test_the_reference_lists_every_public_name():
    reference = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert not [
        name
        for module in (mlsa, mlsa.models, mlsa.limits)
        for name in module.__all__
        if name not in reference
    ]
