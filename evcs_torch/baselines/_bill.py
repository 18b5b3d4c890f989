"""What a schedule costs, in float64. Every bill that is reported comes from here."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site_bill import NOTABLY_SHORT, lines, wear_cost
from evcs_torch.data._tiered import demand_terms
from evcs_torch.data._timeline import Timeline

_ROUNDING_KWH = 1e-3  # under a watt-hour is rounding, in the simulator's integers or in the solver


class Bill(NamedTuple):
    """What the vehicles and any battery add to the site's bill, and what the drivers got."""

    energy_cost: float  # with the exports that are given up, and a battery's wear
    month_demand_cost: np.ndarray  # (bills,)
    unmet_kwh: float  # missing from the batteries
    peak_kw: float  # of the vehicles
    power_kw: np.ndarray  # (slots,)
    day_cost: np.ndarray  # (days,) the energy cost of each day's arrivals, and of its battery
    day_unmet_kwh: np.ndarray  # (days,)
    short_share: float  # of the drivers, left more than a tenth short
    pauses_per_stay: float
    battery_kw: np.ndarray  # (slots,) positive while it charges
    battery_saving: float  # how much more the same charging would cost with the battery idle

    @property
    def demand_cost(self) -> float:
        return float(self.month_demand_cost.sum())

    @property
    def cost(self) -> float:
        return self.energy_cost + self.demand_cost


def bill(timeline: Timeline, schedule: Schedule) -> Bill:
    """Work out the cost of every stay, of any battery, and of the peaks of every month."""
    charging = _vehicles_bill(timeline, schedule)
    if schedule.battery_kwh is None:
        return charging
    battery_kw = schedule.battery_kwh / timeline.site.slot_hours
    idle, whole = (lines(timeline, charging.power_kw + kw) for kw in (0.0, battery_kw))
    slot_cost = (whole.energy - idle.energy) + (whole.export - idle.export)
    slot_cost += wear_cost(timeline, battery_kw)
    days = len(timeline.used)  # a night into a day that is not used goes to the day before
    used_day = np.maximum.accumulate(np.arange(days) * timeline.used)
    month_cost, tier_cost = (whole.demand - idle.demand).sum(1), whole.tiers - idle.tiers
    day_cost = np.bincount(used_day[timeline.day_of_slot], slot_cost, days)
    energy_cost = float(slot_cost.sum() + tier_cost.sum())
    return charging._replace(
        energy_cost=charging.energy_cost + energy_cost,
        month_demand_cost=charging.month_demand_cost + month_cost,
        day_cost=charging.day_cost + day_cost + over_the_days(timeline, tier_cost),
        battery_kw=battery_kw,
        battery_saving=0.0 - (energy_cost + float(month_cost.sum())),
    )


def _vehicles_bill(timeline: Timeline, schedule: Schedule) -> Bill:
    site, stays, days = timeline.site, timeline.stays, len(timeline.used)
    slot_kwh = np.bincount(schedule.slot, schedule.energy_kwh, len(timeline.times))
    power_kw = slot_kwh / site.slot_hours
    whole, alone = lines(timeline, power_kw), lines(timeline, 0.0)
    slot_cost = (whole.energy - alone.energy) + (whole.export - alone.export)
    # The vehicles of a slot share what it adds, by their energy.
    cost = slot_cost[schedule.slot] * (
        schedule.energy_kwh / slot_kwh[schedule.slot].clip(min=1e-30)
    )
    arrival_day = timeline.day_of_slot[stays.arrival]
    short_kwh, tier_cost = _missing_kwh(timeline, schedule), whole.tiers - alone.tiers
    day_cost = np.bincount(arrival_day[schedule.stay], cost, days)
    return Bill(
        energy_cost=float(slot_cost.sum() + tier_cost.sum()),
        month_demand_cost=(whole.demand - alone.demand).sum(1),
        unmet_kwh=float(short_kwh.sum() * site.efficiency),
        peak_kw=float(power_kw.max()),
        power_kw=power_kw,
        day_cost=day_cost + over_the_days(timeline, tier_cost),
        day_unmet_kwh=np.bincount(arrival_day, short_kwh * site.efficiency, days),
        short_share=int(is_short(timeline, schedule).sum()) / max(len(stays.id), 1),
        pauses_per_stay=_pauses(schedule) / max(len(stays.id), 1),
        battery_kw=np.zeros_like(power_kw),
        battery_saving=0.0,
    )


def over_the_days(timeline: Timeline, month_cost: np.ndarray) -> np.ndarray:
    """Spread each month's cost equally over its used days. The result has the shape (days,)."""
    bills, day_cost = timeline.bill_of_used_day, np.zeros(len(timeline.used))
    day_cost[timeline.used] = month_cost[bills] / np.bincount(bills)[bills]
    return day_cost


def is_short(timeline: Timeline, schedule: Schedule) -> np.ndarray:
    """(stays,) whether each is left more than a tenth short."""
    return _missing_kwh(timeline, schedule) > NOTABLY_SHORT * timeline.stays.energy_kwh


def _missing_kwh(timeline: Timeline, schedule: Schedule) -> np.ndarray:
    stays = timeline.stays
    kwh = stays.energy_kwh - np.bincount(schedule.stay, schedule.energy_kwh, len(stays.id))
    return np.where(kwh > _ROUNDING_KWH, kwh, 0)


def fullest_circuit(timeline: Timeline, schedule: Schedule) -> np.ndarray:
    """(slots,) the largest share of what it has left that the vehicles take of any circuit."""
    site, slots = timeline.site, len(timeline.times)
    weights = site.wiring.weights[:, timeline.charger_column[schedule.stay]]
    load_kwh = [np.bincount(schedule.slot, each * schedule.energy_kwh, slots) for each in weights]
    left_kwh = site.wiring.left_kw(timeline.base_kw).T * site.slot_hours
    shares = np.reshape(load_kwh, left_kwh.shape) / left_kwh.clip(min=_ROUNDING_KWH)
    return shares.max(0, initial=0)


def monthly(
    timeline: Timeline, charging_kw: np.ndarray | float, battery_kw: np.ndarray | float = 0.0
) -> pd.DataFrame:
    """The whole site's bill for the days that are used, and the demand charges of their months."""
    whole, starts = lines(timeline, charging_kw + battery_kw), timeline.bill_start
    is_billed = timeline.is_billed()
    money = {
        name: np.add.reduceat(getattr(whole, name) * is_billed, starts)
        for name in ("energy", "export")
    }
    money["energy"] += whole.tiers
    if timeline.site.battery:
        money["wear"] = np.add.reduceat(wear_cost(timeline, battery_kw * is_billed), starts)
    money |= {f"demand_{number}": each for number, each in enumerate(whole.demand.T, 1)}
    peak_kw = whole.peak_kw * timeline.once(demand_terms).in_season
    peaks = {f"peak_{number}_kw": each for number, each in enumerate(peak_kw.T, 1)}
    for place, charge in enumerate(timeline.site.charges):
        if charge.contracted_kw or charge.ratchet:
            peaks[f"billed_{place + 1}_kw"] = whole.billed_kw[:, place]
    months = pd.Index(timeline.times[starts].strftime("%Y-%m"), name="month")
    table = pd.DataFrame(money | {"total": sum(money.values())} | peaks, months)
    return table[np.logical_or.reduceat(is_billed, starts)]


def _pauses(schedule: Schedule) -> int:
    """The times that a vehicle stops charging, and later starts again."""
    order = np.lexsort((schedule.slot, schedule.stay))
    same_stay = np.diff(schedule.stay[order]) == 0
    return int((same_stay & (np.diff(schedule.slot[order]) > 1)).sum())
