"""Charging logs, from the choice of columns to the tidy table."""

import shlex
from collections.abc import Iterator, Sequence
from datetime import tzinfo
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from evcs_torch._errors import InputError
from evcs_torch.reading import _limits as limits
from evcs_torch.reading._calendar import in_zone
from evcs_torch.reading._notes import Caution, in_order, warning
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading._tidy import OPTIONAL_COLUMNS, Sessions
from evcs_torch.reading.files._loading import read_each_layout
from evcs_torch.reading.files._records import FIRST_ENTRY
from evcs_torch.reading.files._writing import GUARDED_ID
from evcs_torch.reading.sessions import _chargers as chargers
from evcs_torch.reading.sessions._amounts import read_energy_kwh, read_max_kw
from evcs_torch.reading.sessions._columns import (
    LogColumns,
    find_log_columns,
    site_columns,
    unread_power_columns,
)
from evcs_torch.reading.sessions._drivers import read_drivers, with_drivers
from evcs_torch.reading.sessions._overlap import merge_overlap, merge_same_outlet, repeats
from evcs_torch.reading.sessions._sites import choose_site
from evcs_torch.reading.sessions._statements import read_statements, with_statements
from evcs_torch.reading.sessions._stay_times import read_stay_times
from evcs_torch.reading.tables._sheet import Column, Sheet, listing
from evcs_torch.reading.tables._vocabulary import is_statement
from evcs_torch.reading.time._find_columns import with_split_ranges
from evcs_torch.reading.time._lone_dates import with_joined_date

_TIDY = {"arrival", "departure", "energy_kwh"}
_EARLIEST = np.datetime64("2000-01-02")  # a charger that lost its clock starts in 1970 or 2000
_QUIET_DAYS = 14
_ADVICE = "Keep one site with --site, or split the log."
_CHECK = (
    "If the wrong columns were read, give --arrival-column, --departure-column or --energy-column."
)


class _Layout(NamedTuple):
    """What was read from the files of one layout."""

    rows: pd.DataFrame
    zone: tzinfo
    unread_powers: list[str]  # the names of columns


def read_sessions(paths: Sequence[str | Path], options: ReadOptions) -> Sessions:
    """The usable stays in these files, folders or archives."""
    notes: list[str] = []
    parts = read_each_layout(paths, options, notes, _read_layout, prefer=partial(_rank, options))
    layouts = [part.rows.assign(layout=number) for number, part in enumerate(parts)]
    rows, zone = pd.concat(layouts, ignore_index=True), parts[0].zone
    rows["file"] = rows.groupby(["layout", "source"]).ngroup()
    rows = merge_same_outlet(merge_overlap(_usable(rows, notes), notes), notes)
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
    table = with_drivers(with_statements(table, rows, zone, notes), rows, notes)
    table = chargers.with_chargers(table, rows)
    notes += _describe(table, at_once.max())
    unread_power = next((name for part in parts for name in part.unread_powers), None)
    return Sessions(table, in_order(notes), unread_power)


def _rank(options: ReadOptions, sheet: Sheet) -> tuple[int, ...]:
    """Rank a table of a JSON file. That of the stays has the most fields of its own."""
    try:
        find_log_columns(sheet, options)
    except InputError:
        return (0,)
    return 1, len(sheet) > 1, sum("." not in name for name in sheet.table.column_names)


def _read_layout(sheet: Sheet, options: ReadOptions, notes: list[str]) -> _Layout:
    limits.refuse_above(limits.MAX_STAYS, len(sheet), f"{sheet.name} has {{}} rows", "Split it.")
    is_tidy = set(sheet.table.column_names) - {"id", "max_kw", *OPTIONAL_COLUMNS} == _TIDY
    if is_tidy:
        unset = dict.fromkeys(name for name in ReadOptions.model_fields if name.endswith("column"))
        fixed = {f"{name.removesuffix('_kwh')}_column": name for name in _TIDY}
        options = options.model_copy(update=unset | fixed | {"energy_unit": None})
    else:
        sheet = with_split_ranges(with_joined_date(sheet))
    sheet = _without_filler(sheet, find_log_columns(sheet, options), notes)
    sheet = choose_site(sheet, options.site, notes)
    columns = find_log_columns(sheet, options)
    notes.append(f"Columns: {columns}.")
    leaving = columns.departure.day.name if columns.departure else ""
    if options.departure_column is None and is_statement(leaving):
        notes.append(
            Caution(f"Took '{leaving}' for the true departure, since the log has no other.")
        )
    arrival, departure, zone, written = read_stay_times(sheet, columns, options, notes)
    ids = columns.id.cells if columns.id else pc.cast(np.full(len(sheet), ""), "string")
    rows = pd.DataFrame(
        {
            "id": pd.array(pc.replace_substring_regex(ids, GUARDED_ID, r"\1"), "string[pyarrow]"),
            "arrival": arrival,
            "departure": departure,
            "energy_kwh": read_energy_kwh(sheet, columns, options, notes),
            "max_kw": read_max_kw(sheet, columns, options, notes),
            "driver": read_drivers(sheet, columns.driver),
            "charger": chargers.read_chargers(sheet, columns.charger),
            **chargers.read_tails(sheet, options),
        }
    )
    apart = _place_columns(sheet)
    on_a_grid = not (arrival[~np.isnat(arrival)].astype(np.int64) % 300_000_000).any()
    # Rounded times tell little, so beside them only a column that is known to be chargers counts.
    likely = next(iter(chargers.likely_chargers(sheet)), None)
    charger = (None if is_tidy else columns.charger) if on_a_grid else columns.charger or likely
    rows = rows.assign(
        outlet=chargers.read_outlets(sheet, charger),
        source=sheet.source,
        place=_place_codes(sheet, apart),
        has_twins=on_a_grid and not apart and columns.id is None,
    )
    rows = rows.join(read_statements(sheet, columns, arrival, written, options, notes))
    unread_powers = [column.name for column in unread_power_columns(sheet, columns)]
    notes += _unread_notes(sheet, columns, unread_powers)
    return _Layout(rows, zone, unread_powers)


def _unread_notes(sheet: Sheet, columns: LogColumns, powers: list[str]) -> Iterator[str]:
    """Name the columns that may hold top rates, drivers or chargers, but were not read."""
    users = [c for c in _place_columns(sheet) if c.means("user")]
    users = [column for column in users if not column.means("kind", "money", "watthours")]
    for what, holds, role, unread in (
        ("top rate", "the most that each vehicle can draw", "power", powers),
        ("drivers", "each stay's driver, card or vehicle", "driver", _varied(users)),
        ("chargers", "each stay's charger", "charger", _varied(chargers.likely_chargers(sheet))),
    ):
        if unread and getattr(columns, role) is None:
            text = f"Took no {what} from {listing(unread)}. If a column holds {holds}, name it"
            text += f": --{role}-column {shlex.quote(unread[0])}."
            yield text if role == "charger" else Caution(text)  # only circuits use chargers


def _varied(columns: list[Column]) -> list[str]:
    return [column.name for column in columns if len(column.values()) > 1]


def _without_filler(sheet: Sheet, columns: LogColumns, notes: list[str]) -> Sheet:
    """Rows with neither an arrival nor an energy are no stays, so none is lost with them."""
    filler = columns.energy.blank() & columns.arrival.day.blank()
    if filler.all() or not filler.any():
        return sheet
    notes.append(f"Passed over {filler.sum():,} rows with neither an arrival nor an energy.")
    return sheet.take(~filler)


def _place_columns(sheet: Sheet) -> list[Column]:
    """What tells two stays apart when their times and energy agree."""
    apart = [c for c in sheet.holding("text", "number") if c.means("user")] + site_columns(sheet)
    apart += chargers.connector_columns(sheet)
    return [column for column in apart if FIRST_ENTRY not in column.name]


def _place_codes(sheet: Sheet, columns: list[Column]) -> np.ndarray:
    codes = np.zeros(len(sheet), np.uint64)
    for column in columns:
        codes = codes * np.uint64(1_000_003) + column.distinct()[1].astype(np.uint64)
    return codes


def _usable(rows: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Drop each unusable row, and count it under the first reason that applies."""
    stay = rows["departure"] - rows["arrival"]
    reasons = {
        "with no arrival time": rows["arrival"].isna(),
        "with no departure time": rows["departure"].isna(),
        "dated before 2000": rows["arrival"] < _EARLIEST,
        "not ending after the start": stay <= pd.Timedelta(0),
        "lasting over a year": stay > limits.LONGEST_STAY,
        "with no energy stated": rows["energy_kwh"].isna(),
        "with zero energy": rows["energy_kwh"] == 0,
        "with negative energy": rows["energy_kwh"] < 0,
        "repeating an earlier row": repeats(rows, "file"),
    }
    keep, counts = np.ones(len(rows), bool), []
    for reason, applies in reasons.items():
        if count := (keep & applies.to_numpy()).sum():
            counts.append(f"{count:,} {reason}")
        keep &= ~applies.to_numpy()
    if not keep.any():
        raise InputError(f"No row of the log is a usable stay: {', '.join(counts)}. {_CHECK}")
    if counts:
        text = f"Dropped {(~keep).sum():,} of {len(rows):,} rows: {', '.join(counts)}."
        notes.append(Caution(text))
    if keep.mean() < 0.5:
        notes.append(warning(f"Only {keep.mean():.0%} of the rows are usable stays. {_CHECK}"))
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
