"""A year with months and days but no number, such as PVWatts simulates, laid on real years."""

import calendar
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits
from evcs_torch.reading._calendar import DAY_US, from_wall_clock_us
from evcs_torch.reading._notes import Caution
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.tables._sheet import Sheet
from evcs_torch.reading.time._choose_zone import no_zone
from evcs_torch.reading.time._find_columns import dated_columns
from evcs_torch.reading.time._zones import describe, fixed_zone, seasonal_offsets, zone_from_flag

DEFAULT_YEAR = 2025  # also the year that the file is first read on, so it has no 29 February


def is_typical_year(sheet: Sheet) -> bool:
    named = [column.meanings for column in sheet.holding("number")]
    has_days = {"month"} in named and {"date"} in named
    return has_days and {"year"} not in named and not dated_columns(sheet)


def on_standard_time(sheet: Sheet, options: ReadOptions) -> tuple[Sheet, ReadOptions]:
    """The sheet in the default year, and options that read it on a clock with no summer time."""
    site = zone_from_flag(options.timezone, "--timezone")
    if (place := zone_from_flag(options.meter_timezone, "--meter-timezone") or site) is None:
        raise no_zone(sheet, next(column for column in sheet.columns if column.means("date")))
    standard = fixed_zone(seasonal_offsets(place)[0])
    zones = {"meter_timezone": describe(standard), "timezone": describe(site or place)}
    table = sheet.table.append_column("year", pa.repeat(str(DEFAULT_YEAR), len(sheet)))
    return replace(sheet, table=table), options.model_copy(update=zones)


def lay_on_years(
    rows: pd.DataFrame, years: range | None, options: ReadOptions, local: tzinfo, notes: list[str]
) -> pd.DataFrame:
    """Intervals of the default year, on the same dates and standard times of each of `years`."""
    advice = "; --year changes that" if years is None else ""
    if years is None:
        year = DEFAULT_YEAR if options.year is None else options.year
        years = range(year, year + 1)
    if not years or min(years) < 1970 or max(years) > 2100:
        raise InputError("A typical year can be laid only on years from 1970 to 2100.")
    first, last = min(years), max(years)
    what = "The typical year is wanted for {} years"
    limits.refuse_above(limits.MAX_YEARS, last - first + 1, what, "Use a shorter period.")
    text = "The file names no year, so it was taken as a typical one in standard time, and laid on"
    notes.append(Caution(f"{text} {' to '.join(map(str, sorted({first, last})))}{advice}."))
    standard = zone_from_flag(options.meter_timezone, "--meter-timezone") or local
    march = _first_of(DEFAULT_YEAR, 3, standard)
    early, late = rows[rows["start"] < march], rows[rows["start"] >= march]
    copies = []
    # Where January is in summer, the local year begins in the last standard hour of the one before.
    for year in range(first - 1, last + 2):
        to_march = _first_of(year, 3, standard) - march
        is_leap = calendar.isleap(year)
        copies.append(_shifted(early, to_march - DAY_US * is_leap))
        if is_leap:
            copies.append(_shifted(early[early["start"] >= march - DAY_US], to_march))
        copies.append(_shifted(late, to_march))
    laid = pd.concat(copies, ignore_index=True)
    begins, ends = _first_of(first, 1, local), _first_of(last + 1, 1, local)
    return laid[(laid["start"] >= begins) & (laid["start"] < ends)]


def _first_of(year: int, month: int, zone: tzinfo) -> int:
    return int(from_wall_clock_us(np.array([f"{year}-{month:02}"], "datetime64[M]"), zone)[0])


def _shifted(rows: pd.DataFrame, by_us: int) -> pd.DataFrame:
    return rows.assign(start=rows["start"] + by_us, end=rows["end"] + by_us)
