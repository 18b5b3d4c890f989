"""The `planner` at a real site, where the load and the drivers must be forecast too."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._planner import _memory as columns
from evcs_torch.baselines._planner._aims import best_aims
from evcs_torch.baselines._planner._fill import fill_slots
from evcs_torch.baselines._planner._forecast import Forecast
from evcs_torch.baselines._planner._memory import Day, Memory, day_of
from evcs_torch.baselines._sharing import ROUNDING_KWH, on_or_off, share_out
from evcs_torch.data._drivers import as_told, usual_stays
from evcs_torch.data._timeline import Timeline
from evcs_torch.sim._state import DELIVERED, ELAPSED, RATE, STAY, UNITS_PER_KWH, Rules, State

AIM_DAYS, LOAD_DAYS, ALIKE_DAYS = 21, 7, 2
LOAD_FADE_HOURS = 3.0  # of a surprise in the net load
LATER_SHARE = 0.5  # of each later slot's limit that a plan may count on
RISK_SHARE = 0.2  # of the chance of leaving at which waiting would only break even
_NEVER_SHORT = 1e6  # times the price: the penalty of a site that has set none


class Seen(NamedTuple):
    """A stay that is not yet over."""

    day: Day
    row: np.ndarray  # as `Memory` keeps it, but for the truth
    guesses: np.ndarray


class SitePlanner:
    """It learns as it goes, so it must be given one station, slot after slot.

    Of the timeline it reads the load up to the present slot, and a departure once that has come.
    """

    def __init__(self, timeline: Timeline, history: Timeline | None) -> None:
        self._timeline, self._site = timeline, timeline.site
        self._forecast, self._memory = Forecast(timeline, history), Memory(timeline, history)
        self._told = np.stack(as_told(timeline, usual_stays(history)), 1)
        self._waiting: dict[int, Seen] = {}
        self._leaving: dict[int, list[Seen]] = {}  # those that are full, by when they unplug
        self._day_number, self._today = -1, day_of(timeline, 0)

    def plans(self, state: State, rules: Rules) -> Iterator[np.ndarray]:
        slot, vehicles = int(state.slot), state.vehicles.numpy()[0, :, : int(state.count)]
        peaks = state.peaks.numpy()[0] / UNITS_PER_KWH
        self._note_departures(slot, set(vehicles[STAY].tolist()))
        if self._timeline.day_of_slot[slot] != self._day_number:
            self._begin_day(slot, peaks)
        if not vehicles.size:
            yield np.zeros(0)
            return
        rate, delivered = vehicles[[RATE, DELIVERED]] / UNITS_PER_KWH
        seen = [
            self._seen(slot, stay, own)
            for stay, own in zip(vehicles[STAY].tolist(), rate, strict=True)
        ]
        slots, needs = np.stack([each.guesses for each in seen], 1)
        slots, needs = slots - vehicles[ELAPSED, :, None], needs - delivered[:, None]
        need = _mean_above_zero(needs, rate) if self._site.drivers != "exact" else needs[:, 0]
        for each, so_far, more in zip(seen, delivered, need, strict=True):
            each.row[columns.NEED] = so_far + more  # in case it leaves before it is full
        forced = state.forced.numpy()[0, : len(seen)] / UNITS_PER_KWH
        energy = self._plan(slot, need, rate, slots, forced, np.maximum(peaks, self._aims))
        yield on_or_off(energy, rate) if self._site.whole_slots else energy

    def _plan(
        self,
        slot: int,
        need: np.ndarray,
        rate: np.ndarray,
        slots: np.ndarray,
        forced: np.ndarray,
        aims: np.ndarray,
    ) -> np.ndarray:
        """`slots` is (vehicles, guesses): how many each may have left. Past ones are ruled out."""
        day, is_exact = self._site.slots_per_day, self._site.drivers == "exact"
        horizon = int(np.clip(slots.max(), 1, 7 * day if is_exact else day))
        limit, price = self._limits_and_prices(slot, horizon + day // 2, aims, rate.sum())
        # Waiting is worth it only while the chance of having left costs less than it can save.
        gain = price[0] - price[:horizon].min()
        risk = min(RISK_SHARE * gain / max(1000 * self._worth, 1e-9), 0.5)
        end = _low_quantile(slots, risk).clip(1, horizon).astype(np.int64)
        most = np.minimum(need, rate) if is_exact else rate

        urgent = np.argsort(-_chance_short(need / rate, slots), kind="stable")
        if is_exact:
            urgent = np.lexsort((-need, slots[:, 0] - need / rate))
        table = np.stack([0 * need, end, np.minimum(need, end * rate), rate])[:, urgent]
        if np.isfinite(limit).any():
            table = np.hstack([table, self._arrivals(slot, int(end.max()), len(limit))])
        first, last = table[:2].astype(np.int64)
        order = np.argsort(price[: last.max()], kind="stable")
        allowed = np.r_[limit[0], LATER_SHARE * limit[1 : len(order)]]
        plan = fill_slots(order, allowed, first, last, table[2], table[3])
        wanted = most[urgent]
        if table[2].sum() - plan.sum() < ROUNDING_KWH:
            # One that is to finish now is offered all that it can take, since it may need more.
            planned = plan[0, : len(need)]
            wanted = np.where(planned >= table[2, : len(need)] - ROUNDING_KWH, wanted, planned)
        elif self._site.enforce_floor:
            limit[0] = self._raised(slot, limit, order, first, last, table)
        least = np.minimum(self._site.min_kw * self._site.slot_hours, most)
        energy = np.empty(len(need))
        energy[urgent] = share_out(limit[0], wanted, forced[urgent], least[urgent])
        return energy

    def _raised(
        self,
        slot: int,
        limit: np.ndarray,
        order: np.ndarray,
        first: np.ndarray,
        last: np.ndarray,
        table: np.ndarray,
    ) -> float:
        """This slot's limit, were all raised just so far that every deadline holds."""
        site, limit = self._site, limit[: len(order)]
        cap = (
            site.chargers_cap_kw(self._net_load(slot, len(order)) / site.slot_hours)
            * site.slot_hours
        )
        while (limit < cap).any():
            load = fill_slots(order, limit, first, last, table[2], table[3]).sum(1)
            short, full = table[2].sum() - load.sum(), (load > limit - ROUNDING_KWH) & (limit < cap)
            if short < ROUNDING_KWH or not full.any():
                break
            limit = np.minimum(limit + max(short / full.sum(), 1e-3 * table[3].mean()), cap)
        return float(limit[0])

    def _limits_and_prices(
        self, slot: int, count: int, aims: np.ndarray, most: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For the coming slots: the kWh that the vehicles may take, and its price per MWh."""
        site, net_load = self._site, self._net_load(slot, count)
        in_charge = self._timeline.in_charges.take(np.arange(slot, slot + count), 0, mode="clip")
        under_aims = np.where(in_charge, aims, np.inf).min(1, initial=np.inf) - net_load
        cap = site.chargers_cap_kw(net_load / site.slot_hours) * site.slot_hours
        limit, buy = np.minimum(under_aims, cap).clip(min=0), self._forecast.prices(slot, count)
        from_surplus = (-net_load / np.minimum(limit, most).clip(min=ROUNDING_KWH)).clip(0, 1)
        return limit, buy + from_surplus * (site.export_price_per_mwh - buy)

    def _net_load(self, slot: int, count: int) -> np.ndarray:
        """In kWh a slot: the recent days' shape, and the present surprise, fading."""
        site, ahead = self._site, np.arange(count)
        now = self._timeline.base_kw[slot] * site.slot_hours
        if self._usual_load is None:
            return np.full(count, now)
        clock = slot - self._timeline.day_start[self._day_number] + ahead
        usual = self._usual_load[clock % site.slots_per_day]
        return usual + (now - usual[0]) * np.exp(-ahead * site.slot_hours / LOAD_FADE_HOURS)

    def _arrivals(self, slot: int, within: int, horizon: int) -> np.ndarray:
        """(4, vehicles) stand-ins for those who arrive within so many slots, for `_plan`."""
        now = slot - self._timeline.day_start[self._day_number]
        first, end = np.searchsorted(self._expected[0], [now + 1, now + within])
        coming = self._expected[:, first:end] - np.array([[now], [now], [0], [0]])
        departure = np.minimum(coming[1], horizon)
        coming[2] *= (departure - coming[0]) / (coming[1] - coming[0])
        coming[1] = departure
        return coming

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
        penalty = site.unmet_penalty_per_kwh
        penalty = _NEVER_SHORT * (price or 1) if penalty is None else penalty * site.efficiency
        self._worth = max(penalty - price, 0.0)
        days, days_left = memory.recent(AIM_DAYS), now.days_in_month - now.day + 1
        self._aims = best_aims(
            site,
            days,
            now.month,
            days_left,
            peaks,
            self._worth,
        )
        self._expected = _expected_arrivals(days, now.day_of_week, site.slots_per_day)

    def _seen(self, slot: int, stay: int, rate: float) -> Seen:
        if stay not in self._waiting:
            told = self._told[stay]
            row = np.array([slot - self._timeline.day_start[self._day_number], *told, *told, rate])
            guesses = told[:, None] if self._site.drivers == "exact" else self._memory.guesses(row)
            self._waiting[stay] = Seen(self._today, row, guesses)
            self._today.open_stays += 1
        return self._waiting[stay]

    def _note_departures(self, slot: int, waiting: set[int]) -> None:
        stays = self._timeline.stays
        for stay in sorted(self._waiting.keys() - waiting):
            seen = self._waiting.pop(stay)
            if stays.departure[stay] > slot:  # it is full, so what it has taken was its need
                seen.row[columns.NEED] = stays.energy_kwh[stay]
            seen.row[columns.SLOTS] = stays.departure[stay] - stays.arrival[stay]
            self._leaving.setdefault(int(stays.departure[stay]), []).append(seen)
        for seen in self._leaving.pop(slot, []):
            self._memory.add_stay(seen.day, seen.row)
            seen.day.open_stays -= 1


def _mean_above_zero(guesses: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    count = (guesses > 0).sum(1)
    return np.where(count > 0, guesses.clip(min=0).sum(1) / count.clip(min=1), otherwise)


def _low_quantile(slots: np.ndarray, share: float) -> np.ndarray:
    """Of each vehicle's guesses that are still possible."""
    ordered, past = np.sort(slots, 1), (slots <= 0).sum(1)
    place = past + (share * (slots.shape[1] - past)).astype(np.int64)
    return ordered[np.arange(len(slots)), place.clip(max=slots.shape[1] - 1)]


def _chance_short(work: np.ndarray, slots: np.ndarray) -> np.ndarray:
    """That each leaves within `work` slots, softened. It is what one more kWh for it is worth."""
    possible = slots > 0
    is_short = 1 / (1 + (slots / work[:, None]) ** 4)
    return ((is_short * possible).sum(1) + 1) / (possible.sum(1) + 1)


def _expected_arrivals(days: list[Day], weekday: int, day_slots: int) -> np.ndarray:
    """(4, vehicles): today's and tomorrow's, as an average of the latest days like them."""
    parts = [np.zeros((4, 0))]
    for ahead in (0, 1):
        alike = [day for day in days if day.times[0].day_of_week == (weekday + ahead) % 7]
        sample = (alike or days)[-ALIKE_DAYS:]
        for rows in (np.array(day.stays).T for day in sample if day.stays):
            arrival, rate = rows[columns.ARRIVAL] + ahead * day_slots, rows[columns.RATE]
            need = np.minimum(rows[columns.NEED], rate * rows[columns.SLOTS])
            parts.append(
                np.stack(
                    [arrival, arrival + rows[columns.SLOTS], need / len(sample), rate / len(sample)]
                )
            )
    expected = np.concatenate(parts, axis=1)
    return expected[:, np.argsort(expected[0], kind="stable")]
