"""From the past stays that a live station reports of each driver to that driver's habits."""

from collections.abc import Mapping, Sequence
from datetime import tzinfo
from typing import Any

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.data._habits._mixed import Habits, mixed
from evcs_torch.data._habits._own import own_evidence, remembered
from evcs_torch.data._habits._usual import UsualHabits
from evcs_torch.data._log import Log, log_from
from evcs_torch.data._site import Site
from evcs_torch.deploy._past_stays import (
    LONGEST_US,
    STAY_COLUMNS,
    KnownStays,
    is_usable,
    stated_energy_kwh,
)
from evcs_torch.deploy._request import Car, Clock, instant_us
from evcs_torch.deploy._values import as_rows, as_time, is_blank, number_if_any
from evcs_torch.deploy._warnings import about_vehicles
from evcs_torch.reading._calendar import DAY_US, HOUR_US

MAX_PAST_STAYS, MAX_PAST_STAYS_IN_ALL = 1_000, 100_000
_Row = tuple[float, float, float, float, float]  # as `log_from` takes them, after the driver


def live_habits(
    site: Site, usual: UsualHabits, vehicles: Sequence[Car], clock: Clock, warnings: list[str]
) -> Habits:
    """The habits of each vehicle's driver. One with no past stays gets the site's usual ones."""
    if usual.names_drivers and all(vehicle.past_stays is None for vehicle in vehicles):
        warnings.append(
            "The policy uses each driver's past_stays, and no vehicle has any, so it may save "
            "less. Send [] for a driver who is new."
        )
    log, present = _log(site, vehicles, clock, warnings), np.arange(len(vehicles))
    own = own_evidence(log, present, remembered(log, present), site.drivers == "stated")
    now = log.take(present)
    hour = now.first_slot_us % DAY_US // HOUR_US
    return mixed(usual, own, hour, now.stated_hours, now.stated_kwh)


def _log(site: Site, vehicles: Sequence[Car], clock: Clock, warnings: list[str]) -> Log:
    """The present stays come first. They have no length yet, so none is taken for a past one."""
    tables = [np.array([_present_row(site, vehicle, clock) for vehicle in vehicles], float)]
    untidy, count = [], 0
    for vehicle in vehicles:
        if isinstance(vehicle.past_stays, KnownStays):
            tables.append(vehicle.past_stays.rows)
            continue
        past = [_past_row(stay, clock.zone) for stay in _listed(vehicle, count)]
        usable = {row[0]: row for row in past if row}.values()  # a stay sent twice counts once
        tables.append(np.array([*usable], float).reshape(-1, STAY_COLUMNS))
        count += len(usable)
        untidy += [vehicle.id] * (None in past)
    problem = "Some past_stays lack a usable arrival, departure or energy_kwh, and are left out"
    warnings += about_vehicles(problem, untidy)
    names = np.arange(len(vehicles)).astype(str).astype(object)
    drivers = np.concatenate([names, names.repeat([len(table) for table in tables[1:]])])
    arrival_us, departure_us, *others = np.concatenate(tables).T
    times_us = arrival_us.astype(np.int64), departure_us.astype(np.int64)
    return log_from(site, clock.zone, drivers, *times_us, *others)


def _listed(vehicle: Car, earlier: int) -> list[Any]:
    try:
        stays = [] if vehicle.past_stays is None else as_rows(vehicle.past_stays)
    except ValueError:
        return [] if is_blank(vehicle.past_stays) else [None]
    if len(stays) > MAX_PAST_STAYS or earlier + len(stays) > MAX_PAST_STAYS_IN_ALL:
        raise InputError(
            f"past_stays may hold {MAX_PAST_STAYS:,} stays for a vehicle, and "
            f"{MAX_PAST_STAYS_IN_ALL:,} in all. Send each driver's latest 60."
        )
    return stays


def _present_row(site: Site, vehicle: Car, clock: Clock) -> _Row:
    arrival_us = clock.start_us if vehicle.arrival_us is None else vehicle.arrival_us
    arrival_us = min(max(arrival_us, clock.now_us - LONGEST_US), clock.now_us)
    stated_us = stated_kwh = np.nan
    if site.drivers == "stated":
        if vehicle.departure_us is not None:
            stated_us = min(vehicle.departure_us, arrival_us + LONGEST_US)
        if vehicle.energy_kwh is not None:
            stated_kwh = stated_energy_kwh(vehicle.energy_kwh + (vehicle.delivered_kwh or 0))
    return arrival_us, arrival_us, 0.0, stated_us, stated_kwh


def _past_row(stay: Any, zone: tzinfo) -> _Row | None:
    """None if it cannot be used."""
    if not isinstance(stay, Mapping):
        return None
    names = ("arrival", "departure", "stated_departure")
    arrival_us, departure_us, stated_us = (_instant_us(stay.get(name), zone) for name in names)
    energy_kwh = number_if_any(stay.get("energy_kwh")) or 0
    if not is_usable(arrival_us, departure_us, energy_kwh):
        return None
    stated_kwh = stated_energy_kwh(number_if_any(stay.get("stated_kwh")) or 0)
    return arrival_us, departure_us, energy_kwh, stated_us, stated_kwh


def _instant_us(time: Any, zone: tzinfo) -> float:
    """NaN for a time that is missing, malformed, ambiguous or in no plausible year."""
    try:
        time = as_time(time)
        return instant_us(time, zone) if 1900 <= time.year <= 2200 else np.nan
    except (ValueError, InputError):
        return np.nan
