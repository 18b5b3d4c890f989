"""From a timeline to the simulator's tensors."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import torch

from evcs_torch._errors import InputError
from evcs_torch.data._align import MAX_STAY_KWH, MAX_STAY_SLOTS
from evcs_torch.data._drivers import UsualStays, as_told
from evcs_torch.data._requests import slots_needed
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.sim._device import constant
from evcs_torch.sim._parts import part_tables, with_part_rows, with_parts
from evcs_torch.sim._state import (
    NEED,
    RATE,
    REAL_ROWS,
    SLOTS_LEFT,
    UNITS_PER_KWH,
    Rules,
    SiteTables,
    World,
)
from evcs_torch.sim._units import MAX_SLOT_KWH, meter_energy, slot_energy

PORT_MULTIPLE = 16  # the CPU kernel works on this many vehicles at a time
_LOOK_AHEAD_DAYS = 7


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
    """The number of columns that holds so many vehicles."""
    return max(1, -(-vehicles_at_once // PORT_MULTIPLE)) * PORT_MULTIPLE


def slot_caps(site: Site, net_load_kw: np.ndarray) -> np.ndarray:
    """What the vehicles may take in slots with this load."""
    cap_kw = site.chargers_cap_kw(net_load_kw).clip(max=MAX_SLOT_KWH / site.slot_hours)
    quantum = int(slot_energy(site, site.max_kw)) if site.whole_slots else 1
    return slot_energy(site, cap_kw) // quantum * quantum


def highest_cap(site: Site) -> int:
    """The most that the vehicles may take in any slot."""
    return int(slot_caps(site, np.full(1, -np.inf))[0])


def site_rules(site: Site, longest_stay_slots: int) -> Rules:
    """The rules that follow from the site alone, and the longest stay that it is told of."""
    quantum = int(slot_energy(site, site.max_kw)) if site.whole_slots else 1
    cap = 0
    if site.is_capped:
        highest_kw = MAX_SLOT_KWH / site.slot_hours
        cap = (
            int(slot_energy(site, min(site.cap_kw or highest_kw, highest_kw))) // quantum * quantum
        )
        if cap == 0:
            raise InputError(f"A cap of {site.cap_kw:g} kW is too low to charge any vehicle.")
    least = -int(slot_energy(site, -site.min_kw))  # rounded up
    return Rules(
        cap=cap,
        future_cap=int(cap * (1 - site.headroom)),
        look_ahead_slots=max(1, min(longest_stay_slots, _LOOK_AHEAD_DAYS * site.slots_per_day)),
        enforce_floor=site.enforce_floor,
        quantum=quantum,
        kw_per_unit=1 / (UNITS_PER_KWH * site.slot_hours),
        future_share=1 - site.headroom,
        least=quantum if site.whole_slots and not site.pausing else least,
        pausing=site.pausing,
        exact=site.drivers == "exact",
    )


def build_world(
    timeline: Timeline,
    episodes: np.ndarray,
    price_per_mwh: np.ndarray,
    charge_share: np.ndarray,
    device: torch.device,
    usual: UsualStays | None = None,
    aim: np.ndarray | None = None,
    outlook: dict[str, np.ndarray] | None = None,
) -> tuple[World, Rules]:
    """Put a timeline on `device`, with the prices that rewards are to be counted in.

    Args:
        charge_share: (slots,) the part of a demand charge that an episode pays to raise its peak.
        usual: Selects the extended model, in which these replace missing statements.
        aim: In the extended model, the peak targets of `SiteTables.aim`.
        outlook: The fields of `SiteTables` by which a battery looks ahead.
    """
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
    if site.has_circuits or timeline.taper:
        rows = with_part_rows(rows, timeline.charger_column, timeline.taper)
    told = rows if usual is None else _told_rows(timeline, usual, rows)
    price = price_per_mwh / (1000 * UNITS_PER_KWH)
    price_sum = np.append(0, price.cumsum())
    arrays = (
        np.pad(told, ((0, 1), (0, 0))),
        np.searchsorted(stays.arrival, np.arange(slots + 2)),
        episodes.astype(np.int64),
        price,
        price_sum,
        split_in_two(price_sum),
        site.demand_charge_per_kw * charge_share / (UNITS_PER_KWH * site.slot_hours),
        np.diff(timeline.month_of_slot, prepend=-1, append=-1) != 0,
    )
    world = World._make([*_on(device, arrays), None])
    if usual is not None:
        tables = _site_arrays(timeline, rows, price, charge_share, aim)
        by_name = part_tables(site, timeline.base_kw, timeline.is_billed()) | (outlook or {})
        of_parts = {
            name: constant(_with_last_again(table), device) for name, table in by_name.items()
        }
        world = world._replace(site=SiteTables(*_on(device, tables), **of_parts))
    rules = site_rules(site, int(told[:, SLOTS_LEFT].max(initial=1)))
    return world, with_parts(rules, site, site.wiring.weights, bool(timeline.taper), device)


def on_floats(world: World, rules: Rules) -> tuple[World, Rules]:
    """The same site for a step with gradients, where an on-or-off charger may give a share."""
    world = world._replace(stays=world.stays.double())
    if world.site is not None:
        tables = world.site._asdict().items()
        floats = {name: each.double() for name, each in tables if _holds_amounts(each)}
        world = world._replace(site=world.site._replace(**floats))
    return world, rules._replace(quantum=1)


def _holds_amounts(table: torch.Tensor | None) -> bool:
    return table is not None and table.dtype in (torch.int32, torch.int64)


def split_in_two(values: np.ndarray) -> np.ndarray:
    """Two float32 rows that add up to `values`, since most GPUs are slow in float64."""
    rounded = values.astype(np.float32)
    return np.stack([rounded, (values - rounded).astype(np.float32)])


def _on(device: torch.device, arrays: Iterable[np.ndarray]) -> list[torch.Tensor]:
    return [constant(np.ascontiguousarray(array), device) for array in arrays]


def _told_rows(timeline: Timeline, usual: UsualStays, true_rows: np.ndarray) -> np.ndarray:
    told = np.pad(true_rows, ((0, 0), (0, max(REAL_ROWS - true_rows.shape[1], 0))))
    if timeline.site.drivers != "exact":
        slots, energy_kwh = as_told(timeline, usual)
        need = np.rint(energy_kwh * UNITS_PER_KWH).clip(1, MAX_STAY_KWH * UNITS_PER_KWH)
        if timeline.site.whole_slots:
            slot_kwh = timeline.site.max_kw * timeline.site.slot_hours
            need = slots_needed(need / UNITS_PER_KWH, slot_kwh) * told[:, RATE]
        # Laxities must stay within the range of a priority.
        told[:, NEED] = np.minimum(need, told[:, RATE] * float(MAX_STAY_SLOTS))
        told[:, SLOTS_LEFT] = slots
    return told


def _site_arrays(
    timeline: Timeline,
    true_rows: np.ndarray,
    price: np.ndarray,
    charge_share: np.ndarray,
    aim: np.ndarray | None,
) -> list[np.ndarray]:
    site, in_charge, month = timeline.site, timeline.in_charges, timeline.month_of_slot
    net_load = meter_energy(site, timeline.base_kw)
    watched = pd.DataFrame(net_load.clip(min=0)[:, None] * in_charge).groupby(month)
    base_peak = watched.shift(fill_value=0).groupby(month).cummax().to_numpy(np.int64)
    in_month = np.logical_or.reduceat(in_charge, timeline.month_start)[month]
    per_unit = np.array([each.top_per_kw for each in site.charges]) / (
        UNITS_PER_KWH * site.slot_hours
    )
    by_slot = (
        net_load,
        slot_caps(site, timeline.base_kw),
        price - site.export_price_per_mwh / (1000 * UNITS_PER_KWH),
        in_charge,
        in_charge * per_unit * charge_share[:, None],
        base_peak,
        in_month,
        np.zeros_like(base_peak) if aim is None else aim,
    )
    truth = np.pad(true_rows[:, [NEED, SLOTS_LEFT]], ((0, 1), (0, 0)))
    return [truth, *map(_with_last_again, by_slot)]


def _with_last_again(table: np.ndarray) -> np.ndarray:
    return np.concatenate([table, table[-1:]])
