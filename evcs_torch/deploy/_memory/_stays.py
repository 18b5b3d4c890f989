"""Following each vehicle from call to call: what it drew, and when its stay ended."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from evcs_torch.data._site import Site
from evcs_torch.deploy._live_state import Departed
from evcs_torch.deploy._memory._peaks import Draw
from evcs_torch.deploy._memory._records import Call, Stay
from evcs_torch.deploy._memory._sending import SETTLING_US
from evcs_torch.deploy._past_stays import is_usable, stated_energy_kwh
from evcs_torch.deploy._request import Car, Clock, instant_us
from evcs_torch.deploy._values import name_if_any
from evcs_torch.reading._calendar import HOUR_US

Hash = Callable[[object], str]
# A vehicle that is simply gone has left at the time of the call, if it was seen so lately.
_LATELY_SLOTS = 2


class Changes(NamedTuple):
    """What has happened since the last call."""

    stays: list[Stay]  # of the call's vehicles, in their order
    draws: list[Draw]
    finished: dict[str, list[tuple[float, ...]]]  # by driver, as `_past_stays.py` lays them out


def matched(
    last: Call,
    names: Sequence[str],
    cars: Sequence[Car],
    departed: Sequence[Departed],
    clock: Clock,
    hash_of: Hash,
) -> tuple[list[Stay | None], dict[str, Stay]]:
    """A copy of the stay of each of `cars`, or None if it is new; and the stays that have ended.

    Args:
        names: The hashes of the vehicles' ids. An id may be a connector's, and so serve many stays.
    """
    left_us = {
        hash_of(each.id): instant_us(each.departure, clock.zone) if each.departure else np.inf
        for each in departed
    }
    gone, known = dict(last.stays), list[Stay | None]()
    for name, car in zip(names, cars, strict=True):
        stay = gone.get(name)
        has_ended = stay is None or left_us.get(name, -np.inf) > stay.arrival_us
        goes_on = not has_ended and not _is_another(gone[name], car, last, hash_of)
        known.append(gone.pop(name).copy() if goes_on else None)
    return known, gone


def _is_another(stay: Stay, car: Car, last: Call, hash_of: Hash) -> bool:
    driver = None if car.driver is None else hash_of(car.driver)
    marks = (stay.transaction, _transaction(car, hash_of)), (stay.driver, driver)
    if any(old and new and old != new for old, new in marks):
        return True
    return car.arrival_us is not None and car.arrival_us > max(last.time_us, stay.arrival_us)


def changes_since(
    last: Call,
    known: Sequence[Stay | None],
    gone: dict[str, Stay],
    cars: Sequence[Car],
    departed: Sequence[Departed],
    site: Site,
    clock: Clock,
    hash_of: Hash,
) -> Changes:
    """Bring the stays up to date.

    Args:
        known: For each of `cars`, a copy of its stay after the last call, or None if it is new.
        gone: The other stays of the last call, by the hash of the vehicle's id.
    """
    changes, reports = Changes([], [], {}), {hash_of(each.id): each for each in departed}
    for car, stay in zip(cars, known, strict=True):
        stay = stay or _begun(car, last, clock)
        stay.top_kw = car.top_kw(site.max_kw)
        if not car.silent:  # its figures may be old
            gain_kwh = _gain_kwh(stay, car, last, clock, site)
            changes.draws.append(_draw(stay, last, clock.now_us, site, gain_kwh))
            _note_report(stay, car, clock.now_us, hash_of)
        changes.stays.append(stay)
    for name, stay in gone.items():
        _end(stay, reports.get(name), last, site, clock, changes)
    if last.battery_kw:
        end_us = min(clock.now_us, last.until_us)
        battery_kwh = last.battery_kw * (end_us - last.time_us) / HOUR_US
        changes.draws.append(Draw(last.time_us, end_us, battery_kwh))
    return changes


def _transaction(car: Car, hash_of: Hash) -> str | None:
    name = name_if_any(car.others.get("transaction"))
    return None if name is None else hash_of(name)


def _begun(car: Car, last: Call, clock: Clock) -> Stay:
    """Start a stay. A vehicle that came since the last call has drawn all its energy since then."""
    arrival_us = clock.now_us if car.arrival_us is None else min(car.arrival_us, clock.now_us)
    if arrival_us >= last.time_us:
        return Stay(arrival_us, counted_us=arrival_us, top_kw=0.0, delivered_kwh=0.0)
    return Stay(arrival_us, counted_us=clock.now_us, top_kw=0.0)


def _note_report(stay: Stay, car: Car, now_us: int, hash_of: Hash) -> None:
    """What the call leaves out stays as it was, but for the running figures."""
    stay.counted_us, stay.delivered_kwh, stay.need_kwh = now_us, car.delivered_kwh, car.energy_kwh
    stay.transaction = _transaction(car, hash_of) or stay.transaction
    if car.arrival_us is not None:
        stay.arrival_us = car.arrival_us
    if car.driver is not None and not stay.is_forgotten:
        stay.driver = hash_of(car.driver)
    if car.departure_us is not None:
        stay.stated_departure_us = car.departure_us
    if car.energy_kwh is not None and car.delivered_kwh is not None and not car.full:
        stay.stated_kwh = car.energy_kwh + car.delivered_kwh


def _granted_kwh(stay: Stay, last: Call, end_us: int, site: Site, most_kw: float = np.inf) -> float:
    """What the last decision would have put into its battery by then."""
    hours = max(min(end_us, last.until_us) - last.time_us, 0) / HOUR_US
    energy_kwh = min(stay.kw or 0.0, most_kw) * hours * site.efficiency
    is_need_known = site.drivers == "exact" and stay.need_kwh is not None
    return min(energy_kwh, max(stay.need_kwh or 0.0, 0.0)) if is_need_known else energy_kwh


def _gain_kwh(stay: Stay, car: Car, last: Call, clock: Clock, site: Site) -> float:
    """What its battery has gained since it was last counted, by the best figure that there is."""
    if car.delivered_kwh is not None and stay.delivered_kwh is not None:
        return car.delivered_kwh - stay.delivered_kwh
    if car.energy_kwh is not None and stay.need_kwh is not None:
        return min(stay.need_kwh - car.energy_kwh, _granted_kwh(stay, last, clock.now_us, site))
    most_kw = np.inf if car.power_kw is None else car.power_kw
    return _granted_kwh(stay, last, clock.now_us, site, most_kw)


def _draw(stay: Stay, last: Call, end_us: int, site: Site, gain_kwh: float) -> Draw:
    """More than its limit allowed is left out, since a peak that is too high grants too much.

    Such energy was most likely drawn earlier, and has been reported late.
    """
    is_in_its_slot = last.time_us <= stay.counted_us and end_us <= last.until_us + SETTLING_US
    most_kw = stay.kw if is_in_its_slot and stay.kw is not None else stay.top_kw
    most_kwh = most_kw * max(end_us - stay.counted_us, 0) / HOUR_US
    return Draw(stay.counted_us, end_us, min(max(gain_kwh / site.efficiency, 0.0), most_kwh))


def _end(
    stay: Stay, report: Departed | None, last: Call, site: Site, clock: Clock, changes: Changes
) -> None:
    """Count a vehicle's last energy, and keep its stay if it is known well enough."""
    end_us, is_known = clock.now_us, clock.now_us - stay.counted_us <= _LATELY_SLOTS * clock.slot_us
    if report and report.departure:
        end_us, is_known = min(instant_us(report.departure, clock.zone), clock.now_us), True
    gain_kwh, total_kwh = _granted_kwh(stay, last, end_us, site), stay.delivered_kwh
    if report and report.delivered_kwh is not None:
        gain_kwh = gain_kwh if total_kwh is None else report.delivered_kwh - total_kwh
        total_kwh = report.delivered_kwh
        changes.draws.append(_draw(stay, last, end_us, site, gain_kwh))
    else:
        total_kwh = None if total_kwh is None else total_kwh + gain_kwh
        changes.draws.append(_draw(stay, last, min(end_us, last.until_us), site, gain_kwh))

    if stay.driver and is_known and total_kwh is not None:
        # Habits are about what drivers want, or a short stay would teach that less is enough.
        missing_kwh = report.missing_kwh if report else None
        wanted_kwh = total_kwh + max(missing_kwh or 0.0, 0.0)
        if is_usable(stay.arrival_us, end_us, wanted_kwh):
            stated = stay.stated_departure_us or np.nan, stated_energy_kwh(stay.stated_kwh or 0.0)
            row = stay.arrival_us, end_us, wanted_kwh, *stated
            changes.finished.setdefault(stay.driver, []).append(row)
