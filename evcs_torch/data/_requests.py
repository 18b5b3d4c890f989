"""What a site can do for each arrival: find it a port, and fit its request into its stay."""

import heapq
import shlex
from typing import NamedTuple

import numpy as np

from evcs_torch.data._site import Site
from evcs_torch.data._taper import Taper
from evcs_torch.reading._calendar import HOUR_US, MINUTE_US
from evcs_torch.reading._notes import warning

# Float error, which must not cost a slot: 4.95 kWh at 6.6 kW is 3.0000000000000004 of them.
_TOLERANCE_SLOTS = 1e-9
_NOTABLE_CUT = 0.05
_SLIGHT_CUT = 0.01
_USUAL_RATES_KW = (7.4, 11, 22, 50, 75, 100, 150, 250, 350, 1000)
_USUAL_SLOT_MINUTES = (10, 5, 3, 1)


class Requests(NamedTuple):
    energy_kwh: np.ndarray  # to buy from the grid
    max_kw: np.ndarray
    cut_kwh: np.ndarray  # missing from the battery
    notes: list[str]


def slots_needed(energy_kwh: np.ndarray, slot_kwh: np.ndarray | float) -> np.ndarray:
    return np.maximum(np.ceil(energy_kwh / slot_kwh - _TOLERANCE_SLOTS), 1)


def whole_slots(arrival_us: np.ndarray, departure_us: np.ndarray, minutes: int) -> np.ndarray:
    slot_us = minutes * MINUTE_US
    return np.maximum(departure_us // slot_us + (-arrival_us // slot_us), 0)


def finds_a_port(arrival: np.ndarray, departure: np.ndarray, ports: int | None) -> np.ndarray:
    """Which arrivals, taken in order, get a port. One is free again the moment its user leaves."""
    admitted = np.ones(len(arrival), bool)
    if ports is None:
        return admitted
    leaving: list[int] = []
    for index, (start, end) in enumerate(zip(arrival.tolist(), departure.tolist(), strict=True)):
        if len(leaving) < ports:
            heapq.heappush(leaving, end)
        elif leaving[0] <= start:
            heapq.heapreplace(leaving, end)
        else:
            admitted[index] = False
    return admitted


def fit_requests(
    request_kwh: np.ndarray,
    logged_kw: np.ndarray,
    arrival_us: np.ndarray,
    departure_us: np.ndarray,
    site: Site,
    unread_power_column: str | None = None,
    tails: tuple[np.ndarray | None, np.ndarray | None] = (None, None),
) -> Requests:
    """Cut each request to what the whole slots of its stay can hold. Times count from a slot.

    Args:
        unread_power_column: One of the log that may hold the missing rates. Notes name it in
            place of one rate for all chargers.
        tails: The `tail_kw` and the `tail_per_hour` of the stays, if the log has them.
    """
    slots = whole_slots(arrival_us, departure_us, site.slot_minutes)
    hours = (departure_us - arrival_us) / HOUR_US
    unrated = np.isnan(logged_kw)
    max_kw = np.where(unrated | site.whole_slots, site.max_kw, logged_kw)
    slot_kwh = max_kw * site.slot_hours
    wanted_kwh = request_kwh / site.efficiency
    needed = slots_needed(wanted_kwh, slot_kwh)
    too_long = needed > slots
    cut_kwh = np.where(too_long, wanted_kwh - slots * slot_kwh, 0) * site.efficiency
    energy_kwh, notes = wanted_kwh, []
    if site.whole_slots:
        rounded = needed - wanted_kwh / slot_kwh > _TOLERANCE_SLOTS
        energy_kwh = np.where(rounded, needed * slot_kwh, wanted_kwh)
        rounded, rerated = rounded & ~too_long, ~unrated & (logged_kw != site.max_kw)
        if rounded.any() or rerated.any():
            notes.append(
                f"site.whole_slots rounded {rounded.sum():,} requests up to whole slots and "
                f"changed {rerated.sum():,} rates to {site.max_kw:g} kW."
            )
    # Such a stay shows only that its charger was faster, not by how much, so the user decides.
    mean_kw = wanted_kwh[unrated] / hours[unrated]
    faster = mean_kw > 1.05 * site.max_kw
    own_rates = None
    if unread_power_column and faster.any() and not site.whole_slots:
        own_rates = f"give --power-column {shlex.quote(unread_power_column)}"
    if too_long.any():
        share = cut_kwh.sum() / request_kwh.sum()
        text = (
            f"Cut {cut_kwh.sum():,.1f} kWh ({share:.1%}) from {too_long.sum():,} requests that "
            "their stays cannot hold."
        )
        if share > _NOTABLE_CUT and own_rates:
            text = warning(f"{text} They charged faster than {site.max_kw:g} kW, so {own_rates}.")
        elif share > _NOTABLE_CUT:
            own_kw = np.where(site.whole_slots, np.nan, logged_kw)
            text = warning(f"{text} {_cure(wanted_kwh, own_kw, arrival_us, departure_us, site)}")
        notes.append(text)
    if faster.any():
        notes.append(
            f"Stays with no rate charge at site.max_kw = {site.max_kw:g}, but {faster.sum():,} "
            f"averaged more (half of them over {np.median(mean_kw[faster]):.1f} kW); "
            f"{own_rates or 'raise it'} if the chargers are faster."
        )
    requests = Requests(np.where(too_long, slots * slot_kwh, energy_kwh), max_kw, cut_kwh, notes)
    taper = site.taper(max_kw, *tails)
    return requests if taper is None else _within_the_taper(requests, taper, slots, site)


def _within_the_taper(requests: Requests, taper: Taper, slots: np.ndarray, site: Site) -> Requests:
    """Cut what a stay could hold only if its vehicle did not slow down."""
    lost_kwh = (requests.energy_kwh - taper.reach(slots)).clip(min=0)
    count, notes = int((lost_kwh > _TOLERANCE_SLOTS * taper.rate).sum()), requests.notes
    if count:
        total_kwh = lost_kwh.sum() * site.efficiency
        notes = [
            *notes,
            f"Cut {total_kwh:,.1f} kWh from {count:,} requests for their taper: the vehicles "
            "charge more slowly when they are nearly full, so their stays are too short.",
        ]
    cut_kwh = requests.cut_kwh + lost_kwh * site.efficiency
    return Requests(requests.energy_kwh - lost_kwh, requests.max_kw, cut_kwh, notes)


def _cure(
    wanted_kwh: np.ndarray,
    own_kw: np.ndarray,
    arrival_us: np.ndarray,
    departure_us: np.ndarray,
    site: Site,
) -> str:
    """Say why so much energy is cut, and which flags would cut less."""

    def cut(rate_kw: float, minutes: int | None) -> float:
        hours = (departure_us - arrival_us) / HOUR_US
        if minutes:
            hours = whole_slots(arrival_us, departure_us, minutes) * minutes / 60
        held_kwh = np.where(np.isnan(own_kw), rate_kw, own_kw) * hours
        return float(np.maximum(wanted_kwh - held_kwh, 0).sum() / wanted_kwh.sum())

    # The rate is judged on the stays as logged, so that a high one does not hide the rounding.
    rates_kw = [site.max_kw, *(rate for rate in _USUAL_RATES_KW if rate > site.max_kw)]
    enough = cut(rates_kw[-1], None) + _SLIGHT_CUT
    rate_kw = next(rate for rate in rates_kw if cut(rate, None) <= enough)
    lengths = [site.slot_minutes, *(m for m in _USUAL_SLOT_MINUTES if m < site.slot_minutes)]
    minutes = next((m for m in lengths if cut(rate_kw, m) <= _NOTABLE_CUT), None)
    if minutes is None:
        return (
            "Even at any length of slot, their own top rates or their lengths are too low for "
            "their energy. Check --power-column, --energy-unit and --departure-column."
        )
    causes, flags = [], []
    if rate_kw != site.max_kw:
        causes.append(f"they charged faster than {site.max_kw:g} kW")
        flags.append(f"--max-kw {rate_kw:g}")
    if minutes != site.slot_minutes:
        causes.append(f"they are short, and only whole slots of {site.slot_minutes} minutes count")
        flags.append(f"--slot-minutes {minutes}")
    return (
        f"The cause is that {', and '.join(causes)}. With {' '.join(flags)}, "
        f"{cut(rate_kw, minutes):.1%} is cut."
    )
