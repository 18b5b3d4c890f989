"""Counts of arrivals by class, hourly or finer."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits
from evcs_torch.reading._calendar import in_zone
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.files._loading import read_each_layout
from evcs_torch.reading.series._conventions import Conventions
from evcs_torch.reading.series._row_labels import read_labels
from evcs_torch.reading.tables._numbers import checked_numbers
from evcs_torch.reading.tables._sheet import Column, NoTableError, Sheet, listing
from evcs_torch.reading.tables._vocabulary import words
from evcs_torch.reading.time._choose_zone import read_clock, to_utc, zone_column_for
from evcs_torch.reading.time._find_columns import When, interval_columns, number_columns
from evcs_torch.reading.time._lone_dates import with_joined_date
from evcs_torch.reading.time._zones import zone_from_flag

_STEPS_S = np.array([1, 5, 10, 15, 20, 30, 60, 120, 180, 300, 360, 600, 900, 1200, 1800, 3600])
_CALENDAR = {"date", "time", "year", "month", "hour", "minute", "second", "weekday", "period"}
_MOST_CLASSES = 100


def read_counts(paths: Sequence[str | Path], options: ReadOptions) -> pd.DataFrame:
    """A column for each class, indexed by the local wall-clock start of each interval.

    An interval that the files lack has no row, and a blank count is NaN.
    """
    # The flags for a price file's times say nothing about counts read beside it.
    options = options.model_copy(update={"stamps": None})
    counts = pd.concat(read_each_layout(paths, options, [], _read_layout))
    return counts.groupby(level=0).mean().rename_axis("time")


def _read_layout(sheet: Sheet, options: ReadOptions, notes: list[str]) -> pd.DataFrame:
    sheet = with_joined_date(sheet)
    named = options.time_column if sheet.find((options.time_column or "").split("+")[0]) else None
    when = interval_columns(sheet, named)
    counts = pd.DataFrame({c.name: _read_column(sheet, c, options) for c in _classes(sheet, when)})
    wall, ends = _local_times(sheet, when, options, notes)
    counts = counts.set_axis(pd.DatetimeIndex(wall))
    labels = [c for c in sheet.holding("text") if c.means("kind") and len(c.values()) > 1]
    if labels and counts.shape[1] == 1:
        what = f"{sheet.name} has {{}} classes"
        limits.refuse_above(_MOST_CLASSES, len(labels[0].values()), what, "Merge some.")
        counts = counts.iloc[:, 0].groupby([wall, labels[0].cells.to_numpy()]).mean().unstack()
    counts = counts[counts.index.notna()].dropna(how="all").sort_index()
    gaps_s = np.diff(counts.index.unique().to_numpy()) / np.timedelta64(1, "s")
    if not len(gaps_s) or np.median(gaps_s) > 1.1 * _STEPS_S[-1]:
        raise InputError(f"{sheet.name} needs counts for every hour, or more often.")
    if counts.reset_index().drop_duplicates().iloc[:, 0].duplicated().mean() > 0.25:
        raise InputError(
            f"{sheet.name} has several rows for each time. Keep one place, and give each class "
            "its own column, or name the column of classes 'class'."
        )
    # Detectors stamp their counts a few seconds late.
    step = pd.Timedelta(seconds=_STEPS_S[np.abs(_STEPS_S - np.median(gaps_s)).argmin()])
    counts = counts.groupby(level=0).mean()  # repeated rows, and autumn's repeated hour
    return counts.groupby(counts.index.floor(step) - step * int(ends)).sum(min_count=1)


def _classes(sheet: Sheet, when: When) -> list[Column]:
    numeric = [
        column
        for column in number_columns(sheet, when)
        if not (column.meanings and column.meanings <= _CALENDAR)
        and not column.means("id", "gauge", "zone", "repeated")
    ]
    classes = [
        column for column in numeric if not {"total", "sum", "all"} & set(words(column.name))
    ]
    if not numeric:
        names = listing(sheet.table.column_names)
        raise NoTableError(f"{sheet.name} has no column of counts among {names}.")
    return classes or numeric


def _read_column(sheet: Sheet, column: Column, options: ReadOptions) -> np.ndarray:
    counts = checked_numbers(sheet, column, options.decimal, "a new header", [])
    if (counts < 0).any():
        raise InputError(
            f"A count cannot be negative: {sheet.quote(column, int(np.argmax(counts < 0)))}."
        )
    return counts


def _local_times(
    sheet: Sheet, when: When, options: ReadOptions, notes: list[str]
) -> tuple[np.ndarray, bool]:
    """The times as written, unless they state a zone and `--timezone` names another."""
    labels = read_labels(sheet, when, Conventions(), options, notes)
    wall, site = labels.stamps.wall, zone_from_flag(options.timezone, "--timezone")
    if site is not None:
        clock = read_clock(
            sheet, when.columns, labels.stamps, zone_column_for(sheet, ("start",)), site
        )
        utc = to_utc(wall, clock.east_minutes, clock.written, False)
        wall = np.where(np.isnat(utc), wall, in_zone(utc, site).tz_localize(None).to_numpy())
    return wall, bool(labels.ends)
