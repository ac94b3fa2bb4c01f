"""Charts and figures, drawn with Matplotlib."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlsa_rs._errors import import_extra
from mlsa_rs._report.records import Level, Trace
from mlsa_rs._report.text import percent
from mlsa_rs._stats.intervals import Region, Tail, Value
from mlsa_rs._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_BARS = 20
BLUE, ORANGE, RED = "#1f5fa8", "#c8680f", "#b3261e"
_FALL = "#1d7a3d"
_LONGEST_NAME = 28
_SAMPLE, _FIT = "tab:blue", "tab:red"


def window(width: float, height: float) -> "Figure":
    """A figure that pyplot can show."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    figure: Figure = pyplot.figure(figsize=(width, height), layout="constrained")
    return figure


def ticker() -> Any:
    return import_extra("matplotlib.ticker", "plot")


def mark(axes: Any, trusted: bool) -> None:
    """Stamp a chart of a result that cannot be trusted, so that a copy of it says so too."""
    if not trusted:
        look = {"color": RED, "alpha": 0.6, "size": 20, "weight": "bold", "rotation": 15}
        axes.text(
            0.5, 0.5, "NOT TRUSTED", transform=axes.transAxes, ha="center", va="center", **look
        )


def _spans(values: Array, low: Array, high: Array) -> Array:
    """The two arms of error bars, with none where an interval is infinite."""
    arms = np.array([values - low, high - values])
    return np.where(np.isfinite(arms), np.maximum(arms, 0), np.nan)


def _short(name: str) -> str:
    name = "".join(each if each.isprintable() else " " for each in name)
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "\u2026"


def bars(
    axes: Any, names: Sequence[str], values: Array, bounds: tuple[Array, Array] | None = None
) -> None:
    places = -np.arange(len(names))
    axes.barh(places, np.nan_to_num(values), color=np.where(values < 0, ORANGE, BLUE), alpha=0.75)
    if bounds:
        spans = _spans(values, *bounds)
        axes.errorbar(values, places, xerr=spans, fmt="none", color="k", capsize=2)
    # A name is the user's text, in which a dollar sign starts no formula.
    axes.set_yticks(places, list(map(_short, names)), parse_math=False, usetex=False)
    axes.axvline(0, color="k", linewidth=0.6)
    axes.margins(y=0.02)


def separate_thousands(axes: Any) -> None:
    """Write large numbers out, in place of a power of ten at the end of the axis."""
    for axis in (axes.xaxis, axes.yaxis):
        largest = float(np.abs(axis.get_view_interval()).max())
        if type(axis.get_major_formatter()) is ticker().ScalarFormatter and 1e4 <= largest < 1e15:
            axis.set_major_formatter(
                lambda value, _: f"{value:,.12g}" if abs(value) < 1e11 else f"{value:,.0f}"
            )
            if axis is axes.xaxis:
                axis.set_major_locator(ticker().MaxNLocator(4 if largest < 1e7 else 2))


def waterfall(axes: Any, steps: Sequence[tuple[str, Value]], label: str) -> None:
    """The first and the last of the `steps` are figures, and the others the changes between."""
    values, low, high = np.array([[*vars(it).values()] for _, it in steps]).T
    bottoms = np.concatenate([[0], np.cumsum(values[:-2]), [0]])
    colours = [BLUE, *np.where(values[1:-1] > 0, RED, _FALL), BLUE]
    places = np.arange(len(steps))
    axes.bar(places, np.nan_to_num(values), 0.7, np.nan_to_num(bottoms), color=colours, alpha=0.75)
    tops = bottoms + values
    axes.errorbar(places, tops, _spans(values, low, high), fmt="none", color="k", capsize=3)
    axes.hlines(tops[:-1], places[:-1] + 0.35, places[1:] - 0.35, color="k", linewidth=0.6)
    names = [_short(name) for name, _ in steps]
    names[1:-1] = [f"to {name}" for name in names[1:-1]]
    axes.set_xticks(places, names, rotation=30, ha="right", parse_math=False, usetex=False)
    axes.set_ylabel(label, parse_math=False, usetex=False)
    axes.use_sticky_edges = False
    separate_thousands(axes)


def tail(axes: Any, curve: Tail | None, levels: Array, confidence: str) -> None:
    """`levels` has a column for each: its tail's chance, its VaR, and that one's bounds."""
    chances, values, low, high = levels
    if curve is not None:
        first, last = curve.centre[0, [0, -1]]
        losses = np.linspace(first, last, 400)
        middle, lower, upper = np.array([[*vars(curve.at(x)).values()] for x in losses]).T
        axes.plot(losses, middle, color=BLUE, label="estimate")
        axes.fill_between(
            losses, lower, upper, color=BLUE, alpha=0.2, label=f"{confidence} band", lw=0
        )
        seen = middle[middle >= chances.min() / 8]
        if len(seen) and last > first:
            axes.set_xlim(first, losses[min(len(seen), len(losses) - 1)])
    arms = _spans(values, low, high)
    axes.errorbar(values, chances, xerr=arms, fmt="o", ms=4, color="k", capsize=3, label="VaR")
    _tail_axes(axes, chances)
    axes.legend(fontsize="small", loc="upper right")


def tails(axes: Any, variants: Mapping[str, tuple[Tail | None, Array]]) -> None:
    """Each variant's curve and its levels, which are as for `tail`."""
    lines = []
    for at, (curve, (chances, values, low, high)) in enumerate(variants.values()):
        seen = np.empty((2, 0)) if curve is None else curve.centre
        seen = seen[:, seen[1] >= chances.min() / 6]
        lines += axes.plot(
            *seen, color=(colour := f"C{at % 10}"), linestyle="-" if at < 10 else "--"
        )
        axes.errorbar(values, chances, xerr=_spans(values, low, high), fmt="o", ms=4, color=colour)
    _tail_axes(axes, chances)
    legend = axes.legend(lines, ["."] * len(lines), fontsize="small", ncols=1 + len(lines) // 11)
    for text, name in zip(legend.get_texts(), variants, strict=True):
        text.set(text=_short(name), parse_math=False, usetex=False)


def _tail_axes(axes: Any, chances: Array) -> None:
    axes.set_ylim(chances.min() / 5, min(chances.max() * 5, 1))
    axes.set(yscale="log", xlabel="Loss", ylabel="Probability of a larger loss")
    axes.locator_params(axis="x", nbins=6)
    axes.yaxis.set_major_formatter(lambda chance, _: f"{100 * chance:g}%")
    axes.yaxis.set_major_locator(ticker().LogLocator(subs=(1, 2, 5)))
    axes.tick_params(axis="y", which="minor", labelleft=False)
    axes.grid(alpha=0.25)


def progress(axes: Any, levels: Mapping[str, Array]) -> None:
    """Each level has a row for each answer: the payoffs, the VaR, the ES and their half-widths."""
    for at, (level, rounds) in enumerate(levels.items()):
        for column, (name, style) in enumerate((("VaR", "o-"), ("ES", "s--")), start=1):
            values, halves = rounds[:, column], rounds[:, column + 2]
            axes.errorbar(
                rounds[:, 0],
                values,
                _spans(values, values - halves, values + halves),
                fmt=style,
                ms=3,
                color=f"C{at}" if len(levels) > 1 else (BLUE, ORANGE)[column - 1],
                capsize=3,
                label=f"{name} at {level}",
            )
    late = np.concatenate([rounds[len(rounds) // 2 :] for rounds in levels.values()])
    edges = np.array([late[:, 1:3] - 2 * late[:, 3:], late[:, 1:3] + 2 * late[:, 3:]])
    if np.isfinite(edges).all() and np.ptp(edges) > 0:
        axes.set_ylim(edges.min() - np.ptp(edges) / 6, edges.max() + np.ptp(edges) / 6)
    axes.set(xscale="log", xlabel="Payoffs so far", ylabel="Loss")
    least = min(it[0, 0] for it in levels.values()) / 2.5
    most = late[:, 0].max() * 2.5
    axes.set_xlim(max(least, 1), most)
    steps = (1, 2, 5) if most < 100 * least else (1,)
    axes.xaxis.set_major_locator(ticker().LogLocator(subs=steps))
    axes.xaxis.set_major_formatter(ticker().EngFormatter(sep=""))
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.25)
    axes.figure.legend(
        fontsize="small", loc="outside lower center", ncols=max(min(len(levels), 3), 2)
    )


def bands(
    axes: Any,
    years: Array,
    curves: Mapping[str, Sequence[Value]],
    label: str,
    unit: str,
    confidence: str,
) -> None:
    """Curves through time. A band has a gap where an interval is infinite."""
    for at, (name, values) in enumerate(curves.items()):
        middle, low, high = np.array([[*vars(it).values()] for it in values]).T
        colour = (BLUE, ORANGE)[at] if len(curves) < 3 else f"C{at % 10}"
        axes.plot(years, middle, "o-", ms=2.5, color=colour, label=name)
        axes.fill_between(years, low, high, np.isfinite(high - low), color=colour, alpha=0.25, lw=0)
    axes.set_xlabel(label, parse_math=False, usetex=False)
    axes.set_ylabel(f"Amount ({unit})" if unit else "Amount", parse_math=False, usetex=False)
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small", title=f"With {confidence} bands", title_fontsize="small")


def against(axes: Any, proxied: Array, valued: Array, errors: Array, name: str) -> None:
    """A proxy's losses against fresh valuations, with two standard errors of those."""
    axes.errorbar(
        proxied, valued, 2 * errors, fmt="o", ms=2.5, color=BLUE, alpha=0.5, elinewidth=0.5
    )
    ends = [min(proxied.min(), valued.min()), max(proxied.max(), valued.max())]
    axes.plot(ends, ends, color="k", linewidth=0.8, label="equal")
    axes.set(xlabel=f"Loss by {name}", ylabel="Loss by valuation")
    axes.grid(alpha=0.25)
    axes.legend(fontsize="small", loc="upper left")


def result_figure(
    title: str,
    work: str,
    traces: Sequence[Trace],
    levels: Sequence[Level],
    region: Region,
    estimate: tuple[float, float],
    trusted: bool,
) -> "Figure":
    """The paths of VaR and ES against `work`, the levels' cost, and the region."""
    figure = window(10, 7)
    figure.suptitle(title)
    (var_axes, es_axes), (level_axes, region_axes) = figure.subplots(2, 2)
    for column, (axes, name) in enumerate(((var_axes, "VaR"), (es_axes, "ES")), start=1):
        for trace in traces:
            marker = "o" if len(trace.points) < 30 else ""
            axes.plot(trace.points[:, 0], trace.points[:, column], marker=marker, label=trace.label)
        axes.axhline(estimate[column - 1], color="black", linestyle=":", label="final estimate")
        axes.set(xscale="log", xlabel=work, ylabel=name, title=f"Path of the {name}")
    var_axes.legend(fontsize="small")

    names = [f"{level.inner:,}" if level.inner else "exact" for level in levels]
    bars = level_axes.bar(names, [level.cost for level in levels], color=_SAMPLE)
    turn = 90 if len(levels) > 5 else 0
    level_axes.bar_label(
        bars, [f"{level.samples:,}" for level in levels], fontsize="small", rotation=turn, padding=2
    )
    level_axes.margins(y=0.3)
    level_axes.tick_params(axis="x", rotation=turn)
    level_axes.set(
        xlabel="Inner draws", ylabel="Cost", title="Levels, with their numbers of scenarios"
    )

    if np.isfinite(region.covariance).all():
        label = f"{percent(region.confidence_level)} region for the true pair"
        region_axes.fill(*region._outline(), color=_FIT, alpha=0.25, label=label)
    region_axes.plot(*estimate, "k+", markersize=10, label="estimate")
    region_axes.margins(0.2)
    region_axes.locator_params(nbins=5)
    region_axes.legend(fontsize="small")
    region_axes.set(xlabel="VaR", ylabel="ES", title="Confidence region")
    for axes in figure.axes:
        mark(axes, trusted)
    return figure


class Panel(NamedTuple):
    """One study's renormalised errors, their fitted Gaussian, and the paper's ES variance."""

    title: str
    errors: Array
    fit: Region
    es_variance: float


def _bell(mean: float, variance: float, points: int) -> tuple[Array, Array]:
    z = np.linspace(-4, 4, points)
    return mean + z * math.sqrt(variance), np.exp(-z * z / 2) / math.sqrt(2 * math.pi * variance)


def _draw_panel(frame: Any, panel: Panel) -> None:
    grid = frame.add_gridspec(2, 2, width_ratios=(4, 1), height_ratios=(1, 4))
    main = frame.add_subplot(grid[1, 0])
    top = frame.add_subplot(grid[0, 0], sharex=main)
    side = frame.add_subplot(grid[1, 1], sharey=main)
    opacity = min(0.8, 15 / math.sqrt(len(panel.errors)))
    main.scatter(*panel.errors.T, s=5, color=_SAMPLE, alpha=opacity, linewidths=0, label="runs")
    main.set(xlabel="Renormalised VaR error", ylabel="Renormalised ES error")
    main.locator_params(nbins=6)
    top.set_title(panel.title)
    for column, (axes, orientation) in enumerate(((top, "vertical"), (side, "horizontal"))):
        axes.hist(
            panel.errors[:, column],
            bins=30,
            density=True,
            color=_SAMPLE,
            alpha=0.5,
            orientation=orientation,
        )
        axes.set_axis_off()
    centre = panel.fit.centre
    variances = np.diag(panel.fit.covariance)
    if (variances > 0).all() and panel.es_variance > 0:
        main.plot(*panel.fit._outline(), color=_FIT, label="fitted Gaussian, and its 95% ellipse")
        top.plot(*_bell(centre[0], variances[0], 200), color=_FIT)
        side.plot(*_bell(centre[1], variances[1], 200)[::-1], color=_FIT)
        crosses = _bell(centre[1], panel.es_variance, 25)[::-1]
        side.plot(*crosses, "kx", markersize=4, label="Monte Carlo ES variance")


def study_figure(panels: Sequence[Panel]) -> "Figure":
    """Each panel's scatter, with its ellipse and marginals, two to a row."""
    columns = min(len(panels), 2)
    rows = math.ceil(len(panels) / columns)
    figure = window(10 if columns > 1 else 7, 4.2 * rows if rows > 1 else 6)
    frames = figure.subfigures(rows, columns, squeeze=False).ravel()
    for frame, panel in zip(frames, panels, strict=False):
        _draw_panel(frame, panel)
    handles = [line for axes in frames[0].axes for line in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, fontsize="small")
    return figure


def methods_figure(frame: Any, title: str) -> "Figure":
    """The error of each method in a frame of `compare_schemes`, against its cost and its time."""
    figure = window(10, 4.6)
    figure.suptitle(title, parse_math=False, usetex=False)
    panels = figure.subplots(1, 2, sharey=True)
    labels = {"cost": "Scenarios and payoffs, with the pilot", "time": "Seconds, with the pilot"}
    for axes, (column, label) in zip(panels, labels.items(), strict=True):
        for at, (method, rows) in enumerate(frame.groupby("method", sort=False)):
            look = {"color": f"C{at - 1}", "marker": "osD^v<>*"[at % 8]}
            look = look if at else {"color": "k", "linestyle": "--", "marker": "o"}
            axes.plot(rows[column], rows["rmse"], label=method, markersize=5, **look)
        axes.set(xscale="log", yscale="log", xlabel=label)
        axes.grid(alpha=0.25)
    panels[0].set_ylabel("Relative RMSE of the worse of VaR and ES")
    panels[0].yaxis.set_major_locator(ticker().LogLocator(subs=(1, 3)))
    panels[0].yaxis.set_major_formatter(lambda error, _: f"{100 * error:g}%")
    panels[0].tick_params(axis="y", which="minor", labelleft=False)
    figure.legend(handles=panels[0].lines, loc="outside lower center", ncols=8, fontsize="small")
    return figure
