"""Evaluating a schedule against charging on arrival and against perfect foresight."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from evcs_torch._output import atomic, inert
from evcs_torch._protect import protect
from evcs_torch.baselines._bill import Bill, bill, monthly
from evcs_torch.baselines._constant import at_once
from evcs_torch.baselines._optimum import immediate_schedule, optimal_schedule
from evcs_torch.baselines._promise import broken_promise
from evcs_torch.data._schedule import Schedule
from evcs_torch.data._site_bill import dearest_kwh, penalty_per_kwh
from evcs_torch.data._timeline import Timeline

BATTERY_ID = "battery"
INEXACT_OPTIMUM = (
    "The tariff has tiers that the optimum can only approximate. Its cost is that of the best "
    "schedule found, and so only an upper bound on the cost with perfect foresight."
)
_LEAST_SAVING = 1e-6  # of the immediate bill; with less to gain, a share of it is only rounding


@dataclass(frozen=True)
class Evaluation:
    """The figures that say what a policy cost on the days that were evaluated.

    Costs are in the currency of the prices. [The model](model.md#evaluation) gives the formulas of
    the two shares.

    Attributes:
        net_captured: The captured share, which is the score of the manual. It is 0 for charging on
            arrival and 1 for the optimum, by net costs. It is `None` if the optimum saves nothing.
        net_cost: The `cost`, plus `unmet_penalty_per_kwh` for each kWh of `unmet_kwh`.
        optimal_net_cost: The least net cost that is possible with perfect foresight.
        short_share: The share of drivers who got less than 90% of their energy.
        cost: What the vehicles and any battery add to the site's bill.
        immediate_cost: The cost of charging on arrival, with no limits and an idle battery.
        optimal_cost: The cost of the optimum, which has perfect foresight.
        captured: The same share as `net_captured`, but with no penalty on unmet energy. It is
            `None` if the optimum saves nothing.
        unmet_kwh: The part of `requested_kwh` that the policy did not deliver, in kWh.
        peak_kw: The highest total power of the vehicles, in kW.
        demand_cost: The part of `cost` that comes from demand charges.
        requested_kwh: The energy that the drivers wanted, in kWh.
        optimal_unmet_kwh: The energy that even the optimum did not deliver, in kWh. The site's
            limits prevented it or, in the extended model, it would have cost more than its penalty.
        cut_kwh: The energy that was requested beyond what the stays could hold, in kWh. It is not
            part of `requested_kwh`.
        turned_away: The number of vehicles that found no free port.
        turned_away_kwh: The energy that those vehicles wanted, in kWh.
        pauses_per_stay: How often a vehicle stopped charging and later started again, on average.
        unmet_penalty_per_kwh: The cost that `net_cost` counts for each kWh of unmet energy. If the
            site sets no penalty, it is 1% above the most that a kWh could cost on these days.
        building_cost: The site's bill without the vehicles.
        days: The number of days that were evaluated.
        worst_day: The day whose arrivals cost the most beyond charging on arrival, as YYYY-MM-DD.
        worst_day_extra_cost: How much more that day cost than charging on arrival.
        generated: Whether any of the data of these days is generated.
        notes: The remarks and warnings about the data and the result, as sentences.
        reference_net_cost: The net cost at which `net_captured` is 0. It is `immediate_cost`,
            unless the site's limits make even the optimum dearer than that. Then it is the net cost
            of charging on arrival within those limits.
        battery_saving: How much more the same charging would cost with
            [the site's battery](parts.md#the-battery) idle.
        charging_saving: The rest of the saving. With `battery_saving`, it adds up to
            `reference_net_cost` less `net_cost`.
    """

    net_captured: float | None
    net_cost: float
    optimal_net_cost: float
    short_share: float
    cost: float
    immediate_cost: float
    optimal_cost: float
    captured: float | None
    unmet_kwh: float
    peak_kw: float
    demand_cost: float
    requested_kwh: float
    optimal_unmet_kwh: float
    cut_kwh: float
    turned_away: int
    turned_away_kwh: float
    pauses_per_stay: float
    unmet_penalty_per_kwh: float
    building_cost: float
    days: int
    worst_day: str
    worst_day_extra_cost: float
    generated: bool
    notes: tuple[str, ...]
    reference_net_cost: float
    battery_saving: float
    charging_saving: float
    _timeline: Timeline = field(repr=False, compare=False)
    _schedule: Schedule = field(repr=False, compare=False)
    _inputs: tuple[str, ...] = field(default=(), repr=False, compare=False)  # beyond the timeline's

    def figures(self) -> dict[str, Any]:
        """Return all the attributes as a dict that can be written as JSON."""
        return {each.name: getattr(self, each.name) for each in fields(self) if each.repr}

    def schedule(self) -> pd.DataFrame:
        """Return a table with a row for each vehicle in each slot in which it charges.

        Its columns are the slot's `time`, the stay's `id`, and the power in `kw`. The site's
        battery has the id `battery`, and a negative power while it discharges.
        """
        timeline, (slot, stay, energy_kwh, battery_kwh) = self._timeline, self._schedule[:4]
        ids = timeline.stays.id
        if battery_kwh is not None:
            at_work = np.flatnonzero(battery_kwh)
            slot, stay = np.append(slot, at_work), np.append(stay, np.full(len(at_work), len(ids)))
            energy_kwh = np.append(energy_kwh, battery_kwh[at_work])
            ids = np.append(np.where(ids == BATTERY_ID, f"stay {BATTERY_ID}", ids), BATTERY_ID)
        order = np.lexsort((stay, slot))
        return pd.DataFrame(
            {
                "time": timeline.times[slot[order]],
                "id": ids[stay[order]],
                "kw": energy_kwh[order] / timeline.site.slot_hours,
            }
        )

    def monthly_bill(self) -> pd.DataFrame:
        """Return a table of the whole site's bill, with a row for each month.

        The costs are `energy`, `export`, any `wear` of the battery, `demand_1` and so on for each
        demand charge, and their `total`. `peak_1_kw` and so on are the peaks of those charges, in
        kW. A charge with a contracted kW or a ratchet also has the kW that is billed, as in
        `billed_1_kw`.
        """
        own = bill(self._timeline, self._schedule)
        return monthly(self._timeline, own.power_kw, own.battery_kw)

    def write_schedule(self, path: str | Path) -> None:
        """Write the table of `schedule()` as a CSV file.

        Args:
            path: The file to write.

        Raises:
            InputError: The file is one of the inputs, or a part of a run or a study.
        """
        protect(path, (*self._timeline.sources, *self._inputs))
        table = self.schedule()
        for column, as_text in (("time", pd.Timestamp.isoformat), ("id", inert)):
            codes, values = table[column].factorize()
            table[column] = np.array([as_text(value) for value in values], object)[codes]
        with atomic(path) as scratch:
            table.to_csv(scratch, index=False, float_format="%.10g")


class Judge:
    """Holds the reference bills of a calendar, for any number of schedules on it."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.immediate = bill(timeline, immediate_schedule(timeline))
        self.penalty_per_kwh = penalty_per_kwh(timeline)
        # In the basic model the optimum delivers all that it can, even where that does not pay.
        penalty = self.penalty_per_kwh if timeline.is_real else None
        self.optimal_schedule = optimal_schedule(timeline, penalty)
        self.optimal = self.net_optimal = bill(timeline, self.optimal_schedule)
        if not timeline.is_real and self.penalty_per_kwh < dearest_kwh(timeline):
            self.net_optimal = bill(timeline, optimal_schedule(timeline, self.penalty_per_kwh))
        self.reference = self.immediate
        can_fall_short = timeline.site.is_limited and len(timeline.stays.id)
        if can_fall_short and self.net_captured(self.net_optimal) is None:
            self.reference = bill(timeline, at_once(timeline))

    def net_cost(self, own: Bill) -> float:
        """The bill, with the penalty on its unmet energy."""
        return own.cost + self.penalty_per_kwh * own.unmet_kwh

    def captured(self, own: Bill) -> float | None:
        """The share of the attainable saving, by the bill alone."""
        return _share(self.immediate.cost, own.cost, self.optimal.cost)

    def net_captured(self, own: Bill) -> float | None:
        """The share of the attainable saving, by the net cost."""
        return _share(*map(self.net_cost, (self.reference, own, self.net_optimal)))

    def summary(self, own: Bill) -> dict[str, Any]:
        """The figures that a run keeps of each validation."""
        return {
            "net_captured": self.net_captured(own),
            "net_cost": self.net_cost(own),
            "short_share": own.short_share,
            "captured": self.captured(own),
            "cost": own.cost,
            "unmet_kwh": own.unmet_kwh,
        }

    def _reference_notes(self) -> list[str]:
        if self.reference is self.immediate or self.net_captured(self.net_optimal) is None:
            return []
        return [
            "With the site's limits, even the optimum costs more than charging on arrival "
            "without them. So the captured share is measured from charging on arrival within the "
            f"limits, whose net cost is {self.net_cost(self.reference):,.2f}."
        ]

    def _penalty_notes(self, own: Bill) -> list[str]:
        site = self.timeline.site
        if site.drivers == "exact" or site.unmet_penalty_per_kwh is not None or not own.unmet_kwh:
            return []
        return [
            f"Each kWh that is not delivered counts as a cost of {self.penalty_per_kwh:.3g}, "
            "which is more than any kWh could cost to deliver. Some drivers will always leave "
            "early, so set site.unmet_penalty_per_kwh to what a kWh is worth to you."
        ]

    def __call__(
        self, schedule: Schedule, notes: Iterable[str] = (), inputs: Iterable[str] = ()
    ) -> Evaluation:
        timeline, own = self.timeline, bill(self.timeline, schedule)
        extra = own.day_cost - self.immediate.day_cost
        reference_net_cost = self.net_cost(self.reference)
        notes = (*timeline.notes, *notes, *self._penalty_notes(own), *self._reference_notes())
        notes += (INEXACT_OPTIMUM,) * timeline.site.has_inexact_optimum
        worst = int(np.where(timeline.used, extra, -np.inf).argmax())
        broken = broken_promise(own.short_share, timeline.site.max_short_share, "these days")
        return Evaluation(
            **self.summary(own),
            optimal_net_cost=self.net_cost(self.net_optimal),
            immediate_cost=float(self.immediate.cost),
            optimal_cost=float(self.optimal.cost),
            peak_kw=own.peak_kw,
            demand_cost=float(own.demand_cost),
            requested_kwh=float(timeline.stays.energy_kwh.sum() * timeline.site.efficiency),
            optimal_unmet_kwh=self.optimal.unmet_kwh,
            cut_kwh=float(timeline.cut_kwh.sum()),
            turned_away=int(timeline.turned_away.sum()),
            turned_away_kwh=float(timeline.turned_away_kwh.sum()),
            pauses_per_stay=own.pauses_per_stay,
            unmet_penalty_per_kwh=self.penalty_per_kwh,
            building_cost=float(monthly(timeline, 0.0).total.sum()),
            days=int(timeline.used.sum()),
            worst_day=timeline.times[timeline.day_start[worst]].date().isoformat(),
            worst_day_extra_cost=float(extra[worst]),
            generated=timeline.generated,
            notes=(*notes, *broken),
            reference_net_cost=reference_net_cost,
            battery_saving=own.battery_saving,
            charging_saving=reference_net_cost - self.net_cost(own) - own.battery_saving,
            _timeline=timeline,
            _schedule=schedule,
            _inputs=tuple(inputs),
        )


def _share(start_cost: float, cost: float, least_cost: float) -> float | None:
    attainable = start_cost - least_cost
    if attainable <= _LEAST_SAVING * abs(start_cost):
        return None
    return float((start_cost - cost) / attainable)
