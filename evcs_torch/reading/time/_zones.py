"""Time zones: from a name, or from the offsets that a file shows."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from difflib import get_close_matches
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError

# Tried first, so that offsets get a familiar name without opening every zone.
_COMMON = (
    *("America/Chicago", "America/New_York", "America/Los_Angeles", "America/Denver"),
    *("Europe/Berlin", "Europe/London", "Europe/Helsinki", "Australia/Sydney"),
    *("Australia/Adelaide", "Pacific/Auckland", "America/Halifax", "America/Anchorage"),
)
# For each region: its abbreviations for winter and summer, its hours east of UTC in winter, and
# the names that stand for its clock in both seasons. Europeans write CET all year.
_REGIONS = (
    ("America/New_York", "EST EDT", -5, "ept et eastern"),
    ("America/Chicago", "CST CDT", -6, "cpt ct central"),
    ("America/Denver", "MST MDT", -7, "mpt mt mountain"),
    ("America/Los_Angeles", "PST PDT", -8, "ppt pt pacific"),
    ("America/Anchorage", "AKST AKDT", -9, ""),
    ("Pacific/Honolulu", "HST", -10, ""),
    ("Europe/London", "GMT BST", 0, "bst"),
    ("Europe/Lisbon", "WET WEST", 0, "wet"),
    ("Europe/Berlin", "CET CEST", 1, "cet cest"),
    ("Europe/Berlin", "MEZ MESZ", 1, "mez mesz"),
    ("Europe/Helsinki", "EET EEST", 2, "eet eest"),
    ("Australia/Perth", "AWST", 8, ""),
    ("Asia/Tokyo", "JST", 9, ""),
    ("Australia/Adelaide", "ACST ACDT", 9.5, ""),
    ("Australia/Sydney", "AEST AEDT", 10, ""),
    ("Pacific/Auckland", "NZST NZDT", 12, ""),
)
ABBREVIATIONS = {  # each with its minutes east of UTC, and its region
    name: (hours * 60 + 60 * is_summer, zone)
    for zone, names, hours, _ in _REGIONS
    for is_summer, name in enumerate(names.split())
}
_PREVAILING = {name: zone for zone, _, _, names in _REGIONS for name in names.split()}
_OFFSET = re.compile(r"(?:UTC|GMT)?\s*([+-])(\d{1,2})(?::?(\d\d))?", re.IGNORECASE)
_IANA_NAME = re.compile(r"\b[A-Za-z]+(?:/[A-Za-z_]+){1,2}")


def fixed_zone(east_minutes: float) -> tzinfo:
    """A clock that never changes, under its IANA name where it has one."""
    if east_minutes % 60 or not -720 <= east_minutes <= 840:
        return timezone(timedelta(minutes=east_minutes))
    return ZoneInfo(f"Etc/GMT{-int(east_minutes) // 60:+}" if east_minutes else "UTC")


def offset_minutes(text: str) -> float | None:
    """Minutes east of UTC for `Z`, `+01:00`, `UTC-6` or `CDT`; None for anything else."""
    text = text.strip().upper()
    if text in ("Z", "UTC", "UT"):
        return 0
    if match := _OFFSET.fullmatch(text):
        minutes = int(match[2]) * 60 + int(match[3] or 0)
        return None if minutes > 14 * 60 else minutes * (-1 if match[1] == "-" else 1)
    return ABBREVIATIONS[text][0] if text in ABBREVIATIONS else None


def find_zone(name: str) -> tzinfo | None:
    """The zone for an IANA name in any letter case, an abbreviation or an offset."""
    key = name.strip().lower().replace(" ", "_")
    if key in _PREVAILING:
        return ZoneInfo(_PREVAILING[key])
    if (minutes := offset_minutes(name)) is not None:
        return fixed_zone(minutes)
    if name in _COMMON:
        return ZoneInfo(name)
    return ZoneInfo(_zone_names()[key]) if key in _zone_names() else None


def zone_from_flag(name: str | None, flag: str) -> tzinfo | None:
    if name is None:
        return None
    if name.upper() in ABBREVIATIONS and name.lower() not in _PREVAILING and name.upper() != "GMT":
        minutes, region = ABBREVIATIONS[name.upper()]
        raise InputError(
            f"{flag} {name} could be a clock that changes in summer or one that does not. "
            f"Give {flag} {region} or {flag} {describe(fixed_zone(minutes))}."
        )
    if zone := find_zone(name):
        return zone
    cities = {key.rsplit("/", 1)[-1]: full for key, full in _zone_names().items()}
    near = get_close_matches(name.lower().rsplit("/", 1)[-1], cities, n=1)
    hint = f"Did you mean '{cities[near[0]]}'?" if near else "Use a name such as Europe/Oslo."
    raise InputError(f"Unknown time zone '{name}' for {flag}. {hint}")


def zone_in_header(header: str, words: list[str]) -> tzinfo | None:
    """The zone that a header such as `MTU (CET/CEST)` or `datetime_beginning_utc` states."""
    for name in _IANA_NAME.findall(header):
        if zone := find_zone(name):
            return zone
    if match := re.search(r"(?:UTC|GMT)\s*[+-]\d[\d:]*", header, re.IGNORECASE):
        return find_zone(match[0])
    named = [word.upper() for word in words if word.upper() in ABBREVIATIONS and word != "west"]
    if len(named) > 1:  # EST/EDT
        return ZoneInfo(ABBREVIATIONS[named[0]][1])
    for word in (*(name.lower() for name in named), *words):
        if word in _PREVAILING and "standard" in words and "european" not in words:
            return fixed_zone(seasonal_offsets(ZoneInfo(_PREVAILING[word]))[0])
        # "et" and "ct" are ordinary words in other languages, unless they end the header.
        is_zone = word in _PREVAILING and (len(word) > 2 or word == words[-1])
        is_zone &= not (word == "central" and "european" in words)
        if is_zone or word == "utc" or word.upper() in named:
            return find_zone(word)
    return None


def zone_with_offsets(
    utc: pd.DatetimeIndex, east_minutes: np.ndarray, preferred: tzinfo | None = None
) -> tzinfo | None:
    """A zone whose clock shows each of these offsets at its instant, if there is one."""
    order = np.argsort(utc.asi8, kind="stable")
    utc, east_minutes = utc[order], east_minutes[order]
    changes = np.flatnonzero(np.diff(east_minutes))[:20]
    probes = [
        (utc[row].to_pydatetime(warn=False).replace(tzinfo=UTC), east_minutes[row])
        for row in (*changes, *(changes + 1), 0, len(utc) // 2, -1)
    ]
    for zone in _candidates(preferred, None if len(changes) else east_minutes[0]):
        if all(at.astimezone(zone).utcoffset() == timedelta(minutes=int(m)) for at, m in probes):
            wall = utc.tz_localize("UTC").tz_convert(zone).tz_localize(None)
            if ((wall - utc) / pd.Timedelta(minutes=1) == east_minutes).all():
                return zone
    return None


def zone_with_seasons(winter_minutes: float, summer_minutes: float) -> tzinfo | None:
    """A familiar zone that is this far east of UTC in each season, if there is one."""
    if winter_minutes == summer_minutes:
        return fixed_zone(winter_minutes) if abs(winter_minutes) <= 14 * 60 else None
    zones = map(ZoneInfo, _COMMON)
    return next((z for z in zones if seasonal_offsets(z) == [winter_minutes, summer_minutes]), None)


def seasonal_offsets(zone: tzinfo) -> list[float]:
    """Minutes east of UTC in winter, then in summer."""
    seasons = (datetime(2024, month, 15, tzinfo=zone).utcoffset() for month in (1, 7))
    return sorted(offset.total_seconds() / 60 for offset in seasons if offset is not None)


def describe(zone: tzinfo) -> str:
    """A name that the zone flags accept. `Etc/GMT+5` is west of UTC, which misleads."""
    name = str(zone)
    return f"UTC{-int(name[7:]):+03}:00" if re.fullmatch(r"Etc/GMT[+-]\d+", name) else name


def _candidates(preferred: tzinfo | None, only_offset: float | None) -> Iterator[tzinfo]:
    if preferred is not None:
        yield preferred
    if only_offset is not None:  # any of many regions would fit, so name none of them
        yield fixed_zone(only_offset)
    yield from map(ZoneInfo, _COMMON)
    yield from map(ZoneInfo, sorted(_zone_names().values()))


@cache
def _zone_names() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones() - {"localtime", "Factory"}}
