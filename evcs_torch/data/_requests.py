"""What a site can do for each arrival: find it a port, and fit its request into its stay."""

import heapq
from typing import NamedTuple

import numpy as np

from evcs_torch.data._site import Site

# Float error, which must not cost a slot: 4.95 kWh at 6.6 kW is 3.0000000000000004 of them.
_TOLERANCE_SLOTS = 1e-9


class Requests(NamedTuple):
    energy_kwh: np.ndarray  # to buy from the grid
    max_kw: np.ndarray
    cut_kwh: np.ndarray  # missing from the battery
    notes: list[str]


def slots_needed(energy_kwh: np.ndarray, slot_kwh: np.ndarray | float) -> np.ndarray:
    return np.maximum(np.ceil(energy_kwh / slot_kwh - _TOLERANCE_SLOTS), 1)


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
    request_kwh: np.ndarray, logged_kw: np.ndarray, slots: np.ndarray, hours: np.ndarray, site: Site
) -> Requests:
    """Cut each request to what its whole `slots` can hold; `hours` is the stay before rounding."""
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
    if too_long.any():
        notes.append(
            f"Cut {cut_kwh.sum():,.1f} kWh ({cut_kwh.sum() / request_kwh.sum():.1%}) from "
            f"{too_long.sum():,} requests that their stays cannot hold."
        )
    # Such a stay shows only that its charger was faster, not by how much, so the user decides.
    mean_kw = wanted_kwh[unrated] / hours[unrated]
    faster = mean_kw > 1.05 * site.max_kw
    if faster.any():
        notes.append(
            f"Stays with no rate charge at site.max_kw = {site.max_kw:g}, but {faster.sum():,} "
            f"averaged more (half of them over {np.median(mean_kw[faster]):.1f} kW); raise it "
            "if the chargers are faster."
        )
    return Requests(np.where(too_long, slots * slot_kwh, energy_kwh), max_kw, cut_kwh, notes)
