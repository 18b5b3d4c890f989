"""The wall-clock label of each row of a series: from stamps, times of day or numbered hours."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from evcs_torch._errors import InputError
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.series._conventions import Conventions
from evcs_torch.reading.tables import _patterns as patterns
from evcs_torch.reading.tables._numbers import normal, report_unreadable, to_floats
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.tables._vocabulary import key
from evcs_torch.reading.time._find_columns import When, is_clock
from evcs_torch.reading.time._parsing import Stamps, microseconds, read_clocks, read_stamps
from evcs_torch.reading.time._swapped_dates import unswap

_HOUR_S = 3600
# The highest number that a day's last interval can have, by the interval's seconds.
_MOST_PERIODS = {3600: 25, 1800: 50, 900: 100, 300: 300}


class Labels(NamedTuple):
    stamps: Stamps
    ends: bool | None  # whether a label is its interval's end; None if nothing shows it
    marked_second: np.ndarray  # (rows,) in the repeat of an hour, by a suffix such as 02X
    # For numbered intervals, whose labels are their starts: each one's date and length.
    midnight: np.ndarray | None = None
    step_s: np.ndarray | int = 0
    from_one: bool = False


def read_labels(
    sheet: Sheet, when: When, conventions: Conventions, options: ReadOptions, notes: list[str]
) -> Labels:
    flag = conventions.time_flag
    (stamps,) = read_stamps(sheet, [when.day], options.date_order, conventions.date_order, notes)
    report_unreadable(sheet, when.day, np.isnat(stamps.wall), "a date", flag, notes)
    if not any(stamps.zone.categories):
        (wall,) = unswap(sheet, [stamps.wall], options.swapped_dates, notes)
        stamps = stamps._replace(wall=wall)
    unmarked = np.zeros(len(sheet), bool)
    if when.clock is None:
        return Labels(stamps, _ends(when.day, options), unmarked)
    midnight = stamps.wall.astype("datetime64[D]").astype("datetime64[us]")
    if is_clock(when.clock):
        seconds, zone = read_clocks(when.clock)
        report_unreadable(sheet, when.clock, np.isnan(seconds), "a time", flag, notes)
        ends = _ends(when.clock, options)
        if ends is None and (seconds == 24 * _HOUR_S).any() and not (seconds == 0).any():
            ends = True
        if ends:  # 00:00 after 23:00 on the same date closes that day
            closes = (
                (seconds[1:] == 0)
                & (seconds[:-1] >= 23 * _HOUR_S)
                & (np.diff(midnight) == np.timedelta64(0, "us"))
            )
            seconds[1:][closes] = 24 * _HOUR_S
        if when.part is None:
            return Labels(Stamps(midnight + microseconds(seconds), zone), ends, unmarked)
        number, marked = seconds / _HOUR_S, unmarked
    else:
        number, marked = _numbers(when.clock)
        report_unreadable(sheet, when.clock, np.isnan(number), "an hour", flag, notes)
        if not np.isnat(midnight).all():
            number[np.isnat(midnight)] = np.nan  # as in a row of totals
    step_s = _period_seconds(sheet, when.clock, number, midnight, flag)
    from_one = _counts_from_one(sheet, when.clock, number, conventions, options)
    seconds = (number - from_one) * step_s
    notes.append(
        f"In '{when.clock.name}', {int(from_one)} is the interval that starts at midnight."
    )
    if when.part is not None:
        within, _ = _numbers(when.part)
        if when.part.means("minute"):
            step_s = 60 * int(np.gcd.reduce(np.append(within[within > 0], 60).astype(int)))
            seconds += within * 60 - step_s * (np.nanmax(within) == 60)
        else:
            most = np.nanmax(within) + (np.nanmin(within) == 0)
            step_s = 1800 if most <= 2 else 900 if most <= 4 else 300
            seconds += (within - (np.nanmin(within) > 0)) * step_s
    no_zone = pd.Categorical.from_codes(np.zeros(len(sheet), int), [""])
    return Labels(
        Stamps(midnight + microseconds(seconds), no_zone), False, marked, midnight, step_s, from_one
    )


def closes_whole_days(wall: np.ndarray, step: np.timedelta64) -> bool:
    """Whether these times run from one step after a midnight to a midnight, as ends would."""
    known = wall[~np.isnat(wall)]
    if not len(known):
        return False
    edges = np.array([known.min() - step, known.max()])
    return bool((edges == edges.astype("datetime64[D]")).all())


def _ends(column: Column, options: ReadOptions) -> bool | None:
    if options.stamps is not None:
        return options.stamps == "end"
    return column.means("end") if column.means("start") != column.means("end") else None


def _numbers(column: Column) -> tuple[np.ndarray, np.ndarray]:
    cells, which = column.distinct()
    parts = pc.extract_regex(normal(cells), patterns.HOUR_NUMBER)
    suffix = pc.struct_field(parts, "suffix").to_numpy(zero_copy_only=False)
    marked = (suffix == "b") | (suffix == "x") | (suffix == "*")
    return to_floats(pc.struct_field(parts, "number"))[which], marked[which]


def _period_seconds(
    sheet: Sheet, column: Column, number: np.ndarray, midnight: np.ndarray, flag: str
) -> np.ndarray | int:
    """The length of each row's period. A market may go over to shorter ones from some day on."""
    if column.means("hour"):
        return _HOUR_S
    if "settlementperiod" in key(column.name):  # Britain's, which is always half an hour
        return _HOUR_S // 2
    so_far = pd.Series(number).groupby(midnight).max().cummax()
    is_whole = [so_far.between(most * 0.88, most) for most in _MOST_PERIODS.values()]
    seconds = pd.Series(np.select(is_whole, list(_MOST_PERIODS), np.nan), so_far.index).bfill()
    if seconds.notna().all():
        return seconds.reindex(midnight, fill_value=_HOUR_S).to_numpy(int)
    raise InputError(
        f"'{column.name}' in {sheet.name} counts to {so_far.max():.0f}, which is not a whole day "
        f"of 5, 15, 30 or 60 minutes. Add a column of times and name it with {flag}."
    )


def _counts_from_one(
    sheet: Sheet, column: Column, number: np.ndarray, conventions: Conventions, options: ReadOptions
) -> bool:
    if (stated := _ends(column, options)) is not None and (options.stamps or 0 not in number):
        return stated
    if 0 in number:
        return False
    if np.nanmax(number) >= 24 or conventions.name:
        return True
    raise InputError(
        f"In '{column.name}' of {sheet.name}, hour 1 could end at 01:00 or start then. "
        f"Give {conventions.stamps_flag} end or {conventions.stamps_flag} start."
    )
