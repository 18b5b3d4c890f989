"""A year with months and days but no number, such as PVWatts simulates, laid on real years."""

import calendar
from dataclasses import replace
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits
from evcs_torch.reading.tables._sheet import Sheet
from evcs_torch.reading.time._find_columns import dated_columns

DEFAULT_YEAR = 2025  # also the year that the file is first read on, so it has no 29 February
_DAY_US = 86_400_000_000


def is_typical_year(sheet: Sheet) -> bool:
    named = [column.meanings for column in sheet.holding("number")]
    has_days = {"month"} in named and {"date"} in named
    return has_days and {"year"} not in named and not dated_columns(sheet)


def with_default_year(sheet: Sheet) -> Sheet:
    years = pa.repeat(str(DEFAULT_YEAR), len(sheet))
    return replace(sheet, table=sheet.table.append_column("year", years))


def lay_on_years(rows: pd.DataFrame, years: range, standard: tzinfo, local: tzinfo) -> pd.DataFrame:
    """Intervals of the default year, on the same dates and standard times of each of `years`."""
    if not years or min(years) < 1970 or max(years) > 2100:
        raise InputError("A typical year can be laid only on years from 1970 to 2100.")
    first, last = min(years), max(years)
    what = "The typical year is wanted for {} years"
    limits.refuse_above(limits.MAX_YEARS, last - first + 1, what, "Use a shorter period.")
    march = _first_of(DEFAULT_YEAR, 3, standard)
    early, late = rows[rows["start"] < march], rows[rows["start"] >= march]
    copies = []
    # Where January is in summer, the local year begins in the last standard hour of the one before.
    for year in range(first - 1, last + 2):
        to_march = _first_of(year, 3, standard) - march
        is_leap = calendar.isleap(year)
        copies.append(_shifted(early, to_march - _DAY_US * is_leap))
        if is_leap:
            copies.append(_shifted(early[early["start"] >= march - _DAY_US], to_march))
        copies.append(_shifted(late, to_march))
    laid = pd.concat(copies, ignore_index=True)
    begins, ends = _first_of(first, 1, local), _first_of(last + 1, 1, local)
    return laid[(laid["start"] >= begins) & (laid["start"] < ends)]


def _first_of(year: int, month: int, zone: tzinfo) -> int:
    midnight = pd.Timestamp(year, month, 1).tz_localize(zone, True, "shift_forward")
    return int(midnight.to_datetime64().astype("datetime64[us]").astype(np.int64))


def _shifted(rows: pd.DataFrame, by_us: int) -> pd.DataFrame:
    return rows.assign(start=rows["start"] + by_us, end=rows["end"] + by_us)
