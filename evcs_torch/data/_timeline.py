"""Stays and prices on one grid of slots: what the simulator and the baselines run on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from evcs_torch.data._log import Log
from evcs_torch.data._site import Site
from evcs_torch.data._taper import Taper
from evcs_torch.reading._calendar import (
    DAY_US,
    MINUTE_US,
    from_wall_clock_us,
    instants_us,
    local_days,
)

_Result = TypeVar("_Result")


class Stays(NamedTuple):
    """One entry per stay, sorted by arrival. A vehicle can charge in `[arrival, departure)`."""

    id: np.ndarray  # text
    arrival: np.ndarray  # slot
    departure: np.ndarray  # slot
    energy_kwh: np.ndarray  # to buy from the grid; positive, and no more than the stay can hold
    max_kw: np.ndarray
    # What each driver said on arrival, or NaN. None if nobody said anything.
    stated_slots: np.ndarray | None = None
    stated_kwh: np.ndarray | None = None  # to buy from the grid
    log_row: np.ndarray | None = None  # of `Timeline.log`; the copies of a stay share theirs
    charger: np.ndarray | None = None  # text; None at a site with no circuits
    # A stay's own taper, or NaN. None if no stay has one.
    tail_kw: np.ndarray | None = None
    tail_per_hour: np.ndarray | None = None

    def take(self, which: np.ndarray) -> "Stays":
        return Stays._make(None if column is None else column[which] for column in self)

    @classmethod
    def joined(cls, parts: "list[Stays]") -> "Stays":
        columns = zip(*parts, strict=True)
        return cls._make(None if each[0] is None else np.concatenate(each) for each in columns)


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
    net_load_kw: np.ndarray | None = None  # (slots,) the building's load less the solar power
    log: Log | None = None  # if it names any driver

    @property
    def is_real(self) -> bool:
        """Whether these days need the extended model, for the site's settings, a building or
        taper.
        """
        return self.site.is_real or self.net_load_kw is not None or self.taper is not None

    @cached_property
    def taper(self) -> Taper | None:
        """The taper of each stay, in kWh, or None if no stay has one."""
        return self.site.taper(self.stays.max_kw, self.stays.tail_kw, self.stays.tail_per_hour)

    @property
    def extra_parts(self) -> list[str]:
        """The site's extra parts, with the taper added if only its stays have one."""
        return list(dict.fromkeys(self.site.extra_parts + ["taper"] * (self.taper is not None)))

    @cached_property
    def charger_column(self) -> np.ndarray:
        """(stays,) each one's column of `site.wiring`."""
        if self.stays.charger is None:
            assert not self.site.has_circuits
            return np.zeros(len(self.stays.id), int)
        return self.site.wiring.columns(self.stays.charger)

    @cached_property
    def base_kw(self) -> np.ndarray:
        """(slots,) what the site would import with no vehicles."""
        return np.zeros(len(self.times)) if self.net_load_kw is None else self.net_load_kw

    @cached_property
    def statements(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stay's hours and kWh as its driver stated them to the site, or NaN."""
        slots, energy_kwh = self.stays.stated_slots, self.stays.stated_kwh
        if self.site.drivers != "stated" or slots is None or energy_kwh is None:
            slots = energy_kwh = np.full(len(self.stays.id), np.nan)
        return slots * self.site.slot_hours, energy_kwh

    @cached_property
    def in_charges(self) -> np.ndarray:
        """(slots, charges) whether each slot lies in each demand charge's period."""
        return self.site.in_charges(self.times)

    @cached_property
    def month_start(self) -> np.ndarray:
        """(months,) the first slot of each."""
        return np.flatnonzero(np.diff(self.month_of_slot, prepend=-1))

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
    def bill_start(self) -> np.ndarray:
        """(bills,) the first slot of each monthly bill.

        Vehicles of the last used day may stay on into a month that has no used day. Those slots
        go on the bill before, since one night must not pay a whole month's demand charge.
        """
        is_billed, starts = self.is_billed(), [0]
        ends = np.append(self.month_start[1:], len(self.times))
        for first, end in zip(self.month_start[1:].tolist(), ends[1:].tolist(), strict=True):
            carried = 0 if self._opens_a_bill(first, end) else int(is_billed[first:end].sum())
            if first + carried < end:
                starts.append(first + carried)
        return np.array(starts)

    def _opens_a_bill(self, first: int, end: int) -> bool:
        """Whether the month of slots `[first, end)` has used days of its own."""
        first_day = self.day_of_slot[first]
        used = self.used[first_day : self.day_of_slot[end - 1] + 1]
        arrivals = self.stays.arrival[slice(*np.searchsorted(self.stays.arrival, [first, end]))]
        # An arrival in a month's last minutes is rounded up into the next, whose day it then uses.
        is_rounded_in = self.used[first_day - 1] and set(arrivals.tolist()) == {first}
        return bool(used[1:].any() or (used[0] and not is_rounded_in))

    @cached_property
    def bill_of_slot(self) -> np.ndarray:
        """(slots,) monthly bills counted from 0."""
        return np.searchsorted(self.bill_start, np.arange(len(self.times)), "right") - 1

    @cached_property
    def bill_of_used_day(self) -> np.ndarray:
        """(used days,) the monthly bill that each is on."""
        return self.bill_of_slot[self.day_start[:-1][self.used]]

    @cached_property
    def in_billed_charges(self) -> np.ndarray:
        """(slots, charges) `in_charges`, with each slot in the season of the bill that it is on."""
        months = self.times[self.bill_start].month.to_numpy()
        return self.site.in_charges(self.times, months[self.bill_of_slot])

    @cached_property
    def price(self) -> np.ndarray:
        """(slots,) what the site pays per MWh, or what policies plan with if there are tiers."""
        return self.site.market_share * self.market_price + tariff_price(self.site, self.times)

    @cached_property
    def _results(self) -> dict[Callable[..., Any], Any]:
        return {}

    def once(self, work: "Callable[[Timeline], _Result]") -> _Result:
        """Return `work(self)`, cached.

        The cache is sent to a study's workers, so no run repeats it.
        """
        if work not in self._results:
            self._results[work] = work(self)
        return self._results[work]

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

    def at_site(self, **changes: Any) -> "Timeline":
        """The same days, with these settings of the site changed."""
        return replace(self, site=self.site.model_copy(update=changes))

    def latest(self, days: int) -> "Timeline":
        """Keep the arrivals of so many days, up to that of the last arrival."""
        last_day = int(self.day_of_slot[self.stays.arrival[-1]])
        return self.select(last_day + 1 - days, len(self.used))

    def followed_by(self, later: "Timeline") -> "Timeline":
        """Join two parts of one calendar again."""
        counts = ("cut_kwh", "turned_away", "turned_away_kwh")
        return replace(
            self,
            stays=Stays.joined([self.stays, later.stays]),
            used=self.used | later.used,
            **{name: getattr(self, name) + getattr(later, name) for name in counts},
        )

    def remembering(self, earlier: "Timeline | None") -> "Timeline":
        """The same days, with drivers whose habits rest on their stays in `earlier` too."""
        if self.log is None or earlier is None or earlier.log is None or earlier.log is self.log:
            return self
        return replace(self, log=self.log.with_earlier(earlier.log))

    def is_billed(self) -> np.ndarray:
        """(slots,) those of the used days, and any later ones in which their vehicles stay."""
        return self.used[self.day_of_slot] | (self.plugged_in() > 0)

    def plugged_in(self) -> np.ndarray:
        """(slots,) the number of vehicles at the station."""
        size = len(self.times) + 1
        arriving = np.bincount(self.stays.arrival, minlength=size)
        return np.cumsum(arriving - np.bincount(self.stays.departure, minlength=size))[:-1]


def without_battery(timeline: Timeline) -> Timeline:
    """Remove the battery, for a policy that leaves it empty. Days can then run side by side."""
    return timeline.at_site(battery=None) if timeline.site.battery else timeline


def tariff_price(site: Site, times: pd.DatetimeIndex) -> np.ndarray:
    """The time-of-use part of the price per MWh at each of `times`."""
    price = np.zeros(len(times))
    if not site.tariff:
        return price
    clock = site.clock_of(times)
    for period in site.tariff:
        price += period.price_to_plan_with * period.holds(clock)
    return price


def followed_by_days(site: Site, times: pd.DatetimeIndex, days: int = 1) -> pd.DatetimeIndex:
    """`times`, and the days after them. An augmented calendar starts again with each copy."""
    step, count = pd.Timedelta(minutes=site.slot_minutes), days * site.slots_per_day
    return times.append(pd.date_range(times[-1] + step, periods=count, freq=step))


def published_slots(site: Site, times: pd.DatetimeIndex) -> np.ndarray:
    """For each of `times`: how many slots, from that one on, have a published day-ahead price."""
    wall = times.tz_localize(None)
    has_tomorrow = (wall.hour + wall.minute / 60).to_numpy() >= site.day_ahead_hour
    end_day = local_days(instants_us(times), times.tz) + 1 + has_tomorrow
    ahead_us = from_wall_clock_us(end_day * DAY_US, times.tz) - instants_us(times)
    return ahead_us // (site.slot_minutes * MINUTE_US)
