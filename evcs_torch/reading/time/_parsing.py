"""Cells as dates and times of day, as they are written: before any time zone is applied."""

import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evcs_torch.reading.tables import _patterns as patterns
from evcs_torch.reading.tables._numbers import matches, normal, to_floats
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.time._date_order import OpenDates, date_orders

NOT_A_TIME = np.datetime64("NaT", "us")
_SERIAL_DAYS = (30_000, 80_000)  # a spreadsheet's day numbers for 1982 to 2119
_EPOCH_SECONDS = (5e8, 4.2e9)
_SERIAL_OF_1970 = 25_569


class Stamps(NamedTuple):
    wall: np.ndarray  # datetime64[us], NaT where unreadable
    zone: pd.Categorical  # what each cell says of its zone: "+01:00", "cest" or ""


class _Fields(NamedTuple):
    """The parts of each different cell of a column. `a`, `b` and `c` are the date as written."""

    column: Column
    which: np.ndarray  # (rows,) index into the other arrays
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    order: np.ndarray  # "ymd", "dmy" or "mdy" where the cell shows it, else its mark
    seconds: np.ndarray
    zone: pd.Categorical
    counted: np.ndarray  # datetime64[us] for cells that are a count of days or seconds


def read_stamps(
    sheet: Sheet,
    columns: Sequence[Column],
    flag_order: str | None,
    market_order: str | None,
    notes: list[str],
) -> list[Stamps]:
    """Columns of dates, with or without times. Each file has one order of day and month."""
    parsed = {c.name: _fields(c) for c in columns if not pa.types.is_timestamp(c.cells.type)}
    orders = np.full(len(sheet.sources), "ymd")
    if numeric := [fields for fields in parsed.values() if _is_open(fields).any()]:
        orders = date_orders(_open_dates(sheet, numeric), flag_order, market_order, notes)
    stamps = []
    for column in columns:
        if fields := parsed.get(column.name):
            wall = np.full(len(sheet), NOT_A_TIME)
            for order in set(orders):
                rows = (orders == order)[sheet.source]
                wall[rows] = _walls(fields, order)[fields.which[rows]]
            stamps.append(Stamps(wall, fields.zone.take(fields.which)))
        else:
            zone = "z" if column.cells.type.tz else ""
            wall = column.cells.cast(pa.timestamp("us")).to_numpy()
            stamps.append(Stamps(wall, pd.Categorical.from_codes(np.zeros(len(wall), int), [zone])))
    return stamps


def read_clocks(column: Column) -> tuple[np.ndarray, pd.Categorical]:
    """Seconds after midnight, and what each cell says of its zone. A range gives its start."""
    cells, which = column.distinct()
    text = pc.replace_substring_regex(normal(cells.cast(pa.string())), patterns.RANGE_END, r"\1")
    text = pc.replace_substring_regex(text, patterns.CLOCK_RANGE, r"\1")
    # A spreadsheet gives a bare time its own day zero.
    text = pc.replace_substring_regex(text, r"^(?:1899-12-3.|19(?:00|04|70)-01-01)[ t]", "")
    parts = _groups(text, patterns.CLOCK)
    seconds = np.where(matches(parts["hour"], "."), _seconds(parts), np.nan)
    if matches(text, r"^0\.\d{3}").any():  # fractions of a day
        seconds = (
            to_floats(pc.if_else(matches(text, r"^[01](\.\d+)?$"), text, "")) * 86400
        ).round()
    return seconds[which], _categories(parts["zone"]).take(which)


def with_clock(days: np.ndarray, column: Column) -> Stamps:
    """These dates at the times of day in a column, with NaT where that is unreadable."""
    seconds, zone = read_clocks(column)
    return Stamps(days.astype("datetime64[D]") + microseconds(seconds), zone)


def counts_time(column: Column) -> bool:
    """Whether a column of numbers could be spreadsheet days, Unix time or `20240131`."""
    text = pa.array(column.sample, pa.string())
    counted = ~np.isnat(_counted(text)[0]) | matches(text, patterns.COMPACT_STAMP)
    return bool(counted.mean() > 0.5) if len(text) else False


def microseconds(seconds: np.ndarray) -> np.ndarray:
    """Floats as timedeltas, with NaN as NaT."""
    known = np.abs(seconds) < 1e11
    whole = np.where(known, seconds * 1e6, 0).round().astype("timedelta64[us]")
    return np.where(known, whole, np.timedelta64("NaT", "us"))


def calendar_dates(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> np.ndarray:
    """Midnights from floats, with NaT for a day that no calendar has."""
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)
    valid = (year >= 1900) & (year < 2200) & (month >= 1) & (month <= 12) & (day >= 1) & (day < 32)
    months = np.where(valid, (year - 1970) * 12 + month - 1, 0).astype(int).astype("datetime64[M]")
    dates = months + np.where(valid, day - 1, 0).astype(int).astype("timedelta64[D]")
    valid &= dates.astype("datetime64[M]") == months
    return np.where(valid, dates.astype("datetime64[us]"), NOT_A_TIME)


def _fields(column: Column) -> _Fields:
    cells, which = column.distinct()
    text = normal(cells)
    counted, in_utc = _counted(text)
    if (compact := matches(text, patterns.COMPACT_STAMP)).any():
        text = pc.replace_substring_regex(text, patterns.COMPACT_STAMP, r"\1-\2-\3 \4:\5:\6\7")
        text = pc.replace_substring_regex(text, r" ?:+(z?)$", r"\1")
        counted[compact] = NOT_A_TIME
    if matches(text, r" (?:-|to|bis) |\x{2013}").any():
        text = pc.replace_substring_regex(text, patterns.RANGE_END, r"\1")
    parts = _groups(text, patterns.STAMP)
    zone = _categories(pc.if_else(in_utc & ~compact, "z", parts["zone"]))
    seconds = _seconds(parts)
    if _are_range_ends(zone, seconds):
        zone = _categories(pa.repeat("", len(text)))
    a, b, c = (parts[name] for name in "abc")
    order = np.select(
        [_lookup(a, str.isalpha), pc.utf8_length(a).to_numpy() == 4, _lookup(b, str.isalpha)],
        ["mdy", "ymd", "dmy"],
        _lookup(parts["mark"], str),
    )
    a, b, c = (_lookup(part, _date_number).astype(float) for part in (a, b, c))
    return _Fields(column, which, a, b, c, order, seconds, zone, counted)


def _are_range_ends(zone: pd.Categorical, seconds: np.ndarray) -> bool:
    """Whether the `-01:00` of `00:00-01:00` is the end of a range, rather than an offset."""
    ends = [re.fullmatch(r"-(\d\d?):(\d\d)", name) for name in zone.categories]
    if sum(map(bool, ends)) < 2:
        return False
    end_s = np.array([int(end[1]) * 3600 + int(end[2]) * 60 if end else np.nan for end in ends])
    length_s = (end_s[zone.codes] - seconds) % 86400
    return bool(np.nanmax(end_s) > 12 * 3600 or ((length_s > 0) & (length_s <= 3600)).all())


def _counted(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Spreadsheet day numbers and Unix times, and which cells are the latter."""
    is_number = matches(text, r"^\d{5,19}(?:[.,]\d+)?$|^\d\.\d+e\+?\d\d?$")
    number = to_floats(pc.replace_substring(pc.if_else(is_number, text, ""), ",", "."))
    is_serial = (number > _SERIAL_DAYS[0]) & (number < _SERIAL_DAYS[1])
    seconds = np.where(is_serial, ((number - _SERIAL_OF_1970) * 86400).round(), np.nan)
    for per_second in (1, 1e3, 1e6, 1e9):
        scaled = number / per_second
        seconds = np.where(
            (scaled > _EPOCH_SECONDS[0]) & (scaled < _EPOCH_SECONDS[1]), scaled, seconds
        )
    return np.datetime64(0, "us") + microseconds(seconds), ~np.isnan(seconds) & ~is_serial


def _seconds(parts: dict[str, pa.Array]) -> np.ndarray:
    hour, minute, second = (
        np.nan_to_num(to_floats(parts[name])) for name in ("hour", "minute", "second")
    )
    half = _lookup(parts["half"], lambda text: text[:1])
    hour = np.where((half == "a") & (hour == 12), 0, hour)
    hour = np.where((half == "p") & (hour < 12), hour + 12, hour)
    valid = (hour <= 24) & (minute < 60) & (second < 61)
    return np.where(valid, hour * 3600 + minute * 60 + second, np.nan)


def _groups(text: pa.Array, pattern: str) -> dict[str, pa.Array]:
    """The named groups of a pattern, with "" where it does not match."""
    found = pc.extract_regex(text, pattern)
    return {field.name: pc.struct_field(found, field.name).fill_null("") for field in found.type}


def _categories(text: pa.Array) -> pd.Categorical:
    return pd.Categorical(text.dictionary_encode().to_pandas())


def _lookup(text: pa.Array, convert: Callable[[str], object]) -> np.ndarray:
    encoded = text.dictionary_encode()
    return np.array(list(map(convert, encoded.dictionary.to_pylist())))[encoded.indices.to_numpy()]


def _date_number(text: str) -> float:
    if text.isdigit():
        return float(text)
    return patterns.MONTHS.get(text[:4], patterns.MONTHS.get(text[:3], np.nan))


def _walls(fields: _Fields, open_order: str) -> np.ndarray:
    order = np.where(_is_open(fields), open_order, fields.order)
    year_first, month_first = order == "ymd", order == "mdy"
    dates = calendar_dates(
        np.where(year_first, fields.a, fields.c),
        np.where(month_first, fields.a, fields.b),
        np.where(year_first, fields.c, np.where(month_first, fields.b, fields.a)),
    )
    return np.where(np.isnat(fields.counted), dates + microseconds(fields.seconds), fields.counted)


def _is_open(fields: _Fields) -> np.ndarray:
    return np.strings.str_len(fields.order) == 1


def _open_dates(sheet: Sheet, parsed: list[_Fields]) -> OpenDates:
    tables = []
    for number, fields in enumerate(parsed):
        written = np.nan_to_num((fields.c * 100 + fields.b) * 100 + fields.a).astype(np.int64)
        rows = np.flatnonzero(_is_open(fields)[fields.which])
        once = pd.DataFrame({"file": sheet.source[rows], "date": written[fields.which[rows]]})
        rows = rows[~once.duplicated()]
        a, b, c, mark = (
            part[fields.which[rows]] for part in (fields.a, fields.b, fields.c, fields.order)
        )
        places = {"column": number, "row": rows, "file": sheet.source[rows]}
        dates = {"dmy": calendar_dates(c, b, a), "mdy": calendar_dates(c, a, b)}
        tables.append(pd.DataFrame(places | {"a": a, "b": b, "c": c, "mark": mark} | dates))
    columns = [fields.column for fields in parsed]
    return OpenDates(sheet, columns, pd.concat(tables, ignore_index=True))
