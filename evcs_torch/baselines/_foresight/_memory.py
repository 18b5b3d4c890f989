"""What a planner in the extended model has seen: earlier days' load, and stays that are over."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from evcs_torch.baselines._foresight._history import lent_days
from evcs_torch.data._drivers import as_told, usual_stays
from evcs_torch.data._site import Site
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._trial import Column

NEIGHBOURS = 96
_LATEST_STAYS = 4000
_LEAST_STAYS = 20  # with fewer, drivers are believed
_UNLIKE = np.array([2.0, 1.5, 0.4])  # hours of arrival, hours told, and the log of the kWh told
_ALIKE_DAYS = 2


@dataclass
class Day:
    times: pd.DatetimeIndex
    net_load_kwh: np.ndarray
    stays: list[np.ndarray] = field(default_factory=list)  # with arrivals counted from midnight
    open_stays: int = 0

    @property
    def energy_kwh(self) -> float:
        return sum(row[Column.NEED] for row in self.stays)


class Errors:
    """How the latest stays turned out, against what the site was told of them."""

    def __init__(self, site: Site, log: np.ndarray | None = None) -> None:
        self._slot_hours = site.slot_hours
        self._log = np.asfortranarray(np.zeros((_LATEST_STAYS, 5)) if log is None else log)
        self._logged = 0 if log is None else len(log)

    @property
    def log(self) -> np.ndarray:
        """(stays, 5): three figures of likeness, the slots stayed longer, and the ratio of kWh."""
        return self._log[: self._logged]

    def add(self, row: np.ndarray) -> None:
        """Log a stay that is over, in place of the oldest if the log is full."""
        longer = row[Column.SLOTS] - row[Column.TOLD_SLOTS]
        ratio = row[Column.NEED] / row[Column.TOLD_NEED]
        likeness = self._likeness(*row[[Column.ARRIVAL, Column.TOLD_SLOTS, Column.TOLD_NEED]])
        self._log[self._logged % _LATEST_STAYS] = *likeness, longer, ratio
        self._logged += 1

    def guesses(self, arrival: float, slots: float, energy_kwh: float) -> np.ndarray:
        """(2, NEIGHBOURS): a new stay's slots and need, had it erred as those like it did."""
        if self._logged < _LEAST_STAYS:
            return np.repeat([[slots], [energy_kwh]], NEIGHBOURS, 1)
        log = self.log
        distance = np.abs(log.T[:3] - self._likeness(arrival, slots, energy_kwh)[:, None]).sum(0)
        count = min(NEIGHBOURS, max(_LEAST_STAYS - 1, len(log) // 4))
        late, ratio = log.T[3:, np.argpartition(distance, count)[np.arange(NEIGHBOURS) % count]]
        return np.array([np.maximum(slots + late, 1), energy_kwh * ratio])

    def _likeness(self, arrival: float, slots: float, energy_kwh: float) -> np.ndarray:
        hours = arrival * self._slot_hours, slots * self._slot_hours
        return np.array([*hours, np.log(energy_kwh)]) / _UNLIKE


class Memory:
    """It starts with the training days, and takes in each of the timeline's once it is over."""

    def __init__(self, timeline: Timeline, history: Timeline | None) -> None:
        self.days: list[Day] = []
        self.errors = Errors(timeline.site)
        if history is not None:
            lent = np.flatnonzero(lent_days(timeline, history))
            self.days, self.errors = past_days(history, lent)

    def recent(self, count: int) -> list[Day]:
        """The latest days, but for any whose vehicles are mostly still here."""
        whole = (day for day in reversed(self.days) if day.open_stays <= len(day.stays) / 10)
        return [day for day, _ in zip(whole, range(count), strict=False)][::-1]


def day_of(timeline: Timeline, number: int) -> Day:
    """A day of the timeline, with no stays yet."""
    slots = slice(*timeline.day_start[number : number + 2])
    return Day(timeline.times[slots], timeline.base_kw[slots] * timeline.site.slot_hours)


def past_days(history: Timeline, numbers: np.ndarray) -> tuple[list[Day], Errors]:
    """Those days with their stays, and how their drivers erred."""
    stays, told = history.stays, as_told(history, usual_stays(history))
    arrival_day = history.day_of_slot[stays.arrival]
    columns = stays.arrival - history.day_start[arrival_day], stays.departure - stays.arrival
    rows = np.stack([*columns, stays.energy_kwh, *told, stays.max_kw * history.site.slot_hours], 1)
    days, errors = [day_of(history, number) for number in numbers], Errors(history.site)
    for number, day in zip(numbers, days, strict=True):
        day.stays = list(rows[slice(*np.searchsorted(arrival_day, [number, number + 1]))])
        for row in day.stays:
            errors.add(row)
    return days, errors


def expected_arrivals(days: list[Day], weekday: int, day_slots: int) -> np.ndarray:
    """(4, vehicles): today's and tomorrow's, as an average of the latest days like them.

    The rows are the arrival and the departure in slots from midnight, the need and the rate.
    """
    parts = [np.zeros((4, 0))]
    for ahead in (0, 1):
        alike = [day for day in days if day.times[0].day_of_week == (weekday + ahead) % 7]
        sample = (alike or days)[-_ALIKE_DAYS:]
        for rows in (np.array(day.stays).T for day in sample if day.stays):
            arrival, rate = rows[Column.ARRIVAL] + ahead * day_slots, rows[Column.RATE]
            need = np.minimum(rows[Column.NEED], rate * rows[Column.SLOTS])
            shares = need / len(sample), rate / len(sample)
            parts.append(np.stack([arrival, arrival + rows[Column.SLOTS], *shares]))
    expected = np.concatenate(parts, axis=1)
    return expected[:, np.argsort(expected[0], kind="stable")]
