"""Meter files, from the choice of a column to the mean power of each interval."""

from collections.abc import Sequence
from datetime import tzinfo
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._notes import Caution, in_order
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading._tidy import Meter
from evcs_torch.reading.files._loading import read_each_layout
from evcs_torch.reading.meters._columns import stated_unit, value_column
from evcs_torch.reading.meters._counters import is_counter, power_between, without_dropouts
from evcs_torch.reading.meters._green_button import read_green_button
from evcs_torch.reading.meters._times import (
    METER,
    counter_delay,
    read_meter_labels,
    series_options,
    with_ends_settled,
)
from evcs_torch.reading.meters._typical_year import (
    DEFAULT_YEAR,
    is_typical_year,
    lay_on_years,
    with_default_year,
)
from evcs_torch.reading.series._grid import intervals, on_grid, refuse_overlap
from evcs_torch.reading.series._instants import read_instants
from evcs_torch.reading.series._row_labels import Labels
from evcs_torch.reading.tables._file_units import flag_overrides
from evcs_torch.reading.tables._numbers import read_numbers, report_unreadable
from evcs_torch.reading.tables._sheet import Column, Sheet
from evcs_torch.reading.tables._units import KWH, MeterUnit, meter_unit_from_flag
from evcs_torch.reading.time._choose_zone import no_zone
from evcs_torch.reading.time._durations import read_durations
from evcs_torch.reading.time._find_columns import (
    When,
    interval_columns,
    is_absolute,
)
from evcs_torch.reading.time._lone_dates import with_joined_date
from evcs_torch.reading.time._zones import (
    describe,
    fixed_zone,
    seasonal_offsets,
    zone_from_flag,
)

_TIDY = ["time", "kw"]
_HOUR_US = 3_600_000_000


class _Part(NamedTuple):
    rows: pd.DataFrame  # `start`, `end` and `step` in microseconds, and `value` in kW
    zone: tzinfo
    is_typical: bool = False


def read_meter(
    paths: Sequence[str | Path],
    options: ReadOptions,
    years: range | None = None,
    *,
    flags_win: bool = False,
) -> Meter:
    """The mean kW of each interval in these files. A typical year is laid on each of `years`.

    One set of options may serve a load and a solar file, so a unit or a kind of stamp that a file
    states counts before them, unless `flags_win`.
    """
    notes: list[str] = []
    read = partial(_read_layout, years=years, flags_win=flags_win)
    read_xml = partial(read_green_button, named=options.value_column, notes=notes)
    parts = read_each_layout(paths, options, notes, read, read_xml)
    rows, zone = pd.concat([part.rows for part in parts]), parts[0].zone
    rows = _one_reading_each(rows, "start", "The files", zone, notes)
    refuse_overlap(rows)
    series = on_grid(rows, zone, METER.noun, notes).rename("kw")
    minutes = np.gcd.reduce(rows["step"].to_numpy()) / 60e6
    notes.append(
        f"Kept {series.count():,} intervals of {minutes:g} minutes, from "
        f"{series.index[0].isoformat()} to {series.index[-1].isoformat()}, with "
        f"{series.sum() * minutes / 60:,.3f} kWh. The lowest is {series.min():g} kW and the "
        f"highest {series.max():g} kW."
    )
    return Meter(series, in_order(notes), all(part.is_typical for part in parts))


def _read_layout(
    sheet: Sheet, options: ReadOptions, notes: list[str], years: range | None, flags_win: bool
) -> _Part:
    if sheet.table.column_names == _TIDY and is_absolute(sheet["time"]):
        stamps = options.meter_stamps if flags_win else None
        own = {"meter_time_column": "time", "value_column": "kw", "meter_stamps": stamps or "start"}
        options = options.model_copy(update=own | {"meter_timezone": None})
    if not is_typical_year(sheet):
        return _read_power(sheet, options, flags_win, notes)
    site = zone_from_flag(options.timezone, "--timezone")
    own_zone = zone_from_flag(options.meter_timezone, METER.zone_flag)
    if (place := own_zone or site) is None:
        raise no_zone(sheet, next(column for column in sheet.columns if column.means("date")))
    standard = fixed_zone(seasonal_offsets(place)[0])
    on_standard = {"meter_timezone": describe(standard), "timezone": describe(site or place)}
    part = _read_power(
        with_default_year(sheet), options.model_copy(update=on_standard), flags_win, notes
    )
    advice = "; --year changes that" if years is None else ""
    if years is None:
        year = DEFAULT_YEAR if options.year is None else options.year
        years = range(year, year + 1)
    rows = lay_on_years(part.rows, years, standard, part.zone)
    span = " to ".join(map(str, sorted({min(years), max(years)})))
    notes.append(
        Caution(
            "The file names no year, so it was taken as a typical one in standard time, and laid "
            f"on {span}{advice}."
        )
    )
    return _Part(rows, part.zone, True)


def _read_power(sheet: Sheet, options: ReadOptions, flags_win: bool, notes: list[str]) -> _Part:
    sheet, options = with_joined_date(sheet), series_options(options)
    when = interval_columns(sheet, options.meter_time_column, METER.time_flag)
    column = value_column(sheet, when, options.value_column)
    notes.append(f"Columns: time from {when}, readings from '{column.name}'.")
    values = read_numbers(sheet, column, options.decimal)
    report_unreadable(sheet, column, np.isnan(values), "a number", "--value-column", notes)
    if np.isnan(values).all():
        raise sheet.lacks(f"readings in '{column.name}'", "--value-column")
    unit = _unit(sheet, column, options, flags_win, notes)
    labels = read_meter_labels(sheet, when, options, flags_win, notes)
    if (unit is None or unit.is_energy) and _counts(sheet, column, labels, values, options):
        notes.append(
            Caution(
                f"'{column.name}' was taken as a running counter{'' if unit else ' of kWh'}; "
                f"--meter-values{' changes' if unit else ' and --meter-unit change'} that."
            )
        )
        return _from_counter(sheet, when, labels, values * (unit or KWH).factor, options, notes)
    part = _from_intervals(sheet, when, with_ends_settled(labels, notes), values, options, notes)
    # A logger's stamps wander by seconds, which does not shorten what it measured.
    length, step = part.rows["end"] - part.rows["start"], part.rows["step"]
    hours = length.where(length < 0.9 * step, step) / _HOUR_US
    unit = unit or _unstated_unit(sheet, column, step, notes)
    if unit.name != "kW":
        kw = part.rows["value"] * unit.factor / (hours if unit.is_energy else 1)
        part = part._replace(rows=part.rows.assign(value=kw.round(9)))
    return part


def _unit(
    sheet: Sheet, column: Column, options: ReadOptions, flags_win: bool, notes: list[str]
) -> MeterUnit | None:
    given = meter_unit_from_flag(options.meter_unit) if options.meter_unit else None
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


def _unstated_unit(sheet: Sheet, column: Column, step: pd.Series, notes: list[str]) -> MeterUnit:
    if (step != _HOUR_US).any():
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


def _counts(
    sheet: Sheet, column: Column, labels: Labels, values: np.ndarray, options: ReadOptions
) -> bool:
    if options.meter_values is not None:
        return options.meter_values == "counter"
    rows = pd.DataFrame({"wall": labels.stamps.wall, "value": values}).dropna()
    in_order = rows.drop_duplicates("wall").set_index("wall")["value"].sort_index()
    return is_counter(sheet, column, in_order)


def _from_intervals(
    sheet: Sheet,
    when: When,
    labels: Labels,
    values: np.ndarray,
    options: ReadOptions,
    notes: list[str],
) -> _Part:
    instants = read_instants(sheet, when, labels, values, METER, options, notes)
    rows = _readings(sheet, instants.utc, values, instants.zone, notes)
    found = intervals(
        sheet.name, rows["utc"].to_numpy(), rows["value"].to_numpy(), instants.ends, METER
    )
    if (length := _stated_lengths(sheet, rows.index.to_numpy(), options)) is not None:
        start = found["end"] - length if instants.ends else found["start"]
        found = found.assign(start=start, end=start + length, step=length)
    return _Part(found, instants.zone)


def _stated_lengths(sheet: Sheet, rows: np.ndarray, options: ReadOptions) -> np.ndarray | None:
    """Microseconds from a column such as `Duration (s)`, which is surer than the rows' spacing."""
    for column in sheet.holding("number"):
        if column.meanings in ({"duration", "second"}, {"duration", "minute"}):
            seconds = read_durations(sheet, column, options)[rows]
            if (seconds >= 60).all() and not (3600 % seconds).any():
                return seconds.astype(np.int64) * 1_000_000
    return None


def _from_counter(
    sheet: Sheet,
    when: When,
    labels: Labels,
    kwh: np.ndarray,
    options: ReadOptions,
    notes: list[str],
) -> _Part:
    if labels.midnight is None:  # a reading closes the interval before it, as an end does
        labels = labels._replace(ends=True)
    instants = read_instants(sheet, when, labels, kwh, METER, options, notes)
    utc = instants.utc + counter_delay(when, labels, instants.step)
    rows = _readings(sheet, utc, kwh, instants.zone, notes)
    kept = rows.assign(value=without_dropouts(rows["value"].to_numpy())).dropna()
    if zeros := len(rows) - len(kept):
        notes.append(
            Caution(f"Dropped {zeros:,} readings of zero, after which the counter carries on.")
        )
    closing = intervals(sheet.name, kept["utc"].to_numpy(), kept["value"].to_numpy(), True, METER)
    power = power_between(closing, notes)
    if power.empty:
        raise InputError(
            f"{sheet.name} has no two readings in a row that its counter rose between."
        )
    return _Part(power.assign(value=power["value"].round(6)), instants.zone)


def _readings(
    sheet: Sheet, utc: np.ndarray, values: np.ndarray, zone: tzinfo, notes: list[str]
) -> pd.DataFrame:
    rows = pd.DataFrame({"utc": utc, "value": values}).dropna()
    if dropped := len(sheet) - len(rows):
        notes.append(Caution(f"Dropped {dropped:,} rows with no reading or no time."))
    return _one_reading_each(rows, "utc", sheet.name, zone, notes)


def _one_reading_each(
    rows: pd.DataFrame, time: str, name: str, zone: tzinfo, notes: list[str]
) -> pd.DataFrame:
    different = rows.sort_values(time, kind="stable").drop_duplicates([time, "value"])
    if repeats := len(rows) - len(different):
        notes.append(Caution(f"Dropped {repeats:,} repeated rows."))
    clashes = different[time][different.duplicated(time)]
    if len(clashes):
        at = pd.to_datetime(clashes.iloc[0], unit="us", utc=True).tz_convert(zone)
        raise InputError(
            f"{name}: {clashes.nunique():,} times have more than one reading, such as "
            f"{at:%Y-%m-%d %H:%M}. If these are the repeated hour of a clock change, check "
            "--timezone. Otherwise keep the rows of one meter and one direction."
        )
    return different
