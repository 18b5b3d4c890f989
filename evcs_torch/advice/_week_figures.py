"""Two pictures of a week, by which an owner can catch a slip: the tariff, and the assumed use."""

from calendar import day_abbr
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from evcs_torch.advice._words import months_name
from evcs_torch.study._report._page import COLOURS, inline

_HOURS = 7 * 24
_ROW_INCHES = 1.15


@inline
def week(advice: dict[str, Any], width: float) -> Figure:
    """A row for each season, with the price of energy and, beside it, the demand charges."""
    weeks = advice["tariff"]["weeks"]
    titles = {"price_per_kwh": "Energy, per kWh", "per_kw": "Demand, per kW"}
    titles = {key: text for key, text in titles.items() if any(np.any(each[key]) for each in weeks)}
    titles = titles or {"price_per_kwh": "Energy, per kWh"}
    figure = Figure((width, 1 + _ROW_INCHES * len(weeks)))
    panels = figure.subplots(len(weeks), len(titles), sharex=True, sharey=True, squeeze=False)
    for column, (key, title), colours in zip(
        panels.T, titles.items(), ("Blues", "Oranges"), strict=False
    ):
        values = np.array([each[key] for each in weeks])
        levels = {"vmin": min(values.min(), 0), "vmax": max(values.max(), 1e-9)}
        for axes, table in zip(column, values, strict=True):
            extent = (0, 24, 6.5, -0.5)
            image = axes.imshow(
                table, colours, aspect="auto", extent=extent, interpolation="none", **levels
            )
        column[0].set_title(title)
        column[-1].set_xticks(range(0, 25, 6), [f"{hour}h" for hour in range(0, 25, 6)])
        figure.colorbar(image, ax=list(column), location="bottom", aspect=25)
    for axes, each in zip(panels[:, 0], weeks, strict=True):
        axes.set_yticks(range(7), list(day_abbr), fontsize=7)
        axes.set_ylabel(months_name(each["months"]).replace(" ", "\n", len(weeks) - 1))
    return figure


@inline
def pattern(advice: dict[str, Any], width: float) -> Figure:
    figure, assumed = Figure((width, 2.1)), advice["pattern"]
    axes = figure.subplots()
    axes.stairs(assumed["plugged_in"], range(_HOURS + 1), fill=True, color=COLOURS[0])
    if assumed["ports"]:
        axes.axhline(assumed["ports"], color="#777777", linestyle="--")
    _label_days(axes)
    axes.set(ylabel="Vehicles plugged in", title="An average week, as assumed")
    return figure


def _label_days(axes: Axes) -> None:
    axes.set_xlim(0, _HOURS)
    axes.set_xticks(range(0, _HOURS + 1, 24), [""] * 8)
    axes.set_xticks(range(12, _HOURS, 24), list(day_abbr), minor=True)
    axes.tick_params(axis="x", which="minor", length=0)
