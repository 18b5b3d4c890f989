"""What a planner at a real site has seen: earlier days' load, and stays that are over."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from evcs_torch.baselines._planner._history import lent_days
from evcs_torch.data._drivers import as_told, usual_stays
from evcs_torch.data._timeline import Timeline

# The columns of a stay, which are those of a `Trial`. Energies are kWh.
ARRIVAL, SLOTS, NEED, TOLD_SLOTS, TOLD_NEED, RATE = range(6)
NEIGHBOURS = 96
_LATEST_STAYS = 4000
_LEAST_STAYS = 20  # with fewer, drivers are believed
_UNLIKE = np.array(
    [2.0, 1.5, 0.4]
)  # hours of arrival, hours told, and the logarithm of the kWh told


@dataclass
class Day:
    times: pd.DatetimeIndex
    net_load_kwh: np.ndarray
    stays: list[np.ndarray] = field(default_factory=list)  # with arrivals counted from midnight
    open_stays: int = 0


class Memory:
    """It starts with the training days, and takes in each of the timeline's once it is over."""

    def __init__(self, timeline: Timeline, history: Timeline | None) -> None:
        self._slot_hours = timeline.site.slot_hours
        self.days: list[Day] = []
        self._log, self._logged = np.zeros((_LATEST_STAYS, 5)), 0
        if history is None:
            return
        stays, told = history.stays, as_told(history, usual_stays(history))
        arrival_day = history.day_of_slot[stays.arrival]
        columns = stays.arrival - history.day_start[arrival_day], stays.departure - stays.arrival
        rows = np.stack([*columns, stays.energy_kwh, *told, stays.max_kw * self._slot_hours], 1)
        for number in np.flatnonzero(lent_days(timeline, history)).tolist():
            day = day_of(history, number)
            self.days.append(day)
            for row in rows[slice(*np.searchsorted(arrival_day, [number, number + 1]))]:
                self.add_stay(day, row)

    def add_stay(self, day: Day, row: np.ndarray) -> None:
        day.stays.append(row)
        errors = row[SLOTS] - row[TOLD_SLOTS], row[NEED] / row[TOLD_NEED]
        self._log[self._logged % _LATEST_STAYS] = *self._likeness(row), *errors
        self._logged += 1

    def guesses(self, row: np.ndarray) -> np.ndarray:
        """(2, NEIGHBOURS): a new stay's slots and need, had it erred as those like it did."""
        told = row[[TOLD_SLOTS, TOLD_NEED]]
        if self._logged < _LEAST_STAYS:
            return np.repeat(told[:, None], NEIGHBOURS, 1)
        log = self._log[: self._logged]
        distance = np.abs(log[:, :3] - self._likeness(row)) @ np.ones(3)
        count = min(NEIGHBOURS, max(_LEAST_STAYS - 1, len(log) // 4))
        late, ratio = log[np.resize(np.argpartition(distance, count)[:count], NEIGHBOURS), 3:].T
        return np.stack([(told[0] + late).clip(min=1), told[1] * ratio])

    def recent(self, count: int) -> list[Day]:
        """The latest days, but for any whose vehicles are mostly still here."""
        whole = (day for day in reversed(self.days) if day.open_stays <= len(day.stays) / 10)
        return [day for day, _ in zip(whole, range(count), strict=False)][::-1]

    def _likeness(self, row: np.ndarray) -> np.ndarray:
        hours = row[[ARRIVAL, TOLD_SLOTS]] * self._slot_hours
        return np.array([*hours, np.log(row[TOLD_NEED])]) / _UNLIKE


def day_of(timeline: Timeline, number: int) -> Day:
    slots = slice(*timeline.day_start[number : number + 2])
    return Day(timeline.times[slots], timeline.base_kw[slots] * timeline.site.slot_hours)
