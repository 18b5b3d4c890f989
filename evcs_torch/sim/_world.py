"""From a timeline to the simulator's tensors."""

import numpy as np
import torch

from evcs_torch._errors import InputError
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.sim._device import constant
from evcs_torch.sim._state import UNITS_PER_KWH, Rules, World

PORT_MULTIPLE = 16  # the CPU kernel works on this many vehicles at a time
MAX_SLOT_KWH = 20_000  # all vehicles' rates for one slot add up within int32
_LOOK_AHEAD_DAYS = 7


def slot_energy(site: Site, kw: float | np.ndarray) -> np.ndarray:
    """The units that `kw` delivers in a slot, rounded down so that no limit is exceeded."""
    return np.floor(np.asarray(kw) * site.slot_hours * UNITS_PER_KWH + 1e-4).astype(np.int64)


def vehicle_rows(
    site: Site, energy_kwh: np.ndarray, max_kw: np.ndarray, slots: np.ndarray
) -> np.ndarray:
    """(vehicles, 4) need, rate, slots left and index, with each need cut to what can be met."""
    rate = slot_energy(site, max_kw).clip(min=1)
    if site.whole_slots:
        need = np.rint(energy_kwh / (max_kw * site.slot_hours)) * rate
    else:
        need = np.rint(energy_kwh * UNITS_PER_KWH)
    need = need.clip(1, rate * slots)
    return np.stack([need, rate, slots, np.arange(len(need))], 1).astype(np.int32)


def port_count(vehicles_at_once: int) -> int:
    return max(1, -(-vehicles_at_once // PORT_MULTIPLE)) * PORT_MULTIPLE


def site_rules(site: Site, longest_stay_slots: int) -> Rules:
    """The rules that follow from the site alone."""
    quantum = int(slot_energy(site, site.max_kw)) if site.whole_slots else 1
    cap = 0
    if site.cap_kw is not None:
        highest_kw = MAX_SLOT_KWH / site.slot_hours
        cap = int(slot_energy(site, min(site.cap_kw, highest_kw))) // quantum * quantum
        if cap == 0:
            raise InputError(f"A cap of {site.cap_kw:g} kW is too low to charge any vehicle.")
    return Rules(
        cap=cap,
        future_cap=int(cap * (1 - site.headroom)),
        look_ahead_slots=max(1, min(longest_stay_slots, _LOOK_AHEAD_DAYS * site.slots_per_day)),
        enforce_floor=site.enforce_floor,
        quantum=quantum,
        kw_per_unit=1 / (UNITS_PER_KWH * site.slot_hours),
    )


def build_world(
    timeline: Timeline,
    episodes: np.ndarray,
    price_per_mwh: np.ndarray,
    peak_price_per_kw: np.ndarray,
    device: torch.device,
) -> World:
    """Put a timeline on `device`, with the prices that rewards are to be counted in."""
    site, stays, slots = timeline.site, timeline.stays, len(timeline.times)
    plugged_kw = np.cumsum(
        np.bincount(stays.arrival, stays.max_kw, slots + 1)
        - np.bincount(stays.departure, stays.max_kw, slots + 1)
    ).max()
    if plugged_kw * site.slot_hours > MAX_SLOT_KWH:
        raise InputError(
            f"The vehicles plugged in at once could draw {plugged_kw:,.0f} kW; the limit is "
            f"{MAX_SLOT_KWH / site.slot_hours:,.0f} kW with {site.slot_minutes}-minute slots."
        )
    rows = vehicle_rows(site, stays.energy_kwh, stays.max_kw, stays.departure - stays.arrival)
    price = price_per_mwh / (1000 * UNITS_PER_KWH)
    arrays = (
        np.concatenate([rows, np.zeros((1, 4), np.int32)]),
        np.searchsorted(stays.arrival, np.arange(slots + 2)),
        episodes.astype(np.int64),
        price,
        np.append(0, price.cumsum()),
        peak_price_per_kw / (UNITS_PER_KWH * site.slot_hours),
        np.diff(timeline.month_of_slot, prepend=-1, append=-1) != 0,
    )
    return World(*(constant(np.ascontiguousarray(array), device) for array in arrays))
