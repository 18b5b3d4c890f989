"""Which clock a file's times are on, and which clock is the local one."""

import re
from datetime import tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading.tables._sheet import Column, Sheet, listing
from evcs_torch.reading.tables._vocabulary import words
from evcs_torch.reading.time._find_columns import dated_columns, has_time_of_day, is_absolute
from evcs_torch.reading.time._parsing import Stamps, microseconds, read_stamps
from evcs_torch.reading.time._zones import (
    ABBREVIATIONS,
    describe,
    find_zone,
    offset_minutes,
    zone_in_header,
    zone_with_offsets,
)

UTC = ZoneInfo("UTC")
_SIDES = ("start", "arrival", "end", "departure")
_UTC_LABELS = {"Z", "UTC", "GMT"}


class Clock(NamedTuple):
    """What a file says of the zone of one column of times."""

    east_minutes: np.ndarray  # (rows,) NaN where a row states no offset
    written: tzinfo | None  # the zone of the rows that state none
    local: tzinfo | None  # the zone of the place, where the file shows it


def read_clock(
    sheet: Sheet,
    columns: list[Column],
    stamps: Stamps,
    zone_column: Column | None,
    hint: tzinfo | None,
) -> Clock:
    """Gather the evidence: offsets in the cells, a column of zones, the header and the title.

    `hint` is the zone that the user or the market suggests. It chooses among zones that fit.
    """
    stated = (zone_in_header(column.name, list(words(column.name))) for column in columns)
    written = next(filter(None, stated), None) or zone_in_title(sheet.title)
    east, region = _from_labels(sheet, stamps.wall, stamps.zone, hint)
    if typed := getattr(columns[0].cells.type, "tz", None):  # Parquet keeps UTC and a zone's name
        written, region = UTC, None if typed == "UTC" else find_zone(typed)
    elif zone_column is not None:
        cells, which = zone_column.distinct()
        labels = pd.Categorical(cells.to_pylist()).take(which)
        is_open = np.isnan(east).all() and str(written) != "UTC"
        beside, region = _from_labels(sheet, stamps.wall, labels, hint)
        east = beside if is_open else east
    if region is not None and str(written) == "UTC":
        return Clock(east, written, region)
    written = region or written
    if str(written) != "UTC" and written is not None:
        return Clock(east, written, written)
    known = ~np.isnan(east) & ~np.isnat(stamps.wall)
    if not east[known].any():
        return Clock(east, written, None)
    utc = pd.DatetimeIndex(stamps.wall[known] - microseconds(east[known] * 60))
    local = zone_with_offsets(utc, east[known], hint)
    return Clock(east, written or local, local)


def zone_column_for(sheet: Sheet, role: tuple[str, ...]) -> Column | None:
    """A column of time zones: the one for the start or the end, if there are both."""
    columns = [
        column
        for column in sheet.holding("text", "number", "clock")
        if column.means("zone") and sum(find_zone(cell) is not None for cell in set(column.sample))
    ]
    return max(columns, key=lambda column: column.means(*role), default=None)


def zone_of_twin(sheet: Sheet, column: Column, stamps: Stamps) -> tzinfo | None:
    """The zone of a second column that gives the UTC times of `column` on the local clock."""
    if not is_absolute(column):
        return None
    for twin in dated_columns(sheet):
        if is_absolute(twin) or twin.means("aside") or not has_time_of_day(twin):
            continue
        if zone := zone_in_header(twin.name, list(words(twin.name))):
            return zone
        is_end = [c.means("end", "departure") for c in (column, twin) if c.means(*_SIDES)]
        if len(set(is_end)) == 2:  # one is a start and the other an end
            continue
        for order in ("dmy", "mdy"):
            (local,) = read_stamps(sheet, [twin], order, None, [])
            if zone := _zone_between(stamps.wall, local.wall):
                return zone
    return None


def to_utc(
    wall: np.ndarray, east_minutes: np.ndarray, zone: tzinfo | None, second_pass: np.ndarray | bool
) -> np.ndarray:
    """Naive UTC times; NaT for a time that the clocks skip.

    `second_pass` picks the later of the two moments that a time in autumn's repeated hour names.
    """
    utc = wall - microseconds(east_minutes * 60)
    is_open = np.isnan(east_minutes)
    if zone is not None and is_open.any():
        first_pass = ~np.broadcast_to(second_pass, wall.shape)[is_open]
        local = pd.DatetimeIndex(wall[is_open]).tz_localize(zone, first_pass, "NaT")
        utc[is_open] = local.tz_convert(None).to_numpy()
    return utc


def zone_note(local: tzinfo, written: tzinfo | None, source: str | None) -> str:
    """`written` is the zone of any times that state none, and `source` says who named `local`."""
    other = f", converted from {describe(written)}" if written and written != local else ""
    source = source or "since the file names no local one: give --timezone for the site's hours"
    return f"Time zone: {describe(local)}{other}, {source}."


def no_zone(sheet: Sheet, column: Column) -> InputError:
    return InputError(
        f"{sheet.name} does not say which time zone '{column.name}' is in. "
        "Give it with --timezone, such as --timezone America/Los_Angeles or --timezone UTC."
    )


def _zone_between(utc: np.ndarray, local: np.ndarray) -> tzinfo | None:
    east = (local - utc) / np.timedelta64(1, "m")
    known = np.abs(east) <= 14 * 60
    if known.mean() <= 0.9 or (east[known] % 15).any():
        return None
    instants = pd.DatetimeIndex(utc[known])
    # The end of an interval can be written on the clock that held during it.
    just_before = instants - pd.Timedelta(seconds=1)
    return zone_with_offsets(instants, east[known]) or zone_with_offsets(just_before, east[known])


def _from_labels(
    sheet: Sheet, wall: np.ndarray, labels: pd.Categorical, hint: tzinfo | None
) -> tuple[np.ndarray, tzinfo | None]:
    """Each row's offset, and the region that labels such as `MDT` or `Europe/Oslo` point to."""
    labels = labels.remove_unused_categories()
    names = [name.upper() for name in labels.categories]
    east = np.array([offset_minutes(name) for name in names], float)[labels.codes]
    places = {
        code: zone
        for code, name in enumerate(names)
        if offset_minutes(name) is None and (zone := find_zone(name))
    }
    if len(set(places.values())) == 1:
        return east, next(iter(places.values()))
    if places:
        if hint is None:
            raise InputError(
                f"{sheet.name} has rows in several time zones: "
                f"{listing(sorted(set(map(str, places.values()))))}. "
                "Keep one place with --site or --node, or choose one clock with --timezone."
            )
        for code, zone in places.items():
            rows = labels.codes == code
            utc = to_utc(wall[rows], east[rows], zone, False)
            east[rows] = (wall[rows] - utc) / np.timedelta64(1, "m")
        return east, hint
    seasonal = [name for name in names if name in ABBREVIATIONS and name not in _UTC_LABELS]
    if not seasonal:
        return east, None
    counts = np.bincount(labels.codes)
    commonest = max(seasonal, key=lambda name: counts[names.index(name)])
    region = ZoneInfo(ABBREVIATIONS[commonest][1])
    known = ~np.isnan(east) & ~np.isnat(wall)
    if len(set(names) - {""}) > 1 or not known.any():
        return east, region
    # One label all through can be the name of a zone rather than an offset: "CET", "PST".
    utc = pd.DatetimeIndex(wall[known] - microseconds(east[known] * 60))
    for zone in filter(None, (hint, region)):
        if zone_with_offsets(utc, east[known], zone) == zone:
            return east, zone
    is_summer = commonest.endswith(("DT", "EST")) and commonest not in ("EST", "AEST")
    return np.full_like(east, np.nan), hint or (region if is_summer else find_zone(commonest))


def zone_in_title(title: str) -> tzinfo | None:
    for line in title.splitlines():
        about_zone = re.search(r"(?i)time ?zone|zeitzone|\b(times?|hours?)\b.* (in|are)\b", line)
        if about_zone and (zone := zone_in_header(line, list(words(line)))):
            return zone
    return None
