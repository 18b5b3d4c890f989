"""The paper's figures, from our runs."""

from collections.abc import Sequence

import matplotlib
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evcs_torch.study._report._figures import draw_curves, tidy_clock
from evcs_torch.study._report._page import COLOURS, WIDTH_INCHES, inline
from evcs_torch.study._report._pool import Pool
from evcs_torch.study._reproduce._methods import ALGORITHM_2, SWEPT_LAXITIES


@inline
def arrivals(table: pd.DataFrame) -> Figure:
    figure = Figure((WIDTH_INCHES, 2.6))
    axes = figure.subplots()
    for name in table.columns.drop("hour"):
        axes.plot(table.hour, table[name], marker=".", label=name)
    axes.set(xlabel="hour", ylabel="arrivals an hour", xticks=range(0, 24, 3), ylim=(0, None))
    axes.legend(ncols=3)
    return figure


@inline
def training(pools: Sequence[Pool]) -> Figure:
    """A row for each method: its episode reward, its validation cost and its weights."""
    figure = Figure((WIDTH_INCHES, 2.3 * len(pools)))
    panels = figure.subplots(len(pools), 3, squeeze=False, width_ratios=(1, 1, 1.3))
    for (reward, cost, weights), pool, colour in zip(panels, pools, COLOURS, strict=False):
        draw_curves(reward, pool, "steps", "episode_reward", colour)
        draw_curves(cost, pool, "steps", "cost", colour)
        _draw_weights(weights, pool)
        reward.set_title(pool.label, loc="left", fontweight="bold")
        reward.set_ylabel("episode reward")
        cost.set_ylabel("validation cost")
        if cost is not panels[0, 1]:
            cost.sharey(panels[0, 1])
    panels[0, 1].autoscale()
    for axes in panels[-1]:
        axes.set_xlabel("steps")
    return figure


@inline
def sweep(table: pd.DataFrame) -> Figure:
    figure = Figure((WIDTH_INCHES, 2.8))
    axes = figure.subplots()
    for method in ALGORITHM_2:
        own = table[table.method == method.name]
        axes.plot(own.max_laxity, own.captured, marker="o", label=method.label)
        axes.fill_between(own.max_laxity, own.captured_low, own.captured_high, alpha=0.12)
    axes.set(xlabel="max_laxity", ylabel="captured on the test days", xticks=SWEPT_LAXITIES)
    figure.legend(loc="outside upper center", ncols=2)
    return figure


def _draw_weights(axes: Axes, pool: Pool) -> None:
    history = pool.trained[0].progress.history
    steps, names = [at.steps for at in history], list(history[0].weights)
    counts = [name for name in names if name.startswith("laxity_")]
    for name in names:
        values = [at.weights[name] for at in history]
        if name in counts[1:]:
            shade = matplotlib.colormaps["Greys"](0.7 - 0.4 * counts.index(name) / len(counts))
            label = "laxity 1 (dark)\nto 12 (light)" if name == counts[1] else None
            axes.plot(steps, values, color=shade, linewidth=0.8, label=label, zorder=1)
        else:
            axes.plot(steps, values, label=name)
    axes.set_ylabel("weights, first seed")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize=8)
    tidy_clock(axes, "steps")
