"""Stays and prices on one grid of slots: what the simulator and the baselines run on."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch.data._calendar import DAY_US, MINUTE_US, from_wall_clock_us, instants_us, local_days
from evcs_torch.data._site import Site


class Stays(NamedTuple):
    """One entry per stay, sorted by arrival. A vehicle can charge in `[arrival, departure)`."""

    id: np.ndarray  # text
    arrival: np.ndarray  # slot
    departure: np.ndarray  # slot
    energy_kwh: np.ndarray  # to buy from the grid; positive, and no more than the stay can hold
    max_kw: np.ndarray

    def take(self, which: np.ndarray) -> "Stays":
        return Stays(*(column[which] for column in self))


@dataclass(frozen=True)
class Timeline:
    """A gapless calendar of whole local days, of which those marked `used` have arrivals."""

    site: Site
    times: pd.DatetimeIndex  # (slots,) the start of each slot, in local time
    market_price: np.ndarray  # (slots,) per MWh, finite everywhere
    day_ahead: np.ndarray | None  # (slots,) a published forecast of `market_price`
    stays: Stays
    used: np.ndarray  # (days,) False where data is missing, or the day is in another split
    cut_kwh: np.ndarray  # (days,) requested energy that the stays could not hold
    turned_away: np.ndarray  # (days,) arrivals that found no free port
    turned_away_kwh: np.ndarray  # (days,)
    generated: bool = False  # whether the stays or the prices are made up
    notes: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()  # the files that the station names, which no output may replace

    @cached_property
    def day_start(self) -> np.ndarray:
        """(days + 1,) the first slot of each local day, then the number of slots."""
        return np.append(np.flatnonzero(np.diff(self.times.day, prepend=0)), len(self.times))

    @cached_property
    def day_of_slot(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.used)), np.diff(self.day_start))

    @cached_property
    def month_of_slot(self) -> np.ndarray:
        """(slots,) calendar months counted from 0."""
        return np.cumsum(np.diff(self.times.month, prepend=self.times[0].month) != 0)

    @cached_property
    def price(self) -> np.ndarray:
        """(slots,) what the site pays per MWh."""
        return self.site.market_share * self.market_price + tariff_price(self.site, self.times)

    def select(self, first_day: int, end_day: int) -> "Timeline":
        """Keep the arrivals of days `[first_day, end_day)`; earlier prices stay as history.

        A stay that runs past the last of them is left out, so that no later price reaches it.
        """
        day = np.arange(len(self.used))
        used = self.used & (day >= first_day) & (day < end_day)
        inside = self.stays.departure <= self.day_start[end_day]
        return replace(
            self,
            stays=self.stays.take(used[self.day_of_slot[self.stays.arrival]] & inside),
            used=used,
            cut_kwh=self.cut_kwh * used,
            turned_away=self.turned_away * used,
            turned_away_kwh=self.turned_away_kwh * used,
        )

    def plugged_in(self) -> np.ndarray:
        """(slots,) the number of vehicles at the station."""
        size = len(self.times) + 1
        arriving = np.bincount(self.stays.arrival, minlength=size)
        return np.cumsum(arriving - np.bincount(self.stays.departure, minlength=size))[:-1]


def tariff_price(site: Site, times: pd.DatetimeIndex) -> np.ndarray:
    """The time-of-use part of the price per MWh at each of `times`."""
    price = np.zeros(len(times))
    for period in site.tariff:
        hour = (times.hour + times.minute / 60).to_numpy()
        after, before = hour >= period.start_hour, hour < period.end_hour
        in_hours = after & before if period.start_hour < period.end_hour else after | before
        on_day = np.isin(times.day_of_week + 1, period.weekdays) & np.isin(
            times.month, period.months
        )
        price += period.price_per_mwh * (in_hours & on_day)
    return price


def published_slots(site: Site, times: pd.DatetimeIndex) -> np.ndarray:
    """For each of `times`: how many slots, from that one on, have a published day-ahead price."""
    wall = times.tz_localize(None)
    has_tomorrow = (wall.hour + wall.minute / 60).to_numpy() >= site.day_ahead_hour
    end_day = local_days(instants_us(times), times.tz) + 1 + has_tomorrow
    ahead_us = from_wall_clock_us(end_day * DAY_US, times.tz) - instants_us(times)
    return ahead_us // (site.slot_minutes * MINUTE_US)
