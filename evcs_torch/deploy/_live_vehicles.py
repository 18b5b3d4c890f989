"""From the vehicles that a live station reports to the simulator's rows."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.data._align import MAX_STAY_KWH, MAX_STAY_SLOTS
from evcs_torch.data._site import Site
from evcs_torch.deploy._live_site import slots_since_arrival
from evcs_torch.deploy._measured import as_measured
from evcs_torch.deploy._request import Car, Clock
from evcs_torch.deploy._warnings import about_vehicles
from evcs_torch.sim._parts import with_part_rows
from evcs_torch.sim._state import SLOTS_LEFT, UNITS_PER_KWH
from evcs_torch.sim._units import MAX_SLOT_KWH, slot_energy
from evcs_torch.sim._vehicles import due_now
from evcs_torch.sim._world import vehicle_rows

_ROUNDING_KWH = 1e-3  # a request this far beyond whole slots is a meter's rounding


class Wishes(NamedTuple):
    """What the simulator does not know of the waiting vehicles. Each is (vehicles,)."""

    priority: np.ndarray  # above 0, it charges at once
    stays_on: np.ndarray  # it has had all the pauses that it may
    top_kw: np.ndarray  # its `max_kw` as given, whatever it was measured to draw
    is_unmeasured: np.ndarray  # it has a meter, and has not yet been allowed its top rate


class Waiting(NamedTuple):
    """The vehicles that can take energy, in order of arrival."""

    ids: list[str | int]
    rows: np.ndarray  # (vehicles, `PART_ROWS`), as in `State.vehicles`
    rate_share: np.ndarray  # the vehicle's real rate over the rate in its row
    wishes: Wishes
    # From this moment on, without the rounding of the rows, and with a slow vehicle's margin:
    need_kwh: np.ndarray
    max_kw: np.ndarray
    hours_left: np.ndarray
    slot_hours: float
    tapers: bool = False  # whether any of them does

    @property
    def by_urgency(self) -> np.ndarray:
        """The places of the vehicles: the highest priority first, and then the least laxity."""
        laxity_hours = self.hours_left - self.need_kwh / self.max_kw
        return np.lexsort((-self.need_kwh, laxity_hours, -self.wishes.priority))

    @property
    def by_right(self) -> np.ndarray:
        """As `by_urgency`, but those that may not be paused come before all without a priority."""
        order = self.by_urgency
        has_a_right = (self.wishes.priority > 0) | self.wishes.stays_on
        return order[np.argsort(~has_a_right[order], kind="stable")]

    def missing_kwh(self, cap_kw: float) -> float:
        """Return the least energy that a lasting cap makes them miss, beyond their own rates.

        If all charge as late as they can, it is the most by which their draw gets ahead of the cap.
        """
        starts = (self.hours_left - self.need_kwh / self.max_kw).clip(min=0)
        hours, change_kw = np.r_[starts, self.hours_left], np.r_[self.max_kw, -self.max_kw]
        order = np.argsort(hours, kind="stable")
        drawn_kwh = np.cumsum(np.cumsum(change_kw[order])[:-1] * np.diff(hours[order]))
        return float((drawn_kwh - cap_kw * hours[order][1:]).max(initial=0))


def waiting_vehicles(
    site: Site,
    vehicles: Sequence[Car],
    clock: Clock,
    warnings: list[str],
) -> Waiting:
    """Keep the vehicles that can take energy, and turn them into the simulator's rows."""

    def warn(which: np.ndarray, message: str) -> None:
        warnings.extend(about_vehicles(message, ids[which & waits]))

    arrival = clock.slots_until([vehicle.arrival_us for vehicle in vehicles])
    order = np.argsort(arrival, kind="stable")
    vehicles, arrival = [vehicles[index] for index in order], arrival[order]
    ids = np.array([vehicle.id for vehicle in vehicles], object)
    departure = clock.slots_until([vehicle.departure_us for vehicle in vehicles])
    need_kwh = np.array([vehicle.energy_kwh for vehicle in vehicles], float)
    max_kw = np.array([vehicle.top_kw(site.max_kw) for vehicle in vehicles], float)
    max_kw = np.minimum(max_kw, site.max_kw) if site.whole_slots else max_kw
    _check_limits(site, max_kw)

    wishes = _wishes(vehicles, max_kw)
    max_kw, need_kwh = as_measured(vehicles, max_kw, need_kwh)
    slot_kwh, unknown = max_kw * site.slot_hours, np.isnan(need_kwh)
    need_kwh = np.where(unknown, slot_kwh, need_kwh.clip(0, MAX_STAY_KWH) / site.efficiency)
    least_kwh = _ROUNDING_KWH if site.whole_slots else 0.5 / UNITS_PER_KWH
    waits = (need_kwh > least_kwh) & (slot_energy(site, max_kw) > 0)
    overdue = departure <= clock.slots_until([clock.now_us])
    is_due = unknown | np.isnan(departure) | overdue
    slots_left = np.where(is_due, 1, np.floor(departure)).clip(1, MAX_STAY_SLOTS).astype(np.int64)
    room_kwh = slot_kwh * (np.minimum(departure, MAX_STAY_SLOTS) - 1 + clock.share_left)
    warn(
        unknown | np.isnan(departure),
        "No energy_kwh or departure is given, so these vehicles charge at once",
    )
    warn(overdue, "These vehicles are past their departure, so they charge at once")
    is_exact = site.drivers == "exact"  # otherwise a request that cannot be met is ordinary
    warn(
        ~is_due & (need_kwh > room_kwh + _ROUNDING_KWH) & is_exact,
        "These vehicles cannot be full by their departure",
    )
    delivered_kwh = np.array([vehicle.delivered_kwh for vehicle in vehicles], float)
    warn(
        np.isnan(delivered_kwh) & (not site.pausing),
        "No delivered_kwh is given, so these vehicles may be paused",
    )
    share_left = clock.share_left - np.where(is_due, 0, 1 - np.minimum(departure, 1))
    need_kwh, max_kw, slot_kwh = need_kwh[waits], max_kw[waits], slot_kwh[waits]
    slots_left, share_left = slots_left[waits], share_left[waits]
    arrival, is_due = arrival[waits], is_due[waits]
    wishes = Wishes._make(column[waits] for column in wishes)
    hours_left = (slots_left - 1 + share_left) * site.slot_hours
    soonest_hours = np.minimum(hours_left, need_kwh / max_kw)
    as_they_are = need_kwh, max_kw, np.where(wishes.priority > 0, soonest_hours, hours_left)

    # The policy sees no laxity in one with a priority, and so plans the others around it.
    slots_needed = np.floor(need_kwh / slot_kwh).clip(min=1).astype(np.int64)
    slots_left = np.where(wishes.priority > 0, np.minimum(slots_left, slots_needed), slots_left)

    # What cannot wait for a later slot has only the rest of this one to flow in.
    pressing_kwh = due_now(need_kwh, slot_kwh, slots_left)
    need_kwh = need_kwh + np.minimum(pressing_kwh / share_left, slot_kwh) - pressing_kwh
    row_kw = np.full_like(max_kw, site.max_kw) if site.whole_slots else max_kw
    if site.whole_slots:
        need_kwh = np.ceil((need_kwh - _ROUNDING_KWH) / slot_kwh) * row_kw * site.slot_hours
    # As in training, a request is cut to its whole stay, and one that has fallen behind since keeps
    # the negative laxity that puts it first. With `enforce_floor` and no cap, none falls behind.
    elapsed = slots_since_arrival(vehicles, clock)[waits]
    stayed = np.where(np.isnan(arrival), site.slots_per_day, elapsed)
    can_lag = site.is_limited or not site.enforce_floor
    stay_slots = slots_left + stayed * (can_lag & ~is_due)
    # One that is past its departure has fallen behind by all that it still needs.
    keeps_its_need = ((overdue[waits] | (wishes.priority > 0)) & can_lag) | (not is_exact)
    stay_slots = np.where(keeps_its_need, MAX_STAY_SLOTS, stay_slots)
    rows = vehicle_rows(site, need_kwh.clip(max=MAX_STAY_KWH), row_kw, stay_slots)
    rows[:, SLOTS_LEFT] = slots_left
    delivered = np.nan_to_num(delivered_kwh[waits] / site.efficiency).clip(0, MAX_STAY_KWH)
    rows = np.column_stack([rows, np.rint(delivered * UNITS_PER_KWH), elapsed]).astype(np.int32)
    tails = np.array([(each.tail_kw, each.tail_per_hour) for each in vehicles], float)
    taper = site.taper(max_kw, *tails.reshape(-1, 2)[waits].T)
    rows = with_part_rows(rows, np.arange(len(rows)), taper, stay_slots)
    names, rate_share = ids[waits].tolist(), max_kw / row_kw
    return Waiting(names, rows, rate_share, wishes, *as_they_are, site.slot_hours, bool(taper))


def _wishes(vehicles: Sequence[Car], top_kw: np.ndarray) -> Wishes:
    is_unmeasured = [
        each.power_kw is not None and each.measured_top_kw is None for each in vehicles
    ]
    return Wishes(
        priority=np.array([each.priority for each in vehicles], float),
        stays_on=np.array([_stays_on(each) for each in vehicles], bool),
        top_kw=top_kw,
        is_unmeasured=np.array(is_unmeasured, bool),
    )


def _stays_on(vehicle: Car) -> bool:
    """Whether it is charging, and has had all the pauses that it may."""
    if vehicle.max_pauses is None or (vehicle.pauses or 0) < vehicle.max_pauses:
        return False
    signs = vehicle.granted_kw, vehicle.power_kw, vehicle.delivered_kwh  # the surest first
    return next((sign for sign in signs if sign is not None), 0) > 0


def _check_limits(site: Site, max_kw: np.ndarray) -> None:
    total_kw = len(max_kw) * site.max_kw if site.whole_slots else max_kw.sum()
    if total_kw * site.slot_hours > MAX_SLOT_KWH:
        raise InputError(
            f"The vehicles' max_kw add up to {total_kw:,.0f} kW; the limit is "
            f"{MAX_SLOT_KWH / site.slot_hours:,.0f}. Check that they are in kW, not W."
        )
