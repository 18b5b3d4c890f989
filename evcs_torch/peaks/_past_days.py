"""Fitting thresholds on a site's billed peaks, by trying them out on days that are over."""

from collections.abc import Callable
from functools import partial

import numpy as np

from evcs_torch.data._drivers import as_told, usual_stays
from evcs_torch.data._site_bill import lines, penalty_per_kwh
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._trial import NO_DOUBTS, NO_PACE, Lending, Trial, battery_of, descend

_SCAN_POINTS = 16
_LEAST_KW = 0.1
_TURNS = 3
_HOURS_FACTOR = 16.0  # the hours of lending are searched within this factor of the usual ones


class PastDays:
    """The used days of a calendar, billed as an evaluation bills them."""

    def __init__(self, history: Timeline) -> None:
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
            np.zeros(0),
        )
        unlimited = np.full(self._trial.in_charge.shape, np.inf)
        # Of charging at once; a connection that the building fills would make it 0.
        self.highest_kw = max(self._trial.play(unlimited)[0].max() / hours, _LEAST_KW)

    def net_cost(
        self,
        thresholds_kw: np.ndarray,
        doubts: np.ndarray = NO_DOUBTS,
        pace: np.ndarray = NO_PACE,
        lending: Lending | None = None,
    ) -> float:
        """The whole site's, with (slots, charges) thresholds. Without `lending`, a battery is idle.

        The rest is as for `Trial.play`.
        """
        trial = self._trial
        if lending:
            trial = trial._replace(battery=battery_of(self._history.site, lending))
        hours, power_kw = self._history.site.slot_hours, np.zeros(len(thresholds_kw))
        drawn_kwh, unmet_kwh, _ = trial.play(thresholds_kw[self._span] * hours, doubts, pace)
        power_kw[self._span] = drawn_kwh / hours
        whole = lines(self._history, power_kw)
        bill = whole.energy.sum() + whole.export.sum() + whole.demand.sum()
        return bill + self._penalty * unmet_kwh

    def unmet_kwh(self, limit_kw: np.ndarray) -> float:
        """Under a (slots,) limit on the net import, in place of any thresholds."""
        room_kwh = limit_kw[self._span] * self._history.site.slot_hours - self._trial.net_load
        limited = self._trial._replace(cap=np.minimum(self._trial.cap, room_kwh.clip(min=0)))
        return limited.play(np.full(limited.in_charge.shape, np.inf))[1]

    def best_margins_kw(self, cost: Callable[[np.ndarray], float]) -> np.ndarray:
        """(charges,) those for which `cost` is least.

        The cost is flat where they never bind, and bumpy where they are so low that deadlines
        set the peak. So the search starts from the best of a scan.
        """
        step_kw, tried = self.highest_kw / _SCAN_POINTS, self._trial.in_charge.sum(0) > 0
        scan = (np.full(len(tried), point * step_kw) for point in range(_SCAN_POINTS + 1))
        best_kw = descend(cost, min(scan, key=cost), step_kw)
        # A charge of another season was never tried, and takes the lowest of those that were.
        return np.where(tried, best_kw, best_kw[tried].min(initial=best_kw.max()))

    def best_with_battery(self, cost: Callable[..., float]) -> tuple[np.ndarray, Lending | None]:
        """The margins and any battery's lending for which `cost(margins_kw, lending)` is least."""
        if not self._history.site.battery:
            return self.best_margins_kw(partial(cost, lending=None)), None
        lending = Lending()
        for _ in range(_TURNS):
            margins_kw = self.best_margins_kw(partial(cost, lending=lending))
            lending = _best_lending(partial(cost, margins_kw))
        return margins_kw, lending


def _best_lending(cost: Callable[[Lending], float]) -> Lending:
    def moved(by: np.ndarray) -> Lending:
        usual = Lending()
        share = np.clip(usual.reserve_share + by[0], 0, 1)
        hours, lasting = (usual.hours, usual.lasting_hours) * _HOURS_FACTOR ** by[1:].clip(-1, 1)
        return Lending(reserve_share=share, hours=hours, lasting_hours=lasting)

    return moved(descend(lambda by: cost(moved(by)), np.zeros(3), 1 / 4))
