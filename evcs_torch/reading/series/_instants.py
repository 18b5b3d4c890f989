"""The instant at which each interval starts and ends, through both changes of the clocks."""

from datetime import tzinfo
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.series._conventions import Conventions
from evcs_torch.reading.series._grid import usual_step
from evcs_torch.reading.series._row_labels import Labels
from evcs_torch.reading.tables._sheet import Sheet
from evcs_torch.reading.time._choose_zone import (
    UTC,
    no_zone,
    read_clock,
    to_utc,
    zone_column_for,
    zone_note,
    zone_of_twin,
)
from evcs_torch.reading.time._find_columns import When
from evcs_torch.reading.time._zones import describe, fixed_zone, seasonal_offsets, zone_from_flag

_HOUR = np.timedelta64(3600_000_000, "us")
_SECOND = np.timedelta64(1, "s")
_NONE = np.timedelta64(0, "us")
_YES = ("y", "yes", "true", "1", "t", "x")


class Instants(NamedTuple):
    utc: np.ndarray  # (rows,) NaT for a row to drop
    ends: bool  # whether `utc` is the end of each interval
    zone: tzinfo  # the local one
    step: Any  # the usual length of an interval or, if they are numbered, that of each row's


class _Reading(NamedTuple):
    utc: np.ndarray
    unmarked: np.ndarray  # (rows,) in the hour that the clocks repeat, with no sign of which pass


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
    step: Any = usual_step(valued) if labels.midnight is None else labels.step_s * _SECOND
    ends = labels.ends
    if ends is None:
        ends = conventions.stamps == "end" or (conventions.stamps != "start" and bool(step < _HOUR))
    if labels.midnight is not None and written is not None:
        # A blank last hour may be padding or a missing value, so by default it still counts.
        listed = valued if options.skipped_hour == "shift" else labels.stamps.wall
        listed, east = _count_through(labels.midnight, listed, east, written, step, conventions)
        valued = np.where(np.isnat(valued), valued, listed)
    # Across a change of clocks, "hour ending 02:00" can name the hour after 01:00 or the hour
    # before the instant 02:00. Publishers differ, and so do spring and autumn in one file.
    shifts: list[np.timedelta64] = [_NONE]
    if ends:
        shifts = [_NONE, -step] if when.clock is None else [-step, _NONE]
    elif labels.midnight is not None:
        shifts = [step, _NONE] if conventions.skipped_hour == 2 else [_NONE, step]
    readings = []
    for shift in shifts:
        second, unmarked = _second_pass(sheet, labels, valued + shift, east, written, value)
        utc = to_utc(valued + shift, east, written, second) - shift
        readings.append(_Reading(utc, unmarked))
        if len(pd.unique(utc[~np.isnat(utc)])) == (~np.isnat(valued)).sum():
            break
    utc, unmarked = _best_at_each_change(readings, valued, value)
    notes += _unmarked_notes(valued[unmarked], conventions.noun)
    skipped = np.isnat(utc) & ~np.isnat(valued)
    if skipped.any() and options.skipped_hour != "drop":
        an_hour_on = to_utc(valued + _HOUR, east, written, False)
        if not np.isin(an_hour_on[skipped], utc).any():  # the file lacks the next hour instead
            utc, skipped = np.where(skipped, an_hour_on, utc), np.zeros_like(skipped)
            notes.append(Caution("Moved the rows of the hour that the clocks skip one hour on."))
    if skipped.any() and written is not None:
        is_padding = conventions.pads_with_zeros and _is_padding(valued, skipped, value, written)
        if options.skipped_hour != "drop" and not is_padding:
            raise _skipped_hour(sheet, when, valued, skipped, value, written, conventions)
        notes.append(
            Caution(
                f"Dropped {skipped.sum():,} rows in an hour that the clocks skip, as "
                f"{pd.Timestamp(valued[skipped][0]):%Y-%m-%d %H:%M}."
            )
        )
    return Instants(utc, ends, local, step)


def _best_at_each_change(readings: list[_Reading], wall: np.ndarray, value: np.ndarray) -> _Reading:
    """In each month, the reading that places most rows, or that drops those which look made up."""
    if len(readings) == 1:
        return readings[0]
    month = pd.factorize(wall.astype("datetime64[M]").astype(np.int64))[0]
    is_mean = np.abs(value - (np.roll(value, 1) + np.roll(value, -1)) / 2) < 0.011
    made_up = np.where(value == 0, 0.2, np.where(is_mean, 0.1, 0))
    scores = []
    for utc, _ in readings:
        placed = ~np.isnat(utc) & ~pd.Index(utc).duplicated()
        dropped = np.isnat(utc) & ~np.isnat(wall)
        scores.append(np.bincount(month, placed + made_up * dropped).round(3))
    best = np.argmax(scores, axis=0)[month]
    return _Reading(*(np.choose(best, parts) for parts in zip(*readings, strict=True)))


def _unmarked_notes(wall: np.ndarray, noun: str) -> list[str]:
    """`wall` has the rows in autumn's repeated hour that nothing marks as its first or second."""
    twice = pd.Index(wall).duplicated(keep=False)
    notes: list[str] = []
    if twice.any():
        notes.append("The hour that the clocks repeat is not marked, so the order of rows decided.")
    if not twice.all():
        day = pd.Timestamp(wall[~twice][0])
        text = f"On {day:%Y-%m-%d} the clocks repeat an hour, but the file has its {noun}s once"
        notes.append(Caution(f"{text}. They were taken for the first time round."))
    return notes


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
    shown = clock.local
    if not (shown or asked or implied):
        shown = zone_of_twin(sheet, when.day, labels.stamps)
    local = home or asked or shown or implied or site or UTC
    if shown and implied and not asked and seasonal_offsets(shown) == seasonal_offsets(implied):
        local = implied
    source = "from the file" if shown else f"as {conventions.name} uses" if implied else None
    is_given = home or asked or (local is site and not shown)
    notes.append(
        zone_note(local, written if is_open.any() else None, "as given" if is_given else source)
    )
    return clock.east_minutes, written, local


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
) -> tuple[np.ndarray, np.ndarray]:
    """Which rows belong to the repeat of autumn's hour, and for which no flag or suffix says."""
    twice = to_utc(wall, east, zone, True) > to_utc(wall, east, zone, False)
    if not twice.any():
        return twice, twice
    marked = labels.marked_second
    for column in sheet.holding("text", "number"):
        if column.means("repeated"):
            flagged = column.among(_YES)
            # Some flag the repeat, and others all of summer time, which is the first pass.
            marked = ~flagged if (flagged & ~twice).sum() > twice.sum() else flagged
    if (marked & twice).any():
        return marked, np.zeros_like(twice)
    rows = pd.DataFrame({"wall": wall[twice], "value": value[twice]})
    if (np.diff(wall) < _NONE).sum() > 0.9 * (np.diff(wall) != _NONE).sum():
        rows = rows[::-1]  # newest first
    values = rows.groupby("wall")["value"]
    same_value = values.transform("nunique") == 1
    later = (rows["value"] != values.transform("first")) | (same_value & (values.cumcount() > 0))
    second = twice.copy()
    second[twice] = later.sort_index().to_numpy()
    return second, twice


def _is_padding(wall: np.ndarray, skipped: np.ndarray, value: np.ndarray, zone: tzinfo) -> bool:
    """Whether the skipped hour holds zeros that were not measured.

    A solar array on standard time has true zeros there. So the zeros must stand out from their
    neighbours, or the file must show that its clock changes by repeating autumn's hour.
    """
    if value[skipped].any():
        return False
    beside = np.convolve(skipped, [1, 1, 1])[1:-1].astype(bool) & ~skipped
    return bool(np.nan_to_num(value[beside]).all()) or _repeats_autumns_hour(wall, zone)


def _repeats_autumns_hour(wall: np.ndarray, zone: tzinfo) -> bool:
    unstated = np.full(len(wall), np.nan)
    twice = to_utc(wall, unstated, zone, True) > to_utc(wall, unstated, zone, False)
    return pd.Index(wall[twice]).has_duplicates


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
    other_clock = (
        f"If the file keeps standard time all year, give {conventions.zone_flag} {standard}. "
    )
    return InputError(
        f"{time:%Y-%m-%d} has 23 hours, not 24, in {describe(zone)}: daylight saving skips "
        f"{time:%H:%M}, but {sheet.quote(when.day, row)} has a {noun} of {value[row]:g} for it. "
        f"{'' if _repeats_autumns_hour(wall, zone) else other_clock}"
        f"If that {noun} is padding, {conventions.padding_advice}."
    )
