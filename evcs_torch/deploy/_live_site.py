"""The peaks and the drivers' statements that a live site reports, in the extended model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.data._align import MAX_STAY_KWH, MAX_STAY_SLOTS
from evcs_torch.data._drivers import UsualStays, usual_slots
from evcs_torch.data._habits._mixed import Habits
from evcs_torch.data._site import Site
from evcs_torch.deploy._request import Car, Clock, Request
from evcs_torch.reading._calendar import in_zone


def month_peaks_kw(site: Site, request: Request, warnings: list[str]) -> np.ndarray:
    """(charges,) the month's peak under each demand charge, with 0 for any that is not given."""
    given, count = request.month_peaks_kw, len(site.charges)
    if not given and count == 1 and request.month_peak_kw is not None:
        given = (request.month_peak_kw,)
    if given and len(given) != count:
        raise InputError(
            f"month_peaks_kw has {len(given)} entries, and the site {count} demand charge(s)."
        )
    if count == 1 and not given:
        warnings.append("The policy uses month_peak_kw, which is not given, so 0 is used instead.")
    elif count and (not given or None in given):
        warnings.append(
            "The policy uses month_peaks_kw, one for each demand charge. 0 is used for any that "
            "is missing."
        )
    return np.array([peak or 0.0 for peak in given or [None] * count], float)


class Believed(NamedTuple):
    vehicles: list[Car]  # with what the simulator would believe
    told: dict[str | int, tuple[int, float]]  # by id: the slots and the kWh believed on arrival


def as_believed(
    site: Site,
    usual: UsualStays,
    vehicles: Sequence[Car],
    clock: Clock,
    warnings: list[str],
    habits: Habits | None = None,
) -> Believed:
    """Give each vehicle the need and the departure that the simulator would believe.

    `habits` already allow for what drivers have stated, so they take the place of the statements.
    """
    _, _, start_us, slot_us = clock
    believed, unsure, since = Believed([], {}), False, slots_since_arrival(vehicles, clock)
    hours = in_zone(start_us - since * slot_us, clock.zone).hour.to_numpy()
    usual_stays = usual_slots(usual, hours, site.slot_hours), np.take(usual.energy_kwh, hours)
    if habits:
        usual_stays = habits.beliefs(site)
        vehicles = [each._replace(energy_kwh=None, departure_us=None) for each in vehicles]
    columns = since, usual_stays[0].astype(int), usual_stays[1]
    for vehicle, elapsed, usual_stay, usual_kwh in zip(
        vehicles, *(each.tolist() for each in columns), strict=True
    ):
        is_told, delivered_kwh = site.drivers == "stated", vehicle.delivered_kwh or 0
        energy_kwh = vehicle.energy_kwh if is_told else None
        has_past = vehicle.arrival_us is not None and vehicle.delivered_kwh is not None
        unsure |= None in (energy_kwh, vehicle.departure_us) and not has_past
        if energy_kwh is None:
            energy_kwh = usual_kwh * site.efficiency - delivered_kwh
        slots_left = usual_stay - elapsed
        if vehicle.departure_us is not None:
            slots_left = (vehicle.departure_us - start_us) // slot_us
        told_kwh = min(max(energy_kwh + delivered_kwh, 0), MAX_STAY_KWH) / site.efficiency
        believed.told[vehicle.id] = min(max(slots_left + elapsed, 1), MAX_STAY_SLOTS), told_kwh

        least_kwh = vehicle.top_kw(site.max_kw) * site.slot_hours * site.efficiency
        end_us = start_us + min(max(slots_left, 1), MAX_STAY_SLOTS) * slot_us
        energy_kwh = min(max(energy_kwh, least_kwh), MAX_STAY_KWH)
        believed.vehicles.append(vehicle._replace(energy_kwh=energy_kwh, departure_us=end_us))
    if unsure:
        which = "Every vehicle" if habits else "A vehicle with no statement"
        warnings.append(
            f"{which} needs its arrival and delivered_kwh; without them it is taken to have just "
            "arrived."
        )
    return believed


def slots_since_arrival(vehicles: Sequence[Car], clock: Clock) -> np.ndarray:
    """Count from each one's first whole slot, as in training. With no arrival it is 0."""
    since = np.floor(-clock.slots_until([vehicle.arrival_us for vehicle in vehicles]))
    return np.nan_to_num(since).clip(0, MAX_STAY_SLOTS).astype(np.int64)
