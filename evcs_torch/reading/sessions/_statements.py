"""What drivers said on arrival: when they would leave, and how much energy they wanted.

A statement is an extra. One that cannot be read is missing, and never stops a log or drops a stay.
"""

from contextlib import suppress
from datetime import tzinfo

import numpy as np
import pandas as pd

from evcs_torch._errors import InputError
from evcs_torch.reading._calendar import in_zone
from evcs_torch.reading._limits import LONGEST_STAY
from evcs_torch.reading._notes import Caution
from evcs_torch.reading._options import ReadOptions
from evcs_torch.reading.sessions._columns import LEAVING, USUAL_KWH, LogColumns
from evcs_torch.reading.tables._numbers import cell_suffixes, read_numbers
from evcs_torch.reading.tables._sheet import Column, Sheet, listing
from evcs_torch.reading.tables._units import energy_unit_in, unit_from_flag
from evcs_torch.reading.tables._vocabulary import is_statement, key
from evcs_torch.reading.time._choose_zone import read_clock, to_utc, zone_column_for
from evcs_torch.reading.time._find_columns import When, is_clock, named_when
from evcs_torch.reading.time._parsing import NOT_A_TIME, Stamps, read_stamps, with_clock
from evcs_torch.reading.time._swapped_dates import turn

STATED = ["stated_departure", "stated_kwh"]
_LIKELY_STAY = np.timedelta64(7, "D")
_MOST_KWH = 5_000  # more than any road vehicle holds
_NO = ("false", "no", "n", "f", "0", "0.0")


def read_statements(
    sheet: Sheet,
    columns: LogColumns,
    arrival: np.ndarray,
    zone: tzinfo,
    options: ReadOptions,
    notes: list[str],
) -> pd.DataFrame:
    """`STATED`, in naive UTC and kWh, and for each a column `gave_...` of who said anything.

    `zone` is that of times which state none.
    """
    used = [*columns.arrival.columns, *(columns.departure or ()), columns.duration, columns.energy]
    free = [c for c in sheet.columns if is_statement(c.name) and c not in used]
    free = [column for column in free if column.content != "empty"]
    when = _departure_columns(sheet, free, options.stated_departure_column, notes)
    column = _energy_column(sheet, free, options.stated_energy_column, notes)
    departure, kwh = np.full(len(sheet), NOT_A_TIME), np.full(len(sheet), np.nan)
    gave_departure = gave_kwh = np.zeros(len(sheet), bool)
    claimed = _claimed(sheet)
    if when is not None:
        notes.append(f"Stated departures are from {when}.")
        gave_departure = claimed & ~when.columns[-1].blank()
        with suppress(InputError):
            departure = _departures(sheet, when, columns.arrival, arrival, zone, options)
    if column is not None:
        notes.append(f"Stated energy is from '{column.name}'.")
        gave_kwh = claimed & ~column.blank()
        with suppress(InputError):
            kwh = _kwh(sheet, column, options)
    stay = departure - arrival
    is_timely = gave_departure & (stay > np.timedelta64(0, "us")) & (stay <= LONGEST_STAY)
    return pd.DataFrame(
        {
            "stated_departure": np.where(is_timely, departure, NOT_A_TIME),
            "stated_kwh": np.where(gave_kwh & (kwh > 0) & (kwh <= _MOST_KWH), kwh, np.nan),
            "gave_stated_departure": gave_departure,
            "gave_stated_kwh": gave_kwh,
        }
    )


def with_statements(
    table: pd.DataFrame, stays: pd.DataFrame, zone: tzinfo, notes: list[str]
) -> pd.DataFrame:
    """Add the statements of these stays to their table, if there are any."""
    for name, what in (
        ("stated_departure", "departures that are unreadable, or not within a year after arrival"),
        ("stated_kwh", f"energies that are unreadable, not positive or over {_MOST_KWH:,} kWh"),
    ):
        if lost := (stays[f"gave_{name}"] & stays[name].isna()).sum():
            notes.append(Caution(f"Dropped {lost:,} stated {what}. Their stays are kept."))
    departures, energies = stays[STATED].count()
    if not departures and not energies:
        return table
    notes.append(f"Drivers stated {departures:,} departures and {energies:,} energies.")
    departure = in_zone(stays["stated_departure"].to_numpy(), zone)
    return table.assign(stated_departure=departure, stated_kwh=stays["stated_kwh"])


def _claimed(sheet: Sheet) -> np.ndarray:
    """ACN-Data calls a stay with a statement claimed. SustainGym fills the rest with the truth."""
    for column in sheet.holding("text", "number"):
        if key(column.name) in ("claimed", "isclaimed"):
            return ~column.among(_NO) & ~column.blank()
    return np.ones(len(sheet), bool)


def _departure_columns(
    sheet: Sheet, free: list[Column], named: str | None, notes: list[str]
) -> When | None:
    flag = "--stated-departure-column"
    if named is not None:
        return named_when(sheet, named, flag)
    leaving = [c for c in free if c.means(*LEAVING) and not _is_energy(c) and not c.means("other")]
    days = [column for column in leaving if column.content == "date"]
    clocks = [column for column in leaving if is_clock(column)]
    if len(leaving) == 2 and len(days) == len(clocks) == 1:
        return When(days[0], clocks[0])
    column = _choose(sheet, [c for c in leaving if c.means("departure")] or leaving, flag, notes)
    return When(column) if column else None


def _energy_column(
    sheet: Sheet, free: list[Column], named: str | None, notes: list[str]
) -> Column | None:
    flag = "--stated-energy-column"
    if named is not None:
        return sheet.named(named, flag)
    energies = [
        column
        for column in free
        if _is_energy(column)
        and not column.means("price", "money", "other", "time", "duration")
        and "%" not in column.name
    ]
    requests = [column for column in energies if "request" in key(column.name)]
    return _choose(sheet, requests or energies, flag, notes)


def _choose(sheet: Sheet, columns: list[Column], flag: str, notes: list[str]) -> Column | None:
    try:
        return sheet.only(columns, "a statement", flag) if columns else None
    except InputError:
        names = listing([column.name for column in columns])
        notes.append(Caution(f"Took no statement from {names}. Each could be it, so give {flag}."))
        return None


def _is_energy(column: Column) -> bool:
    return column.means("energy", "watthours")


def _departures(
    sheet: Sheet,
    when: When,
    arrived: When,
    arrival: np.ndarray,
    zone: tzinfo,
    options: ReadOptions,
) -> np.ndarray:
    if is_clock(when.day):
        stamps = _next_time_of_day(when.day, arrival, zone)
    else:
        stamps = _wall_times(sheet, when, arrived, arrival, options)
    clock = read_clock(sheet, when.columns, stamps, zone_column_for(sheet, LEAVING), zone)
    first, second = (
        to_utc(stamps.wall, clock.east_minutes, clock.written or zone, second_pass)
        for second_pass in (False, True)
    )
    return np.where(first > arrival, first, second)


def _next_time_of_day(column: Column, arrival: np.ndarray, zone: tzinfo) -> Stamps:
    arrived = in_zone(arrival, zone).tz_localize(None).to_numpy()
    wall, labels = with_clock(arrived, column)
    return Stamps(np.where(wall < arrived, wall + np.timedelta64(1, "D"), wall), labels)


def _wall_times(
    sheet: Sheet, when: When, arrived: When, arrival: np.ndarray, options: ReadOptions
) -> Stamps:
    """Where the order of day and month is open, the one that keeps closest to the arrivals."""

    def read(order: str | None) -> list[Stamps]:
        return read_stamps(sheet, [when.day, arrived.day], order, None, [])

    def fit(stamps: Stamps) -> int:
        return int((np.abs(stamps.wall - arrival) < _LIKELY_STAY).sum())

    try:
        stamps, _ = read(options.date_order)
    except InputError:
        stamps, _ = max(read("dmy"), read("mdy"), key=lambda pair: (fit(pair[1]), fit(pair[0])))
    if options.swapped_dates == "repair":
        stamps = max(stamps, stamps._replace(wall=turn(stamps.wall)), key=fit)
    if when.clock is not None:
        return with_clock(stamps.wall, when.clock)
    # Among timestamps a bare date is a spreadsheet's midnight. Alone it tells no time.
    if when.day.content == "date" and not any(":" in cell for cell in when.day.sample):
        return stamps._replace(wall=np.full(len(sheet), NOT_A_TIME))
    return stamps


def _kwh(sheet: Sheet, column: Column, options: ReadOptions) -> np.ndarray:
    energy = read_numbers(sheet, column, options.decimal)
    unit = energy_unit_in(column.name) or unit_from_flag("energy", options.energy_unit)
    in_wh = pd.Series(energy[energy > 0]).median() > USUAL_KWH[1]
    usual = unit.factor if unit else 0.001 if in_wh else 1.0
    suffixes, which = cell_suffixes(column)
    factors = np.array([own.factor if own else usual for own in map(energy_unit_in, suffixes)])
    return np.where(factors[which] == 1, energy, (energy * factors[which]).round(9))
