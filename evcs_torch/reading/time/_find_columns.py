"""Which columns of a sheet tell a time: one of timestamps, or a date and a time of day."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from evcs_torch.reading.tables import _patterns as patterns
from evcs_torch.reading.tables._sheet import Column, NoTableError, Sheet, listing, well_filled
from evcs_torch.reading.time._parsing import counts_time

_TIMELY = ("date", "time", "start", "end", "arrival", "departure")


class When(NamedTuple):
    day: Column  # dates, or whole timestamps
    clock: Column | None = None  # times of day, or hour numbers
    part: Column | None = None  # the minute or the numbered interval within the hour

    @property
    def columns(self) -> list[Column]:
        return [column for column in self if column is not None]

    def of(self, sheet: Sheet) -> "When":
        """The same columns of a sheet with other rows."""
        return When(*(sheet[column.name] for column in self.columns))

    def codes(self) -> pd.DataFrame:
        """A row of numbers for each time, which are equal where its cells are."""
        return pd.DataFrame({n: column.distinct()[1] for n, column in enumerate(self.columns)})

    def __str__(self) -> str:
        return " + ".join(f"'{column.name}'" for column in self.columns)


def best_ranked(columns: list[Column], rank: Callable[[Column], Any]) -> list[Column]:
    """Those with the lowest rank."""
    lowest = min(map(rank, columns), default=None)
    return [column for column in columns if rank(column) == lowest]


def dated_columns(sheet: Sheet) -> list[Column]:
    """Columns of dates or timestamps, in any spelling."""
    return [
        column
        for column in sheet.columns
        if column.content in ("stamp", "date")
        or (
            column.content == "number"
            and (column.means(*_TIMELY) or column.name == "column 1")
            and not column.means("id", "meter", "duration", "watthours")
            and counts_time(column)
        )
    ]


def number_columns(sheet: Sheet, when: When) -> list[Column]:
    """The columns of numbers that tell no time."""
    times = (*when.columns, *dated_columns(sheet))
    return [column for column in sheet.holding("number") if column not in times]


def has_time_of_day(column: Column) -> bool:
    if column.content != "number":
        return column.content == "stamp"
    return any(re.match(r"\d{5}[.,]\d*[1-9]|\d{9}|\d\.\d+e", cell) for cell in column.sample)


def is_clock(column: Column) -> bool:
    """Whether it holds times of day, even as fractions that lost their format in a spreadsheet."""
    if column.content == "clock":
        return True
    fractions = column.content == "number" and column.means("time", "start", "end")
    return fractions and all(re.fullmatch(r"0(\.\d+)?", cell) for cell in column.sample)


def is_absolute(column: Column) -> bool:
    """Whether the column's times are instants, which no change of clocks makes ambiguous."""
    with_offset = re.compile(r":\d\d(\.\d+)? ?(z|utc|gmt|\w*[+-]\d[\d:]*)( .*)?$|^1\d{9}")
    return column.means("utc") or all(map(with_offset.search, column.sample))


def named_when(sheet: Sheet, names: str, flag: str) -> When:
    """The columns that a flag names, as `NAME` or `DATE+TIME`."""
    parts = [names] if sheet.find(names) else names.split("+", 2)
    return When(*(sheet.named(name.strip(), flag) for name in parts))


def with_split_ranges(sheet: Sheet) -> Sheet:
    """Turn a column of `08:00 - 17:30` into one of starts and one of ends."""
    for column in sheet.holding("stamp", "clock"):
        space = " ?" if column.content == "clock" else " "  # a date has dashes of its own
        dash = f"(?:{space}(?:-|to|bis){space}| ?\u2013 ?)"
        pattern = rf"(?i)^(?P<start>.*\d:\d\d[^-]*?){dash}(?P<end>.*\d:\d\d.*)$"
        if all(re.match(pattern, cell) for cell in column.sample):
            table = sheet.table.drop_columns(column.name)
            parts = pc.extract_regex(column.cells, pattern)
            for side in ("start", "end"):
                cells = pc.struct_field(parts, side).fill_null("")
                table = table.append_column(f"{column.name} ({side})", cells)
            return replace(sheet, table=table)
    return sheet


def interval_columns(sheet: Sheet, named: str | None, flag: str = "--time-column") -> When:
    """The time of each row of a series: its start where the sheet has that, else its end."""
    if named is not None:
        when = named_when(sheet, named, flag)
        if when.clock is not None or has_time_of_day(when.day):
            return when
        return _with_time_of_day(sheet, when.day, flag)
    dated = well_filled([column for column in dated_columns(sheet) if not column.means("aside")])
    if not dated:
        raise sheet.lacks("column of dates", flag)
    if stamps := list(filter(has_time_of_day, dated)):
        best = best_ranked(stamps, lambda c: (not is_absolute(c), _start_first(c)))
        # Absolute times are the same instants, on several clocks.
        return When(best[0] if is_absolute(best[0]) else sheet.only(best, "the time", flag))
    return _with_time_of_day(sheet, min(dated, key=_start_first), flag)


def _with_time_of_day(sheet: Sheet, day: Column, flag: str) -> When:
    others = [column for column in sheet.columns if column is not day and not column.means("aside")]
    others = [column for column in others if column.filled >= day.filled / 2]
    clocks = list(filter(is_clock, others))
    if clocks:
        clock = min(clocks, key=_start_first)
    else:
        numbered = [c for c in others if _is_numbered(c) and not c.means("price", "watthours")]
        hours = [c for c in numbered if c.means("hour")]
        periods = [c for c in numbered if c.means("period", "time")]
        if not hours and not periods:
            raise NoTableError(
                f"{sheet.name} has no time of day beside '{day.name}', and a value is needed at "
                f"least every hour. If a column holds the hour, give {flag} DATE+HOUR "
                f"from: {listing(sheet.table.column_names)}."
            )
        clock = min(hours or periods, key=_start_first)
    on_the_hour = not any(re.search(r"[:.](?!00)\d\d", cell) for cell in clock.sample)
    parts = [
        column
        for column in others
        if column is not clock
        and _is_numbered(column)
        and column.means("period", "minute")
        and not column.means("duration", "price")
        and len(set(column.sample)) > 1
        and max(np.array([re.findall(r"\d+", cell)[0] for cell in column.sample], int))
        <= (59 if column.means("minute") else 12)
    ]
    return When(day, clock, parts[0] if parts and on_the_hour and clock.means("hour") else None)


def _is_numbered(column: Column) -> bool:
    numbered = sum(bool(re.match(patterns.HOUR_NUMBER, cell)) for cell in column.sample)
    return numbered > 0.8 * len(column.sample)


def _start_first(column: Column) -> tuple[bool, bool]:
    return column.means("end"), not column.means("start")
