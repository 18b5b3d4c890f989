"""The instant at which each price starts and ends, through both changes of the clocks."""

from datetime import tzinfo
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.data._options import ReadOptions
from evcs_torch.data._reading.prices._grid import usual_step
from evcs_torch.data._reading.prices._markets import Market
from evcs_torch.data._reading.prices._row_labels import Labels, read_labels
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


def read_instants(
    sheet: Sheet,
    when: When,
    price: np.ndarray,
    market: Market,
    options: ReadOptions,
    notes: list[str],
) -> Instants:
    labels = read_labels(sheet, when, market, options, notes)
    priced = np.where(np.isnan(price), np.datetime64("NaT"), labels.stamps.wall)
    east, written, local = _zones(sheet, when, labels, market, options, notes)
    step = np.timedelta64(labels.step_s, "s") if labels.step_s else usual_step(priced)
    ends = labels.ends
    if ends is None:
        ends = market.stamps == "end" or (market.stamps != "start" and bool(step < _HOUR))
    if labels.midnight is None:
        notes.append(_describe_stamps(priced, step, ends, labels.ends is None and not market.name))
    elif written is not None:
        # A blank last hour may be padding or a missing price, so by default it still counts.
        listed = priced if options.skipped_hour == "shift" else labels.stamps.wall
        listed, east = _count_through(labels.midnight, listed, east, written, step, market)
        priced = np.where(np.isnat(priced), priced, listed)
    # Across a change of clocks, "hour ending 02:00" can name the hour after 01:00 or the hour
    # before the instant 02:00. Publishers differ, so take the reading that fits the clock.
    shifts = [_NONE, step] if labels.midnight is not None else [_NONE]
    if ends:
        shifts = [_NONE, -step] if when.clock is None else [-step, _NONE]
    readings = []
    for shift in shifts:
        wall = priced + shift
        remarks: list[str] = []
        second = _second_pass(sheet, labels, wall, east, written, price, remarks)
        utc = to_utc(wall, east, written, second) - shift
        placed = len(pd.unique(utc[~np.isnat(utc)]))
        readings.append((placed, utc, remarks))
        if placed == (~np.isnat(priced)).sum():
            break
    _, utc, remarks = max(readings, key=lambda reading: reading[0])
    notes += remarks
    skipped = np.isnat(utc) & ~np.isnat(priced)
    if skipped.any() and written is not None:
        _report_skipped(sheet, when, priced, skipped, price, written, options, notes)
    return Instants(utc, ends, local)


def _zones(
    sheet: Sheet, when: When, labels: Labels, market: Market, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, tzinfo | None, tzinfo]:
    """Each row's stated offset, the zone of rows that state none, and the local zone."""
    site = zone_from_flag(options.timezone, "--timezone")
    asked = zone_from_flag(options.price_timezone, "--price-timezone")
    implied = ZoneInfo(market.zone) if market.zone else None
    zone_column = zone_column_for(sheet, ("start",))
    clock = read_clock(sheet, when.columns, labels.stamps, zone_column, asked or implied)
    # `--timezone Australia/Sydney` says where the site is; AEMO's clock stays on standard time.
    is_standard = (
        asked and implied and {seasonal_offsets(asked)[0]} == set(seasonal_offsets(implied))
    )
    written = clock.written or (implied if is_standard else asked) or implied or site
    is_open = np.isnan(clock.east_minutes) & ~np.isnat(labels.stamps.wall)
    if written is None and is_open.any():
        raise no_zone(sheet, when.day)
    shown = clock.local or (None if asked or implied else _local_twin(sheet, when, labels, options))
    local = asked or shown or implied or site or UTC
    if shown and implied and not asked and seasonal_offsets(shown) == seasonal_offsets(implied):
        local = implied
    reason = (
        "as given"
        if asked or (local is site and not shown)
        else "from the file"
        if shown
        else f"as {market.name} uses"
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
    market: Market,
) -> tuple[np.ndarray, np.ndarray]:
    """Place the rows of days that are numbered straight through, 1 to 23 or 1 to 25."""
    unstated = np.full(len(wall), np.nan)
    begins, finishes = (
        to_utc(day, unstated, zone, False) for day in (midnight, midnight + 24 * _HOUR)
    )
    elapsed = wall - midnight
    reach = pd.Series(elapsed + step).groupby(midnight).transform("max").to_numpy()
    straight = (finishes - begins != 24 * _HOUR) & (reach == finishes - begins) & np.isnan(east)
    if market.repeated_hour:
        is_extra = straight & (elapsed >= (market.repeated_hour - 1) * _HOUR)
        winter = (midnight + 24 * _HOUR - finishes) / np.timedelta64(1, "m")
        wall = np.where(is_extra, wall - (market.repeated_hour - 2) * _HOUR, wall)
        east = np.where(is_extra, winter, east)
        straight &= reach < 24 * _HOUR
    return wall, np.where(straight, (midnight - begins) / np.timedelta64(1, "m"), east)


def _second_pass(
    sheet: Sheet,
    labels: Labels,
    wall: np.ndarray,
    east: np.ndarray,
    zone: tzinfo | None,
    price: np.ndarray,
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
    rows = pd.DataFrame({"wall": wall[twice], "price": price[twice]})
    if (np.diff(wall) < _NONE).sum() > 0.9 * (np.diff(wall) != _NONE).sum():
        rows = rows[::-1]  # newest first
    prices = rows.groupby("wall")["price"]
    same_price = prices.transform("nunique") == 1
    later = (rows["price"] != prices.transform("first")) | (same_price & (prices.cumcount() > 0))
    twice[twice] = later.sort_index().to_numpy()
    return twice


def _describe_stamps(wall: np.ndarray, step: np.timedelta64, ends: bool, assumed: bool) -> str:
    text = f"Each time marks the {'end' if ends else 'start'} of its interval"
    known = wall[~np.isnat(wall)]
    if assumed and len(known):
        edges = np.array([known.min() - step, known.max()])
        if (edges == edges.astype("datetime64[D]")).all():
            return f"{text}, though the last is at midnight: if they are ends, give --stamps end."
    return text + "."


def _report_skipped(
    sheet: Sheet,
    when: When,
    wall: np.ndarray,
    skipped: np.ndarray,
    price: np.ndarray,
    zone: tzinfo,
    options: ReadOptions,
    notes: list[str],
) -> None:
    row = int(np.argmax(skipped))
    time = pd.Timestamp(wall[row])
    if options.skipped_hour != "drop":
        standard = describe(fixed_zone(seasonal_offsets(zone)[0]))
        raise InputError(
            f"{time:%Y-%m-%d} has 23 hours, not 24, in {describe(zone)}: daylight saving skips "
            f"{time:%H:%M}, but {sheet.quote(when.day, row)} has a price of {price[row]:g} for it. "
            f"If the file keeps standard time all year, give --price-timezone {standard}. If that "
            "price is padding, give --skipped-hour drop. If hours 1 to 23 are the day's hours "
            "and hour 24 is blank, give --skipped-hour shift."
        )
    notes.append(
        f"Dropped {skipped.sum():,} rows in an hour that the clocks skip, as {time:%Y-%m-%d %H:%M}."
    )
