"""The instant at which each interval starts and ends, through both changes of the clocks."""

from datetime import tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._options import ReadOptions
from evcs_torch.data._reading.series._conventions import Conventions
from evcs_torch.data._reading.series._grid import usual_step
from evcs_torch.data._reading.series._row_labels import Labels
from evcs_torch.data._reading.tables._sheet import Sheet
from evcs_torch.data._reading.tables._vocabulary import words
from evcs_torch.data._reading.time._choose_zone import (
    UTC,
    no_zone,
    read_clock,
    to_utc,
    zone_column_for,
)
from evcs_torch.data._reading.time._find_columns import (
    When,
    dated_columns,
    has_time_of_day,
    is_absolute,
)
from evcs_torch.data._reading.time._parsing import read_stamps
from evcs_torch.data._reading.time._zones import (
    describe,
    fixed_zone,
    seasonal_offsets,
    zone_from_flag,
    zone_in_header,
    zone_with_offsets,
)

_HOUR = np.timedelta64(3600_000_000, "us")
_NONE = np.timedelta64(0, "us")
_YES = ("y", "yes", "true", "1", "t", "x")


class Instants(NamedTuple):
    utc: np.ndarray  # (rows,) NaT for a row to drop
    ends: bool  # whether `utc` is the end of each interval
    zone: tzinfo  # the local one
    step: np.timedelta64  # the usual length of an interval


def read_instants(
    sheet: Sheet,
    when: When,
    labels: Labels,
    value: np.ndarray,
    conventions: Conventions,
    options: ReadOptions,
    notes: list[str],
) -> Instants:
    valued = np.where(np.isnan(value), np.datetime64("NaT"), labels.stamps.wall)
    east, written, local = _zones(sheet, when, labels, conventions, options, notes)
    step = np.timedelta64(labels.step_s, "s") if labels.step_s else usual_step(valued)
    ends = labels.ends
    if ends is None:
        ends = conventions.stamps == "end" or (conventions.stamps != "start" and bool(step < _HOUR))
    if labels.midnight is not None and written is not None:
        # A blank last hour may be padding or a missing value, so by default it still counts.
        listed = valued if options.skipped_hour == "shift" else labels.stamps.wall
        listed, east = _count_through(labels.midnight, listed, east, written, step, conventions)
        valued = np.where(np.isnat(valued), valued, listed)
    # Across a change of clocks, "hour ending 02:00" can name the hour after 01:00 or the hour
    # before the instant 02:00. Publishers differ, so take the reading that fits the clock.
    shifts = [_NONE, step] if labels.midnight is not None else [_NONE]
    if ends:
        shifts = [_NONE, -step] if when.clock is None else [-step, _NONE]
    readings = []
    for shift in shifts:
        wall = valued + shift
        remarks: list[str] = []
        second = _second_pass(sheet, labels, wall, east, written, value, remarks)
        utc = to_utc(wall, east, written, second) - shift
        placed = len(pd.unique(utc[~np.isnat(utc)]))
        lost = np.count_nonzero(value[np.isnat(utc) & ~np.isnat(valued)])
        readings.append(((placed, -lost * conventions.pads_with_zeros), utc, remarks))
        if placed == (~np.isnat(valued)).sum():
            break
    _, utc, remarks = max(readings, key=lambda reading: reading[0])
    notes += remarks
    skipped = np.isnat(utc) & ~np.isnat(valued)
    if skipped.any() and written is not None:
        is_padding = conventions.pads_with_zeros and _is_padding(valued, skipped, value, written)
        if options.skipped_hour != "drop" and not is_padding:
            raise _skipped_hour(sheet, when, valued, skipped, value, written, conventions)
        notes.append(
            f"Dropped {skipped.sum():,} rows in an hour that the clocks skip, as "
            f"{pd.Timestamp(valued[skipped][0]):%Y-%m-%d %H:%M}."
        )
    return Instants(utc, ends, local, step)


def _zones(
    sheet: Sheet,
    when: When,
    labels: Labels,
    conventions: Conventions,
    options: ReadOptions,
    notes: list[str],
) -> tuple[np.ndarray, tzinfo | None, tzinfo]:
    """Each row's stated offset, the zone of rows that state none, and the local zone."""
    site = zone_from_flag(options.timezone, "--timezone")
    asked = zone_from_flag(options.price_timezone, conventions.zone_flag)
    implied = ZoneInfo(conventions.zone) if conventions.zone else None
    home = site if conventions.at_site else None
    zone_column = zone_column_for(sheet, ("start",))
    clock = read_clock(sheet, when.columns, labels.stamps, zone_column, asked or implied or home)
    # `--timezone Australia/Sydney` says where the site is; AEMO's clock stays on standard time.
    is_standard = (
        asked and implied and {seasonal_offsets(asked)[0]} == set(seasonal_offsets(implied))
    )
    written = clock.written or (implied if is_standard else asked) or implied or site
    is_open = np.isnan(clock.east_minutes) & ~np.isnat(labels.stamps.wall)
    if written is None and is_open.any():
        raise no_zone(sheet, when.day)
    shown = clock.local or (None if asked or implied else _local_twin(sheet, when, labels, options))
    local = home or asked or shown or implied or site or UTC
    if shown and implied and not asked and seasonal_offsets(shown) == seasonal_offsets(implied):
        local = implied
    reason = (
        "as given"
        if home or asked or (local is site and not shown)
        else "from the file"
        if shown
        else f"as {conventions.publisher} uses"
        if implied
        else "since the file names no local one: --timezone sets it"
    )
    other = (
        f", converted from {describe(written)}"
        if written and is_open.any() and written != local
        else ""
    )
    notes.append(f"Time zone: {describe(local)}{other}, {reason}.")
    return clock.east_minutes, written, local


def _local_twin(sheet: Sheet, when: When, labels: Labels, options: ReadOptions) -> tzinfo | None:
    """The zone of a second column that gives the same times on the local clock."""
    if not is_absolute(when.day):
        return None
    for column in dated_columns(sheet):
        if is_absolute(column) or column.means("aside") or not has_time_of_day(column):
            continue
        if zone := zone_in_header(column.name, list(words(column.name))):
            return zone
        if column.means("end") != when.day.means("end"):
            continue
        (twin,) = read_stamps(sheet, [column], options.date_order, None, [])
        east = (twin.wall - labels.stamps.wall) / np.timedelta64(1, "m")
        known = np.abs(east) <= 14 * 60
        if known.mean() > 0.9 and not (east[known] % 15).any():
            return zone_with_offsets(pd.DatetimeIndex(labels.stamps.wall[known]), east[known])
    return None


def _count_through(
    midnight: np.ndarray,
    wall: np.ndarray,
    east: np.ndarray,
    zone: tzinfo,
    step: np.timedelta64,
    conventions: Conventions,
) -> tuple[np.ndarray, np.ndarray]:
    """Place the rows of days that are numbered straight through, 1 to 23 or 1 to 25."""
    unstated = np.full(len(wall), np.nan)
    begins, finishes = (
        to_utc(day, unstated, zone, False) for day in (midnight, midnight + 24 * _HOUR)
    )
    elapsed = wall - midnight
    reach = pd.Series(elapsed + step).groupby(midnight).transform("max").to_numpy()
    straight = (finishes - begins != 24 * _HOUR) & (reach == finishes - begins) & np.isnan(east)
    if conventions.repeated_hour:
        is_extra = straight & (elapsed >= (conventions.repeated_hour - 1) * _HOUR)
        winter = (midnight + 24 * _HOUR - finishes) / np.timedelta64(1, "m")
        wall = np.where(is_extra, wall - (conventions.repeated_hour - 2) * _HOUR, wall)
        east = np.where(is_extra, winter, east)
        straight &= reach < 24 * _HOUR
    return wall, np.where(straight, (midnight - begins) / np.timedelta64(1, "m"), east)


def _second_pass(
    sheet: Sheet,
    labels: Labels,
    wall: np.ndarray,
    east: np.ndarray,
    zone: tzinfo | None,
    value: np.ndarray,
    notes: list[str],
) -> np.ndarray:
    """Which rows belong to the repeat of autumn's hour: by a flag, or else by their order."""
    twice = to_utc(wall, east, zone, True) > to_utc(wall, east, zone, False)
    if not twice.any():
        return twice
    marked = labels.marked_second
    for column in sheet.holding("text", "number"):
        if column.means("repeated"):
            flagged = column.among(_YES)
            # Some flag the repeat, and others all of summer time, which is the first pass.
            marked = ~flagged if (flagged & ~twice).sum() > twice.sum() else flagged
    if (marked & twice).any():
        return marked
    notes.append("The hour that the clocks repeat is not marked, so the order of rows decided.")
    rows = pd.DataFrame({"wall": wall[twice], "value": value[twice]})
    if (np.diff(wall) < _NONE).sum() > 0.9 * (np.diff(wall) != _NONE).sum():
        rows = rows[::-1]  # newest first
    values = rows.groupby("wall")["value"]
    same_value = values.transform("nunique") == 1
    later = (rows["value"] != values.transform("first")) | (same_value & (values.cumcount() > 0))
    twice[twice] = later.sort_index().to_numpy()
    return twice


def _is_padding(wall: np.ndarray, skipped: np.ndarray, value: np.ndarray, zone: tzinfo) -> bool:
    """Whether the skipped hour holds zeros that were not measured.

    A solar array on standard time has true zeros there. So the zeros must stand out from their
    neighbours, or the file must show that its clock changes by repeating autumn's hour.
    """
    if value[skipped].any():
        return False
    beside = np.convolve(skipped, [1, 1, 1])[1:-1].astype(bool) & ~skipped
    unstated = np.full(len(wall), np.nan)
    twice = to_utc(wall, unstated, zone, True) > to_utc(wall, unstated, zone, False)
    return bool(np.nan_to_num(value[beside]).all() or pd.Index(wall[twice]).has_duplicates)


def _skipped_hour(
    sheet: Sheet,
    when: When,
    wall: np.ndarray,
    skipped: np.ndarray,
    value: np.ndarray,
    zone: tzinfo,
    conventions: Conventions,
) -> InputError:
    row = int(np.argmax(skipped))
    time, noun = pd.Timestamp(wall[row]), conventions.noun
    standard = describe(fixed_zone(seasonal_offsets(zone)[0]))
    return InputError(
        f"{time:%Y-%m-%d} has 23 hours, not 24, in {describe(zone)}: daylight saving skips "
        f"{time:%H:%M}, but {sheet.quote(when.day, row)} has a {noun} of {value[row]:g} for it. "
        f"If the file keeps standard time all year, give {conventions.zone_flag} {standard}. "
        f"If that {noun} is padding, {conventions.padding_advice}."
    )
