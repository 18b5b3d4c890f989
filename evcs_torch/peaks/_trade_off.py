"""Peak targets for a site that may leave drivers short. They are chosen again each midnight.

A higher peak costs its demand charge, unless the building is going to set one anyway. In return it
avoids some unmet energy on every day that is left of the month. The training days show how much
energy is unmet in a day with a given room above its load. The last two weeks show what the load and
its peaks are like.
"""

from typing import Annotated, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator

from evcs_torch._schema import Section
from evcs_torch.data._site import Site
from evcs_torch.data._site_bill import penalty_per_kwh
from evcs_torch.data._tariff import Clock, DemandCharge, clock_of
from evcs_torch.data._timeline import Timeline
from evcs_torch.peaks._calendar import Calendar, calendar_of
from evcs_torch.peaks._past_days import PastDays

_RECENT_DAYS, _LEAST_DAYS = 14, 4  # with fewer, the usual day of training makes up the number
_ROOMS, _CANDIDATES = 25, 256
# Only this share of the expected shortfall counts, because a peak cannot be lowered again, while a
# target can be raised tomorrow.
_SHORTFALL_SHARE = 0.5
_WEEK_HOURS = 7 * 24
_TINY = 1e-9


class Shortfall(Section):
    """What a limit in one charge's period costs an average day."""

    costs: tuple[float, ...] = Field(min_length=2)  # from no room above the load to `highest_kw`
    highest_kw: float = Field(gt=0)
    usual_load_kw: float
    usual_peak_kw: float


class _Days(NamedTuple):
    """The building in one charge's period. Each is (days,)."""

    load_kw: np.ndarray  # the mean, weighted by the vehicles that are usually there
    peak_kw: np.ndarray
    vehicles: np.ndarray  # how many those are, against an average day
    known: np.ndarray  # false until the load has moved, since it stands in for missing readings


class TradeOff(Section):
    kind: Literal["trade-off"] = "trade-off"
    presence: tuple[Annotated[float, Field(gt=0)], ...]  # vehicles, by the hour from Monday 00:00
    shortfalls: tuple[Shortfall, ...]  # (charges,)

    @model_validator(mode="after")
    def _covers_a_week(self) -> Self:
        if len(self.presence) != _WEEK_HOURS:
            raise ValueError(f"presence must have {_WEEK_HOURS} hours")
        return self

    @property
    def charges(self) -> int:
        return len(self.shortfalls)

    def kw(
        self,
        site: Site,
        times: pd.DatetimeIndex,
        net_load_kw: np.ndarray,
        slots: np.ndarray | slice,
    ) -> np.ndarray:
        """Return the peak targets in kW, as (slots, charges)."""
        presence, calendar = np.array(self.presence), calendar_of(times)
        columns = [
            _aims_kw(charge, each, _days(presence, charge, calendar, net_load_kw), calendar, slots)
            for charge, each in zip(site.charges, self.shortfalls, strict=True)
        ]
        return np.stack(columns, 1)


def fit_trade_off(timeline: Timeline) -> TradeOff:
    """Fit the demand charges from the longest period to the shortest, under the earlier targets."""
    site, calendar, base_kw = timeline.site, calendar_of(timeline.times), timeline.base_kw
    past, presence = PastDays(timeline), _presence(timeline)
    price_per_kwh = np.abs(timeline.price[timeline.used[timeline.day_of_slot]]).mean() / 1000
    worth = max(penalty_per_kwh(timeline) * site.efficiency - price_per_kwh, 0)
    rooms_kw = np.linspace(0, past.highest_kw, _ROOMS)

    limit_kw, shortfalls = np.full(len(base_kw), np.inf), {}
    periods = [charge.all_year.holds(calendar.clock) for charge in site.charges]
    for number in np.argsort([-period.sum() for period in periods], kind="stable"):
        charge, period = site.charges[number], periods[number]
        days = _days(presence, charge, calendar, base_kw)
        load_kw = np.where(period, days.load_kw[timeline.day_of_slot], np.inf)
        unmet_kwh = [past.unmet_kwh(np.minimum(limit_kw, load_kw + room)) for room in rooms_kw]
        busy = timeline.used * days.vehicles + _TINY
        shortfalls[number] = Shortfall(
            costs=(worth * np.array(unmet_kwh) / timeline.used.sum()).tolist(),
            highest_kw=past.highest_kw,
            usual_load_kw=np.average(days.load_kw, weights=busy),
            usual_peak_kw=np.average(days.peak_kw, weights=busy),
        )
        if len(set(charge.months)) == 12:  # one season's limit does not hold in another's
            paid_kw = np.maximum(_aims_kw(charge, shortfalls[number], days, calendar), base_kw)
            so_far_kw = pd.Series(paid_kw).where(period).groupby(timeline.month_of_slot).cummax()
            limit_kw = np.fmin(limit_kw, so_far_kw.to_numpy())
    in_order = tuple(shortfalls[number] for number in range(len(periods)))
    return TradeOff(presence=presence.tolist(), shortfalls=in_order)


def _aims_kw(
    charge: DemandCharge,
    shortfall: Shortfall,
    days: _Days,
    calendar: Calendar,
    slots: np.ndarray | slice = slice(None),
) -> np.ndarray:
    """Return each day's peak target as (slots,), from the days before it."""
    day, aims_kw = calendar.day, np.zeros(len(days.known))
    for today in np.intersect1d(day[charge.holds(calendar.clock)], day[slots]):
        recent = np.arange(max(today - _RECENT_DAYS, 0), today)
        seen = _Days._make(column[recent[days.known[recent]]] for column in days)
        aims_kw[today] = _best_aim_kw(charge.top_per_kw, shortfall, seen, calendar.days_left[today])
    return aims_kw[day[slots]]


def _best_aim_kw(per_kw: float, shortfall: Shortfall, seen: _Days, days_left: int) -> float:
    missing = max(_LEAST_DAYS - len(seen.known), 0)
    load_kw = np.append(seen.load_kw, [shortfall.usual_load_kw] * missing)
    peak_kw = np.append(seen.peak_kw, [shortfall.usual_peak_kw] * missing)
    vehicles, count = np.append(seen.vehicles, [1] * missing), len(load_kw)
    aims_kw = np.linspace(load_kw.min(), load_kw.max() + shortfall.highest_kw, _CANDIDATES)[:, None]
    # The chance that each of the days, from the lowest peak up, is the highest of those left.
    chance = np.diff((np.arange(count + 1) / count) ** days_left)
    billed = per_kw * np.maximum(aims_kw, np.sort(peak_kw)) @ chance
    rooms_kw = np.linspace(0, shortfall.highest_kw, len(shortfall.costs))
    short = np.interp(aims_kw - load_kw, rooms_kw, shortfall.costs) @ vehicles / count
    return aims_kw[np.argmin(billed + _SHORTFALL_SHARE * days_left * short), 0]


def _presence(timeline: Timeline) -> np.ndarray:
    """The mean number of vehicles in each hour of the week."""
    used = timeline.used[timeline.day_of_slot]
    vehicles = pd.Series(timeline.plugged_in()[used], _week_hour(clock_of(timeline.times))[used])
    by_hour = vehicles.groupby(level=0).mean()
    return by_hour.reindex(range(_WEEK_HOURS), fill_value=vehicles.mean()).to_numpy() + _TINY


def _days(
    presence: np.ndarray, charge: DemandCharge, calendar: Calendar, net_load_kw: np.ndarray
) -> _Days:
    day, period = calendar.day, charge.all_year.holds(calendar.clock)
    weight = presence[_week_hour(calendar.clock)] * period
    total = np.bincount(day, weight)
    load_kw = np.bincount(day, weight * net_load_kw) / np.where(total > 0, total, 1)
    peak_kw = np.zeros(len(total))
    np.maximum.at(peak_kw, day[period], net_load_kw[period])
    usual_total = presence[_week_hour(calendar.week)] @ charge.all_year.holds(calendar.week) / 7
    known = np.bincount(day, net_load_kw != net_load_kw[0]).cumsum() > 0
    return _Days(load_kw, peak_kw, total / max(usual_total, _TINY), known)


def _week_hour(clock: Clock) -> np.ndarray:
    return 24 * (clock.weekday - 1) + clock.hour.astype(int)
