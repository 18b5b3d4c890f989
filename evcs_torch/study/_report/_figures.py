"""The figures of a comparison. Each is narrow enough to read on a phone."""

from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator
from matplotlib.transforms import blended_transform_factory

from evcs_torch.study._report._efficiency import LOWEST_SHARE
from evcs_torch.study._report._intervals import NEGLIGIBLE, Estimate
from evcs_torch.study._report._matrix import Row
from evcs_torch.study._report._page import COLOURS, NARROW_INCHES, inline, shortened
from evcs_torch.study._report._pool import Pool

_LINE_INCHES = 0.16
_MARKERS = "osD^vP"


@inline
def intervals(groups: Mapping[str, Mapping[str, Estimate]], are_differences: bool) -> Figure:
    """Under the title of each group, a line for each of its estimates."""
    names = list(dict.fromkeys(name for group in groups.values() for name in group))
    styles = dict(zip(names, zip(cycle(COLOURS), cycle(_MARKERS), strict=False), strict=False))
    labels = [f" {shortened(name, 48)}" for name in names]  # a legend would skip `_name`
    across = 2 if max(map(len, labels)) < 25 else 1
    titles = {title: shortened(title, 52) for title in groups}
    lines = sum(len(groups[title]) + 1.5 + text.count("\n") for title, text in titles.items())
    figure = Figure((NARROW_INCHES, 0.8 + _LINE_INCHES * (lines + len(names) / across)))
    axes, line = figure.subplots(), 0.0
    beside = blended_transform_factory(axes.transAxes, axes.transData)
    for title, group in groups.items():
        line += 1 + titles[title].count("\n")
        white = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(0, line + 0.3, titles[title], transform=beside, bbox=white, in_layout=False)
        for name, estimate in group.items():
            line += 1
            colour, marker = styles[name]
            axes.plot(estimate.interval or [], [line] * 2 * bool(estimate.interval), color=colour)
            axes.plot(estimate.mean, line, marker, color=colour, markersize=4.5)
        line += 0.5
    axes.axvline(0, color="black", linewidth=0.8, zorder=1)
    if are_differences:
        axes.axvspan(-NEGLIGIBLE, NEGLIGIBLE, color="#eee", zorder=0)
    measure = "captured share"
    axes.set(ylim=(line + 0.3, 0), yticks=[])
    axes.set_xlabel(f"difference in {measure}" if are_differences else measure)
    axes.spines["left"].set_visible(False)
    keys = [Line2D([], [], color=c, marker=m, markersize=4.5) for c, m in styles.values()]
    figure.legend(keys, labels, loc="outside upper left", ncols=across)
    return figure


@inline
def learning_curves(row: Row, target: float | None) -> Figure:
    """A panel against steps, and one against seconds."""
    figure = Figure((NARROW_INCHES, 2.6))
    panels = figure.subplots(1, 2, sharey=True)
    colours = dict(zip(row.pools, cycle(COLOURS)))
    runs = [each for pool in row.pools.values() for each in pool.trained]
    measure = "loss" if runs[0].progress.kept.share is None else "share"
    for axes, clock in zip(panels, ("steps", "seconds"), strict=True):
        for column, pool in row.pools.items():
            draw_curves(axes, pool, clock, measure, colours[column])
        if target is not None:
            axes.axhline(target, color="black", linestyle=":", linewidth=0.8)
        axes.set_xlabel(clock)
    panels[0].set_ylabel("captured share (validation)" if measure == "share" else "validation loss")
    low, high = panels[0].get_ylim()
    if measure == "share" and high > 0:
        top = max(at.share or 0 for run in runs for at in run.progress.history)
        panels[0].set_ylim(max(low, LOWEST_SHARE), min(high, top + 0.1))
    lines = [Line2D([], [], color=colour) for colour in colours.values()]
    labels = [f" {shortened(column, 16)}" for column in colours]
    figure.legend(lines, labels, loc="outside upper left", ncols=3)
    return figure


def draw_curves(axes: Axes, pool: Pool, clock: str, measure: str, colour: str) -> None:
    """A thin line for each seed, and a thick one for their mean."""
    curves = [
        np.array(
            [(getattr(at, clock), getattr(at, measure)) for at in each.progress.history], float
        )
        for each in pool.trained
    ]
    curves = [curve[np.isfinite(curve[:, 1])].T for curve in curves]
    curves = [curve for curve in curves if curve.size]
    if curves:
        for x, y in curves:
            axes.plot(x, y, color=colour, alpha=0.25, linewidth=0.7)
        grid = np.unique(np.concatenate([x for x, _ in curves]))
        mean = np.mean([np.interp(grid, x, y) for x, y in curves], 0)
        axes.plot(grid, mean, color=colour, linewidth=1.6, marker="o" if len(grid) == 1 else "")
    tidy_clock(axes, clock)


def tidy_clock(axes: Axes, clock: str) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(4))
    if clock == "steps":
        axes.xaxis.set_major_formatter(EngFormatter(sep=""))
