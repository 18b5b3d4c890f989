"""The `planner` baseline: plan every waiting vehicle on a forecast, act for one slot, repeat."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._foresight._forecast import Forecast
from evcs_torch.baselines._foresight._view import CAP_SHARE
from evcs_torch.baselines._hand_tuned._fill import fill_slots
from evcs_torch.baselines._hand_tuned._outlook import Outlook
from evcs_torch.baselines._hand_tuned._sharing import ROUNDING_KWH, hand_out, on_or_off
from evcs_torch.data._timeline import Timeline
from evcs_torch.sim._state import NEED, RATE, SLOTS_LEFT, UNITS_PER_KWH, Rules, State

PEAK_MARGIN = 1.1  # without foresight, a month's peak ends above the best one in hindsight
# In place of `CAP_SHARE`, under a peak. One that is overstepped once is paid for all month, and it
# leaves less slack than a cap, so a plan keeps more of it free.
PEAK_SHARE = 0.75


class Fleet(NamedTuple):
    """Vehicles that can charge in `[first, end)`, in slots from now."""

    first: np.ndarray
    end: np.ndarray
    need_kwh: np.ndarray
    slot_kwh: np.ndarray


class Planner:
    """Receding-horizon scheduling. `history` holds training days to learn prices and arrivals from.

    A plan depends only on its arguments and on what is known in its slot, so slots may be planned
    in any order.
    """

    def __init__(self, timeline: Timeline, history: Timeline | None = None) -> None:
        site = self._site = timeline.site
        self._cap_kwh = float(site.chargers_cap_kw(np.zeros(1))[0]) * site.slot_hours
        self._forecast = Forecast(timeline, history)
        self._outlook = Outlook(timeline, history)

    def plans(self, state: State, rules: Rules) -> Iterator[np.ndarray]:
        """`plan` for each station of a batch."""
        vehicles, peaks_kw = state.vehicles.numpy(), (state.peak * rules.kw_per_unit).tolist()
        for env, (slot, count) in enumerate(
            zip(state.slot.tolist(), state.count.tolist(), strict=True)
        ):
            need_kwh, slot_kwh = vehicles[env, [NEED, RATE], :count] / UNITS_PER_KWH
            yield self.plan(
                slot, need_kwh, slot_kwh, vehicles[env, SLOTS_LEFT, :count], peaks_kw[env]
            )

    def plan(
        self,
        slot: int,
        need_kwh: np.ndarray,
        slot_kwh: np.ndarray,
        slots_left: np.ndarray,
        peak_kw: float,
    ) -> np.ndarray:
        """kWh for each waiting vehicle in this slot.

        `slot_kwh` is the most a vehicle can take in a slot, `slots_left` counts this slot, and
        `peak_kw` is the month's peak so far.
        """
        if not len(need_kwh):
            return np.zeros(0)
        slot, slots_left = int(slot), slots_left.astype(np.int64)
        if self._site.cap_kw is None and not self._site.demand_charge_per_kw:
            price = self._forecast.prices(slot, int(slots_left.max()))
            cheaper_slots = np.cumsum(price < price[0])[slots_left - 1]
            return np.clip(need_kwh - cheaper_slots * slot_kwh, 0, slot_kwh)
        # What no plan could deliver must not make every plan look infeasible.
        need_kwh = np.minimum(need_kwh, slots_left * slot_kwh)
        urgent = np.lexsort((-need_kwh, slots_left - need_kwh / slot_kwh))  # least laxity first
        energy_kwh = np.empty(len(urgent))
        energy_kwh[urgent] = self._plan_together(
            slot, need_kwh[urgent], slot_kwh[urgent], slots_left[urgent], peak_kw
        )
        return on_or_off(energy_kwh, slot_kwh) if self._site.whole_slots else energy_kwh

    def _plan_together(
        self,
        slot: int,
        need_kwh: np.ndarray,
        slot_kwh: np.ndarray,
        slots_left: np.ndarray,
        peak_kw: float,
    ) -> np.ndarray:
        """Share a limited connection between these vehicles, most urgent first, and later ones."""
        waiting = np.stack([np.zeros(len(need_kwh)), slots_left, need_kwh, slot_kwh])
        table = np.hstack([waiting, self._outlook.arrivals(slot, int(slots_left.max()))])
        fleet = Fleet(table[0].astype(np.int64), table[1].astype(np.int64), table[2], table[3])
        order = np.argsort(self._forecast.prices(slot, int(fleet.end.max())), kind="stable")

        limit_kwh, share = self._cap_kwh, CAP_SHARE
        if self._site.demand_charge_per_kw:
            aim_kw = max(peak_kw, PEAK_MARGIN * self._outlook.peak_kw(slot))
            if aim_kw * self._site.slot_hours < limit_kwh - ROUNDING_KWH:
                limit_kwh, share = aim_kw * self._site.slot_hours, PEAK_SHARE
        limits_kwh = np.full(len(order), share * limit_kwh)
        limits_kwh[0] = limit_kwh
        plan = fill_slots(order, limits_kwh, *fleet)
        if fleet.need_kwh.sum() - plan.sum() < ROUNDING_KWH:
            return plan[0, : len(need_kwh)]

        # There is no slack to trade on prices: draw all that is allowed, forced shares first.
        limit_kwh = self._raised(limit_kwh, order, fleet)
        forced_kwh = hand_out(limit_kwh, np.maximum(need_kwh - (slots_left - 1) * slot_kwh, 0))
        optional_kwh = np.minimum(need_kwh, slot_kwh) - forced_kwh
        return forced_kwh + hand_out(limit_kwh - forced_kwh.sum(), optional_kwh)

    def _raised(self, limit_kwh: float, order: np.ndarray, fleet: Fleet) -> float:
        """The least limit, from `limit_kwh` up to the cap, that serves the whole fleet."""
        while limit_kwh < self._cap_kwh:
            load_kwh = fill_slots(order, np.full(len(order), limit_kwh), *fleet).sum(axis=1)
            short_kwh = fleet.need_kwh.sum() - load_kwh.sum()
            if short_kwh < ROUNDING_KWH:
                break
            # Only the full slots can take the shortfall, so the peak must rise by at least this.
            full = np.count_nonzero(load_kwh > limit_kwh - ROUNDING_KWH)
            if not full:
                break
            limit_kwh = min(limit_kwh + short_kwh / full, self._cap_kwh)
        return limit_kwh
