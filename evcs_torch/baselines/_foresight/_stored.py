"""The foresight of `planner` and `mpc` as a run stores it.

A controller keeps nothing between calls, so this one does not learn as it goes. It has the stays of
its training days, and the price forecast and the peak targets that a learner has.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from evcs_torch.baselines._foresight._memory import (
    NEIGHBOURS,
    Day,
    Errors,
    expected_arrivals,
    past_days,
)
from evcs_torch.baselines._foresight._view import (
    CAP_SHARE,
    HABITS_RISK_SHARE,
    LATER_SHARE,
    LONGEST_DAYS,
    RISK_SHARE,
    Plan,
    Prospect,
    Waiting,
    likely_need,
    nobody_waiting,
    parts_of,
    slots_to_foresee,
    worth_of_a_kwh,
)
from evcs_torch.baselines._surroundings import Surroundings
from evcs_torch.data._forecast._load import expected_load, usual_shape
from evcs_torch.data._forecast._stored import expected_market_prices, forecast_slots
from evcs_torch.data._timeline import Timeline, followed_by_days, tariff_price
from evcs_torch.envs._scaling import Scaling
from evcs_torch.peaks._shaving import Shaving
from evcs_torch.sim._state import (
    DELIVERED,
    ELAPSED,
    NEED,
    RATE,
    SLOTS_LEFT,
    STAY,
    UNITS_PER_KWH,
    Rules,
    State,
)

_SAMPLE_WEEKS = 12
_KEPT_STATEMENTS = 10_000  # at under a kilobyte each
_BUSY_QUANTILES = (0.5, 0.75)  # of a weekday's energy, so that no holiday stands for it


class Experience(NamedTuple):
    """What it keeps of the training days."""

    errors: np.ndarray  # (stays, 5), as `Errors` logs them
    arrivals: np.ndarray  # (vehicles, 5): a weekday, then a column of its `expected_arrivals`


def experience_of(history: Timeline) -> Experience:
    """Log the drivers' errors, and pick two days to stand for each weekday."""
    days, errors = past_days(history, np.flatnonzero(history.used))
    sample: list[Day] = []
    for weekday in range(7):
        alike = [day for day in days if day.times[0].day_of_week == weekday][-_SAMPLE_WEEKS:]
        alike.sort(key=lambda day: day.energy_kwh)
        sample += [alike[int(share * len(alike))] for share in _BUSY_QUANTILES if alike]
    tables = [expected_arrivals(sample, day, history.site.slots_per_day).T for day in range(7)]
    numbered = [np.insert(table, 0, weekday, 1) for weekday, table in enumerate(tables)]
    return Experience(errors.log, np.concatenate(numbered))


class StoredPlanner:
    """A plan depends only on its slot and its state, so slots may be planned in any order."""

    def __init__(
        self,
        around: Surroundings,
        scaling: Scaling,
        experience: Experience,
        plan: Plan,
        by_statement: dict[tuple[float, ...], np.ndarray],
    ) -> None:
        """`by_statement` holds guesses that were made from this `experience`, and gets the new."""
        self._by_statement = by_statement
        self._plan, self._has_reserve = plan, isinstance(scaling.aims, Shaving)
        site, times = around.site, around.times
        self._site, self._around, self._errors = site, around, Errors(site, experience.errors)
        weekday, *columns = experience.arrivals.T
        self._arrivals = [np.stack(columns)[:, weekday == each] for each in range(7)]
        self._guessed: dict[int, np.ndarray] = {}

        # The calendar begins with the first slot to decide.
        self._first = int(around.decided.min(initial=len(times) - 1))
        calendar = followed_by_days(site, times[self._first :], LONGEST_DAYS + 1).tz_localize(None)
        self._weekday = calendar.day_of_week.to_numpy()
        self._clock = (60 * calendar.hour + calendar.minute).to_numpy() // site.slot_minutes
        self._tariff, self._in_charge = tariff_price(site, calendar), site.in_charges(calendar)
        self._market = expected_market_prices(
            site, scaling.price_model, times, around.market_price, around.day_ahead, around.decided
        )
        self._forecast_slots = np.append(0, forecast_slots(site.slot_minutes))
        self._net_load = around.net_load_kw * site.slot_hours
        self._usual_load = usual_shape(site, self._net_load)

    def plans(self, state: State, rules: Rules) -> Iterator[np.ndarray]:
        """The kWh of each vehicle, for each station of a batch."""
        vehicles, forced, peaks = state.vehicles.numpy(), state.forced.numpy(), state.peaks.numpy()
        stations = zip(state.slot.tolist(), state.count.tolist(), strict=True)
        for env, (slot, count) in enumerate(stations):
            if not (count or rules.battery):
                yield np.zeros(0)
                continue
            waiting = nobody_waiting(None)
            if count:
                waiting = self._waiting(slot, vehicles[env, :, :count], forced[env, :count])
            waiting = waiting._replace(parts=parts_of(state, rules, env))
            prospect = self._prospect(slot, slots_to_foresee(self._site, waiting), peaks[env])
            yield self._plan(self._site, waiting, prospect)

    def _waiting(self, slot: int, rows: np.ndarray, forced: np.ndarray) -> Waiting:
        need, rate = rows[[NEED, RATE]] / UNITS_PER_KWH
        if self._site.drivers == "exact":
            return Waiting(need, rate, rows[SLOTS_LEFT, :, None], forced / UNITS_PER_KWH)
        new = [stay for stay in rows[STAY].tolist() if stay not in self._guessed]
        if new and (habits := self._around.habits):
            guesses = habits.guesses(new, NEIGHBOURS, self._site.slot_hours)
            self._guessed.update(zip(new, guesses, strict=True))
        stays = zip(rows[STAY].tolist(), rows[ELAPSED].tolist(), strict=True)
        slots, needs = np.stack([self._guesses(stay, slot, since) for stay, since in stays], 1)
        need = likely_need(needs - rows[DELIVERED, :, None] / UNITS_PER_KWH, rate)
        return Waiting(need, rate, slots - rows[ELAPSED, :, None], forced / UNITS_PER_KWH)

    def _guesses(self, stay: int, slot: int, elapsed: int) -> np.ndarray:
        if stay not in self._guessed:
            arrival = (self._clock[slot - self._first] - elapsed) % self._site.slots_per_day
            slots, energy_kwh = self._around.told[stay]
            # A live station's statement comes as a sum, whose last bits must not choose neighbours.
            energy_kwh = max(round(energy_kwh * UNITS_PER_KWH), 1) / UNITS_PER_KWH
            statement = int(arrival), float(slots), energy_kwh
            key = (*statement, self._site.slot_hours)
            if (guesses := self._by_statement.get(key)) is None:
                if len(self._by_statement) >= _KEPT_STATEMENTS:
                    self._by_statement.clear()
                guesses = self._by_statement[key] = self._errors.guesses(*statement)
            self._guessed[stay] = guesses
        return self._guessed[stay]

    def _prospect(self, slot: int, count: int, peaks: np.ndarray) -> Prospect:
        site, day, ahead = self._site, self._site.slots_per_day, np.arange(count)
        # Beyond the forecast, its last day comes again.
        reach = self._forecast_slots[-1]
        known = np.where(ahead > reach, reach - (reach - ahead) % day, ahead)
        row, now = np.searchsorted(self._around.decided, slot), slot - self._first
        market = np.interp(known, self._forecast_slots, self._market[row])
        price = site.market_share * market + self._tariff[now : now + count]
        usual_load = self._usual_load[slot + ahead % day]
        from_now = np.array([[self._clock[now]], [self._clock[now]], [0], [0]])
        is_plain = site.drivers == "exact" and not site.charges
        return Prospect(
            net_load=expected_load(site, self._net_load[slot], usual_load),
            price=price,
            in_charge=self._in_charge[now : now + count],
            aims=np.maximum(peaks, self._around.aims[row]) / UNITS_PER_KWH,
            arrivals=self._arrivals[self._weekday[now]] - from_now,
            worth=worth_of_a_kwh(site, float(np.abs(price).mean()) / 1000),
            later_share=CAP_SHARE if is_plain else LATER_SHARE,
            risk_share=HABITS_RISK_SHARE if self._around.habits else RISK_SHARE,
            has_reserve=self._has_reserve,
        )
