"""A live site that follows a controller, and reports only what it could know."""

import numpy as np
import pandas as pd
from stations import random_timeline
from tiny_runs import forge, untrained_run

import evcs_torch

NOW = "2024-01-02T10:00:00+00:00"
SLOT = pd.Timedelta("15min")
UNIT_KWH = 1e-5


def constant_policy(folder, level, task=None, **site):
    """A controller that always asks for the floor (-1) or the ceiling (1)."""
    untrained_run(
        folder, random_timeline(0, **site), context="price", price_history=0, **task or {}
    )

    def constant(tensors, content):
        tensors["actor.layers.0.weight"].zero_()
        tensors["actor.layers.0.bias"].fill_(level)

    forge(folder, spoil=constant)
    return evcs_torch.load(folder)


def car(name="A", energy_kwh=10, leaves="18:00", **more):
    departure = leaves and f"2024-01-02T{leaves}:00Z"
    return {"id": name, "energy_kwh": energy_kwh, "departure": departure, "max_kw": 8, **more}


def most_in_a_slot(site, need_kwh):
    """Whatever a vehicle's top rate is."""
    if not site.tail_kw:
        return need_kwh
    share = 1 - np.exp(-site.tail_per_hour / 4)
    return np.minimum(need_kwh, share * (need_kwh + site.tail_kw / site.tail_per_hour))


def stored_kwh(battery, kw):
    return np.where(kw > 0, kw * battery.efficiency, kw / battery.efficiency) / 4


def drive(controller, timeline):
    """(slots, stays) kW drawn, with one more column for the battery."""
    site, stays, times, month = (
        timeline.site,
        timeline.stays,
        timeline.times,
        timeline.month_of_slot,
    )
    kw, load_kw = np.zeros((len(times), len(stays.id) + 1)), timeline.base_kw
    battery, charge_kwh = site.battery, 0.0
    is_exact = site.drivers == "exact"
    told_kwh = stays.energy_kwh if is_exact else stays.stated_kwh
    told_slots = stays.departure - stays.arrival if is_exact else stays.stated_slots
    if told_slots is None:  # nobody states anything, so these figures go unread
        told_kwh, told_slots = np.ones((2, len(stays.id)), int)
    for slot in np.flatnonzero(timeline.is_billed()):
        delivered_kwh = kw.sum(0)[:-1] / 4
        vehicles = [
            {
                "id": stay,
                "arrival": times[stays.arrival[stay]],
                "departure": times[stays.arrival[stay]] + told_slots[stay] * SLOT,
                "energy_kwh": told_kwh[stay] - delivered_kwh[stay],
                "delivered_kwh": delivered_kwh[stay],
                "full": delivered_kwh[stay] > stays.energy_kwh[stay] - 1e-5,
                "max_kw": stays.max_kw[stay],
                "charger": None if stays.charger is None else stays.charger[stay],
            }
            for stay in np.flatnonzero((stays.arrival <= slot) & (slot < stays.departure))
        ]
        if not (vehicles or battery):
            continue
        past = np.flatnonzero(month[:slot] == month[slot])
        imported_kw = (load_kw + kw.sum(1))[past, None] * timeline.in_charges[past]
        decision = controller.dispatch(
            times[slot],
            timeline.market_price[: slot + 1] if site.market_share else None,
            vehicles,
            load=load_kw[: slot + 1],
            solar=0,
            month_peaks_kw=imported_kw.max(0, initial=0),
            battery_kwh=charge_kwh if battery else None,
        )
        most_kwh = most_in_a_slot(site, (stays.energy_kwh - delivered_kwh).clip(min=0))
        for stay, offer_kw in decision["kw"].items():
            # A taper is worked out in whole units, so an offer may be one above the exact figure.
            is_rounded = site.tail_kw and offer_kw / 4 <= most_kwh[stay] + UNIT_KWH
            kw[slot, stay] = offer_kw if is_rounded else min(offer_kw, 4 * most_kwh[stay])
        if battery:
            kw[slot, -1] = decision["battery_kw"]
            charge_kwh += stored_kwh(battery, kw[slot, -1])
    return kw


def assert_gives(schedule, controller, timeline):
    kw = drive(controller, timeline)
    expected = np.zeros_like(kw)
    expected[schedule.slot, schedule.stay] = schedule.energy_kwh * 4
    expected[:, -1] = 0 if schedule.battery_kwh is None else 4 * schedule.battery_kwh
    np.testing.assert_allclose(kw, expected, atol=1e-3)
