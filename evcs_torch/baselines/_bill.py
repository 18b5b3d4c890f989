"""What a schedule costs, in float64."""

from typing import NamedTuple

import numpy as np

from evcs_torch.data._schedule import Schedule
from evcs_torch.data._timeline import Timeline


class Bill(NamedTuple):
    energy_cost: float
    demand_cost: float
    unmet_kwh: float  # missing from the batteries
    peak_kw: float
    power_kw: np.ndarray  # (slots,)
    day_cost: np.ndarray  # (days,) the energy cost of each day's arrivals

    @property
    def cost(self) -> float:
        return self.energy_cost + self.demand_cost


def bill(timeline: Timeline, schedule: Schedule) -> Bill:
    """Bill every stay once, and the peak of every calendar month."""
    site, stays = timeline.site, timeline.stays
    cost = schedule.energy_kwh * timeline.price[schedule.slot] / 1000
    arrival_day = timeline.day_of_slot[stays.arrival[schedule.stay]]
    energy_kwh = np.bincount(schedule.slot, schedule.energy_kwh, len(timeline.times))
    power_kw = energy_kwh / site.slot_hours
    month_start = np.flatnonzero(np.diff(timeline.month_of_slot, prepend=-1))
    short_kwh = stays.energy_kwh - np.bincount(schedule.stay, schedule.energy_kwh, len(stays.id))
    return Bill(
        energy_cost=float(cost.sum()),
        demand_cost=site.demand_charge_per_kw * np.maximum.reduceat(power_kw, month_start).sum(),
        # Under a watt-hour is rounding, in the simulator's integers or in the solver.
        unmet_kwh=float(short_kwh[short_kwh > 1e-3].sum() * site.efficiency),
        peak_kw=float(power_kw.max()),
        power_kw=power_kw,
        day_cost=np.bincount(arrival_day, cost, len(timeline.used)),
    )
