"""Deciding when each stay of a log happens on the calendar of the prices."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._calendar import (
    DAY_US,
    HOUR_US,
    Zone,
    date_of,
    days_touched,
    from_wall_clock_us,
    instants_us,
    local_days,
    wall_clock_us,
    weekday_of,
)

MAX_STAYS = 5_000_000
# A site and its market can keep different clocks, but not ones further apart than this.
_SAME_MARKET_US = 3 * HOUR_US
_YEAR_DAYS = 365.2425


class Pairing(NamedTuple):
    """Stays placed in time, in order of arrival. A row of the log may appear more than once."""

    row: np.ndarray
    id: np.ndarray
    arrival_us: np.ndarray
    departure_us: np.ndarray
    days: np.ndarray  # the local days whose arrivals are known, quiet ones included
    zone: Zone
    log_zone: Zone  # on whose clock the stays keep their time of day
    notes: list[str]


def logged_days(arrival_days: np.ndarray) -> np.ndarray:
    """The days on which the log was being kept.

    A silence is missing data, not a quiet spell, once it lasts ten times the usual wait for the
    next day with an arrival, or four weeks.
    """
    active = np.unique(arrival_days)
    wait = np.diff(active)
    if not len(wait):
        return active
    known = np.append(np.where(wait > min(10 * np.median(wait), 28), 1, wait), 1)
    return np.repeat(active, known) + _ranks_within(known)


def shared_zone(table: pd.DataFrame, span_us: tuple[int, int], price_zone: Zone) -> Zone | None:
    """The site's clock, if the log and the prices tell of the same place and period.

    They do when half of the stays have prices, or half of the priced days are in the log.
    """
    arrival, log_zone = instants_us(table["arrival"]), table["arrival"].dt.tz
    apart_us = np.abs(wall_clock_us(arrival, log_zone) - wall_clock_us(arrival, price_zone)).max()
    if apart_us > _SAME_MARKET_US and not _is_utc(log_zone) and not _is_utc(price_zone):
        return None
    # The offsets of a short log do not name its zone, so the prices' is taken where it fits.
    zone = price_zone if _is_utc(log_zone) or not apart_us else log_zone
    priced = days_touched(*span_us, zone)
    days = logged_days(local_days(arrival, zone))
    overlap = max(
        np.mean((arrival >= span_us[0]) & (arrival < span_us[1])),
        np.count_nonzero((days >= priced.start) & (days < priced.stop)) / len(priced),
    )
    return zone if overlap >= 0.5 else None


def pair(table: pd.DataFrame, span_us: tuple[int, int], price_zone: Zone) -> Pairing:
    """Keep true times where the log and the prices share them; else go by weekday and season."""
    zone = shared_zone(table, span_us, price_zone)
    if zone is None:
        return _pair_by_weekday(table, span_us, price_zone)
    arrival, departure = instants_us(table["arrival"]), instants_us(table["departure"])
    days = logged_days(local_days(arrival, zone))
    priced = days_touched(*span_us, zone)
    notes = _missing_note(days.clip(priced.start - 1, priced.stop))
    if zone is not price_zone:
        notes.append(
            f"The stays ({zone}) and the prices ({price_zone}) are in different time zones. They "
            "are paired by true time, and not by what their clocks show. Days follow the stays' "
            "clock."
        )
    order = np.argsort(arrival, kind="stable")
    ids = table["id"].to_numpy(object)[order]
    return Pairing(order, ids, arrival[order], departure[order], days, zone, zone, notes)


def _is_utc(zone: Zone) -> bool:
    """True of UTC, which tells nothing of the place, but not of London in winter."""
    seasons = instants_us(pd.DatetimeIndex(["2024-01-01", "2024-07-01"]))
    return bool((wall_clock_us(seasons, zone) == seasons).all())


def _pair_by_weekday(table: pd.DataFrame, span_us: tuple[int, int], zone: Zone) -> Pairing:
    ids, log_zone = table["id"].to_numpy(object), table["arrival"].dt.tz
    wall_us = wall_clock_us(instants_us(table["arrival"]), log_zone)
    length_us = instants_us(table["departure"]) - instants_us(table["arrival"])
    by_clock = np.argsort(wall_us, kind="stable")
    arrival_day = wall_us[by_clock] // DAY_US
    logged = logged_days(arrival_day)
    priced = days_touched(*span_us, zone)
    days, source = _source_days(np.arange(priced.start, priced.stop), logged)
    first = np.searchsorted(arrival_day, source)
    count = np.searchsorted(arrival_day, source, side="right") - first
    if count.sum() > MAX_STAYS:
        raise InputError(
            f"Repeating the log over {len(priced):,} days of prices makes {count.sum():,} stays, "
            f"beyond the limit of {MAX_STAYS:,}. Use a shorter period of prices."
        )
    row = by_clock[np.repeat(first, count) + _ranks_within(count)]
    arrival = from_wall_clock_us(wall_us[row] + np.repeat(days - source, count) * DAY_US, zone)
    repeat = np.repeat(pd.Series(source).groupby(source).cumcount().to_numpy(), count)
    by = "weekday and " if (weekday_of(days) == weekday_of(source)).all() else ""
    note = (
        f"Stays from {date_of(logged[0])} to {date_of(logged[-1])} ({log_zone}) are paired with "
        f"prices from {date_of(priced[0])} to {date_of(priced[-1])} ({zone}) by {by}local time, "
        f"in the same season where possible. {len(np.unique(source)):,} of the log's "
        f"{len(logged):,} days are used to fill {len(days):,} days of prices."
    )
    order = np.argsort(arrival, kind="stable")
    row, arrival = row[order], arrival[order]
    unique_ids = number_repeats(ids, row, repeat[order])
    notes = [note, *_missing_note(logged)]
    departure = arrival + length_us[row]
    return Pairing(row, unique_ids, arrival, departure, days, zone, log_zone, notes)


def _source_days(days: np.ndarray, logged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of `days` that the log can fill, and the logged day that fills each."""
    years = np.arange((days[0] - logged[-1]) // _YEAR_DAYS, (days[-1] - logged[0]) / _YEAR_DAYS + 1)
    shifts = 7 * np.rint(years * _YEAR_DAYS / 7).astype(int)
    # Taking the best-covered year first keeps consecutive days together.
    ranked = sorted(shifts, key=lambda shift: -np.isin(days - shift, logged).sum())
    source, filled = np.zeros_like(days), np.zeros(len(days), bool)
    for may_repeat in (False, True):
        for shift in ranked:
            offered = logged if may_repeat else np.setdiff1d(logged, source[filled])
            taken = ~filled & np.isin(days - shift, offered)
            source[taken] = days[taken] - shift
            filled |= taken
    # Seasons that the log lacks go through its days in turn, starting with those not yet used.
    queue = logged[np.argsort(np.isin(logged, source[filled]), kind="stable")]
    for weekday in np.unique(weekday_of(logged)):
        taken = ~filled & (weekday_of(days) == weekday)
        source[taken] = np.resize(queue[weekday_of(queue) == weekday], taken.sum())
        filled |= taken
    if not filled.any():
        return days, np.resize(logged, len(days))
    return days[filled], source[filled]


def number_repeats(ids: np.ndarray, row: np.ndarray, repeat: np.ndarray) -> np.ndarray:
    """The second use of stay `a` is `a~2`, with a mark that no id of the log holds."""
    every_id, mark = "\n".join(ids), "~"
    while mark in every_id:
        mark += "~"
    suffixes = [f"{mark}{n + 1}" if n else "" for n in range(repeat.max(initial=0) + 1)]
    return ids[row] + np.array(suffixes, object)[repeat]


def _missing_note(logged: np.ndarray) -> list[str]:
    silence = (np.diff(logged) - 1).clip(min=0)
    if not silence.any():
        return []
    longest = silence.argmax()
    return [
        f"The log is silent for {silence.sum():,} days. They are taken as missing data, and not "
        f"as days without vehicles. The longest gap is from {date_of(logged[longest] + 1)} to "
        f"{date_of(logged[longest + 1] - 1)}."
    ]


def _ranks_within(counts: np.ndarray) -> np.ndarray:
    """0 up to each count in turn: (2, 3) gives 0 1 0 1 2."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
