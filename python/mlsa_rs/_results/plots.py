"""Figures, drawn with Matplotlib."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mlsa_rs._results import charts
from mlsa_rs._results.intervals import Region
from mlsa_rs._results.parts import Level, Trace
from mlsa_rs._results.report import percent
from mlsa_rs._types import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SAMPLE, _FIT = "tab:blue", "tab:red"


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
    figure = charts.window(10, 7)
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
        charts.mark(axes, trusted)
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
    top, side = (
        frame.add_subplot(grid[0, 0], sharex=main),
        frame.add_subplot(grid[1, 1], sharey=main),
    )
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
    centre, variances = panel.fit.centre, np.diag(panel.fit.covariance)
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
    figure = charts.window(10 if columns > 1 else 7, 4.2 * rows if rows > 1 else 6)
    frames = figure.subfigures(rows, columns, squeeze=False).ravel()
    for frame, panel in zip(frames, panels, strict=False):
        _draw_panel(frame, panel)
    handles = [line for axes in frames[0].axes for line in axes.get_legend_handles_labels()[0]]
    figure.legend(handles=handles, loc="outside lower center", ncols=3, fontsize="small")
    return figure
