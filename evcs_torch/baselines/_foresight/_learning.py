"""The forecasts of `planner` and `mpc` when evaluated by name. They improve day by day."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._foresight._aims import best_aims
from evcs_torch.baselines._foresight._forecast import Forecast
from evcs_torch.baselines._foresight._memory import (
    NEIGHBOURS,
    Day,
    Memory,
    day_of,
    expected_arrivals,
)
from evcs_torch.baselines._foresight._view import (
    HABITS_RISK_SHARE,
    RISK_SHARE,
    Parts,
    Plan,
    Prospect,
    Waiting,
    likely_need,
    nobody_waiting,
    parts_of,
    slots_to_foresee,
    worth_of_a_kwh,
)
from evcs_torch.data._drivers import as_told, expected_habits, usual_stays
from evcs_torch.data._forecast._load import LOAD_DAYS, expected_load
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._trial import Column
from evcs_torch.sim._state import DELIVERED, ELAPSED, RATE, STAY, UNITS_PER_KWH, Rules, State

AIM_DAYS = 21


class Seen(NamedTuple):
    """A stay that is not yet over."""

    day: Day
    row: np.ndarray  # as `Memory` keeps it, but for the truth
    guesses: np.ndarray


class LearningPlanner:
    """It learns as it goes, so it must be given one station, slot after slot.

    Of the timeline it reads the load up to the present slot, and a departure once that has come.
    """

    def __init__(
        self, timeline: Timeline, history: Timeline | None, plan: Plan, habits: bool = False
    ) -> None:
        self._timeline, self._site, self._plan = timeline, timeline.site, plan
        self._forecast, self._memory = Forecast(timeline, history), Memory(timeline, history)
        usual = usual_stays(history, habits)
        self._told = np.stack(as_told(timeline, usual), 1)
        self._habits = expected_habits(timeline, usual)
        self._waiting: dict[int, Seen] = {}
        self._leaving: dict[int, list[Seen]] = {}  # those that are full, by when they unplug
        self._day_number, self._today = -1, day_of(timeline, 0)

    def plans(self, state: State, rules: Rules) -> Iterator[np.ndarray]:
        """The kWh of each vehicle, for the one station of a batch."""
        slot, vehicles = int(state.slot), state.vehicles.numpy()[0, :, : int(state.count)]
        peaks = state.peaks.numpy()[0] / UNITS_PER_KWH
        self._note_departures(slot, set(vehicles[STAY].tolist()))
        if self._timeline.day_of_slot[slot] != self._day_number:
            self._begin_day(slot, peaks)
        if not (vehicles.size or rules.battery):
            yield np.zeros(0)
            return
        parts = parts_of(state, rules, 0)
        waiting = (
            self._waiting_now(state, vehicles, parts) if vehicles.size else nobody_waiting(parts)
        )
        prospect = self._prospect(slot, slots_to_foresee(self._site, waiting), peaks)
        yield self._plan(self._site, waiting, prospect)

    def _waiting_now(self, state: State, vehicles: np.ndarray, parts: Parts | None) -> Waiting:
        slot = int(state.slot)
        rate, delivered = vehicles[[RATE, DELIVERED]] / UNITS_PER_KWH
        seen = [
            self._seen(slot, stay, own)
            for stay, own in zip(vehicles[STAY].tolist(), rate, strict=True)
        ]
        slots, needs = np.stack([each.guesses for each in seen], 1)
        slots, needs = slots - vehicles[ELAPSED, :, None], needs - delivered[:, None]
        need = likely_need(needs, rate) if self._site.drivers != "exact" else needs[:, 0]
        for each, so_far, more in zip(seen, delivered, need, strict=True):
            each.row[Column.NEED] = so_far + more  # in case it leaves before it is full
        forced = state.forced.numpy()[0, : len(seen)] / UNITS_PER_KWH
        return Waiting(need, rate, slots, forced, parts)

    def _prospect(self, slot: int, count: int, peaks: np.ndarray) -> Prospect:
        timeline, site, ahead = self._timeline, self._site, np.arange(count)
        clock = slot - timeline.day_start[self._day_number]
        net_load = np.full(count, timeline.base_kw[slot] * site.slot_hours)
        if self._usual_load is not None:
            usual = self._usual_load[(clock + ahead) % site.slots_per_day]
            net_load = expected_load(site, net_load[0], usual)
        return Prospect(
            net_load=net_load,
            price=self._forecast.prices(slot, count),
            in_charge=timeline.in_charges.take(slot + ahead, 0, mode="clip"),
            aims=np.maximum(peaks, self._aims),
            arrivals=self._expected - np.array([[clock], [clock], [0], [0]]),
            worth=self._worth,
            risk_share=HABITS_RISK_SHARE if self._habits else RISK_SHARE,
        )

    def _begin_day(self, slot: int, peaks: np.ndarray) -> None:
        timeline, site, memory = self._timeline, self._site, self._memory
        if self._day_number >= 0 and timeline.used[self._day_number]:
            memory.days.append(self._today)
        self._day_number = int(timeline.day_of_slot[slot])
        self._today, now = day_of(timeline, self._day_number), timeline.times[slot]
        loads = [
            np.resize(day.net_load_kwh, site.slots_per_day) for day in memory.days[-LOAD_DAYS:]
        ]
        self._usual_load = np.mean(loads, 0) if loads else None
        price = float(np.abs(self._forecast.prices(slot, site.slots_per_day)).mean()) / 1000
        self._worth = worth_of_a_kwh(site, price)
        days, days_left = memory.recent(AIM_DAYS), now.days_in_month - now.day + 1
        self._aims = best_aims(site, days, now.month, days_left, peaks, self._worth)
        self._expected = expected_arrivals(days, now.day_of_week, site.slots_per_day)

    def _seen(self, slot: int, stay: int, rate: float) -> Seen:
        if stay not in self._waiting:
            told = self._told[stay]
            row = np.array([slot - self._timeline.day_start[self._day_number], *told, *told, rate])
            guesses = told[:, None]
            if self._habits:
                guesses = self._habits.guesses([stay], NEIGHBOURS, self._site.slot_hours)[0]
            elif self._site.drivers != "exact":
                guesses = self._memory.errors.guesses(row[Column.ARRIVAL], *told)
            self._waiting[stay] = Seen(self._today, row, guesses)
            self._today.open_stays += 1
        return self._waiting[stay]

    def _note_departures(self, slot: int, waiting: set[int]) -> None:
        stays = self._timeline.stays
        for stay in sorted(self._waiting.keys() - waiting):
            seen = self._waiting.pop(stay)
            if stays.departure[stay] > slot:  # it is full, so what it has taken was its need
                seen.row[Column.NEED] = stays.energy_kwh[stay]
            seen.row[Column.SLOTS] = stays.departure[stay] - stays.arrival[stay]
            self._leaving.setdefault(int(stays.departure[stay]), []).append(seen)
        for seen in self._leaving.pop(slot, []):
            seen.day.stays.append(seen.row)
            self._memory.errors.add(seen.row)
            seen.day.open_stays -= 1
