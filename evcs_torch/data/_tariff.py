"""The terms of a tariff: periods of the week, tiers, ratchets and holidays."""

import re
from collections.abc import Sequence
from datetime import date
from functools import lru_cache
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from evcs_torch._schema import Section
from evcs_torch.reading._calendar import weekday_of

SUNDAY = 7
_MOST_TIERS = 20
_ALL_MONTHS = tuple(range(1, 13))
Months = tuple[Annotated[int, Field(ge=1, le=12)], ...]


class Clock(NamedTuple):
    """Local times, as periods are written. Pandas would convert the zone again for each field."""

    hour: np.ndarray  # with its fraction
    weekday: np.ndarray  # Monday is 1
    month: np.ndarray


def clock_of(
    times: pd.DatetimeIndex, month: np.ndarray | int | None = None, holidays: Sequence[str] = ()
) -> Clock:
    """Of each of `times`, or as if they were in `month`: one for all, or one for each.

    Each of the `holidays` counts as a Sunday.
    """
    wall = times.tz_localize(None) if times.tz else times
    days, minutes = np.divmod(wall.to_numpy().astype("datetime64[m]").astype(np.int64), 24 * 60)
    hours, minutes = np.divmod(minutes, 60)
    months = wall.month.to_numpy() if month is None else np.full(len(wall), month)
    weekdays = weekday_of(days) + 1
    if holidays and len(times):
        years = range(wall.min().year, wall.max().year + 1)
        weekdays[np.isin(days, _days_off(tuple(holidays), years))] = SUNDAY
    return Clock(hours + minutes / 60, weekdays, months)


@lru_cache(maxsize=64)
def _days_off(holidays: tuple[str, ...], years: range) -> np.ndarray:
    """Return the holidays of these years, as days since 1970."""
    dates = [day for name in holidays for day in _dates_of(name, years)]
    return np.array(dates, "datetime64[D]").astype(np.int64)


def _dates_of(name: str, years: range) -> list[date]:
    if re.fullmatch(r"\d\d-\d\d", name):
        return [date.fromisoformat(f"{year}-{name}") for year in years]
    if name[:1].isdigit():
        return [date.fromisoformat(name)]
    import holidays  # it takes a while, and few sites need it

    country, _, region = name.upper().partition("-")
    return list(holidays.country_holidays(country, region or None, years))


def _known_holiday(name: str) -> str:
    try:
        _dates_of(name, range(2025, 2026))
    except (ValueError, NotImplementedError, AttributeError):
        raise ValueError(
            "must be a date (2025-04-18), a day of every year (12-25), or the code of a country "
            "or a region (US, DE-BY)"
        ) from None
    return name


def _as_texts(value: Any) -> Any:
    values = [value] if isinstance(value, str | date) else value
    if not isinstance(values, list | tuple):
        return value
    return [each.isoformat() if isinstance(each, date) else each for each in values]


Holidays = Annotated[
    tuple[Annotated[str, AfterValidator(_known_holiday)], ...],
    BeforeValidator(_as_texts),
    Field(max_length=1000),
]


class Period(Section):
    """A period is a range of hours in local time, on some weekdays of some months."""

    start_hour: float = Field(0, ge=0, lt=24)
    """The local hour at which the period starts. It may have a fraction, as in 7.5."""
    end_hour: float = Field(24, ge=0, le=24)
    """The local hour at which the period ends. If that is not after its start, the period runs over
    midnight.
    """
    weekdays: tuple[Annotated[int, Field(ge=1, le=7)], ...] = tuple(range(1, 8))
    """The days of the week on which the period applies. Monday is 1."""
    months: Months = _ALL_MONTHS
    """The months in which the period applies. January is 1."""

    def holds(self, clock: Clock) -> np.ndarray:
        months = np.zeros(13, bool)
        months[list(self.months)] = True
        return Period.holds_in_any_month(self, clock) & months[clock.month]

    def holds_in_any_month(self, clock: Clock) -> np.ndarray:
        after, before = clock.hour >= self.start_hour, clock.hour < self.end_hour
        in_hours = after & before if self.start_hour < self.end_hour else after | before
        weekdays = np.zeros(8, bool)
        weekdays[list(self.weekdays)] = True
        return in_hours & weekdays[clock.weekday]


class Steps(NamedTuple):
    """Prices in tiers. Each holds from its start up to the next, and the first starts at 0."""

    starts: np.ndarray
    prices: np.ndarray

    @property
    def rises(self) -> np.ndarray:
        """By how much the price changes at each start."""
        return np.diff(self.prices, prepend=0)

    def cost(self, amount: np.ndarray) -> np.ndarray:
        """What each amount costs."""
        return (amount[..., None] - self.starts).clip(min=0) @ self.rises


def _require_ascending(starts: Sequence[float], name: str) -> None:
    if list(starts) != sorted(set(starts)):
        raise ValueError(f"each tier's {name} must be higher than that of the tier before it")


class EnergyTier(Section):
    """A tier gives another price to the energy above a threshold."""

    above_kwh: float = Field(gt=0)
    """The site's import at which the tier begins, in kWh. Tiers must be in ascending order."""
    price_per_mwh: float
    """The price of each MWh in this tier."""


class TariffPeriod(Period):
    """A time-of-use price applies within a period. The prices of periods that overlap add up."""

    price_per_mwh: float
    """The price of each MWh. With `tiers`, it is the price of the first tier."""
    tiers: tuple[EnergyTier, ...] = Field((), max_length=_MOST_TIERS)
    """Further [tiers](tariffs.md#tiers-a-contracted-kw-and-ratchets). They go by the site's whole
    import in the month, and every slot has the same share of its energy in each tier.
    """
    tiers_per: Literal["month", "day", "kW", "kW and day"] = "month"
    """What a tier's `above_kwh` is counted for: each month, each day, each kW of the month's peak,
    or each kW and day.
    """
    planned_per_mwh: float | None = None
    """The price per MWh that policies and rewards use if there are tiers, since they cannot know in
    which tier the month will end. By default it is the last tier's price.
    """

    @model_validator(mode="after")
    def _tiers_ascend(self) -> Self:
        _require_ascending([tier.above_kwh for tier in self.tiers], "above_kwh")
        return self

    @property
    def steps(self) -> Steps:
        """The tiers, as starts in kWh and prices per MWh."""
        rows = [(0, self.price_per_mwh), *((t.above_kwh, t.price_per_mwh) for t in self.tiers)]
        return Steps(*np.array(rows, float).T)

    @property
    def price_to_plan_with(self) -> float:
        """The price per MWh for policies, which do not know in which tier the month will end."""
        if not self.tiers:
            return self.price_per_mwh
        return (
            self.tiers[-1].price_per_mwh if self.planned_per_mwh is None else self.planned_per_mwh
        )


class DemandTier(Section):
    """A tier gives another price to the billed demand above a threshold."""

    above_kw: float = Field(gt=0)
    """The billed demand at which the tier begins, in kW. Tiers must be in ascending order."""
    per_kw: float = Field(ge=0)
    """The price of each kW in this tier."""


class Ratchet(Section):
    """A ratchet bills each month for at least a share of the highest peak of earlier months."""

    share: float = Field(gt=0, le=1)
    """The share of the highest earlier peak that is billed at least."""
    months_back: int = Field(11, ge=1, le=120)
    """How many months back the ratchet looks."""
    from_months: Months = _ALL_MONTHS
    """The months whose peaks count. January is 1."""


class DemandCharge(Period):
    """A demand charge is billed on each calendar month's highest net import within a period."""

    per_kw: float = Field(ge=0)
    """The price of each kW of the month's peak. With `tiers`, it is the price of the first tier."""
    also: tuple[Period, ...] = Field((), max_length=100)
    """Further periods that share the same peak."""
    tiers: tuple[DemandTier, ...] = Field((), max_length=_MOST_TIERS)
    """Further [tiers](tariffs.md#tiers-a-contracted-kw-and-ratchets) of the price."""
    contracted_kw: float = Field(0.0, ge=0)
    """The demand that is billed even if the month's peak is lower, in kW."""
    ratchet: Ratchet | None = None
    """The charge's ratchet, if it has one."""

    @model_validator(mode="after")
    def _tiers_ascend(self) -> Self:
        _require_ascending([tier.above_kw for tier in self.tiers], "above_kw")
        return self

    @property
    def all_year(self) -> "DemandCharge":
        """The same in every month, so that a season which training never saw is known too."""
        return self.model_copy(update={"months": _ALL_MONTHS})

    def holds(self, clock: Clock) -> np.ndarray:
        others = [period.holds(clock) for period in self.also]
        return np.logical_or.reduce([super().holds(clock), *others])

    def holds_in_any_month(self, clock: Clock) -> np.ndarray:
        others = [period.holds_in_any_month(clock) for period in self.also]
        return np.logical_or.reduce([super().holds_in_any_month(clock), *others])

    @property
    def steps(self) -> Steps:
        """The tiers, as starts in billed kW and prices per kW."""
        rows = [(0, self.per_kw), *((tier.above_kw, tier.per_kw) for tier in self.tiers)]
        return Steps(*np.array(rows, float).T)

    @property
    def is_plain(self) -> bool:
        """Whether it is simply `per_kw` times the peak."""
        return not (self.tiers or self.contracted_kw or self.ratchet)

    @property
    def top_per_kw(self) -> float:
        """The price of its dearest tier, which is what policies go by."""
        return max([self.per_kw, *(tier.per_kw for tier in self.tiers)])

    @property
    def free_kw(self) -> float:
        """The peak up to which the bill does not rise: the contracted kW, or a free first tier."""
        starts, prices = self.steps
        return max(self.contracted_kw, starts[(prices > 0).argmax()])


class Unbilled(Section):
    """A term of the utility's tariff that no bill includes.

    `evcs advise` [estimates its cost](tariffs.md#what-is-left-out) from one of the figures below.
    """

    name: str = Field(max_length=500)
    """The text by which the report refers to the term."""
    per_month: float | None = None
    """A fixed charge for each month."""
    least_per_month: float | None = None
    """The minimum amount of each month's whole bill."""
    per_kw: float | None = None
    """A price for each kW of the month's highest import."""
    demand_share: float | None = None
    """A share that is added on top of the demand charges."""
    per_exported_mwh: float | None = None
    """A price for each MWh that is exported. A credit is negative."""
    peak_minutes: float | None = Field(None, gt=0)
    """The time over which the utility averages power to find a peak, in minutes."""
