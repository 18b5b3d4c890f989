"""How small the connection can be, and how many more vehicles fit under the present one.

Vehicles charge at once up to the limit, the most urgent first. That rule has nothing to fit.
Each answer is found on the days before the test days, and then checked on those.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import ceil

import numpy as np

from evcs_torch._schema import Section
from evcs_torch.advice._case import Case, with_site
from evcs_torch.baselines._bill import bill
from evcs_torch.baselines._optimum import immediate_schedule
from evcs_torch.baselines._rules import BASELINES
from evcs_torch.data._align import MAX_VEHICLES
from evcs_torch.data._requests import finds_a_port
from evcs_torch.data._timeline import Stays, Timeline
from evcs_torch.sim._units import MAX_SLOT_KWH

_POINTS = 8
_MOST_PERCENT = 800  # of today's vehicles
_PERCENT_STEP = 5
_MOST_DAYS = 365  # of the earlier ones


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
    ports: int  # as given or, if they are not, the most that were ever in use
    ports_are_given: bool
    most_on_these_ports: float | None  # `most_vehicles` is this if the ports are given
    most_with_more_ports: float | None  # and otherwise this
    ports_needed: int | None  # for that
    # On the test days: the share of drivers short at each answer.
    checked_kw: float | None
    checked_on_these_ports: float | None
    checked_with_more_ports: float | None


def capacity_of(case: Case) -> Capacity:
    (train, validation, _), test, site = case.days[case.drivers], case.test, case.test.site
    earlier = train.followed_by(validation).latest(_MOST_DAYS)
    # With no building, a cap on the chargers is the connection.
    own_cap_kw = None if test.net_load_kw is None else site.cap_kw
    limits_kw = [site.connection_kw, None if own_cap_kw else site.cap_kw]
    given_kw = min(filter(None, limits_kw), default=None)
    present_kw = given_kw or ceil(_uncontrolled_peak_kw(test))
    ports = site.ports or max(int(each.plugged_in().max()) for each in (earlier, test))

    def short_share(days: Timeline, connection_kw: float) -> float:
        # Without demand charges, which this rule ignores, the days are replayed side by side.
        changes = {"demand_charges": (), "demand_charge_per_kw": 0.0, "cap_kw": own_cap_kw}
        limited = with_site(days, connection_kw=connection_kw, **changes)
        schedule = BASELINES["immediate"](limited, case.settings.task.priority, train)
        return bill(limited, schedule).short_share

    def busy_share(days: Timeline, percent: int, ports: int | None = None) -> float:
        """A vehicle that finds no free port counts as short."""
        busy = busier(days, percent / 100)
        is_served = finds_a_port(busy.stays.arrival, busy.stays.departure, ports)
        if days is earlier and 1 - is_served.mean() >= case.short_limit:
            return float(1 - is_served.mean())  # too many already, so the search needs no replay
        served = replace(busy, stays=busy.stays.take(is_served))
        return float(1 - is_served.mean() * (1 - short_share(served, present_kw)))

    lowest_kw = max(ceil(_building_peak_kw(earlier)), 1)
    sizes_kw = range(lowest_kw, max(ceil(_uncontrolled_peak_kw(earlier)), lowest_kw) + 1)[::-1]
    smallest_kw, by_kw = _last_within(case.short_aim, sizes_kw, partial(short_share, earlier))
    percents = range(100, min(map(_most_percent, (earlier, test))) + 1, _PERCENT_STEP)
    by_power, tried_by_power = _last_within(case.short_aim, percents, partial(busy_share, earlier))
    on_ports, tried_on_ports = _last_within(
        case.short_aim,
        range(100, (by_power or 100) + 1, _PERCENT_STEP),
        partial(busy_share, earlier, ports=ports),
    )
    most, tried = (on_ports, tried_on_ports) if site.ports else (by_power, tried_by_power)
    return Capacity(
        building_peak_kw=_building_peak_kw(test),
        uncontrolled_peak_kw=_uncontrolled_peak_kw(test),
        present_kw=present_kw,
        present_is_given=given_kw is not None,
        smallest_kw=smallest_kw,
        short_by_kw=by_kw,
        most_vehicles=most and most / 100,
        search_ended=by_power == percents[-1],
        short_by_vehicles=[(percent / 100, short) for percent, short in tried],
        ports=ports,
        ports_are_given=bool(site.ports),
        most_on_these_ports=on_ports and on_ports / 100,
        most_with_more_ports=by_power and by_power / 100,
        ports_needed=by_power and busier(earlier, by_power / 100).plugged_in().max(),
        checked_kw=smallest_kw and short_share(test, smallest_kw),
        checked_on_these_ports=on_ports and busy_share(test, on_ports, ports),
        checked_with_more_ports=by_power and busy_share(test, by_power),
    )


def _building_peak_kw(days: Timeline) -> float:
    return max(float(days.base_kw[days.is_billed()].max()), 0.0)


def _uncontrolled_peak_kw(days: Timeline) -> float:
    imported_kw = bill(days, immediate_schedule(days)).power_kw + days.base_kw
    return max(float(imported_kw[days.is_billed()].max()), 1.0)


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


def _last_within(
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
