"""The figures of a comparison."""

import math
import textwrap
from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator

from evcs_torch.data._timeline import Timeline
from evcs_torch.study._report._answer import printable
from evcs_torch.study._report._matrix import Matrix, Pool, dates_of
from evcs_torch.study._report._page import COLOURS, WIDTH_INCHES, inline

_LOWEST_SHOWN = -1.0  # an untrained policy can be far below, and would flatten the rest
_REFERENCE_STYLES = {
    "immediate": {"color": "#999", "linewidth": 1},
    "optimal": {"color": "black", "linewidth": 1, "linestyle": ":"},
}


@inline
def learning_curves(matrix: Matrix) -> Figure:
    """For each row, a panel against steps and one against seconds."""
    rows = [row for row in matrix.rows if row.kind]
    across = min(len(rows), 2)
    down = math.ceil(len(rows) / across)
    figure = Figure((WIDTH_INCHES, 0.4 + 2.2 * down))
    panels = figure.subplots(down, 2 * across, sharey=True, squeeze=False)
    colours = dict(zip(matrix.representations, cycle(COLOURS)))
    first = matrix.finished[0].trained[0].progress.best
    measure = "loss" if first.share is None else "share"
    for row, pair in zip(rows, panels.reshape(-1, 2), strict=False):
        for axes, clock in zip(pair, ("steps", "seconds"), strict=True):
            for column, pool in row.pools.items():
                draw_curves(axes, pool, clock, measure, colours[column])
            axes.set(title=_short(row.label, 32), xlabel=clock)
    for axes in panels.flat[2 * len(rows) :]:
        axes.set_visible(False)
    for axes in panels[:, 0]:
        axes.set_ylabel("validation net captured" if measure == "share" else "validation loss")
    panels[0, 0].set_ylim(bottom=_bottom(panels[0, 0]) if measure == "share" else None)
    lines = [Line2D([], [], color=colour) for colour in colours.values()]
    figure.legend(lines, list(colours), loc="outside upper center", ncols=len(lines))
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


@inline
def day_profiles(test: Timeline, pools: Sequence[Pool]) -> Figure:
    """Price and power on a median day, and on the day with the most to gain."""
    any_run = next(iter(pools[0].runs.values()))
    by_saving = np.argsort(np.subtract(any_run.day_immediate_cost, any_run.day_optimal_cost))
    chosen = {by_saving[len(by_saving) // 2]: "a median day", by_saving[-1]: "the most to gain"}
    figure = Figure((WIDTH_INCHES, 5))
    panels = figure.subplots(2, len(chosen), sharex=True, squeeze=False, height_ratios=(1, 2.5))
    used = test.used[test.day_of_slot]
    day_of_slot, price = np.unique(test.day_of_slot[used], return_inverse=True)[1], test.price[used]
    for (above, below), (day, why) in zip(panels.T, chosen.items(), strict=True):
        slots, colours = day_of_slot == day, cycle(COLOURS)
        hours = np.arange(slots.sum() + 1) * test.site.slot_hours
        above.stairs(price[slots], hours, baseline=None, color="black")
        above.set(title=f"{dates_of(test)[day]:%A %Y-%m-%d}: {why}", ylabel="price per MWh")
        lines: list[Any] = []
        for pool in pools:
            style = (
                _REFERENCE_STYLES.get(pool.label.partition(",")[0]) if not pool.trained else None
            )
            style = style or {"color": next(colours), "linewidth": 1.8 if pool.trained else 1}
            power_kw = pool.power_kw[slots]
            lines += below.step(hours, np.append(power_kw, power_kw[-1]), where="post", **style)
        if test.net_load_kw is not None:
            load_kw = test.net_load_kw[used][slots]
            lines.append(below.stairs(load_kw, hours, fill=True, color="#eee", zorder=0))
        if test.site.cap_kw:
            lines.append(below.axhline(test.site.cap_kw, color="red", linestyle="--", linewidth=1))
        below.set(xlabel="hours from midnight", ylabel="kW", xticks=range(0, 25, 3))
    others = ["building less solar"] * (test.net_load_kw is not None) + ["cap"]
    labels = [*(_short(pool.label, 50) for pool in pools), *others][: len(lines)]
    # A legend leaves out labels that start with an underscore.
    figure.legend(lines, [f" {text}" for text in labels], loc="outside lower center", ncols=4)
    return figure


def _bottom(axes: Axes) -> float:
    low, high = axes.get_ylim()
    return max(low, _LOWEST_SHOWN) if high > 0 else low


def _short(label: str, width: int) -> str:
    return "\n".join(textwrap.wrap(printable(label), width, max_lines=2, placeholder="…"))
