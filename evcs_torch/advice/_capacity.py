"""How small the connection can be, and how many more vehicles fit under the present one.

Vehicles charge at once up to the limit, the most urgent first. That rule has nothing to fit.
"""

from collections.abc import Callable
from dataclasses import replace
from math import ceil

import numpy as np

from evcs_torch._schema import Section
from evcs_torch.advice._case import Case, with_site
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._optimum import immediate_schedule
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.data._align import MAX_VEHICLES
from evcs_torch.data._timeline import Stays, Timeline
from evcs_torch.sim._units import MAX_SLOT_KWH

_POINTS = 8
_MOST_PERCENT = 800  # of today's vehicles
_PERCENT_STEP = 5


class Capacity(Section):
    building_peak_kw: float
    uncontrolled_peak_kw: float
    present_kw: float  # the connection or, if none is given, that peak
    present_is_given: bool
    smallest_kw: float | None  # None if the chargers' own cap leaves too many short at any
    short_by_kw: tuple[tuple[float, float], ...]
    most_vehicles: float | None  # times today's; None if even those are too many
    search_ended: bool  # at `most_vehicles`, so more may fit
    short_by_vehicles: tuple[tuple[float, float], ...]


def capacity_of(case: Case) -> Capacity:
    test, history = case.test, case.days[case.drivers].train
    site, is_billed = test.site, test.is_billed()
    # With no building, a cap on the chargers is the connection.
    own_cap_kw = None if test.net_load_kw is None else site.cap_kw
    limits_kw = [site.connection_kw, None if own_cap_kw else site.cap_kw]
    given_kw = min(filter(None, limits_kw), default=None)
    building_kw = max(float(test.base_kw[is_billed].max()), 0.0)
    uncontrolled_kw = bill(test, immediate_schedule(test)).power_kw + test.base_kw
    peak_kw = max(float(uncontrolled_kw[is_billed].max()), 1.0)
    present_kw = given_kw or ceil(peak_kw)

    def short_share(timeline: Timeline, connection_kw: float) -> float:
        # Without demand charges, which this rule ignores, the days are replayed side by side.
        changes = {"demand_charges": (), "demand_charge_per_kw": 0.0, "cap_kw": own_cap_kw}
        limited = with_site(timeline, connection_kw=connection_kw, **changes)
        schedule = BASELINES["immediate"](limited, case.settings.task.priority, history)
        return bill(limited, schedule).short_share

    sizes_kw = range(max(ceil(building_kw), 1), ceil(peak_kw) + 1)[::-1]
    smallest_kw, by_kw = _last_within_limit(
        case.short_limit, sizes_kw, lambda kw: short_share(test, kw)
    )
    percents = range(100, _most_percent(test) + 1, _PERCENT_STEP)
    most, by_percent = _last_within_limit(
        case.short_limit,
        percents,
        lambda percent: short_share(busier(test, percent / 100), present_kw),
    )
    return Capacity(
        building_peak_kw=building_kw,
        uncontrolled_peak_kw=peak_kw,
        present_kw=present_kw,
        present_is_given=given_kw is not None,
        smallest_kw=smallest_kw,
        short_by_kw=by_kw,
        most_vehicles=most and most / 100,
        search_ended=most == percents[-1],
        short_by_vehicles=[(percent / 100, short) for percent, short in by_percent],
    )


def busier(timeline: Timeline, times: float) -> Timeline:
    """With so many times the stays: its own, and some or all of those of other weeks."""
    stays, days = timeline.stays, np.flatnonzero(timeline.used)
    day = timeline.day_of_slot[stays.arrival]
    next_week = np.arange(len(timeline.used))
    for weekday in range(7):
        alike = days[days % 7 == weekday]
        next_week[alike] = np.roll(alike, -1)
    chance = np.random.default_rng(0).permutation(len(day)) / len(day)
    parts, new_day = [stays], day
    for copy in range(1, ceil(times)):
        new_day = next_week[new_day]
        move = timeline.day_start[new_day] - timeline.day_start[day]
        move *= stays.departure + move <= len(timeline.times)  # or else it comes twice on its day
        moved = stays._replace(arrival=stays.arrival + move, departure=stays.departure + move)
        parts.append(moved.take(chance < times - copy))
    together = Stays.joined(parts)
    return replace(timeline, stays=together.take(np.argsort(together.arrival, kind="stable")))


def _most_percent(timeline: Timeline) -> int:
    """As far as the simulator's limits are sure to allow."""
    at_once = int(timeline.plugged_in().max())
    slot_kwh = at_once * timeline.stays.max_kw.max() * timeline.site.slot_hours
    times = min(MAX_VEHICLES // at_once, int(MAX_SLOT_KWH / slot_kwh)) // 2
    return min(max(100 * times, 100), _MOST_PERCENT)


def _last_within_limit(
    limit: float, steps: range, short_share: Callable[[int], float]
) -> tuple[int | None, list[tuple[int, float]]]:
    """Of steps that leave ever more drivers short. Also each that was tried, with its share."""
    tried: dict[int, float] = {}

    def is_within(place: int) -> bool:
        tried[steps[place]] = short_share(steps[place])
        return tried[steps[place]] < limit

    good, bad = -1, len(steps)
    for place in np.unique(np.linspace(0, len(steps) - 1, _POINTS).round().astype(int)).tolist():
        if not is_within(place):
            bad = min(bad, place)
        elif place < bad:
            good = place
    while bad - good > 1:
        middle = (good + bad) // 2
        good, bad = (middle, bad) if is_within(middle) else (good, middle)
    return steps[good] if good >= 0 else None, sorted(tried.items())
