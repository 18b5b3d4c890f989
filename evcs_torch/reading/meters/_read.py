"""Meter files, from the choice of a column to the mean power of each interval."""

from collections.abc import Sequence
from datetime import tzinfo
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._calendar import HOUR_US, interval_us
from evcs_torch.reading._notes import Caution, in_order
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading._tidy import Meter
from evcs_torch.reading.files._loading import read_each_layout
from evcs_torch.reading.meters._columns import find_registers, reading_columns, stated_unit
from evcs_torch.reading.meters._counters import counter_power, is_counter
from evcs_torch.reading.meters._formats import read_own_format, with_conventions
from evcs_torch.reading.meters._registers import Register, formula, has_exports, named_registers
from evcs_torch.reading.meters._registers_in_rows import with_a_column_each
from evcs_torch.reading.meters._times import METER, meter_instants, meter_labels, series_options
from evcs_torch.reading.meters._typical_year import is_typical_year, lay_on_years, on_standard_time
from evcs_torch.reading.series._grid import intervals
from evcs_torch.reading.series._values import extent, joined, timed_values
from evcs_torch.reading.tables._file_units import flag_overrides
from evcs_torch.reading.tables._numbers import checked_numbers
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.tables._units import KWH, Unit, unit_from_flag
from evcs_torch.reading.time._durations import read_durations
from evcs_torch.reading.time._find_columns import When, interval_columns, is_absolute
from evcs_torch.reading.time._lone_dates import with_joined_date

_TIDY = ["time", "kw"]
_NOISE_SHARE = 0.001  # of the energy; negative readings up to it are no exports


class _Part(NamedTuple):
    rows: pd.DataFrame  # `start`, `end` and `step` in microseconds, and `value` in kW
    zone: tzinfo
    exports: bool  # whether any register counts energy that went to the grid
    is_typical: bool = False


class _Use(NamedTuple):
    years: range | None
    flags_win: bool
    is_solar: bool


def read_meter(
    paths: Sequence[str | Path],
    options: ReadOptions,
    years: range | None = None,
    *,
    flags_win: bool = False,
    is_solar: bool = False,
) -> Meter:
    """The mean kW of each interval in these files. A typical year is laid on each of `years`.

    One set of options may serve a load and a solar file, so a unit or a kind of stamp that a file
    states counts before them, unless `flags_win`. `is_solar` reads production, not load.
    """
    notes: list[str] = []
    read = partial(_read_layout, use=_Use(years, flags_win, is_solar))
    parts = read_each_layout(paths, options, notes, read, read_own_format)
    rows, own = [part.rows for part in parts], series_options(options)
    series = joined(rows, parts[0].zone, METER, own, notes).rename("kw")
    notes.append(
        f"{extent(series)}, with {series.sum() * interval_us(series) / HOUR_US:,.3f} kWh. The "
        f"lowest is {series.min():g} kW and the highest {series.max():g} kW."
    )
    exports = any(part.exports for part in parts) or _goes_negative(series)
    return Meter(series, in_order(notes), all(part.is_typical for part in parts), exports)


def _goes_negative(kw: pd.Series) -> bool:
    return -kw.clip(upper=0).sum() > _NOISE_SHARE * kw.abs().sum()


def _read_layout(sheet: Sheet, options: ReadOptions, notes: list[str], use: _Use) -> _Part:
    sheet = with_conventions(sheet)
    if sheet.table.column_names == _TIDY and is_absolute(sheet["time"]):
        stamps = options.meter_stamps if use.flags_win else None
        own = {"meter_time_column": "time", "value_column": "kw", "meter_stamps": stamps or "start"}
        options = options.model_copy(update=own | {"meter_timezone": None})
    if not is_typical_year(sheet):
        return _read_power(sheet, options, use, notes)
    sheet, options = on_standard_time(sheet, options)
    part = _read_power(sheet, options, use, notes)
    rows = lay_on_years(part.rows, use.years, options, part.zone, notes)
    return part._replace(rows=rows, is_typical=True)


def _read_power(sheet: Sheet, options: ReadOptions, use: _Use, notes: list[str]) -> _Part:
    options = series_options(options)
    sheet, when, registers = _choose(with_joined_date(sheet), options, use.is_solar)
    notes.append(f"Columns: time from {when}, readings from {(name := formula(registers))}.")
    if len(registers) > 1:
        notes.append(Caution(f"Took the sum {name}; --value-column changes that."))
    values = [_values(sheet, register, options, notes) for register in registers]
    units = [_unit(sheet, column, options, use.flags_win, notes) for column, _ in registers]
    labels = meter_labels(sheet, when, options, use.flags_win, notes)

    # The registers share their times, so their sum is used to decide how those times are read.
    together = values[0]
    if len(values) > 1:
        together = pd.DataFrame(np.abs(values).T).sum(axis=1, min_count=1).to_numpy()
    is_energy = all(unit is None or unit.is_energy for unit in units)
    counts = is_energy and options.meter_values == "counter"
    if is_energy and options.meter_values is None:
        counts = is_counter(sheet, name, pd.Series(together, labels.stamps.wall))
    if counts:
        how = " changes" if all(units) else " and --meter-unit change"
        text = f"{name} was taken as a running counter{'' if all(units) else ' of kWh'}"
        notes.append(Caution(f"{text}; --meter-values{how} that."))
    else:
        values = _with_blanks_as_zero(values, notes)
    if use.is_solar and not counts:
        values = [_with_dark_hours(own, labels.stamps.wall) for own in values]
        together = np.fmax(together, values[0])
    instants = meter_instants(sheet, when, labels, together, counts, options, notes)

    powers = []
    for (column, sign), own, unit in zip(registers, values, units, strict=True):
        own = own * (unit or KWH).factor if counts else own
        rows = timed_values(sheet.name, instants, own, METER, options, notes)
        if counts:
            rows = counter_power(sheet.name, rows, notes)
        else:
            rows = _as_intervals(sheet, rows, instants.ends, options)
            rows = _in_kw(rows, unit or _unstated_unit(sheet, column, rows["step"], notes))
        powers.append(sign * rows.set_index(["start", "end", "step"])["value"])
    kw = powers[0] if len(powers) == 1 else pd.concat(powers, axis=1).dropna().sum(axis=1).round(9)
    if kw.empty:
        raise InputError(f"{sheet.name} has no interval for which every register has a reading.")
    return _Part(kw.rename("value").reset_index(), instants.zone, has_exports(sheet, registers))


def _choose(
    sheet: Sheet, options: ReadOptions, is_solar: bool
) -> tuple[Sheet, When, list[Register]]:
    """The sheet with a column for each register, its times, and the registers to add up."""
    when = interval_columns(sheet, options.meter_time_column, METER.time_flag)
    named = options.value_column
    column = sheet.find(named) if named else None
    wide = with_a_column_each(sheet, when, [column] if column else reading_columns(sheet, when))
    when = when.of(wide)
    # A column that was laid out as several, or the word `net`, still leaves the sum to be found.
    is_open = wide is not sheet if column else named == "net"
    if named and not is_open:
        return wide, when, named_registers(wide, named)
    return wide, when, find_registers(wide, when, is_solar)


def _values(sheet: Sheet, register: Register, options: ReadOptions, notes: list[str]) -> np.ndarray:
    column = register.column
    values = checked_numbers(sheet, column, options.decimal, "--value-column", notes)
    if np.isnan(values).all():
        raise sheet.lacks(f"readings in '{column.name}'", "--value-column")
    has_its_sign = register.sign < 0 and np.nanmax(values) <= 0 and options.value_column is None
    return -values if has_its_sign else values


def _with_blanks_as_zero(values: list[np.ndarray], notes: list[str]) -> list[np.ndarray]:
    """A blank register counts as 0, unless a row has too few readings and all of them are 0."""
    present, filled = (~np.isnan(values)).sum(axis=0), np.nan_to_num(values)
    usual = np.quantile(present[present > 0], 0.75)
    is_gap = (present < usual) & ~filled.any(axis=0)
    if short := ((present < usual) & ~is_gap).sum():
        notes.append(Caution(f"In {short:,} rows a register has no reading, and counts as 0."))
    return list(np.where(is_gap, np.nan, filled))


def _with_dark_hours(values: np.ndarray, wall: np.ndarray) -> np.ndarray:
    """Fill blanks at night with 0. Night is any time of day with no output in the whole month."""
    month, time = wall.astype("datetime64[M]"), wall - wall.astype("datetime64[D]")
    has_output = pd.Series(values > 0)
    is_dark = ~has_output.groupby([month, time], dropna=False).transform("any")
    is_dark &= has_output.groupby(month, dropna=False).transform("any")
    return np.where(is_dark & np.isnan(values), 0, values)


def _in_kw(rows: pd.DataFrame, unit: Unit) -> pd.DataFrame:
    if unit.name == "kW":
        return rows
    # A logger's stamps wander by seconds, which does not shorten what it measured.
    length, step = rows["end"] - rows["start"], rows["step"]
    hours = length.where(length < 0.9 * step, step) / HOUR_US if unit.is_energy else 1
    return rows.assign(value=(rows["value"] * unit.factor / hours).round(9))


def _unit(
    sheet: Sheet, column: Column, options: ReadOptions, flags_win: bool, notes: list[str]
) -> Unit | None:
    given = unit_from_flag("meter", options.meter_unit)
    stated = stated_unit(sheet, column)
    if given and stated and given != stated[0] and flags_win:
        flag = f"--meter-unit {given.name}"
        if not flag_overrides(sheet, f"that it is in {stated[0].name}", flag, notes):
            given = None
    if given and (flags_win or not stated):
        notes.append(f"Unit: {given.name}, as given.")
        return given
    if not stated:
        return None
    unit, source = stated
    notes.append(f"Unit: {unit.name}, from {source}.")
    if given and given != unit:
        notes.append(
            Caution(f"Took the unit {unit.name} from {source}, and not --meter-unit {given.name}.")
        )
    return unit


def _unstated_unit(sheet: Sheet, column: Column, step: pd.Series, notes: list[str]) -> Unit:
    if (step != HOUR_US).any():
        raise InputError(
            f"'{column.name}' in {sheet.name} states no unit, so it could be the power or the "
            f"energy of each {step.min() / 60e6:g} minutes. Give --meter-unit kW or "
            "--meter-unit kWh; W, Wh, MW and MWh serve too."
        )
    notes.append(
        Caution(
            "Unit: none is stated, so readings were taken as kW, which over an hour is kWh; "
            "--meter-unit changes that."
        )
    )
    return KWH


def _as_intervals(
    sheet: Sheet, rows: pd.DataFrame, ends: bool, options: ReadOptions
) -> pd.DataFrame:
    """A column such as `Duration (s)` is surer of each interval's length than the rows' spacing."""
    found = intervals(sheet.name, rows, ends, METER)
    for column in sheet.holding("number"):
        if column.meanings in ({"duration", "second"}, {"duration", "minute"}):
            seconds = read_durations(sheet, column, options)[rows.index]
            if (seconds >= 60).all() and not (3600 % seconds).any():
                length = seconds.astype(np.int64) * 1_000_000
                start = found["end"] - length if ends else found["start"]
                return found.assign(start=start, end=start + length, step=length)
    return found
