"""What earlier days say about the arrivals still to come, and about this month's peak."""

from dataclasses import replace
from functools import cache

import numpy as np

from evcs_torch.baselines._foresight._history import lent_days, local_dates
from evcs_torch.baselines._foresight._view import arriving
from evcs_torch.baselines._optimum import cheapest_peak_kw
from evcs_torch.data._timeline import Timeline

SAMPLE_DAYS = 2
PEAK_DAYS = 14


class Outlook:
    """Looks back on whole days that are over: the timeline's own, and those of the history."""

    def __init__(self, timeline: Timeline, history: Timeline | None = None) -> None:
        self._timeline, self._dates = timeline, local_dates(timeline)
        self._lent: list[tuple[Timeline, int]] = []
        self._lent_dates = np.zeros(0, np.int64)
        if history is not None:
            days = np.flatnonzero(lent_days(timeline, history))
            self._lent = [(history, int(day)) for day in days]
            self._lent_dates = local_dates(history)[days]
        self._expected = cache(self._expected_from)
        self._peak_kw = cache(self._peak_kw_before)

    def arrivals(self, slot: int, within: int) -> np.ndarray:
        """(4, vehicles) stand-ins for those who arrive after `slot` and before `slot + within`.

        The rows are arrival and departure in slots from now, the need and the kWh a slot.
        """
        day = self._timeline.day_of_slot[slot]
        now = slot - self._timeline.day_start[day]
        from_now = self._expected(day) - np.array([[now], [now], [0], [0]])
        return arriving(from_now, within, within + self._timeline.site.slots_per_day // 2)

    def peak_kw(self, slot: int) -> float:
        """The monthly peak that would have paid best in recent days; 0 before there are any."""
        timeline = self._timeline
        day = timeline.day_of_slot[max(slot - timeline.site.price_delay_slots, 0)]
        seen = len(self._lent) + int(timeline.used[:day].sum())
        if seen >= 2 * PEAK_DAYS:  # each estimate is a linear programme, so they are kept a while
            day -= day % PEAK_DAYS
        return self._peak_kw(day)

    def _days_before(self, day: int) -> tuple[list[tuple[Timeline, int]], np.ndarray]:
        """Each day to learn from with its date, the latest last."""
        own = np.flatnonzero(self._timeline.used[:day])
        days = self._lent + [(self._timeline, int(earlier)) for earlier in own]
        return days, np.r_[self._lent_dates, self._dates[own]]

    def _expected_from(self, day: int) -> np.ndarray:
        """The arrivals of `day` and the next, as an average of the latest days like them."""
        days, dates = self._days_before(day)
        site, parts = self._timeline.site, [np.zeros((4, 0))]
        for ahead in (0, 1):
            alike = np.flatnonzero((dates - self._dates[day] - ahead) % 7 == 0)
            sample = (alike if len(alike) else np.arange(len(days)))[-SAMPLE_DAYS:]
            for source, earlier in (days[index] for index in sample):
                span = source.day_start[earlier : earlier + 2]
                stays = source.stays.take(np.arange(*np.searchsorted(source.stays.arrival, span)))
                shift, share = ahead * site.slots_per_day - span[0], 1 / len(sample)
                slots = [stays.arrival + shift, stays.departure + shift]
                kwh = [stays.energy_kwh * share, stays.max_kw * site.slot_hours * share]
                parts.append(np.stack(slots + kwh))
        expected = np.concatenate(parts, axis=1)
        return expected[:, np.argsort(expected[0], kind="stable")]

    def _peak_kw_before(self, day: int) -> float:
        days = self._days_before(day)[0][-PEAK_DAYS:]
        if not days:
            return 0.0
        own = [earlier for source, earlier in days if source is self._timeline]
        source = self._timeline if 2 * len(own) >= len(days) else days[0][0]
        chosen = [earlier for other, earlier in days if other is source]
        site = self._timeline.site
        # These few days bear only their share of a month's charge.
        charge = site.demand_charge_per_kw * len(chosen) / 30
        recent = source.select(chosen[0], chosen[-1] + 1)
        site = site.model_copy(update={"demand_charge_per_kw": charge})
        return cheapest_peak_kw(replace(recent, site=site))
