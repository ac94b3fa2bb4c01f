"""The report: a run's figures and its evidence, as one HTML file that needs nothing else."""

import io
import json
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlsa_rs import _files
from mlsa_rs._errors import import_extra
from mlsa_rs._results import charts
from mlsa_rs._results.report import Report, amount, figure, percent, plain, with_interval
from mlsa_rs._types import Array

if TYPE_CHECKING:
    from mlsa_rs._results.result import Result

#: A longer list among a model's parameters, such as a book's positions, is only counted.
_LISTED = 12
_MOST_CONTRIBUTIONS = 50
_WORDS = {"-inf to inf": "unbounded", "nan": "unknown"}


class Chart(NamedTuple):
    svg: str
    caption: str


def _points(results: Sequence["Result"]) -> Array:
    return np.array([[1 - it.alpha, it.var, *it.confidence_interval().var] for it in results]).T


def draw_tails(axes: Any, variants: Mapping[str, Sequence["Result"]]) -> None:
    charts.tails(axes, {name: (it[0]._tail, _points(it)) for name, it in variants.items()})
    charts.mark(axes, all(each.trusted for results in variants.values() for each in results))


def draw_tail(axes: Any, results: Sequence["Result"]) -> None:
    charts.tail(axes, results[0]._tail, _points(results), percent(results[0]._level(None)))
    charts.mark(axes, all(each.trusted for each in results))


class _Studio:
    """Draws charts as SVG elements that can stand side by side in one page."""

    def __init__(self) -> None:
        self._count = 0

    def __call__(
        self, draw: Callable[[Any], None], caption: str, trusted: bool = True, height: float = 3.4
    ) -> Chart:
        matplotlib = import_extra("matplotlib", "report")
        self._count += 1
        style = {"svg.fonttype": "none", "svg.hashsalt": "mlsa-rs", "text.usetex": False}
        with matplotlib.rc_context(style), warnings.catch_warnings():
            # The browser sets the text, in whatever font has its letters.
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            drawn = import_extra("matplotlib.figure", "report").Figure(
                (4.8, height), layout="constrained"
            )
            draw(axes := drawn.subplots())
            axes.spines[["top", "right"]].set_visible(False)
            charts.mark(axes, trusted)
            drawn.savefig(
                text := io.StringIO(),
                format="svg",
                metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")),
            )
        svg = text.getvalue()[text.getvalue().index("<svg") :]
        # Matplotlib's style sheet would apply to the whole page, and its names would clash.
        svg = re.sub(r'<style.*?</style>| xmlns(:\w+)?="[^"]*"', "", svg, count=3, flags=re.S)
        own = partial(re.sub, r'( id="|href="#|url\(#)', rf"\1chart{self._count}-")
        return Chart(re.sub(r"<[^>]*>", lambda tag: own(tag[0]), svg), caption)


def _level(result: "Result", chart: _Studio) -> dict[str, Any]:
    """What the page shows of one level."""
    intervals, name, parts = (
        result.confidence_interval(),
        percent(result.alpha),
        result.contributions,
    )
    found: dict[str, Any] = {
        "name": name,
        "result": result,
        "var": _worded(with_interval(result.var, *intervals.var)),
        "es": _worded(with_interval(result.es, *intervals.es)),
    }
    if result._evidence and len(result._evidence.rounds) and result._audit.method != "assess":
        draw = partial(charts.progress, rounds=result._evidence.rounds)
        found["progress"] = chart(draw, f"At {name}, after each round.", result.trusted)
    if parts is not None:
        height = 1.1 + 0.22 * min(len(parts.names), charts.MOST_BARS)
        found["parts"] = [
            [it[0], *_worded(it[1:])] for it in parts._report(_MOST_CONTRIBUTIONS).rows
        ]
        found["bars"] = [
            chart(partial(parts._draw, measure=each), f"To the {title} at {name}.", height=height)
            for each, title in (("var", "VaR"), ("es", "ES"))
        ]
    found["errors"] = {
        tested: [
            (title, *_worded(with_interval(it.value, it.low, it.high)), it.low > 0, it.high < 0)
            for title, it in (("VaR", error.var), ("ES", error.es))
        ]
        for tested, error in (result.diagnostics._errors() if result.diagnostics else ())
    }
    return found


def _worded(figures: Sequence[str]) -> list[str]:
    return [_WORDS.get(each, each) for each in figures]


def _brief(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _brief(item) for key, item in value.items() if item is not None}
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return int(value)
    return f"{len(value):,} items" if isinstance(value, list) and len(value) > _LISTED else value


def _facts(values: Any) -> list[tuple[str, str]]:
    return [
        (key, item if isinstance(item, str) else json.dumps(item, ensure_ascii=False))
        for key, item in _brief(plain(values)).items()
    ]


def _template(name: str) -> Any:
    jinja = import_extra("jinja2", "report")
    options = {"autoescape": True, "trim_blocks": True, "lstrip_blocks": True}
    loader = jinja.PackageLoader("mlsa_rs", "_results")
    return jinja.Environment(loader=loader, **options).get_template(name)


def _evidence(results: Sequence["Result"], heading: str, chart: _Studio) -> dict[str, Any]:
    """What the page shows of one loss."""
    first, trusted = results[0], all(each.trusted for each in results)
    evidence, audit, proxies, worst = first._evidence, first._audit, [], []
    if evidence is not None:
        valued, errors, *others = evidence.valuations
        for proxied, name in zip(others, ("the fitted proxy", "your proxy"), strict=False):
            if len(valued):
                draw = partial(
                    charts.against, proxied=proxied, valued=valued, errors=errors, name=name
                )
                proxies.append(
                    chart(draw, f"{name.capitalize()}, on {len(valued):,} scenarios.", trusted)
                )
        worst = [(label, *_worded([figure(loss, error)])) for label, loss, error in evidence.worst]
    return dict(
        heading=heading,
        levels=[_level(each, chart) for each in results],
        first=first,
        trusted=trusted,
        converged=all(each.converged for each in results),
        confidence=percent(first._level(None)),
        mean=first.mean and _worded(with_interval(*vars(first.mean).values())),
        tail=first._tail and chart(partial(draw_tail, results=results), "", height=3.4),
        proxies=proxies,
        worst=worst,
        drivers=[(name, f"{share:.0%}") for name, share in evidence.drivers()] if evidence else [],
        audit=audit,
        settings=_facts(audit.settings),
        model=_facts(audit.model),
        amount=amount,
        figure=figure,
    )


def write(results: Sequence["Result"], path: str | os.PathLike[str]) -> None:
    target, page = _files.writable("path", path), _template("report.html")
    text = page.render(_evidence(results, "Value-at-Risk and Expected Shortfall", _Studio()))
    _files.write(target, text.encode(errors="replace"))


def write_comparison(
    differences: Report,
    figures: Report,
    variants: Mapping[str, Sequence["Result"]],
    path: str | os.PathLike[str],
) -> None:
    target, part, chart = _files.writable("path", path), _template("evidence.html"), _Studio()
    every = [result for results in variants.values() for result in results]
    text = _template("comparison.html").render(
        differences=[_worded(row) for row in differences.rows],
        figures=[_worded(row) for row in figures.rows],
        notes=figures.notes[1:],
        trusted=all(each.trusted for each in every),
        converged=all(each.converged for each in every),
        tails=chart(
            partial(draw_tails, variants=variants), "Dots are the VaRs, with their intervals."
        ),
        sections=[part.render(_evidence(it, name, chart)) for name, it in variants.items()],
    )
    _files.write(target, text.encode(errors="replace"))
