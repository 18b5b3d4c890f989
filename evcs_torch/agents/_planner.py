"""The `planner` baseline: plan every waiting vehicle on a forecast, act for one slot, repeat."""

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.agents._fill import fill_slots
from evcs_torch.agents._forecast import Forecast
from evcs_torch.agents._optimum import slot_cap_kwh
from evcs_torch.agents._outlook import Outlook
from evcs_torch.data._timeline import Timeline

ROUNDING_KWH = 1e-6
PEAK_MARGIN = 1.0


class Planner:
    """Receding-horizon scheduling. `history` holds training days to learn prices and arrivals from.

    A plan depends only on its arguments and on what is known in its slot, so slots may be planned
    in any order.
    """

    def __init__(self, timeline: Timeline, history: Timeline | None = None) -> None:
        site = self._site = timeline.site
        if history is not None and history.site.slot_minutes != site.slot_minutes:
            raise InputError(
                f"The planner's history has slots of {history.site.slot_minutes} minutes, "
                f"but the station has slots of {site.slot_minutes}."
            )
        self._cap_kwh = slot_cap_kwh(site)
        self._forecast = Forecast(timeline, history)
        self._outlook = Outlook(timeline, history)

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
        return self._on_or_off(energy_kwh, slot_kwh) if self._site.whole_slots else energy_kwh

    def _plan_together(
        self,
        slot: int,
        need_kwh: np.ndarray,
        slot_kwh: np.ndarray,
        slots_left: np.ndarray,
        peak_kw: float,
    ) -> np.ndarray:
        """Share a limited connection between these vehicles, in order, and those expected."""
        site, waiting, longest = self._site, len(need_kwh), int(slots_left.max())
        arrival, departure, expected_kwh, rate_kwh = self._outlook.arrivals(slot, longest)
        # An expected stay that runs far past every real one brings only its share before that.
        end = np.minimum(departure, longest + site.slots_per_day // 2)
        expected_kwh = expected_kwh * (end - arrival) / (departure - arrival)
        first = np.concatenate([np.zeros(waiting), arrival]).astype(np.int64)
        end = np.concatenate([slots_left, end]).astype(np.int64)
        needs_kwh = np.concatenate([need_kwh, expected_kwh])
        rates_kwh = np.concatenate([slot_kwh, rate_kwh])
        order = np.argsort(self._forecast.prices(slot, int(end.max())), kind="stable")

        limit_kwh = self._cap_kwh
        if site.demand_charge_per_kw:
            aim_kw = max(peak_kw, PEAK_MARGIN * self._outlook.peak_kw(slot))
            limit_kwh = min(limit_kwh, aim_kw * site.slot_hours)
        while True:
            plan = fill_slots(order, limit_kwh, first, end, needs_kwh, rates_kwh)
            short_kwh = needs_kwh.sum() - plan.sum()
            if short_kwh < ROUNDING_KWH:
                return plan[0, :waiting]
            if limit_kwh >= self._cap_kwh:
                wanted_kwh = np.minimum(need_kwh, slot_kwh)
                return np.clip(limit_kwh - (np.cumsum(wanted_kwh) - wanted_kwh), 0, wanted_kwh)
            # Only the full slots can take the shortfall, so the peak must rise by at least this.
            full = np.count_nonzero(plan.sum(axis=1) > limit_kwh - ROUNDING_KWH)
            limit_kwh = min(limit_kwh + short_kwh / max(full, 1), self._cap_kwh)

    @staticmethod
    def _on_or_off(energy_kwh: np.ndarray, slot_kwh: np.ndarray) -> np.ndarray:
        """Round a plan to whole vehicles, keeping those with the largest share of their rate."""
        share = energy_kwh / slot_kwh
        rank = np.argsort(np.argsort(-share, kind="stable"))
        return np.where(rank < round(share.sum()), slot_kwh, 0.0)
