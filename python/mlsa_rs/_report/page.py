"""The report: a run's figures and its evidence, as one HTML file that needs nothing else."""

import datetime as dt
import io
import json
import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from mlsa_rs import _checks, _files
from mlsa_rs._errors import MlsaError, import_extra
from mlsa_rs._report import charts
from mlsa_rs._report.records import Audit, Record
from mlsa_rs._report.text import Report, amount, figure, percent, plain, with_interval
from mlsa_rs._stats.intervals import Intervals, Tail, Value
from mlsa_rs._types import Array

#: A longer list among a model's parameters, such as a book's positions, is only counted.
_LISTED = 12
_MOST_CONTRIBUTIONS = 50
#: The most levels in the chart of the run's progress.
_MOST_LINES = 6
_OF_THE_TAIL = "For each amount, the probability of losing more than that amount."
_WORDS = {"-inf to inf": "unbounded", "nan": "unknown"}


class Shown(Protocol):
    """What a page reads of a result."""

    @property
    def alpha(self) -> float: ...
    @property
    def var(self) -> float: ...
    @property
    def es(self) -> float: ...
    @property
    def mean(self) -> Value | None: ...
    @property
    def trusted(self) -> bool: ...
    @property
    def converged(self) -> bool: ...
    @property
    def contributions(self) -> Any: ...
    @property
    def diagnostics(self) -> Any: ...
    @property
    def _audit(self) -> Audit: ...
    @property
    def _evidence(self) -> Record | None: ...
    @property
    def _tail(self) -> Tail | None: ...
    def _level(self, confidence_level: None) -> float: ...
    def confidence_interval(self) -> Intervals: ...
    def drivers(self) -> Any: ...
    def _threshold_report(self) -> Report | None: ...


class Cover(NamedTuple):
    """What the head of a page says. Each is empty if it was not given."""

    title: str
    as_of: str
    unit: str

    @classmethod
    def of(cls, title: object, as_of: object, unit: object) -> "Cover":
        if isinstance(as_of, dt.date | np.datetime64):
            as_of = str(as_of)[:10]
        for name, value in zip(cls._fields, (title, as_of, unit), strict=True):
            if value is not None and not isinstance(value, str):
                kind = "a date or a text" if name == "as_of" else "a text"
                raise TypeError(f"{name} must be {kind}, got {_checks.shown(value)}.")
        return cls(*(str(it or "").strip() for it in (title, as_of, unit)))


class Chart(NamedTuple):
    svg: str
    caption: str


def _points(results: Sequence[Shown]) -> Array:
    return np.array([[1 - it.alpha, it.var, *it.confidence_interval().var] for it in results]).T


def draw_tails(axes: Any, variants: Mapping[str, Sequence[Shown]]) -> None:
    charts.tails(axes, {name: (it[0]._tail, _points(it)) for name, it in variants.items()})
    charts.mark(axes, all(each.trusted for results in variants.values() for each in results))


def draw_tail(axes: Any, results: Sequence[Shown]) -> None:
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
            charts.separate_thousands(axes)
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


def _level(result: Shown, chart: _Studio) -> dict[str, Any]:
    """What the page shows of one level."""
    intervals = result.confidence_interval()
    name = percent(result.alpha)
    parts = result.contributions
    found: dict[str, Any] = {
        "name": name,
        "result": result,
        "var": _worded(with_interval(result.var, *intervals.var)),
        "es": _worded(with_interval(result.es, *intervals.es)),
    }
    if parts is not None:
        height = 1.1 + 0.22 * min(len(parts.names), charts.MOST_BARS)
        found["parts"] = [
            [it[0], *_worded(it[1:])] for it in parts._report(_MOST_CONTRIBUTIONS).rows
        ]
        found["bars"] = [
            chart(
                partial(parts._draw, measure=each),
                f"Contributions to the {title} at {name}.",
                height=height,
            )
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


def _progress(results: Sequence[Shown], chart: _Studio) -> Chart | None:
    """All levels' estimates against the payoffs, in one chart."""
    places = np.unique(np.linspace(0, len(results) - 1, _MOST_LINES).round().astype(int))
    shown = [results[at] for at in places if not results[at]._audit.valued_nothing]
    levels = {
        percent(it.alpha): it._evidence.rounds
        for it in shown
        if it._evidence and len(it._evidence.rounds) > 1
    }
    if not levels:
        return None
    caption = "The estimates and their intervals after each batch."
    if len(places) < len(results):
        caption += f" The chart shows {len(places)} of the {len(results)} levels."
    draw = partial(charts.progress, levels=levels)
    return chart(draw, caption, all(each.trusted for each in results))


def _drivers(result: Shown, chart: _Studio, unit: str) -> dict[str, Any] | None:
    """The table and the charts of the drivers, unless there is nothing to tell apart."""
    try:
        drivers = result.drivers()
    except MlsaError:
        return None
    if len(drivers.names) < 4 or not np.isfinite(drivers.es).all():
        return None
    table = drivers._report()
    height = 0.8 + 0.22 * len(table.rows)
    draws = (partial(drivers._draw, column=at, unit=unit) for at in (0, 1))
    return {"table": table, "bars": [chart(it, "", result.trusted, height) for it in draws]}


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
    loader = jinja.PackageLoader("mlsa_rs", "_report")
    return jinja.Environment(loader=loader, **options).get_template(name)


def _evidence(results: Sequence[Shown], heading: str, chart: _Studio, unit: str) -> dict[str, Any]:
    """What the page shows of one loss."""
    first = results[0]
    trusted = all(each.trusted for each in results)
    evidence = first._evidence
    audit = first._audit
    proxies = []
    worst = []
    if evidence is not None:
        valued, errors, *others = evidence.valuations
        for proxied, name in zip(others, ("the fitted proxy", "your proxy"), strict=False):
            if len(valued):
                draw = partial(
                    charts.against, proxied=proxied, valued=valued, errors=errors, name=name
                )
                caption = (
                    f"Each dot is one of {len(valued):,} scenarios, mostly in the tail. "
                    "Its bar is two standard errors of its valuation."
                )
                proxies.append((name.capitalize(), chart(draw, caption, trusted)))
        worst = [(label, *_worded([figure(loss, error)])) for label, loss, error in evidence.worst]
    return dict(
        heading=heading,
        levels=[_level(each, chart) for each in results],
        first=first,
        trusted=trusted,
        converged=all(each.converged for each in results),
        confidence=percent(first._level(None)),
        mean=first.mean and _worded(with_interval(*vars(first.mean).values())),
        tail=first._tail and chart(partial(draw_tail, results=results), _OF_THE_TAIL),
        progress=_progress(results, chart),
        proxies=proxies,
        worst=worst,
        drivers=_drivers(results[-1], chart, unit),
        unit=unit,
        audit=audit,
        settings=_facts(audit.settings),
        model=_facts(audit.model),
        amount=amount,
        figure=figure,
    )


def write(results: Sequence[Shown], path: str | os.PathLike[str], cover: Cover) -> None:
    target = _files.writable("path", path)
    page = _template("report.html")
    heading = cover.title or "Value-at-Risk and Expected Shortfall"
    text = page.render(_evidence(results, heading, _Studio(), cover.unit), cover=cover)
    _files.write(target, text.encode(errors="replace"))


def write_comparison(
    differences: Report,
    figures: Report,
    variants: Mapping[str, Sequence[Shown]],
    steps: Mapping[float, Mapping[str, Sequence[tuple[str, Value]]]],
    path: str | os.PathLike[str],
    cover: Cover,
) -> None:
    target = _files.writable("path", path)
    part = _template("evidence.html")
    chart = _Studio()
    every = [result for results in variants.values() for result in results]
    trusted = all(each.trusted for each in every)
    unit = f" ({cover.unit})" if cover.unit else ""
    falls = [
        partial(charts.waterfall, steps=own, label=f"{title} at {percent(alpha)}{unit}")
        for alpha, measures in list(steps.items())[-_MOST_LINES:]
        for title, own in measures.items()
    ]
    text = _template("comparison.html").render(
        cover=cover,
        waterfalls=[chart(draw, "", trusted) for draw in falls],
        differences=[_worded(row) for row in differences.rows],
        figures=[_worded(row) for row in figures.rows],
        notes=figures.notes[1:],
        trusted=trusted,
        converged=all(each.converged for each in every),
        tails=chart(
            partial(draw_tails, variants=variants), "Dots are the VaRs, with their intervals."
        ),
        sections=[
            part.render(_evidence(it, name, chart, cover.unit)) for name, it in variants.items()
        ],
    )
    _files.write(target, text.encode(errors="replace"))


def write_timeline(
    tables: Sequence[Report],
    draws: Sequence[Callable[[Any], None]],
    dates: Sequence[tuple[str, Sequence[Shown]]],
    audit: Audit,
    trusted: bool,
    path: str | os.PathLike[str],
    cover: Cover,
) -> None:
    """`tables` has the figures at each date, and then the means over time, if there are any."""
    target = _files.writable("path", path)
    chart = _Studio()
    text = _template("timeline.html").render(
        cover=cover,
        curves=[chart(draw, "", trusted) for draw in draws],
        tables=[([_worded(row) for row in it.rows], it.notes) for it in tables],
        dates=dates,
        trusted=trusted,
        converged=all(each.converged for _, results in dates for each in results),
        audit=audit,
        settings=_facts(audit.settings),
        amount=amount,
    )
    _files.write(target, text.encode(errors="replace"))
