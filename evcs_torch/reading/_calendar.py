"""Whole local days cut into slots, and prices laid on them.

Instants are integer microseconds since 1970, and days are local dates counted from 1970.
"""

import re
from datetime import datetime, timedelta, timezone, tzinfo
from math import gcd
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError

MINUTE_US = 60_000_000
HOUR_US = 60 * MINUTE_US
DAY_US = 24 * HOUR_US
MAX_DAYS = 11_000  # thirty years

Zone = tzinfo | str


def zone_named(name: str) -> tzinfo:
    """A zone of the IANA database, or a fixed offset such as UTC-06:00."""
    try:
        if re.fullmatch(r"UTC[+-]\d\d:\d\d", name):
            return timezone(datetime.strptime(name[3:], "%z").utcoffset() or timedelta())
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"'{name}' is not a time zone, such as America/Chicago or UTC.") from None


def instants_us(times: pd.DatetimeIndex | pd.Series) -> np.ndarray:
    return pd.DatetimeIndex(times).as_unit("us").asi8


def in_zone(instants: np.ndarray, zone: Zone) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(instants.astype("datetime64[us]"), tz="UTC").tz_convert(zone)


def wall_clock_us(instants: np.ndarray, zone: Zone) -> np.ndarray:
    return instants_us(in_zone(instants, zone).tz_localize(None))


def from_wall_clock_us(wall: np.ndarray, zone: Zone) -> np.ndarray:
    """A time that the clocks skip moves forward, and one that they repeat is its first pass."""
    first_pass = np.ones(len(wall), bool)
    naive = pd.DatetimeIndex(wall.astype("datetime64[us]"))
    return instants_us(naive.tz_localize(zone, ambiguous=first_pass, nonexistent="shift_forward"))


def local_days(instants: np.ndarray, zone: Zone) -> np.ndarray:
    return wall_clock_us(instants, zone) // DAY_US


def days_touched(start_us: int, end_us: int, zone: Zone) -> range:
    """The local days that `[start_us, end_us)` falls on."""
    first, last = local_days(np.array([start_us, end_us - 1]), zone)
    return range(first, last + 1)


def weekday_of(days: np.ndarray) -> np.ndarray:
    """Monday is 0."""
    return (days + 3) % 7


def date_of(day: int) -> str:
    return str(np.datetime64(int(day), "D"))


def slot_starts_us(days: range, zone: Zone, minutes: int) -> np.ndarray:
    """The start of every slot of `days`."""
    if len(days) > MAX_DAYS:
        raise InputError(
            f"The data run from {date_of(days[0])} to {date_of(days[-1])}, beyond the limit of "
            f"{MAX_DAYS:,} days. Check the dates, or use a shorter period."
        )
    start, end = from_wall_clock_us(np.array([days.start, days.stop]) * DAY_US, zone)
    return np.arange(start, end, minutes * MINUTE_US)


def interval_us(series: pd.Series) -> int:
    """The time between prices. A lone price holds for an hour."""
    if len(series) < 2:
        return HOUR_US
    step = int(np.diff(instants_us(series.index[:2]))[0])
    if step % MINUTE_US:
        raise InputError(
            f"The prices are {step / 1e6:g} seconds apart; give them at whole minutes."
        )
    return step


def priced_span_us(series: pd.Series) -> tuple[int, int]:
    """From the start of the first price to the end of the last."""
    known = instants_us(series.index)[np.isfinite(series.to_numpy(float))]
    if not len(known):
        raise InputError("The price table holds no prices.")
    return int(known[0]), int(known[-1]) + interval_us(series)


def slot_prices(series: pd.Series, starts_us: np.ndarray, slot_us: int) -> np.ndarray:
    """The time-weighted mean price of each slot, or NaN where any part of the slot has none."""
    step = interval_us(series)
    origin = int(instants_us(series.index[:1])[0]) // MINUTE_US * MINUTE_US
    piece = gcd(step, slot_us, int(starts_us[0] - origin) // MINUTE_US * MINUTE_US)
    padded = np.r_[np.nan, series.to_numpy(float), np.nan]
    total = np.zeros(len(starts_us))
    for offset in range(0, slot_us, piece):
        total += padded[np.clip((starts_us + offset - origin) // step + 1, 0, len(padded) - 1)]
    return total / (slot_us // piece)


def hold_last_price(price: np.ndarray) -> np.ndarray:
    """Fill gaps from the past. Slots before any price, where nobody charges, take the first."""
    return (
        pd.Series(np.where(np.isfinite(price), price, np.nan)).ffill().bfill().to_numpy(copy=True)
    )
