"""The report, as a browser shows it."""

import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import mlsa_rs as mlsa
from calls import PLAN, SWAP
from mlsa_rs._cli import main
from splits import LOADINGS, gaussian_inner

NAMES = [
    "<script>window.hacked=1</script>",
    r"$\frac{a$ & b",
    '"><img src=//x.invalid/a>',
    "\u65e5\u672c",
]
TABLE = pd.DataFrame(
    np.random.default_rng(0).standard_normal((5000, 3)),
    index=[f"<b>run {at}</b>" for at in range(5000)],
)
MODEL = mlsa.Model(TABLE, lambda rng, y, k: gaussian_inner(rng, y.to_numpy(), k), parts=NAMES)


def house(y):
    return 0.8 * y.to_numpy() @ LOADINGS.sum(axis=0)


@pytest.fixture(scope="module")
def profile():
    options = {"max_payoffs": 30_000, "contributions": True, "proxy": house, "rng": 1}
    return mlsa.estimate(MODEL, [0.9, 0.99], **options)


@pytest.fixture(scope="module")
def failed():
    with pytest.warns(mlsa.ConvergenceWarning):
        return mlsa.estimate(MODEL, 0.999, max_payoffs=600, contributions=True, rng=1)


@pytest.fixture(scope="module")
def browser():
    if (program := shutil.which("chromium")) is None:
        pytest.skip("needs Chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


def opened(browser, result, path, width=1200):
    """The page, and whatever it asked for or complained of."""
    result.report(path)
    page, events = browser.new_page(viewport={"width": width, "height": 800}), []
    page.on("request", lambda request: events.append(request.url))
    page.on("console", lambda message: events.append(message.text))
    page.goto(path.as_uri())
    return page, events


@pytest.mark.parametrize("width", [1200, 360])
def test_a_report_stands_alone_and_fits_the_window(browser, profile, width, tmp_path):
    page, events = opened(browser, profile, tmp_path / "q4.html", width)
    assert events == [(tmp_path / "q4.html").as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator("h2").all_inner_texts() == [
        "What drives the VaR and the ES",
        "Your proxy against the truth",
        "The tail",
        "The fitted proxy against valuations",
        "Your proxy against valuations",
        "The worst scenarios",
        "Contributions at 90%",
        "Contributions at 99%",
        "The error budget",
        "The checks",
        "Ignored inputs",
        "How to repeat the run",
    ]
    assert page.locator(".verdict").bounding_box()["y"] < 500
    assert "too low" in page.inner_text("body")
    ids = page.eval_on_selector_all("[id]", "all => all.map(each => each.id)")
    assert len(ids) == len(set(ids))
    assert page.pdf().startswith(b"%PDF")


def test_one_chart_has_every_level_and_no_row_is_half_empty(browser, profile, tmp_path):
    batches = mlsa.estimate(MODEL, [0.9, 0.99], rtol=0.02, rng=1)
    page, _ = opened(browser, batches, tmp_path / "batches.html")
    chart = page.locator("section", has_text="The estimate against payoffs").locator("svg text")
    assert {"VaR at 90%", "ES at 90%", "VaR at 99%", "ES at 99%"} <= {*chart.all_text_contents()}
    odd = mlsa.estimate(MODEL, 0.9, max_payoffs=10_000, rng=1)
    others = [
        opened(browser, it, tmp_path / f"{at}.html")[0] for at, it in enumerate((profile, odd))
    ]
    for each in (page, *others):
        for grid in each.locator(".charts").all():
            boxes = [tile.bounding_box() for tile in grid.locator("> *").all()]
            for top in {box["y"] for box in boxes}:
                filled = sum(box["width"] for box in boxes if box["y"] == top)
                assert filled > 0.9 * grid.bounding_box()["width"]


def test_names_stay_text_in_tables_and_in_plots(browser, profile, tmp_path):
    page, _ = opened(browser, profile[0.99], tmp_path / "q4.html")
    assert page.locator("script, img, table b:has-text('run')").count() == 0
    assert {*NAMES, profile[0.99].tail_rows[0]} <= set(page.locator("th").all_inner_texts())
    assert set(NAMES[1:]) <= set(page.locator("svg text").all_text_contents())


def test_an_untrusted_result_says_so_first_and_on_every_plot(browser, failed, tmp_path):
    page, _ = opened(browser, failed, tmp_path / "q4.html")
    assert page.inner_text(".verdict").startswith("NOT TRUSTED")
    plots = page.locator("svg").all_text_contents()
    assert len(plots) > 2
    assert all("NOT TRUSTED" in each for each in plots)


def test_the_figures_are_marked_too(profile, failed):
    def marks(figure):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            figure.canvas.draw()
        return {"NOT TRUSTED" in [text.get_text() for text in axes.texts] for axes in figure.axes}

    assert marks(failed.plot()) == marks(failed.contributions.plot()) == {True}
    assert marks(profile.plot()) == marks(profile[0.9].contributions.plot()) == {False}


@pytest.mark.filterwarnings("ignore::mlsa_rs.ConvergenceWarning")
@pytest.mark.parametrize(
    "call",
    [
        lambda: mlsa.run(SWAP, PLAN, 0.85, rng=1),
        lambda: mlsa.estimate(MODEL, [0.9, 0.99], max_payoffs=5, contributions=True, proxy=house),
        lambda: mlsa.estimate(mlsa.Model(np.ones(50), exact=lambda y: y), [0.5, 0.9]),
    ],
    ids=["a scheme", "no answer", "a constant"],
)
def test_every_kind_of_result_has_a_report(call, tmp_path):
    call().report(tmp_path / "any.html")
    assert "How to repeat the run" in (tmp_path / "any.html").read_text("utf-8")


def test_the_command_line_checks_the_path_before_it_works(tmp_path, capsys):
    command = ["estimate", "swap", "--max-payoffs", "20000", "--rng", "1", "--json", "--report"]
    assert main([*command, str(tmp_path / "none" / "q4.html")]) == 2
    assert not capsys.readouterr().out
    assert main([*command, str(tmp_path / "q4.html")]) == 0
    assert capsys.readouterr().out.endswith("}\n")
    assert "<b>Trusted.</b>" in (tmp_path / "q4.html").read_text("utf-8")
