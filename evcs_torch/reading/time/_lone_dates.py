"""Dates that are not in one column: split over three, in the headers, or only in the title."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from evcs_torch.reading.tables import _patterns as patterns
from evcs_torch.reading.tables._across import stack
from evcs_torch.reading.tables._numbers import read_numbers
from evcs_torch.reading.tables._sheet import Column, NoTableError, Sheet, cell_kind, listing
from evcs_torch.reading.tables._vocabulary import meanings, words
from evcs_torch.reading.time._find_columns import dated_columns
from evcs_torch.reading.time._parsing import calendar_dates

_DATE_PARTS = (r"(19|20)\d\d", r"0?[1-9]|1[0-2]", r"0?[1-9]|[12]\d|3[01]")
_TOTALS = ("total", "sum", "summe", "average", "mean")
_MAKING = re.compile(r"issue|emisi|creat|print|export|download|as of|erstellt|stand\b|publi")
_WITHOUT_YEAR = re.compile(r"(?:[^\W\d]{2,10}\.?,? )?(\d\d?)[./](\d\d?)\.?")  # Mon 06/02
_IN_TEXT = re.compile(rf"(?<![\w/.-])({patterns.DATE})(?![\d/:])(\W{{1,3}}\d\d?:\d\d)?")


def with_joined_date(sheet: Sheet) -> Sheet:
    """Add a column of dates to a sheet that has the year, the month and the day apart."""
    parts = _named_parts(sheet) or _unnamed_parts(sheet)
    if not parts or dated_columns(sheet):
        return sheet
    dates = calendar_dates(*(read_numbers(sheet, column, ".") for column in parts))
    table = sheet.table
    if not sheet.has_header:  # then the number after the day counts its intervals
        table = table.rename_columns({sheet.columns[3].name: "period"})
    names = [column.name for column in parts]
    table = table.drop_columns(names).append_column("-".join(names), pa.array(pd.Series(dates)))
    return replace(sheet, table=table)


def stack_days(sheet: Sheet) -> Sheet:
    """Give a table with a column for each day a row for each time; leave any other as it is."""
    days = [column for column in sheet.columns if cell_kind(column.name.lower()) == "date"]
    dates = [column.name for column in days]
    if not days and (in_title := list(_title_dates(sheet.title))):
        days = [column for column in sheet.columns if _WITHOUT_YEAR.fullmatch(column.name)]
        dates = _nearest_dates([column.name for column in days], in_title[0]) if days else []
    if not dates or dated_columns(sheet):
        return sheet
    kept = [c for c in sheet.columns if c.content != "number" or c.means("hour", "period", "time")]
    added = {"date in the header": dates, "header": [column.name for column in days]}
    return stack(sheet, [column for column in kept if column not in days], days, added)


def _nearest_dates(names: list[str], near: str) -> list[str]:
    """Dates with no year, in the order and the years that bring them nearest to another date."""
    a, b = np.array([re.findall(_WITHOUT_YEAR, name)[0] for name in names], float).T
    orders = [False] if near[:4].isdigit() else [True, False]
    choices = {}
    for known in (
        pd.to_datetime(near, errors="coerce", format="mixed", dayfirst=d) for d in orders
    ):
        years = known.year + np.array([[-1], [0], [1]])
        for dates in (calendar_dates(years, b, a), calendar_dates(years, a, b)):
            apart = np.abs((dates - known.to_datetime64()) / np.timedelta64(1, "D"))
            if not np.isnan(apart).all(axis=0).any():
                nearest = np.choose(np.nanargmin(apart, axis=0), dates)
                choices[np.nanmin(apart, axis=0).sum()] = [str(date)[:10] for date in nearest]
    return choices[min(choices)] if choices else []


def with_title_date(sheet: Sheet, *chosen: str | None) -> Sheet:
    """Add a column of dates to the report of one day. A flag may name one of the title's."""
    dates = _title_dates(sheet.title)
    if not dates or dated_columns(sheet) or _unnamed_parts(sheet):
        return sheet
    if any(column.means("month") for column in sheet.columns):
        return sheet
    if not any(c.content == "clock" or c.means("hour", "period") for c in sheet.columns):
        return sheet
    picked = [name.split("+")[0].strip() for name in chosen if name]
    likely = [date for date, is_aside in dates.items() if not is_aside] or list(dates)
    if own := [name for name in picked if name.lower() in dates]:
        name = date = own[0]
    elif len(likely) == 1:
        name, date = "date in the title", likely[0]
    else:
        raise NoTableError(
            f"{sheet.name} has no column of dates, and several in its title: {listing(likely)}. "
            "Give the one that its rows are of to --time-column, or for a log to "
            "--arrival-column, or for a meter to --meter-time-column."
        )
    sheet = sheet.take(~sheet.columns[0].among(_TOTALS))  # elsewhere, their lack of a date tells
    cells = pa.repeat(date, len(sheet))
    return replace(sheet, table=sheet.table.append_column(name, cells))


def _named_parts(sheet: Sheet) -> list[Column]:
    found = [
        next((c for c in sheet.holding("number") if c.meanings == {meaning}), None)
        for meaning in ("year", "month", "date")
    ]
    parts = [column for column in found if column is not None]
    return parts if len(parts) == 3 else []


def _unnamed_parts(sheet: Sheet) -> list[Column]:
    """The first three columns of a file with no header, if they hold years, months and days."""
    if sheet.has_header or len(sheet.columns) < 5:
        return []
    parts = sheet.columns[:3]
    for column, pattern in zip(parts, _DATE_PARTS, strict=True):
        fitting = [bool(re.fullmatch(pattern, cell.removesuffix(".0"))) for cell in column.sample]
        if not fitting or np.mean(fitting) < 0.8:
            return []
    return parts


def _title_dates(title: str) -> dict[str, bool]:
    """Each date, and whether it is that of the report's making: so labelled, or with a time."""
    dates: dict[str, bool] = {}
    for line in title.lower().splitlines():
        label_from = 0
        for match in _IN_TEXT.finditer(line[:2000]):
            label = " ".join(words(line[label_from : match.start()][-60:])[-3:])
            label_from = match.end()
            is_aside = "aside" in meanings(label) or bool(_MAKING.search(label))
            is_aside |= bool(re.search(r"[1-9]", match.groups()[-1] or ""))
            if re.search(r"\d{4}|\d([/.-])\d+\1\d", match[1]):
                dates[match[1]] = dates.get(match[1], True) and is_aside
    return dates
