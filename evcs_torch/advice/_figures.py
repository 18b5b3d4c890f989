"""The plots of the page, drawn from the figures of `advice.json`."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator, PercentFormatter

from evcs_torch._output import printable
from evcs_torch.advice._week_figures import pattern, week
from evcs_torch.advice._words import KNOWN, POLICIES, at_most
from evcs_torch.study._report._page import COLOURS, NARROW_INCHES, inline, shortened

Advice = dict[str, Any]
_WIDTH_INCHES = 6.8
_BAR, _GAP = 0.34, 0.05
_MONTH_LABELS_AN_INCH = 1.95
_LEAST_SHARE_SHOWN = 0.1
_GREY = "#777777"


def draw(advice: Advice) -> dict[str, list[str]]:
    """Each plot for a page, and for a phone."""
    plots = [bills, drivers, connection, knowledge, mean_day]
    plots += [week] * bool(advice["tariff"]["weeks"]) + [pattern] * bool(advice["pattern"])
    widths = _WIDTH_INCHES, NARROW_INCHES
    return {plot.__name__: [plot(advice, width) for width in widths] for plot in plots}


@inline
def bills(advice: Advice, width: float) -> Figure:
    months, lines = advice["months"], advice["lines"]
    figure = Figure((width, 3.1 + 0.09 * len(lines)))
    axes, place = figure.subplots(), np.arange(len(months))
    for side, shift in (("now", -(_BAR + _GAP) / 2), ("smart", (_BAR + _GAP) / 2)):
        above, below = np.zeros((2, len(months)))
        for (key, name), colour in zip(lines.items(), cycle(COLOURS)):
            cost = np.array([month[side][key] for month in months])
            label, bottom = name if side == "now" else None, np.where(cost < 0, below, above)
            axes.bar(place + shift, cost, _BAR, bottom, color=colour, label=label)
            above, below = above + cost.clip(min=0), below + cost.clip(max=0)
    axes.use_sticky_edges = not below.any()
    every = -(-len(months) // int(_MONTH_LABELS_AN_INCH * width))
    names = [_month_name(month, number == 0) for number, month in enumerate(months)]
    axes.set_xticks(place[::every], names[::every])
    axes.set_title("What charging adds to each month's bill:\nnow (left bar) and smart (right bar)")
    _money_axis(axes, advice, "Cost")
    figure.legend(loc="outside lower center", ncols=1 if width < _WIDTH_INCHES else 2)
    return figure


@inline
def drivers(advice: Advice, width: float) -> Figure:
    figure = Figure((width, 3.3))
    axes = figure.subplots()
    label = at_most(advice["short_limit"]).capitalize().removesuffix(" of drivers") + " short"
    axes.axvspan(0, advice["short_limit"], color="#e3f1e8", label=label)
    limit = advice["limit"]["saving"]["money"]
    # One that loses much would squeeze the others into a corner. The table of policies has it.
    shown = [each for each in advice["options"] if each["saving"]["money"] >= -abs(limit) / 10]
    for (policy, name), colour, marker in zip(POLICIES.items(), COLOURS, "svPDo^", strict=False):
        options = [
            each for each in shown if each["policy"] == policy and not each["ignores_statements"]
        ]
        points = [(each["short_share"], each["saving"]["money"]) for each in options]
        if points:
            axes.plot(*zip(*points, strict=True), marker=marker, color=colour, label=name)
    chosen = advice["smart"]["short_share"], advice["saving"]["money"]
    axes.plot(*chosen, "ko", markersize=14, fillstyle="none", label="Chosen")
    axes.axhline(limit, color=_GREY, linestyle="--", label="Perfect foresight")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.xaxis.set_major_locator(MaxNLocator(int(width), steps=[1, 2, 5, 10]))
    axes.set_xlabel("Drivers left short")
    _money_axis(axes, advice, "Saving")
    figure.legend(loc="outside lower center", ncols=2 if width < _WIDTH_INCHES else 3)
    return figure


@inline
def connection(advice: Advice, width: float) -> Figure:
    figure, found, limit = Figure((width, 2.6)), advice["connection"], advice["short_limit"]
    panels = figure.subplots(1, 2, sharey=True)
    curves = found["short_by_kw"], found["short_by_vehicles"]
    answers = found["smallest_kw"], found["most_vehicles"]
    for axes, curve, answer in zip(panels, curves, answers, strict=True):
        axes.axhspan(0, limit, color="#e3f1e8")
        axes.plot(*zip(*curve, strict=True), marker=".")
        if answer is not None:
            axes.plot(answer, dict(curve)[answer], "ko", markersize=10, fillstyle="none")
    panels[0].set(xlabel="Connection (kW),\nwith today's vehicles", ylabel="Drivers left short")
    panels[1].set_xlabel(f"Times today's vehicles,\non {found['present_kw']:,.0f} kW")
    lowest = max(min(short for _, short in curve) for curve in curves)
    top = max(8 * limit, 1.5 * lowest, _LEAST_SHARE_SHOWN)
    panels[0].set_ylim(-top / 25, top)
    panels[0].yaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
    panels[0].yaxis.set_major_formatter(PercentFormatter(1, 0))
    return figure


@inline
def knowledge(advice: Advice, width: float) -> Figure:
    figure = Figure((width, 1.9))
    axes, labels = figure.subplots(), []
    for row, (level, found) in enumerate(advice["knowledge"].items()):
        is_own, saving = level == advice["drivers"], found["saving"]
        axes.barh(row, saving["money"], 0.6, color=COLOURS[0] if is_own else "#b9c4cc")
        if saving["money_interval"]:
            axes.plot(saving["money_interval"], [row, row], "k|-", linewidth=1)
        labels.append(
            shortened(KNOWN[level] + " (this site)" * is_own, 28 if width == _WIDTH_INCHES else 24)
        )
    axes.set_yticks(range(len(labels)), labels)
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.xaxis.set_major_formatter(FuncFormatter(_number))
    axes.xaxis.set_major_locator(MaxNLocator(int(width) - 1))
    axes.set_xlabel(_in_currency("Saving", advice) + ",\nwith its 95% interval")
    return figure


@inline
def mean_day(advice: Advice, width: float) -> Figure:
    figure = Figure((width, 2.6))
    axes = figure.subplots()
    now, smart = advice["now"]["mean_day_kw"], advice["smart"]["mean_day_kw"]
    hours = np.linspace(0, 24, len(now) + 1)
    axes.stairs(now, hours, fill=True, color="#d5dbe0", label="Now")
    axes.stairs(smart, hours, color=COLOURS[0], linewidth=1.8, label="Smart", baseline=None)
    axes.xaxis.set_major_locator(MultipleLocator(3 if width == _WIDTH_INCHES else 6))
    axes.xaxis.set_major_formatter("{x:02.0f}:00")
    axes.set(xlim=(0, 24), ylabel="Charging (kW)", title="An average test day")
    axes.legend()
    return figure


def _month_name(month: dict[str, Any], is_first: bool) -> str:
    start = pd.Period(month["month"])
    year = f"\n{start.year}" if is_first or start.month == 1 else ""
    return f"{start.strftime('%b')}{'' if month['is_whole'] else '*'}{year}"


def _money_axis(axes: Axes, advice: Advice, name: str) -> None:
    axes.yaxis.set_major_formatter(FuncFormatter(_number))
    axes.set_ylabel(_in_currency(name, advice))


def _in_currency(name: str, advice: Advice) -> str:
    return f"{name} ({printable(advice['currency'])})" if advice["currency"] else name


def _number(value: float, place: int) -> str:
    return f"{round(value, 6):z,.10g}"
