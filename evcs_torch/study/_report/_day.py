"""A day's power under several policies, each in a strip of its own."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from evcs_torch.study._report._page import COLOURS, NARROW_INCHES, inline, shortened
from evcs_torch.study._report._pool import Pool

_STRIP_INCHES = 0.9


def day_profiles(pools: Sequence[Pool], optimum: Pool | None) -> list[str]:
    """On a median day with arrivals, and on the one with the most to gain, at the pools' site."""
    run = pools[0].first
    by_saving = np.argsort(np.subtract(run.day_immediate_cost, run.day_optimal_cost))
    has_arrivals = np.array(run.day_immediate_cost)[by_saving] != 0
    by_saving = by_saving[has_arrivals] if has_arrivals.any() else by_saving
    chosen = {
        by_saving[(len(by_saving) - 1) // 2]: "a median day",
        by_saving[-1]: "the day with the most to save",
    }
    return [_day(pools, optimum, day, why) for day, why in chosen.items()]


@inline
def _day(pools: Sequence[Pool], optimum: Pool | None, day: int, why: str) -> Figure:
    """Of each pool's first seed, since a mean of schedules is no policy's schedule."""
    site = pools[0].site
    test, used = site.test, site.test.used[site.test.day_of_slot]
    slots = np.unique(test.day_of_slot[used], return_inverse=True)[1] == day
    hours = np.arange(slots.sum() + 1) * test.site.slot_hours
    given = {"price per MWh": test.price, "building load minus solar, kW": test.net_load_kw}
    conditions = {name: each[used][slots] for name, each in given.items() if each is not None}

    count = len(conditions) + len(pools)
    figure = Figure((NARROW_INCHES, 0.7 + _STRIP_INCHES * count))
    figure.suptitle(f"{site.test_dates[day]:%A %Y-%m-%d}: {why}", size=10, weight="bold")
    strips = figure.subplots(count, sharex=True)
    for axes, (name, values) in zip(strips, conditions.items(), strict=False):
        axes.stairs(values, hours, baseline=None, color="black")
        axes.set_title(name, loc="left", size=9, pad=2)
    powers = strips[len(conditions) :]
    for axes, pool in zip(powers, pools, strict=True):
        if optimum and optimum.runs:
            axes.stairs(np.array(optimum.first.power_kw)[slots], hours, fill=True, color="#ddd")
        axes.stairs(np.array(pool.first.power_kw)[slots], hours, color=COLOURS[0], linewidth=1.2)
        if test.site.cap_kw:
            axes.axhline(test.site.cap_kw, color=COLOURS[1], linestyle="--", linewidth=0.8)
        if pool.first.battery_kw:
            battery_kw = np.array(pool.first.battery_kw)[slots]
            axes.stairs(battery_kw, hours, baseline=None, color=COLOURS[2], label="battery")
        axes.set_title(shortened(pool.label, 48), loc="left", size=9, pad=2)
        axes.set_ylabel("kW")
    highest_kw = max(axes.get_ylim()[1] for axes in powers)
    lowest_kw = -test.site.battery.max_kw if test.site.battery else 0
    for axes in powers:
        axes.set_ylim(lowest_kw, highest_kw)
    if test.site.battery:
        # Beside the title, since any place within a strip may hold a line.
        place = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0, "borderpad": 0}
        powers[0].legend(**place, frameon=False, fontsize=8)
    strips[-1].set(xlabel="hours from midnight", xticks=range(0, 25, 6), xlim=(0, hours[-1]))
    return figure
