"""Charging logs, from the choice of columns to the tidy table."""

from collections.abc import Sequence
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from evcs_torch._errors import InputError
from evcs_torch.data._options import ReadOptions
from evcs_torch.data._reading import _limits as limits
from evcs_torch.data._reading.files._loading import read_each_layout
from evcs_torch.data._reading.files._records import FIRST_ENTRY
from evcs_torch.data._reading.files._writing import GUARDED_ID
from evcs_torch.data._reading.sessions._columns import (
    USUAL_KWH,
    LogColumns,
    find_log_columns,
    site_columns,
)
from evcs_torch.data._reading.sessions._sites import choose_site
from evcs_torch.data._reading.sessions._statements import STATED, read_statements, with_statements
from evcs_torch.data._reading.sessions._stay_times import read_stay_times
from evcs_torch.data._reading.tables._numbers import cell_suffixes, read_numbers, report_unreadable
from evcs_torch.data._reading.tables._sheet import Sheet
from evcs_torch.data._reading.tables._units import energy_unit_from_flag, energy_unit_in
from evcs_torch.data._reading.tables._vocabulary import is_statement, words
from evcs_torch.data._reading.time._choose_zone import in_zone
from evcs_torch.data._reading.time._find_columns import with_joined_date, with_split_ranges
from evcs_torch.data._tables import Sessions

_TIDY = {"arrival", "departure", "energy_kwh"}
_COLUMN_OPTIONS = (
    "arrival",
    "departure",
    "duration",
    "energy",
    "power",
    "stated_departure",
    "stated_energy",
)
_IDENTITY = ["id", "arrival", "departure", "energy_kwh", "max_kw", "where"]
_EARLIEST = np.datetime64("2000-01-02")  # a charger that lost its clock starts in 1970 or 2000
_LONGEST_STAY = np.timedelta64(366, "D")
_HIGHEST_USUAL_KW = 1000
_QUIET_DAYS = 14
_ADVICE = "Keep one site with --site, or split the log."


def read_sessions(paths: Sequence[str | Path], options: ReadOptions) -> Sessions:
    """The usable stays in these files, folders or archives."""
    notes: list[str] = []
    parts = read_each_layout(paths, options, notes, _read_layout)
    rows, zone = pd.concat([rows for rows, _ in parts], ignore_index=True), parts[0][1]
    rows = _usable(rows, notes)
    rows = rows.assign(id=_unique_ids(rows["id"], notes))
    rows = rows.sort_values("arrival", kind="stable", ignore_index=True)
    arrival, departure = rows["arrival"].to_numpy(), rows["departure"].to_numpy()
    span = " to ".join(str(time)[:10] for time in (arrival[0], arrival[-1]))
    years = (arrival[-1] - arrival[0]) / np.timedelta64(1, "D") / 365.25
    advice = "Check the first and last dates, or split the log."
    limits.refuse_above(limits.MAX_YEARS, years, f"The log spans {{}} years, {span}", advice)
    at_once = np.arange(1, len(rows) + 1) - np.searchsorted(np.sort(departure), arrival, "right")
    what = "The log has {} vehicles plugged in at once"
    limits.refuse_above(limits.MAX_VEHICLES_AT_ONCE, at_once.max(), what, _ADVICE)
    table = rows[["id", "arrival", "departure", "energy_kwh", "max_kw"]].assign(
        arrival=in_zone(arrival, zone), departure=in_zone(departure, zone)
    )
    table = with_statements(table, rows, zone, notes)
    notes += _describe(table, at_once.max())
    return Sessions(table, tuple(dict.fromkeys(notes)))


def _read_layout(
    sheet: Sheet, options: ReadOptions, notes: list[str]
) -> tuple[pd.DataFrame, tzinfo]:
    limits.refuse_above(limits.MAX_STAYS, len(sheet), f"{sheet.name} has {{}} rows", "Split it.")
    is_tidy = set(sheet.table.column_names) - {"id", "max_kw", *STATED} == _TIDY
    if is_tidy:
        unset = dict.fromkeys(f"{role}_column" for role in _COLUMN_OPTIONS)
        fixed = {f"{name.removesuffix('_kwh')}_column": name for name in _TIDY}
        options = options.model_copy(update=unset | fixed | {"energy_unit": None})
    else:
        sheet = with_split_ranges(with_joined_date(sheet))
        find_log_columns(sheet, options)  # a worksheet that is no log need not have the site
    sheet = choose_site(sheet, options.site, notes)
    columns = find_log_columns(sheet, options)
    notes.append(f"Columns: {columns}.")
    leaving = columns.departure.day.name if columns.departure else ""
    if options.departure_column is None and is_statement(leaving):
        notes.append(f"Took '{leaving}' for the true departure, since the log has no other.")
    arrival, departure, zone, written = read_stay_times(sheet, columns, options, notes)
    ids = columns.id.cells if columns.id else pc.cast(np.full(len(sheet), ""), "string")
    rows = pd.DataFrame(
        {
            "id": pd.array(pc.replace_substring_regex(ids, GUARDED_ID, r"\1"), "string[pyarrow]"),
            "arrival": arrival,
            "departure": departure,
            "energy_kwh": _energy_kwh(sheet, columns, options, notes),
            "max_kw": _max_kw(sheet, columns, options, notes),
        }
    )
    # What tells two stays apart when their times and energy agree.
    apart = [c for c in sheet.holding("text", "number") if c.means("user")] + site_columns(sheet)
    apart += [c for c in sheet.columns if {"port", "connector"} & set(words(c.name))]
    rows["where"] = np.zeros(len(rows), np.uint64)
    apart = [column for column in apart if FIRST_ENTRY not in column.name]
    for column in apart:
        rows["where"] = rows["where"] * np.uint64(1_000_003) + column.distinct()[1].astype(
            np.uint64
        )
    on_a_grid = not (arrival[~np.isnat(arrival)].astype(np.int64) % 300_000_000).any()
    if on_a_grid and not apart and columns.id is None:  # then twins are to be expected
        rows["where"] = np.arange(len(rows), dtype=np.uint64)
    return rows.join(read_statements(sheet, columns, arrival, written, options, notes)), zone


def _energy_kwh(
    sheet: Sheet, columns: LogColumns, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    column = columns.energy
    energy = read_numbers(sheet, column, options.decimal)
    report_unreadable(sheet, column, np.isnan(energy), "a number", "--energy-column", notes)
    if columns.meter_before is not None:
        energy = (energy - read_numbers(sheet, columns.meter_before, options.decimal)).round(9)
    given = options.energy_unit and energy_unit_from_flag(options.energy_unit)
    suffixes, which = cell_suffixes(column)
    for other in sheet.holding("text"):
        if other.means("unit") and energy_unit_in(other.sample[0]):
            cells, which = other.distinct()
            suffixes = cells.to_pylist()
    by_row = [energy_unit_in(text) for text in suffixes]
    unit = given or energy_unit_in(column.name) or next(filter(None, by_row), None)
    if not unit:
        usual = np.median(energy[energy > 0]) if (energy > 0).any() else 1
        if not USUAL_KWH[0] <= usual <= USUAL_KWH[1]:
            raise InputError(
                f"'{column.name}' in {sheet.name} states no unit, and {usual:g} kWh is not a "
                "usual charge. Give --energy-unit Wh, kWh or MWh."
            )
        notes.append("Unit: energy is in kWh, judging by its size; --energy-unit changes that.")
        return energy
    units = [own or unit for own in by_row]
    names = " and ".join(sorted({unit.name for unit in units}))
    notes.append(f"Unit: energy is in {names}, {'as given' if given else 'from the file'}.")
    factor = np.array([unit.factor for unit in units])[which]
    return np.where(factor == 1, energy, (energy * factor).round(9))


def _max_kw(
    sheet: Sheet, columns: LogColumns, options: ReadOptions, notes: list[str]
) -> np.ndarray:
    if columns.power is None:
        return np.full(len(sheet), np.nan)
    power = read_numbers(sheet, columns.power, options.decimal)
    if not columns.power.blank().all():
        report_unreadable(
            sheet, columns.power, np.isnan(power), "a number", "--power-column", notes
        )
    power = np.where(power > 0, power, np.nan)
    named = set(words(columns.power.name))
    if "kw" not in named and (
        named & {"w", "watts"} or pd.Series(power).median() > _HIGHEST_USUAL_KW
    ):
        notes.append(f"Unit: '{columns.power.name}' is in watts.")
        return power / 1000
    return power


def _usable(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop each unusable row, and count it under the first reason that applies."""
    stay = rows["departure"] - rows["arrival"]
    reasons = {
        "with no arrival time": rows["arrival"].isna(),
        "with no departure time": rows["departure"].isna(),
        "dated before 2000": rows["arrival"] < _EARLIEST,
        "not ending after the start": stay <= pd.Timedelta(0),
        "lasting over a year": stay > _LONGEST_STAY,
        "with no energy stated": rows["energy_kwh"].isna(),
        "with zero energy": rows["energy_kwh"] == 0,
        "with negative energy": rows["energy_kwh"] < 0,
        "repeating an earlier row": rows.duplicated(_IDENTITY),
    }
    keep, counts = np.ones(len(rows), bool), []
    for reason, applies in reasons.items():
        if count := (keep & applies.to_numpy()).sum():
            counts.append(f"{count:,} {reason}")
        keep &= ~applies.to_numpy()
    if not keep.any():
        raise InputError(f"No row of the log is a usable stay: {', '.join(counts)}.")
    if counts:
        notes.append(f"Dropped {(~keep).sum():,} of {len(rows):,} rows: {', '.join(counts)}.")
    return rows[keep]


def _unique_ids(ids: pd.Series, notes: list[str]) -> pd.Series:
    """The log's own ids; for a stay that has none, its place among the rows read."""
    ids = ids.where(ids != "", pd.Series(ids.index, ids.index).astype(ids.dtype))
    if (repeated := ids.duplicated()).any():
        notes.append(f"{repeated.sum():,} stays share an id with another, and got a suffix.")
    while repeated.any():
        ids = ids.where(~repeated, ids + "-" + (ids.groupby(ids).cumcount() + 1).astype(ids.dtype))
        repeated = ids.duplicated()
    return ids.astype(str)


def _describe(table: pd.DataFrame, most_at_once: int) -> list[str]:
    notes = []
    if weeks := (table["departure"] - table["arrival"] > pd.Timedelta(days=7)).sum():
        notes.append(f"{weeks:,} stays last over a week, and were kept.")
    days = np.unique(table["arrival"].dt.tz_localize(None).to_numpy().astype("datetime64[D]"))
    holes = np.flatnonzero(np.diff(days) > np.timedelta64(_QUIET_DAYS, "D"))
    if len(holes):
        periods = ", ".join(f"{days[n] + 1} to {days[n + 1] - 1}" for n in holes[:5])
        more = f" and {len(holes) - 5:,} more periods" * (len(holes) > 5)
        notes.append(f"The log is missing {periods}{more}: it has no arrivals then.")
    notes.append(
        f"Kept {len(table):,} stays with {table['energy_kwh'].sum():,.1f} kWh, arriving from "
        f"{days[0]} to {days[-1]}, with at most {most_at_once:,} plugged in at once."
    )
    return notes
