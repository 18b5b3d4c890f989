"""The instants at which the stays of a log begin and end."""

from datetime import tzinfo

import numpy as np

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution, warning
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.files._records import FIRST_INSTANT
from evcs_torch.reading.sessions._columns import ARRIVING, LEAVING, LogColumns, no_time_of_day
from evcs_torch.reading.tables._numbers import report_unreadable
from evcs_torch.reading.tables._sheet import Sheet
from evcs_torch.reading.time._choose_zone import (
    UTC,
    Clock,
    no_zone,
    read_clock,
    to_utc,
    zone_column_for,
    zone_note,
    zone_of_twin,
)
from evcs_torch.reading.time._durations import read_durations
from evcs_torch.reading.time._find_columns import When, is_absolute
from evcs_torch.reading.time._parsing import Stamps, microseconds, read_stamps, with_clock
from evcs_torch.reading.time._swapped_dates import unswap
from evcs_torch.reading.time._zones import zone_from_flag

_HOUR, _DAY = np.timedelta64(1, "h"), np.timedelta64(1, "D")
_FEWEST_MIDNIGHTS = 5
_SAME_MOMENT = np.timedelta64(20, "m")


def read_stay_times(
    sheet: Sheet, columns: LogColumns, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, tzinfo, tzinfo]:
    """Arrivals and departures in naive UTC, the site's zone, and that of times which state none."""
    site = zone_from_flag(options.timezone, "--timezone")
    whens = [columns.arrival] + ([columns.departure] if columns.departure else [])
    stamps = _wall_times(sheet, whens, options, notes)
    clocks = [
        read_clock(sheet, when.columns, times, zone_column_for(sheet, role), site)
        for when, times, role in zip(whens, stamps, (ARRIVING, LEAVING), strict=False)
    ]
    asked = zone_from_flag(options.log_timezone, "--log-timezone")
    written = (
        clocks[0].written or clocks[-1].written or asked or _hidden_utc(sheet, stamps[0]) or site
    )
    shown = clocks[0].local
    if len(clocks) > 1 and str(clocks[1].local) not in (str(shown), "None"):
        # The last stay can end after a change of clocks that no arrival shows.
        fits_arrivals = read_clock(sheet, whens[0].columns, stamps[0], None, clocks[1].local)
        shown = fits_arrivals.local or shown
    if not (site or shown):
        shown = zone_of_twin(sheet, whens[0].day, stamps[0])
    zone = site or shown or asked or UTC
    source = "as given" if site or (asked and not shown) else "from the file" if shown else None
    notes.append(
        zone_note(zone, written if np.isnan(clocks[0].east_minutes).any() else None, source)
    )
    arrival = _instants(sheet, whens[0], stamps[0], clocks[0], written, None, notes)
    if columns.duration is None:
        departure = _instants(sheet, whens[1], stamps[1], clocks[1], written, arrival, notes)
        return arrival, departure, zone, written or zone
    seconds = read_durations(sheet, columns.duration, options)
    failed = np.isnan(seconds)
    report_unreadable(sheet, columns.duration, failed, "a duration", "--duration-column", notes)
    if columns.duration.means("charging"):
        notes.append(
            Caution("The log gives only the time spent charging, so stays may have been longer.")
        )
    return arrival, arrival + microseconds(seconds.round()), zone, written or zone


def _hidden_utc(sheet: Sheet, arrivals: Stamps) -> tzinfo | None:
    """UTC, if the first reading within each record is in UTC and comes just as its stay begins."""
    if FIRST_INSTANT not in sheet.table.column_names:
        return UTC if sheet.find("CommitEndDateTime") else None  # a field of Zaptec's API
    (first,) = read_stamps(sheet, [sheet[FIRST_INSTANT]], None, None, [])
    later = (first.wall - arrivals.wall) / _SAME_MOMENT
    later = later[~np.isnan(later)]
    return UTC if len(later) and later.min() > -1 and np.median(later) < 1 else None


def _wall_times(
    sheet: Sheet, whens: list[When], options: ReadOptions, notes: list[str]
) -> list[Stamps]:
    stamps = read_stamps(sheet, [when.day for when in whens], options.date_order, None, notes)
    flags = ("--arrival-column", "--departure-column")
    for n, (when, flag) in enumerate(zip(whens, flags, strict=False)):
        report_unreadable(sheet, when.day, np.isnat(stamps[n].wall), "a date", flag, notes)
        if when.clock is not None:
            has_date, stamps[n] = ~np.isnat(stamps[n].wall), with_clock(stamps[n].wall, when.clock)
            failed = has_date & np.isnat(stamps[n].wall)
            report_unreadable(sheet, when.clock, failed, "a time", flag, notes)
    _check_midnights(sheet, whens[0], stamps[0].wall, notes)
    walls = [times.wall for times in stamps]
    if not any(stamps[0].zone.categories):
        walls = unswap(sheet, walls, options.swapped_dates, notes)
    if len(whens) > 1 and whens[1].day is whens[0].day and (overnight := walls[1] < walls[0]).any():
        walls[1] = np.where(overnight, walls[1] + _DAY, walls[1])
        notes.append(
            Caution(f"{overnight.sum():,} stays end at an earlier hour, taken as the next day's.")
        )
    return [times._replace(wall=wall) for times, wall in zip(stamps, walls, strict=True)]


def _check_midnights(sheet: Sheet, when: When, wall: np.ndarray, notes: list[str]) -> None:
    """Arrivals that are all at midnight have lost their times, unless the file spells them out."""
    at_midnight = wall == wall.astype("datetime64[D]")
    counts, stays = (np.bincount(sheet.source, rows) for rows in (at_midnight, ~np.isnat(wall)))
    for file in np.flatnonzero((counts == stays) & (stays > 1)):
        cell = str(when.day.cells[int(np.argmax(at_midnight & (sheet.source == file)))])
        if when.clock is None and ":" not in cell and not is_absolute(when.day):
            raise InputError(no_time_of_day(sheet.sources[file], when.day))
    if len(files := np.flatnonzero((counts * 2 > stays) & (counts >= _FEWEST_MIDNIGHTS))):
        notes.append(
            warning(
                f"{counts[files].sum():,.0f} of the {stays[files].sum():,.0f} stays in "
                f"{sheet.names_of(files)} arrive at midnight exactly. If another column holds "
                "their times, give --arrival-column DATE+TIME."
            )
        )


def _instants(
    sheet: Sheet,
    when: When,
    stamps: Stamps,
    clock: Clock,
    zone: tzinfo | None,
    after: np.ndarray | None,
    notes: list[str],
) -> np.ndarray:
    """In the repeated hour, take the first moment that is later than `after`."""
    wall, east, zone = stamps.wall, clock.east_minutes, clock.written or zone
    if zone is None and (np.isnan(east) & ~np.isnat(wall)).any():
        raise no_zone(sheet, when.day)
    first, second = (to_utc(wall, east, zone, second_pass) for second_pass in (False, True))
    if count := (second > first).sum():
        notes.append(
            Caution(
                f"{count:,} times in {when} fall in the hour that the clocks repeat, and were "
                "taken as the earliest that fits."
            )
        )
    utc = first if after is None else np.where(first > after, first, second)
    if (skipped := np.isnat(utc) & ~np.isnat(wall)).any():
        utc[skipped] = to_utc(wall[skipped] + _HOUR, east[skipped], zone, False)
        notes.append(
            Caution(
                f"{skipped.sum():,} times in {when} fall in the hour that the clocks skip, and "
                "were moved an hour on. If there are many, check --timezone."
            )
        )
    return utc
