"""Fitting thresholds on a site's billed peaks, by trying them out on days that are over."""

from collections.abc import Callable

import numpy as np

from evcs_torch.data._drivers import as_told, usual_stays
from evcs_torch.data._forecast._load import Outlook
from evcs_torch.data._site_bill import lines, penalty_per_kwh, wear_cost
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._trial import NO_DOUBTS, NO_PACE, Trial, TrialBattery, descend
from evcs_torch.sim._state import Spending

_SCAN_POINTS = 16
_LEAST_KW = 0.1


class PastDays:
    """The used days of a calendar, with their cost worked out as in an evaluation."""

    def __init__(self, history: Timeline, outlook: Outlook | None = None) -> None:
        """A battery that looks ahead needs the `outlook` of every slot."""
        site, stays, hours = history.site, history.stays, history.site.slot_hours
        days = np.flatnonzero(history.used)
        first, end = history.day_start[days[0]], history.day_start[days[-1] + 1]
        self._span = span = slice(first, max(end, stays.departure.max()))
        self._history, self._penalty = history, penalty_per_kwh(history) * site.efficiency
        told = as_told(history, usual_stays(history))
        columns = stays.arrival - first, stays.departure - stays.arrival, stays.energy_kwh, *told
        base_kw, month = history.base_kw[span], history.month_of_slot[span]
        self._trial = Trial(
            np.stack([*columns, stays.max_kw * hours], 1),
            base_kw * hours,
            site.chargers_cap_kw(base_kw) * hours,
            history.in_charges[span],
            month - month[0],
            site.enforce_floor,
            site.drivers == "exact",
        )
        if outlook:
            self._trial = self._trial._replace(
                coming_load=outlook.load_kw[span] * hours, coming_in_charge=outlook.in_charge[span]
            )
        unlimited = np.full(self._trial.in_charge.shape, np.inf)
        # The peak of charging at once. It would be 0 if the building filled the connection.
        self.highest_kw = max(self._trial.play(unlimited).drawn.max() / hours, _LEAST_KW)

    def net_cost(
        self,
        thresholds_kw: np.ndarray,
        doubts: np.ndarray = NO_DOUBTS,
        pace: np.ndarray = NO_PACE,
        spending: Spending | None = None,
    ) -> float:
        """Return the whole site's net cost under (slots, charges) thresholds.

        Without `spending`, a battery is idle. The rest is as for `Trial.play`.
        """
        trial = self._trial
        if spending:
            trial = trial._replace(battery=TrialBattery.of(self._history.site, spending))
        hours, power_kw = self._history.site.slot_hours, np.zeros(len(thresholds_kw))
        thresholds_kw = self._history.site.at_least_free(thresholds_kw)
        played = trial.play(thresholds_kw[self._span] * hours, doubts, pace)
        power_kw[self._span] = played.drawn / hours
        whole = lines(self._history, power_kw)
        bill = whole.energy.sum() + whole.export.sum() + whole.tiers.sum() + whole.demand.sum()
        wear = wear_cost(self._history, played.battery / hours).sum()
        return bill + wear + self._penalty * played.unmet

    def unmet_kwh(self, limit_kw: np.ndarray) -> float:
        """Return the unmet energy under a (slots,) limit on the net import, with no thresholds."""
        room_kwh = limit_kw[self._span] * self._history.site.slot_hours - self._trial.net_load
        limited = self._trial._replace(cap=np.minimum(self._trial.cap, room_kwh.clip(min=0)))
        return limited.play(np.full(limited.in_charge.shape, np.inf)).unmet

    def best_margins_kw(
        self,
        cost: Callable[[np.ndarray], float],
        group: np.ndarray | None = None,
        highest_kw: float | None = None,
    ) -> np.ndarray:
        """The margins for which `cost` is least: one for each charge, or for each `group` of them.

        The cost is flat where they never bind, and bumpy where they are so low that deadlines
        set the peak. So the search starts from the best of a scan up to `highest_kw`.
        """
        step_kw = (highest_kw or self.highest_kw) / _SCAN_POINTS
        tried = self._trial.in_charge.sum(0) > 0
        if group is not None:
            tried = np.bincount(group, tried) > 0
        scan = (np.full(len(tried), point * step_kw) for point in range(_SCAN_POINTS + 1))
        best_kw = descend(cost, min(scan, key=cost), step_kw)
        # A charge of another season was never tried, and takes the lowest of those that were.
        return np.where(tried, best_kw, best_kw[tried].min(initial=best_kw.max()))
